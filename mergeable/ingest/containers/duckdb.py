"""DuckDB exports UUIDs as text, but says which columns they were, so they can be restored."""

import binascii
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from mergeable.core.arrays import starts


def rows_with_uuids(
    relation: Any, batches: pa.RecordBatchReader
) -> tuple[Iterator[pa.Array], pa.Schema]:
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
        offsets = pa.array(starts(lists.value_lengths().fill_null(0).to_numpy()))
        elements = _restored(lists.flatten(), declared.children[0][1])
        return pa.LargeListArray.from_arrays(offsets, elements, mask=lists.is_null())
    return array


def _parsed(texts: pa.Array) -> pa.Array:
    import pyarrow.compute as pc

    digits = pc.replace_substring(texts.cast(pa.large_string()), "-", "").fill_null("0" * 32)
    joined = digits.cast(pa.large_binary()).cast(pa.binary(32)).buffers()[1] or b""
    data = binascii.a2b_hex(joined[: 32 * len(texts)])
    valid = texts.is_valid().buffers()[1]
    storage = pa.Array.from_buffers(pa.binary(16), len(texts), [valid, pa.py_buffer(data)])
    return pa.ExtensionArray.from_storage(pa.uuid(), storage)
