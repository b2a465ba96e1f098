"""One block of one column, whatever container it came from.

A column converts itself only when asked, so a sampler never encodes the rows it skips.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from operator import methodcaller
from typing import Any

import numpy as np
import pyarrow as pa

from mergeable.core.arrays import Array, starts
from mergeable.core.errors import BadTypeError, BadValueError, MissingError, naming
from mergeable.values import encoders, identity
from mergeable.values.keys import Keys


class Column(ABC):
    """A run of values, some of which may be null."""

    # Answers are remembered, since every group of a batch asks them of the same column.
    _keys: Keys | None = None
    _missing: tuple[Array | None] | None = None
    _storable = False

    @abstractmethod
    def __len__(self) -> int: ...

    def keys(self) -> Keys:
        """The identity of each value."""
        if self._keys is None:
            self._keys = self._encode()
        return self._keys

    def missing(self) -> Array | None:
        """Which values are null; None if none is."""
        if self._missing is None:
            self._missing = (self._find_missing(),)
        return self._missing[0]

    def take(self, rows: Array) -> "Column":
        """The values at the given positions."""
        return Taken(self, rows)

    def extract(self, rows: Array) -> "Column":
        """As `take`, but holding as little else as it can, so that it is small to send."""
        return self.take(rows)

    def to_list(self) -> list[Any]:
        """The values as plain Python objects, with None for every null."""
        return self.values_at(np.arange(len(self)))

    def values_at(self, rows: Array) -> list[Any]:
        """As `to_list`, for the given positions only."""
        return self.keys().take(rows).to_list()

    def resolve(self, rows: Array) -> tuple["Column", Array, Array | None]:
        """The column that holds the values at these positions, their places in it, and which of
        them are null whatever it holds.
        """
        return self, rows, None

    def is_nested(self) -> bool:
        """Whether this is an Arrow column of lists or maps."""
        return False

    def native(self) -> Array | None:
        """The values as a NumPy array of plain numbers, if they are; arbitrary where null."""
        return None

    def quantities(self) -> "Column":
        """The column for a use that needs numbers or times. A file's text is parsed here."""
        return self

    def as_written(self) -> "Column":
        """The column with a typed file's strings left as text, even where they spell numbers."""
        return self

    def table(self) -> "Table | None":
        """The values split into fields, if they are rows of one width."""
        return None

    def select(self, names: Sequence[Any]) -> "Table":
        """The named fields of these rows."""
        table = self.table()
        if table is None:
            raise not_a_table(names)
        return table.select(names)

    def lacks(self, names: Sequence[Any]) -> dict[Any, MissingError] | None:
        """For dict records, the names that none of them has, each with its error."""
        return None

    def check_storable(self) -> None:
        """Raise unless every value can be kept in a sample."""
        if not self._storable:
            self._check_storable()
            self._storable = True

    def _find_missing(self) -> Array | None:
        return self.keys().missing()

    def _check_storable(self) -> None:
        self.keys()

    @abstractmethod
    def _encode(self) -> Keys: ...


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

    def extract(self, rows: Array) -> Column:
        return NumpyColumn(self._array[rows], None if self._mask is None else self._mask[rows])

    def native(self) -> Array | None:
        plain = self._array.dtype.kind in "biuf" and self._array.itemsize <= 8
        return self._array if plain else None

    def _check_storable(self) -> None:
        if self.native() is None:
            self.keys()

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


class Taken(Column):
    """Rows of another column by position: a selection, or a dictionary-encoded column."""

    def __init__(self, base: Column, rows: Array, mask: Array | None = None) -> None:
        self._base, self._rows, self._mask = base, rows, mask

    def __len__(self) -> int:
        return len(self._rows)

    def _find_missing(self) -> Array | None:
        inner = self._base.missing()
        return either(self._mask, None if inner is None else inner[self._rows])

    def values_at(self, rows: Array) -> list[Any]:
        mask = None if self._mask is None else self._mask[rows]
        return with_nones(self._base.values_at(self._rows[rows]), mask)

    def extract(self, rows: Array) -> Column:
        used, places = np.unique(self._rows[rows], return_inverse=True)
        mask = None if self._mask is None else either(self._mask[rows], None)
        return Taken(self._base.extract(used), places, mask)

    def resolve(self, rows: Array) -> tuple[Column, Array, Array | None]:
        base, places, mask = self._base.resolve(self._rows[rows])
        return base, places, either(mask, None if self._mask is None else self._mask[rows])

    def native(self) -> Array | None:
        numbers = self._base.native()
        return None if numbers is None else numbers[self._rows]

    def quantities(self) -> Column:
        base = self._base.quantities()
        return self if base is self._base else Taken(base, self._rows, self._mask)

    def as_written(self) -> Column:
        base = self._base.as_written()
        return self if base is self._base else Taken(base, self._rows, self._mask)

    def table(self) -> "Table | None":
        table = self._base.table()
        return None if table is None else table.take(self._rows).masked(self._mask)

    def select(self, names: Sequence[Any]) -> "Table":
        return self._base.select(names).take(self._rows).masked(self._mask)

    def _check_storable(self) -> None:
        self._base.check_storable()

    def _encode(self) -> Keys:
        return self._base.keys().take(self._rows).with_nulls(self._mask)


