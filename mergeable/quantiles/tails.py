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
        if scale.kind is Kind.INT:
            low, high = _whole(low, np.ceil), _whole(high, np.floor)
        if scale.kind in (Kind.INT, Kind.FLOAT, Kind.DURATION):
            codes[groups] = np.where(inner, np.clip(codes[groups], low, high), codes[groups])
    return ScaledValues(codes, answers.scales)


def _whole(codes: Array, rounding: np.ufunc) -> Array:
    """Floats' codes as integers. Beyond 2^53 they are rounded, so there they bound nothing."""
    values = Scale(Kind.FLOAT).decode(codes)
    unbounded = -(2**63) if rounding is np.ceil else 2**63 - 1
    small = np.abs(values) < 2**53
    return np.where(small, rounding(np.where(small, values, 0)).astype(np.int64), unbounded)
