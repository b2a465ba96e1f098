"""The rule that gives a text cell its identity, whatever its neighbours are.

A cell is a number if it is spelled as Python prints that number: `7`, `-3`, `7.0`, `1.1`,
`1e-05`. Every other cell is text: `007`, `+7`, `1.10`, `1e5`, `NA`. Two different spellings are
therefore never one item, except for a whole number with and without `.0`.
"""

import math
import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mergeable.core.arrays import Array
from mergeable.core.jit import i64, inline, kernel, load8, load64, u64
from mergeable.ingest.objects import ObjectColumn
from mergeable.values import inplace, styles
from mergeable.values.encoders import arrow_keys, arrow_missing, arrow_numbers, numpy_keys
from mergeable.values.inplace import InPlace, valid_bit
from mergeable.values.keys import Keys
from mergeable.values.kinds import Kind
from mergeable.values.numba_layouts import locate_string

_TEXT, _INTEGER, _FLOAT, _LONG_FLOAT, _LONG_INTEGER = range(5)
_EXPONENTIAL = r"^-?[1-9](\.\d*[1-9])?e(-0[5-9]|-[1-9]\d\d?|\+1[6-9]|\+[2-9]\d|\+[1-3]\d\d)$"
_WHOLE = re.compile(r"(?!-0$)(-?(?:0|[1-9][0-9]{0,75}))(?:\.0)?")
_FRACTION = re.compile(r"-?[0-9]{1,76}(?:\.[0-9]+)?(?:e[-+][0-9]+)?")
_MINUS, _COMMA, _DOT, _ZERO, _NINE, _E = map(ord, "-,.09e")
_POWERS = 10.0 ** np.arange(23)
_EACH_BYTE = u64(0x0101010101010101)


def field_value(cell: str, decimal_comma: bool) -> Any:
    """The rule for one cell. With `decimal_comma`, `1,5` is the number 1.5 too."""
    dotted = cell.replace(",", ".") if decimal_comma else cell
    if whole := _WHOLE.fullmatch(dotted):
        return int(whole[1])
    if not _FRACTION.fullmatch(dotted) or not math.isfinite(number := float(dotted)):
        return cell
    spellings = repr(number), np.format_float_positional(number)
    return number if dotted in spellings else cell


class Spellings:
    """The rule for an array of strings or of string views."""

    def __init__(self, cells: pa.Array, decimal_comma: bool) -> None:
        self._text, size = inplace.of_arrow(cells), len(cells)
        self._classes, self._words = np.zeros(size, np.uint8), np.empty(size, np.int64)
        self._counts = np.zeros(5, np.int64)
        if self._text is not None:
            found = self._classes, self._words, self._counts
            _classify(self._text.layout, self._text.valid, decimal_comma, *found)
        self._present = size - cells.null_count

    def in_place(self) -> InPlace | None:
        """If the cells are all text, or all short integers."""
        if self._text is None or not self._counts.any():
            return self._text
        if self._counts[_INTEGER] == self._present:
            return inplace.of_numbers(self._words, self._text.valid)
        return None

    def keys(self, cells: pa.Array) -> Keys:
        """`cells` are the same ones, but no views."""
        missing, classes, words = arrow_missing(cells), self._classes, self._words
        if not self._counts.any():
            return arrow_keys(cells, missing)
        if self._counts[_INTEGER] == self._present:
            return numpy_keys(words).with_nulls(missing)
        if self._counts[_INTEGER] + self._counts[_FLOAT] == self._present:
            kinds = np.array([Kind.NULL, Kind.INT, Kind.FLOAT], np.uint8)[classes]
            whole = styles.style("int") if self._counts[_INTEGER] else styles.NONE
            return Keys.of_words(kinds, words, whole | styles.style("float"))
        parts = [(np.arange(len(cells)), arrow_keys(cells, None))]
        for kind in np.flatnonzero(self._counts):
            rows = np.flatnonzero(classes == kind)
            if kind in (_INTEGER, _FLOAT):
                parts.append(
                    (rows, numpy_keys(words[rows].view("i8" if kind == _INTEGER else "f8")))
                )
                continue
            dotted = pc.replace_substring(cells.take(rows), ",", ".")
            if kind == _LONG_INTEGER:
                parts.append((rows, _long_integers(dotted)))
            else:
                shortest, floats = _long_floats(dotted)
                parts.append((rows[shortest], numpy_keys(floats[shortest])))
        return Keys.scatter(len(cells), parts).with_nulls(missing)

    def first_number(self) -> int | None:
        """The place of a cell that is, or is very like, a number."""
        return int(np.argmax(self._classes > 0)) if self._counts.any() else None


