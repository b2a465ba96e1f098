"""The hash of a value: XXH3-64 of its payload, under a seed derived from its kind."""

from functools import lru_cache
from typing import Any

import numpy as np
import xxhash

from mergeable.core.arrays import Array, frozen
from mergeable.core.jit import address, by_types, i64, kernel, u64
from mergeable.values.keys import Buffers, Keys, locate
from mergeable.values.kinds import Kind
from mergeable.values.xxh3 import SCRATCH_WORDS, SHORT, hash_long, hash_short, hash_word

LazyHashes = tuple[Any, ...]  # (hashes,), (words, seed) or (offsets, data, seed)


@lru_cache(maxsize=64)
def kind_seeds(seed: int) -> Array:
    """The XXH3 seed for each kind, so that `1`, `"1"` and `b"1"` hash apart."""
    prefix = seed.to_bytes(8, "little")
    return frozen([xxhash.xxh3_64_intdigest(prefix + bytes([kind])) for kind in Kind], u64)


def hash_keys(keys: Keys, seed: int) -> Array:
    """The 64-bit hash of each value."""
    if len(keys.picks) and keys.entries <= 2 * keys.size:
        entries = Keys(keys.entries, keys.kinds, keys.offsets, keys.data)
        return hash_keys(entries, seed).take(keys.picks)
    seeds, hashes = kind_seeds(seed), np.empty(keys.size, u64)
    if (plain := _plain(keys, seeds)) is not None:
        _hash_all(plain, hashes)
    elif _hash_short_keys(buffers := keys.buffers, seeds, hashes):
        # A pass of its own keeps the common loop tight, and is compiled only if needed.
        _hash_long_keys(buffers, seeds, np.empty(SCRATCH_WORDS, u64), hashes)
    return hashes


def lazy_hashes(keys: Keys, seed: int) -> LazyHashes:
    """Hashes for a kernel that reads each once, through `hash_at`.

    Words and short strings are hashed inside that kernel's own loop, which saves a pass.
    """
    return _plain(keys, kind_seeds(seed)) or (frozen(hash_keys(keys, seed)),)


def _plain(keys: Keys, seeds: Array) -> LazyHashes | None:
    if not (kind := keys.plain_kind()):
        return None
    if not len(keys.offsets):
        return keys.data.view(u64), seeds[kind]
    return (keys.offsets, keys.data, seeds[kind]) if _all_short(keys.offsets) else None


@by_types
def hash_at(hashes: Any, i: Any) -> Any:
    """The hash of value i."""

    def ready(hashes: Any, i: int) -> Any:
        return hashes[0][u64(i)]

    def word(hashes: Any, i: int) -> Any:
        return hash_word(hashes[0][u64(i)], hashes[1])

    def short_string(hashes: Any, i: int) -> Any:
        offsets, data, seed = hashes
        start: Any = i64(offsets[u64(i)])
        return hash_short(address(data) + start, offsets[u64(i + 1)] - start, seed)

    return (ready, word, short_string)[len(hashes) - 1]


@kernel
def _all_short(offsets: Array) -> bool:
    long = False
    for i in range(len(offsets) - 1):
        long |= offsets[i + 1] - offsets[i] > SHORT
    return not long


@kernel
def _hash_all(plain: LazyHashes, hashes: Array) -> None:
    for i in range(len(hashes)):
        hashes[i] = hash_at(plain, i)


@kernel
def _hash_short_keys(keys: Buffers, seeds: Array, hashes: Array) -> bool:
    any_long = False
    for i in range(len(hashes)):
        kind, start, length = locate(keys, i)
        if length <= SHORT:
            hashes[i] = hash_short(start, length, seeds[kind])
        else:
            any_long = True
    return any_long


@kernel
def _hash_long_keys(keys: Buffers, seeds: Array, scratch: Array, hashes: Array) -> None:
    for i in range(len(hashes)):
        kind, start, length = locate(keys, i)
        if length > SHORT:
            hashes[i] = hash_long(start, length, seeds[kind], scratch)
