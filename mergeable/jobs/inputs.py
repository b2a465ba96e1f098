"""The data of a job, and what the job needs from it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from itertools import starmap
from typing import Any, NamedTuple, TypeVar

import pyarrow as pa

from mergeable.files.pieces import Files
from mergeable.files.reader import FileReader, Request
from mergeable.ingest.blocks import Takes
from mergeable.ingest.sources import Readable
from mergeable.protocol.parts import leaves, named_columns, read_columns
from mergeable.protocol.sketch import Sketch

T = TypeVar("T")
Numbered = list[tuple[Any, int]]  # These are some partitions, each with its number.


class Partitions(NamedTuple):
    batches: list[Any]  # These are `Delayed` for dask, and otherwise pieces of files.
    column: Any = None  # Error messages give this name of a Series.
    readers: Sequence[FileReader] = ()  # For files, each batch has the reader of its file.


class Input(ABC):
    """What the planning of a sketch table asks of its data."""

    @abstractmethod
    def partitions(self, request: Request) -> Partitions: ...

    @abstractmethod
    def look_at(self, function: Callable[[Any, int], T], batches: Numbered) -> Sequence[T]:
        """`function(partition, number)` for some partitions, computed now."""

    def stated_types(self, by: list[Any]) -> dict[Any, pa.DataType | None]:
        """The types of those keys that have one before any partition is read."""
        return {}

    def stated_columns(self) -> dict[Any, Any]:
        """Every column's dtype, if those are known before any partition is read."""
        return {}


class FileInput(Input):
    """Files that this process reads itself."""

    def __init__(self, files: Files) -> None:
        self._files = files

    def partitions(self, request: Request) -> Partitions:
        pieces = self._files.pieces(request)
        return Partitions(pieces, readers=[piece.reader for piece in pieces])

    def look_at(self, function: Callable[[Any, int], T], batches: Numbered) -> Sequence[T]:
        return list(starmap(function, batches))


def request_for(template: Sketch) -> Request:
    sketches = leaves(template)
    whole_rows = read_columns(template) is None
    named = named_columns(template)
    pairs = whole_rows and any(leaf._takes is Takes.PAIRS for leaf in sketches)
    foreign = any(leaf._hash_name != Sketch._hash_name for leaf in sketches)
    return Request(named, whole_rows, 2 if pairs else int(bool(named)), foreign)


def origin(batch: Any, index: int) -> str:
    """How an error message refers to a partition."""
    return batch.origin if isinstance(batch, Readable) else f"partition {index}"
