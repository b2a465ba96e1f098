"""For kernels: hashing a tile of byte strings, each given by its address and length.

XXH3 has a branch for each range of lengths. Taken range by range, none is mispredicted.
"""

from typing import Any

import numpy as np

from mergeable.core.arrays import Array
from mergeable.core.jit import (
    address,
    bit_length,
    count_bits,
    i64,
    inline,
    kernel,
    processor_has,
    trailing_zeros,
    u64,
)
from mergeable.core.lanes import (
    LANES,
    TILE,
    load_lanes,
    repeated,
    store_lanes,
    where_above,
    which_below,
)
from mergeable.values.xxh3 import SCRATCH_WORDS, hash_long, hash_short, hash_side_by_side

_SHORT_LIMITS = np.array([4, 9, 17])
_BITS = np.array([1 << lane for lane in range(LANES)], u64)
_WORTH_A_STEP = 16 if processor_has("avx2") else TILE + 1  # strings; fewer go one by one

# Where each array lies in the scratch. The caller fills the first two.
STARTS, LENGTHS, _MEDIUM, _SPARE = range(0, 4 * TILE, TILE)
SCRATCH = _SPARE + SCRATCH_WORDS


@kernel
def hash_spans(scratch: Array, seed: Any, present: Any, hashes: Array, first: int) -> None:
    """Write a tile of hashes from place `first` on. `present` has a bit for each that is wanted."""
    starts, lengths, left = scratch[STARTS:], scratch[LENGTHS:], present & ~_shorter(scratch, 17)
    present, spare = present ^ left, scratch[_SPARE:]
    if count_bits(left) >= _WORTH_A_STEP:
        left ^= _hash_medium(scratch, seed, left, address(hashes) + 8 * first)
    while left:
        i, left = trailing_zeros(left), left & (left - u64(1))
        hashes[u64(first) + i] = hash_long(i64(starts[i]), i64(lengths[i]), seed, spare)
    for limit in _SHORT_LIMITS[: 3 if present else 0]:
        alike = present & _shorter(scratch, limit)
        present ^= alike
        while alike:
            i, alike = trailing_zeros(alike), alike & (alike - u64(1))
            hashes[u64(first) + i] = hash_short(i64(starts[i]), i64(lengths[i]), seed)


@inline
def _hash_medium(scratch: Array, seed: Any, wanted: Any, hashes: int) -> Any:
    """Hash as many as pays side by side, and return which."""
    steps, wanted = 0, wanted & _shorter(scratch, 129)
    while count_bits(wanted & ~_shorter(scratch, 32 * steps + 1)) >= _WORTH_A_STEP:
        steps += 1
    if not steps:
        return u64(0)
    wanted &= _shorter(scratch, 32 * steps + 1)
    at, size = address(scratch), bit_length(wanted)
    lengths = at + 8 * (LENGTHS if wanted == ~u64(0) else _MEDIUM)
    if wanted != ~u64(0):
        for i in range(0, TILE, LANES):
            bits = repeated(wanted >> u64(i)) & load_lanes(address(_BITS))
            own = load_lanes(at + 8 * (LENGTHS + i))
            store_lanes(lengths + 8 * i, where_above(bits, u64(0), own, repeated(u64(0))))
    hash_side_by_side((at + 8 * STARTS, lengths), size, steps, seed, hashes, scratch[_SPARE:])
    return wanted


@inline
def _shorter(scratch: Array, limit: Any) -> Any:
    return which_below(address(scratch) + 8 * LENGTHS, ~u64(0), u64(limit))
