"""XXH3-64 for kernels, written from its specification and tested against the `xxhash` package.

Inputs are given as an address and a length, so any buffer can be hashed where it lies.
"""

from typing import Any

import numpy as np

from mergeable.core.arrays import Array
from mergeable.core.jit import (
    address,
    i64,
    inline,
    kernel,
    load8,
    load32,
    load64,
    multiply_high,
    prefetch,
    rotate_left,
    swap_bytes,
    u64,
)
from mergeable.core.lanes import (
    LANES,
    fold_product,
    gather_pairs,
    load_lanes,
    repeated,
    store_lanes,
    where_above,
)

_SECRET_BYTES = bytes.fromhex(
    "b8fe6c3923a44bbe7c01812cf721ad1cded46de9839097db7240a4a4b7b3671f"
    "cb79e64eccc0e578825ad07dccff7221b8084674f743248ee03590e6813a264c"
    "3c2852bb91c300cb88d0658b1b532ea371644897a20df94e3819ef46a9deacd8"
    "a8fa763fe39c343ff9dcbbc7c70b4f1d8a51e04bcdb45931c89f7ec9d9787364"
    "eac5ac8334d3ebc3c581a0fffa1363eb170ddd51b7f0da49d316552629d4689e"
    "2b16be587d47a1fc8ff8b8d17ad031ce45cb3a8f95160428afd7fbcabb4b407e"
)
# The little-endian word that starts at each byte of the secret.
_SECRET = np.array([int.from_bytes(_SECRET_BYTES[i : i + 8], "little") for i in range(185)], u64)

_P32_1, _P32_2, _P32_3 = u64(0x9E3779B1), u64(0x85EBCA77), u64(0xC2B2AE3D)
_P64_1, _P64_2, _P64_3 = u64(0x9E3779B185EBCA87), u64(0xC2B2AE3D27D4EB4F), u64(0x165667B19E3779F9)
_P64_4, _P64_5 = u64(0x85EBCA77C2B2AE63), u64(0x27D4EB2F165667C5)
_MX1, _MX2 = u64(0x165667919E3779F9), u64(0x9FB21C651E98DF25)
_LOW = u64(0xFFFFFFFF)
_ACCUMULATORS = np.array([_P32_3, _P64_1, _P64_2, _P64_3, _P64_4, _P32_2, _P64_5, _P32_1])

_SHORT = 16
SCRATCH_WORDS = 80  # for a seeded secret, and accumulators or addresses


@inline
def hash_word(word: Any, seed: Any) -> Any:
    """The hash of a word's eight little-endian bytes."""
    return _hash_4_to_8(rotate_left(word, 32), 8, seed)


@inline
def hash_two_words(first: Any, last: Any, length: int, seed: Any) -> Any:
    """The hash of 9 to 16 bytes, from their first and last eight."""
    low, high = _keyed(first, last, seed)
    return _avalanche(u64(length) + swap_bytes(low) + high + _fold(low, high))


@inline
def hash_lanes_after(first: Any, lasts: Any, seed: Any) -> Any:
    """The hashes of sixteen bytes each: one word, and then that of each lane."""
    low, highs = _keyed(first, lasts, seed)
    return _avalanche(u64(16) + swap_bytes(low) + highs + fold_product(repeated(low), highs))


@inline
def hash_short(start: int, length: int, seed: Any) -> Any:
    """The hash of at most 16 bytes."""
    if length > 8:
        return hash_two_words(load64(start), load64(start + length - 8), length, seed)
    if length >= 4:
        return _hash_4_to_8(load32(start + length - 4) | (load32(start) << u64(32)), length, seed)
    if length > 0:
        first, middle, last = load8(start), load8(start + (length >> 1)), load8(start + length - 1)
        h = last | u64(length << 8) | (first << u64(16)) | (middle << u64(24))
        h ^= ((_SECRET[0] ^ _SECRET[4]) & _LOW) + seed
    else:
        h = seed ^ _SECRET[56] ^ _SECRET[64]
    h = (h ^ (h >> u64(33))) * _P64_2
    h = (h ^ (h >> u64(29))) * _P64_3
    return h ^ (h >> u64(32))


