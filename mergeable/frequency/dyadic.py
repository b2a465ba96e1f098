"""Dyadic Count-Min: range sums, quantiles and heavy hitters of integers, with deletions."""

import math
from typing import Any, Self, overload

import numpy as np

from mergeable.core import checks
from mergeable.core.arrays import Array, exact_sum
from mergeable.core.errors import BadValueError, LengthError
from mergeable.core.interval import Interval
from mergeable.core.turns import in_turn
from mergeable.frequency.countmin.groups import overcount
from mergeable.frequency.heavy import HeavyHitter, threshold
from mergeable.frequency.levels import add_to_levels, least_on_level
from mergeable.ingest.batches import answer, query_column, query_fractions
from mergeable.ingest.blocks import Block, Takes
from mergeable.ingest.ordinals import as_ordinals
from mergeable.protocol.arguments import Values
from mergeable.protocol.linear import CounterTable, summed_neighbours


class DyadicCountMin(CounterTable):
    """Answers range and rank questions about integers in [0, 2^bits), under deletions.

    Level j is a Count-Min sketch of the values shifted right by j bits, or exact counts where
    there are at most `width` of those. A range is at most 2 `bits` such nodes, so its sum is never
    too low, and is too high by at most 2 `bits` e N / width with probability 1 - e^-depth. That
    holds for as long as no value's true weight is negative. Without deletions, `KLL` and
    `MisraGries` are far smaller and faster.

    Sketches of unequal size combine at the smaller depth and width, if one width is a multiple of
    the other.

    Args:
        bits: The size of the values, up to 62.
        width: Counters in each row. The sketch has bits * depth rows of 8 * width bytes.
        depth: Rows on each level.
        seed: The hash's seed. Only sketches with the same seed combine.

    >>> prices = DyadicCountMin(bits=16).update([10, 20, 20, 500, 900]).add(900, -1)
    >>> prices.range_sum(20, 899), prices.quantile(0.5)
    (3, 20)

    Cormode and Muthukrishnan, "An improved data stream summary: the count-min sketch and its
    applications", 2005.
    """

    _takes = Takes.ORDINALS

    def __init__(self, bits: int = 32, width: int = 2719, depth: int = 4, *, seed: int = 0) -> None:
        super().__init__(width, depth, "int64", seed)
        self.bits = checks.integer("bits", bits, 1, 62)

    @property
    def _hashed(self) -> int:
        """So many levels, from the lowest, have too many nodes to be counted exactly."""
        return max(self.bits - self.width.bit_length() + 1, 0)

    @classmethod
    def from_error(
        cls, epsilon: float, delta: float = 0.01, *, bits: int = 32, seed: int = 0
    ) -> Self:
        """A sketch whose range sums are within `epsilon` * N with probability 1 - `delta`."""
        nodes = 2 * checks.integer("bits", bits, 1, 62)
        width = math.ceil(nodes * math.e / checks.fraction("epsilon", epsilon))
        return cls(bits, width, math.ceil(-math.log(checks.fraction("delta", delta))), seed=seed)

    def _shape(self) -> tuple[int, int]:
        return self.bits * self.depth, self.width

    def _check(self, block: Block) -> None:
        block.ordinals().integers("values", 0, 2**self.bits - 1)
        super()._check(block)

    def _apply(self, table: Array, block: Block, weights: Array | None) -> None:
        values = block.ordinals().integers("values", 0, 2**self.bits - 1)
        if weights is None:
            self._add_ascending(table, np.sort(values), np.ones(len(values), np.int64))
        else:
            order = np.argsort(values)
            self._add_ascending(table, values[order], weights[order])

    def _add_ascending(self, table: Array, values: Array, weights: Array) -> None:
        """Both arrays are overwritten."""
        levels = table.reshape(self.bits, self.depth, self.width)
        add_to_levels(levels, self._hashed, self.seed, values, weights)

    def _narrowed(self, table: Array, model: Self) -> Array:
        levels = table.reshape(self.bits, self.depth, self.width)[:, : model.depth]
        hashed = summed_neighbours(levels[: self._hashed], model.width)
        # The other levels are counted again from the lowest exact one, since a narrower table may
        # have to hash some of them.
        recounted = np.zeros(model._shape(), np.int64)
        if self._hashed < self.bits:
            counts = levels[self._hashed, 0, : 2 ** (self.bits - self._hashed)]
            checks.fits("a counter", exact_sum(np.abs(counts).astype(np.uint64)))
            values = np.arange(len(counts)) << self._hashed
            model._add_ascending(recounted, values, counts.astype(np.int64))
        exact = recounted[self._hashed * model.depth :]
        return np.concatenate([hashed.reshape(-1, model.width), exact])

    def _overcount(self, confidence: float, nodes: Any) -> Any:
        """How far a sum of so many nodes on hashed levels may be too high."""
        return overcount(self.width, self.depth, confidence, self._total, nodes)

    @overload
    def range_sum(self, lo: int, hi: int) -> int: ...
    @overload
    def range_sum(self, lo: int | Values, hi: int | Values) -> Any: ...
    @in_turn
    def range_sum(self, lo: int | Values, hi: int | Values) -> int | Array:
        """The weight of the values from `lo` to `hi`, both included. Takes batches too."""
        sums, _, many = self._ranges(lo, hi)
        return answer(sums, many)

    @in_turn
    def bounds(self, lo: int | Values, hi: int | Values, confidence: float = 0.95) -> Interval:
        """Bounds that hold a range's weight with probability `confidence`."""
        sums, nodes, many = self._ranges(lo, hi)
        lower = sums - np.clip(sums, 0, self._overcount(confidence, nodes))
        return Interval(answer(lower, many), answer(sums, many))

    @in_turn
    def rank_error(self, confidence: float = 0.95) -> float:
        """How far below `q` the true rank of `quantile(q)` may be, at this confidence."""
        return float(self._overcount(confidence, self._hashed) / max(self._total, 1))

    @overload
    def quantile(self, q: float) -> float: ...
    @overload
    def quantile(self, q: Values) -> Array: ...
    @in_turn
    def quantile(self, q: float | Values) -> float | Array:
        """The smallest value whose inclusive rank reaches `q`; NaN when empty. Takes a batch."""
        qs, many = query_fractions("q", q)
        if self._total <= 0:
            return answer(np.full(len(qs), np.nan), many)
        nodes = np.zeros(len(qs), np.int64)
        before = np.zeros(len(qs))  # This is the weight to the left of each node.
        for level in reversed(range(self.bits)):
            through = before + self._estimates(level, 2 * nodes)
            right = (through / self._total < qs) | (through <= 0)
            nodes = 2 * nodes + right
            before = np.where(right, through, before)
        return answer(nodes, many)

    @in_turn
    def quantiles(self, k: int) -> list[float]:
        """The k - 1 values that cut the weight into `k` equal parts."""
        return list(self.quantile(np.arange(1, checks.integer("k", k, 1, 10**7)) / k).tolist())

    @in_turn
    def heavy_hitters(self, phi: float, confidence: float = 0.95) -> list[HeavyHitter]:
        """Every value that may weigh more than `phi` * N, highest first. None is missed."""
        cutoff = threshold(phi, max(self._total, 0))
        nodes = np.zeros(1, np.int64)
        for level in reversed(range(self.bits)):
            nodes = np.column_stack([2 * nodes, 2 * nodes + 1]).ravel()
            counts = self._estimates(level, nodes)
            nodes, counts = nodes[counts > cutoff], counts[counts > cutoff]
            if len(nodes) > 4 * self.width + 1000:
                raise BadValueError(f"width={self.width} is too small for phi={phi}")
        lowers = counts - np.clip(counts, 0, self._overcount(confidence, min(self._hashed, 1)))
        rows = np.column_stack([nodes, counts, lowers, counts])[np.argsort(-counts, kind="stable")]
        return list(map(HeavyHitter._make, rows.tolist()))

    def _estimates(self, level: int, nodes: Array) -> Array:
        if not self._table.size:
            return np.zeros(len(nodes), np.int64)
        levels = self._table.reshape(self.bits, self.depth, self.width)
        return least_on_level(levels, self._hashed, self.seed, level, nodes)

    def _ranges(self, lo: object, hi: object) -> tuple[Array, Array, bool]:
        """Each range's sum, and how many of its nodes are not exact."""
        low, many_low = _ends("lo", lo)
        high, many_high = _ends("hi", hi)
        if many_low and many_high and len(low) != len(high):
            raise LengthError(f"lo and hi differ in length: {len(low)} and {len(high)}")
        size = 2**self.bits
        start, stop = np.broadcast_arrays(np.clip(low, 0, size), np.clip(high, -1, size - 1) + 1)
        sums, nodes = np.zeros((2, len(start)), np.int64)
        for level in range(self.bits):
            for edge, node in ((start, start), (stop, stop - 1)):
                used = np.flatnonzero((edge & 1 == 1) & (start < stop))
                room = max(self._total, 0) - np.maximum(sums[used], 0)  # The sum must not wrap.
                sums[used] += np.minimum(self._estimates(level, node[used]), room)
                nodes[used] += level < self._hashed
            start, stop = (start + 1) >> 1, stop >> 1
        sums[start < stop] = self._total
        return np.minimum(sums, max(self._total, 0)), nodes, many_low or many_high

    def _summary(self) -> dict[str, Any]:
        return {"total": self._total, "quartiles": self.quantiles(4)}


def _ends(name: str, query: object) -> tuple[Array, bool]:
    values, many = query_column(query)
    if values.missing() is not None:
        raise BadValueError(f"{name} must not be null")
    return as_ordinals(values, name).integers(name) if len(values) else np.zeros(0, np.int64), many
