"""The rule that gives a text field its identity, whatever its neighbours are.

A field is a number if it is spelled as Python prints that number: `7`, `-3`, `7.0`, `1.1`,
`1e-05`. Every other field is text: `007`, `+7`, `1.10`, `1e5`, `NA`. Two different spellings are
therefore never one item, except for a whole number with and without `.0`.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mergeable.core.arrays import Array
from mergeable.files.fields.numerals import Numeral, are_all_text, classify
from mergeable.files.fields.parsing import keeping, strings, taken
from mergeable.values import styles
from mergeable.values.arrow import (
    arrow_keys,
    arrow_missing,
    arrow_numbers,
    arrow_valid,
    of_arrow,
    without_views,
)
from mergeable.values.inplace import InPlace, numpy_keys, of_numbers
from mergeable.values.keys import Keys
from mergeable.values.kinds import Kind

# Python prints an exponent only for a float below 1e-4 or from 1e16, and with two digits at least.
_AS_PRINTED = r"^[^e]*$|^-?[1-9](\.\d*[1-9])?e(-0[5-9]|-[1-9]\d\d?|\+1[6-9]|\+[2-9]\d|\+[1-3]\d\d)$"


class Spellings:
    """The rule for an array of strings. With `decimal_comma`, `1,5` is the number 1.5 too."""

    def __init__(self, texts: pa.Array, decimal_comma: bool = False) -> None:
        self._texts = texts
        self._as_text = of_arrow(texts)
        self._found: set[Numeral] = set()  # These are the numerals that occur, nulls aside.
        if self._as_text is None:
            return
        if are_all_text(self._as_text, decimal_comma):
            self._found = {Numeral.TEXT}
        else:
            self._numerals, self._words, self._found = classify(self._as_text, decimal_comma)

    def in_place(self) -> InPlace | None:
        """The values, if they are all text or all short integers."""
        if self._found == {Numeral.INTEGER}:
            return of_numbers(self._words, arrow_valid(self._texts))
        return self._as_text if self._found == {Numeral.TEXT} else None

    def keys(self) -> Keys:
        texts = self._texts
        if texts.type == pa.string_view():
            texts = without_views(texts)
        missing = arrow_missing(texts)
        if self._found <= {Numeral.TEXT}:
            return arrow_keys(texts)
        if self._found == {Numeral.INTEGER}:
            return numpy_keys(self._words, missing)
        if self._found <= {Numeral.INTEGER, Numeral.FLOAT}:
            kinds = np.array([Kind.NULL, Kind.INT, Kind.FLOAT], np.uint8)[self._numerals]
            whole = styles.style("int") if Numeral.INTEGER in self._found else styles.NONE
            return Keys.of_words(kinds, self._words, whole | styles.style("float"))
        parts = [(np.arange(len(texts)), arrow_keys(texts))]
        parts += [self._numbers(texts, numeral) for numeral in self._found - {Numeral.TEXT}]
        return Keys.scatter(len(texts), parts).with_nulls(missing)

    def first_number(self) -> int | None:
        """The row of a field that is, or is very like, a number."""
        return None if self._found <= {Numeral.TEXT} else int(np.argmax(self._numerals > 0))

    def _numbers(self, texts: pa.Array, numeral: Numeral) -> tuple[Array, Keys]:
        """The rows that are numbers of one numeral, and their keys."""
        rows = np.flatnonzero(self._numerals == int(numeral))
        if numeral == Numeral.INTEGER:
            return rows, numpy_keys(self._words[rows])
        if numeral == Numeral.FLOAT:
            return rows, numpy_keys(self._words[rows].view(np.float64))
        dotted = pc.replace_substring(taken(texts, rows), ",", ".")
        if numeral == Numeral.LONG_INTEGER:
            return rows, _long_integers(dotted)
        shortest, floats = _long_floats(dotted)
        return rows[shortest], numpy_keys(floats[shortest])


def field_value(text: str) -> object:
    """The rule for one field."""
    return Spellings(strings([text])).keys().to_list()[0]


def _long_integers(texts: pa.Array) -> Keys:
    digits = pc.replace_substring(texts, ".0", "")
    try:
        return numpy_keys(arrow_numbers(digits.cast(pa.uint64())))
    except pa.ArrowInvalid:
        return Keys.of_objects(list(map(int, digits.to_pylist())))


def _long_floats(texts: pa.Array) -> tuple[Array, Array]:
    """Which texts are the shortest spelling of a float, and those floats."""

    def digits(numbers: pa.Array) -> pa.Array:
        return pc.utf8_trim(pc.replace_substring_regex(numbers, r"e.*|[-.]", ""), "0")

    if pc.match_substring(texts, "e").true_count:
        texts = keeping(texts, _AS_PRINTED).fill_null(strings(["nan"], texts.type)[0])
    floats = texts.cast(pa.float64())
    printed = floats.cast(texts.type)
    shortest = arrow_numbers(pc.equal(printed, texts)).copy()
    if len(rows := np.flatnonzero(~shortest)):  # Arrow writes an exponent where Python does not.
        ours, theirs = digits(taken(printed, rows)), digits(taken(texts, rows))
        shortest[rows] = arrow_numbers(pc.equal(ours, theirs))
    return shortest & np.isfinite(arrow_numbers(floats)), arrow_numbers(floats)
