"""Reads a flat column of numbers, times or strings from its plain and dictionary pages.

Unlike Arrow's reader, this can leave any of them as codes into their dictionary. A sketch then
hashes each entry once, and counts the codes.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa

from mergeable.core.arrays import Array
from mergeable.files.parquet.coded import Coded, Dictionary
from mergeable.files.parquet.decoding import Runs, Values, spread
from mergeable.files.parquet.pages import CODECS, Encoding, Page
from mergeable.values.arrow import array_of
from mergeable.values.inplace import NO_NULLS

if TYPE_CHECKING:
    from pyarrow.parquet import ColumnChunkMetaData, ColumnSchema

_TEXT = pa.string(), pa.large_string(), pa.string_view()
_WIDTHS = {"BYTE_ARRAY": 0, "INT32": 4, "FLOAT": 4, "INT64": 8, "DOUBLE": 8}
_ENCODINGS = {*Encoding.__members__, "BIT_PACKED"}  # Spark names this for levels that are absent.
_ROWS_AN_ENTRY = 4  # Codes pay if a block has at least so many rows for each entry.


class Leaf(NamedTuple):
    """A column that can be read here."""

    number: int  # This is its place among the chunks of a row group.
    type: pa.DataType
    width: int  # A stored value has so many bytes. This is 0 for strings.
    is_optional: bool


def leaf_of(number: int, column: "ColumnSchema", dtype: pa.DataType) -> Leaf | None:
    """A top-level column, if its stored values are those of its Arrow type as they are."""
    width = _WIDTHS.get(column.physical_type)
    if width is None or column.max_repetition_level or column.max_definition_level > 1:
        return None
    if not width:
        suits = (dtype.value_type if pa.types.is_dictionary(dtype) else dtype) in _TEXT
    elif column.physical_type in ("FLOAT", "DOUBLE"):
        suits = pa.types.is_floating(dtype) and dtype.byte_width == width
    elif pa.types.is_integer(dtype):
        suits = max(dtype.byte_width, 4) == width
    else:
        suits = pa.types.is_temporal(dtype) and dtype.byte_width == width
    return Leaf(number, dtype, width, bool(column.max_definition_level)) if suits else None


def is_usual(chunk: "ColumnChunkMetaData") -> bool:
    """Whether a chunk names only codecs and encodings that are read here."""
    return chunk.compression in CODECS and _ENCODINGS.issuperset(chunk.encodings)


class UnusualPageError(Exception):
    """A page is damaged, or has something that is not read here. Arrow can tell which."""


class Chunk:
    """One column of one row group, which is read a block at a time."""

    def __init__(self, pages: Iterator[Page], leaf: Leaf, bytes_a_row: float) -> None:
        self._pages = pages
        self._leaf = leaf
        self._bytes_a_row = bytes_a_row
        self._entries: Values | None = None
        self._dictionary: Dictionary | None = None  # This has the entries, once a block needs them.

        # These are what is left of the current page. It has either codes or plain values.
        self._rows_left = 0
        self._levels: Runs | None = None
        self._codes: Runs | None = None
        self._plain = memoryview(b"")

    def read(self, rows: int) -> pa.Array | Coded:
        try:
            return self._read(rows)
        except (ValueError, EOFError) as error:
            raise UnusualPageError(str(error)) from error

    def _read(self, rows: int) -> pa.Array | Coded:
        present = np.empty(rows, np.uint8)
        codes = np.empty(rows, np.uint32)
        waiting = 0  # So many codes have not been looked up.
        values = None
        done = 0
        while done < rows:
            while not self._rows_left:
                self._turn_to(next(self._pages))
            count = step = min(self._rows_left, rows - done)
            if self._levels is not None:
                count = self._levels.read_flags(present[done : done + step])
            if self._codes is not None:
                self._codes.read_codes(codes[waiting : waiting + count], self._entry_count())
                waiting += count
            else:
                values = self._with_entries(values, rows, codes[:waiting])
                waiting = 0
                self._plain = self._plain[values.add_plain(self._plain, count) :]
            self._rows_left -= step
            done += step
        if values is None and self._entries is not None and waiting and self._codes_pay(rows):
            return self._coded(self._entries, codes[:waiting], present)
        array = self._array(self._with_entries(values, rows, codes[:waiting]), present)
        return array.dictionary_encode() if pa.types.is_dictionary(self._leaf.type) else array

    def _turn_to(self, page: Page) -> None:
        if page.is_dictionary:
            is_plain = page.encoding in (Encoding.PLAIN, Encoding.PLAIN_DICTIONARY)
            if self._entries is not None or not is_plain or 4 * page.size > len(page.values):
                raise ValueError("a dictionary is damaged")
            self._entries = Values(self._leaf.width, page.size)
            self._entries.add_plain(page.values, page.size)
            return
        self._rows_left = page.size
        self._levels = Runs(page.levels, 1) if self._leaf.is_optional else None
        if page.encoding == Encoding.PLAIN:
            self._codes = None
            self._plain = page.values
        elif page.encoding in (Encoding.RLE_DICTIONARY, Encoding.PLAIN_DICTIONARY):
            # The first byte is the width of a code. A page of nulls may lack it.
            self._codes = Runs(page.values[1:], int.from_bytes(page.values[:1]))
        else:
            raise ValueError("a page has an unknown encoding")

    def _entry_count(self) -> int:
        return 0 if self._entries is None else self._entries.count

    def _codes_pay(self, rows: int) -> bool:
        is_small = _ROWS_AN_ENTRY * self._entry_count() <= rows
        return is_small or pa.types.is_dictionary(self._leaf.type)

    def _with_entries(self, values: Values | None, rows: int, codes: Array) -> Values:
        """A block's values so far, with the entries that some codes name after them."""
        if values is None:
            values = Values(self._leaf.width, rows, int(1.1 * rows * self._bytes_a_row))
        if self._entries is not None:
            values.add_entries(self._entries, codes)
        return values

    def _coded(self, entries: Values, codes: Array, present: Array) -> Coded:
        if self._dictionary is None:
            self._dictionary = Dictionary(self._array(entries, np.ones(entries.count, np.uint8)))
        has_nulls = len(codes) < len(present)
        return Coded(self._leaf.type, self._dictionary, codes, present if has_nulls else None)

    def _array(self, values: Values, present: Array) -> pa.Array:
        rows = len(present)
        dtype = self._leaf.type
        words = values.words
        valid = NO_NULLS
        if values.count < rows:
            if self._leaf.width:
                words[values.count] = 0
            spread(words, present, values.count)
            valid = np.packbits(present, bitorder="little")
        if self._leaf.width:
            return array_of(dtype, rows, valid, words.astype(f"u{dtype.byte_width}", copy=False))
        text = values.text[: words[rows]]
        if dtype in (pa.large_string(), pa.string_view()) or len(text) >= 2**31:
            return array_of(pa.large_string(), rows, valid, words, text)
        return array_of(pa.string(), rows, valid, words.astype(np.uint32), text)
