"""Numbers and times as int64 codes that sort as the values do, with nothing rounded.

Kernels that only compare values are thereby written once, for int64.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np

from mergeable.codec.fields import Fields
from mergeable.core.arrays import INT64_MAX, Array
from mergeable.core.errors import BadTypeError, BadValueError
from mergeable.ingest.columns import Column
from mergeable.ingest.weights import as_numbers
from mergeable.values import times
from mergeable.values.keys import Keys
from mergeable.values.kinds import Kind
from mergeable.values.numbers import float_codes as float_codes
from mergeable.values.scalars import from_signed

_NUMBERS = (Kind.INT, Kind.UINT, Kind.FLOAT)
_TIMES = (Kind.TIMESTAMP, Kind.INSTANT, Kind.DATE, Kind.DURATION, Kind.TIME)
# These are the ticks that a code of each kind may stand for.
_TICKS: dict[int, tuple[int, ...]] = {
    kind: (1, 1000) if kind in (Kind.TIMESTAMP, Kind.INSTANT, Kind.DURATION) else (1,)
    for kind in (Kind.NULL, *_NUMBERS, *_TIMES)
}
_SIGN = np.int64(-(2**63))
_INFINITY = 0x7FF0000000000000
_GLANCE = 4096  # So many values show whether a column is likely to have negative ones.


@dataclass(frozen=True, slots=True)
class Scale:
    """What codes stand for. The kind NULL means that no value has been seen."""

    kind: Kind = Kind.NULL
    tick: int = 1  # A code is so many ticks: 1,000 once a time is outside the years 1677 to 2262.
    zone: str = ""  # Only instants have one.

    def join(self, other: "Scale", negative: bool = True) -> "Scale":
        """A scale for the values of both. `negative` says whether an integer may be below zero."""
        if not (self.kind and other.kind):
            return self if self.kind else other
        if self.kind == other.kind:
            zone = self.zone if self.zone == other.zone else "UTC"
            return Scale(self.kind, max(self.tick, other.tick), zone)
        if self.kind in _NUMBERS and other.kind in _NUMBERS:
            return Scale(Kind.FLOAT if negative else max(self.kind, other.kind))
        raise BadTypeError(f"cannot order {self.describe()} together with {other.describe()}")

    def describe(self) -> str:
        if self.kind in _NUMBERS:
            return "numbers"
        names = {Kind.TIMESTAMP: "naive timestamps", Kind.INSTANT: "timestamps with a time zone"}
        return names.get(self.kind, f"{self.kind.name.lower()}s")

    def convert(self, codes: Array, wider: "Scale") -> Array:
        """These codes on a scale that `join` gave. Their order is kept, but they may tie."""
        if wider.kind == self.kind or not self.kind:
            return codes if wider.tick == self.tick else codes // (wider.tick // self.tick)
        if wider.kind is Kind.UINT:
            return codes ^ _SIGN
        return float_codes(self.decode(codes))

    def decode(self, codes: Array) -> Array:
        """The values: an array of numbers, of naive timestamps or durations, or of objects."""
        match self.kind:
            case Kind.INT | Kind.NULL:
                return codes
            case Kind.UINT:
                return (codes ^ _SIGN).view(np.uint64)
            case Kind.FLOAT:
                return (codes ^ ((codes >> 63) & INT64_MAX)).view(np.float64)
            case Kind.TIMESTAMP | Kind.DURATION:
                unit = "ns" if self.tick == 1 else "us"
                return codes.view(f"{'M' if self.kind is Kind.TIMESTAMP else 'm'}8[{unit}]")
        return np.fromiter(map(self.value, codes.tolist()), object, len(codes))

    def value(self, code: int) -> Any:
        """One value, as a Python object."""
        if self.kind not in _TIMES:
            return self.decode(np.array([code], np.int64)).item()
        value = times.from_ticks(self.kind, int(code) * self.tick)
        return times.in_zone(value, self.zone) if self.kind is Kind.INSTANT else value

    def holds(self, low: int, high: int) -> bool:
        """Whether every code from `low` to `high` stands for a value."""
        if self.kind is Kind.FLOAT:
            return low >= -_INFINITY - 1 and high <= _INFINITY
        if self.kind is Kind.TIME:
            return low >= 0 and high < times.DAY
        return self.kind in _NUMBERS or (self.kind in _TIMES and low >= -INT64_MAX)

    def dump(self) -> dict[str, Any]:
        return {"kind": int(self.kind), "tick": self.tick, "zone": self.zone}

    @classmethod
    def load(cls, fields: Fields) -> "Scale":
        kind = fields.integer("kind")
        tick = fields.integer("tick")
        fields.require(kind in _TICKS, "values of this kind have no order")
        fields.require(tick in _TICKS[kind], "an unknown unit")
        return _shared_scale(kind, tick, fields.get("zone", str))

    def __deepcopy__(self, memo: object) -> "Scale":
        return self


@lru_cache(maxsize=64)
def _shared_scale(kind: int, tick: int, zone: str) -> Scale:
    return Scale(Kind(kind), tick, zone)


class Ordinals(NamedTuple):
    """Values as codes, with the scale that says what those stand for."""

    codes: Array
    scale: Scale

    def on(self, wider: Scale) -> Array:
        """The codes on a scale that `join` gave."""
        return self.scale.convert(self.codes, wider)

    def count_below(self, points: "Ordinals", *, inclusive: bool) -> Array:
        """For ascending values: how many are below each point, or at or below it, exactly."""
        side: Any = "right" if inclusive else "left"
        scale = self.join(points)
        if scale.kind is not Kind.FLOAT or self.scale == points.scale:
            if scale.tick == self.scale.tick == points.scale.tick or scale.kind in _NUMBERS:
                return np.searchsorted(self.on(scale), points.on(scale), side)
        elif max(self.size(), points.size()) <= 2**53:
            return np.searchsorted(self.on(scale), points.on(scale), side)
        # No one scale holds both without rounding, but Python's numbers compare exactly.
        return np.searchsorted(self._exact(), points._exact(), side)

    def size(self) -> int:
        """How far the integers among the values are from zero."""
        if self.scale.kind is Kind.FLOAT or not len(self.codes):
            return 0
        return max(abs(self.scale.value(code)) for code in (self.codes.min(), self.codes.max()))

    def _exact(self) -> Array:
        if self.scale.kind in _NUMBERS:
            return self.scale.decode(self.codes).astype(object)
        return self.codes.astype(object) * self.scale.tick

    def integers(self, what: str, low: int = -(2**63), high: int = INT64_MAX) -> Array:
        """The values as int64, or uint64 if need be. Raises unless all are whole and in range."""
        if self.scale.kind not in _NUMBERS:
            raise BadTypeError(f"{what} must be integers, not {self.scale.describe()}")
        numbers = self.scale.decode(self.codes)
        if self.scale.kind is Kind.FLOAT:
            if len(odd := numbers[(numbers != np.floor(numbers)) | (np.abs(numbers) >= 2**53)]):
                raise BadValueError(f"{what} must be integers, and exact ones, but one is {odd[0]}")
            numbers = numbers.astype(np.int64)
        for extreme in (int(numbers.min()), int(numbers.max())):
            if not low <= extreme <= high:
                raise BadValueError(f"{what} must be from {low} to {high}, but one is {extreme}")
        return numbers

    def join(self, other: "Ordinals") -> Scale:
        """A scale for both sets of values; it is enough for each to hold its smallest."""
        if self.scale == other.scale:
            return self.scale
        integers = (part.codes for part in (self, other) if part.scale.kind is Kind.INT)
        return self.scale.join(other.scale, any(codes.min(initial=0) < 0 for codes in integers))


class ScaledValues(NamedTuple):
    """For each of many groups a code, or a row of codes, and the groups that each scale is for.

    A group whose scale has seen no value has no answer.
    """

    codes: Array
    scales: list[tuple[Scale, Array]]

    def flattened(self) -> "ScaledValues":
        """With each code of a row as a group of its own."""
        width = self.codes.shape[1] if self.codes.ndim > 1 else 1
        spread = [(s, (g[:, None] * width + np.arange(width)).ravel()) for s, g in self.scales]
        return ScaledValues(self.codes.ravel(), spread)

    def of_first(self) -> Any:
        """The first group's value as a Python object, or its row as an array; NaN for no answer."""
        scale = self.scales[0][0]
        codes = self.codes[0]
        if not scale.kind:
            return np.full(len(codes), np.nan) if codes.ndim else math.nan
        return scale.decode(codes) if codes.ndim else scale.value(codes)


