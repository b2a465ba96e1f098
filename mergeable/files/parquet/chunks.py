"""Reads a flat column of numbers, times or strings from its plain and dictionary pages.

Unlike Arrow's reader, this can leave any of them as codes into their dictionary. A sketch then
hashes each entry once, and counts the codes.
"""

from typing import TYPE_CHECKING, BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa

from mergeable.core.arrays import Array
from mergeable.files.parquet.coded import Coded, Dictionary
from mergeable.files.parquet.decoding import Decoder, Values, spread
from mergeable.files.parquet.pages import CODECS, Pages
from mergeable.values.arrow import array_of
from mergeable.values.inplace import NO_NULLS

if TYPE_CHECKING:
    from pyarrow.parquet import ColumnChunkMetaData, ColumnSchema

_TEXT = pa.string(), pa.large_string(), pa.string_view()
_WIDTHS = {"BYTE_ARRAY": 0, "INT32": 4, "FLOAT": 4, "INT64": 8, "DOUBLE": 8}
# Spark names BIT_PACKED for levels that a column does not have.
_ENCODINGS = {"PLAIN", "PLAIN_DICTIONARY", "RLE", "RLE_DICTIONARY", "BIT_PACKED"}
_ROWS_AN_ENTRY = 2  # Codes pay if a block has at least so many rows for each entry.


class SimpleColumn(NamedTuple):
    """A column that can be read here."""

    number: int  # This is its place among the chunks of a row group.
    type: pa.DataType
    width: int  # A stored value has so many bytes. This is 0 for strings.
    is_optional: bool


def as_simple(number: int, column: "ColumnSchema", dtype: pa.DataType) -> SimpleColumn | None:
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
    return SimpleColumn(number, dtype, width, bool(column.max_definition_level)) if suits else None


def is_usual(chunk: "ColumnChunkMetaData") -> bool:
    """Whether a chunk names only codecs and encodings that are read here."""
    return chunk.compression in CODECS and _ENCODINGS.issuperset(chunk.encodings)


def is_coded(chunk: "ColumnChunkMetaData") -> bool:
    """Whether strings take so little room that they must be codes throughout. Those are best left
    as codes, and each distinct string is then hashed once a block.
    """
    small = chunk.total_uncompressed_size < 3 * chunk.num_values
    return bool(chunk.physical_type == "BYTE_ARRAY" and chunk.has_dictionary_page and small)


class UnusualPageError(Exception):
    """A page is damaged, or has something that is not read here. Arrow can tell which."""


class ColumnReader:
    """One column of some row groups, which is read a block at a time."""

    def __init__(
        self,
        source: BinaryIO,
        simple: SimpleColumn,
        chunks: list["ColumnChunkMetaData"],
        is_remote: bool,
    ) -> None:
        self._column = simple
        self._type = simple.type
        if all(map(is_coded, chunks)) and not pa.types.is_dictionary(simple.type):
            self._type = pa.dictionary(pa.int32(), simple.type)
        self._dictionary: Dictionary | None = None  # This has the entries, once a block needs them.
        try:
            pages = [Pages(source, chunk, simple.is_optional, is_remote) for chunk in chunks]
        except EOFError as error:
            raise UnusualPageError(str(error)) from error
        self._decoder = Decoder(pages, simple.width)

    def read(self, rows: int) -> pa.Array | Coded:
        try:
            valid, values = self._decoder.read(rows)
        except (ValueError, EOFError) as error:
            raise UnusualPageError(str(error)) from error
        is_categorical = pa.types.is_dictionary(self._type)
        if not isinstance(values, Values):
            codes_pay = _ROWS_AN_ENTRY * self._decoder.entries.count <= rows
            if len(values) and (codes_pay or is_categorical):
                return Coded(self._type, self._entries(), values, valid, rows)
            values = self._decoder.look_up(values, rows)
        array = self._array(values, rows, valid)
        return array.dictionary_encode() if is_categorical else array

    def _entries(self) -> Dictionary:
        entries = self._decoder.entries
        if self._dictionary is None or len(self._dictionary.entries) < entries.count:
            self._dictionary = Dictionary(self._array(entries, entries.count, NO_NULLS))
        return self._dictionary

    def _array(self, values: Values, rows: int, valid: Array) -> pa.Array:
        dtype = self._column.type
        words = values.words[: rows + 1]
        if values.count == rows:
            valid = NO_NULLS
        else:
            if self._column.width:
                words[values.count] = 0
            spread(words, valid, rows, values.count)
        if self._column.width:
            return array_of(dtype, rows, valid, words.astype(f"u{dtype.byte_width}", copy=False))
        text = values.text[: words[rows]]
        if dtype in (pa.large_string(), pa.string_view()) or len(text) >= 2**31:
            return array_of(pa.large_string(), rows, valid, words, text)
        return array_of(pa.string(), rows, valid, words.astype(np.uint32), text)
