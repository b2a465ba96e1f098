"""The hash of a value: XXH3-64 of its payload, under a seed derived from its kind."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import xxhash

from mergeable.core.arrays import Array, frozen
from mergeable.core.jit import address, kernel, trailing_zeros, u64
from mergeable.core.lanes import (
    TILE,
    which_below,
)
from mergeable.values import inplace
from mergeable.values.inplace import InPlace
from mergeable.values.keys import Keys
from mergeable.values.kinds import Kind
from mergeable.values.layouts import Tile, hash_tile
from mergeable.values.spans import SCRATCH

_FIRST_PIECE, _MOST_HASHES = 2**15, 2**16


class Sieve(NamedTuple):
    """Lets a hash through if `hash & mask < limit`."""

    mask: int
    limit: int


OPEN = Sieve(0, 1)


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
    return hash_values(inplace.of_keys(keys), seed)


def hash_values(values: InPlace, seed: int) -> Array:
    """The hash of each value that is not null."""
    hashes = np.empty(values.size + TILE, u64)
    return hashes[: _sift_into(hashes, values, seed, 0, values.size, OPEN)[1]]


def sift(values: InPlace, seed: int, sieve: Callable[[], Sieve], seen: int) -> Iterator[Array]:
    """The hashes that pass a sieve, in pieces, each valid until the next is asked for.

    A sieve narrows as its sketch fills, so it is asked for again whenever the number of values
    has doubled. The sketch has `seen` so many already.
    """
    hashes, done = np.empty(min(values.size, _MOST_HASHES) + TILE, u64), 0
    while done < values.size:
        stop = min(done + max(seen + done, _FIRST_PIECE) // TILE * TILE, values.size)
        done, count = _sift_into(hashes, values, seed, done, stop, sieve())
        if count:
            yield frozen(hashes[:count])


def _sift_into(
    hashes: Array, values: InPlace, seed: int, start: int, stop: int, sieve: Sieve
) -> tuple[int, int]:
    test, scratch = (u64(sieve.mask), u64(sieve.limit)), np.empty(SCRATCH, u64)
    return _sift(values.layout, values.valid, kind_seeds(seed), start, stop, test, scratch, hashes)


@kernel
def _sift(
    layout: Any,
    valid: Array,
    seeds: Array,
    start: int,
    stop: int,
    sieve: Any,
    scratch: Array,
    hashes: Array,
) -> tuple[int, int]:
    """Returns where it stopped, which is early if `hashes` filled up, and how many it kept."""
    (mask, limit), count = sieve, 0
    for first in range(start, stop, TILE):
        if count + TILE > len(hashes):
            return first, count
        size, at = min(TILE, stop - first), u64(count)
        kept = valid[u64(first) // u64(TILE)] if len(valid) else ~u64(0) >> u64(TILE - size)
        hash_tile(layout, seeds, Tile(u64(first), size, kept, hashes, at), scratch)
        if mask:
            kept &= which_below(address(hashes) + 8 * count, mask, limit)
        if kept == ~u64(0):
            count += TILE
            continue
        while True:
            for _ in range(4):  # usually all, and then the loop's end is foreseen
                hashes[u64(count)] = hashes[at + trailing_zeros(kept) % u64(TILE)]
                count, kept = count + (kept != 0), kept & (kept - u64(1))
            if not kept:
                break
    return stop, count
