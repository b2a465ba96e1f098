"""Keys in the types that Delta Lake has, and back in their own.

Delta has no unsigned integers, durations, zones or nanoseconds. So each key is stored in a type
that loses nothing, and the Delta field's metadata names the type that it came in.
"""

import base64

import pyarrow as pa

from mergeable.core.errors import BadTypeError, FormatError

_OWN_TYPE = b"mergeable.type"
_MOST_DIGITS = 38

_WIDER = {
    pa.uint8(): pa.int16(),
    pa.uint16(): pa.int32(),
    pa.uint32(): pa.int64(),
    pa.uint64(): pa.decimal128(20, 0),
    pa.float16(): pa.float32(),
    pa.date64(): pa.date32(),
    pa.large_string(): pa.string(),
    pa.large_binary(): pa.binary(),
}
_UNCHANGED = {pa.bool_(), pa.float32(), pa.float64(), pa.date32(), pa.string(), pa.binary()}

KeyTypes = dict[str, pa.DataType]  # A key that has only had nulls has no type yet.


def stored_type(kind: pa.DataType) -> pa.DataType:
    if isinstance(kind, pa.BaseExtensionType):
        return stored_type(kind.storage_type)
    if pa.types.is_struct(kind):
        return pa.struct([(field.name, stored_type(field.type)) for field in kind])
    if pa.types.is_list(kind) or pa.types.is_large_list(kind):
        return pa.list_(stored_type(kind.value_type))
    if kind in _UNCHANGED or pa.types.is_signed_integer(kind):
        return kind
    if kind in _WIDER:
        return _WIDER[kind]
    if pa.types.is_timestamp(kind) and kind.unit != "ns":
        return pa.timestamp("us", kind.tz and "UTC")
    if pa.types.is_timestamp(kind) or pa.types.is_duration(kind) or pa.types.is_time(kind):
        return pa.int32() if kind.bit_width == 32 else pa.int64()
    if pa.types.is_decimal(kind):
        fits = 0 <= kind.scale <= kind.precision <= _MOST_DIGITS
        return pa.decimal128(kind.precision, kind.scale) if fits else pa.string()
    if pa.types.is_fixed_size_binary(kind):
        return pa.binary()
    raise BadTypeError(f"a store cannot have a key of type {kind}")


def as_field(name: str, kind: pa.DataType) -> pa.Field:
    """The field of a key in the Delta table."""
    described = base64.b64encode(pa.schema({name: kind}).serialize())
    return pa.field(name, stored_type(kind), metadata={_OWN_TYPE: described})


def own_type(field: pa.Field) -> pa.DataType:
    """The type that `as_field` was given."""
    try:
        described = base64.b64decode((field.metadata or {})[_OWN_TYPE])
        return pa.ipc.read_schema(pa.py_buffer(described)).types[0]
    except (KeyError, IndexError, ValueError, OSError):
        raise FormatError(f"the type of the key {field.name!r} is missing or damaged") from None


def to_stored(keys: pa.ChunkedArray) -> pa.ChunkedArray:
    try:
        return keys.cast(stored_type(keys.type))
    except pa.ArrowException as error:
        raise BadTypeError(f"a key of type {keys.type} cannot be stored ({error})") from None
