"""OpenTelemetry's exponential histograms, whose buckets lie on the same grid as a DDSketch's."""

import json
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mergeable.core import checks
from mergeable.core.arrays import Array, frozen, run_sums
from mergeable.core.errors import BadValueError, FormatError
from mergeable.ingest.ordinals import Scale, float_codes
from mergeable.interop.blobs import Blobs, require_valid
from mergeable.interop.format import Bytes, Format
from mergeable.interop.points import WHAT, Points, from_fields, from_protobuf, to_protobuf
from mergeable.quantiles import grid
from mergeable.quantiles.ddsketch import DDSketch
from mergeable.quantiles.ddsketches import DDSketches
from mergeable.values.kinds import Kind

_FINEST = 20  # of OpenTelemetry's SDKs
_LEAST, _LARGEST = np.finfo(np.float64).tiny, np.finfo(np.float64).max
_require = partial(require_valid, WHAT)


def from_otlp(point: Any, relative_error: float = 0.01, max_bins: int = 13_000) -> DDSketch:
    """An exponential histogram data point as a `DDSketch` with these parameters.

    `point` is an `ExponentialHistogramDataPoint`: the protobuf message or its bytes, the SDK's
    object, or OTLP's JSON as text or a dict. If its scale is too coarse for `relative_error`, the
    sketch's `error` says what holds. Without a minimum and a maximum, `min` and `max` are only
    within that error. Merge points of delta temporality; cumulative ones repeat their past.

    >>> point = {"count": "3", "scale": 0, "positive": {"offset": 3, "bucketCounts": ["2", "1"]}}
    >>> [round(end) for end in from_otlp(point).bounds(0.5)]
    [8, 16]
    """
    return Otlp(relative_error, max_bins).load(point)


def to_otlp(sketch: DDSketch, max_size: int | None = None) -> Any:
    """A `DDSketch` of finite values with whole weights, as an `ExponentialHistogramDataPoint`.

    The scale is lowered until the buckets of each sign span at most `max_size`, which is by default
    the sketch's `max_bins`. Durations are in nanoseconds. The sum is not known, so it is left out;
    the times and attributes are for the caller to set. This needs the package
    `opentelemetry-proto`, which the extra `otlp` installs.
    """
    try:
        from opentelemetry.proto.metrics.v1.metrics_pb2 import ExponentialHistogramDataPoint
    except ImportError:
        raise ImportError("to_otlp needs a package: pip install opentelemetry-proto") from None
    return ExponentialHistogramDataPoint.FromString(Otlp(max_size=max_size).dump(sketch))


@dataclass(frozen=True)
class Otlp(Format):
    relative_error: float = 0.01
    max_bins: int = 13_000
    max_size: int | None = None

    what, ours = WHAT, DDSketch

    def load(self, data: Any) -> Any:
        if hasattr(data, "SerializeToString") and hasattr(data, "zero_count"):
            data = data.SerializeToString()
        if isinstance(data, str) or (isinstance(data, Bytes) and bytes(data[:1]) == b"{"):
            try:
                data = json.loads(data if isinstance(data, str) else bytes(data))
            except (ValueError, RecursionError) as error:
                raise FormatError(f"not a valid {WHAT}: bad JSON ({error})") from None
        if isinstance(data, Bytes):
            return super().load(data)
        sketch = self.template(0)
        _fill(sketch._flat, from_fields(data))
        return sketch

    def sizes(self, blobs: Blobs) -> Array:
        return np.zeros(len(blobs), np.int64)

    def template(self, size: int) -> DDSketch:
        return DDSketch(self.relative_error, self.max_bins)

    def fill(self, template: DDSketch, flat: DDSketches, blobs: Blobs) -> None:
        _fill(flat, from_protobuf(blobs))

    def write(self, template: DDSketch, flat: DDSketches) -> tuple[Array, Array]:
        most = template.max_bins if self.max_size is None else self.max_size
        flat = _narrowed(flat, checks.integer("max_size", most, 4))
        (bounds, keys, weights), everyone = flat.read(flat.everyone()), flat.everyone()
        if (weights != np.floor(weights)).any() or flat.total().max() >= 2**63:
            raise BadValueError(
                "OpenTelemetry counts in whole numbers below 2^63, unlike this sketch"
            )
        owners, counts = np.repeat(everyone, np.diff(bounds)), weights.astype(np.int64)
        scales, blurs = flat.scale - flat.halvings[everyone], flat.blurs[everyone]
        zero = keys == 0
        if blurs.any():
            zero |= np.abs(grid.edges(keys, scales[owners])).max(axis=0) <= blurs[owners]
        known = (flat.total() > 0) & (flat.rough[everyone] == 0)
        lows, highs = np.where(known, flat.extremes()[:, :, 0], np.nan)
        buckets = owners, np.sign(keys), grid.indices_of(keys), counts
        totals, zero_counts = run_sums(counts, bounds), run_sums(counts * zero, bounds)
        each = totals, scales, zero_counts, blurs, lows, highs
        return to_protobuf(Points(*each, *(column[~zero] for column in buckets)))


