"""The bases of sketches that are linear in the weights, and so can delete and subtract."""

import math
from abc import abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import DTypeLike

from mergeable.codec.fields import Fields, present, sparse
from mergeable.core import checks
from mergeable.core.arrays import Array, exact_sum
from mergeable.core.errors import IncompatibleError
from mergeable.core.special import beta_quantile
from mergeable.core.turns import in_turn
from mergeable.ingest.blocks import Block
from mergeable.ingest.weights import Weights
from mergeable.protocol.merging import require_mergeable
from mergeable.protocol.overflow import SAFE, check_block, check_counters, check_sum, exact
from mergeable.protocol.sizes import at_one_size
from mergeable.protocol.sketch import Sketch
from mergeable.protocol.updating import add_counts


class Linear(Sketch):
    """Merging adds the state, and subtracting takes it away."""

    _total: Any = 0
    # This is the sum of the negative weights' sizes. Only float weights, which round, need it.
    _removed = 0.0

    def _check(self, block: Block) -> None:
        checks.fits("the total weight", self._total + block.total())

    def _check_other(self, other: Self, sign: int = 1) -> None:
        checks.fits("the total weight", self._total + sign * other._total)

    @abstractmethod
    def _merge(self, other: Self, sign: int = 1) -> None: ...

    @property
    @in_turn
    def total(self) -> float:
        """The sum of all weights, N."""
        return self._total

    @in_turn
    def __sub__(self, other: Self) -> Self:
        """The sketch of this stream followed by the deletion of the other."""
        require_mergeable(self, other)
        ours, theirs = at_one_size(self, other)
        ours._check_other(theirs, -1)
        checks.fits("the number of values", self._n + other._n, self._nulls + other._nulls)
        result = ours.copy()
        result._merge(theirs, -1)
        add_counts(result, other._n, other._nulls)
        return result

    def _add_total(self, block: Block) -> None:
        self._total += block.total()
        if isinstance(self._total, float) and block.weights is not None:
            self._remove(-exact_sum(np.minimum(block.weights, 0)))

    def _merge_total(self, other: Self, sign: int) -> None:
        self._total += sign * other._total
        if isinstance(self._total, float):
            self._remove(other._removed if sign > 0 else max(other._total + other._removed, 0))

    def _remove(self, weight: float) -> None:
        self._removed = min(self._removed + weight, 1e307)

    def _gross(self) -> float:
        """The sum of the sizes of all float weights."""
        return float(abs(self._total + self._removed) + self._removed)

    def _rounding(self, additions: float) -> float:
        return float(rounding(self._total, self._removed, additions))

    def _dump(self) -> dict[str, Any]:
        return {"total": self._total} | present(removed=self._removed or None)

    def _load_total(self, state: Fields, dtype: str) -> None:
        self._total = state.counter("total", dtype, signed=True)
        if dtype == "float64" and state.has("removed"):
            self._removed = state.real("removed", 0.0, 1e307)


