"""Misra-Gries: the heaviest items, with bounds that always hold."""

import math
from typing import Any, Self

import numpy as np

from mergeable.core import checks
from mergeable.core.arrays import Array, exact_sum, frozen, grown
from mergeable.core.errors import BadValueError
from mergeable.core.fields import Fields
from mergeable.core.interval import Interval
from mergeable.core.jit import kernel, u64
from mergeable.core.turns import in_turn
from mergeable.frequency.heavy import HeavyHitter, threshold
from mergeable.ingest.batches import answer, query_keys
from mergeable.ingest.blocks import NEGLIGIBLE, Block
from mergeable.ingest.hashing import hash_keys
from mergeable.ingest.keys import Keys
from mergeable.ingest.keytable import KeyTable
from mergeable.ingest.stored import canonical_order, dump_keys
from mergeable.ingest.weights import Weights, weight_at
from mergeable.protocol.buffered import Buffered


class MisraGries(Buffered):
    """Finds the heaviest items and their weights.

    With N the total weight and f an item's true weight, f - N / (k + 1) <= estimate <= f,
    always, and after any tree of merges. With at most `k` distinct items it is exact.

    Args:
        k: The most counters that are stored.
        dtype: "int64" for whole weights, or "float64" for real ones.

    >>> words = MisraGries(k=2).update("to be or not to be to".split())
    >>> words.top(1)
    [HeavyHitter(item='to', estimate=2, lower=2, upper=3)]

    Misra and Gries, "Finding repeated elements", 1982; the merge is from Agarwal, Cormode, Huang,
    Phillips, Wei and Yi, "Mergeable summaries", 2012.
    """

    def __init__(self, k: int = 1000, dtype: Any = "int64") -> None:
        self.k = checks.integer("k", k, 1, 2**28)
        self.dtype = checks.counter_dtype(dtype)
        self._weights = Weights.COUNTS if self.dtype == "int64" else Weights.REALS
        self._limit = max(4 * self.k, 8192)  # within an update, so that trimming is rare
        self._items = KeyTable()
        self._counts = np.zeros(0, self.dtype)  # by item number, and zero beyond the last
        self._total: Any = np.dtype(self.dtype).type(0).item()
        self._error: Any = self._total  # all that has been subtracted from any one counter

    @classmethod
    def from_error(cls, epsilon: float, delta: float = 0.0, *, dtype: Any = "int64") -> Self:
        """A sketch that underestimates by at most `epsilon` * N, whatever `delta` is."""
        checks.fraction("delta", delta, closed=True)
        return cls(max(math.ceil(1 / checks.fraction("epsilon", epsilon)) - 1, 1), dtype)

    def _check(self, block: Block) -> None:
        checks.fits("the total weight", self._total + block.total())

    def _fold(self, block: Block) -> None:
        block = block.present()
        self._count(block.values.keys(), block.weights, self._limit)
        self._total += block.total()

    def _settle(self) -> None:
        if len(self._items) > self.k:
            self._trim()
        if len(self._counts) > 4 * self.k:
            self._items.shrink()
            self._counts = self._live().copy()

    def _may_wait(self, cls: type) -> bool:
        return super()._may_wait(cls) and self.dtype == "int64"

    def _add_each(self, values: list[Any]) -> None:
        usual, self._limit = self._limit, self.k + 1
        try:
            self._feed(values)
        finally:
            self._limit = usual

    def _check_other(self, other: Self) -> None:
        checks.fits("the total weight", self._total + other._total)

    def _merge(self, other: Self) -> None:
        self._count(other._items.keys(), frozen(other._live()), limit=2 * self.k + 1)
        self._total += other._total
        self._error += other._error
        self._settle()

    def _count(self, keys: Keys, weights: Array | None, limit: int) -> None:
        hashes, numbers, start = hash_keys(keys, 0), np.empty(keys.size, np.int32), 0
        self._items.styles |= keys.styles
        buffers = keys.buffers
        while start < keys.size:
            stop = self._items.fill(buffers, hashes, start, limit, numbers)
            self._counts = grown(self._counts, len(self._items))
            _add(self._counts, numbers, weights, start, stop)
            if len(self._items) == limit:
                self._trim()
            start = stop

    def _trim(self) -> None:
        """Subtract the (k + 1)-th largest counter from all, and drop those that reach zero."""
        counts = self._live()
        cut = counts.min()
        survivors = np.flatnonzero(counts > cut)
        kept = counts[survivors]
        if len(kept) > self.k:  # otherwise, as is usual in a long tail, the least was the one
            cut = np.partition(kept, -self.k - 1)[-self.k - 1]
            survivors, kept = survivors[kept > cut], kept[kept > cut]
        counts[: len(kept)] = kept - cut
        counts[len(kept) :] = 0
        self._items.retain(survivors)
        self._error += cut.item()

    def _fade(self, half_lives: float) -> None:
        factor = 2.0**-half_lives if self._total * 2.0**-half_lives > NEGLIGIBLE else 0.0
        self._total, self._error = self._total * factor, self._error * factor
        survivors = np.flatnonzero(counts := self._live() * factor)
        if len(survivors) < len(counts):
            self._items.retain(survivors)
        self._counts = counts[survivors]

    def _fold_faded(self, block: Block, ages: Array) -> None:
        self._fold(block.faded(ages))

    @property
    @in_turn
    def total(self) -> Any:
        """The sum of all weights, N."""
        return self._total

    @property
    @in_turn
    def max_error(self) -> Any:
        """The most by which any estimate is too low. At most N / (k + 1), and often far less."""
        return self._error

    @in_turn
    def estimate(self, item: Any) -> Any:
        """An item's weight, never too high; for a batch of items, an array."""
        keys, many = query_keys(item)
        counts = np.append(self._live(), np.zeros(1, self.dtype))  # number -1 finds the zero
        return answer(counts[self._items.find(keys)], many)

    @in_turn
    def bounds(self, item: Any, confidence: float = 0.95) -> Interval:
        """Bounds on an item's weight. They always hold, whatever the `confidence`."""
        checks.fraction("confidence", confidence, closed=True)
        lower = self.estimate(item)
        return Interval(lower, lower + self._error)

    @in_turn
    def top(self, n: int | None = 10) -> list[HeavyHitter]:
        """The `n` items with the highest estimates, highest first; all stored ones for None."""
        return self._listed(self._ranking()[: n if n is None else checks.integer("n", n, 0, 2**63)])

    @in_turn
    def heavy_hitters(self, phi: float, guaranteed: bool = False) -> list[HeavyHitter]:
        """Every item that may weigh more than `phi` * N, highest first.

        Nothing above that weight is missed; if `k` is too small to promise that, the call
        raises. With `guaranteed`, only the items that are certainly above it are listed.
        """
        cutoff = threshold(phi, self._total)
        if not guaranteed and self._error > cutoff:
            raise BadValueError(
                f"k={self.k} is too small for phi={phi}: an item of weight up to {self._error:,} "
                f"may be missing. Use phi >= {self._error / self._total:.3g}, k >= 1/phi, "
                "or guaranteed=True"
            )
        ranking = self._ranking()
        return self._listed(
            ranking[self._counts[ranking] + (0 if guaranteed else self._error) > cutoff]
        )

    def _live(self) -> Array:
        return self._counts[: len(self._items)]

    def _ranking(self) -> Array:
        order = canonical_order(self._items.keys())
        ranking: Array = order[np.argsort(-self._counts[order], kind="stable")]
        return ranking

    def _listed(self, numbers: Array) -> list[HeavyHitter]:
        pairs = zip(
            self._items.keys().take(numbers).to_list(), self._counts[numbers].tolist(), strict=True
        )
        return [HeavyHitter(item, count, count, count + self._error) for item, count in pairs]

    def _agrees(self, other: Self) -> bool:
        items = [hitter.item for sketch in (self, other) for hitter in sketch.top(None)]
        ours, theirs, rounding = self.bounds(items), other.bounds(items), 1e-9 * self._total
        overlap = (ours.lower <= theirs.upper + rounding) & (theirs.lower <= ours.upper + rounding)
        return bool(overlap.all()) and math.isclose(self._total, other._total)

    def _headline(self) -> str:
        return (
            "top: " + ", ".join(f"{h.item!r:.40} ({round(h.estimate, 2):,})" for h in self.top(3))
            if len(self._items)
            else ""
        )

    def _summary(self) -> dict[str, Any]:
        return {"total": self._total, "top": [hitter._asdict() for hitter in self.top(10)]}

    def _dump(self) -> dict[str, Any]:
        order = canonical_order(self._items.keys())
        return {
            "total": self._total,
            "error": self._error,
            "items": dump_keys(self._items.keys().take(order)),
            "counts": self._counts[order],
        }

    def _load(self, state: Fields) -> None:
        self._total = state.counter("total", self.dtype)
        self._error = state.counter("error", self.dtype)
        self._items = KeyTable.load(state.child("items"))
        self._counts = state.array("counts", self.dtype, len(self._items))
        state.require(len(self._items) <= min(self.k, self._n), "too many items")
        state.require((self._counts > 0).all(), "a count is not positive")
        state.require(self._n or not self._total, "weight without values")
        accounted = exact_sum(self._counts) + (self.k + 1) * self._error
        rounding = 1e-6 * self._total if self.dtype == "float64" else 0
        state.require(accounted - rounding <= self._total, "counts and error exceed the total")
        state.require(
            self._error or accounted + rounding >= self._total, "weight is unaccounted for"
        )


@kernel
def _add(counts: Array, numbers: Array, weights: Array | None, start: int, stop: int) -> None:
    for i in range(start, stop):
        counts[u64(numbers[u64(i)])] += weight_at(weights, i)
