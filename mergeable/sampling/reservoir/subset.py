"""What a weighted sample, in the order of its draws, says of a subset's weight."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mergeable.core.arrays import Array
from mergeable.core.errors import BadTypeError, LengthError
from mergeable.core.interval import Interval, share_bounds

Chosen = Callable[[Any], object] | ArrayLike


class Subset:
    """`total` is the weight of all rows, or None if the sample has them all."""

    def __init__(
        self, chosen: object, weights: Array, adjusted: Array, total: float | None
    ) -> None:
        mask = np.asarray(chosen)
        if mask.ndim != 1 or (mask.size and mask.dtype != bool):
            raise BadTypeError(
                "choose rows with a function, or with a bool for each sampled row, and no null"
            )
        if len(mask) != len(weights):
            raise LengthError(
                f"the sample has {len(weights)} rows, but there are {len(mask)} bools"
            )
        self._mask = mask.astype(bool)
        self._weights = weights
        # This is the weight outside the sample, with room for what rounding took off the total.
        self._unseen = 0.0
        if total is not None:
            self._unseen = max(total - float(weights.sum()), 0) + total * 1e-15
        self._least = float(weights[self._mask].sum())
        self.estimate = self._possible(adjusted[self._mask].sum())

    def bounds(self, confidence: float) -> Interval:
        """Each draw hits the subset with the chance (its weight left) / (all weight left). The mean
        of those chances is linear in the subset's weight, so bounds on the one give the other's.
        """
        if not self._unseen:
            return Interval(self._least, self._least)
        left = self._unseen + np.cumsum(self._weights[::-1])[::-1]
        sampled = np.cumsum((self._weights * self._mask)[::-1])[::-1]
        shares = share_bounds(int(self._mask.sum()), len(left), confidence)
        base, slope = np.mean(sampled / left), np.mean(self._unseen / left)
        lower, upper = (self._least + self._unseen * (share - base) / slope for share in shares)
        return Interval(
            min(self._possible(lower), self.estimate), max(self._possible(upper), self.estimate)
        )

    def _possible(self, weight: float) -> float:
        return float(min(max(weight, self._least), self._least + self._unseen))
