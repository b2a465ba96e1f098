"""The outside of the byte format: magic, a msgpack document, a checksum. See docs/format.md."""

from typing import Any

import msgpack
import numpy as np
import xxhash

from mergeable.core.arrays import Array
from mergeable.core.errors import BadTypeError, FormatError

MAGIC = b"\x89MRG"
CELL = MAGIC + b"\xc1"  # starts a compact cell; msgpack never uses that byte
VERSION = 3  # the latest. A sketch is written in the lowest format that can hold it.

# An array is a msgpack extension whose code is the place of its element type in this list.
_ELEMENTS = [np.dtype(name) for name in ("u1", "u2", "u4", "u8", "i1", "i2", "i4", "i8", "f8")]


def seal(document: dict[str, Any], version: int = 1) -> bytes:
    """The bytes of a document."""
    body = MAGIC + pack({"format": version, **document})
    return body + _checksum(body)


def unseal(data: bytes | bytearray | memoryview) -> dict[str, Any]:
    """The document in `data`, once its magic, checksum and version have been checked."""
    if not isinstance(data, bytes | bytearray | memoryview):
        raise BadTypeError(f"a serialized sketch is bytes, not {type(data).__name__}")
    document = unpack(_checked(bytes(data)))
    require_readable(document.pop("format", None) if isinstance(document, dict) else None)
    return dict(document)


def require_readable(version: Any) -> None:
    if type(version) is not int or version < 1:
        raise FormatError("the document has no format version")
    if version > VERSION:
        raise FormatError(
            f"the sketch has format {version} and this release reads up to {VERSION}: "
            "upgrade mergeable"
        )


def open_cell(data: bytes | bytearray | memoryview) -> tuple[bytes, bytes] | None:
    """The header and the fields of a compact cell; None if the data is anything else."""
    if not isinstance(data, bytes | bytearray | memoryview) or bytes(data[: len(CELL)]) != CELL:
        return None
    body = _checked(bytes(data))[1:]
    size = start = 0
    for start, byte in enumerate(body[:3], 1):
        size |= (byte & 0x7F) << 7 * (start - 1)
        if byte < 0x80:
            break
    return bytes(body[start : start + size]), bytes(body[start + size :])


def _checked(data: bytes) -> memoryview:
    """What lies between the magic and the checksum."""
    view = memoryview(data)
    if view[: len(MAGIC)] != MAGIC:
        raise FormatError("not a sketch: the data does not start with the magic bytes")
    if _checksum(view[:-8]) != view[-8:]:
        raise FormatError("the checksum is wrong: the data is truncated or damaged")
    return view[len(MAGIC) : -8]


def pack(content: Any) -> bytes:
    """msgpack, with NumPy arrays as extensions."""
    return bytes(msgpack.packb(content, default=_pack_array))


def unpack(data: bytes | memoryview) -> Any:
    """The inverse of `pack`. Arrays come back flat, read-only and in their stored type."""
    try:
        return msgpack.unpackb(data, ext_hook=_unpack_array)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        raise FormatError(f"the document is malformed: {error!r}") from None


def _checksum(body: bytes | memoryview) -> bytes:
    return xxhash.xxh3_64_intdigest(body).to_bytes(8, "little")


def _pack_array(value: Any) -> Any:
    if isinstance(value, np.generic) and value.dtype.kind in "biuf":
        return value.item()
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "biuf":
        raise BadTypeError(f"cannot store {type(value).__name__} {value!r:.60} in a sketch's state")
    element = _narrowest(value)
    return msgpack.ExtType(_ELEMENTS.index(element), value.astype(element, copy=False).tobytes())


def _narrowest(array: Array) -> np.dtype[Any]:
    if array.dtype.kind == "f":
        return np.dtype("f8")
    low, high = (int(array.min()), int(array.max())) if array.size else (0, 0)
    return np.min_scalar_type(high if low >= 0 else min(low, -high - 1))


def _unpack_array(code: int, data: bytes) -> Array:
    if not 0 <= code < len(_ELEMENTS):
        raise ValueError(f"unknown array type {code}")
    return np.frombuffer(data, _ELEMENTS[code])
