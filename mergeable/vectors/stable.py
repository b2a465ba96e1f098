"""Stable sketches: the L1 or L2 norm of a stream's frequencies, and distances between streams."""

import math
from functools import cache
from typing import Any, ClassVar, Self

import numpy as np

from mergeable.codec.fields import Fields
from mergeable.core import checks
from mergeable.core.arrays import Array
from mergeable.core.interval import Interval, estimated, normal_quantile, with_rounding
from mergeable.core.special import beta_quantile, gamma_quantile
from mergeable.core.turns import in_turn
from mergeable.engine.keytable import KeyTable
from mergeable.ingest.blocks import Block
from mergeable.ingest.weights import Weights
from mergeable.protocol.linear import Linear
from mergeable.values.hashing import hash_keys
from mergeable.vectors.projections import add_cauchy, add_gaussian


class StableSketch(Linear):
    """Estimates the L1 or L2 norm of the items' total weights, or the distance between two streams.

    It keeps `k` random projections of the weights, with Cauchy entries for L1 and Gaussian ones
    for L2, which come from each item's hash and are never stored. The relative error is about
    1.6 / sqrt(k) for L1, and 0.7 / sqrt(k) for L2. Weights may be negative. A block costs k steps
    for each of its distinct items. Without negative weights, the L1 norm is simply `total`.

    Args:
        p: 1 or 2.
        k: The number of projections, at 8 bytes each. A merge or a difference keeps the fewer.
        seed: The hash's seed. Only sketches with the same seed combine.

    >>> monday, tuesday = StableSketch().update(list("aaab")), StableSketch().update(list("ac"))
    >>> 4 in (monday - tuesday).bounds(), round(monday.distance(tuesday))
    (True, 4)

    Indyk, "Stable distributions, pseudorandom generators, embeddings, and data stream
    computation", 2006.
    """

    _format = 2
    _weights = Weights.SIGNED_REALS
    _shrinks: ClassVar = {"k": min}
    # This is False once a batch has had a negative weight, and None if it was not stored.
    _tallied: bool | None = True

    def __init__(self, p: int = 1, k: int = 401, *, seed: int = 0) -> None:
        self.p = int(checks.choice("p", p, (1, 2)))
        self.k = checks.integer("k", k, 1, 2**24)
        self.seed = checks.seed(seed)
        self._total = 0.0
        self._projections = np.zeros(0)  # They are allocated with the first value.

    @classmethod
    def from_error(cls, epsilon: float, delta: float = 0.05, *, p: int = 1, seed: int = 0) -> Self:
        """A sketch within a factor 1 +- `epsilon` of the truth with probability 1 - `delta`."""
        epsilon = checks.fraction("epsilon", epsilon)
        delta = checks.fraction("delta", delta)
        sketch = cls(p, 1, seed=seed)
        while not all(1 - epsilon <= ratio <= 1 + epsilon for ratio in sketch._ratios(1 - delta)):
            sketch = cls(p, math.ceil(1.02 * sketch.k + 1) | 1, seed=seed)
        return sketch

    def _check(self, block: Block) -> None:
        super()._check(block)
        checks.fits("a projection", self._reach() + 2.0**54 * block.reach())

    def _fold(self, block: Block) -> None:
        items = KeyTable()
        sums = np.bincount(items.intern(block.values.keys()), block.weights).astype(np.float64)
        hashes = hash_keys(items.keys(), self.seed)
        self._projections = self._full()
        if self.p == 1:
            add_cauchy(self._projections, hashes, sums)
        else:
            add_gaussian(self._projections, hashes, sums, _gaussians())
        self._add_total(block)
        self._tallied = self._tallied and (block.weights is None or bool(block.weights.min() >= 0))

    def _check_other(self, other: Self, sign: int = 1) -> None:
        super()._check_other(other, sign)
        checks.fits("a projection", self._reach() + other._reach())

    def _merge(self, other: Self, sign: int = 1) -> None:
        if other._n:
            self._projections = self._full() + sign * other._projections
            self._merge_total(other, sign)
            both = self._tallied, other._tallied
            self._tallied = None if None in both else all(both)

    def _shrink_to(self, model: Self) -> None:
        self._projections = self._projections[: model.k].copy()
        super()._shrink_to(model)

    @in_turn
    def norm(self) -> float:
        """The Lp norm of the items' total weights."""
        return self._possible(self._projected())

    def _projected(self) -> float:
        sizes = np.abs(self._full())
        if self.p == 1:
            return float(np.sort(sizes)[(self.k - 1) // 2])
        return float(np.hypot.reduce(sizes / math.sqrt(self.k)))

    def _possible(self, norm: float) -> float:
        """The nearest norm that the totals allow: this stream's, and those of any operands."""
        if self._tallied is None:
            return max(norm, 0.0)
        least = max(abs(self._total) - self._rounding(self._n), 0.0)
        norm = max(norm, least if self.p == 1 else least / math.sqrt(max(self._n, 1)))
        return min(norm, self._gross()) if self._tallied else norm

    @in_turn
    def distance(self, other: Self) -> float:
        """The Lp distance between the two streams' weights. `(a - b).bounds()` bounds it."""
        return (self - other).norm()

    @in_turn
    def bounds(self, confidence: float = 0.95) -> Interval:
        """Bounds that hold the norm with probability `confidence`."""
        low, high = self._ratios(confidence)
        norm = self._projected()
        # Rounding errors add up within a block. Across blocks their signs are random.
        rounding = self._rounding(min(self._n, 2**20) + 64 * math.sqrt(self._n))
        lower, upper = (norm - rounding) / high, (norm + rounding) / low
        possible = Interval(self._possible(min(lower, norm)), self._possible(max(upper, norm)))
        if self.p == 1 and self._total == self._n and not self._removed:
            return possible  # Such a total is taken for a count of rows, which is exact.
        return with_rounding(possible, self._n)  # The totals that limit them are sums of floats.

    def _ratios(self, confidence: float) -> list[float]:
        """The range of the estimate over the truth, from its exact distribution."""
        tail = (1 - checks.fraction("confidence", confidence)) / 2
        chances = tail, 1 - tail
        if self.p == 2:
            return [math.sqrt(2 * gamma_quantile(self.k / 2, each) / self.k) for each in chances]
        rank = (self.k + 1) // 2
        shares = [beta_quantile(rank, self.k + 1 - rank, each) for each in chances]
        return [math.tan(math.pi / 2 * share) for share in shares]

    def _full(self) -> Array:
        return self._projections if len(self._projections) else np.zeros(self.k)

    def _reach(self) -> float:
        return float(np.abs(self._projections).max(initial=0))

    def _agrees(self, other: Self) -> bool:
        return np.allclose(self._full(), other._full(), rtol=0, atol=1e-9 * self._reach())

    def _headline(self) -> str:
        return f"L{self.p} norm about {self.norm():,.4g}"

    def _summary(self) -> dict[str, Any]:
        return {"total": self._total, f"L{self.p} norm": estimated(self.norm(), self.bounds())}

    def _dump(self) -> dict[str, Any]:
        return super()._dump() | {"tallied": self._tallied, "projections": self._projections}

    def _load(self, state: Fields) -> None:
        self._load_total(state, "float64")
        if state.has("tallied"):
            self._tallied = state.get("tallied", bool)
        elif self._n:
            self._tallied = None
        self._projections = state.array("projections", np.float64, self.k if self._n else 0)
        state.require(np.isfinite(self._projections).all(), "a projection is not finite")
        state.reserve(8 * self.k, later=True)
        # The projections show how much may cancel.
        if self._tallied is None and not state.has("removed"):
            self._remove(max(self._projected() - self._total, 0.0) / 2)


@cache
def _gaussians() -> Array:
    """The middles of 4,096 equally likely slices of the normal distribution, with variance 1."""
    middles = np.array([normal_quantile((i + 0.5) / 4096) for i in range(4096)])
    return middles / np.sqrt(np.mean(middles**2))
