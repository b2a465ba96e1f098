"""One answer for each group, in the type that holds them all, for Python and for Arrow."""

import math
from contextlib import suppress
from decimal import Decimal
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mergeable.core.arrays import Array
from mergeable.ingest.ordinals import Scale
from mergeable.values import times
from mergeable.values.inplace import valid_bits
from mergeable.values.kinds import Kind
from mergeable.values.scalars import from_signed

if TYPE_CHECKING:
    import pyarrow as pa

_UNITS = {tick: unit for unit, tick in times.NANOSECONDS.items()}


class Measures(NamedTuple):
    """Floats, int64, or counts of a time's ticks. With the kind DECIMAL, each is a row of words."""

    values: Array
    scale: Scale
    missing: Array  # These groups have no answer.
    places: int | None = None  # Without places, the words are those of integers.

    def of_first(self) -> Any:
        """The first group's answer as a Python object; NaN if it has none."""
        if self.missing[0]:
            return math.nan
        if self.scale.kind is Kind.DECIMAL:
            coefficient = from_signed(self.values[0].tobytes())
            return coefficient if self.places is None else Decimal(f"{coefficient}e-{self.places}")
        value = self.values[0].item()
        return self.scale.value(value) if self.scale.kind > Kind.DECIMAL else value

    def to_arrow(self) -> "pa.Array":
        import pyarrow as pa

        from mergeable.values.arrow import array_of

        if not self.scale.kind:
            return pa.nulls(len(self.values))
        values = self.values.astype(np.int32) if self.scale.kind is Kind.DATE else self.values
        valid = valid_bits(self.missing if self.missing.any() else None)
        array = array_of(self._arrow_type(), len(values), valid, np.ascontiguousarray(values))
        if self.scale.kind is Kind.DECIMAL and array.type.scale <= 38:
            with suppress(pa.ArrowInvalid):  # Few systems have decimals of more than 38 digits.
                return array.cast(pa.decimal128(38, array.type.scale))
        return array

    def _arrow_type(self) -> "pa.DataType":
        import pyarrow as pa

        unit = _UNITS[self.scale.tick]
        match self.scale.kind:
            case Kind.DECIMAL:
                return pa.decimal256(76, self.places or 0)
            case Kind.DURATION:
                return pa.duration(unit)
            case Kind.TIMESTAMP:
                return pa.timestamp(unit)
            case Kind.INSTANT:  # This falls back to UTC if the machine does not know the zone.
                return pa.timestamp(unit, times.zone_name(self.scale.value(0).tzinfo))
            case Kind.DATE:
                return pa.date32()
            case Kind.TIME:
                return pa.time64(unit)
        return pa.from_numpy_dtype(self.values.dtype)
