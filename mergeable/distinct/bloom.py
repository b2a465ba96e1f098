"""A Bloom filter: whether a value has been seen, with no false negatives."""

import math
from functools import lru_cache
from typing import Any, Self

import numpy as np

from mergeable.codec.fields import Fields, sparse
from mergeable.core import checks
from mergeable.core.arrays import Array, frozen
from mergeable.core.errors import BadValueError, CapacityWarning
from mergeable.core.jit import (
    AHEAD,
    address,
    i64,
    inline,
    kernel,
    load64,
    multiply_high,
    prefetch,
    u64,
)
from mergeable.core.lanes import LANES, load_lanes, repeated, store_lanes
from mergeable.core.turns import in_turn
from mergeable.core.warning import warn_afterwards
from mergeable.hashing.random import random_bits
from mergeable.ingest.batches import answer, query_column
from mergeable.ingest.blocks import Block
from mergeable.ingest.columns import Present
from mergeable.ingest.weights import Weights
from mergeable.protocol.lookups import in_both_forms
from mergeable.protocol.sketch import Sketch

_SHIFTS = np.arange(0, 6 * LANES, 6, dtype=u64)
_TOLERATED = 5  # A filter warns once its rate is this many times the one asked for.


class BloomFilter(Sketch):
    """Says whether a value has been seen. "No" is always right, and "yes" is wrong at a known rate.

    A value sets one bit in each of the eight words of one block, so a probe reads one cache line.
    At the default rate that takes about 10.3 bits a value. A value whose weight is zero is absent.

    Past `capacity` the filter still works, but `current_rate` rises. It gives one `CapacityWarning`
    when that is five times `false_positive_rate`, or halfway from there to 1 if that is less.

    Args:
        capacity: How many distinct values it is made for.
        false_positive_rate: The most that `current_rate` is with so many, from 1e-9 up.
        seed: The hash's seed. Only filters with the same three parameters merge.

    >>> seen = BloomFilter(1000).update(["ann", "bo"])
    >>> "ann" in seen, seen.contains(["bo", "cy", None]).tolist()
    (True, [True, False, False])

    Bloom, "Space/time trade-offs in hash coding with allowable errors", 1970; blocks are from
    Putze, Sanders and Singler, "Cache-, hash- and space-efficient Bloom filters", 2007.
    """

    _weights = Weights.REALS
    # These two are not stored, so an overfull filter that is loaded warns again when it is used.
    _warned = False
    _measured_at = 0  # what `n` was when the rate was last looked at

    def __init__(
        self, capacity: int = 100_000, false_positive_rate: float = 0.01, *, seed: int = 0
    ):
        self.capacity, self.seed = checks.integer("capacity", capacity, 1, 2**40), checks.seed(seed)
        self.false_positive_rate = checks.fraction("false_positive_rate", false_positive_rate)
        if self.false_positive_rate < 1e-9:
            raise BadValueError(
                f"false_positive_rate must be at least 1e-9, not {false_positive_rate}"
            )
        self._size = LANES * _blocks_for(self.capacity, self.false_positive_rate)
        self._bits = np.zeros(0, np.int64)  # allocated with the first value

    def _fold(self, block: Block) -> None:
        _set(self._aligned(), frozen(block.tallied().present().hashes(self.seed)))

    def _merge(self, other: Self) -> None:
        if len(other._bits):
            np.bitwise_or(self._aligned(), other._bits, out=self._bits)
            self._warned |= other._warned

    def _settle(self) -> None:
        self._warn_if_overfull()

    def _warn_if_overfull(self) -> None:
        """Measuring reads every bit, so it waits for a sixteenth of the capacity in new values."""
        if self._warned or self._n <= max(self.capacity, self._measured_at + self.capacity // 16):
            return
        self._measured_at = self._n
        if self._is_overfull(self.current_rate()):
            self._warned = True
            # The message holds no counts, so that it is the same for all groups and partitions.
            warn_afterwards(
                f"a BloomFilter made for {self.capacity:,} distinct values has far more, so its "
                f"false-positive rate is well above the {_percent(self.false_positive_rate)} that "
                "was asked for; current_rate() gives it. Build it again with a larger capacity",
                CapacityWarning,
            )

    def _is_overfull(self, rate: float) -> bool:
        asked = self.false_positive_rate
        return self._n > self.capacity and rate >= min(_TOLERATED * asked, (1 + asked) / 2)

    def _aligned(self) -> Array:
        """The bits, with each block in one cache line. A copy may not have them so."""
        if not len(self._bits) or self._bits.ctypes.data % 64:
            room = np.zeros(self._size + LANES, np.int64)
            bits = room[-room.ctypes.data % 64 // 8 :][: self._size]
            bits[: len(self._bits)] = self._bits
            self._bits = bits
        return self._bits

    def __or__(self, other: Self) -> Self:
        return self + other

    @in_turn
    @in_both_forms
    def contains(self, items: Any) -> Any:
        """For each of a batch, whether it may have been seen; for one item, a bool. No null has."""
        self._warn_if_overfull()
        column, many = query_column(items)
        found = np.zeros(len(column), bool)
        if len(column) and len(self._bits):
            missing = column.missing()
            rows = slice(None) if missing is None else ~missing
            present = column if missing is None else Present(column, int((~missing).sum()))
            hits = np.empty(len(present), bool)
            if len(hits):
                _test(self._aligned(), frozen(present.hashes(self.seed)), hits)
            found[rows] = hits
        return answer(found, many)

    def __contains__(self, item: Any) -> bool:
        return bool(self.contains([item])[0])

    @in_turn
    def estimate(self) -> float:
        """The number of distinct values, from the share of bits that are set."""
        bits, ones = 64 * self._size, int(self._ones().sum())
        if ones == bits:
            return float(self._n)
        return min(math.log1p(-ones / bits) / math.log1p(-LANES / bits), float(self._n))

    @in_turn
    def current_rate(self) -> float:
        """The false-positive rate of the filter as it is now."""
        shares = self._ones().reshape(-1, LANES) / np.float32(64)
        return float(shares.prod(axis=1, dtype=np.float64).mean()) if len(shares) else 0.0

    def _ones(self) -> Array:
        return np.bitwise_count(self._bits.view(u64))

    def _headline(self) -> str:
        rate = self.current_rate()
        about = "about" if rate < 1 else "at most"  # With every bit set, only `n` is known.
        state = " (overfull)" if self._is_overfull(rate) else ""
        distinct = f"{about} {self.estimate():,.0f} distinct"
        return f"{distinct}, false-positive rate {_percent(rate)}{state}"

    def _summary(self) -> dict[str, Any]:
        rate = self.current_rate()
        summary: dict[str, Any] = {"distinct": self.estimate(), "false positives": rate}
        if self._is_overfull(rate):
            summary["overfull"] = f"it says yes to {_percent(rate)} of values that it has not seen"
        return summary

    def _dump(self) -> dict[str, Any]:
        return {"bits": sparse(self._bits) if self._bits.any() else None}

    def _load(self, state: Fields) -> None:
        if not state.has("bits"):
            return state.reserve(8 * self._size, later=True)
        self._bits = state.sparse("bits", np.int64, self._size)
        state.require(0 < self._ones().sum() <= LANES * self._n, "more bits than values, or none")


def _percent(rate: float) -> str:
    return np.format_float_positional(100 * rate, 3, fractional=False, trim="-") + "%"


@lru_cache(64)
def _blocks_for(capacity: int, rate: float) -> int:
    """The fewest blocks, in steps of 1/64, whose rate is under 95% of this by three deviations.

    This is part of the format.
    """
    blocks, loads = capacity // 256 + 1, np.arange(1, 600)
    rates, factorials = (1 - (63 / 64) ** loads) ** LANES, np.log(loads).cumsum()
    while True:
        mean = capacity / blocks  # and a block's load is Poisson
        chances = np.exp(loads * math.log(mean) - mean - factorials)
        expected, square = chances @ rates, chances @ rates**2
        if expected + 3 * math.sqrt(max(square - expected**2, 0) / blocks) <= 0.95 * rate:
            return blocks
        blocks += blocks // 64 + 1


@inline
def _block_of(bits: Array, h: Any) -> int:
    return address(bits) + 64 * i64(multiply_high(h, u64(len(bits) // LANES)))


@kernel
def _set(bits: Array, hashes: Array) -> None:
    shifts = load_lanes(address(_SHIFTS))
    for i in range(len(hashes)):
        prefetch(_block_of(bits, hashes[u64(min(i + AHEAD, len(hashes) - 1))]))
        block, places = _block_of(bits, hashes[i]), repeated(random_bits(hashes[i], 0)) >> shifts
        store_lanes(block, load_lanes(block) | repeated(u64(1)) << (places & u64(63)))


@kernel
def _test(bits: Array, hashes: Array, hits: Array) -> None:
    for i in range(len(hashes)):
        prefetch(_block_of(bits, hashes[u64(min(i + AHEAD, len(hashes) - 1))]))
        block, places, all_set = _block_of(bits, hashes[i]), random_bits(hashes[i], 0), u64(1)
        for word in range(LANES):
            all_set &= load64(block + 8 * word) >> (places >> u64(6 * word) & u64(63))
        hits[i] = all_set
