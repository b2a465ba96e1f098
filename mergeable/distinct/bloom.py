"""A Bloom filter: whether a value has been seen, with no false negatives."""

import math
from functools import lru_cache
from typing import Any, Self, overload

import numpy as np

from mergeable.codec.fields import Fields, sparse
from mergeable.core import checks
from mergeable.core.arrays import INT64_MAX, Array
from mergeable.core.errors import BadValueError, CapacityWarning
from mergeable.core.turns import in_turn
from mergeable.core.warning import warn_afterwards
from mergeable.distinct.bitblocks import Blocks, QuickFilter
from mergeable.ingest.batches import answer, query_column
from mergeable.ingest.blocks import Block
from mergeable.ingest.columns import Present
from mergeable.ingest.weights import Weights
from mergeable.protocol.arguments import Values
from mergeable.protocol.lookups import in_both_forms
from mergeable.protocol.sketch import Sketch

_WORDS = 8  # A block has so many words of 64 bits.
_FOREVER = INT64_MAX  # A filter that has warned is quiet until then.
_TOLERATED = 5  # A filter warns once its rate is this many times the one asked for.


class BloomFilter(QuickFilter, Sketch):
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

    def __init__(
        self, capacity: int = 100_000, false_positive_rate: float = 0.01, *, seed: int = 0
    ) -> None:
        self.capacity = checks.integer("capacity", capacity, 1, 2**40)
        self.seed = checks.seed(seed)
        self.false_positive_rate = checks.fraction("false_positive_rate", false_positive_rate)
        if self.false_positive_rate < 1e-9:
            raise BadValueError(
                f"false_positive_rate must be at least 1e-9, not {false_positive_rate}"
            )
        blocks = _blocks_for(self.capacity, self.false_positive_rate)
        self._blocks = Blocks(blocks, self.seed, quiet_until=self.capacity)
        self._size = _WORDS * blocks

    def _fold(self, block: Block) -> None:
        self._blocks.insert(block.tallied().present().hashes(self.seed))

    def _merge(self, other: Self) -> None:
        self._blocks.merge(other._blocks.words)
        if other._blocks.quiet_until == _FOREVER:
            self._blocks.quiet_until = _FOREVER

    def _settle(self) -> None:
        self._warn_if_overfull()

    @in_turn
    def _warn_if_overfull(self) -> None:
        """Measuring reads every bit, so it waits for a sixteenth of the capacity in new values.

        Whether it has warned is not stored, so an overfull filter that is loaded warns again.
        """
        if self._n <= self._blocks.quiet_until:
            return
        self._blocks.quiet_until = min(self._n + self.capacity // 16, _FOREVER)
        if self._is_overfull(self.current_rate()):
            self._blocks.quiet_until = _FOREVER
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

    def __or__(self, other: Self) -> Self:
        return self + other

    @overload
    def contains(self, items: str | bytes | tuple[object, ...]) -> bool: ...  # type: ignore[overload-overlap]
    @overload
    def contains(self, items: Values) -> Array: ...  # type: ignore[overload-overlap]
    @overload
    def contains(self, items: object) -> bool: ...

    @in_turn
    @in_both_forms
    def contains(self, items: object) -> bool | Array:
        """For each of a batch, whether it may have been seen; for one item, a bool. No null has."""
        self._warn_if_overfull()
        column, many = query_column(items)
        found = np.zeros(len(column), bool)
        if len(column) and len(self._blocks.words):
            missing = column.missing()
            if missing is None:
                found = self._blocks.probe(column.hashes(self.seed))
            elif count := int((~missing).sum()):
                found[~missing] = self._blocks.probe(Present(column, count).hashes(self.seed))
        return answer(found, many)

    @in_turn
    def estimate(self) -> float:
        """The number of distinct values, from the share of bits that are set."""
        bits = 64 * self._size
        ones = int(self._ones().sum())
        if ones == bits:
            return float(self._n)
        return min(math.log1p(-ones / bits) / math.log1p(-_WORDS / bits), float(self._n))

    @in_turn
    def current_rate(self) -> float:
        """The false-positive rate of the filter as it is now."""
        shares = self._ones().reshape(-1, _WORDS) / np.float32(64)
        return float(shares.prod(axis=1, dtype=np.float64).mean()) if len(shares) else 0.0

    def _ones(self) -> Array:
        """How many bits are set in each word."""
        return np.bitwise_count(self._blocks.words.view(np.uint64))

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
        words = self._blocks.words
        return {"bits": sparse(words) if words.any() else None}

    def _load(self, state: Fields) -> None:
        if not state.has("bits"):
            return state.reserve(8 * self._size, later=True)
        self._blocks.merge(state.sparse("bits", np.int64, self._size))
        state.require(0 < self._ones().sum() <= _WORDS * self._n, "more bits than values, or none")


def _percent(rate: float) -> str:
    return np.format_float_positional(100 * rate, 3, fractional=False, trim="-") + "%"


@lru_cache(64)
def _blocks_for(capacity: int, rate: float) -> int:
    """The fewest blocks, in steps of 1/64, for which the false-positive rate is expected to be
    three standard deviations below 95% of this one. This is part of the format.
    """
    blocks = capacity // 256 + 1
    loads = np.arange(1, 600)  # A block's load is its number of values, which is Poisson.
    rates = (1 - (63 / 64) ** loads) ** _WORDS
    log_factorials = np.log(loads).cumsum()
    while True:
        mean = capacity / blocks
        chances = np.exp(loads * math.log(mean) - mean - log_factorials)
        expected = chances @ rates
        square = chances @ rates**2
        if expected + 3 * math.sqrt(max(square - expected**2, 0) / blocks) <= 0.95 * rate:
            return blocks
        blocks += blocks // 64 + 1