def field_keys(cells: pa.Array, decimal_comma: bool) -> Keys:
    return Spellings(cells, decimal_comma).keys(cells)


def _long_integers(cells: pa.Array) -> Keys:
    digits = pc.replace_substring(cells, ".0", "")
    try:
        return numpy_keys(arrow_numbers(digits.cast(pa.uint64())))
    except pa.ArrowInvalid:
        return ObjectColumn(list(map(int, digits.to_pylist()))).keys()


def _long_floats(cells: pa.Array) -> tuple[Array, Array]:
    """Which cells are the shortest spelling of a float, and those floats."""

    def digits(numbers: pa.Array) -> pa.Array:
        return pc.utf8_trim(pc.replace_substring_regex(numbers, r"e.*|[-.]", ""), "0")

    if (exponential := pc.match_substring(cells, "e")).true_count:
        right = pc.or_(pc.invert(exponential), pc.match_substring_regex(cells, _EXPONENTIAL))
        cells = pc.if_else(right, cells, "nan")
    floats = cells.cast(pa.float64())
    printed = floats.cast(cells.type)
    shortest = arrow_numbers(pc.equal(printed, cells)).copy()
    if len(rows := np.flatnonzero(~shortest)):  # Arrow writes an exponent where Python does not
        shortest[rows] = arrow_numbers(
            pc.equal(digits(printed.take(rows)), digits(cells.take(rows)))
        )
    return shortest & np.isfinite(arrow_numbers(floats)), arrow_numbers(floats)


@inline
def _has_letters(at: int) -> Any:
    """Whether any of eight bytes is a letter other than e."""
    word = load64(at)
    return (word >> u64(6) & _EACH_BYTE) * u64(0xFF) & (word ^ _EACH_BYTE * u64(_E))


@inline
def _read_digits(at: int, end: int, value: Any) -> Any:
    while at < end and _ZERO <= load8(at) <= _NINE:
        value, at = value * 10 + (i64(load8(at)) - _ZERO), at + 1
    return at, value


@kernel
def _classify(
    layout: Any, valid: Array, comma: bool, classes: Array, words: Array, counts: Array
) -> None:
    """Read the short numbers exactly, and mark the long ones for a closer look."""
    for i in range(len(classes)):
        present = valid_bit(valid, i)
        start, length = locate_string(layout, i, present)
        if length >= 8 and _has_letters(start) | _has_letters(start + length - 8):
            continue
        kind, word = _read_number(start, start + length, comma)
        if kind != _TEXT:
            classes[i], words[i] = kind, word
            counts[u64(kind)] += 1


@inline
def _read_number(start: int, end: int, comma: bool) -> tuple[int, Any]:
    sign = -1 if start < end and load8(start) == _MINUS else 1
    start += sign < 0
    point, whole = _read_digits(start, end, 0)
    length = point - start
    if not 0 < length <= 76 or (length > 1 and load8(start) == _ZERO):
        return _TEXT, 0
    stop, value = point, whole
    if point < end and (load8(point) == _DOT or (comma and load8(point) == _COMMA)):
        stop, value = _read_digits(point + 1, end, whole)
    places = max(stop - point - 1, 0)
    if stop < end:
        return _LONG_FLOAT if load8(stop) == _E and length == 1 and end - stop <= 5 else _TEXT, 0
    if stop == point or (places == 1 and load8(end - 1) == _ZERO):
        if length > 19 or (length == 19 and whole < 0):
            return _LONG_INTEGER, 0
        return _INTEGER if whole or sign > 0 or places else _TEXT, sign * whole  # none prints as -0
    if not places or load8(end - 1) == _ZERO:
        return _TEXT, 0
    if length + places > 15:
        return _LONG_FLOAT, 0
    # Both are exact floats, so the quotient is correctly rounded.
    return _FLOAT, np.float64(sign * value / _POWERS[places]).view(np.int64)
