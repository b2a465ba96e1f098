"""The rule that gives a text cell its identity, whatever its neighbours are.

A cell is a number if it is spelled as Python prints that number: `7`, `-3`, `7.0`, `1.1`,
`1e-05`. Every other cell is text: `007`, `+7`, `1.10`, `1e5`, `NA`. Two different spellings are
therefore never one item, except for a whole number with and without `.0`.
"""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mergeable.core.arrays import Array
from mergeable.core.jit import i64, inline, kernel
from mergeable.ingest.objects import ObjectColumn
from mergeable.values.encoders import arrow_keys, arrow_missing, arrow_numbers, numpy_keys
from mergeable.values.keys import Keys

_TEXT, _INTEGER, _FLOAT, _LONG_FLOAT, _LONG_INTEGER = range(5)
_EXPONENTIAL = r"^-?[1-9](\.\d*[1-9])?e(-0[5-9]|-[1-9]\d\d?|\+1[6-9]|\+[2-9]\d|\+[1-3]\d\d)$"
_MINUS, _COMMA, _DOT, _ZERO, _NINE, _E = map(ord, "-,.09e")
_POWERS = 10.0 ** np.arange(23)


def cell_keys(cells: pa.Array, decimal_comma: bool) -> Keys:
    """The keys of an array of strings. With `decimal_comma`, `1,5` is the number 1.5 too."""
    missing = arrow_missing(cells)
    text = arrow_keys(cells, None)
    if not len(text.offsets) or not _any_may_be_numbers(text.offsets, text.data):
        return text.with_nulls(missing)
    size = len(cells)
    classes, words = np.empty(size, np.uint8), np.empty(size, np.int64)
    _classify(text.buffers[1], text.data, decimal_comma, classes, words)
    present = np.ones(size, bool) if missing is None else ~missing
    if ((classes == _INTEGER) | ~present).all():
        return numpy_keys(words).with_nulls(missing)

    parts = [(np.arange(size), text)]
    for kind in (_INTEGER, _FLOAT, _LONG_FLOAT, _LONG_INTEGER):
        if not len(rows := np.flatnonzero((classes == kind) & present)):
            continue
        if kind in (_INTEGER, _FLOAT):
            parts.append((rows, numpy_keys(words[rows].view("i8" if kind == _INTEGER else "f8"))))
            continue
        dotted = pc.replace_substring(cells.take(rows), ",", ".")
        if kind == _LONG_INTEGER:
            parts.append((rows, _long_integers(dotted)))
        else:
            shortest, floats = _long_floats(dotted)
            parts.append((rows[shortest], numpy_keys(floats[shortest])))
    return Keys.scatter(size, parts).with_nulls(missing)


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

    plain = pc.invert(pc.match_substring(cells, "e"))
    cells = pc.if_else(pc.or_(plain, pc.match_substring_regex(cells, _EXPONENTIAL)), cells, "nan")
    floats = cells.cast(pa.float64())
    shortest = pc.and_(
        pc.is_finite(floats), pc.equal(digits(floats.cast(cells.type)), digits(cells))
    )
    return arrow_numbers(shortest), arrow_numbers(floats)


@kernel
def _any_may_be_numbers(offsets: Array, data: Array) -> bool:
    for i in range(len(offsets) - 1):
        start = np.uint64(offsets[i])
        if start < len(data) and _MINUS <= data[start] <= _NINE:
            return True
    return False


@inline
def _read_digits(data: Array, at: int, end: int, value: Any) -> Any:
    while at < end and _ZERO <= data[at] <= _NINE:
        value, at = value * 10 + (i64(data[at]) - _ZERO), at + 1
    return at, value


@kernel
def _classify(offsets: Array, data: Array, comma: bool, classes: Array, words: Array) -> None:
    """Read the short numbers exactly, and mark the long ones for a closer look."""
    floats = words.view(np.float64)
    for i in range(len(classes)):
        classes[i], start, end = _TEXT, offsets[i], offsets[i + 1]
        sign = -1 if start < end and data[start] == _MINUS else 1
        start += sign < 0
        point, whole = _read_digits(data, start, end, 0)
        length = point - start
        if not 0 < length <= 76 or (length > 1 and data[start] == _ZERO):
            continue
        stop, value = point, whole
        if point < end and (data[point] == _DOT or (comma and data[point] == _COMMA)):
            stop, value = _read_digits(data, point + 1, end, whole)
        places = max(stop - point - 1, 0)
        if stop < end:
            classes[i] = _LONG_FLOAT if data[stop] == _E and length == 1 else _TEXT
        elif stop == point or (places == 1 and data[end - 1] == _ZERO):
            if length > 19 or (length == 19 and whole < 0):
                classes[i] = _LONG_INTEGER
            elif whole or sign > 0 or places:  # no number is printed as -0
                classes[i], words[i] = _INTEGER, sign * whole
        elif places and data[end - 1] != _ZERO:
            if length + places > 15:
                classes[i] = _LONG_FLOAT
            else:  # both are exact floats, so the quotient is correctly rounded
                classes[i], floats[i] = _FLOAT, sign * value / _POWERS[places]
