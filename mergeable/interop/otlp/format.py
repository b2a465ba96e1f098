"""Reads and writes exponential histogram data points: one, or a column of them."""

import json
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mergeable.core import checks
from mergeable.core.arrays import Array, run_sums
from mergeable.core.errors import BadValueError, FormatError
from mergeable.core.warning import FirstOnly
from mergeable.engine.flat import Flat
from mergeable.interop.blobs import Blobs
from mergeable.interop.format import Bytes, Doubt, Format
from mergeable.interop.otlp.filling import fill_from_points
from mergeable.interop.otlp.points import WHAT, Points, from_fields
from mergeable.interop.otlp.protobuf import from_protobuf, to_protobuf
from mergeable.protocol.groupable import blank_groups
from mergeable.quantiles.ddsketch import DDSketch, grid
from mergeable.quantiles.ddsketch.groups import DDSketchGroups

_JSON_START = re.compile(rb'(\xef\xbb\xbf)?\s*\{\s*("[\w.-]*"\s*:|\})')


def from_otlp(point: Any, relative_error: float = 0.01, max_bins: int = 13_000) -> DDSketch:
    """An exponential histogram data point as a `DDSketch` with these parameters.

    `point` is an `ExponentialHistogramDataPoint`: the protobuf message or its bytes, the SDK's
    object, or OTLP's JSON as text or a dict. If its scale is too coarse for `relative_error`, the
    sketch's `error` says what holds. Without a minimum and a maximum, `min` and `max` are only
    within that error. If its `count` is not what its buckets hold, they are read, with a warning.

    Merge points of delta temporality. Cumulative ones repeat their past, so subtract them instead.
    `mergeable.tables.read_otlp` reads a whole export request.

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
    _warnings: FirstOnly = field(default_factory=FirstOnly, init=False, compare=False, repr=False)

    what = WHAT
    ours = DDSketch

    def warn(self, problem: str) -> None:
        self._warnings.warn(problem)

    def read_points(self, points: Points) -> tuple[Flat, Doubt | None]:
        flat = blank_groups(self.template(0), len(points.counts))
        return flat, fill_from_points(flat, points)

    def _read_one(self, data: Any) -> tuple[Flat, Any, Doubt | None]:
        if hasattr(data, "SerializeToString") and hasattr(data, "zero_count"):
            data = data.SerializeToString()
        if isinstance(data, str) or (isinstance(data, Bytes) and is_json(bytes(data))):
            try:
                data = json.loads(data if isinstance(data, str) else bytes(data))
            except (ValueError, RecursionError) as error:
                raise FormatError(f"not a valid {WHAT}: bad JSON ({error})") from None
        if isinstance(data, Bytes):
            return super()._read_one(data)
        flat, doubt = self.read_points(from_fields([data]))
        return flat, self.template(0), doubt

    def sizes(self, blobs: Blobs) -> Array:
        return np.zeros(len(blobs), np.int64)

    def template(self, size: int) -> DDSketch:
        return DDSketch(self.relative_error, self.max_bins)

    def fill(self, template: DDSketch, flat: DDSketchGroups, blobs: Blobs) -> Doubt | None:
        return fill_from_points(flat, from_protobuf(blobs))

    def write(self, template: DDSketch, flat: DDSketchGroups) -> tuple[Array, Array]:
        most = template.max_bins if self.max_size is None else self.max_size
        flat = _narrowed(flat, checks.integer("max_size", most, 4))
        bounds, keys, weights = flat.states.buckets()
        if (weights != np.floor(weights)).any() or flat.total().max() >= 2**63:
            raise BadValueError(
                "OpenTelemetry counts in whole numbers below 2^63, unlike this sketch"
            )
        owners = np.repeat(flat.everyone(), np.diff(bounds))
        counts = weights.astype(np.int64)
        scales = flat.grid_scales()
        blurs = flat.blurs[flat.everyone()]
        zero = keys == 0
        if blurs.any():
            zero |= np.abs(grid.edges(keys, scales[owners])).max(axis=0) <= blurs[owners]
        known = flat.filled() & (flat.rough[flat.everyone()] == 0)
        lows, highs = np.where(known, flat.extremes(), np.nan)
        each = run_sums(counts, bounds), scales, run_sums(counts * zero, bounds), blurs, lows, highs
        buckets = owners, np.sign(keys), grid.indices_of(keys), counts
        return to_protobuf(Points(*each, *(column[~zero] for column in buckets)))


def is_json(data: bytes) -> bool:
    """Whether bytes are JSON rather than protobuf.

    A message whose first field has 123 bytes also starts with a line break and a brace. But its
    text does not go on with a quoted name and a colon.
    """
    return data.startswith(b"{") or _JSON_START.match(data) is not None


def _narrowed(flat: DDSketchGroups, most: int) -> DDSketchGroups:
    """The sketches at the finest scales at which the buckets of each sign span at most so many."""
    bounds, keys, _ = flat.states.buckets()
    if (np.abs(keys) == grid.INFINITE).any():
        raise BadValueError("OpenTelemetry has no bucket for infinity, which this sketch has seen")
    owners = np.repeat(flat.everyone(), np.diff(bounds))
    halvings = np.zeros(len(flat), np.int64)
    indices = grid.indices_of(keys)
    for some in map(np.flatnonzero, (keys > 0, keys < 0)):
        firsts = np.flatnonzero(np.diff(owners[some], prepend=-1))
        low, high = (choice.reduceat(indices[some], firsts) for choice in (np.minimum, np.maximum))
        groups = owners[some[firsts]]
        while (wide := (high >> halvings[groups]) - (low >> halvings[groups]) >= most).any():
            halvings[groups[wide]] += 1
    if halvings.any():
        flat = flat.take(flat.everyone())
        flat.states.lower_scales(flat.grid_scales() - halvings)
    return flat
