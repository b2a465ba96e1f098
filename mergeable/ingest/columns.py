"""One block of one column, whatever container it came from.

A column converts itself only when asked, so a sampler never encodes the rows it skips.
"""

import sys
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from operator import methodcaller
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from mergeable.core.arrays import Array, objects
from mergeable.core.errors import BadTypeError, BadValueError, MissingError, naming
from mergeable.ingest.codes import occurrences
from mergeable.ingest.uuids import Form
from mergeable.values.hashing import hash_keys
from mergeable.values.inplace import InPlace
from mergeable.values.keys import Keys
from mergeable.values.styles import Styles

if TYPE_CHECKING:
    import pyarrow as pa


class Column(ABC):
    """A run of values, some of which may be null."""

    # Answers are remembered, since every group of a batch asks them of the same column.
    _keys: Keys | None = None
    _missing: tuple[Array | None] | None = None
    _in_place: tuple[InPlace | None] | None = None
    _storable = False

    @abstractmethod
    def __len__(self) -> int: ...

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_in_place": None}  # That holds pointers, and can be made again.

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

    def in_place(self) -> InPlace | None:
        """The values, if they can be hashed as they lie. Then `keys` cannot fail."""
        if self._in_place is None:
            self._in_place = (self._describe(),)
        return self._in_place[0]

    def hashes(self, seed: int) -> Array:
        """The hash of each value, in a column that has no nulls."""
        values = self.in_place()
        return hash_keys(self.keys(), seed) if values is None else values.hashes(seed)

    def styles(self) -> Styles:
        """Those of `keys`, in a column that has no nulls."""
        one_will_do = self.in_place() is not None  # Then they follow from the type.
        return (self.extract(np.zeros(1, np.int64)) if one_will_do else self).keys().styles

    def count_nulls(self) -> int | None:
        """If that is quicker than `keys`, raise what it would, and count the nulls."""
        return None if (values := self.in_place()) is None else values.count_nulls()

    def is_light(self) -> bool:
        """Whether hashing a longer block of this column would take no more memory."""
        return self.in_place() is not None

    def tally(self) -> tuple["Column", Array] | None:
        """For a column of codes, the entries that occur, nulls aside, and how often."""
        return None

    def take(self, rows: Array) -> "Column":
        """The values at the given positions."""
        return Taken(self, rows)

    def extract(self, rows: Array) -> "Column":
        """As `take`, but holding as little else as it can, so that it is small to send."""
        return self.take(rows)

    def followed_by(self, others: Sequence[Self]) -> "Column | None":
        """This column and others of its class end to end, if they are plain and of one type."""
        return None

    def to_list(self) -> list[Any]:
        """The values as plain Python objects, with None for every null."""
        return self.values_at(np.arange(len(self)))

    def to_arrow(self) -> "pa.Array":
        """The values in the type that they came in, or that Arrow infers. Raises its errors."""
        import pyarrow as pa

        numbers = self.native()
        return pa.array(self.to_list() if numbers is None else numbers)

    def values_at(self, rows: Array) -> list[Any]:
        """As `to_list`, for the given positions only."""
        return self.keys().take(rows).to_list()

    def resolve(self, rows: Array) -> tuple["Column", Array, Array | None]:
        """The column that holds the values at these positions, their places in it, and which of
        them are null whatever it holds.
        """
        return self, rows, None

    def uuid_form(self) -> Form | None:
        """The form in which the column may hold UUIDs."""
        return None

    def is_flat_array(self) -> bool:
        """Whether this is simply one NumPy or Arrow array, and not of lists."""
        return False

    def elements(self) -> "tuple[Column, Array] | None":
        """For a column of lists, their elements end to end, and how many each row has."""
        return None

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

    def as_text(self) -> "Column":
        """As `as_written`, and with the fields of a text file left as text too."""
        return self.as_written()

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

    def _describe(self) -> InPlace | None:
        return None

    def _find_missing(self) -> Array | None:
        return self.keys().missing()

    def _check_storable(self) -> None:
        self.keys()

    @abstractmethod
    def _encode(self) -> Keys: ...


class KeyColumn(Column):
    """Values that are encoded already."""

    def __init__(self, keys: Keys) -> None:
        self._given = keys

    def __len__(self) -> int:
        return self._given.size

    def _encode(self) -> Keys:
        return self._given


class Taken(Column):
    """Rows of another column by position: a selection, or a dictionary-encoded column."""

    def __init__(self, base: Column, rows: Array, mask: Array | None = None) -> None:
        self._base = base
        self._rows = rows
        self._mask = mask

    def __len__(self) -> int:
        return len(self._rows)

    def _find_missing(self) -> Array | None:
        inner = self._base.missing()
        return either(self._mask, None if inner is None else inner[self._rows])

    def values_at(self, rows: Array) -> list[Any]:
        mask = None if self._mask is None else self._mask[rows]
        return with_nones(self._base.values_at(self._rows[rows]), mask)

    def to_arrow(self) -> "pa.Array":
        import pyarrow as pa

        return self._base.to_arrow().take(pa.array(self._rows, mask=self._mask))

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
        return self._on(self._base.quantities())

    def as_written(self) -> Column:
        return self._on(self._base.as_written())

    def as_text(self) -> Column:
        return self._on(self._base.as_text())

    def table(self) -> "Table | None":
        table = self._base.table()
        return None if table is None else table.take(self._rows).masked(self._mask)

    def select(self, names: Sequence[Any]) -> "Table":
        return self._base.select(names).take(self._rows).masked(self._mask)

    def count_nulls(self) -> int | None:
        self._base.keys()  # This raises if a value has no identity.
        return 0 if (missing := self.missing()) is None else int(np.count_nonzero(missing))

    def is_light(self) -> bool:
        return len(self._base) <= len(self) // 4

    def tally(self) -> tuple[Column, Array] | None:
        if not self.is_light():
            return None
        counts = occurrences(self._rows, len(self._base))
        if self._mask is not None:
            counts -= occurrences(self._rows[np.flatnonzero(self._mask)], len(counts))
        if (missing := self._base.missing()) is not None:
            counts[missing] = 0
        return self._base.take(used := np.flatnonzero(counts)), counts[used]

    def _check_storable(self) -> None:
        self._base.check_storable()

    def _encode(self) -> Keys:
        return self._base.keys().take(self._rows).with_nulls(self._mask)

    def _on(self, base: Column) -> Column:
        """The same rows of another reading of the base."""
        return self if base is self._base else Taken(base, self._rows, self._mask)


