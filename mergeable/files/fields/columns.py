"""A file's column as a `Column`: nulls, forced types, and text that may spell a number."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import repeat
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mergeable.files.fields import parsing
from mergeable.files.fields.spelling import Spellings, field_keys, field_value
from mergeable.files.notes import Notes
from mergeable.ingest.buffers import ArrowColumn, NumpyColumn, from_arrow, from_codes
from mergeable.ingest.columns import Column, Taken, either, with_nones
from mergeable.ingest.objects import ObjectColumn
from mergeable.values.encoders import arrow_missing, arrow_numbers
from mergeable.values.inplace import InPlace, of_arrow, without_views
from mergeable.values.keys import Keys

_FEW = 4096  # values, which are not worth loading a kernel for


@dataclass(frozen=True)
class Rules:
    """How the cells of one column are read."""

    null: Sequence[str] = ()
    type: str | None = None
    # "." or "," as the user said. Otherwise "" for dots, ".," where a comma would do too, and
    # ",?" where commas were seen, so that a dot may be grouping thousands. "?" is for dots with a
    # delimiter that does not tell.
    decimal: str = ""
    typed: bool = False  # whether the file tells strings from numbers
    date_format: str | None = None
    notes: Notes = field(default_factory=lambda: Notes(quiet=True))
    label: Any = None
    only: str | None = None  # a pattern; as quantities, other cells are null instead of an error

    def note_retyped(self, cell: str | None) -> None:
        if self.typed and cell and field_value(cell, False) != cell:
            label = self.label
            self.notes.say(
                f"column {label!r} has strings such as {cell!r} that count as numbers here, unlike "
                f"in a DataFrame; to keep them, give types={{{label!r}: 'text'}} or --type",
                (label, "retyped"),
            )

    def without_notes(self) -> "Rules":
        return replace(self, notes=Notes(quiet=True))


def to_column(array: pa.Array, rules: Rules) -> Column:
    kind = array.type
    if pa.types.is_dictionary(kind):
        if len(array.dictionary) > 2 * len(array):
            return to_column(array.dictionary_decode(), rules)
        entries, indices = to_column(array.dictionary, rules), array.indices
        return from_codes(entries, arrow_numbers(indices), arrow_missing(indices))
    if kind == pa.string_view() and (rules.null or rules.type):
        array = without_views(array)
    is_text = kind in (pa.string(), pa.large_string(), pa.string_view())
    if not is_text and rules.type is None:
        column = _without_marks(array, rules.null)
        return column if _suits(kind, rules.only) else _Unordered(column, np.arange(len(array)))
    cells = array if is_text else _as_text(array)
    cells = parsing.with_nulls(cells, _spellings(rules.null)) if rules.null else cells
    if rules.type in (None, "text"):
        return TextColumn(cells, rules)
    cells = parsing.with_nulls(cells, parsing.GAPS)
    with parsing.quoting(cells, rules.decimal):
        if rules.type in ("int", "float"):
            cells = parsing.with_decimal_dots(cells, rules.decimal)
        return from_arrow(parsing.parse(cells, rules.type, rules.date_format))


class TextColumn(ArrowColumn):
    """Strings or views, which are keys by the rule in `spelling`, and quantities by `parsing`."""

    def __init__(self, cells: pa.Array, rules: Rules) -> None:
        self._cells, self._rules = cells, rules
        self._quantities: Column | None = None

    @cached_property
    def _array(self) -> pa.Array:
        return without_views(self._cells) if self._cells.type == pa.string_view() else self._cells

    def __len__(self) -> int:
        return len(self._cells)

    def values_at(self, rows: Any) -> list[Any]:
        return self.extract(rows).keys().to_list()

    def plain_values(self) -> list[Any]:
        cells, comma = self._cells.to_pylist(), "," in self._rules.decimal
        if self._rules.type == "text":
            return list(cells)
        values = [cell and field_value(cell, comma) for cell in cells]
        self._rules.note_retyped(
            next((c for c, v in zip(cells, values, strict=True) if c != v), None)
        )
        return values

    def to_arrow(self) -> pa.Array:
        return self._array if self._rules.type == "text" else pa.array(self.to_list())

    def extract(self, rows: Any) -> Column:
        views = self._cells.type == pa.string_view()
        return TextColumn(
            without_views(self._cells, rows) if views else self._cells.take(rows), self._rules
        )

    def quantities(self) -> Column:
        if self._quantities is None:
            cells, rules = self._array, self._rules
            cells = pc.ascii_trim_whitespace(cells) if parsing.has_space(cells) else cells
            cells = parsing.with_nulls(cells, parsing.GAPS)
            self._doubt_dots(cells)
            decimal = rules.decimal.replace(",?", ".,") if rules.only else rules.decimal
            cells = parsing.with_decimal_dots(cells, decimal)
            if rules.only:
                numbers = parsing.parse_only(cells, rules.only, rules.date_format)
            else:
                with parsing.quoting(self._array, decimal):
                    numbers = parsing.parse_quantities(cells, rules.date_format)
            self._quantities = from_arrow(numbers)
        return self._quantities

    def as_written(self) -> Column:
        return ArrowColumn(self._array) if self._rules.typed else self

    def as_text(self) -> Column:
        return ArrowColumn(self._array)

    def _find_missing(self) -> Any:
        return arrow_missing(self._cells)

    def _check_storable(self) -> None:
        """Any text can be stored."""

    def _describe(self) -> InPlace | None:
        return of_arrow(self._cells) if self._rules.type == "text" else self._spellings.in_place()

    def _encode(self) -> Keys:
        return (
            super()._encode() if self._rules.type == "text" else self._spellings.keys(self._array)
        )

    def __getstate__(self) -> dict[str, Any]:
        return {"_cells": self._cells, "_rules": self._rules, "_quantities": None}

    @cached_property
    def _spellings(self) -> Spellings:
        spellings = Spellings(self._cells, "," in self._rules.decimal)
        if (row := spellings.first_number()) is not None:
            self._rules.note_retyped(self._cells[row].as_py())
        return spellings

    def _doubt_dots(self, cells: pa.Array) -> None:
        """Where commas may be the decimal mark, 1.200 may be twelve hundred."""
        if self._rules.decimal in (".,", ",?", "?") and (cell := parsing.may_be_grouped(cells)):
            self._rules.notes.say(
                f"column {self._rules.label!r}: took the dot in {cell!r} as a decimal point; if it "
                "groups thousands, use --decimal ','",
                (self._rules.label, "dots"),
            )


class MixedColumn(ObjectColumn):
    """JSON values of several types. Each is read as it would be in a column of its own."""

    def __init__(self, items: list[Any], rules: Rules) -> None:
        self._written, self._rules = items, rules
        read = np.fromiter(items, object, len(items))
        scalars = (str, int, float, bool) if rules.type else (str, int, float)
        self._rows = np.flatnonzero(np.fromiter(map(scalars.__contains__, map(type, items)), bool))
        texts = [str(item).encode(errors="replace") for item in read[self._rows]]
        self._cells = to_column(parsing.strings(texts, pa.string()), rules.without_notes())
        values = self._cells.plain_values() if len(texts) <= _FEW else self._cells.to_list()
        read[self._rows] = np.fromiter(values, object, len(texts))
        super().__init__(read.tolist())
        if not rules.type and str in set(map(type, items)):
            retyped = (a for a, b in zip(items, read, strict=True) if type(a) is str and a != b)
            rules.note_retyped(next(retyped, None))

    def take(self, rows: Any) -> Column:
        return Taken(self, rows)

    def extract(self, rows: Any) -> Column:
        return MixedColumn(list(map(self._written.__getitem__, rows.tolist())), self._rules)

    def as_written(self) -> Column:
        missing = self.missing()
        return self if self._rules.type else ObjectColumn(with_nones(self._written, missing))

    def quantities(self) -> Column:
        items = np.fromiter(repeat(None) if self._rules.only else self._written, object, len(self))
        numbers = self._cells.quantities()
        values = numbers.plain_values() if len(numbers) <= _FEW else numbers.to_list()
        items[self._rows] = np.fromiter(values, object, len(self._rows))
        return ObjectColumn(items.tolist())


class _Unordered(Taken):
    """A typed column that does not hold the kind of quantity that its namesakes do."""

    def quantities(self) -> Column:
        return from_arrow(pa.nulls(len(self)))


def _suits(kind: pa.DataType, only: str | None) -> bool:
    is_number = pa.types.is_primitive(kind) or pa.types.is_decimal(kind)
    if pa.types.is_temporal(kind):
        return only != parsing.NUMBER
    return only is None or (is_number and only == parsing.NUMBER)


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
        mark for mark in field_keys(pa.array(null), False).to_list() if not isinstance(mark, str)
    ]
    marked = np.any([numbers == mark for mark in marks], axis=0) if marks else None
    return NumpyColumn(numbers, either(column.missing(), marked))
