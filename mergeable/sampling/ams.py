"""AMS sampling: any sum over the items' frequencies, such as a moment or the entropy."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

import numpy as np

from mergeable.codec.fields import Fields
from mergeable.core import checks
from mergeable.core.arrays import Array, add_up_exactly
from mergeable.core.errors import BadValueError, CounterOverflowError
from mergeable.core.interval import Interval, estimated, with_rounding
from mergeable.core.jit import kernel, u64
from mergeable.core.turns import in_turn
from mergeable.engine.keytable import KeyTable
from mergeable.engine.stored import dump_keys, load_keys
from mergeable.hashing.random import Stream, random_bits, random_uniform
from mergeable.ingest.blocks import Block
from mergeable.ingest.weights import Weights, weight_at
from mergeable.protocol.sketch import Sketch
from mergeable.values.keys import Keys

Function = Callable[[int], float] | float


class AMSSample(Sketch):
    """Estimates the sum of g(f) over the items' frequencies f, without bias, for any function g.

    It picks `k` positions in the stream, and counts how often each one's item occurs from there
    on, r. With m the stream's length, m (g(r) - g(r - 1)) is unbiased, and the estimate is the
    mean of k of them. For the p-th moment of n distinct items, the relative variance is at most
    p n^(1 - 1/p) / k. A whole weight counts as that many repeats.

    It is sequential: parts cannot be merged. `mergeable.dask.moment` is the parallel way.

    Args:
        k: The number of positions.
        seed: An integer for a repeatable sample, or None for a fresh one.

    >>> 300 in AMSSample(seed=0).update(["a", "b", "c"] * 10).bounds(2)
    True

    Alon, Matias and Szegedy, "The space complexity of approximating the frequency moments", 1996.
    """

    _merges = "sequential"
    _weights = Weights.COUNTS
    _random: Stream

    def __init__(self, k: int = 1000, seed: int | None = None) -> None:
        self.k, self._random = checks.integer("k", k, 1, 2**24), Stream.start(seed)
        self._total = 0
        self._items = Keys.of_pairs([])  # for each pick: its item, position from 1, and r
        self._positions, self._repeats = np.zeros(0, np.int64), np.zeros(0, np.int64)

    @property
    def seed(self) -> int | None:
        """The seed that it was made with."""
        return self._random.seed

    @property
    @in_turn
    def nbytes(self) -> int:
        return super().nbytes + self._items.data.nbytes + self._items.offsets.nbytes

    def _check(self, block: Block) -> None:
        checks.fits("the total weight", self._total + block.total())

    def _fold(self, block: Block) -> None:
        before, self._total = self._total, self._total + int(block.total())
        if self._total == before:
            return
        if not before:
            self._positions, self._repeats = np.ones(self.k, np.int64), np.zeros(self.k, np.int64)
        _advance(u64(self._random.key), self._positions, self._total)
        self._random = self._random.advance(1)

        moved = np.flatnonzero(self._positions > before)
        moved = moved[np.argsort(self._positions[moved])]
        places = self._positions[moved] - before
        rows = (
            places - 1
            if block.weights is None
            else np.searchsorted(np.cumsum(block.weights), places)
        )
        keys, table = block.values.keys(), KeyTable()
        held = [(np.arange(self.k), self._items)] if before else []
        self._items = Keys.concatenate([Keys.scatter(self.k, [*held, (moved, keys.take(rows))])])
        picked = table.intern(self._items) + 1

        # A pick that moved has r = its item's count in the block, less that before its position.
        counts, earlier = np.zeros(len(table) + 1, np.int64), np.empty(len(moved), np.int64)
        _count(table.find(keys), block.weights, rows, places, counts, earlier)
        self._repeats[moved] = -earlier
        self._repeats += counts[picked]

    @property
    @in_turn
    def total(self) -> int:
        """The stream's length, m: the sum of all weights."""
        return self._total

    @in_turn
    def estimate(self, g: Function) -> float:
        """The sum of g(f) over the items that occur. `g` is a function of a count, or a power."""
        return self._possible(g, float(self._terms(g).mean()))

    @in_turn
    def bounds(self, g: Function, confidence: float = 0.95) -> Interval:
        """Bounds from the spread of the k terms, by a normal approximation widened for skew.

        They are too narrow when the sum hangs on items so rare that no pick found them.
        """
        z = NormalDist().inv_cdf((1 + checks.fraction("confidence", confidence)) / 2)
        terms = self._terms(g)
        spread = math.inf if self._total else 0.0
        if len(terms) > 1:
            spread = float(terms.std(ddof=1))
        if 0 < spread < math.inf:  # Cornish and Fisher's correction, allowed to both sides
            skew = np.mean(((terms - terms.mean()) / spread) ** 3)
            z += (2 * z**2 + 1) * abs(skew) / (6 * math.sqrt(len(terms))) + z**3 / len(terms)
        margin = float(z * spread / math.sqrt(len(terms)))
        mean = float(terms.mean())
        bounds = Interval(self._possible(g, mean - margin), self._possible(g, mean + margin))
        return bounds if add_up_exactly(terms) else with_rounding(bounds, len(terms))

    @in_turn
    def moment(self, p: float) -> float:
        """The sum of f^p."""
        return self.estimate(checks.positive("p", p, zero=True))

    @in_turn
    def entropy(self, base: float = 2) -> float:
        """The entropy of the items' distribution, in bits by default."""
        return self.estimate(self._surprise(base))

    def _possible(self, g: Function, total: float) -> float:
        """A moment or an entropy lies between those of m equal values and of m distinct ones."""
        if not self._total or (callable(g) and not isinstance(g, _Surprise)):
            return total
        function = as_function(g)
        distinct = self._total * function(1)
        try:
            equal = float(function(self._total))
        except OverflowError:
            equal = math.inf
        return float(min(max(total, min(equal, distinct)), max(equal, distinct)))

    def _surprise(self, base: float) -> Function:
        if checks.positive("base", base) == 1:
            raise BadValueError("base must not be 1")
        return _Surprise(self._total, base)

    def _terms(self, g: Function) -> Array:
        if not self._total:
            return np.zeros(1)
        function = as_function(g)
        distinct, inverse = np.unique(self._repeats, return_inverse=True)
        steps = [function(r) - (function(r - 1) if r > 1 else 0) for r in distinct.tolist()]
        return self._total * np.array(steps, np.float64)[inverse]

    def _agrees(self, other: Any) -> bool:
        return bool(
            self._items.pairs() == other._items.pairs()
            and np.array_equal(self._repeats, other._repeats)
        )

    def _headline(self) -> str:
        return f"entropy about {self.entropy():.3g} bits"

    def _summary(self) -> dict[str, Any]:
        sums = {"second moment": 2, "entropy": self._surprise(2)}
        return {name: estimated(self.estimate(g), self.bounds(g)) for name, g in sums.items()}

    def _dump(self) -> dict[str, Any]:
        items = dump_keys(replace(self._items, styles=frozenset()))  # they are never handed back
        return {
            "total": self._total,
            "items": items,
            "positions": self._positions,
            "repeats": self._repeats,
        }

    def _load(self, state: Fields) -> None:
        self._total, self._items = state.integer("total"), load_keys(state.child("items"))
        state.reserve(100 * self.k, later=True)
        size = self.k if self._total else 0
        self._positions, self._repeats = (
            state.array(n, np.int64, size) for n in ("positions", "repeats")
        )
        state.require(self._items.size == size and (self._n or not size), "a wrong number of picks")
        state.require(((self._positions > 0) & (self._repeats > 0)).all(), "a pick is not positive")
        state.require(
            (self._repeats - 1 <= self._total - self._positions).all(), "a pick is past the end"
        )


