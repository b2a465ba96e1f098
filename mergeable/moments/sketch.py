"""The public class. Its state is a `MomentsGroups` of one group."""

import math
from contextlib import suppress
from typing import Any, Self

import numpy as np

from mergeable.core.errors import SketchError
from mergeable.core.turns import in_turn
from mergeable.ingest.blocks import Takes
from mergeable.ingest.weights import Weights
from mergeable.moments.groups import MomentsGroups
from mergeable.protocol.groupable import OneGroup

_ROUNDING = 1e-9  # Two orders of summing agree to within this share.


class Moments(OneGroup):
    """The count, sum, mean, variance and extremes of numbers or times, with nothing estimated.

    These are the plain columns of a cube, in a form that rolls up as its sketches do.

    Sums of integers, booleans, decimals and durations are exact, up to 75 digits. Floats are summed
    with twice their own precision, so a large offset costs the mean and the variance no digits, in
    any tree of merges. Integers and decimals that meet floats are still summed exactly, and only
    the answer is rounded. Infinities behave as in NumPy.

    A weight says how many times its value counts. Integer weights keep a sum exact; with weights
    that are floats or decimals, `count` and `sum` are floats.

    >>> spend = Moments().update([10, 20, None]) + Moments().update([30, 40], weights=[1, 0])
    >>> spend.count, spend.sum, spend.mean, spend.std(), spend.max
    (3, 60, 20.0, 10.0, 30)

    Chan, Golub and LeVeque, "Updating formulae and a pairwise algorithm for computing sample
    variances", 1979.
    """

    _flat: MomentsGroups
    _takes = Takes.ORDINALS
    _weights = Weights.COUNTS_OR_REALS

    def __init__(self) -> None:
        self._hold(MomentsGroups())

    @property
    @in_turn
    def count(self) -> int | float:
        """How many values are not null, each counted as often as its weight says.

        So `mean` is `sum / count`. `n` is the number of rows, whatever their weights.
        """
        count: int | float = self._flat.count().of_first()
        return count

    @property
    @in_turn
    def sum(self) -> Any:
        """The sum of each value times its weight; 0 when empty. Points in time have none."""
        return self._flat.sum().of_first()

    @property
    @in_turn
    def mean(self) -> Any:
        """The weighted mean, as a float or a time; NaN when empty."""
        return self._flat.mean().of_first()

    @in_turn
    def variance(self, ddof: float = 1) -> float:
        """The sample variance, as in pandas and SQL. `ddof=0` gives the population's.

        It is the weighted sum of squared distances from the mean, over `count - ddof`, or NaN if
        that is not above zero. So give `ddof=0` where weights are shares. Times have only `std`.
        """
        variance: float = self._flat.variance(ddof).of_first()
        return variance

    @in_turn
    def std(self, ddof: float = 1) -> Any:
        """The square root of `variance`. For times it is a duration."""
        return self._flat.std(ddof).of_first()

    @property
    @in_turn
    def min(self) -> Any:
        """The smallest value that has any weight; NaN when empty."""
        return self._flat.min().of_first()

    @property
    @in_turn
    def max(self) -> Any:
        """The largest value that has any weight; NaN when empty."""
        return self._flat.max().of_first()

    @property
    def _usual_query(self) -> str:  # type: ignore[override]
        return "sum" if self._flat.has_sum() else "max"

    def _awaits_type(self) -> bool:
        return self._is_vacant()

    def _agrees(self, other: Self) -> bool:
        ours, theirs = (
            np.hstack([each._flat.states.floats(query) for query in MomentsGroups.queries])
            for each in (self, other)
        )
        # The values of a sum may cancel, so its rounding is measured against their size.
        spread = np.nan_to_num(self._flat.states.floats("std").item(), posinf=0)
        slack = math.ulp(spread) * self.count
        return np.allclose(ours, theirs, _ROUNDING, slack, equal_nan=True)

    def _headline(self) -> str:
        return f"mean {self.mean}" if self.count else ""

    def _summary(self) -> dict[str, Any]:
        answers = {}
        for query in ("count", "sum", "mean", "std", "min", "max") if self.count else ("count",):
            with suppress(SketchError):  # Points in time have no sum, and a duration may overflow.
                answers[query] = getattr(self._flat, query)().of_first()
        return answers
