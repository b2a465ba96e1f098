"""How far two columns are from independent."""

import math
from typing import Any, Self

import numpy as np

from mergeable import tails
from mergeable.core import checks
from mergeable.core.arrays import Array
from mergeable.core.interval import Interval, estimated
from mergeable.core.turns import in_turn
from mergeable.ingest.blocks import Block, Takes
from mergeable.protocol.linear import CounterTable, summed_neighbours
from mergeable.values.hashing import hash_keys
from mergeable.vectors.projections import add_pairs


class Independence(CounterTable):
    """For pairs (x, y): the L2 distance between their joint distribution and the product of its
    marginals. That is zero if x and y are independent in the data.

    Each row hashes x and y to signs and to `width` buckets each, and keeps the two marginals and
    their joint table. A row's relative error is at most about 1 / sqrt(width), however many values
    there are, and the estimate is the rows' median. A pair with a null is skipped.

    Sketches of unequal size combine at the smaller depth and width, if one width is a multiple of
    the other.

    Args:
        width: Buckets for each column. A row has about width^2 counters.
        depth: Rows. More make a large error rarer; an odd number is best.
        seed: The hash's seed. Only sketches with the same seed combine.

    >>> Independence().update([(0, "a"), (1, "b")]).distance()
    0.5
    >>> Independence().update([(0, "a"), (0, "b"), (1, "a"), (1, "b")]).distance()
    0.0

    Indyk and McGregor, "Declaring independence via the sketching of sketches", 2008.
    """

    _takes = Takes.PAIRS
    _rows_sum_to_total = False

    def __init__(self, width: int = 64, depth: int = 7, *, seed: int = 0) -> None:
        super().__init__(checks.integer("width", width, 1, 2**15), depth, "int64", seed)

    @classmethod
    def from_error(cls, epsilon: float, delta: float = 0.05, *, seed: int = 0) -> Self:
        """A sketch within a factor 1 +- `epsilon` of the truth with probability 1 - `delta`.

        This is for the worst case, and its size grows as 1 / epsilon^4: 35 MB at 0.1. The default
        sketch is usually within a few percent.
        """
        squared = 1 - (1 - checks.fraction("epsilon", epsilon)) ** 2
        return cls(math.ceil(4 * 5 / squared**2) + 1, tails.median_copies(1 / 5, delta), seed=seed)

    def _shape(self) -> tuple[int, int]:
        """A row has the joint table, then x's marginal and y's."""
        return self.depth, (self.width + 2) * self.width

    def _apply(self, table: Array, block: Block, weights: Array | None) -> None:
        xs, ys = (hash_keys(keys, self.seed) for keys in block.pairs())
        add_pairs(table.reshape(self.depth, -1, self.width), xs, ys, weights)

    def _narrowed(self, table: Array, model: Self) -> Array:
        wide = table[: model.depth].reshape(model.depth, self.width + 2, self.width)
        narrow = summed_neighbours(wide, model.width)
        # The joint table has buckets along both of its axes.
        joint = summed_neighbours(narrow[:, :-2].swapaxes(1, 2), model.width).swapaxes(1, 2)
        return np.concatenate([joint, narrow[:, -2:]], axis=1).reshape(model._shape())

    @in_turn
    def distance(self) -> float:
        """The distance; zero when empty."""
        return self._measure()[0]

    def _measure(self) -> tuple[float, float]:
        """The distance, and the most by which rounding may have moved it."""
        if self._total <= 0:
            return 0.0, 0.0
        shares = self._table.reshape(self.depth, -1, self.width) / self._total
        joint = shares[:, :-2]
        product = shares[:, -2, :, None] * shares[:, -1, None, :]
        squares = ((joint - product) ** 2).sum(axis=(1, 2))
        # A gap is the difference of two rounded shares, so its error follows their size.
        sizes = np.linalg.norm(np.abs(joint) + np.abs(product), axis=(1, 2))
        return math.sqrt(np.median(squares)), 2.0**-50 * float(sizes.max())

    @in_turn
    def bounds(self, confidence: float = 0.95) -> Interval:
        """Bounds that hold the distance with probability `confidence`, by Chebyshev."""
        error = math.sqrt(((1 + 2 / self.width) ** 2 - 1) / self._failure_rate(confidence))
        distance, rounding = self._measure()
        lower = max(distance - rounding, 0.0) / math.sqrt(1 + error)
        upper = (distance + rounding) / math.sqrt(1 - error) if error < 1 else 1.0
        return Interval(lower, max(min(upper, 1.0), distance))  # No true distance is above 1.

    def _headline(self) -> str:
        return f"distance about {self.distance():.3g}"

    def _summary(self) -> dict[str, Any]:
        return {"distance": estimated(self.distance(), self.bounds())}
