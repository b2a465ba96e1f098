"""The input of one case: values, with their weights, times and keys."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from record.kinds import random_words, skewed, with_nulls
from record.subjects import Subject, edges


@dataclass(frozen=True)
class Rows:
    """Each field is a list or an array with an entry for each row, or None if it is not given."""

    values: Any
    weights: Any = None
    at: Any = None
    by: Any = None

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, part: slice) -> "Rows":
        columns = (getattr(self, field.name) for field in fields(self))
        return Rows(*(None if column is None else column[part] for column in columns))

    def sides(self) -> dict[str, Any]:
        """The keyword arguments of `update`."""
        named = {"weights": self.weights, "at": self.at, "by": self.by}
        return {name: column for name, column in named.items() if column is not None}

    def some_values(self) -> list[Any]:
        """The first few values that are not null, to ask about."""
        first = self.values[:6]
        listed = first.tolist() if isinstance(first, np.ndarray) else first
        return [value for value in listed if value is not None]


def usual_rows(subject: Subject, count: int, *, weighted: bool = False, groups: int = 0) -> Rows:
    """The subject's own sort of values, in lists and with nulls."""
    first, *others = (column.tolist() for column in subject.columns(count))
    values = list(zip(with_nulls(first), *others, strict=True)) if others else with_nulls(first)
    weights = _weights(subject.weights, count) if weighted else None
    return Rows(values, weights, _times(subject, count), keys(count, groups))


def long_rows(subject: Subject, *, groups: int = 0) -> Rows:
    """More rows than fit one block, in arrays and without nulls."""
    count = 300_000
    columns = subject.columns(count)
    values = columns[0] if len(columns) == 1 else np.column_stack(columns)
    by = skewed("keys", count, groups) if groups else None
    return Rows(values, None, _times(subject, count), by)


def rows_of_kind(subject: Subject, values: list[Any], *, groups: int = 0) -> Rows:
    """Given values. A sketch of pairs gets each with the one two places before it."""
    if subject.columns is edges:
        values = list(zip(values, values[-2:] + values[:-2], strict=True))
    return Rows(values, None, _times(subject, len(values)), keys(len(values), groups))


def keys(count: int, groups: int) -> list[str | None] | None:
    """A third of the rows are in one group, and the rest are in groups of uneven sizes."""
    if not groups:
        return None
    numbers = skewed("keys", count, groups).tolist()
    names = [None if number == 1 else f"k{number}" for number in numbers]
    return ["k0" if row % 3 == 0 else name for row, name in enumerate(names)]


def _weights(sort: str | None, count: int) -> list[Any]:
    """Zero, a null and a large weight are among them.

    Real weights are multiples of 1/8, so that their sums are exact in any order.
    """
    numbers = (random_words("weights", count) % np.uint64(9)).astype(np.int64)
    numbers[5::97] = 1000
    if sort in ("signed counts", "signed reals"):
        numbers -= 2
    weights = (numbers / 8 if sort in ("reals", "signed reals") else numbers).tolist()
    return [None if row % 29 == 9 else weight for row, weight in enumerate(weights)]


def _times(subject: Subject, count: int) -> np.ndarray | None:
    if subject.times is None:
        return None
    if subject.times == "row numbers":
        return np.arange(count)
    return np.arange(count) + skewed("times", count, 30)
