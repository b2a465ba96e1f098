"""Bounds on the total of a set's numbers, from those of the items that were kept.

Each item is kept with probability p. If the kept numbers v have one sign, the total of the others
has the estimate (1 - p) Σv / p, and the variance (1 - p) Σv² / p². It is skewed, so its bounds come
from the gamma distribution with those moments. A sample that lacks the large numbers also looks
less varied than the set is, so the upper bound counts one more item, which is a large one.

Fay and Feuer, "Confidence intervals for directly standardized rates: a method based on the gamma
distribution", 1997.
"""

from typing import NamedTuple

import numpy as np

from mergeable.core.arrays import Array, run_sums
from mergeable.core.interval import Interval, with_rounding
from mergeable.core.special import gamma_quantile

_FEW = 4  # A sample of so few numbers says little about the largest. Simulations chose this.


class Samples(NamedTuple):
    """The numbers that each group has kept."""

    numbers: Array
    bounds: Array  # A group's numbers lie between two of these.
    shares: Array  # An item of the group was kept with this probability.
    terms: Array  # About so many numbers were added up to give the group's.

    def totals(self) -> Array:
        return run_sums(self.numbers, self.bounds) / self.shares

    def largest(self) -> Array:
        """Each group's largest number, or zero if that is more."""
        largest = np.zeros(len(self.shares))
        filled = np.diff(self.bounds) > 0
        largest[filled] = np.maximum.reduceat(self.numbers, self.bounds[:-1][filled])
        return np.maximum(largest, 0)

    def negated(self) -> "Samples":
        return self._replace(numbers=-self.numbers)


def total_bounds(samples: Samples, lowest: Array, highest: Array, tail: float) -> Interval:
    """Each end fails with the chance `tail`. Items that were not kept may have numbers as far out
    as `lowest` and `highest`.

    The positive and the negative numbers are sampled independently, so their errors add in squares.
    """
    gains = _margins(samples, highest, tail)
    losses = _margins(samples.negated(), -lowest, tail)
    totals = samples.totals()
    lower = totals - np.hypot(gains.lower, losses.upper)
    upper = totals + np.hypot(gains.upper, losses.lower)
    has_seen_only_zeros = (samples.shares < 1) & (gains.upper == 0) & (losses.upper == 0)
    unknown = has_seen_only_zeros | np.isnan(lower) | np.isnan(upper)
    return Interval(np.where(unknown, -np.inf, lower), np.where(unknown, np.inf, upper))


def _margins(samples: Samples, highest: Array, tail: float) -> Interval:
    """How far below and above its estimate the total of each group's positive numbers may be."""
    largest = samples.largest()
    unit = np.maximum(largest, highest)
    if not unit.any():
        return Interval(unit, unit)
    positive = np.maximum(samples.numbers, 0)
    kept = run_sums(positive, samples.bounds)
    is_whole = (run_sums(positive - np.floor(positive), samples.bounds) == 0) & (kept < 2**53)
    below = np.where(is_whole, 0, with_rounding(Interval(kept, kept), samples.terms).upper - kept)
    above = below.copy()

    sampled = np.flatnonzero((samples.shares < 1) & (unit > 0))
    if len(sampled):
        # In units of the largest number, no square can overflow.
        positive /= np.repeat(np.where(unit, unit, 1), np.diff(samples.bounds))
        counts, sums, squares = (
            run_sums(power, samples.bounds)[sampled]
            for power in (np.sign(positive), positive, positive * positive)
        )
        p = samples.shares[sampled]
        unit = unit[sampled]
        # What the operands showed matters less, the more numbers the sample itself has.
        remembered = highest[sampled] / unit * _FEW / (_FEW + counts)
        extra = np.maximum(largest[sampled] / unit * _stretch(counts, sums, squares), remembered)
        missed = sums * (1 - p) / p
        least = _missed(sums, squares, p, tail)
        most = _missed(sums + extra, squares + extra * extra, p, 1 - tail)
        below[sampled] += unit * np.maximum(missed - least, 0)
        above[sampled] += unit * np.maximum(most - missed, 0)
    return Interval(below, above)


def _stretch(counts: Array, sums: Array, squares: Array) -> Array:
    """How many times larger than a sample's largest number the extra item is.

    A set reaches further beyond its sample the more the numbers vary, and the fewer were kept.
    """
    return np.where(squares, np.sqrt(counts * squares) / sums * (1 + _FEW / counts), 1)


def _missed(sums: Array, squares: Array, p: Array, chance: float) -> Array:
    """A quantile of the total of the items that were not kept.

    Items come whole, and there may be none, so it is moved outwards by half a typical item.
    """
    typical = squares / sums
    shape = np.where(squares, (1 - p) * sums / typical, 1)
    items = gamma_quantile(shape, chance) / p + np.sign(chance - 0.5) / 2
    return np.where(squares, typical * np.maximum(items, 0), 0)
