"""Sources of columns, which are read one bounded block at a time. `containers` opens them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence, Sized
from itertools import islice
from typing import Any

from mergeable.ingest.columns import Column
from mergeable.ingest.names import find_columns
from mergeable.ingest.objects import ObjectColumn
from mergeable.ingest.table import Table

Names = Sequence[Any] | None  # These are the columns that are wanted of a table. None means all.


class Source(ABC):
    """Values to be read in order."""

    length: int | None = None  # It is None unless it is known before reading.
    one_shot = False  # This says whether reading uses the values up.

    @abstractmethod
    def read(self, count: int, *, exact: bool = True) -> Column:
        """The next `count` values, or all that are left: none at the end.

        Without `exact`, the read may stop sooner where that saves a copy.
        """


class Readable(ABC):
    """Something that becomes a source each time it is opened, such as a piece of a file."""

    @property
    @abstractmethod
    def origin(self) -> str:
        """How an error message refers to it."""

    @abstractmethod
    def open(self) -> Source: ...


class Slices(Source):
    """A container that can be cut anywhere. `cut` gives the column for a slice of its rows."""

    length: int

    def __init__(self, length: int, cut: Callable[[slice], Column]) -> None:
        self.length = length
        self._cut = cut
        self._position = 0

    def read(self, count: int, *, exact: bool = True) -> Column:
        start = self._position
        stop = self._position = min(start + count, self.length)
        return self._cut(slice(start, stop)) if start < stop else ObjectColumn([])


class Iteration(Source):
    """Any iterable."""

    def __init__(self, items: Iterable[Any]) -> None:
        self._items = iter(items)
        self._failure: Exception | None = None
        self.length = len(items) if isinstance(items, Sized) else None
        self.one_shot = self.length is None

    def read(self, count: int, *, exact: bool = True) -> Column:
        if self._failure is not None:
            raise self._failure
        block: list[Any] = []
        try:
            block.extend(islice(self._items, count))
        except Exception as error:
            if exact or not block:
                raise
            self._failure = error  # What it did yield is handed over first, or it would be lost.
        return ObjectColumn(block)


class Rows(Source):
    """A table, as one source for each field that is wanted.

    `open_field` gives the source and the dtype of the field at a position. If the `labels`
    are a `range`, the fields have no names.
    """

    def __init__(
        self,
        length: int,
        labels: Sequence[Any],
        wanted: Names,
        open_field: Callable[[int], tuple[Source, object]],
    ) -> None:
        places = range(len(labels)) if wanted is None else find_columns(wanted, labels)
        self.length = self._left = length
        self._fields = [open_field(place) for place in places]
        self._names = None if isinstance(labels, range) else [labels[place] for place in places]

    def read(self, count: int, *, exact: bool = True) -> Column:
        columns: list[Column] = []
        for field, _ in self._fields:
            columns.append(field.read(count, exact=exact))
            count = len(columns[0])  # The first field decides where the block ends.
            exact = True
        count = min(count, self._left)
        self._left -= count
        return Table(count, columns, self._names, [dtype for _, dtype in self._fields])
