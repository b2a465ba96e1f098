"""Files as pieces, each of which is one partition."""

import secrets
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from mergeable.core.errors import BadValueError, naming
from mergeable.files.file import File
from mergeable.files.notes import Notes
from mergeable.files.opening import is_small, look_at, open_files
from mergeable.files.options import Options
from mergeable.files.reader import EmptyReader, FileReader, Request, reading
from mergeable.ingest.columns import Column
from mergeable.ingest.objects import ObjectColumn
from mergeable.ingest.sources import Readable, Source

_CHANGED = "the file has changed since the job was planned; run it again"


@dataclass
class Files:
    """Files that have been found, and how to read them."""

    files: list[File]
    options: Options

    def pieces(self, request: Request, notes: Notes | None = None) -> list["Piece"]:
        pieces = []
        notes = notes or Notes()
        readers = {id(r.file): r for r in open_files(self.files, self.options, request, notes)}
        request = next((reader.request for reader in readers.values()), request)
        for file in self.files:
            reader = readers.get(id(file)) or EmptyReader(file, self.options, request, notes)
            with naming(reader.file.name), reading():
                spans = reader.spans()
            pieces += [Piece(reader, span) for span in (spans if len(spans) > 1 else [None])]
        return pieces

    def identity(self) -> str:
        """Equal only for the same content, read in the same way."""
        return repr((list(map(_identity, self.files)), self.options))


def _identity(file: File) -> Any:
    within = file.archive and _identity(file.archive)
    unknown = file.version.stamp is None and not within
    return file.name, file.location, secrets.token_hex(8) if unknown else file.version, within


@dataclass
class Piece(Readable):
    """A span of a file, or all of it. It is small, and is opened only where it is read."""

    reader: FileReader
    span: Any = None

    @property
    def origin(self) -> str:
        return self.reader.file.name

    def open(self) -> Source:
        return _Tables(self._tables())

    def _tables(self) -> Iterator[Column]:
        """A whole file that has changed is looked at anew. Parts of two versions never mix."""
        file = self.reader.file.as_it_is_now()
        reader: FileReader | None = self.reader
        doubtful = file.version.stamp is None and file.pipe is None
        if self.span is not None:
            _require_unchanged(file, self.reader.file)
        elif file.version != self.reader.file.version or doubtful:
            reader = _looked_at_again(file, self.reader)
        yield from () if reader is None else reader.tables(self.span)
        if not doubtful:
            _require_unchanged(file.as_it_is_now(), file)


def _looked_at_again(file: File, planned: FileReader) -> FileReader | None:
    reader = look_at(file, planned.options, planned.request, is_small([file]))
    if reader is not None:
        if not planned.labels and isinstance(planned, EmptyReader):
            raise BadValueError(_CHANGED)
        reader.nowhere = planned.nowhere
        labels = [*planned.labels, *planned.options.types]
        reader.choose(planned.request, planned.notes, [n for n in labels if not planned.has(n)])
    return reader


def _require_unchanged(now: File, earlier: File) -> None:
    if not now.still_holds(earlier.version):
        raise BadValueError(_CHANGED)


class _Tables(Source):
    one_shot = True

    def __init__(self, tables: Iterator[Column]) -> None:
        self._tables = filter(len, tables)

    def read(self, count: int, *, exact: bool = True) -> Column:
        with reading():
            return next(self._tables, ObjectColumn([]))
