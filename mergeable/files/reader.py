"""What the readers of all formats share: a request, and the choice of columns."""

import lzma
import zipfile
import zlib
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Container, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from mergeable.core.errors import BadValueError, MissingError, SketchError, naming
from mergeable.core.storage import discreetly
from mergeable.files.fields.columns import MixedColumn, Rules, to_column
from mergeable.files.file import File
from mergeable.files.names import matches, place_of
from mergeable.files.notes import Notes
from mergeable.files.options import Options
from mergeable.files.parquet.coded import Coded
from mergeable.ingest.arrow import from_arrow
from mergeable.ingest.columns import Column, from_codes
from mergeable.ingest.names import no_such_column
from mergeable.ingest.table import Table

# A block is a number of rows, and for each place an Arrow array, a list, `Coded` or a `Column`.
Arrays = tuple[int, Mapping[Any, Any]]
Span = range | None  # This has the numbers of some parts of a file. None stands for all of it.


@dataclass
class Request:
    """What a sketch needs from each file."""

    columns: Sequence[Any] = ()  # These are names and positions.
    whole_rows: bool = False
    least_width: int = 1
    exact_types: bool = False  # This says whether 1 and 1.0 must stay apart.
    only: Mapping[Any, str] = field(default_factory=dict)  # Each column has its `Rules.only`.
    flat: bool = False  # With this, whole rows have a nested column's fields in its place.
    settled: bool = False  # With this, `columns` are already all those of whole rows.


