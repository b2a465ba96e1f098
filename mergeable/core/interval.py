"""The result of every `bounds` query."""

from typing import Any, NamedTuple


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


def estimated(estimate: Any, bounds: Interval) -> dict[str, Any]:
    """An answer with its bounds, for a sketch's `_summary`."""
    return {"estimate": estimate, "lower": bounds.lower, "upper": bounds.upper}


def share_bounds(hits: int, draws: int, confidence: float) -> Interval:
    """Clopper and Pearson's bounds on the chance of a hit."""
    from scipy.special import betaincinv

    tail, misses = (1 - confidence) / 2, draws - hits
    lower = float(betaincinv(hits, misses + 1, tail)) if hits else 0.0
    return Interval(lower, float(betaincinv(hits + 1, misses, 1 - tail)) if misses else 1.0)