@inline
def mix_seed(seed: Any, secret: Array) -> None:
    """Fill an array of up to 24 words with the start of the secret for a seed."""
    for i in range(len(secret) // 2):
        secret[2 * i], secret[2 * i + 1] = _SECRET[16 * i] + seed, _SECRET[16 * i + 8] - seed


@inline
def hash_bytes(start: int, length: int, seed: Any, scratch: Array) -> Any:
    """The hash of any number of bytes."""
    if length <= _SHORT:
        return hash_short(start, length, seed)
    return hash_long(start, length, seed, scratch)


@kernel
def hash_long(start: int, length: int, seed: Any, scratch: Array) -> Any:
    """The hash of more than 16 bytes."""
    if length > 240:
        return _hash_stripes(start, length, seed, scratch)
    h = u64(length) * _P64_1
    if length <= 128:
        for i in range((length + 31) // 32):
            h += _mix(start + 16 * i, 32 * i, seed)
            h += _mix(start + length - 16 * (i + 1), 32 * i + 16, seed)
        return _avalanche(h)
    for i in range(8):
        h += _mix(start + 16 * i, 16 * i, seed)
    h = _avalanche(h)
    for i in range(8, length // 16):
        h += _mix(start + 16 * i, 16 * (i - 8) + 3, seed)
    return _avalanche(h + _mix(start + length - 16, 119, seed))


@inline
def hash_side_by_side(
    spans: Any, size: int, steps: int, seed: Any, hashes: int, work: Array
) -> None:
    """Hash inputs in lanes, given where their starts and their lengths lie and their hashes go.

    Each has from 17 bytes to `steps` times 32, which is at most 128, or else the length zero.
    """
    (starts, lengths), secret, places = spans, work[:16], address(work) + 8 * 16
    mix_seed(seed, secret)
    for at in range(0, 8 * size, 8 * LANES):
        start, length = load_lanes(starts + at), load_lanes(lengths + at)
        total, later = length * _P64_1, i64(load64(starts + at)) + 4096
        for mix in range(2 * steps):
            step = mix >> 1
            place = start + length + u64(-16 * step - 16) if mix & 1 else start + u64(16 * step)
            # An input that is too short for this step reads the secret, which cancels out.
            idle = repeated(u64(address(secret) + 16 * mix))
            store_lanes(places + 64 * mix, where_above(length, u64(32 * step), place, idle))
        for mix in range(u64(2 * steps)):
            prefetch(later + 128 * i64(mix))
            prefetch(later + 128 * i64(mix) + 64)
            low, high = gather_pairs(places + 64 * i64(mix))
            total = total + fold_product(low ^ secret[mix + mix], high ^ secret[mix + mix + u64(1)])
        store_lanes(hashes + at, _avalanche(total))


@inline
def _hash_4_to_8(h: Any, length: int, seed: Any) -> Any:
    h = h ^ (_SECRET[8] ^ _SECRET[16]) - (seed ^ (swap_bytes(seed) & ~_LOW))
    h = (h ^ rotate_left(h, 49) ^ rotate_left(h, 24)) * _MX2
    h = (h ^ ((h >> u64(35)) + u64(length))) * _MX2
    return h ^ (h >> u64(28))


@inline
def _keyed(first: Any, last: Any, seed: Any) -> tuple[Any, Any]:
    return first ^ ((_SECRET[24] ^ _SECRET[32]) + seed), last ^ ((_SECRET[40] ^ _SECRET[48]) - seed)


@inline
def _hash_stripes(start: int, length: int, seed: Any, scratch: Array) -> Any:
    for i in range(8):
        scratch[i] = _ACCUMULATORS[i]
    mix_seed(seed, scratch[8:32])
    secret = address(scratch) + 64
    for stripe in range((length - 1) // 64):
        _accumulate(scratch, start + 64 * stripe, secret + 8 * (stripe & 15))
        if stripe & 15 == 15:
            for i in range(8):
                scrambled = scratch[i] ^ (scratch[i] >> u64(47)) ^ load64(secret + 128 + 8 * i)
                scratch[i] = scrambled * _P32_1
    _accumulate(scratch, start + length - 64, secret + 121)
    h = u64(length) * _P64_1
    for i in range(4):
        at = secret + 11 + 16 * i
        h += _fold(scratch[2 * i] ^ load64(at), scratch[2 * i + 1] ^ load64(at + 8))
    return _avalanche(h)


@inline
def _accumulate(accumulators: Array, stripe: int, secret: int) -> None:
    for i in range(8):
        word = load64(stripe + 8 * i)
        keyed = word ^ load64(secret + 8 * i)
        accumulators[i ^ 1] += word
        accumulators[i] += (keyed & _LOW) * (keyed >> u64(32))


@inline
def _mix(start: int, secret: int, seed: Any) -> Any:
    low = load64(start) ^ (_SECRET[secret] + seed)
    return _fold(low, load64(start + 8) ^ (_SECRET[secret + 8] - seed))


@inline
def _fold(a: Any, b: Any) -> Any:
    return (a * b) ^ multiply_high(a, b)


@inline
def _avalanche(h: Any) -> Any:
    h = (h ^ (h >> u64(37))) * _MX1
    return h ^ (h >> u64(32))
