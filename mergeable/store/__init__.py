"""A sketch table that keeps itself up to date, and never counts a file twice.

It needs the extra `store`. docs/store.md is the manual, and docs/format.md says what is stored.

>>> import tempfile
>>> import mergeable as mg
>>> plan = mg.Bundle(users=mg.KMV().on("user"))
>>> store = Store.create(tempfile.mkdtemp(), plan, by="day")
>>> store.put("monday", {"day": [1, 1], "user": ["ann", "bo"]}).added
['monday']
>>> store.put("monday", {"day": [1, 1, 1], "user": ["ann", "bo", "cy"]}).replaced
['monday']
>>> store.table()["users"].sketch.query("n").compute().tolist()
[3]
"""

from mergeable.store.compaction import Compaction
from mergeable.store.sources import Changes
from mergeable.store.store import Store

__all__ = ["Changes", "Compaction", "Store"]
