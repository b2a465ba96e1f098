"""For kernels: integers in as few bytes as they take, seven bits to a byte, low bits first."""

from typing import Any

import numpy as np

from mergeable.core.jit import i64, inline, load8, store8, u64


@inline
def write_varint(at: int, number: Any) -> int:
    """Write an unsigned number at an address, and return the address after it.

    There must be room for two bytes, even if it takes one.
    """
    rest = u64(number)
    if rest < u64(2**14):  # one byte or two is a branch that cannot be predicted, so there is none
        more = u64(rest >= u64(0x80))
        store8(at, np.uint8(rest & u64(0x7F) | more << u64(7)))
        store8(at + 1, np.uint8(rest >> u64(7)))
        return at + 1 + i64(more)
    while rest >= u64(0x80):
        store8(at, np.uint8(rest | u64(0x80)))
        at, rest = at + 1, rest >> u64(7)
    store8(at, np.uint8(rest))
    return at + 1


@inline
def read_varint(at: int, stop: int) -> tuple[Any, int]:
    """A number and the address after it, which is past `stop` if the number is malformed."""
    if at + 1 < stop:
        low, high = load8(at), load8(at + 1)
        if low & high < u64(0x80):
            more = low >> u64(7)
            return low & u64(0x7F) | (high << u64(7)) * more, at + 1 + i64(more)
    number, shift = u64(0), u64(0)
    while at < stop and shift < u64(64):
        byte = load8(at)
        number, at, shift = number | (byte & u64(0x7F)) << shift, at + 1, shift + u64(7)
        if byte < u64(0x80):
            return number, at
    return number, stop + 1


@inline
def zigzag(number: Any) -> Any:
    """A signed number as an unsigned one that is small if it is near zero."""
    return u64((i64(number) << 1) ^ (i64(number) >> 63))


@inline
def unzigzag(number: Any) -> Any:
    return i64(number >> u64(1)) ^ -i64(number & u64(1))
