"""The result of every `bounds` query."""

from typing import Any, NamedTuple

from mergeable.core.special import beta_quantile


class Interval(NamedTuple):
    """Bounds on a true value, both included. For a batch of queries, each end is an array.

    >>> lower, upper = Interval(3, 8)
    >>> 5 in Interval(lower, upper)
    True
    """

    lower: Any
    upper: Any

    def __contains__(self, value: Any) -> bool:
        return bool(self.lower <= value <= self.upper)


def with_rounding(bounds: Interval, terms: Any) -> Interval:
    """Bounds on a sum of so many floats of one sign, moved outwards by what rounding can do.

    A term may cost a few roundings: as it is added, merged, trimmed or faded. The constant is for
    the powers and logarithms that a decay or a query takes. An end that is zero stays zero.
    """
    share = 2.0**-52 * (4.0 * terms + 1024)
    lower, upper = bounds
    return Interval(lower * (1 - share * _sign(lower)), upper * (1 + share * _sign(upper)))


def _sign(end: Any) -> Any:
    return 2 * (end >= 0) - 1


def estimated(estimate: Any, bounds: Interval) -> dict[str, Any]:
    """An answer with its bounds, for a sketch's `_summary`."""
    return {"estimate": estimate, "lower": bounds.lower, "upper": bounds.upper}


def normal_quantile(chance: float) -> float:
    """The value that a standard normal variable stays below with this chance."""
    from statistics import NormalDist  # That module is slow to load.

    return NormalDist().inv_cdf(chance)


def share_bounds(hits: int, draws: int, confidence: float) -> Interval:
    """Clopper and Pearson's bounds on the chance of a hit."""
    tail = (1 - confidence) / 2
    misses = draws - hits
    lower = float(beta_quantile(hits, misses + 1, tail)) if hits else 0.0
    upper = float(beta_quantile(hits + 1, misses, 1 - tail)) if misses else 1.0
    return Interval(lower, upper)
