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

from mergeable.core.arrays import Array
from mergeable.files.fields import parsing
from mergeable.files.fields.spelling import Spellings, field_value
from mergeable.files.notes import Notes
from mergeable.ingest.arrow import ArrowColumn, from_arrow
from mergeable.ingest.columns import Column, Taken, either, from_codes, with_nones
from mergeable.ingest.numpy import NumpyColumn
from mergeable.ingest.objects import ObjectColumn
from mergeable.values.arrow import arrow_missing, arrow_numbers, without_views
from mergeable.values.inplace import InPlace
from mergeable.values.keys import Keys


@dataclass(frozen=True)
class Rules:
    """How the fields of one column are read."""

    null: Sequence[str] = ()
    type: str | None = None
    # This is "." or "," if the user said so. Otherwise it is "" for dots, ".," where a comma would
    # do too, and ",?" where commas were seen, so that a dot may be grouping thousands. It is "?"
    # for dots with a delimiter that does not tell.
    decimal: str = ""
    typed: bool = False  # This says whether the file tells strings from numbers.
    date_format: str | None = None
    notes: Notes = field(default_factory=lambda: Notes(quiet=True))
    label: str | int | None = None
    only: str | None = None  # As a quantity, a field without this pattern is null and no error.

    def note_retyped(self, text: str | None) -> None:
        if self.typed and text and field_value(text) != text:
            label = self.label
            self.notes.say(
                f"column {label!r} has strings such as {text!r} that count as numbers here, unlike "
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
        entries = to_column(array.dictionary, rules)
        return from_codes(entries, arrow_numbers(array.indices), arrow_missing(array.indices))
    if kind == pa.string_view() and (rules.null or rules.type):
        array = without_views(array)
    is_text = kind in (pa.string(), pa.large_string(), pa.string_view())
    if not is_text and rules.type is None:
        column = _without_marks(array, rules.null)
        return column if _suits(kind, rules.only) else _Unordered(column, np.arange(len(array)))
    texts = array if is_text else _as_text(array)
    texts = parsing.with_nulls(texts, _spellings(rules.null)) if rules.null else texts
    if rules.type in (None, "text"):
        return TextColumn(texts, rules)
    texts = parsing.with_nulls(texts, parsing.GAPS)
    with parsing.quoting(texts, rules.decimal):
        if rules.type in ("int", "float"):
            texts = parsing.with_decimal_dots(texts, rules.decimal)
        return from_arrow(parsing.parse(texts, rules.type, rules.date_format))


class TextColumn(ArrowColumn):
    """Strings or views, which are keys by the rule in `spelling`, and quantities by `parsing`."""

    def __init__(self, texts: pa.Array, rules: Rules) -> None:
        super().__init__(texts)
        self._rules = rules

    def __getstate__(self) -> dict[str, Any]:
        return {"_array": self._array, "_rules": self._rules}

    def values_at(self, rows: Array) -> list[Any]:
        return self.extract(rows).keys().to_list()

    def to_arrow(self) -> pa.Array:
        return super().to_arrow() if self._rules.type == "text" else pa.array(self.to_list())

    def extract(self, rows: Array) -> Column:
        take = without_views if self._array.type == pa.string_view() else parsing.taken
        return TextColumn(take(self._array, rows), self._rules)

    def quantities(self) -> Column:
        return self._quantities

    def as_written(self) -> Column:
        return ArrowColumn(self._array) if self._rules.typed else self

    def as_text(self) -> Column:
        return ArrowColumn(self._array)

    def _check_storable(self) -> None:
        """Any text can be stored."""

    def _describe(self) -> InPlace | None:
        return super()._describe() if self._rules.type == "text" else self._spellings.in_place()

    def _encode(self) -> Keys:
        return super()._encode() if self._rules.type == "text" else self._spellings.keys()

    @cached_property
    def _spellings(self) -> Spellings:
        spellings = Spellings(self._array, "," in self._rules.decimal)
        if (row := spellings.first_number()) is not None:
            self._rules.note_retyped(self._array[row].as_py())
        return spellings

    @cached_property
    def _quantities(self) -> Column:
        rules = self._rules
        written = super().to_arrow()
        texts = parsing.with_nulls(parsing.trimmed(written), parsing.GAPS)
        if rules.decimal in (".,", ",?", "?") and (text := parsing.may_be_grouped(texts)):
            rules.notes.say(
                f"column {rules.label!r}: took the dot in {text!r} as a decimal point; if it "
                "groups thousands, use --decimal ','",
                (rules.label, "dots"),
            )
        decimal = rules.decimal.replace(",?", ".,") if rules.only else rules.decimal
        texts = parsing.with_decimal_dots(texts, decimal)
        if rules.only:
            return from_arrow(parsing.parse_only(texts, rules.only, rules.date_format))
        with parsing.quoting(written, decimal):
            return from_arrow(parsing.parse_quantities(texts, rules.date_format))


class MixedColumn(ObjectColumn):
    """JSON values of several types. Each is read as it would be in a column of its own."""

    def __init__(self, items: list[Any], rules: Rules) -> None:
        self._written = items
        self._rules = rules
        read = np.fromiter(items, object, len(items))
        scalars = (str, int, float, bool) if rules.type else (str, int, float)
        self._rows = np.flatnonzero(np.fromiter(map(scalars.__contains__, map(type, items)), bool))
        spell = str if not rules.type else _as_json if rules.type == "text" else _as_text_of_number
        texts = list(map(spell, read[self._rows]))
        self._scalars = to_column(parsing.strings(texts), rules.without_notes())
        read[self._rows] = np.fromiter(self._scalars.to_list(), object, len(texts))
        super().__init__(read.tolist())
        if not rules.type and str in set(map(type, items)):
            retyped = (a for a, b in zip(items, read, strict=True) if type(a) is str and a != b)
            rules.note_retyped(next(retyped, None))

    def take(self, rows: Array) -> Column:
        return Taken(self, rows)

    def extract(self, rows: Array) -> Column:
        return MixedColumn(list(map(self._written.__getitem__, rows.tolist())), self._rules)

    def as_written(self) -> Column:
        return self if self._rules.type else ObjectColumn(with_nones(self._written, self.missing()))

    def quantities(self) -> Column:
        items = np.fromiter(repeat(None) if self._rules.only else self._written, object, len(self))
        numbers = self._scalars.quantities().to_list()
        items[self._rows] = np.fromiter(numbers, object, len(numbers))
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


def _as_text_of_number(value: str | float) -> str:
    """As `_as_text`, for one value."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**63:
        return str(int(value))
    return _as_json(value)


def _as_json(value: str | float) -> str:
    """A scalar as JSON spells it, but a string without its quotes."""
    return str(value).lower() if isinstance(value, bool) else str(value)


def _spellings(marks: Sequence[str]) -> list[str]:
    """The null marks, with -999.0 beside -999: they are one item."""
    wholes = [mark.removesuffix(".0") for mark in marks if re.fullmatch(r"-?\d+(\.0)?", mark)]
    return [*marks, *wholes, *(f"{whole}.0" for whole in wholes)]


def _without_marks(array: pa.Array, null: Sequence[str]) -> Column:
    """A typed column, where a null mark such as -999 may stand as a number."""
    column = from_arrow(array)
    if not null or (numbers := column.native()) is None or numbers.dtype.kind == "b":
        return column
    marks = [mark for mark in map(field_value, null) if not isinstance(mark, str)]
    marked = np.any([numbers == mark for mark in marks], axis=0) if marks else None
    return NumpyColumn(numbers, either(column.missing(), marked))
