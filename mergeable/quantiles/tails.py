"""KLL's quantiles, set right in the tails by a DDSketch of the same values."""

from collections.abc import Sequence

import numpy as np

from mergeable.core.arrays import Array
from mergeable.core.interval import Interval
from mergeable.ingest.ordinals import Scale, ScaledValues
from mergeable.values.kinds import Kind


def reach_a_tail(qs: Sequence[float]) -> bool:
    """Whether KLL's error of rank could be a large error of value. The extremes are exact."""
    return any(0 < q <= 0.1 or 0.9 <= q < 1 for q in qs)


def sharpened(
    answers: ScaledValues, doubtful: Array, bounds: Interval, qs: Sequence[float]
) -> ScaledValues:
    """In the `doubtful` groups, an answer outside a DDSketch's bounds moves to the nearer."""
    codes, (lower, upper) = answers.codes.copy(), bounds
    inner = (np.array(qs) > 0) & (np.array(qs) < 1)
    for scale, groups in answers.scales:
        groups = groups[doubtful[groups]]
        low, high = lower.codes[groups], upper.codes[groups]
        if scale.kind in (Kind.INT, Kind.UINT):
            low, high = _whole(low, scale, lower=True), _whole(high, scale, lower=False)
        if scale.kind in (Kind.INT, Kind.UINT, Kind.FLOAT, Kind.DURATION):
            codes[groups] = np.where(inner, np.clip(codes[groups], low, high), codes[groups])
    return ScaledValues(codes, answers.scales)


def _whole(codes: Array, scale: Scale, *, lower: bool) -> Array:
    """Bounds that are floats, as codes of integers. Large ones are widened by what they may have
    lost to rounding, and at the ends of the type they bound nothing.
    """
    values, unsigned = Scale(Kind.FLOAT).decode(codes), scale.kind is Kind.UINT
    widened = np.nextafter(values, -np.inf if lower else np.inf)
    values = np.where(np.abs(values) < 2**53, (np.ceil if lower else np.floor)(values), widened)
    inside = (values >= 0) & (values < 2**64) if unsigned else np.abs(values) < 2**63
    whole = np.where(inside, values, 0).astype(np.uint64 if unsigned else np.int64)
    whole = whole.view(np.int64) ^ -(2**63) if unsigned else whole
    return np.where(inside, whole, -(2**63) if lower else 2**63 - 1)
