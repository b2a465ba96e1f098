"""MurmurHash3 x64-128 of payloads, as Apache DataSketches uses it."""

from typing import Any

import numpy as np

from mergeable.core.arrays import Array
from mergeable.core.jit import inline, kernel, leading_zeros, load8, load64, rotate_left, u64
from mergeable.values.keys import Buffers, Keys, locate

_C1, _C2 = u64(0x87C37B91114253D5), u64(0x4CF5AD432745937F)


def murmur_hashes(keys: Keys, seed: int) -> Array:
    """The first 64 bits of each value's hash, or all ones for a value that is not counted."""
    hashes = np.empty(keys.size, u64)
    _hash_all(keys.buffers, u64(seed), hashes)
    return hashes


def murmur_coupons(keys: Keys, seed: int) -> Array:
    """What an HLL sketch keeps of each hash, or all ones for a value that is not counted.

    The low 26 bits are those of the first word. Above them is a rank from 1 to 63, which is one
    more than the zeros that the second word starts with.
    """
    coupons = np.empty(keys.size, u64)
    _clip_all(keys.buffers, u64(seed), coupons)
    return coupons


@kernel
def _clip_all(keys: Buffers, seed: Any, coupons: Array) -> None:
    for i in range(len(coupons)):
        _, start, length = locate(keys, i)
        first, second = _murmur(start, length, seed)
        rank = leading_zeros(second | u64(2)) + u64(1)
        coupons[i] = rank << u64(26) | first & u64(2**26 - 1) if length else ~u64(0)


@kernel
def _hash_all(keys: Buffers, seed: Any, hashes: Array) -> None:
    for i in range(len(hashes)):
        _, start, length = locate(keys, i)
        hashes[i] = _murmur(start, length, seed)[0] if length else ~u64(0)


@inline
def _murmur(start: int, length: int, seed: Any) -> tuple[Any, Any]:
    a = b = seed
    tail, end = start + (length & ~15), start + length
    for at in range(start, tail, 16):
        a ^= rotate_left(load64(at) * _C1, 31) * _C2
        a = (rotate_left(a, 27) + b) * u64(5) + u64(0x52DCE729)
        b ^= rotate_left(load64(at + 8) * _C2, 33) * _C1
        b = (rotate_left(b, 31) + a) * u64(5) + u64(0x38495AB5)
    a ^= (rotate_left(_padded(tail, end) * _C1, 31) * _C2) ^ u64(length)
    b ^= (rotate_left(_padded(tail + 8, end) * _C2, 33) * _C1) ^ u64(length)
    a, b = _finish(a + b), _finish(a + b + b)
    return a + b, a + b + b


@inline
def _padded(start: int, end: int) -> Any:
    """The word at `start`, with zeros for the bytes from `end` on."""
    if end - start >= 8:
        return load64(start)
    word = u64(0)
    for i in range(end - start):
        word |= load8(start + i) << u64(8 * i)
    return word


@inline
def _finish(h: Any) -> Any:
    h = (h ^ (h >> u64(33))) * u64(0xFF51AFD7ED558CCD)
    h = (h ^ (h >> u64(33))) * u64(0xC4CEB9FE1A85EC53)
    return h ^ (h >> u64(33))