def as_ordinals(column: Column, what: str = "values") -> Ordinals:
    """A column without nulls as codes. Decimals, and integers mixed with floats, become floats."""
    numbers = column.native()
    if numbers is None:
        keys = column.keys()
        kinds = keys.distinct_kinds()
        if kinds and kinds.issubset(_TIMES):
            scales = [Scale(Kind(kind)) for kind in sorted(kinds)]
            return _time_ordinals(keys, reduce(Scale.join, scales))
        if _are_unsigned(keys, kinds):
            numbers = keys.words().view(np.uint64)
        else:
            numbers = as_numbers(column, what, allowed="numbers, or times of one kind")
    if numbers.dtype.kind == "f":
        return Ordinals(_shared_float_codes(numbers), Scale(Kind.FLOAT))
    if numbers.dtype == np.uint64 and numbers.max(initial=0) > INT64_MAX:
        return Ordinals(numbers.view(np.int64) ^ _SIGN, Scale(Kind.UINT))
    return Ordinals(np.ascontiguousarray(numbers, np.int64), Scale(Kind.INT))


def exact_parts(column: Column) -> list[tuple[Array, Ordinals]]:
    """What `as_ordinals` gives, with the rows; in parts, if one scale would round integers."""
    whole = as_ordinals(column)
    numbers = whole.scale.decode(whole.codes) if whole.scale.kind is Kind.FLOAT else np.zeros(0)
    if not (np.isfinite(numbers) & (np.abs(numbers) >= 2**53)).any():
        return [(np.arange(len(column)), whole)]
    keys = column.keys()
    parts = []
    integers = np.isin(keys.all_kinds(), (Kind.INT, Kind.UINT))
    if len(rows := np.flatnonzero(~integers)):
        parts.append((rows, whole._replace(codes=whole.codes[rows])))
    for kind, sign in ((Kind.INT, 0), (Kind.UINT, _SIGN)):
        if len(rows := np.flatnonzero(keys.all_kinds() == kind)):
            parts.append((rows, Ordinals(keys.take(rows).words() ^ sign, Scale(kind))))
    return parts


