"""The hash of a value: XXH3-64 of its payload, under a seed derived from its kind."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mergeable.core.arrays import Array
from mergeable.values import inplace
from mergeable.values.keys import Keys
from mergeable.values.layouts import InPlace, RepeatFilter

_FIRST_PIECE = 2**15  # The first sieve is used for so many rows.
_MOST_HASHES = 2**16  # A piece ends when it has about so many hashes.
_WORTH_A_CACHE = 2**14  # A shorter column would not repay a `RepeatFilter`.
_TILE = 64  # `sift_into` needs room for so many more.


class Sieve(NamedTuple):
    """Lets a hash through if `hash & mask < limit`."""

    mask: int
    limit: int


OPEN = Sieve(0, 1)


def hash_keys(keys: Keys, seed: int) -> Array:
    """The 64-bit hash of each value."""
    if len(keys.picks) and keys.entries <= 2 * keys.size:  # Then it pays to hash each entry once.
        entries = Keys(keys.entries, keys.kinds, keys.offsets, keys.data)
        return hash_keys(entries, seed).take(keys.picks)
    return inplace.of_keys(keys).hashes(seed)


def sift(values: InPlace, seed: int, sieve: Callable[[], Sieve], seen: int) -> Iterator[Array]:
    """The hashes that pass a sieve, in pieces, each valid until the next is asked for.

    A sieve narrows as its sketch fills, so it is asked for again whenever the number of values
    has doubled. The sketch has `seen` so many already. While the sieve is open, the column may
    have few different values, and many of its repeats are left out.
    """
    cache = None
    hashes = np.empty(min(values.size, _MOST_HASHES) + _TILE, np.uint64)
    done = 0
    while done < values.size:
        stop = min(done + max(seen + done, _FIRST_PIECE), values.size)
        if (current := sieve()) != OPEN:
            cache = None
        elif not done and values.size >= _WORTH_A_CACHE:
            cache = RepeatFilter(values.size)
        done, count = values.sift_into(hashes, done, stop, seed, current, cache)
        if count:
            yield hashes[:count]
