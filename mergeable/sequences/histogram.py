"""V-optimal histograms: the best piecewise-constant fit of a series."""

import math
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from mergeable.codec.fields import Fields, present
from mergeable.core import checks
from mergeable.core.arrays import Array, distances, frozen, grown
from mergeable.core.errors import BadValueError
from mergeable.core.jit import inline, kernel
from mergeable.core.turns import in_turn
from mergeable.ingest.blocks import Block, Takes
from mergeable.protocol.sketch import Sketch

_COUNT, _MEAN, _ERROR = range(3)  # a run of values: how many, their mean, their squared error
_LARGEST = 1e140
_FAR = 2**40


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
    _pieces: Array | None = None  # the best fit, once asked for
    _origin = 0  # what the means are measured from, so that huge integers are not rounded first

    def __init__(self, buckets: int = 10, epsilon: float = 0.2) -> None:
        self._cuts = checks.integer("buckets", buckets, 1, 10**4) - 1
        self.epsilon = checks.fraction("epsilon", epsilon)
        # If the runs that the best cuts fall in have a share s of the best error between them,
        # moving those cuts to their edges adds at most 2 sqrt(s) + 2 s of it.
        self._share = max(((math.sqrt(1 + 2 * self.epsilon) - 1) / 2) ** 2, 1e-12)
        self._limit = math.ceil(2.5 * self._cuts / self._share) + 4 * self._cuts + 4
        self._runs = np.zeros((0, 3))
        self._least = 0.0  # the best fit's error is at least this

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
        if self._origin and np.abs(values).max() > abs(self._origin) / 2:  # zero is as near
            self._runs, self._origin, values = self._measured_from(0), 0, block.vectors()[0]
        self._append(np.broadcast_to(1.0, len(values)), values, np.broadcast_to(0.0, len(values)))

    def _merge(self, other: Self) -> None:
        self._least = max(self._least, other._least)
        if not len(self._runs):
            self._origin = other._origin
        elif len(other._runs) and abs(other._origin - self._origin) > abs(self._origin) / 2:
            self._runs, self._origin = self._measured_from(0), 0
        self._append(*other._measured_from(self._origin).T)

    def _shrink_to(self, model: Self) -> None:
        """Fewer pieces cannot fit better, so `_least` holds, and each run is within allowance."""
        runs = self._runs
        self._narrow(epsilon=model.epsilon)
        self._cuts = model._cuts
        self._share = model._share
        self._limit = model._limit
        self._runs = runs[:0]
        self._append(*runs.T)

    def _measured_from(self, origin: int) -> Array:
        runs = self._runs.copy()
        runs[:, _MEAN] += float(self._origin - origin)
        return runs

    @property
    def _format(self) -> int:  # type: ignore[override]
        return 2 if self._origin else 1

    def _append(self, *more: Array) -> None:
        done, self._pieces = 0, None
        while done < len(more[0]):
            size = len(self._runs)
            runs = grown(self._runs, min(self._limit, size + len(more[0])))
            size, done = _extend(runs, size, self._limit, self._allowance(), _as_input(more), done)
            self._runs = runs[:size].copy()
            while size == self._limit:
                self._coarsen()
                size = len(self._runs)

    def _coarsen(self) -> None:
        """Raise the bound on the best error, and join the runs that this allows.

        However the series is divided, the best fit leaves all pieces but `cuts` whole, and errs on
        each at least as much as its own mean does. Pairs of runs show that the bound can rise by
        a fifth or more whenever the runs are this many.
        """
        pieces = self._runs
        while len(pieces) > 2 * self._cuts + 1:
            pieces = _pairs(pieces)
            self._least = max(
                self._least, float(np.sort(pieces[:, _ERROR])[: len(pieces) - self._cuts].sum())
            )
        runs = self._runs.copy()
        size, _ = _extend(runs, 0, len(runs) + 1, self._allowance(), _as_input(self._runs.T), 0)
        self._runs = runs[:size]

    def _allowance(self) -> float:
        """The most error that a run may have."""
        return max(self._share * self._least / self._cuts, 1e-300) if self._cuts else math.inf

    @in_turn
    def buckets(self) -> list[Bucket]:
        """The pieces, in order. There are fewer than asked for if fewer fit exactly."""
        pieces = self._fit()
        stops = np.cumsum(pieces[:, _COUNT].astype(np.int64)).tolist()
        return list(
            map(Bucket, [0, *stops], stops, (pieces[:, _MEAN] + float(self._origin)).tolist())
        )

    @property
    @in_turn
    def sse(self) -> float:
        """The true sum of squared errors of the pieces that `buckets` returns."""
        return float(self._fit()[:, _ERROR].sum())

    def _fit(self) -> Array:
        if self._pieces is None:
            self._pieces = self._best_fit()
        return self._pieces

    def _best_fit(self) -> Array:
        count = min(self._cuts + 1, len(self._runs))
        costs, pieces = np.full((len(self._runs) + 1, count + 1), np.inf), np.empty((count, 3))
        return pieces[_best_pieces(frozen(self._runs), costs, pieces) :]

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
        self._least, counts = state.real("least", 0.0, 1e305), state.array("counts", np.int64)
        means, errors = (state.array(name, np.float64, len(counts)) for name in ("means", "errors"))
        state.require(len(counts) < self._limit and (counts > 0).all(), "bad runs")
        state.require(
            math.isclose(counts.sum(dtype=float), self._n) and self._n < 2**62,
            "the runs do not add up",
        )
        state.require(
            (np.abs(means) < 2 * _LARGEST).all() and ((errors >= 0) & (errors < 1e301)).all(),
            "out of range",
        )
        self._runs = np.column_stack([counts, means, errors])
        self._origin = state.get("origin", int) if state.has("origin") else 0
        state.reserve(8 * len(counts) * (self._cuts + 2), later=True)


