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
from mergeable.files.pieces import Files
from mergeable.files.reader import FileReader, Request, reading
from mergeable.ingest.columns import Column
from mergeable.values import identity

_SAMPLE = 500  # cells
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
            cells = _spread(samples[parsing.TIME][place]).plain_values()
            if (
                any(cell is not None for cell in cells)
                or reader is readers[-1]
                or len(readers) > 20
            ):
                del undecided[label]
            if not _have_identities(cells):
                notes.say(f"column {label!r} is left out: its values are of an unsupported type")
                labels.remove(label)
                continue
            for pattern, fields in samples.items():
                if _is_ordered(_spread(fields[place]), cells, pattern):
                    only[label] = pattern
                    break  # a date such as 20240105 is a number too
            if files.options.decimal is None and (odd := next(filter(_is_grouped, cells), None)):
                notes.say(
                    f"column {label!r}: {odd!r} is taken as text; if it is a number, give --decimal"
                )
            if label not in only and cells and all(map(_is_ambiguous, cells)) and any(cells):
                notes.say(
                    f"column {label!r} may hold dates; for their quantiles, give --date-format"
                )
    watching = any(reader.open_ended for reader in readers)  # for fields that turn up later
    whole = replace(request, columns=labels, only=only, whole_rows=watching, settled=True)
    return Survey(_named(labels), whole)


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


def _is_grouped(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_GROUPED.fullmatch(cell))


def _is_ambiguous(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and bool(re.match(dates.AMBIGUOUS, cell)))
