"""The columns that NumPy and Arrow arrays make."""

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from operator import methodcaller
from typing import Any

import numpy as np
import pyarrow as pa

from mergeable.core.arrays import Array, starts
from mergeable.core.errors import BadValueError
from mergeable.ingest.columns import Column, Table, Taken, either, with_nones
from mergeable.ingest.uuids import Form, form_of
from mergeable.values import encoders, identity, inplace
from mergeable.values.inplace import InPlace
from mergeable.values.keys import Keys


class NumpyColumn(Column):
    """Numbers, timestamps or durations, with an optional mask of nulls."""

    def __init__(self, array: Array, mask: Array | None = None) -> None:
        self._array = array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))
        self._mask = mask if mask is not None and mask.any() else None

    def __len__(self) -> int:
        return len(self._array)

    def _find_missing(self) -> Array | None:
        if self._array.dtype.kind == "f" and len(self) and np.isnan(self._array.min()):
            return either(self._mask, np.isnan(self._array))
        return self._mask if self._array.dtype.kind in "biuf" else super()._find_missing()

    def values_at(self, rows: Array) -> list[Any]:
        if self.native() is None:
            return super().values_at(rows)
        missing = self.missing()
        return with_nones(self._array[rows].tolist(), None if missing is None else missing[rows])

    def to_arrow(self) -> pa.Array:
        return pa.array(self._array, mask=self._mask)

    def extract(self, rows: Array) -> Column:
        return NumpyColumn(self._array[rows], None if self._mask is None else self._mask[rows])

    def native(self) -> Array | None:
        plain = self._array.dtype.kind in "biuf" and self._array.itemsize <= 8
        return self._array if plain else None

    def _check_storable(self) -> None:
        if self.native() is None:
            self.keys()

    def _describe(self) -> InPlace | None:
        return inplace.of_numbers(self._array, inplace.valid_bits(self._mask))

    def _encode(self) -> Keys:
        return encoders.numpy_keys(self._array).with_nulls(self._mask)


class ArrowColumn(Column):
    """An Arrow array of strings, bytes, times, decimals or lists; see `from_arrow`."""

    def __init__(self, array: pa.Array) -> None:
        self._array = array

    def __len__(self) -> int:
        return len(self._array)

    def _find_missing(self) -> Array | None:
        return encoders.arrow_missing(self._array)

    def values_at(self, rows: Array) -> list[Any]:
        if pa.types.is_temporal(self._array.type) or isinstance(self._array, pa.ExtensionArray):
            return super().values_at(rows)
        if pa.types.is_nested(self._array.type):  # Arrow cannot take from every such type
            return list(map(methodcaller("as_py"), map(self._array.__getitem__, rows.tolist())))
        return list(self._array.take(rows).to_pylist())

    def extract(self, rows: Array) -> Column:
        try:
            return ArrowColumn(self._array.take(rows))
        except pa.ArrowNotImplementedError:
            return self.take(rows)

    def plain_values(self) -> list[Any]:
        try:
            return list(self._array.to_pylist())
        except (OverflowError, ValueError):  # a time that Python's types cannot hold
            return self.to_list()

    def to_arrow(self) -> pa.Array:
        return self._array

    def uuid_form(self) -> Form | None:
        return form_of(self._array) if type(self) is ArrowColumn else None

    def is_nested(self) -> bool:
        return bool(pa.types.is_nested(self._array.type))

    def _check_storable(self) -> None:
        if not pa.types.is_nested(self._array.type):
            self.keys()
        elif pa.types.is_union(self._array.type):
            raise identity.unsupported(f"{self._array.type} (Arrow)")
        elif re.search("date|time|duration", str(self._array.type)):
            try:
                self._array.to_pylist()
            except (OverflowError, ValueError) as error:
                raise BadValueError(f"a time inside a list is out of range: {error}") from None
        else:
            is_map = pa.types.is_map(self._array.type)
            from_arrow(self._array.values if is_map else self._array.flatten()).check_storable()

    def _describe(self) -> InPlace | None:
        return inplace.of_arrow(self._array)

    def _encode(self) -> Keys:
        array = self._array
        if not pa.types.is_nested(array.type) or pa.types.is_union(array.type):
            return encoders.arrow_keys(array, self.missing())
        if pa.types.is_map(array.type):
            array = array.cast(pa.list_(array.values.type))
        sizes = encoders.arrow_numbers(array.value_lengths())
        if (missing := self.missing()) is not None:
            sizes = np.where(missing, 0, sizes)
        items = from_arrow(array.flatten()).keys() if sizes.any() else Keys.of_nulls(0)
        return Keys.of_lists(starts(sizes), items).with_nulls(self.missing())


