"""Shortcuts for lists of ints, of floats or of strings.

Each is one call into the standard library that both checks the items' type and converts them,
which is about three times quicker than doing the two apart. It gives None if the check fails.
"""

import marshal
import struct
from typing import Any

import numpy as np

from mergeable.core.arrays import Array
from mergeable.core.jit import kernel
from mergeable.values.keys import Keys
from mergeable.values.kinds import Kind

_TAGGED_FLOAT = np.dtype([("tag", "u1"), ("value", "<f8")])


def convert_at_once(items: list[Any]) -> Array | Keys | None:
    """The numbers as an array, or the strings as keys, if all are like the first."""
    convert = {int: _integers, float: _floats, str: _strings}.get(type(items[0]))
    try:
        return convert(items) if convert else None
    except (TypeError, ValueError, struct.error):
        return None


def _integers(items: list[Any]) -> Array:
    return np.frombuffer(struct.Struct(f"{len(items)}q").pack(*items), np.int64)


def _floats(items: list[Any]) -> Array | None:
    # After a header of five bytes, version 2 writes a float as "g" and its eight bytes.
    data = marshal.dumps(items, 2)
    if len(data) != 5 + 9 * len(items):
        return None
    tagged = np.frombuffer(data, _TAGGED_FLOAT, offset=5)
    return tagged["value"].copy() if (tagged["tag"] == ord("g")).all() else None


def _strings(items: list[Any]) -> Keys | None:
    data = np.frombuffer(bytearray("\0".join(items), "utf-8", "surrogatepass"), np.uint8)
    if len(data) - np.count_nonzero(data) != len(items) - 1:  # a string holds the separator
        return None
    offsets = np.zeros(len(items) + 1, np.int64)
    _close_up(data, offsets)
    return Keys.of_bytes(Kind.TEXT, offsets, data)


@kernel
def _close_up(data: Array, offsets: Array) -> None:
    """Remove the separators, noting where each string ends."""
    end, item = np.uint64(0), np.uint64(1)
    for i in range(len(data)):
        byte = data[i]
        data[end], offsets[item] = byte, end
        end, item = end + np.uint64(byte != 0), item + np.uint64(byte == 0)
    offsets[item] = end
