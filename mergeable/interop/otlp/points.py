"""OpenTelemetry's exponential histogram data points as columns, read from named fields."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from mergeable.core.arrays import Array, starts
from mergeable.core.errors import BadTypeError, FormatError

WHAT = "exponential histogram"

NO_RECORDED_VALUE = 1  # This is a bit of a point's flags.
ONE_POINT = "expected one of a metric's dataPoints (tables.read_otlp reads a whole request)"
_FIELDS = "attributes startTimeUnixNano timeUnixNano count sum scale zeroCount positive negative"
_FIELDS += " flags exemplars min max zeroThreshold"
_FIELDS_OF_OTHER_POINTS = "bucketCounts explicitBounds quantileValues asDouble asInt"


class Points(NamedTuple):
    """Six columns with an entry for each point, and four for each bucket that is not empty."""

    counts: Array
    scales: Array
    zero_counts: Array
    zero_thresholds: Array
    lows: Array  # These two are NaN where they are not given.
    highs: Array
    owners: Array  # These are the buckets' points, in order.
    signs: Array
    indices: Array
    weights: Array


def from_fields(points: Sequence[Any]) -> Points:
    """Objects of the SDK, or dicts as in OTLP's JSON, where counts may be strings."""
    for point in points:
        _require_point(point)
    try:
        return _from_fields([point if is_recorded(point) else {} for point in points])
    except (TypeError, ValueError, OverflowError) as error:
        raise FormatError(f"not a valid {WHAT}: a field is malformed ({error})") from None


def is_recorded(point: Any) -> bool:
    """A point without a recorded value only marks that its series has ended."""
    return not whole(field(point, "flags")) & NO_RECORDED_VALUE


def field(holder: Any, name: str, default: Any = 0) -> Any:
    """A field of an object or a dict. JSON has the name in camel case, and may have a null."""
    if isinstance(holder, Mapping):
        value = holder.get(name, holder.get(_camel_case(name)))
    else:
        value = getattr(holder, name, None)
    return default if value is None else value


def whole(number: Any) -> int:
    """An integer field. JSON may have it as text, and with an exponent."""
    if isinstance(number, str):
        try:
            return int(number)
        except ValueError:
            number = float(number)
    if number != int(number):
        raise ValueError(f"{number} is not whole")
    return int(number)


def _from_fields(points: Sequence[Any]) -> Points:
    def column(name: str, convert: Any, dtype: Any, default: Any = 0) -> Array:
        return np.array([convert(field(point, name, default)) for point in points], dtype)

    sides = [field(point, name, {}) for point in points for name in ("positive", "negative")]
    offsets = np.array([whole(field(side, "offset")) for side in sides], np.int32)
    lists = [field(side, "bucket_counts", []) for side in sides]
    if any(isinstance(counts, str | Mapping) for counts in lists):
        raise TypeError("bucketCounts is no list")
    counts = np.array(list(map(whole, chain.from_iterable(lists))), np.int64)
    bounds = starts(np.array(list(map(len, lists)), np.int64))
    used = np.flatnonzero(counts)
    side = np.searchsorted(bounds, used, "right") - 1
    return Points(
        counts=column("count", whole, np.int64),
        scales=column("scale", whole, np.int32).astype(np.int64),
        zero_counts=column("zero_count", whole, np.int64),
        zero_thresholds=column("zero_threshold", float, np.float64),
        lows=column("min", float, np.float64, math.nan),
        highs=column("max", float, np.float64, math.nan),
        owners=side // 2,
        signs=1 - 2 * (side % 2),
        indices=offsets[side] + (used - bounds[side]),
        weights=counts[used],
    )


def _require_point(point: Any) -> None:
    """The protocol has readers ignore unknown fields, and any field may be left out. So other
    things would pass for an empty point, unless they are told by the fields that they do have.
    """
    if not isinstance(point, Mapping):
        if not hasattr(point, "positive"):
            raise BadTypeError(f"expected one {WHAT} data point, not {type(point).__name__}")
        return
    names = [_camel_case(str(name)) for name in point]
    odd = [name for name in names if name in _FIELDS_OF_OTHER_POINTS.split()]
    if not odd and set(names).isdisjoint(_FIELDS.split()):
        odd = names
    if odd:
        raise FormatError(f"not a valid {WHAT}: it has {odd[0]!r:.60}; {ONE_POINT}")


@lru_cache(256)
def _camel_case(name: str) -> str:
    first, *rest = name.split("_")
    return first + "".join(word.title() for word in rest)
