"""Looking up the items of a table that has one column.

`update` counts the rows of such a table as tuples of one value, so `df[["id"]]` and `df["id"]` hold
different items. Stored sketches fix that. A user who asks about such a table means its values,
however they went in, so the query covers both forms.
"""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from mergeable.core import checks
from mergeable.core.interval import Interval
from mergeable.ingest.columns import Column
from mergeable.ingest.containers import is_batch, open_source
from mergeable.ingest.table import lone_field

Query = TypeVar("Query", bound=Callable[..., Any])


def in_both_forms(query: Query) -> Query:
    """Decorate a method that takes items first, and answers with weights, bounds or booleans."""
    signature = inspect.signature(query)
    items_name = list(signature.parameters)[1]

    @wraps(query)
    def ask(*arguments: Any, **keywords: Any) -> Any:
        items = arguments[1] if len(arguments) > 1 else keywords.get(items_name)
        if isinstance(items, Column) or not is_batch(items):
            return query(*arguments, **keywords)
        call = signature.bind(*arguments, **keywords)
        call.apply_defaults()
        given = call.arguments
        rows = open_source(items).read(2**62)
        values = lone_field(rows)
        if values is rows:
            return query(**given | {items_name: rows})
        if "confidence" in given:  # Each of the two intervals takes half of the risk.
            confidence = checks.fraction("confidence", given["confidence"], closed=True)
            given["confidence"] = (1 + confidence) / 2
        a, b = (query(**given | {items_name: form}) for form in (values, rows))
        return Interval(a.lower + b.lower, a.upper + b.upper) if isinstance(a, Interval) else a + b

    return cast(Query, ask)
