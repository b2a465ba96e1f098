"""A reader of stored sketches, which follows docs/format.md and shares no code with the package.

Some sketches store floats whose last digits vary with the machine, so their bytes cannot be
compared. Their documents can be.
"""

from typing import Any

import msgpack
import numpy as np

# An array's extension code is the place of its type in this list.
_ARRAY_TYPES = ["<u1", "<u2", "<u4", "<u8", "<i1", "<i2", "<i4", "<i8", "<f8"]
_MAGIC_BYTES = 4
_CHECKSUM_BYTES = 8


def document(stored: bytes) -> dict[str, Any]:
    """The content of what `serialize` gave, with its arrays as lists."""
    return _unpack(stored[_MAGIC_BYTES:-_CHECKSUM_BYTES])


def types_in(content: Any) -> set[str]:
    """The names of the sketch classes in a document, its members and templates included."""
    if not isinstance(content, dict):
        return set()
    own = {content["type"]} if "type" in content and "state" in content else set()
    return own.union(*map(types_in, content.values()))


def _unpack(data: bytes) -> Any:
    return msgpack.unpackb(data, ext_hook=_array, object_hook=_with_states_unpacked)


def _array(code: int, data: bytes) -> list[Any]:
    return np.frombuffer(data, _ARRAY_TYPES[code]).tolist()


def _with_states_unpacked(fields: dict[str, Any]) -> dict[str, Any]:
    """A `Grouped` stores the states of some types of sketch as msgpack within msgpack."""
    if "states" in fields:
        fields["states"] = [_unpack(state) for state in fields["states"]]
    return fields
