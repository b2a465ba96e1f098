"""UUIDs that another engine hands over as something else.

A UUID, its 16 bytes and its text are three items. Polars has no such type and keeps only the
bytes. All that can be done there is to notice when one sketch meets a column in two forms.
"""

import re
from typing import TYPE_CHECKING, Any, Literal

from mergeable.core.errors import IncompatibleError
from mergeable.core.warning import warn

if TYPE_CHECKING:
    import pyarrow as pa

Form = Literal["UUIDs", "16 bytes", "text"]
Forms = frozenset[tuple[Any, Form]]  # Each form comes with the name of its column, or with None.

_TEXT = re.compile(r"[0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}")
_LOOK = 64  # So many values are looked at for one that is not null.
_REMEDIES = {
    "16 bytes": "pa.array(column.to_list(), pa.uuid())",
    "text": "[uuid.UUID(text) for text in column], or in DuckDB column::UUID",
}


def warn_of_lost_uuids(name: Any, column: "pa.ChunkedArray") -> None:
    """Warn if the first values of a binary Polars column all have a UUID's version and variant."""
    values = [value for value in column.slice(0, _LOOK).to_pylist() if value is not None]
    if len(values) > 3 and all(
        len(v) == 16 and 1 <= v[6] >> 4 <= 8 and v[8] >> 6 == 2 for v in values
    ):
        warn(
            f"column {name!r} seems to hold UUIDs, which Polars keeps as bytes, and bytes are "
            f"other items than UUIDs; to count them as UUIDs, pass {_REMEDIES['16 bytes']}"
        )


def form_of(array: "pa.Array") -> Form | None:
    """The form in which an Arrow array may hold UUIDs, judged by its type and its first value."""
    if getattr(array.type, "extension_name", None) == "arrow.uuid":
        return "UUIDs"
    if not re.search("^(large_|fixed_size_)?(binary|string)", str(array.type)):
        return None
    first = next((value.as_py() for value in array.slice(0, _LOOK) if value.is_valid), None)
    if isinstance(first, bytes):
        return "16 bytes" if len(first) == 16 else None
    return "text" if first is not None and _TEXT.fullmatch(first) else None


def joined_forms(ours: Forms, theirs: Forms) -> Forms:
    """All the forms that a sketch has met. It raises if a column had UUIDs and also another."""
    forms = ours | theirs
    for name, form in forms:
        if form != "UUIDs" and (name, "UUIDs") in forms:
            column = "the values have" if name is None else f"column {name!r} has"
            raise IncompatibleError(
                f"{column} come both as UUIDs and as {form}, which would count as different "
                f"items; pass them all as UUIDs, such as by {_REMEDIES[form]}"
            )
    return forms