class Table(Column):
    """Rows made of fields. `mask` marks rows that are null as a whole.

    Fields without names, as in a 2-D array or a list of tuples, are named by position. `dtypes`
    describes each field for `to_pandas`, with None where nothing is known.
    """

    def __init__(
        self,
        size: int,
        fields: Sequence[Column],
        names: Sequence[Any] | None = None,
        dtypes: Sequence[Any] | None = None,
        mask: Array | None = None,
    ) -> None:
        self.size, self.fields, self.names, self.mask = size, fields, names, mask
        self.dtypes = [None] * len(fields) if dtypes is None else dtypes

    def __len__(self) -> int:
        return self.size

    def _find_missing(self) -> Array | None:
        return self.mask

    def take(self, rows: Array) -> "Table":
        fields = [field.take(rows) for field in self.fields]
        mask = None if self.mask is None else either(self.mask[rows], None)
        return Table(len(rows), fields, self.names, self.dtypes, mask)

    def extract(self, rows: Array) -> "Table":
        table = self.take(rows)
        table.fields = [field.extract(rows) for field in self.fields]
        return table

    def masked(self, mask: Array | None) -> "Table":
        """This table with more rows null."""
        return Table(self.size, self.fields, self.names, self.dtypes, either(self.mask, mask))

    def values_at(self, rows: Array) -> list[Any]:
        fields = [cells_of(field, rows) for field in self.fields]
        tuples = list(zip(*fields, strict=True)) if fields else [()] * len(rows)
        return with_nones(tuples, None if self.mask is None else self.mask[rows])

    def quantities(self) -> "Table":
        fields = [field.quantities() for field in self.fields]
        return Table(self.size, fields, self.names, self.dtypes, self.mask)

    def table(self) -> "Table":
        return self

    def select(self, names: Sequence[Any]) -> "Table":
        places = find_columns(names, range(len(self.fields)) if self.names is None else self.names)
        fields = [self.fields[place] for place in places]
        if self.mask is not None:
            fields = [Taken(field, np.arange(self.size), self.mask) for field in fields]
        return Table(self.size, fields, names, [self.dtypes[place] for place in places])

    def _check_storable(self) -> None:
        self._each_field("check_storable")

    def _encode(self) -> Keys:
        return Keys.of_tuples(self.size, self._each_field("keys")).with_nulls(self.mask)

    def _each_field(self, method: str) -> list[Any]:
        if self.names is None or len(self.names) == 1:
            return [getattr(field, method)() for field in self.fields]
        results = []
        for name, field in zip(self.names, self.fields, strict=True):
            with naming(f"column {name!r}"):
                results.append(getattr(field, method)())
        return results


def cells_of(field: Column, rows: Array) -> list[Any]:
    """A field's values; those of an Arrow struct are dicts, which keep their names."""
    cells = field.values_at(rows)
    if isinstance(field, Table) and field.names and isinstance(field.dtypes[0], pa.DataType):
        return [cell and dict(zip(field.names, cell, strict=True)) for cell in cells]
    return cells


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
        return ArrowColumn(
            array.cast("large_utf8" if types.is_string_view(kind) else "large_binary")
        )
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
        codes = np.where(mask, 0, codes)
    if len(codes) and not 0 <= codes.min() <= codes.max() < len(dictionary):
        raise BadValueError("a dictionary-encoded column has a code outside its dictionary")
    return Taken(dictionary, codes, mask)


def find_columns(wanted: Sequence[Any], available: Sequence[Any]) -> list[int]:
    """The position of each wanted name."""
    names = list(available)
    for name in wanted:
        if name not in names:
            raise no_such_column(name, names)
        if names.count(name) > 1:
            raise MissingError(f"{names.count(name)} columns are named {name!r}")
    return [names.index(name) for name in wanted]


def no_such_column(name: Any, available: Sequence[Any] | Mapping[Any, Any]) -> MissingError:
    listed = ", ".join(map(repr, list(available)[:30])) + (", ..." if len(available) > 30 else "")
    return MissingError(f"no column {name!r}; the columns are {listed or 'none'}")


def not_a_table(names: Sequence[Any]) -> BadTypeError:
    return BadTypeError(
        f"cannot find column {', '.join(map(repr, names))}: the data is not a table, dict "
        "records or tuples of one length"
    )


def either(a: Array | None, b: Array | None) -> Array | None:
    """The union of two masks, where None means that nothing is masked."""
    mask = b if a is None else a
    if a is not None and b is not None:
        mask = a | b
    return mask if mask is not None and mask.any() else None


def with_nones(items: list[Any], missing: Array | None) -> list[Any]:
    """`items` with None wherever `missing` is true."""
    if missing is None:
        return items
    objects = np.fromiter(items, object, len(items))
    objects[missing] = None
    return list(objects.tolist())