def _shared_float_codes(numbers: Array) -> Array:
    """As `float_codes`. A float without a sign is its own code, so a copy may be spared."""
    bits = np.ascontiguousarray(numbers, np.float64).view(np.int64)
    if len(bits) > _GLANCE and bits[:_GLANCE].min() >= 0 and bits.min() >= 0:
        return bits
    return float_codes(bits.view(np.float64))


def _are_unsigned(keys: Keys, kinds: set[int]) -> bool:
    """Whether the values need uint64, and all fit it."""
    if kinds - {Kind.INT} != {Kind.UINT}:
        return False
    return bool((keys.words()[keys.all_kinds() == Kind.INT] >= 0).all())


def _time_ordinals(keys: Keys, scale: Scale) -> Ordinals:
    if scale.kind is Kind.INSTANT:
        zones = {label for _, label in keys.styles}
        scale = replace(scale, zone=zones.pop() if len(zones) == 1 else "UTC")
    if not len(keys.offsets) or not (is_far := keys.lengths() > 8).any():
        return Ordinals(keys.words(), scale)
    # Some times have more nanoseconds than fit a word, so all are counted in microseconds.
    far = [from_signed(payload) // 1000 for _, payload in keys.take(np.flatnonzero(is_far)).pairs()]
    if max(map(abs, far)) > INT64_MAX:
        raise BadValueError("a time is more than 290,000 years from 1970")
    codes = np.empty(keys.size, np.int64)
    codes[is_far] = far
    codes[~is_far] = keys.take(np.flatnonzero(~is_far)).words() // 1000
    return Ordinals(codes, replace(scale, tick=1000))
