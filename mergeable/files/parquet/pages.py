"""Fetches and decompresses the pages of a column chunk, which is one column of one row group.

The numbers of the headers' fields are those in `parquet.thrift`, in Parquet's specification.
"""

from collections.abc import Iterator
from enum import IntEnum
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple

import pyarrow as pa

from mergeable.files.parquet import snappy
from mergeable.files.parquet.decoding import read_header

if TYPE_CHECKING:
    from pyarrow.parquet import ColumnChunkMetaData

# pyarrow does not tell how many bytes it has decompressed, so damage could leave some unset.
# It checks that itself for Zstandard, and gzip ends with its size. Other codecs are left to Arrow.
CODECS = ("UNCOMPRESSED", "SNAPPY", "ZSTD", "GZIP")
_LOCAL_AHEAD = 2**14  # A local read takes so many more bytes, for the next header.


class PageType(IntEnum):
    DATA = 0
    DICTIONARY = 2
    DATA_V2 = 3


class Encoding(IntEnum):
    PLAIN = 0
    PLAIN_DICTIONARY = 2
    RLE = 3
    RLE_DICTIONARY = 8


class Page(NamedTuple):
    is_dictionary: bool
    size: int  # This counts the entries of a dictionary, or else the rows, nulls included.
    encoding: int
    levels: memoryview  # If the column may have nulls, these runs say which rows are present.
    values: memoryview


def pages_of(
    source: BinaryIO, chunk: "ColumnChunkMetaData", is_optional: bool, is_remote: bool
) -> Iterator[Page]:
    """The pages of a flat column. Raises `ValueError` or `EOFError` at one that is not as usual."""
    start = chunk.data_page_offset
    if chunk.has_dictionary_page and 0 < chunk.dictionary_page_offset < start:
        start = chunk.dictionary_page_offset
    size = chunk.total_compressed_size
    # A remote file costs a request for each read, so all of the chunk comes at once.
    stored = _Stored(source, start, size, size if is_remote else _LOCAL_AHEAD)
    codec = chunk.compression
    largest = chunk.total_uncompressed_size
    while True:
        header = stored.take_header()
        full_size = _size(header, 2)
        if full_size > largest:
            raise ValueError("a page is larger than its column")
        yield _page(header, stored.take(_size(header, 3)), full_size, codec, is_optional)


def _page(
    header: dict[int, Any], body: memoryview, size: int, codec: str, is_optional: bool
) -> Page:
    page_type = _size(header, 1)
    if page_type == PageType.DICTIONARY:
        own = header.get(7)
        return Page(True, _size(own, 1), _size(own, 2), body[:0], _decompressed(body, size, codec))
    if page_type == PageType.DATA:
        own = header.get(5)
        values = _decompressed(body, size, codec)
        levels = values[:0]
        if is_optional:
            if _size(own, 3) != Encoding.RLE:
                raise ValueError("a page's levels are not in runs")
            stop = 4 + int.from_bytes(values[:4], "little")
            levels, values = _split(values, stop)
        return Page(False, _size(own, 1), _size(own, 2), levels[4:], values)
    if page_type == PageType.DATA_V2:  # Its levels are never compressed.
        own = header.get(8)
        repetitions, rest = _split(body, _size(own, 6))
        levels, values = _split(rest, _size(own, 5))
        size -= len(repetitions) + len(levels)
        values = _decompressed(values, size, codec if header[8].get(7, True) else "UNCOMPRESSED")
        return Page(False, _size(own, 1), _size(own, 4), levels, values)
    raise ValueError("a page is of an unknown type")


def _size(struct: object, number: int) -> int:
    """A field that must be there, and must fit 31 bits."""
    value = struct.get(number) if isinstance(struct, dict) else None
    if type(value) is not int or not 0 <= value < 2**31:
        raise ValueError("a page's header is damaged")
    return value


def _split(data: memoryview, size: int) -> tuple[memoryview, memoryview]:
    if size > len(data):
        raise EOFError("a page ends too soon")
    return data[:size], data[size:]


def _decompressed(data: memoryview, size: int, codec: str) -> memoryview:
    if size <= 0:
        return data[:0]
    if codec == "UNCOMPRESSED":
        return _split(data, size)[0]
    if codec == "SNAPPY":
        return snappy.decompress(data, size).data
    if codec == "GZIP" and int.from_bytes(data[-4:], "little") != size:
        raise ValueError("a page does not have the size that its header says")
    try:
        return memoryview(pa.decompress(data, size, codec)).cast("B")
    except OSError as error:
        raise ValueError(f"a page cannot be decompressed: {error}") from None


class _Stored:
    """Some bytes of a file, which are taken in order."""

    def __init__(self, source: BinaryIO, start: int, size: int, ahead: int) -> None:
        if start < 0 or not 0 <= size <= source.seek(0, 2) - start:
            raise EOFError("a column ends after the file")
        self._source = source
        self._position = start
        self._stop = start + size
        self._ahead = ahead
        self._held = memoryview(b"")  # These bytes have been fetched, from `_position` on.

    def take(self, size: int) -> memoryview:
        if size > len(self._held):
            self._fetch(size)
        taken, self._held = _split(self._held, size)
        self._position += size
        return taken

    def take_header(self) -> dict[int, Any]:
        """A header's length is known only once it has been read."""
        while True:
            try:
                header, size = read_header(self._held)
            except EOFError:
                held = len(self._held)
                self._fetch(2 * held)
                if len(self._held) <= held:
                    raise
            else:
                self.take(size)
                return header

    def _fetch(self, least: int) -> None:
        self._source.seek(self._position)
        size = min(least + self._ahead, self._stop - self._position)
        self._held = memoryview(self._source.read(size))
