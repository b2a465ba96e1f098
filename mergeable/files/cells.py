"""A file's column as a `Column`: nulls, forced types, and text that may spell a number."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import repeat
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mergeable.files import parsing
from mergeable.files.spelling import cell_keys
from mergeable.ingest.buffers import ArrowColumn, NumpyColumn, from_arrow, from_codes
from mergeable.ingest.columns import Column, Taken, either, with_nones
from mergeable.ingest.objects import ObjectColumn
from mergeable.values.encoders import arrow_missing, arrow_numbers
from mergeable.values.keys import Keys


@dataclass(frozen=True)
class Rules:
    """How the cells of one column are read."""

    null: Sequence[str] = ()
    type: str | None = None
    # "." or "," as the user said. Otherwise "" for dots, ".," where a comma would do too, and
    # ",?" where commas were seen, so that a dot may be grouping thousands.
    decimal: str = ""
    typed: bool = False  # whether the file tells strings from numbers
    only: str | None = None  # a pattern; as quantities, other cells are null instead of an error


def to_column(array: pa.Array, rules: Rules) -> Column:
    kind = array.type
    if pa.types.is_dictionary(kind):
        if len(array.dictionary) > 2 * len(array):
            return to_column(array.dictionary_decode(), rules)
        entries, indices = to_column(array.dictionary, rules), array.indices
        return from_codes(entries, arrow_numbers(indices), arrow_missing(indices))
    is_text = kind in (pa.string(), pa.large_string(), pa.string_view())
    if not is_text and rules.type is None:
        return _without_marks(array, rules.null)
    cells = array if kind in (pa.string(), pa.large_string()) else _as_text(array)
    cells = parsing.with_nulls(cells, _spellings(rules.null)) if rules.null else cells
    if rules.type in (None, "text"):
        return TextColumn(cells, rules)
    cells = parsing.with_nulls(cells, parsing.GAPS)
    if rules.type in ("int", "float"):
        cells = parsing.with_decimal_dots(cells, rules.decimal)
    return from_arrow(parsing.parse(cells, rules.type))


class TextColumn(ArrowColumn):
    """Strings, which are keys by the rule in `spelling`, and quantities by `parsing`."""

    def __init__(self, cells: pa.Array, rules: Rules) -> None:
        super().__init__(cells)
        self._rules = rules
        self._quantities: Column | None = None

    def values_at(self, rows: Any) -> list[Any]:
        return self.extract(rows).keys().to_list()

    def extract(self, rows: Any) -> Column:
        return TextColumn(self._array.take(rows), self._rules)

    def quantities(self) -> Column:
        if self._quantities is None:
            cells = parsing.with_nulls(pc.ascii_trim_whitespace(self._array), parsing.GAPS)
            only, decimal = self._rules.only, self._rules.decimal
            cells = parsing.with_decimal_dots(
                cells, decimal.replace(",?", ".,") if only else decimal
            )
            numbers = parsing.parse_only(cells, only) if only else parsing.parse_quantities(cells)
            self._quantities = from_arrow(numbers)
        return self._quantities

    def as_written(self) -> Column:
        return ArrowColumn(self._array) if self._rules.typed else self

    def _check_storable(self) -> None:
        """Any text can be stored."""

    def _describe(self) -> None:
        """Some cells may be numbers."""

    def _encode(self) -> Keys:
        if self._rules.type == "text":
            return super()._encode()
        return cell_keys(self._array, "," in self._rules.decimal)


class MixedColumn(ObjectColumn):
    """JSON values of several types. Each is read as it would be in a column of its own."""

    def __init__(self, items: list[Any], rules: Rules) -> None:
        self._written, self._rules = items, rules
        read = np.fromiter(items, object, len(items))
        scalars = (str, int, float, bool) if rules.type else (str, int, float)
        self._rows = np.flatnonzero(np.fromiter(map(scalars.__contains__, map(type, items)), bool))
        texts = [str(item).encode(errors="replace") for item in read[self._rows]]
        self._cells = to_column(pa.array(texts, pa.string()), rules)
        read[self._rows] = np.fromiter(self._cells.to_list(), object, len(texts))
        super().__init__(read.tolist())

    def take(self, rows: Any) -> Column:
        return Taken(self, rows)

    def extract(self, rows: Any) -> Column:
        return MixedColumn(list(map(self._written.__getitem__, rows.tolist())), self._rules)

    def as_written(self) -> Column:
        missing = self.missing()
        return self if self._rules.type else ObjectColumn(with_nones(self._written, missing))

    def quantities(self) -> Column:
        items = np.fromiter(repeat(None) if self._rules.only else self._written, object, len(self))
        items[self._rows] = np.fromiter(self._cells.quantities().to_list(), object, len(self._rows))
        return ObjectColumn(items.tolist())


def _as_text(array: pa.Array) -> pa.Array:
    """A typed column as text, with whole floats spelled as integers."""
    if not pa.types.is_floating(array.type):
        return array.cast(pa.large_string())
    whole = pc.and_(pc.equal(array, pc.floor(array)), pc.less(pc.abs(array), 2.0**63))
    integers = pc.if_else(whole, array, 0).cast(pa.int64(), safe=False).cast(pa.large_string())
    return parsing.with_nulls(pc.if_else(whole, integers, array.cast(pa.large_string())), ["nan"])


def _spellings(marks: Sequence[str]) -> list[str]:
    """The null marks, with -999.0 beside -999: they are one item."""
    wholes = [mark.removesuffix(".0") for mark in marks if re.fullmatch(r"-?\d+(\.0)?", mark)]
    return [*marks, *wholes, *(f"{whole}.0" for whole in wholes)]


def _without_marks(array: pa.Array, null: Sequence[str]) -> Column:
    """A typed column, where a null mark such as -999 may stand as a number."""
    column = from_arrow(array)
    if not null or (numbers := column.native()) is None or numbers.dtype.kind == "b":
        return column
    marks = [
        mark for mark in cell_keys(pa.array(null), False).to_list() if not isinstance(mark, str)
    ]
    marked = np.any([numbers == mark for mark in marks], axis=0) if marks else None
    return NumpyColumn(numbers, either(column.missing(), marked))
