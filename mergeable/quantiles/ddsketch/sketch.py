"""The public class. Its state is a `DDSketchGroups` of one group."""

from typing import Any, ClassVar, Self, overload

import numpy as np

from mergeable.core import checks
from mergeable.core.arrays import Array
from mergeable.core.errors import BadValueError
from mergeable.core.interval import Interval, estimated
from mergeable.core.turns import in_turn
from mergeable.engine.flat import first_answer
from mergeable.ingest.ordinals import Ordinals, as_ordinals
from mergeable.ingest.weights import Weights
from mergeable.protocol.arguments import Values
from mergeable.protocol.groupable import with_flat
from mergeable.protocol.merging import require_mergeable
from mergeable.quantiles.base import QuantileSketch
from mergeable.quantiles.bins import even_edges, given_edges
from mergeable.quantiles.ddsketch.groups import DDSketchGroups, in_units
from mergeable.quantiles.ddsketch.subtraction import difference


class DDSketch(QuantileSketch):
    """Estimates quantiles of numbers or durations, each within a share of its true value.

    That always holds, at p99.9 as at the median, and after any merges. So this is the sketch for
    latencies and other long tails. Use `KLL` for timestamps, for values that lie close together
    far from zero, or where an answer must be a value of the data.

    Values are counted in buckets that widen with their distance from zero. With whole weights,
    any order and any partitioning give the same bytes. Durations come back in whole nanoseconds.
    Sketches of unequal parameters merge to the larger `relative_error` and the smaller `max_bins`.

    Args:
        relative_error: The most by which a quantile may be off, from 0.00001 up. The buckets lie
            on OpenTelemetry's grid, so `error` is often less.
        max_bins: The most buckets in use, at 16 bytes each. Past that, neighbours are joined and
            `error` doubles. The default holds 30 orders of magnitude of each sign.

    >>> latency = DDSketch().update(range(1, 100_001))
    >>> abs(latency.quantile(0.999) / 99_900 - 1) < latency.error < 0.01
    True

    Masson, Rim and Lee, "DDSketch: a fast and fully-mergeable quantile sketch with relative-error
    guarantees", 2019; joining all neighbours is from Epicoco and others, "UDDSketch", 2020.
    """

    _weights = Weights.REALS
    _shrinks: ClassVar = {"relative_error": max, "max_bins": min}
    _usual_query = "quantile(0.99)"

    def __init__(self, relative_error: float = 0.01, max_bins: int = 13_000) -> None:
        self.relative_error = checks.fraction("relative_error", relative_error)
        if self.relative_error < 1e-5:
            raise BadValueError(f"relative_error must be at least 0.00001, not {relative_error}")
        self.max_bins = checks.integer("max_bins", max_bins, 16, 2**28)
        self._hold(DDSketchGroups(self.relative_error, self.max_bins))

    @property
    @in_turn
    def error(self) -> float:
        """The relative error that holds now."""
        return self._flat.error().item()

    @property
    @in_turn
    def total(self) -> float:
        """The sum of all weights."""
        return self._flat.totals.at(0)

    @in_turn
    def quantile(self, q: float | Values) -> Any:
        """Near the smallest value whose inclusive rank reaches `q`; NaN if empty. Takes a batch."""
        return self._flat.quantile(q).of_first()

    @in_turn
    def bounds(self, q: float | Values, confidence: float = 0.95) -> Interval:
        """Values that enclose the true `q`-quantile. They always do, whatever the `confidence`."""
        return Interval(*(end.of_first() for end in self._flat.bounds(q, confidence)))

    @overload
    def rank(self, x: Values) -> Array: ...  # type: ignore[overload-overlap]
    @overload
    def rank(self, x: object) -> float: ...
    @in_turn
    def rank(self, x: object) -> float | Array:
        """The share of the weight at or below `x`; NaN when empty or for a null. Takes a batch.

        Every such value counts. So may those in the same bucket, up to twice `error` above `x`.

        >>> DDSketch().update([100] * 90 + [900] * 10).rank(100)
        0.9
        """
        return first_answer(self._flat.rank(x))

    @in_turn
    def histogram(self, bins: int | Values = 10) -> tuple[Array, Array]:
        """Estimated weights in bins, and the bins' edges, as `numpy.histogram` gives them.

        `bins` is a number of equal bins from `min` to `max`, or ascending edges. Values in the
        same bucket as an edge count as equal to it.
        """
        column = given_edges(bins)
        edges = self._even_edges(bins) if column is None else as_ordinals(column, "bins")
        if (edges.codes[1:] < edges.codes[:-1]).any():
            raise BadValueError("the edges of bins must be ascending")
        below = self._flat.weight_below(edges, inclusive=False)[0]
        # The last bin includes its upper edge.
        below[-1] = self._flat.weight_below(edges, inclusive=True)[0, -1]
        return np.diff(below), edges.scale.decode(edges.codes)

    @in_turn
    def __sub__(self, earlier: Self) -> Self:
        """The sketch of the values that have come since an earlier state of the same sketch.

        This turns two cumulative OpenTelemetry points into their interval. The result has the
        coarser scale of the two, and its `min` and `max` are in general only within `error`.

        It is an `IncompatibleError` if this lacks values of `earlier`, as after a counter reset.

        >>> earlier = DDSketch().update([5, 900])
        >>> later = earlier + DDSketch().update([40, 40])
        >>> (later - earlier).n, round((later - earlier).max)
        (2, 40)
        """
        require_mergeable(self, earlier)
        return with_flat(self.empty(), difference(self._flat, earlier._flat))

    def _even_edges(self, bins: Any) -> Ordinals:
        low, high = self._flat.extremes()[:, 0].tolist() if self.total else (0.0, 1.0)
        return in_units(even_edges(low, high, bins), self._flat.scales.at(0))

    def _agrees(self, other: Self) -> bool:
        _, keys, weights = self._flat.states.buckets()
        _, other_keys, other_weights = other._flat.states.buckets()
        return np.array_equal(keys, other_keys) and np.allclose(weights, other_weights, 1e-9, 0)

    def _headline(self) -> str:
        return f"p99 about {self.quantile(0.99)}" if self.total else ""

    def _summary(self) -> dict[str, Any]:
        qs = (0, 0.5, 0.9, 0.99, 0.999, 1) if self.total else ()
        rows = [{"q": q} | estimated(self.quantile(q), self.bounds(q)) for q in qs]
        return {"total": self.total, "error": self.error, "quantiles": rows}
