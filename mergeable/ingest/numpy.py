"""The column that a NumPy array of numbers or times makes."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np

from mergeable.core.arrays import Array
from mergeable.ingest.columns import Column, either, with_nones
from mergeable.values import inplace
from mergeable.values.inplace import NO_NULLS, InPlace
from mergeable.values.keys import Keys
from mergeable.values.styles import Styles, style

if TYPE_CHECKING:
    import pyarrow as pa


class NumpyColumn(Column):
    """Numbers, timestamps or durations, with an optional mask of nulls.

    In place of the mask, `valid` may give the bitmap of the other rows, as `InPlace` takes it.
    Timestamps that have the name of a `zone` are instants, and the array has them in UTC.
    """

    def __init__(
        self, array: Array, mask: Array | None = None, valid: Array = NO_NULLS, zone: str = ""
    ) -> None:
        self._zone = zone
        self._array = array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))
        self._valid = valid
        if not len(valid):
            self._mask = either(mask, None)

    @cached_property
    def _mask(self) -> Array | None:
        return inplace.missing_rows(self._valid, len(self))

    def __len__(self) -> int:
        return len(self._array)

    def values_at(self, rows: Array) -> list[Any]:
        if self.native() is None:
            return super().values_at(rows)
        missing = self.missing()
        return with_nones(self._array[rows].tolist(), None if missing is None else missing[rows])

    def to_arrow(self) -> "pa.Array":
        import pyarrow as pa

        array = pa.array(self._array, mask=self._mask)
        return array.view(pa.timestamp(array.type.unit, self._zone)) if self._zone else array

    def extract(self, rows: Array) -> Column:
        mask = None if self._mask is None else self._mask[rows]
        return NumpyColumn(self._array[rows], mask, zone=self._zone)

    def followed_by(self, others: Sequence[Self]) -> Column | None:
        parts = [self, *others]
        if any(
            part._array.dtype != self._array.dtype or part._zone != self._zone for part in others
        ):
            return None
        masks = [np.zeros(len(part), bool) if part._mask is None else part._mask for part in parts]
        whole = np.concatenate([part._array for part in parts])
        return NumpyColumn(whole, np.concatenate(masks), zone=self._zone)

    def native(self) -> Array | None:
        is_plain = self._array.dtype.kind in "biuf" and self._array.itemsize <= 8
        return self._array if is_plain else None

    def is_flat_array(self) -> bool:
        return True

    def styles_of_type(self) -> Styles:
        return style(self._zone) if self._zone else inplace.numpy_styles(self._array)

    def _find_missing(self) -> Array | None:
        if self._array.dtype.kind == "f" and len(self) and np.isnan(self._array.min()):
            return either(self._mask, np.isnan(self._array))
        if self._array.dtype.kind in "biuf":
            return self._mask
        return inplace.missing_rows(self._layout().valid, len(self))

    def _check_storable(self) -> None:
        if self.native() is None:
            self.keys()

    def _layout(self) -> InPlace:
        return cast(InPlace, self.in_place())  # Every array has one, or else raises.

    def _describe(self) -> InPlace:
        valid = self._valid if len(self._valid) else inplace.valid_bits(self._mask)
        return (inplace.of_instants if self._zone else inplace.of_numbers)(self._array, valid)

    def _encode(self) -> Keys:
        return inplace.keys_of(self._layout(), self.styles_of_type())
