"""Choosing what a profile asks of each column, from its first rows."""

import re
from dataclasses import dataclass, replace
from datetime import date, time, timedelta
from decimal import Decimal
from typing import Any

import numpy as np

from mergeable.core.errors import BadValueError, SketchError, naming
from mergeable.files import dates, parsing
from mergeable.files.notes import Notes
from mergeable.files.opening import open_files
from mergeable.files.options import Options
from mergeable.files.pieces import Files
from mergeable.files.reader import FileReader, Request, reading
from mergeable.ingest.columns import Column
from mergeable.values import identity

_SAMPLE = 500  # cells
_MOST_TRIES = 20  # with more files, a column that starts with nulls is not looked for in each
_GROUPED = re.compile(r"-?[1-9]\d{0,2}((,\d{3})+(\.\d+)?|(\.\d{3})+,\d+|(\.\d{3}){2,})")
_KINDS = {parsing.TIME: (date, time, timedelta), parsing.NUMBER: (int, float, Decimal)}


@dataclass
class Survey:
    labels: dict[str, Any]  # for each name in the profile, the column's name or position
    request: Request


def survey(files: Files) -> Survey:
    """`request.only` has the columns that get quantiles."""
    notes, request = Notes(), Request(whole_rows=True, least_width=1, flat=True)
    readers = open_files(files.files, files.options, request, Notes(quiet=True))
    if not readers:
        raise BadValueError("the files are empty")
    labels, only = list(readers[0].labels), {}
    undecided = dict.fromkeys(labels)
    for reader in readers:
        own = {*reader.all_names(), *reader.nested}
        if not (here := [label for label in undecided if label in own or reader.has(label)]):
            continue
        samples = {pattern: _sample(reader, here, pattern) for pattern in _KINDS}
        for place, label in enumerate(here if samples[parsing.TIME] else ()):
            fields = {pattern: _spread(each[place]) for pattern, each in samples.items()}
            cells = fields[parsing.TIME].plain_values()
            if any(cell is not None for cell in cells) or len(readers) > _MOST_TRIES:
                del undecided[label]
            if not _have_identities(cells):
                notes.say(f"column {label!r} is left out: its values are of an unsupported type")
                labels.remove(label)
                continue
            if pattern := _quantity(fields, cells, files.options):
                only[label] = pattern
            if advice := _advice(cells, files.options):
                notes.say(f"column {label!r}: {advice}")
    watching = any(reader.open_ended for reader in readers)  # for fields that turn up later
    whole = replace(request, columns=labels, only=only, whole_rows=watching, settled=True)
    return Survey(_named(labels), whole)


def _quantity(fields: dict[str, Column], cells: list[Any], options: Options) -> str | None:
    """The pattern of a column's times or numbers. A date such as 20240105 is a number too."""
    may_be_times = options.date_format or not isinstance(cells[0], int | float)
    patterns = list(_KINDS) if may_be_times else [parsing.NUMBER]
    return next((each for each in patterns if _is_ordered(fields[each], cells, each)), None)


def _advice(cells: list[Any], options: Options) -> str | None:
    texts = [cell for cell in cells if isinstance(cell, str)]
    if options.decimal is None and (odd := next(filter(_GROUPED.fullmatch, texts), None)):
        return f"{odd!r} is taken as text; if it is a number, give --decimal"
    ambiguous = [text for text in texts if re.match(dates.AMBIGUOUS, text)]
    if options.date_format is None and 2 * len(ambiguous) > len(texts):
        return f"{ambiguous[0]!r} may be a date; for their quantiles, give --date-format"
    return None


def _named(labels: list[Any]) -> dict[str, Any]:
    """A column without a name of its own goes by its position, from 1."""
    taken, named = set(labels), {}
    for label in labels:
        name = label if isinstance(label, str) else str(label + 1)
        while name is not label and name in taken:
            name = f"({name})"
        named[name] = label
    return named


def _sample(reader: FileReader, labels: list[Any], pattern: str) -> Any:
    only = dict.fromkeys(labels, pattern)
    request = Request(labels, only=only, flat=True)
    with naming(reader.file.name), reading():
        reader.choose(request, Notes(quiet=True), [*reader.options.types])
        rows = next(filter(len, reader.tables(None)), None)
    return None if rows is None else rows.select(labels).fields


def _spread(field: Column) -> Column:
    if len(field) <= _SAMPLE:
        return field
    return field.extract(np.arange(0, len(field), len(field) // _SAMPLE + 1))


def _have_identities(cells: list[Any]) -> bool:
    try:
        for cell in cells:
            identity.encode(cell)
    except SketchError:
        return False
    return True


def _is_ordered(field: Column, cells: list[Any], pattern: str) -> bool:
    """Whether a column holds numbers or times, apart from gaps and a few strays."""
    filled = [cell for cell in cells if cell is not None and cell not in parsing.GAPS]
    if not any(re.search(r"\d|inf|True|False", str(cell)) for cell in filled):
        return False
    try:
        quantities = field.quantities().plain_values()
    except SketchError:
        return False
    return sum(isinstance(value, _KINDS[pattern]) for value in quantities) >= 0.9 * len(filled)
