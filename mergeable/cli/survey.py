"""Choosing what a profile asks of each column, from its first rows."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, time, timedelta
from decimal import Decimal
from typing import Any

import numpy as np

from mergeable.cli.advice import advice_on
from mergeable.core.errors import BadValueError, SketchError, naming
from mergeable.files.fields import parsing
from mergeable.files.notes import Notes
from mergeable.files.opening import describe_empty, open_files
from mergeable.files.options import Options
from mergeable.files.pieces import Files
from mergeable.files.reader import FileReader, Request, reading
from mergeable.ingest.columns import Column

_SAMPLE = 500  # So many values of each column are looked at.
_MOST_TRIES = 20  # With more files, a column that starts with nulls is not sought in each.
_MOST_STRAYS = 0.1  # A column gets quantiles if no more than this share of it is other text.
_KINDS = {
    parsing.TIME: (date, time, timedelta, np.datetime64),
    parsing.NUMBER: (int, float, Decimal),
}


@dataclass
class Survey:
    labels: dict[str, Any]  # Each name in the profile has its column's name or position.
    request: Request
    unseen: set[str]  # The first rows of the columns of these names are all null.


def survey(files: Files) -> Survey:
    """`request.only` has the columns that get quantiles."""
    notes = Notes()
    request = Request(whole_rows=True, least_width=1, flat=True)
    readers = open_files(files.files, files.options, request, Notes(quiet=True))
    if not readers:
        raise BadValueError(describe_empty(files.files))
    labels = list(readers[0].labels)
    only = {}
    names = _names(labels, readers[0].all_names(), notes)
    undecided = dict.fromkeys(labels)
    unseen = set(labels)
    for reader in readers:
        own = {*reader.all_names(), *reader.nested}
        if not (here := [label for label in undecided if label in own or reader.has(label)]):
            continue
        samples = {pattern: _sample(reader, here, pattern) for pattern in _KINDS}
        for label in samples[parsing.TIME]:
            fields = {pattern: each[label] for pattern, each in samples.items()}
            if (values := _values_of(fields[parsing.TIME])) is None:
                notes.say(f"column {label!r} is left out: its values are of an unsupported type")
                labels.remove(label)
                del undecided[label]
                continue
            if _has_values(values):
                unseen.remove(label)
            if label not in unseen or len(readers) > _MOST_TRIES:
                del undecided[label]
            pattern, strays = _quantity(fields, values, files.options)
            filled = [value for value in values if not _is_gap(value)]
            if filled and len(strays) <= _MOST_STRAYS * len(filled):
                only[label] = pattern
                strays = []
            if advice := advice_on(filled, strays, pattern, files.options):
                notes.say(f"column {names[label]!r}: {advice}")
    watching = any(reader.open_ended for reader in readers)  # Fields may turn up later.
    whole = replace(request, columns=labels, only=only, whole_rows=watching, settled=True)
    return Survey({names[label]: label for label in labels}, whole, {names[n] for n in unseen})


def _quantity(
    fields: dict[str, Column], values: list[Any], options: Options
) -> tuple[str, list[Any]]:
    """The pattern, of times or of numbers, that a column fits best, and the values that do not.

    A date such as 20240105 is a number too.
    """
    may_be_times = options.date_format or not isinstance(values[0], int | float)
    patterns = list(_KINDS) if may_be_times else [parsing.NUMBER]
    strays = {pattern: _strays(fields[pattern], values, pattern) for pattern in patterns}
    best = min(strays, key=lambda pattern: len(strays[pattern]))
    return best, strays[best]


def _names(labels: list[Any], header: list[Any], notes: Notes) -> dict[Any, str]:
    """A column whose name is missing or shared goes by its position too, counted from 1."""
    taken = set(labels)
    names = {}
    for label in labels:
        name = label
        if isinstance(label, int):
            shared = header[label] if isinstance(header[label], str) else ""
            name = f"{shared} ({label + 1})" if shared else str(label + 1)
            while name in taken:
                name = f"({name})"
            if shared:
                notes.say(f"several columns are named {shared!r}; each is shown with its position")
        names[label] = name
    return names


def _sample(reader: FileReader, labels: list[Any], pattern: str) -> dict[Any, Column]:
    """Some values of each column: from the first block, or from where a late field turns up."""
    request = Request(labels, only=dict.fromkeys(labels, pattern), flat=True)
    sample: dict[Any, Column] = {}
    waiting = labels
    with naming(reader.file.name), reading():
        reader.choose(request, Notes(quiet=True), [*reader.options.types])
        for rows in filter(len, reader.tables(None)):
            sample |= dict(zip(waiting, map(_spread, rows.select(waiting).fields), strict=True))
            late = (label for label in waiting if label in reader.late)
            waiting = [label for label in late if not _has_values(sample[label].to_list())]
            if not waiting:
                break
    return sample


def _spread(field: Column) -> Column:
    """Cells from all through a block. Nulls are passed over, since a column may be sparse."""
    if len(field) <= _SAMPLE:
        return field
    missing = field.missing()
    rows = np.arange(len(field)) if missing is None else np.flatnonzero(~missing)
    return field.extract(rows[:: len(rows) // _SAMPLE + 1] if len(rows) else np.arange(1))


def _has_values(values: list[Any]) -> bool:
    return any(value is not None for value in values)


def _is_gap(value: Any) -> bool:
    return value is None or (isinstance(value, str) and value in parsing.GAPS)


def _values_of(field: Column) -> list[Any] | None:
    """A few values as Python's values, or None if a sketch could not take them."""
    try:
        field.keys()
        return field.to_list()
    except (SketchError, OverflowError):  # A list may hold a time beyond the year 9999.
        return None


def _strays(field: Column, values: list[Any], pattern: str) -> list[Any]:
    """The values that are neither gaps nor quantities of a pattern."""
    quantities: list[Any] = [None] * len(values)
    if any(re.search(r"\d|inf|True|False", str(value)) for value in values):
        with suppress(SketchError):
            quantities = field.quantities().to_list()
    return [
        value
        for value, quantity in zip(values, quantities, strict=True)
        if not _is_gap(value) and not isinstance(quantity, _KINDS[pattern])
    ]
