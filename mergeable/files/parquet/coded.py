"""A block of a Parquet column that stays as codes into its dictionary."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from mergeable.core.arrays import Array
from mergeable.core.errors import BadValueError
from mergeable.files.fields.columns import Rules, to_column
from mergeable.files.fields.parsing import taken
from mergeable.files.parquet.decoding import gathered, spread, which_named
from mergeable.ingest.codes import occurrences
from mergeable.ingest.columns import Column, Present, Taken
from mergeable.values.inplace import NO_NULLS


class Dictionary:
    """Entries that the codes of several blocks name. They are made into a column only once."""

    def __init__(self, entries: pa.Array) -> None:
        self.entries = entries
        self._columns: dict[Any, Column] = {}

    def column(self, rules: Rules) -> Column:
        if rules.label not in self._columns:
            self._columns[rules.label] = to_column(self.entries, rules)
        return self._columns[rules.label]


class Coded(NamedTuple):
    """The codes as the pages have them, with none for a null.

    There is at least one, and all are within the dictionary.
    """

    type: pa.DataType  # The file states this type.
    dictionary: Dictionary
    codes: Array
    valid: Array  # If there are fewer codes than rows, this bitmap says which rows have them.
    rows: int

    def column(self, rules: Rules) -> Column:
        try:
            return CodedColumn(self.dictionary.column(rules), self.codes, self.valid, self.rows)
        except BadValueError:  # An entry that no row names need not fit a forced type.
            used, codes = np.unique(self.codes, return_inverse=True)
            entries = to_column(taken(self.dictionary.entries, used), rules)
            return CodedColumn(entries, codes.astype(np.uint32), self.valid, self.rows)


class CodedColumn(Taken):
    """A sketch that only counts needs no more than the codes. They are put in their rows, between
    the nulls, only for one that asks for those.
    """

    def __init__(self, entries: Column, codes: Array, valid: Array, size: int) -> None:
        self._base = entries
        self._codes = codes
        self._valid = valid
        self._size = size

    def __len__(self) -> int:
        return self._size

    @cached_property
    def _rows(self) -> Array:  # type: ignore[override]
        if len(self._codes) == len(self):
            return self._codes
        rows = np.empty(len(self) + 1, np.uint32)
        rows[: len(self._codes)] = self._codes
        rows[len(self._codes)] = self._codes[-1]
        spread(rows, self._valid, len(self), len(self._codes))
        return rows[:-1]

    @cached_property
    def _mask(self) -> Array | None:  # type: ignore[override]
        if len(self._codes) == len(self):
            return None
        return np.unpackbits(~self._valid, count=len(self), bitorder="little").view(bool)

    def quantities(self) -> Column:
        try:
            return super().quantities()
        except BadValueError:  # An entry that no row names need not be a number.
            return self.extract(np.arange(len(self))).quantities()

    def count_nulls(self) -> int | None:
        if self._base.count_nulls() != 0:  # An entry can be null too, as NaN is.
            return super().count_nulls()
        return len(self) - len(self._codes)

    def without_nulls(self, size: int) -> Present:
        if self._base.count_nulls() != 0:
            return super().without_nulls(size)
        return _PresentCodes(self, CodedColumn(self._base, self._codes, NO_NULLS, size))

    def hashes(self, seed: int) -> Array:
        if len(self._base) > len(self) or self._base.count_nulls() != 0:
            return super().hashes(seed)
        return gathered(self._base.hashes(seed), self._codes)

    def tally(self) -> tuple[Column, Array] | None:
        counts = occurrences(self._codes, len(self._base))
        if (missing := self._base.missing()) is not None:
            counts[missing] = 0
        if counts.all():
            return self._base, counts
        used = np.flatnonzero(counts)
        return self._base.take(used), counts[used]

    def occurring(self) -> Column | None:
        is_named = which_named(self._codes, len(self._base))
        if (missing := self._base.missing()) is not None:
            is_named &= ~missing
        return self._base if is_named.all() else self._base.take(np.flatnonzero(is_named))


class _PresentCodes(Present):
    """The values of a `CodedColumn` without its nulls, which are its codes as they lie."""

    def __init__(self, with_nulls: CodedColumn, codes: CodedColumn) -> None:
        super().__init__(with_nulls, len(codes))
        self._codes = codes

    def hashes(self, seed: int) -> Array:
        return self._codes.hashes(seed)

    def resolve(self, rows: Array) -> tuple[Column, Array, Array | None]:
        return self._codes.resolve(rows)