def _as_input(fields: Any) -> tuple[Array, ...]:
    return tuple(frozen(field, np.float64) for field in fields)


def _pairs(runs: Array) -> Array:
    """Each two neighbours as one run, without a last odd one."""
    a, b = runs[0:-1:2], runs[1::2]
    return np.column_stack(_joined.py_func(*a.T, *b.T))  # type: ignore[attr-defined]


@inline
def _joined(count: Any, mean: Any, error: Any, more: Any, its_mean: Any, its_error: Any) -> Any:
    """Two runs as one, by Chan's formula, which loses nothing to a large mean."""
    gap, share = its_mean - mean, more / (count + more)
    return count + more, mean + gap * share, error + its_error + gap * gap * count * share


@kernel
def _extend(
    runs: Array, size: int, limit: int, allowance: float, more: Any, start: int
) -> tuple[int, int]:
    """Append runs, joining each to the last if it can be, until there are `limit`."""
    counts, means, errors = more
    for i in range(start, len(counts)):
        if size:
            last = runs[size - 1]
            count, mean, error = _joined(last[0], last[1], last[2], counts[i], means[i], errors[i])
            if error <= allowance:
                last[0], last[1], last[2] = count, mean, error
                continue
        runs[size, 0], runs[size, 1], runs[size, 2] = counts[i], means[i], errors[i]
        size += 1
        if size == limit:
            return size, i + 1
    return size, len(counts)


@kernel
def _best_pieces(runs: Array, costs: Array, pieces: Array) -> int:
    """Dynamic programming over the cuts. Fills the end of `pieces`, and returns where that starts.

    `costs[stop, b]` is the least error of the runs before `stop` in at most b pieces.
    """
    for b in range(costs.shape[1]):
        costs[0, b] = 0.0
    for stop in range(1, len(costs)):
        count, mean, error, best = 0.0, runs[stop - 1, 1], 0.0, costs[stop, 1:]
        for start in range(stop - 1, -1, -1):
            count, mean, error = _joined(
                count, mean, error, runs[start, 0], runs[start, 1], runs[start, 2]
            )
            earlier = costs[start]
            for b in range(len(best)):
                best[b] = min(best[b], earlier[b] + error)
    stop, left = len(runs), len(pieces)
    while stop:
        left, cut, lowest = left - 1, 0, math.inf
        count, mean, error = 0.0, runs[stop - 1, 1], 0.0
        for start in range(stop - 1, -1, -1):
            count, mean, error = _joined(
                count, mean, error, runs[start, 0], runs[start, 1], runs[start, 2]
            )
            if costs[start, left] + error <= lowest:
                cut, lowest = start, costs[start, left] + error
                pieces[left, 0], pieces[left, 1], pieces[left, 2] = count, mean, error
        stop = cut
    return left