@dataclass(frozen=True)
class _Surprise:
    """An item's term of the entropy."""

    total: int
    base: float

    def __call__(self, f: int) -> float:
        return f / self.total * math.log(self.total / f, self.base)


def as_function(g: Function) -> Callable[[int], float]:
    if callable(g):
        return g
    power = checks.positive("g, unless it is a function,", g, zero=True)
    exponent = int(power) if power.is_integer() and power < 16 else power  # exact where it can be

    def power_of(f: int) -> float:
        try:
            return f**exponent
        except OverflowError:
            raise CounterOverflowError(f"{f} to the power {g} would overflow float64") from None

    return power_of


@kernel
def _advance(key: Any, positions: Array, total: int) -> None:
    """Move each pick on as a reservoir of one does: from t to just past t / (a uniform draw)."""
    for pick in range(len(positions)):
        draws, t = random_bits(key, pick), positions[pick]
        while t < total and t / random_uniform(draws, t) < total:
            t = min(max(int(t / random_uniform(draws, t)), t) + 1, total)
        positions[pick] = t


@kernel
def _count(
    numbers: Array, weights: Array | None, rows: Array, places: Array, counts: Array, earlier: Array
) -> None:
    """Count each tracked item, noting its count just before each of some ascending places."""
    i = passed = 0
    for pick in range(len(rows) + 1):
        for row in range(i, rows[pick] if pick < len(rows) else len(numbers)):
            counts[u64(numbers[u64(row)] + 1)] += weight_at(weights, row)  # 0 takes the others
            passed += weight_at(weights, row)
        if pick < len(rows):
            i = rows[pick]
            earlier[pick] = counts[numbers[i] + 1] + places[pick] - 1 - passed