class FileReader(ABC):
    """One file, whose layout is known.

    A column's place counts through `names`, then the folders' columns, and then `nested`.
    """

    names: list[Any]
    nested: Sequence[str] = ()  # These are the dotted names of the fields inside its columns.
    parents: Container[str] = ()  # These columns and fields hold only further fields.
    seen_whole = True  # This says whether the look at its head took in the whole file.
    open_ended = False  # This says whether a column may first turn up after the head.
    late: Container[str] = ()  # `look_further` found these fields to have values.
    nowhere: Container[Any] = ()  # No file is known to have these wanted columns.
    guesses: Sequence[str] = ()  # The user should hear of these.
    usual_types: Mapping[str, str] = {}
    decimal = ""  # `Rules` explains this and the next.
    typed = True

    def __init__(self, file: File, options: Options) -> None:
        self.file = file
        self.options = options

    @abstractmethod
    def arrays(self, span: Span) -> Iterator[Arrays]:
        """The needed columns of a span of the file, or of all of it for None, in bounded blocks."""

    def look_further(self, nested: bool) -> None:  # noqa: B027
        """Read the file for columns that turn up after its head, if its format allows any."""

    def spans(self) -> list[Span]:
        """One for each partition."""
        return [None]

    def tables(self, span: Span) -> Iterator[Column]:
        return (self._table(*block) for block in self.arrays(span))

    def stated_schema(self) -> pa.Schema | None:
        """A columnar file's own schema, with its key-value metadata. A text file states none."""
        return None

    def stated_types(self) -> dict[Any, pa.DataType] | None:
        """The type that a columnar file states for each chosen column that it has, by label.

        No rows are read. Folders' columns are not in a schema, and `Options.types` is not applied.
        """
        return None

    def all_names(self) -> list[Any]:
        return [*self.names, *self.folder_columns()]

    def name_at(self, place: int) -> Any:
        return self._known[place]

    def has(self, label: Any) -> bool:
        return isinstance(label, int) or bool(matches(label, [*self.all_names(), *self.nested]))

    def folder_columns(self) -> dict[str, str]:
        """The columns that folders named key=value give, as Hive writes them."""
        folders = self.file.plain_path.split("/")[:-1]
        pairs = (part.partition("=") for part in folders if "=" in part)
        return {key: unquote(value) for key, _, value in pairs if not matches(key, self.names)}

    def choose(self, request: Request, notes: Notes, optional: Container[Any] = ()) -> None:
        """Settle which columns are read and how. A missing one is an error, unless `optional`."""
        self.request = request
        self.notes = notes
        self.labels = list(request.columns)
        self._constants = dict(enumerate(self.folder_columns().values(), len(self.names)))
        self._known = [*self.all_names(), *self.nested]
        self._unseen: set[Any] = set()
        places = self._find([*self.labels, *self.options.types], optional)
        self._places = [places[label] for label in self.labels]
        types = {self._known.index(name): kind for name, kind in self.usual_types.items()}
        types |= {places[label]: kind for label, kind in self.options.types.items()}
        self.forced_types = types
        null = list(self.options.null) if self.typed else ["", *self.options.null]
        shared = self.decimal, self.typed, self.options.date_format, notes
        self._rules = [
            Rules(null, types.get(place), *shared, label, request.only.get(label))
            for label, place in zip(self.labels, self._places, strict=True)
        ]

    def _find(self, labels: list[Any], optional: Container[Any]) -> dict[Any, int]:
        """Each label's place. One that is not here gets a place after all others."""
        own = self.all_names()
        known = list(self._known)
        counts = Counter(known)
        places = {}
        exact = {name: place for place, name in enumerate(known) if counts[name] == 1}
        for label in dict.fromkeys(labels):
            if isinstance(label, str) and label in exact:
                places[label] = exact[label]
            elif isinstance(label, int) or matches(label, own):
                places[label] = place_of(label, own)
            elif matches(label, known) or not (self.open_ended or self._may_lack(label, optional)):
                places[label] = place_of(label, known)
            else:
                places[label] = len(self._known)
                self._known.append(label)
                self._unseen.add(label)
        return places

    def _may_lack(self, label: str, optional: Container[Any]) -> bool:
        """Without a header, nothing says that a column is not there."""
        return label in optional and any(isinstance(name, str) for name in self.names)

    def needed(self) -> list[int]:
        """The places of the columns to read from the file itself."""
        places = sorted(set(self._places).difference(self._constants))
        return [p for p in places if self.open_ended or self._known[p] not in self._unseen]

    def _table(self, size: int, arrays: Mapping[int, Any]) -> Column:
        fields = []
        dtypes = []
        absent = {}
        for label, place, rules in zip(self.labels, self._places, self._rules, strict=True):
            with naming(f"column {label!r}"):
                fields.append(self._field(size, arrays.get(place), place, rules))
            dtypes.append(None if rules.type else getattr(arrays.get(place), "type", None))
            if label in self.nowhere and _all_null(arrays.get(place)):
                absent[label] = no_such_column(label, [*self.all_names(), *self.nested])
        if self.request.whole_rows and len(fields) == 1 and not self.request.least_width:
            return fields[0]
        return _Rows(Table(size, fields, self.labels, dtypes), absent)

    def _field(self, size: int, array: Any, place: int, rules: Rules) -> Column:
        if place in self._constants:
            value = self._constants[place].replace("__HIVE_DEFAULT_PARTITION__", "") or None
            entry = to_column(pa.array([value], pa.string()), rules.without_notes())
            return from_codes(entry, np.zeros(size, np.int8), None)
        if array is None:
            return from_arrow(pa.nulls(size))
        if isinstance(array, Column):
            return array
        if isinstance(array, Coded):
            return array.column(rules)
        return MixedColumn(array, rules) if isinstance(array, list) else to_column(array, rules)


class EmptyReader(FileReader):
    """Stands for a file that has no columns, in case it gets some."""

    def __init__(self, file: File, options: Options, request: Request, notes: Notes) -> None:
        super().__init__(file, options)
        self.names = []
        self.labels = [*request.columns]
        self.request = request
        self.notes = notes

    def arrays(self, span: Span) -> Iterator[Arrays]:
        return iter(())


class _Rows(Table):
    """A column that all rows of all files lack is an error in the end."""

    def __init__(self, rows: Table, absent: dict[Any, MissingError]) -> None:
        super().__init__(rows.size, rows.fields, rows.names, rows.dtypes)
        self._absent = absent

    def lacks(self, names: Any) -> dict[Any, MissingError]:
        return {name: self._absent[name] for name in names if name in self._absent}


def _all_null(array: Any) -> bool:
    if isinstance(array, list):
        return array.count(None) == len(array)
    return array is None or array.null_count == len(array)


@contextmanager
def reading() -> Iterator[None]:
    """Turn the many ways in which a damaged file fails into one."""
    failures = pa.ArrowException, OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile
    try:
        with discreetly():
            yield
    except SketchError:
        raise
    except failures as error:
        reason = getattr(error, "strerror", None) or error
        raise BadValueError(f"cannot be read: {reason}") from error
