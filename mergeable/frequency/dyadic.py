"""Dyadic Count-Min: range sums, quantiles and heavy hitters of integers, with deletions."""

import math
from typing import Any, Self

import numpy as np

from mergeable.core import checks
from mergeable.core.arrays import Array, exact_sum
from mergeable.core.errors import BadValueError, LengthError
from mergeable.core.interval import Interval
from mergeable.core.jit import inline, kernel, u64
from mergeable.core.turns import in_turn
from mergeable.frequency.heavy import HeavyHitter, threshold
from mergeable.hashing.random import random_bits
from mergeable.ingest.batches import answer, query_column, query_fractions
from mergeable.ingest.blocks import Block, Takes
from mergeable.ingest.ordinals import as_ordinals
from mergeable.protocol.linear import CounterTable, column, summed_neighbours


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
        self._hashed = max(self.bits - self.width.bit_length() + 1, 0)  # levels not exact

    @classmethod
    def from_error(
        cls, epsilon: float, delta: float = 0.01, *, bits: int = 32, seed: int = 0
    ) -> Self:
        """A sketch whose range sums are within `epsilon` * N with probability 1 - `delta`."""
        width = math.ceil(
            2 * checks.integer("bits", bits, 1, 62) * math.e / checks.fraction("epsilon", epsilon)
        )
        return cls(bits, width, math.ceil(-math.log(checks.fraction("delta", delta))), seed=seed)

    def _shape(self) -> tuple[int, int]:
        return self.bits * self.depth, self.width

    def _check(self, block: Block) -> None:
        block.ordinals().integers("values", 0, 2**self.bits - 1)
        super()._check(block)

    def _apply(self, table: Array, block: Block, weights: Array | None) -> None:
        values = block.ordinals().integers("values", 0, 2**self.bits - 1)
        if weights is None:
            nodes, sums = np.sort(values), np.ones(len(values), np.int64)
        else:
            nodes, sums = values[order := np.argsort(values)], weights[order]
        _add(self._layout(table), nodes, sums, np.empty(len(nodes), u64))

    def _shrink_to(self, model: Self) -> None:
        super()._shrink_to(model)
        self._hashed = model._hashed

    def _narrowed(self, table: Array, model: Self) -> Array:
        levels = table.reshape(self.bits, self.depth, self.width)[:, : model.depth]
        hashed = summed_neighbours(levels[: self._hashed], model.width)
        # The other levels are counted again from the lowest exact one, since a narrower table may
        # have to hash some of them.
        recounted = np.zeros(model._shape(), np.int64)
        if self._hashed < self.bits:
            counts = levels[self._hashed, 0, : 2 ** (self.bits - self._hashed)]
            checks.fits("a counter", exact_sum(np.abs(counts).astype(u64)))
            values = np.arange(len(counts)) << self._hashed
            scratch = np.empty(len(values), u64)
            _add(model._layout(recounted), values, counts.astype(np.int64), scratch)
        exact = recounted[self._hashed * model.depth :]
        return np.concatenate([hashed.reshape(-1, model.width), exact])

    def _layout(self, table: Array) -> tuple[Any, ...]:
        return table, self.depth, self._hashed, u64(self.seed)

    @in_turn
    def range_sum(self, lo: Any, hi: Any) -> Any:
        """The weight of the values from `lo` to `hi`, both included. Takes batches too."""
        sums, _, many = self._ranges(lo, hi)
        return answer(sums, many)

    @in_turn
    def bounds(self, lo: Any, hi: Any, confidence: float = 0.95) -> Interval:
        """Bounds that hold a range's weight with probability `confidence`."""
        sums, nodes, many = self._ranges(lo, hi)
        lower = sums - np.clip(sums, 0, self._overcount(confidence, nodes))
        return Interval(answer(lower, many), answer(sums, many))

    @in_turn
    def rank_error(self, confidence: float = 0.95) -> float:
        """How far below `q` the true rank of `quantile(q)` may be, at this confidence."""
        return float(self._overcount(confidence, self._hashed) / max(self._total, 1))

    @in_turn
    def quantile(self, q: Any) -> Any:
        """The smallest value whose inclusive rank reaches `q`; NaN when empty. Takes a batch."""
        qs, many = query_fractions("q", q)
        if self._total <= 0:
            return answer(np.full(len(qs), np.nan), many)
        nodes, before = np.zeros(len(qs), np.int64), np.zeros(len(qs))
        for level in reversed(range(self.bits)):
            through = before + self._estimates(level, 2 * nodes)
            right = (through / self._total < qs) | (through <= 0)
            nodes, before = 2 * nodes + right, np.where(right, through, before)
        return answer(nodes, many)

    @in_turn
    def quantiles(self, k: int) -> list[Any]:
        """The k - 1 values that cut the weight into `k` equal parts."""
        return list(self.quantile(np.arange(1, checks.integer("k", k, 1, 10**7)) / k).tolist())

    @in_turn
    def heavy_hitters(self, phi: float, confidence: float = 0.95) -> list[HeavyHitter]:
        """Every value that may weigh more than `phi` * N, highest first. None is missed."""
        cutoff, nodes = threshold(phi, max(self._total, 0)), np.zeros(1, np.int64)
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
        counts = np.zeros(len(nodes), np.int64)
        if self._table.size:
            _read(self._layout(self._table), level, nodes, counts)
        return counts

    def _ranges(self, lo: Any, hi: Any) -> tuple[Array, Array, bool]:
        """Each range's sum, and how many of its nodes are not exact."""
        (low, many_low), (high, many_high) = _ends("lo", lo), _ends("hi", hi)
        if many_low and many_high and len(low) != len(high):
            raise LengthError(f"lo and hi differ in length: {len(low)} and {len(high)}")
        size = 2**self.bits
        start, stop = np.broadcast_arrays(np.clip(low, 0, size), np.clip(high, -1, size - 1) + 1)
        sums, nodes = np.zeros(len(start), np.int64), np.zeros(len(start), np.int64)
        for level in range(self.bits):
            for edge, node in ((start, start), (stop, stop - 1)):
                used = np.flatnonzero((edge & 1 == 1) & (start < stop))
                room = max(self._total, 0) - np.maximum(sums[used], 0)  # so the sum cannot wrap
                sums[used] += np.minimum(self._estimates(level, node[used]), room)
                nodes[used] += level < self._hashed
            start, stop = (start + 1) >> 1, stop >> 1
        sums[start < stop] = self._total
        return np.minimum(sums, max(self._total, 0)), nodes, many_low or many_high

    def _summary(self) -> dict[str, Any]:
        return {"total": self._total, "quartiles": self.quantiles(4)}


