"""AMS sampling: any sum over the items' frequencies, such as a moment or the entropy."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from mergeable.codec.fields import Fields
from mergeable.core import checks
from mergeable.core.arrays import Array, add_up_exactly
from mergeable.core.errors import BadValueError, CounterOverflowError
from mergeable.core.interval import Interval, estimated, normal_quantile, with_rounding
from mergeable.core.turns import in_turn
from mergeable.engine.keytable import KeyTable
from mergeable.engine.stored import dump_keys, load_keys
from mergeable.hashing.random import Stream
from mergeable.ingest.blocks import Block
from mergeable.ingest.weights import Weights
from mergeable.protocol.sketch import Sketch
from mergeable.sampling.picks import count_items, move_picks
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
        self.k = checks.integer("k", k, 1, 2**24)
        self._random = Stream.start(seed)
        self._total = 0
        # Once there is data, each of the k picks has an item, a position from 1, and its r.
        self._items = Keys.of_pairs([])
        self._positions = np.zeros(0, np.int64)
        self._repeats = np.zeros(0, np.int64)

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
        before = self._total
        self._total += int(block.total())
        if self._total == before:
            return
        if not before:
            self._positions = np.ones(self.k, np.int64)
            self._repeats = np.zeros(self.k, np.int64)
        move_picks(self._random.key, self._positions, self._total)
        self._random = self._random.advance(1)

        # The picks that have moved into this block take their items from it.
        moved = np.flatnonzero(self._positions > before)
        moved = moved[np.argsort(self._positions[moved])]
        places = self._positions[moved] - before
        weights = block.weights
        rows = places - 1 if weights is None else np.searchsorted(np.cumsum(weights), places)
        keys = block.values.keys()
        held = [(np.arange(self.k), self._items)] if before else []
        self._items = Keys.concatenate([Keys.scatter(self.k, [*held, (moved, keys.take(rows))])])

        # A pick that moved has r = its item's count in the block, less that before its position.
        table = KeyTable()
        picked = table.intern(self._items)
        counts = np.zeros(len(table) + 1, np.int64)
        earlier = np.empty(len(moved), np.int64)
        count_items(table.find(keys), weights, places, counts, earlier)
        self._repeats[moved] = -earlier
        self._repeats += counts[picked + 1]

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
        z = normal_quantile((1 + checks.fraction("confidence", confidence)) / 2)
        terms = self._terms(g)
        spread = math.inf if self._total else 0.0
        if len(terms) > 1:
            spread = float(terms.std(ddof=1))
        if 0 < spread < math.inf:  # Cornish and Fisher's correction widens both sides.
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

    def _agrees(self, other: Self) -> bool:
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
        return {
            "total": self._total,
            "items": dump_keys(replace(self._items, styles=frozenset())),  # No query returns them.
            "positions": self._positions,
            "repeats": self._repeats,
        }

    def _load(self, state: Fields) -> None:
        self._total = state.integer("total")
        self._items = load_keys(state.child("items"))
        state.reserve(100 * self.k, later=True)
        size = self.k if self._total else 0
        self._positions = state.array("positions", np.int64, size)
        self._repeats = state.array("repeats", np.int64, size)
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
    """A function of a count, where a number stands for that power."""
    if callable(g):
        return g
    power = checks.positive("g, unless it is a function,", g, zero=True)
    exponent = int(power) if power.is_integer() and power < 16 else power  # An int is exact.

    def power_of(f: int) -> float:
        try:
            return f**exponent
        except OverflowError:
            raise CounterOverflowError(f"{f} to the power {g} would overflow float64") from None

    return power_of
