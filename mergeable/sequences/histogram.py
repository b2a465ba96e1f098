"""V-optimal histograms: the best piecewise-constant fit of a series."""

import math
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from mergeable.codec.fields import Fields, present
from mergeable.core import checks
from mergeable.core.arrays import Array, distances
from mergeable.core.errors import BadValueError
from mergeable.core.turns import in_turn
from mergeable.ingest.blocks import Block, Takes
from mergeable.protocol.parameters import overwrite
from mergeable.protocol.sketch import Sketch
from mergeable.sequences.kernels import best_pieces, extended, joined_pairs

_COUNT, _MEAN, _ERROR = range(3)  # A run of values has their count, mean and squared error.
_LARGEST = 1e140  # Below this, squares and their sums stay finite.
_FAR = 2**40  # A series that starts with a larger integer is measured from that.


class Bucket(NamedTuple):
    """The values at positions from `start` up to, but not including, `stop`, and their mean."""

    start: int
    stop: int
    mean: float


class VOptimalHistogram(Sketch):
    """Fits a series with `buckets` constant pieces, with a squared error within a factor
    1 + `epsilon` of the best, on one stream and after merges.

    It keeps the series as runs, each with so little error of its own that moving a cut to its edge
    costs almost nothing: at most about 12 buckets / epsilon^2 runs of 24 bytes, however long the
    series. A query finds the best cuts between runs, in time that grows as their number squared,
    so an epsilon much under 0.05 is slow, and saves memory only on a very long series.
    `a.merge(b)` means that b's values came after a's. Nulls take no position. A merge keeps
    the fewer `buckets` and the larger `epsilon`.

    Args:
        buckets: The most pieces.
        epsilon: The relative error, which always holds.

    >>> fit = VOptimalHistogram(buckets=2).update([1, 1, 1, 8, 10])
    >>> fit.buckets(), fit.sse
    ([Bucket(start=0, stop=3, mean=1.0), Bucket(start=3, stop=5, mean=9.0)], 2.0)

    The problem is from Jagadish and others, "Optimal histograms with quality guarantees", 1998;
    the runs follow Rosman, Volkov, Feldman, Fisher and Rus, "Coresets for k-segmentation of
    streaming data", 2014.
    """

    _merges = "ordered"
    _takes = Takes.VECTORS
    _shrinks: ClassVar = {"buckets": min, "epsilon": max}
    _pieces: Array | None = None  # This is the best fit, once it has been asked for.
    _origin = 0  # The means are measured from this, so that huge integers are not rounded first.

    def __init__(self, buckets: int = 10, epsilon: float = 0.2) -> None:
        self._cuts = checks.integer("buckets", buckets, 1, 10**4) - 1
        self.epsilon = checks.fraction("epsilon", epsilon)
        # If the runs that the best cuts fall in have a share s of the best error between them,
        # moving those cuts to their edges adds at most 2 sqrt(s) + 2 s of it.
        self._share = max(((math.sqrt(1 + 2 * self.epsilon) - 1) / 2) ** 2, 1e-12)
        self._limit = math.ceil(2.5 * self._cuts / self._share) + 4 * self._cuts + 4
        self._runs = np.zeros((0, 3))
        self._least = 0.0  # The best fit's error is at least this.

    def _parameters(self) -> dict[str, Any]:
        return {"buckets": self._cuts + 1, "epsilon": self.epsilon}

    def _check(self, block: Block) -> None:
        fields = block.vectors()
        if len(fields) != 1 or max(-fields[0].min(), fields[0].max()) > _LARGEST:
            raise BadValueError(f"a series is single numbers, finite and under {_LARGEST:g}")

    def _fold(self, block: Block) -> None:
        (numbers,) = block.numbers()
        if not len(self._runs) and numbers.dtype.kind in "iu" and abs(numbers.item(0)) > _FAR:
            self._origin = numbers.item(0)
        values = distances(numbers, self._origin) if self._origin else block.vectors()[0]
        if self._origin and np.abs(values).max() > abs(self._origin) / 2:
            self._measure_from_zero()  # Zero is about as near to these values.
            values = block.vectors()[0]
        runs = np.zeros((3, len(values)))
        runs[_COUNT] = 1
        runs[_MEAN] = values
        self._append(runs.T)

    def _merge(self, other: Self) -> None:
        self._least = max(self._least, other._least)
        if not len(self._runs):
            self._origin = other._origin
        elif len(other._runs) and abs(other._origin - self._origin) > abs(self._origin) / 2:
            self._measure_from_zero()
        self._append(other._measured_from(self._origin))

    def _shrink_to(self, model: Self) -> None:
        """Fewer pieces cannot fit better, so `_least` holds, and each run is within allowance."""
        runs = self._runs
        overwrite(self, epsilon=model.epsilon)
        self._cuts = model._cuts
        self._share = model._share
        self._limit = model._limit
        self._runs = runs[:0]
        self._append(runs)

    def _measured_from(self, origin: int) -> Array:
        runs = self._runs.copy()
        runs[:, _MEAN] += float(self._origin - origin)
        return runs

    def _measure_from_zero(self) -> None:
        self._runs = self._measured_from(0)
        self._origin = 0

    @property
    def _format(self) -> int:  # type: ignore[override]
        return 2 if self._origin else 1

    def _append(self, more: Array) -> None:
        self._pieces = None
        while len(more):
            self._runs, taken = extended(self._runs, more, self._allowance(), self._limit)
            more = more[taken:]
            while len(self._runs) == self._limit:
                self._coarsen()

    def _coarsen(self) -> None:
        """Raise the bound on the best error, and join the runs that this allows.

        However the series is divided, the best fit leaves all pieces but `cuts` whole, and errs on
        each at least as much as its own mean does. Pairs of runs show that the bound can rise by
        a fifth or more whenever the runs are this many.
        """
        pieces = self._runs
        while len(pieces) > 2 * self._cuts + 1:
            pieces = joined_pairs(pieces)
            whole = np.sort(pieces[:, _ERROR])[: len(pieces) - self._cuts]
            self._least = max(self._least, float(whole.sum()))
        self._runs, _ = extended(self._runs[:0], self._runs, self._allowance(), self._limit)

    def _allowance(self) -> float:
        """The most error that a run may have."""
        return max(self._share * self._least / self._cuts, 1e-300) if self._cuts else math.inf

    @in_turn
    def buckets(self) -> list[Bucket]:
        """The pieces, in order. There are fewer than asked for if fewer fit exactly."""
        pieces = self._fit()
        stops = np.cumsum(pieces[:, _COUNT].astype(np.int64)).tolist()
        means = (pieces[:, _MEAN] + float(self._origin)).tolist()
        return list(map(Bucket, [0, *stops], stops, means))

    @property
    @in_turn
    def sse(self) -> float:
        """The true sum of squared errors of the pieces that `buckets` returns."""
        return float(self._fit()[:, _ERROR].sum())

    def _fit(self) -> Array:
        if self._pieces is None:
            self._pieces = best_pieces(self._runs, min(self._cuts + 1, len(self._runs)))
        return self._pieces

    def _agrees(self, other: Self) -> bool:
        low, high = sorted([self.sse, other.sse])
        return high <= (1 + self.epsilon) * low + 1e-9

    def _summary(self) -> dict[str, Any]:
        return {"squared error": self.sse, "buckets": [piece._asdict() for piece in self.buckets()]}

    def _dump(self) -> dict[str, Any]:
        counts, means, errors = self._runs.T
        return {
            "least": self._least,
            "counts": counts.astype(np.int64),
            "means": means,
            "errors": errors,
        } | present(origin=self._origin or None)

    def _load(self, state: Fields) -> None:
        self._least = state.real("least", 0.0, 1e305)
        counts = state.array("counts", np.int64)
        means = state.array("means", np.float64, len(counts))
        errors = state.array("errors", np.float64, len(counts))
        state.require(len(counts) < self._limit and (counts > 0).all(), "bad runs")
        add_up = math.isclose(counts.sum(dtype=float), self._n) and self._n < 2**62
        state.require(add_up, "the runs do not add up")
        state.require((np.abs(means) < 2 * _LARGEST).all(), "out of range")
        state.require(((errors >= 0) & (errors < 1e301)).all(), "out of range")
        self._runs = np.column_stack([counts, means, errors])
        self._origin = state.get("origin", int) if state.has("origin") else 0
        state.reserve(8 * len(counts) * (self._cuts + 2), later=True)
