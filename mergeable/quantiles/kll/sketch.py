"""The public class. Its state is a `KllGroups` of one group."""

import math
from functools import partial
from typing import Any, ClassVar, Self, overload

import numpy as np

from mergeable.codec.fields import Fields
from mergeable.core import checks
from mergeable.core.arrays import Array, frozen
from mergeable.core.errors import BadValueError
from mergeable.core.interval import Interval, estimated
from mergeable.core.turns import in_turn
from mergeable.engine.flat import first_answer
from mergeable.hashing.random import Stream
from mergeable.ingest.batches import query_column
from mergeable.ingest.ordinals import Ordinals, as_ordinals
from mergeable.ingest.weights import Weights
from mergeable.protocol.arguments import Values
from mergeable.quantiles.base import QuantileSketch
from mergeable.quantiles.bins import even_edges, given_edges
from mergeable.quantiles.kll.groups import KllGroups
from mergeable.quantiles.kll.states import KllStates
from mergeable.values.kinds import Kind

_SHOWN = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)


class KLL(QuantileSketch):
    """Estimates quantiles and ranks of numbers, timestamps, dates or durations.

    At k=200 a rank is off by at most about 1.3% with 99% confidence, after any merges; the error
    falls as 1 / k, and `rank_error` gives this sketch's own bound. It is exact up to a total
    weight of 3k. Answers are values of the input: integers and timestamps are never rounded,
    unless integers are mixed with floats, or do not all fit int64 or all fit uint64.
    Weights are whole numbers. Sketches of unequal `k` merge to the smaller, and have its error.

    In a long tail, a small error of rank is a large one of value: p99.9 can be off by half. For
    that, use `DDSketch`.

    Args:
        k: The accuracy. The sketch holds at most 3k values.
        seed: For the coin flips, which also depend on the data. None gives fresh ones.

    >>> delays = KLL().update([3, 1, 4, 1, 5, 9, 2, 6])
    >>> delays.quantile(0.5), delays.quantile([0, 1]).tolist(), delays.rank(4)
    (3, [1, 9], 0.625)

    Karnin, Lang and Liberty, "Optimal quantile approximation in streams", 2016; the paired coins
    are from Ivkin, Liberty, Lang, Karnin and Braverman, "Streaming quantiles algorithms with
    small space and update time", 2019.
    """

    _weights = Weights.COUNTS
    _may_differ = ("seed",)
    _shrinks: ClassVar = {"k": min}
    _usual_query = "quantile(0.5)"

    def __init__(self, k: int = 200, *, seed: int | None = 0) -> None:
        self.k = checks.integer("k", k, 8, 2**24)
        stream = Stream.start(seed)
        self.seed = stream.seed
        self._hold(KllGroups(KllStates(self.k, stream.key)))

    @classmethod
    def from_error(cls, epsilon: float, delta: float = 0.01, *, seed: int | None = 0) -> Self:
        """A sketch whose ranks are off by at most `epsilon` with probability 1 - `delta`.

        Parts with the very same values and seed err together, and `rank_error` then says how much.
        """
        spread = math.sqrt(2 * math.log(2 / checks.fraction("delta", delta)))
        return cls(max(math.ceil(0.8 * spread / checks.fraction("epsilon", epsilon)), 8), seed=seed)

    @property
    @in_turn
    def total(self) -> int:
        """The sum of all weights."""
        return self._flat.total().item()

    @in_turn
    def quantile(self, q: float | Values) -> Any:
        """The smallest value whose inclusive rank reaches `q`; NaN when empty. Takes a batch."""
        return self._flat.quantile(q).of_first()

    @in_turn
    def bounds(self, q: float | Values, confidence: float = 0.95) -> Interval:
        """Values that enclose the true `q`-quantile with probability `confidence`."""
        return Interval(*(end.of_first() for end in self._flat.bounds(q, confidence)))

    @in_turn
    def rank_error(self, confidence: float = 0.99) -> float:
        """How far any one rank may be off, with probability `confidence`; 0.0 while exact."""
        return self._flat.rank_error(confidence).item()

    @overload
    def rank(self, x: Values) -> Array: ...  # type: ignore[overload-overlap]
    @overload
    def rank(self, x: object) -> float: ...
    @in_turn
    def rank(self, x: object) -> float | Array:
        """The share of the weight at or below `x`; NaN when empty or for a null. Takes a batch."""
        return first_answer(self._flat.rank(x))

    @in_turn
    def histogram(self, bins: int | Values = 10) -> tuple[Array, Array]:
        """Estimated weights in bins, and the bins' edges, as `numpy.histogram` gives them.

        `bins` is a number of equal bins from `min` to `max`, or ascending edges.
        """
        if (column := given_edges(bins)) is not None:
            edges = as_ordinals(column, "bins")
            weigh = partial(self._flat.weight_below_each, column)
        else:
            edges = self._even_edges(checks.integer("bins", bins, 1))
            weigh = partial(self._flat.weight_below, edges)
        below = weigh(inclusive=False)[0]
        if (edges.codes[1:] < edges.codes[:-1]).any() or (np.diff(below) < 0).any():
            raise BadValueError("the edges of bins must be ascending")
        below[-1] = weigh(inclusive=True)[0, -1]  # The last bin includes its upper edge.
        return np.diff(below), edges.scale.decode(edges.codes)

    def _even_edges(self, bins: int) -> Ordinals:
        scale = self._flat.scales.at(0)
        low, high = self._flat.min().codes.item(), self._flat.max().codes.item()
        if scale.kind > Kind.FLOAT:
            codes = [low + (high - low) * i // bins for i in range(bins + 1)]
            return Ordinals(frozen(codes, np.int64), scale)
        if isinstance(self.max, int) and max(-self.min, self.max) > 2**53:
            # Floats would round. For integers, an edge's ceiling divides them as the edge does.
            codes = [high - (high - low) * i // bins for i in range(bins, -1, -1)]
            return Ordinals(frozen(codes, np.int64), scale)
        low, high = (float(self.min), float(self.max)) if self.total else (0.0, 1.0)
        return as_ordinals(query_column(even_edges(low, high, bins))[0])

    def _child(self, index: int) -> Self:
        child = self.copy()
        child._flat.reseed(Stream(None, self._flat.states.random_start).branch(index).key)
        return child

    def _agrees(self, other: Self) -> bool:
        if not (self.total and other.total):
            return self.total == other.total
        if (self.total, self.min, self.max) != (other.total, other.min, other.max):
            return False
        probes = self.quantile(np.linspace(0, 1, 41))
        allowed = self.rank_error(0.9999) + other.rank_error(0.9999)
        return bool(np.abs(self.rank(probes) - other.rank(probes)).max() <= allowed)

    def _headline(self) -> str:
        return f"min={self.min}, median={self.quantile(0.5)}, max={self.max}" if self.total else ""

    def _summary(self) -> dict[str, Any]:
        if not self.total:
            return {}
        rows = [{"q": q} | estimated(self.quantile(q), self.bounds(q)) for q in _SHOWN]
        median = estimated(self.quantile(0.5), self.bounds(0.5))
        return {"min": self.min, "median": median, "max": self.max, "quantiles": rows}

    def _dump(self) -> dict[str, Any]:
        return self._flat.states.dump_lone(self._flat)

    def _load(self, state: Fields) -> None:
        self._flat.states.load_lone(self._flat, state)
