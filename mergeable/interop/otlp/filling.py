"""From OpenTelemetry's data points to DDSketches: what is checked, and what is made of gaps."""

from functools import partial

import numpy as np

from mergeable.core.arrays import Array, run_sums, starts
from mergeable.ingest.ordinals import float_codes
from mergeable.interop.blobs import require_valid
from mergeable.interop.format import Doubt
from mergeable.interop.otlp.points import WHAT, Points
from mergeable.quantiles.ddsketch import grid
from mergeable.quantiles.ddsketch.groups import DDSketchGroups

_LEAST = np.finfo(np.float64).tiny
_LARGEST = np.finfo(np.float64).max
# The protocol allows any scale. An index has 32 bits, so beyond this scale all buckets are within
# one of our own of the value 1.
_FINEST = 60
_require = partial(require_valid, WHAT)


def fill_from_points(flat: DDSketchGroups, points: Points) -> Doubt | None:
    """Give each empty group a point's buckets, whatever the point's `count` says."""
    points = points._replace(scales=np.clip(points.scales, grid.COARSEST, _FINEST))
    bounds = np.searchsorted(points.owners, np.arange(len(points.counts) + 1))
    held = _checked_totals(points, bounds)
    miscounted = held != points.counts
    filled = np.flatnonzero(held)
    _put_buckets(flat, filled, points, bounds)
    flat.n[flat.everyone()] = held
    flat.totals[flat.everyone()] = held
    if len(filled):
        _put_extremes(flat, filled, points, miscounted[filled])
    rows = np.flatnonzero(miscounted)
    if not len(rows):
        return None
    return Doubt(
        rows,
        f"an OpenTelemetry point's count is {points.counts[rows[0]]}, but its buckets hold "
        f"{held[rows[0]]}, and the sketch has only those",
    )


def _checked_totals(points: Points, bounds: Array) -> Array:
    """What the buckets of each point hold. They lie between its `bounds`."""
    _require(points.weights > 0, "a count is out of range")
    _require((points.zero_counts >= 0) & (points.counts >= 0), "a count is out of range")
    roughly = run_sums(points.weights.astype(np.float64), bounds) + points.zero_counts
    exactly = run_sums(points.weights, bounds) + points.zero_counts
    _require((exactly >= 0) & (roughly < 1e19), "the buckets add up to 2^63 or more")
    listed = np.flatnonzero(np.diff(bounds))
    steps = 0.5 ** points.scales[listed]  # A bucket must have room for some float.
    lowest = np.minimum.reduceat(points.indices, bounds[listed])
    highest = np.maximum.reduceat(points.indices, bounds[listed])
    _require(((lowest + 1) * steps >= -1074) & (highest * steps < 1024), "a bucket is out of range")
    thresholds = points.zero_thresholds
    _require((thresholds >= 0) & (thresholds <= _LARGEST), "a bad threshold")
    return exactly


def _put_buckets(flat: DDSketchGroups, filled: Array, points: Points, bounds: Array) -> None:
    sizes = np.diff(bounds)
    finer = np.maximum(points.scales - flat.states.scale, 0)
    indices = points.indices >> finer.repeat(sizes) if finer.any() else points.indices
    keys = grid.keys_at(indices, points.signs)
    weights = points.weights.astype(np.float64)
    if len(zeros := np.flatnonzero(points.zero_counts)):
        keys = np.insert(keys, bounds[zeros], 0)
        weights = np.insert(weights, bounds[zeros], points.zero_counts[zeros])
    # A point of zeros alone is exact at any scale, so it keeps the finest.
    scales = np.where(sizes > 0, points.scales - finer, flat.states.scale)
    runs = starts((sizes + (points.zero_counts > 0))[filled])
    flat.states.put_buckets(filled, runs, keys, weights, scales[filled])
    flat.blurs[zeros] = points.zero_thresholds[zeros]


def _put_extremes(flat: DDSketchGroups, groups: Array, points: Points, miscounted: Array) -> None:
    """Where one is not given, the outer edge of its bucket stands for it."""
    outermost = flat.states.outermost(groups)
    given = np.array([points.lows[groups], points.highs[groups]])
    _require(~(given[0] > given[1]), "the minimum is above the maximum")
    _require(miscounted | ~np.isinf(given), "an extreme is infinite")
    known = np.isfinite(given)
    given = np.where(known, given, 0)

    # The extreme of a point without a threshold may be a value that was rounded to zero.
    rounded = (outermost == 0) & (given != 0) & (points.zero_thresholds[groups] == 0) & ~miscounted
    if rounded.any():
        bounds, keys, _ = flat.states.buckets()
        nearest = np.minimum.reduceat(np.where(keys, np.abs(keys), grid.INFINITE), bounds[groups])
        _infer_thresholds(flat, groups, given * rounded, nearest, points.zero_counts[groups])
    # The SDKs count a subnormal value in the bucket of the least normal one.
    faint = groups[((given != 0) & (np.abs(given) < _LEAST)).any(axis=0)]
    flat.blurs[faint] = np.maximum(flat.blurs[faint], _LEAST)

    # The extreme of a miscounted point may be a value that its buckets lack.
    fitting = np.abs(flat.states.beyond(groups, given, flat.blurs)) <= 1
    _require(fitting | ~known | miscounted, "an extreme is not in its bucket")
    known &= fitting
    ends = np.where(known, given, np.clip(flat.enclosure(groups), -_LARGEST, _LARGEST))
    _require(ends[0] <= ends[1], "an extreme is not in its bucket")
    flat.rough[groups] = ~known.all(axis=0)
    flat.extend(groups, flat.FLOATS, *map(float_codes, ends))


def _infer_thresholds(
    flat: DDSketchGroups, groups: Array, rounded: Array, nearest: Array, zero_counts: Array
) -> None:
    """Widen the zero bucket where an extreme shows that the sender rounds small values to zero.

    `rounded` has each such extreme, and zeros elsewhere. `nearest` is the key of each group's
    bucket that is nearest to zero, or infinity's. Other rounded values may reach up to that bucket.
    """
    inner, outer = grid.edges(nearest, flat.states.scales(groups))
    sizes = np.abs(rounded).max(axis=0)
    shown = np.count_nonzero(rounded, axis=0) - ((rounded[0] == rounded[1]) & (sizes > 0))
    plausible = (sizes > 0) & (sizes <= outer) & (shown <= zero_counts)
    reach = np.where((shown < zero_counts) & (nearest < grid.INFINITE), inner, 0)
    flat.blurs[groups[plausible]] = np.maximum(sizes, reach)[plausible]