class CounterTable(Linear):
    """Rows of counters that never wrap. A value adds its weight, or minus it, to some of them."""

    _rows_sum_to_total = True
    _shrinks: ClassVar = {"width": min, "depth": min}

    def __init__(self, width: int, depth: int, dtype: DTypeLike, seed: int) -> None:
        self.width = checks.integer("width", width, 1)
        self.depth = checks.integer("depth", depth, 1, 64)
        self.dtype = checks.counter_dtype(dtype)
        self.seed = checks.seed(seed)
        self._weights = Weights.SIGNED_COUNTS if self.dtype == "int64" else Weights.SIGNED_REALS
        self._start()

    def _start(self) -> None:
        """Make the state of an empty sketch."""
        self._table = np.zeros((0, 0), self.dtype)  # It is allocated with the first value.
        self._total = 0 if self.dtype == "int64" else 0.0
        self._reach = 0.0  # No counter is further from zero. Knowing that makes most checks free.

    def _shape(self) -> tuple[int, int]:
        return self.depth, self.width

    @abstractmethod
    def _apply(self, table: Array, block: Block, weights: Array | None) -> None:
        """Add a block's values to a table, with these weights."""

    def _check(self, block: Block) -> None:
        super()._check(block)
        if self._reach + block.reach() >= SAFE[self.dtype]:
            check_block(self._full(), block, self._apply)

    def _fold(self, block: Block) -> None:
        self._apply(self._writable(), block, block.weights)
        self._add_total(block)
        self._extend_reach(block.reach())

    def _check_other(self, other: Self, sign: int = 1) -> None:
        super()._check_other(other, sign)
        if self._reach + other._reach >= SAFE[self.dtype]:
            check_sum(self._full(), [other._full()], sign)

    def _merge(self, other: Self, sign: int = 1) -> None:
        if other._table.size:
            table = self._writable()
            (np.add if sign > 0 else np.subtract)(table, other._table, out=table)
            self._merge_total(other, sign)
            self._extend_reach(other._reach)

    def _common_sizes(self, sizes: list[dict[str, Any]]) -> dict[str, Any]:
        common = super()._common_sizes(sizes)
        for width in (each["width"] for each in sizes if "width" in each):
            if width % common["width"]:
                raise IncompatibleError(
                    f"cannot combine {type(self).__name__} sketches: width differs, "
                    f"{common['width']} and {width}, and neither is a multiple of the other"
                )
        return common

    def _shrink_to(self, model: Self) -> None:
        if self._table.size:
            # A new counter is the sum of many old ones, so the sums are checked before they wrap.
            may_overflow = self._reach * self._table.size >= SAFE[self.dtype]
            table = exact(self._table) if may_overflow else self._table
            with np.errstate(over="ignore"):
                table = self._narrowed(table, model)
            check_counters(table)
            self._table = table.astype(self.dtype)
            self._extend_reach(math.inf)
        super()._shrink_to(model)

    def _narrowed(self, table: Array, model: Self) -> Array:
        """The table that the model would have, had it seen this table's values."""
        return summed_neighbours(table[: model.depth], model.width)

    def _scale(self, factor: float) -> None:
        """Multiply every float weight so far."""
        self._table *= factor
        self._total *= factor
        self._reach *= factor
        self._removed *= factor

    def _full(self) -> Array:
        """The counters to read, even if they have not been allocated."""
        table = self._table
        return table if table.size else np.zeros(self._shape(), self.dtype)

    def _writable(self) -> Array:
        self._table = self._full()
        return self._table

    def _extend_reach(self, more: float) -> None:
        self._reach += more
        if self._reach >= SAFE[self.dtype]:
            self._reach = _largest_size(self._table)

    def _failure_rate(self, confidence: float) -> float:
        """How often each row may be wrong for their median to be right with this confidence."""
        half = (self.depth + 1) // 2
        risk = 1 - checks.fraction("confidence", confidence)
        return beta_quantile(half, self.depth - half + 1, risk)

    def _may_wait(self) -> bool:
        return (
            self._built_in and self.dtype == "int64" and max(self._reach, abs(self._total)) < 2**60
        )

    def _agrees(self, other: Self) -> bool:
        if self.dtype == "int64":
            return self == other
        return np.allclose(self._full(), other._full(), rtol=0, atol=1e-9 * self._reach)

    def _headline(self) -> str:
        return f"total={self._total:,}"

    def _dump(self) -> dict[str, Any]:
        return super()._dump() | {"table": sparse(self._table) if self._n else None}

    def _load(self, state: Fields) -> None:
        self._load_total(state, self.dtype)
        size = math.prod(self._shape())
        if not self._n:
            state.require(not self._total and not state.has("table"), "counts without values")
            state.reserve(8 * size, later=True)
            return
        table = state.sparse("table", self.dtype, size).reshape(self._shape())
        reach = _largest_size(table)
        state.require(math.isfinite(reach), "a counter is not finite")
        if self.dtype == "int64" and self._rows_sum_to_total:
            may_wrap = reach * size >= SAFE["int64"]
            sums = map(exact_sum, table) if may_wrap else table.sum(axis=1).tolist()
            state.require(set(sums) == {self._total}, "a row does not add up to the total")
        self._table = table
        self._reach = reach


def _largest_size(table: Array) -> float:
    return max(-float(table.min()), float(table.max()))


def rounding(total: Any, removed: Any, additions: Any) -> Any:
    """How much error may be left in a sum of so many float weights, once some have cancelled."""
    return np.where(removed, 2.0**-52 * additions * (np.abs(total + removed) + removed), 0.0)


def summed_neighbours(counters: Array, width: int) -> Array:
    """Rows of `width` counters, from rows that are a whole number of times as wide.

    `column_of` divides the hashes into equal ranges, so neighbours make up a narrow row's range.
    """
    *rows, wide = counters.shape
    return counters.reshape(*rows, width, wide // width).sum(axis=-1)