def _fill(flat: DDSketches, points: Points) -> None:
    _check(points)
    everyone, filled = flat.everyone(), np.flatnonzero(points.counts)
    finer, zeros = points.scales - flat.scale, np.flatnonzero(points.zero_counts)
    keys = grid.keys_at(points.indices >> np.maximum(finer, 0)[points.owners], points.signs)
    places = np.searchsorted(points.owners, zeros)
    keys = np.insert(keys, places, 0)
    weights = np.insert(points.weights, places, points.zero_counts[zeros]).astype(np.float64)
    bounds = np.searchsorted(
        np.insert(points.owners, places, zeros), np.append(filled, len(everyone))
    )
    # Zeros are exact at any scale.
    halvings = (np.maximum(-finer, 0) * (points.counts > points.zero_counts))[filled]
    flat.add(filled, bounds, frozen(keys), frozen(weights), halvings)
    flat.n[everyone], flat.totals[everyone] = points.counts, points.counts
    flat.blurs[zeros] = points.zero_thresholds[zeros]
    # The SDKs count a subnormal value in the bucket of the least normal one.
    sizes = np.abs([points.lows[filled], points.highs[filled]])
    faint = filled[((sizes > 0) & (sizes < _LEAST)).any(axis=0)]
    flat.blurs[faint] = np.maximum(flat.blurs[faint], _LEAST)
    _put_extremes(flat, filled, points)


def _check(points: Points) -> None:
    filled = points.counts > 0
    known = (points.scales >= grid.COARSEST) & (points.scales <= _FINEST)
    _require(known[filled], "the scale is out of range")
    _require(points.weights > 0, "a count is out of range")
    _require((points.zero_counts >= 0) & (points.counts >= 0), "a count is out of range")
    bounds = np.searchsorted(points.owners, np.arange(len(points.counts) + 1))
    roughly = run_sums(points.weights.astype(np.float64), bounds) + points.zero_counts
    exactly = run_sums(points.weights, bounds) + points.zero_counts
    _require(
        (exactly == points.counts) & (roughly < 1e19), "the buckets do not add up to the count"
    )
    steps = 0.5 ** points.scales[points.owners]  # a bucket must have room for some float
    _require((points.indices + 1) * steps >= -1074, "a bucket is out of range")
    _require(points.indices * steps < 1024, "a bucket is out of range")
    _require(
        (points.zero_thresholds >= 0) & (points.zero_thresholds <= _LARGEST), "a bad threshold"
    )
    _require(~(points.lows > points.highs)[filled], "the minimum is above the maximum")
    _require(~np.isinf([points.lows[filled], points.highs[filled]]), "an extreme is infinite")


def _put_extremes(flat: DDSketches, groups: Array, points: Points) -> None:
    """Where one is not given, the outer edge of its bucket stands for it."""
    if not len(groups):
        return
    (bounds, keys, _), blurs = flat.read(groups), flat.blurs[groups]
    scales = flat.scale - flat.halvings[groups]
    below = np.minimum(grid.edges(keys[bounds[:-1]], scales)[0], np.where(blurs, -blurs, np.inf))
    above = np.maximum(grid.edges(keys[bounds[1:] - 1], scales)[1], np.where(blurs, blurs, -np.inf))
    given = np.array([points.lows[groups], points.highs[groups]])
    ends = np.where(np.isnan(given), np.clip([below, above], -_LARGEST, _LARGEST), given)
    flat.rough[groups] = np.isnan(given).any(axis=0)
    flat.extend(groups, Scale(Kind.FLOAT), *map(float_codes, ends))
    fit = (ends[0] <= ends[1]).all() and flat.extremes_fit(groups, bounds, keys)
    _require(fit, "an extreme is not in its bucket")


def _narrowed(flat: DDSketches, most: int) -> DDSketches:
    """The sketches at the finest scales at which the buckets of each sign span at most so many."""
    bounds, keys, _ = flat.read(flat.everyone())
    if (np.abs(keys) == grid.INFINITE).any():
        raise BadValueError("OpenTelemetry has no bucket for infinity, which this sketch has seen")
    owners, more = np.repeat(flat.everyone(), np.diff(bounds)), np.zeros(len(flat), np.int64)
    indices = grid.indices_of(keys)
    for some in map(np.flatnonzero, (keys > 0, keys < 0)):
        firsts = np.flatnonzero(np.diff(owners[some], prepend=-1))
        low, high = (choice.reduceat(indices[some], firsts) for choice in (np.minimum, np.maximum))
        groups = owners[some[firsts]]
        while (wide := (high >> more[groups]) - (low >> more[groups]) >= most).any():
            more[groups[wide]] += 1
    if len(groups := np.flatnonzero(more)):
        flat, nothing = flat.take(flat.everyone()), np.zeros(len(groups) + 1, np.int64)
        flat.add(groups, nothing, frozen(keys[:0]), None, flat.halvings[groups] + more[groups])
    return flat