class Present(Taken):
    """The values of a column that are not null. Their positions are found only if needed."""

    def __init__(self, base: Column, size: int) -> None:
        self._base = base
        self._size = size
        self._mask = None

    @cached_property
    def _rows(self) -> Array:  # type: ignore[override]
        missing = self._base.missing()
        return np.arange(self._size) if missing is None else np.flatnonzero(~missing)

    def __len__(self) -> int:
        return self._size

    def positions(self) -> Array:
        return self._rows

    def tally(self) -> tuple[Column, Array] | None:
        return self._base.tally()

    def _describe(self) -> InPlace | None:
        return self._base.in_place()

    def _find_missing(self) -> Array | None:
        return None

    def _encode(self) -> Keys:
        base, places, _ = self.resolve(slice(None))  # type: ignore[arg-type]
        return base.keys().take(places)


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
        self.size = size
        self.fields = fields
        self.names = names
        self.mask = mask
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

    def followed_by(self, others: Sequence[Self]) -> Column | None:
        parts = [self, *others]
        if any(part.mask is not None or part._shape() != self._shape() for part in parts):
            return None
        fields = [joined(same) for same in zip(*(part.fields for part in parts), strict=True)]
        plain = [field for field in fields if field is not None]
        size = sum(map(len, parts))
        return Table(size, plain, self.names, self.dtypes) if len(plain) == len(fields) else None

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

    @cached_property
    def _places(self) -> dict[Any, int]:
        """Of the names that occur once. A profile asks a wide table for each column in turn."""
        counts = Counter(self.names or ())
        return {name: place for place, name in enumerate(self.names or ()) if counts[name] == 1}

    def select(self, names: Sequence[Any]) -> "Table":
        try:
            places = [self._places[name] for name in names]
        except (KeyError, TypeError):
            labels = range(len(self.fields)) if self.names is None else self.names
            places = find_columns(names, labels)
        fields = [self.fields[place] for place in places]
        if self.mask is not None:
            fields = [Taken(field, np.arange(self.size), self.mask) for field in fields]
        return Table(self.size, fields, names, [self.dtypes[place] for place in places])

    def _shape(self) -> object:
        return self.names, list(map(str, self.dtypes))

    def _check_storable(self) -> None:
        self._each_field(methodcaller("check_storable"))

    def _encode(self) -> Keys:
        fields = self._each_field(methodcaller("keys"))
        return Keys.of_tuples(self.size, fields).with_nulls(self.mask)

    def _each_field(self, function: Callable[[Column], Any]) -> list[Any]:
        """A function's result for each field. An error says which of several columns it is in."""
        if self.names is None or len(self.names) == 1:
            return list(map(function, self.fields))
        results = []
        for name, field in zip(self.names, self.fields, strict=True):
            with naming(f"column {name!r}"):
                results.append(function(field))
        return results


def from_codes(dictionary: Column, codes: Array, mask: Array | None) -> Column:
    """A dictionary-encoded column. The codes under the mask may be anything."""
    if not len(dictionary):
        return KeyColumn(Keys.of_nulls(len(codes)))
    mask = either(mask, None)
    if mask is not None:
        codes = codes * ~mask
    unsigned = codes.view(f"u{codes.itemsize}")  # Here a negative code is above any other.
    if unsigned.max(initial=0) >= min(len(dictionary), np.iinfo(codes.dtype).max + 1):
        raise BadValueError("a dictionary-encoded column has a code outside its dictionary")
    return Taken(dictionary, codes, mask)


def joined(columns: Sequence[Column]) -> Column | None:
    """Plain columns or tables of one shape, end to end; None for any others."""
    first, *others = columns
    return first.followed_by(others) if set(map(type, columns)) == {type(first)} else None


def cells_of(field: Column, rows: Array) -> list[Any]:
    """A field's values; those of an Arrow struct are dicts, which keep their names."""
    values = field.values_at(rows)
    pa = sys.modules.get("pyarrow")
    if pa and isinstance(field, Table) and field.names and isinstance(field.dtypes[0], pa.DataType):
        return [value and dict(zip(field.names, value, strict=True)) for value in values]
    return values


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


def with_nones(items: list[Any], missing: Array | None, filler: object = None) -> list[Any]:
    """`items` with None, or another filler, wherever `missing` is true."""
    if missing is None:
        return items
    array = objects(items)
    array[missing] = objects([filler])
    return list(array.tolist())


def lone_field(column: Column) -> Column:
    """The values of a table that has one column. Any other column stays as it is."""
    if not isinstance(column, Table) or len(column.fields) != 1:
        return column
    (field,) = column.fields
    return field if column.mask is None else Taken(field, np.arange(len(column)), column.mask)
