"""One block of one column, whatever container it came from.

A column converts itself only when asked, so a sampler never encodes the rows it skips.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from mergeable.core.arrays import Array, objects
from mergeable.core.errors import BadValueError, MissingError
from mergeable.ingest.codes import occurrences
from mergeable.ingest.names import not_a_table
from mergeable.ingest.uuids import Form
from mergeable.values.hashing import hash_keys
from mergeable.values.inplace import InPlace
from mergeable.values.keys import Keys
from mergeable.values.styles import Styles

if TYPE_CHECKING:
    import pyarrow as pa

    from mergeable.ingest.table import Table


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
        if self.in_place() is None:
            return self.keys().styles
        if (styles := self.styles_of_type()) is not None:
            return styles
        return self.extract(np.zeros(1, np.int64)).keys().styles

    def styles_of_type(self) -> Styles | None:
        """All values that are `in_place` have the same styles. These are they, if the type says."""
        return None

    def count_nulls(self) -> int | None:
        """If that is quicker than `keys`, raise what it would, and count the nulls."""
        return None if (values := self.in_place()) is None else values.count_nulls()

    def is_light(self) -> bool:
        """Whether hashing a longer block of this column would take no more memory."""
        return self.in_place() is not None

    def tally(self) -> tuple["Column", Array] | None:
        """For a column of codes, the entries that occur, nulls aside, and how often."""
        return None

    def occurring(self) -> "Column | None":
        """As `tally`, without the counts."""
        return None if (tally := self.tally()) is None else tally[0]

    def without_nulls(self, size: int) -> "Present":
        """The values that are not null, of which there are `size`."""
        return Present(self, size)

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
        return either(self._mask, None if inner is None else inner.take(self._rows))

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
        return None if numbers is None else numbers.take(self._rows)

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

    def occurring(self) -> Column | None:
        return self._base.occurring()

    def styles_of_type(self) -> Styles | None:
        return self._base.styles_of_type()

    def _describe(self) -> InPlace | None:
        return self._base.in_place()

    def _find_missing(self) -> Array | None:
        return None

    def _encode(self) -> Keys:
        base, places, _ = self.resolve(slice(None))  # type: ignore[arg-type]
        return base.keys().take(places)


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
