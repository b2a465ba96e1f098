"""Linear regression over a stream of rows."""

from fractions import Fraction
from typing import Any, Self

import numpy as np

from mergeable.codec.fields import Fields
from mergeable.core.arrays import Array, distances
from mergeable.core.errors import BadTypeError, BadValueError, IncompatibleError
from mergeable.core.turns import in_turn
from mergeable.ingest.blocks import Block, Takes
from mergeable.ingest.weights import Weights
from mergeable.protocol.sketch import Sketch
from mergeable.sampling.schema import Schema

_LARGEST = 1e140  # Below this, squares and their sums stay finite.
_EPSILON = 2.0**-52


class LeastSquares(Sketch):
    """Fits the last column of its rows as a linear function of the others, exactly to rounding.

    It keeps the triangular factor of a QR decomposition of the rows: d^2 numbers for d columns. It
    never forms the normal equations. With an intercept, each column is held as its distance from
    its first value, so an offset such as a timestamp's costs no digits. Columns count as collinear
    only if they are so to within their own rounding, whatever their scales; the solution is then
    the shortest, as in `numpy.linalg.lstsq`. A weight multiplies its row's squared error. A row
    with a null is skipped.

    Args:
        fit_intercept: Whether the function has a constant term.

    >>> fit = LeastSquares().update([(0, 1), (1, 3), (2, 5)])
    >>> fit.coefficients().round(9).tolist(), round(fit.intercept, 9)
    ([2.0], 1.0)

    Demmel, Grigori, Hoemmen and Langou, "Communication-optimal parallel and sequential QR and LU
    factorizations", 2012.
    """

    _takes = Takes.VECTORS
    _format = 2
    _weights = Weights.REALS
    _names = Schema()  # It refuses a table that has the columns in another order.

    def __init__(self, fit_intercept: bool = True) -> None:
        if not isinstance(fit_intercept, bool | np.bool_):
            raise BadTypeError(f"fit_intercept must be True or False, not {fit_intercept!r}")
        self.fit_intercept = bool(fit_intercept)
        # The factor's columns are the constant, if there is one, the features, and the target.
        self._factor: Array = np.zeros((0, 0))
        # Each column is measured from its origin, which is an int while the column has only ints.
        self._origin: list[float] = []

    def _check(self, block: Block) -> None:
        self._names.join(Schema.of(block.values))
        fields = block.numbers()
        if self._n and len(fields) != self._width():
            raise BadValueError(
                f"the rows had {self._width()} columns, and these have {len(fields)}"
            )
        largest = max(max(-float(field.min()), float(field.max()), 1) for field in fields)
        if largest > _LARGEST / max(block.heaviest, 1) ** 0.5:
            raise BadValueError(f"values must be finite, and under {_LARGEST:g} once weighted")

    def _fold(self, block: Block) -> None:
        self._names = self._names.join(Schema.of(block.values))
        if not self._factor.size:
            self._factor = np.zeros((self.fit_intercept + len(block.numbers()),) * 2)
        if not len(block := block.present()):
            return
        if self.fit_intercept:
            fields = block.numbers()
            firsts = [field[0].item() + 0 for field in fields]  # Adding 0 makes a bool an int.
            self._move(_common(self._origin, firsts) if self._factor.any() else firsts)
            fields = [np.ones(len(block)), *map(distances, fields, self._origin)]
        else:
            fields = block.vectors()
        if block.weights is not None:
            fields = [field * np.sqrt(block.weights) for field in fields]
        step = max(2**15 // len(fields), 4 * len(fields))  # So many rows fit the cache.
        for start in range(0, len(block), step):
            self._stack(np.array([field[start : start + step] for field in fields]).T)

    def _check_other(self, other: Self) -> None:
        self._names.join(other._names)
        if self._n and other._n and self._width() != other._width():
            raise IncompatibleError(
                f"the number of columns differs, {self._width()} and {other._width()}"
            )

    def _merge(self, other: Self) -> None:
        self._names = self._names.join(other._names)
        if self._factor.any() and other._factor.any():
            if self.fit_intercept:
                self._move(_common(self._origin, other._origin))
            self._stack(other._moved(self._origin))
        elif other._factor.any() or not self._n:
            self._factor = other._factor.copy()
            self._origin = list(other._origin)

    def _stack(self, rows: Array) -> None:
        stacked = np.concatenate([self._factor.T, rows.T], axis=1).T  # LAPACK reads by columns.
        self._factor = np.asarray(np.linalg.qr(stacked, mode="r"))

    def _move(self, origin: list[float]) -> None:
        self._factor = self._moved(origin)
        self._origin = origin

    def _moved(self, origin: list[float]) -> Array:
        """The factor of the same rows, measured from another origin."""
        factor = self._factor.copy()
        if self._origin:
            pairs = zip(self._origin, origin, strict=True)
            shifts = [float(Fraction(old) - Fraction(new)) for old, new in pairs]
            factor[0, 1:] += factor[0, 0] * np.array(shifts)
        return factor

    @in_turn
    def coefficients(self) -> Array:
        """One for each column but the last, without the intercept."""
        return self._solution()[self.fit_intercept :]

    @property
    @in_turn
    def intercept(self) -> float:
        """The constant term; zero without `fit_intercept`, or when empty."""
        return float(self._solution()[0]) if self.fit_intercept and self._n else 0.0

    @in_turn
    def residual(self) -> float:
        """The fit's sum of squared errors."""
        if not self._n:
            return 0.0
        return float(np.sum((self._factor @ np.append(self._solve()[0], -1)) ** 2))

    def _solve(self) -> tuple[Array, Array]:
        """A best fit to the columns as they are held, and rows that can be added to it freely."""
        design = self._factor[:-1, :-1]
        target = self._factor[:-1, -1]
        # Each column is measured in its own rounding error: that of the decomposition, and for
        # floats that of the values themselves, which grows with their offset.
        share = min(_EPSILON * max(self._n, 16 * len(design)), 1e-9)
        noise = share * np.hypot.reduce(design, initial=0)
        offsets = [abs(first) if isinstance(first, float) else 0 for first in self._origin[:-1]]
        if offsets:
            noise[1:] += _EPSILON * abs(design[0, 0]) * np.array(offsets)
        noise = np.where(noise > 0, noise, 1.0)
        sizes = np.linalg.svd(design / noise, compute_uv=False)
        if (rank := int(np.count_nonzero(sizes > 1))) == len(design):
            return np.linalg.solve(design, target), design[:0]
        left, sizes, right = np.linalg.svd(design / noise)
        fit = (left[:, :rank].T @ target / sizes[:rank]) @ right[:rank]
        return fit / noise, _sparse_basis(right[rank:]) / noise

    def _solution(self) -> Array:
        if len(self._factor) < 2:
            return np.zeros(0)
        fit, free = self._solve()
        if self._origin:
            *offsets, target = np.array(self._origin, np.float64)
            fit[0] += target - fit[1:] @ offsets
            rounding = 1e-9 * (np.abs(free[:, 1:]) @ np.abs(offsets) + np.abs(free[:, 0]))
            free[:, 0] -= free[:, 1:] @ offsets
            free[np.abs(free[:, 0]) < rounding, 0] = 0
        if len(free):
            free /= np.abs(free).max(axis=1, keepdims=True)
            fit -= np.linalg.lstsq(free.T, fit)[0] @ free
        return fit

    def _width(self) -> int:
        return len(self._factor) - self.fit_intercept

    def _agrees(self, other: Self) -> bool:
        if self._factor.shape != other._factor.shape:
            return False
        moved = other._moved(self._origin) if self._origin else other._factor
        ours, theirs = self._factor.T @ self._factor, moved.T @ moved
        return np.allclose(ours, theirs, 0, 1e-9 * ours.max(initial=0))

    def _headline(self) -> str:
        return f"residual {self.residual():.4g}"

    def _summary(self) -> dict[str, Any]:
        return {
            "coefficients": self.coefficients().tolist(),
            "intercept": self.intercept,
            "residual": self.residual(),
        }

    def _dump(self) -> dict[str, Any]:
        return {
            "schema": self._names.dump(),
            "size": len(self._factor),
            "factor": self._factor[np.triu_indices(len(self._factor))],
            "origin": self._origin,
        }

    def _load(self, state: Fields) -> None:
        self._names = Schema.load(state.child("schema"))
        if self._n:
            size = state.integer("size", 1 + self.fit_intercept)
        else:
            size = state.integer("size", 0, 0)
        upper = state.array("factor", np.float64, size * (size + 1) // 2)
        state.require((np.abs(upper) < 1e10 * _LARGEST).all(), "the factor is out of range")
        self._factor = np.zeros((size, size))
        self._factor[np.triu_indices(size)] = upper
        width = max(size - 1, 0) if self.fit_intercept else 0
        self._origin = state.get("origin", list) if state.has("origin") else [0.0] * width
        numbers = all(type(x) in (int, float) and abs(x) <= _LARGEST for x in self._origin)
        whole = len(self._origin) == width or not (self._origin or upper.any())
        state.require(numbers and whole, "the origin is malformed")


def _common(ours: list[float], theirs: list[float]) -> list[float]:
    """Our origin, as a float wherever the other's shows that the column has floats."""
    return [float(a) if isinstance(b, float) else a for a, b in zip(ours, theirs, strict=True)]


def _sparse_basis(rows: Array) -> Array:
    """The same space from rows that each have few columns, with rounding errors made zero.

    Otherwise a stray 1e-16 in a column of another scale would become a large coefficient.
    """
    rows = rows.copy()
    for i in range(len(rows)):
        pivot = np.abs(rows[i]).argmax()
        row = rows[i] / rows[i, pivot]
        rows -= np.outer(rows[:, pivot], row)
        rows[i] = row
    return np.where(np.abs(rows) < 1e-11, 0, rows)
