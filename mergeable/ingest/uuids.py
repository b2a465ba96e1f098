"""UUIDs that another engine hands over as something else.

A UUID, its 16 bytes and its text are three items. DuckDB exports UUIDs as text, but says which
columns they were, so those are restored. Polars has no such type and keeps only the bytes. All that
can be done there is to notice when one sketch meets a column in two forms.
"""

import binascii
import re
from collections.abc import Iterator
from typing import Any, Literal

import pyarrow as pa
import pyarrow.compute as pc

from mergeable.core.errors import IncompatibleError
from mergeable.core.warning import warn

Form = Literal["UUIDs", "16 bytes", "text"]
Forms = frozenset[tuple[Any, Form]]  # Each form comes with the name of its column, or with None.

_TEXT = re.compile(r"[0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}")
_LOOK = 64  # So many values are looked at for one that is not null.
_REMEDIES = {
    "16 bytes": "pa.array(column.to_list(), pa.uuid())",
    "text": "[uuid.UUID(text) for text in column], or in DuckDB column::UUID",
}


def duckdb_rows(relation: Any, batches: pa.RecordBatchReader) -> tuple[Iterator[Any], pa.Schema]:
    """The rows of a DuckDB relation as struct arrays, with its UUIDs restored, and their schema."""
    declared = relation.types

    def restored(batch: pa.RecordBatch) -> pa.Array:
        columns = list(map(_restored, batch.columns, declared))
        return pa.StructArray.from_arrays(columns, batch.schema.names)

    nothing = pa.RecordBatch.from_pylist([], batches.schema)
    return map(restored, batches), pa.schema(restored(nothing).type)


def has_duckdb_uuids(data: Any) -> bool:
    is_relation = type(data).__name__ == "DuckDBPyRelation"
    return is_relation and any("UUID" in str(declared) for declared in data.types)


def _restored(array: pa.Array, declared: Any) -> pa.Array:
    """An exported column, given the DuckDB type that it had."""
    if "UUID" not in str(declared):
        return array
    if declared.id == "uuid":
        return array if isinstance(array, pa.ExtensionArray) else _parsed(array)
    if declared.id == "struct":
        fields = [
            _restored(field, own)
            for field, (_, own) in zip(array.flatten(), declared.children, strict=True)
        ]
        return pa.StructArray.from_arrays(fields, array.type.names, mask=array.is_null())
    if declared.id in ("list", "array"):
        lists = array.cast(pa.large_list(array.type.value_type))
        sizes = pa.concat_arrays([pa.array([0]), lists.value_lengths().fill_null(0)])
        elements = _restored(lists.flatten(), declared.children[0][1])
        return pa.LargeListArray.from_arrays(
            pc.cumulative_sum(sizes), elements, mask=lists.is_null()
        )
    return array


def _parsed(texts: pa.Array) -> pa.Array:
    digits = pc.replace_substring(texts.cast(pa.large_string()), "-", "").fill_null("0" * 32)
    joined = digits.cast(pa.large_binary()).cast(pa.binary(32)).buffers()[1] or b""
    data = binascii.a2b_hex(joined[: 32 * len(texts)])
    valid = texts.is_valid().buffers()[1]
    storage = pa.Array.from_buffers(pa.binary(16), len(texts), [valid, pa.py_buffer(data)])
    return pa.ExtensionArray.from_storage(pa.uuid(), storage)


def warn_of_lost_uuids(name: Any, column: pa.ChunkedArray) -> None:
    """Warn if the first values of a binary Polars column all have a UUID's version and variant."""
    values = [value for value in column.slice(0, _LOOK).to_pylist() if value is not None]
    if len(values) > 3 and all(
        len(v) == 16 and 1 <= v[6] >> 4 <= 8 and v[8] >> 6 == 2 for v in values
    ):
        warn(
            f"column {name!r} seems to hold UUIDs, which Polars keeps as bytes, and bytes are "
            f"other items than UUIDs; to count them as UUIDs, pass {_REMEDIES['16 bytes']}"
        )


def form_of(array: pa.Array) -> Form | None:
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