def _ends(name: str, query: Any) -> tuple[Array, bool]:
    values, many = query_column(query)
    if values.missing() is not None:
        raise BadValueError(f"{name} must not be null")
    return as_ordinals(values, name).integers(name) if len(values) else np.zeros(0, np.int64), many


@inline
def _place(h: Any, row: int, width: int, exact: bool) -> Any:
    return h if exact else column(h, row, width)


@inline
def _node_hash(seed: Any, level: int, node: int, exact: bool) -> Any:
    return u64(node) if exact else random_bits(random_bits(seed, level), node)


@kernel
def _add(layout: Any, nodes: Array, sums: Array, hashes: Array) -> None:
    """Add ascending values. On each level, equal nodes are first summed into one."""
    table, depth, hashed, seed = layout
    size = len(nodes)
    for level in range(len(table) // depth):
        last, exact = 0, level >= hashed
        nodes[0] >>= min(level, 1)
        for i in range(1, size):
            node, weight = nodes[i] >> min(level, 1), sums[i]
            if node == nodes[last]:
                sums[last] += weight
            else:
                last += 1
                nodes[last], sums[last] = node, weight
        size = last + 1
        for i in range(size):
            hashes[i] = _node_hash(seed, level, nodes[i], exact)
        for row in range(depth):
            counters = table[level * depth + row]
            for i in range(size):
                counters[_place(hashes[i], row, len(counters), exact)] += sums[i]


@kernel
def _read(layout: Any, level: int, nodes: Array, counts: Array) -> None:
    table, depth, hashed, seed = layout
    for i in range(len(nodes)):
        h = _node_hash(seed, level, nodes[i], level >= hashed)
        for row in range(depth):
            counter = table[level * depth + row, _place(h, row, table.shape[1], level >= hashed)]
            counts[i] = counter if row == 0 else min(counts[i], counter)
