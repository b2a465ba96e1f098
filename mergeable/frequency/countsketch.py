"""Count sketch: unbiased weights, even where they go negative."""

import math
from typing import Any, Self, overload

import numpy as np
from numpy.typing import DTypeLike

from mergeable import tails
from mergeable.core import checks
from mergeable.core.arrays import Array
from mergeable.core.interval import Interval
from mergeable.core.turns import in_turn
from mergeable.frequency.rows import add_to_rows, signed_counters
from mergeable.ingest.batches import answer, query_keys
from mergeable.ingest.blocks import Block
from mergeable.protocol.arguments import Values
from mergeable.protocol.linear import CounterTable
from mergeable.protocol.lookups import in_both_forms
from mergeable.values.hashing import hash_keys


class CountSketch(CounterTable):
    """Estimates the total weight of any item without bias, whether it is positive or negative.

    Each row's error has a standard deviation of at most L2 / sqrt(width), where L2 is the square
    root of the sum of all items' squared weights, and the estimate is the rows' median. Use it
    where true weights may be negative, as in the difference of two streams.

    Sketches of unequal size combine at the smaller depth and width, if one width is a multiple of
    the other.

    Args:
        width: Counters in each row. More make the error smaller.
        depth: Rows. More make a large error rarer; an odd number is best.
        dtype: "int64" for whole weights, or "float64" for real ones.
        seed: The hash's seed. Only sketches with the same seed combine.

    >>> change = CountSketch().update(["a", "b"], [1, 9]) - CountSketch().update(["a", "b"], [4, 5])
    >>> change.estimate("a"), change.l2()
    (-3, 5.0)

    Charikar, Chen and Farach-Colton, "Finding frequent items in data streams", 2002.
    """

    _rows_sum_to_total = False

    def __init__(
        self, width: int = 2719, depth: int = 5, dtype: DTypeLike = "int64", *, seed: int = 0
    ) -> None:
        super().__init__(width, depth, dtype, seed)

    @classmethod
    def from_error(
        cls, epsilon: float, delta: float = 0.01, *, dtype: DTypeLike = "int64", seed: int = 0
    ) -> Self:
        """A sketch whose error is at most `epsilon` * L2 with probability 1 - `delta`."""
        width = math.ceil(8 / checks.fraction("epsilon", epsilon) ** 2)  # One row in 8 fails.
        return cls(width, tails.median_copies(1 / 8, delta), dtype, seed=seed)

    def _apply(self, table: Array, block: Block, weights: Array | None) -> None:
        add_to_rows(table, block.hashes(self.seed), weights, is_signed=True)

    @overload
    def estimate(self, item: str | bytes | tuple[object, ...]) -> float: ...  # type: ignore[overload-overlap]
    @overload
    def estimate(self, item: Values) -> Array: ...  # type: ignore[overload-overlap]
    @overload
    def estimate(self, item: object) -> float: ...
    @in_turn
    @in_both_forms
    def estimate(self, item: object) -> float | Array:
        """An item's weight; for a batch of items, an array. A null has none."""
        keys, many = query_keys(item)
        votes = signed_counters(self._full(), hash_keys(keys, self.seed))
        if (missing := keys.missing()) is not None:
            votes[:, missing] = 0
        votes.sort(axis=0)
        low, high = votes[(self.depth - 1) // 2], votes[self.depth // 2]
        if self.depth % 2:
            return answer(low, many)
        if self.dtype == "int64" and self._reach >= 2**52 and np.abs(votes).max(initial=0) >= 2**52:
            return answer((low & high) + ((low ^ high) >> 1), many)  # A float would lose digits.
        return answer(low / 2 + high / 2, many)

    @in_turn
    @in_both_forms
    def bounds(self, item: object, confidence: float = 0.95) -> Interval:
        """Bounds on an item's weight, by Chebyshev's inequality and this sketch's own `l2`."""
        estimate = self.estimate(item)
        margin = self.l2() / math.sqrt(self.width * self._failure_rate(confidence))
        margin += self._rounding(self._n)
        return Interval(estimate - margin, estimate + margin)

    @in_turn
    def l2(self) -> float:
        """The root of the sum of the items' squared weights, within about 1 / sqrt(width)."""
        norms = np.hypot.reduce(self._full(), axis=1, initial=0.0, dtype=np.float64)
        return float(np.median(norms))

    def _summary(self) -> dict[str, Any]:
        return {"total": self._total, "L2 norm": self.l2()}
