"""Answers as tables for people and as JSON for scripts. Users' text is never taken as markup."""

import json
import math
import sys
import warnings
from collections.abc import Callable, Container, Iterable, Iterator
from contextlib import contextmanager
from datetime import date, time
from logging.handlers import BufferingHandler
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from mergeable.core.display import ITEMS, cell, is_section, is_table, printable
from mergeable.core.storage import hide_secrets
from mergeable.files.notes import log

_MOST_NOTES = 5

Report = Callable[[int, int], None]  # It takes how many steps are done, and how many there are.


def emit(answer: Any, as_json: bool) -> None:
    """Print an answer: a value, a list of dict rows, or a dict of further answers."""
    if as_json:
        print(json.dumps(_plain(answer), indent=2, allow_nan=False))
        return
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    _print(Console(highlight=False, width=None if sys.stdout.isatty() else 10_000), answer, "")


def note(message: str) -> None:
    print(f"note: {printable(hide_secrets(message))}", file=sys.stderr)


@contextmanager
def notes_afterwards() -> Iterator[None]:
    """Hold notes and warnings back, so that a failure is still one line."""
    if any(isinstance(handler, BufferingHandler) for handler in log.handlers):
        yield
        return
    handler = BufferingHandler(10**9)
    log.addHandler(handler)
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    finally:
        log.removeHandler(handler)
    notes = [record.getMessage() for record in handler.buffer]
    notes = list(dict.fromkeys([*notes, *(str(warning.message) for warning in caught)]))
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES:] = [f"and {len(notes) - _MOST_NOTES:,} more such notes"]
    for message in notes:
        note(message)


@contextmanager
def progress(activity: str) -> Iterator[Report]:
    """A bar on standard error, if that is a terminal."""
    if not sys.stderr.isatty():
        yield lambda done, total: None
        return
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(activity, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def _print(console: Console, answer: Any, indent: str) -> None:
    if is_table(answer):
        _print_table(console, answer, indent)
    elif isinstance(answer, list):
        for value in answer:
            console.print(Text(indent + cell(value, item=True)), soft_wrap=True)
    elif not is_section(answer):
        console.print(Text(indent + cell(answer)), soft_wrap=True)
    else:
        width = max(map(len, map(str, answer)), default=0)
        for name, value in answer.items():
            label = indent + printable(str(name))
            if is_table(value) or (is_section(value) and name != "parameters"):
                console.print(Text(label, "bold"))
                _print(console, value, indent + "  ")
            elif not isinstance(value, dict | list) or value:
                line = Text.assemble((label.ljust(len(indent) + width + 2), "dim"), cell(value))
                console.print(line, soft_wrap=True)


def _print_table(console: Console, rows: list[dict[Any, Any]], indent: str) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    names = list(dict.fromkeys(name for row in rows for name in row))
    for name in names:
        numeric = all(isinstance(row.get(name, 0), int | float) for row in rows)
        heading = Text(printable(str(name)))
        table.add_column(heading, justify="right" if numeric else "left", overflow="fold")
    items = {n for n in names if n not in rows.estimates} if isinstance(rows, Records) else ITEMS
    for row in rows:
        texts = (cell(row[n], item=n in items) if n in row else "" for n in names)
        table.add_row(*map(Text, texts))
    options = console.options.update_width(console.width - len(indent))
    for line in console.render_lines(table, options, pad=False):
        text = Text.assemble(indent, *((piece.text, piece.style or "") for piece in line))
        text.rstrip()
        console.print(text)


class Records(list[dict[Any, Any]]):
    """Rows of the user's own data, in which every value is an item, except in some columns."""

    def __init__(self, rows: Iterable[dict[Any, Any]] = (), estimates: Container[str] = ()) -> None:
        super().__init__(rows)
        self.estimates = estimates


def _plain(value: Any) -> Any:
    """The value in JSON's types. NaN is null; infinities, times and the like are text."""
    if hasattr(value, "tolist") and value.dtype.kind not in "Mm":
        value = value.tolist()
    if isinstance(value, dict):
        return {str(name): _plain(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, date | time):
        return value.isoformat()
    return value.hex() if isinstance(value, bytes) else str(value)
