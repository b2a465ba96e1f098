"""Values as Apache Iceberg's statistics see them.

A value's bytes depend on its column's type: 1 is four bytes as an int, and eight as a long. So a
sketch remembers the type that it has met, and refuses any other.
"""

import re

from mergeable.core.errors import BadValueError, IncompatibleError
from mergeable.distinct.dialects.dialect import Dialect, Encoded
from mergeable.ingest.columns import Column

# The type of a sketch from a file that states none is this word and then a digest of the sketch.
# So that sketch merges only with copies of itself.
UNSTATED = "unstated "

# Types whose values have the same bytes go by one name.
_SAME = {"binary": "string", "timestamptz": "timestamp", "timestamptz_ns": "timestamp_ns"}
_PLAIN = ["boolean", "int", "long", "float", "double", "date", "time", "string", "uuid"]
_PLAIN += ["timestamp", "timestamp_ns"]


def type_named(name: object) -> str:
    """Our name for one of Iceberg's types."""
    text = str(name).lower().replace(" ", "")
    if decimal := re.fullmatch(r"decimal\(\d{1,2},(\d{1,2})\)", text):
        return f"decimal(38,{int(decimal[1])})"
    text = "string" if re.fullmatch(r"fixed\[\d+\]", text) else _SAME.get(text, text)
    if text not in _PLAIN:
        known = ", ".join([*_PLAIN, *_SAME, "decimal(P,S)", "fixed[L]"])
        raise BadValueError(f"{name!r:.60} is not one of Iceberg's types: {known}")
    return text


def join_types(a: str, b: str) -> str:
    """The type of a sketch of the values of both. It is "" until there are any."""
    if a == b or not (a and b):
        return a or b
    if a.startswith(UNSTATED) or b.startswith(UNSTATED):
        raise IncompatibleError(
            "hash may differ: Iceberg hashes a value by its column's type, which a Puffin file "
            "does not state; give read_puffin the types, or use --from puffin:FIELD=TYPE"
        )
    raise IncompatibleError(
        f"hash differs: Iceberg hashes the types {a} and {b} apart, so each value would count "
        "twice; cast the column to the type that it has in the Iceberg table"
    )


def _encode(column: Column) -> Encoded:
    from mergeable.distinct.dialects import singlevalues  # This loads pyarrow.

    return singlevalues.encode(column)


ICEBERG = Dialect("murmur3-128-iceberg", 9001, _encode)
