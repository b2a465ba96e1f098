"""What the sketches that list heavy items have in common."""

from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from mergeable.core import checks
from mergeable.core.arrays import Array
from mergeable.values.keys import Keys


class HeavyHitter(NamedTuple):
    """An item, its estimated weight, and bounds on its true weight."""

    item: Any
    estimate: float
    lower: float
    upper: float


class HeavyHitters(NamedTuple):
    """The heavy items of many groups. Group r's lie from `bounds[r]` to `bounds[r + 1]`."""

    bounds: Array
    items: Keys
    estimates: Array
    lower: Array
    upper: Array

    def to_list(self) -> list[HeavyHitter]:
        numbers = (column.tolist() for column in (self.estimates, self.lower, self.upper))
        return list(map(HeavyHitter, self.items.to_list(), *numbers))


def thresholds(phi: float, totals: Array) -> Array:
    """For each total, the weight that an item must exceed to be above `phi` times it.

    For whole weights, phi counts as the fraction that was meant: 0.29 of 100 is 29, where
    floats would give 28.999999999999996.
    """
    phi = checks.fraction("phi", phi, closed=True)
    if totals.dtype.kind == "f":
        return phi * totals
    numerator, denominator = Fraction(phi).limit_denominator(10**12).as_integer_ratio()
    exact = totals if int(totals.max(initial=0)) * numerator < 2**63 else totals.astype(object)
    return (exact * numerator // denominator).astype(np.int64)


def threshold(phi: float, total: float) -> float:
    return thresholds(phi, np.array([total])).item()