class ViewColumn(ArrowColumn):
    """String views, as Polars has them. They are copied only if more than hashes is needed."""

    def __init__(self, views: pa.Array) -> None:
        self._views = views

    @cached_property
    def _array(self) -> pa.Array:
        return inplace.without_views(self._views)

    def __len__(self) -> int:
        return len(self._views)

    def _find_missing(self) -> Array | None:
        return encoders.arrow_missing(self._views)

    def plain_values(self) -> list[Any]:
        return list(self._views.to_pylist())

    def uuid_form(self) -> Form | None:
        return form_of(self._views)

    def extract(self, rows: Array) -> Column:
        return ArrowColumn(inplace.without_views(self._views, rows))

    def _describe(self) -> InPlace | None:
        return inplace.of_arrow(self._views)


def joined(columns: Sequence[Column]) -> Column | None:
    """Plain columns or tables of one shape, end to end; None for any others."""
    first: Any = columns[0]
    parts: Sequence[Any] = columns
    if any(type(part) is not type(first) for part in parts):
        return None
    if type(first) is Table:
        if any(p.mask is not None or _shape(p) != _shape(first) for p in parts):
            return None
        fields = [joined(same) for same in zip(*(part.fields for part in parts), strict=True)]
        plain = [field for field in fields if field is not None]
        size = sum(map(len, parts))
        return Table(size, plain, first.names, first.dtypes) if len(plain) == len(fields) else None
    if type(first) is NumpyColumn and len({part._array.dtype for part in parts}) == 1:
        masks = [np.zeros(len(p), bool) if p._mask is None else p._mask for p in parts]
        return NumpyColumn(np.concatenate([part._array for part in parts]), np.concatenate(masks))
    if type(first) is ArrowColumn and all(p._array.type == first._array.type for p in parts):
        with suppress(pa.ArrowInvalid):  # 2 GB of text
            return ArrowColumn(pa.concat_arrays([part._array for part in parts]))
    return None


def _shape(table: Table) -> Any:
    return table.names, list(map(str, table.dtypes))


def from_arrow(array: pa.Array) -> Column:
    """The column for an Arrow array of any type."""
    kind, types = array.type, pa.types
    if types.is_integer(kind) or types.is_floating(kind) or types.is_boolean(kind):
        return NumpyColumn(encoders.arrow_numbers(array), encoders.arrow_missing(array))
    if types.is_dictionary(kind):
        indices = array.indices
        if len(array.dictionary) > 2 * len(array) and not types.is_string_view(kind.value_type):
            return from_arrow(array.dictionary.take(indices))  # cheaper than encoding all of it
        codes, mask = encoders.arrow_numbers(indices), encoders.arrow_missing(indices)
        return from_codes(from_arrow(array.dictionary), codes, mask)
    if types.is_struct(kind):
        fields = [from_arrow(field) for field in array.flatten()]
        names, dtypes = [field.name for field in kind], [field.type for field in kind]
        return Table(len(array), fields, names, dtypes, encoders.arrow_missing(array))
    if types.is_string_view(kind) or types.is_binary_view(kind):
        return ViewColumn(array)
    if types.is_run_end_encoded(kind):
        ends = encoders.arrow_numbers(array.run_ends)
        codes = np.searchsorted(ends, np.arange(array.offset, array.offset + len(array)), "right")
        return Taken(from_arrow(array.values), codes)
    if getattr(kind, "extension_name", None) in ("arrow.json", "arrow.fixed_shape_tensor"):
        return from_arrow(array.storage)
    return ArrowColumn(array)


def from_codes(dictionary: Column, codes: Array, mask: Array | None) -> Column:
    """A dictionary-encoded column. The codes under the mask may be anything."""
    if not len(dictionary):
        return ArrowColumn(pa.nulls(len(codes)))
    mask = either(mask, None)
    if mask is not None:
        codes = codes * ~mask
    unsigned = codes.view(f"u{codes.itemsize}")  # in which a negative code is above any other
    if unsigned.max(initial=0) >= min(len(dictionary), np.iinfo(codes.dtype).max + 1):
        raise BadValueError("a dictionary-encoded column has a code outside its dictionary")
    return Taken(dictionary, codes, mask)
