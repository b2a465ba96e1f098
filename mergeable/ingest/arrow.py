"""The columns that Arrow arrays make. Importing this module imports pyarrow."""

import re
from collections.abc import Sequence
from operator import methodcaller
from typing import Any, Self

import numpy as np
import pyarrow as pa

from mergeable.core.arrays import Array, starts
from mergeable.core.errors import BadValueError
from mergeable.ingest.columns import Column, Taken, from_codes
from mergeable.ingest.numpy import NumpyColumn
from mergeable.ingest.table import Table
from mergeable.ingest.uuids import Form, form_of
from mergeable.values import arrow
from mergeable.values.arrow import arrow_missing, arrow_numbers
from mergeable.values.inplace import InPlace
from mergeable.values.keys import Keys
from mergeable.values.scalars import unsupported
from mergeable.values.styles import Styles


def from_arrow(array: pa.Array) -> Column:
    """The column for an Arrow array of any type."""
    dtype = array.type
    if arrow.is_number(dtype):
        return NumpyColumn(arrow_numbers(array), valid=arrow.arrow_valid(array))
    if pa.types.is_dictionary(dtype):
        codes = array.indices
        if len(array.dictionary) > 2 * len(array) and not arrow.is_view(dtype.value_type):
            return from_arrow(array.dictionary.take(codes))  # This spares encoding all entries.
        return from_codes(from_arrow(array.dictionary), arrow_numbers(codes), arrow_missing(codes))
    if pa.types.is_struct(dtype):
        fields = [from_arrow(field) for field in array.flatten()]
        names = [field.name for field in dtype]
        dtypes = [field.type for field in dtype]
        return Table(len(array), fields, names, dtypes, arrow_missing(array))
    if pa.types.is_run_end_encoded(dtype):
        rows = np.arange(array.offset, array.offset + len(array))
        runs = np.searchsorted(arrow_numbers(array.run_ends), rows, "right")
        return Taken(from_arrow(array.values), runs)
    if arrow.extension_name(dtype) in ("arrow.json", "arrow.fixed_shape_tensor"):
        return from_arrow(array.storage)
    return ArrowColumn(array)


class ArrowColumn(Column):
    """An Arrow array of strings, bytes, times, decimals or lists."""

    def __init__(self, array: pa.Array) -> None:
        self._array = array

    def __len__(self) -> int:
        return len(self._array)

    def values_at(self, rows: Array) -> list[Any]:
        if pa.types.is_temporal(self._array.type) or isinstance(self._array, pa.ExtensionArray):
            return super().values_at(rows)
        if self.is_nested():  # Arrow cannot take from every such type.
            return list(map(methodcaller("as_py"), map(self._array.__getitem__, rows.tolist())))
        return list(self._taken(rows).to_pylist())

    def to_arrow(self) -> pa.Array:
        return arrow.without_views(self._array) if arrow.is_view(self._array.type) else self._array

    def extract(self, rows: Array) -> Column:
        try:
            return ArrowColumn(self._taken(rows))
        except pa.ArrowNotImplementedError:
            return self.take(rows)

    def followed_by(self, others: Sequence[Self]) -> Column | None:
        if type(self) is not ArrowColumn:  # A subclass has its own way to read the array.
            return None
        try:
            return ArrowColumn(pa.concat_arrays([part._array for part in (self, *others)]))
        except pa.ArrowInvalid:  # The types differ, or the text would pass 2 GB.
            return None

    def uuid_form(self) -> Form | None:
        return form_of(self._array) if type(self) is ArrowColumn else None

    def is_flat_array(self) -> bool:
        return type(self) is ArrowColumn and not self.is_nested()

    def is_nested(self) -> bool:
        return bool(pa.types.is_nested(self._array.type))

    def elements(self) -> tuple[Column, Array] | None:
        lists = self._array
        if not self.is_nested() or pa.types.is_union(lists.type):
            return None
        if pa.types.is_map(lists.type):
            lists = lists.cast(pa.list_(lists.values.type))
        sizes = arrow_numbers(lists.value_lengths()).astype(np.int64)
        if (missing := self.missing()) is not None:
            sizes[missing] = 0
        return from_arrow(lists.flatten()), sizes

    def styles_of_type(self) -> Styles | None:
        return arrow.arrow_styles(self._array.type) if type(self) is ArrowColumn else None

    def _find_missing(self) -> Array | None:
        return arrow_missing(self._array)

    def _check_storable(self) -> None:
        if not self.is_nested():
            self.keys()
        elif (lists := self.elements()) is None:
            raise unsupported(f"{self._array.type} (Arrow)")
        elif re.search("date|time|duration", str(self._array.type)):
            try:
                self._array.to_pylist()
            except (OverflowError, ValueError) as error:
                raise BadValueError(f"a time inside a list is out of range: {error}") from None
        else:
            lists[0].check_storable()

    def _describe(self) -> InPlace | None:
        return arrow.of_arrow(self._array)

    def _encode(self) -> Keys:
        if (lists := self.elements()) is None:
            return arrow.arrow_keys(self._array)
        elements, sizes = lists
        items = elements.keys() if len(elements) else Keys.of_nulls(0)
        return Keys.of_lists(starts(sizes), items).with_nulls(self.missing())

    def _taken(self, rows: Array) -> pa.Array:
        if arrow.is_view(self._array.type):
            return arrow.without_views(self._array, rows)
        # Given a NumPy array, Arrow would import pandas.
        places = pa.py_buffer(np.ascontiguousarray(rows, np.int64))
        return self._array.take(pa.Array.from_buffers(pa.int64(), len(rows), [None, places]))
