"""What the readers of all formats share: a request, and a piece of a file as a source."""

import lzma
import zipfile
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from mergeable.core.errors import BadValueError, SketchError, naming
from mergeable.files.cells import MixedColumn, Rules, to_column
from mergeable.files.names import matches, place_of
from mergeable.files.options import Options
from mergeable.files.paths import File
from mergeable.ingest.buffers import from_codes
from mergeable.ingest.columns import Column, Table
from mergeable.ingest.objects import ObjectColumn
from mergeable.ingest.sources import Readable, Source


@dataclass
class Request:
    """What a sketch needs from each file."""

    columns: Sequence[Any] = ()  # names and positions
    whole_rows: bool = False
    least_width: int = 1
    exact_types: bool = False  # whether 1 and 1.0 must stay apart
    only: Mapping[Any, str] = field(default_factory=dict)  # see `Rules.only`


class FileReader(ABC):
    """One file, whose layout is known."""

    names: list[Any]  # its columns
    seen_whole = True  # whether the look at its head took in all of it
    notes: Sequence[str] = ()

    def __init__(self, file: File, options: Options) -> None:
        self.file, self.options = file, options

    @abstractmethod
    def tables(self, span: Any) -> Iterator[Column]:
        """The rows of a span of the file, or of all of it for None, in bounded blocks."""

    def all_names(self) -> list[Any]:
        return [*self.names, *self._folder_columns()]

    def _folder_columns(self) -> dict[str, str]:
        """The columns that folders named key=value give, as Hive writes them."""
        pairs = (part.partition("=") for part in self.file.path.split("/")[:-1] if "=" in part)
        return {key: unquote(value) for key, _, value in pairs if not matches(key, self.names)}

    def choose(self, request: Request, *, decimal: str = "", typed: bool = True) -> None:
        """Settle which columns are read and how. A missing column is an error here."""
        self.labels = list(request.columns)
        self._scalar = request.whole_rows and len(self.labels) == 1 and not request.least_width
        names = self.all_names()
        self._constants = dict(enumerate(self._folder_columns().values(), len(self.names)))
        self._places = [place_of(label, names) for label in self.labels]
        types = {place_of(label, names): kind for label, kind in self.options.types.items()}
        null = list(self.options.null) if typed else ["", *self.options.null]
        self._rules = [
            Rules(null, types.get(place), decimal, typed, request.only.get(label))
            for label, place in zip(self.labels, self._places, strict=True)
        ]

    def needed(self) -> list[int]:
        """The places of the columns to read from the file itself."""
        return sorted(set(self._places).difference(self._constants))

    def table(self, size: int, arrays: Mapping[int, Any]) -> Column:
        """The requested columns, given an Arrow array or a list for each needed place."""
        fields, dtypes = [], []
        for label, place, rules in zip(self.labels, self._places, self._rules, strict=True):
            with naming(f"column {label!r}"):
                if place in self._constants:
                    value = self._constants[place].replace("__HIVE_DEFAULT_PARTITION__", "") or None
                    entry = to_column(pa.array([value], pa.string()), rules)
                    fields.append(from_codes(entry, np.zeros(size, np.int64), None))
                else:
                    array = arrays[place]
                    fields.append(
                        MixedColumn(array, rules)
                        if isinstance(array, list)
                        else to_column(array, rules)
                    )
            dtypes.append(None if rules.type else getattr(arrays.get(place), "type", None))
        return fields[0] if self._scalar else Table(size, fields, self.labels, dtypes)


@dataclass
class Piece(Readable):
    """A span of a file. It is small, and is opened only where it is read."""

    reader: FileReader
    span: Any = None

    @property
    def origin(self) -> str:
        return self.reader.file.name

    def open(self) -> Source:
        return _Tables(self.reader.tables(self.span))


@contextmanager
def reading() -> Iterator[None]:
    """Turn the many ways in which a damaged file fails into one."""
    try:
        yield
    except SketchError:
        raise
    except (
        pa.ArrowException,
        OSError,
        EOFError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
    ) as error:
        raise BadValueError(
            f"cannot be read: {getattr(error, 'strerror', None) or error}"
        ) from error


class _Tables(Source):
    one_shot = True

    def __init__(self, tables: Iterator[Column]) -> None:
        self._tables = filter(len, tables)

    def read(self, count: int, *, exact: bool = True) -> Column:
        with reading():
            return next(self._tables, ObjectColumn([]))
