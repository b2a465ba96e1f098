"""JSON records: one object a line, or an array of them."""

import json
import re
from collections.abc import Iterator
from itertools import chain
from operator import methodcaller
from typing import Any

import numpy as np

from mergeable.core.errors import BadValueError
from mergeable.files.jsonarray import Unwrapping
from mergeable.files.jsonscan import IRREGULAR, STRANGER, Fields, as_cells
from mergeable.files.options import Options
from mergeable.files.reader import Cells, Request
from mergeable.files.text import Filter, LineError, Window, is_utf8, require_utf8
from mergeable.files.textfile import Head, Parsed, TextReader

DEEPEST = 500  # levels of arrays and objects, which is within the reach of Python's parser
_DEEPEST_FIELD = 16  # that the look at the head lists
_MOST_LATE = 20  # fields that are named in notes


class JsonReader(TextReader):
    """A field may first turn up far down the file, and have any type in any record."""

    open_ended = True

    def __init__(self, head: Head, options: Options, request: Request, *, by_line: bool) -> None:
        self._by_line, self._late = by_line, list[str]()
        try:
            records = _records(self._first_records(head))
        except LineError as error:
            raise BadValueError(f"{self._line(error.lines_before + 1)}: {error}") from None
        super().__init__(head, options)
        self._splittable &= by_line
        self.names = list(dict.fromkeys(chain(*records, options.names or ())))
        inside = dict.fromkeys(chain.from_iterable(map(_fields, records)))
        top = set(self.names)
        self.nested = list(dict.fromkeys(name for name, _ in inside if name not in top))
        plain = {name for name, kind in inside if kind not in (dict, type(None))}
        self.parents = {name for name, kind in inside if kind is dict} - plain

    def _first_records(self, head: Head) -> bytes:
        if self._by_line:
            return "".join(head.lines()).encode("utf-8", "surrogateescape")
        while True:
            text = Unwrapping()(head.text().encode("utf-8", "surrogateescape"), head.is_whole)
            if b"\n" in text.lstrip() or not head.read_more():
                return text if head.is_whole else text[: text.rfind(b"\n") + 1]

    def _filters(self) -> list[Filter]:
        return super()._filters() + ([] if self._by_line else [Unwrapping()])

    def _line(self, number: int) -> str:
        return super()._line(number) if self._by_line else f"record {number:,}"

    def parse_plain(self, window: Window, stop: int) -> Parsed | None:
        names = list(map(self.name_at, self.needed()))
        while (fields := self._scan(window, stop, names)).size == STRANGER:
            line = window.buffer[fields.line : window.buffer.find(b"\n", fields.line)]
            if not is_record(line) or not self._note_late([json.loads(line)]):
                return None
        if fields.size == IRREGULAR or not (fields.is_ascii or is_utf8(window.text()[:stop])):
            return None
        kind = self.request.exact_types, self.request.flat
        arrays = {place: fields.column(i, *kind) for i, place in enumerate(self.needed())}
        return Parsed((fields.size, arrays), stop, fields.lines)

    def _scan(self, window: Window, stop: int, names: list[str]) -> Fields:
        return Fields(window.array, stop, [*names, *self._late], self._watched())

    def parse(self, chunk: bytes) -> Cells:
        records = _records(chunk)
        if self._watched() and not self.seen_whole:
            self._note_late(records)
        columns = {place: _values(records, self.name_at(place)) for place in self.needed()}
        return len(records), {
            p: as_cells(values, self.request.flat) for p, values in columns.items()
        }

    def _watched(self) -> int:
        """Down to which depth a field that is not read would be missed."""
        if not self.request.whole_rows or len(self._late) >= _MOST_LATE:
            return 0
        return _DEEPEST_FIELD if self.request.flat else 1

    def _note_late(self, records: list[dict[str, Any]]) -> bool:
        """Returns whether some fields are new."""
        met = chain.from_iterable(_fields(record, "", self._watched()) for record in records)
        known = {*map(self.name_at, self.needed()), *self._late}
        new = dict.fromkeys(
            n for n, kind in met if n not in known and kind not in (dict, type(None))
        )
        if not self.request.flat:
            new |= dict.fromkeys(n for r in records for n, v in r.items() if n not in known and v)
        for name in list(new)[: _MOST_LATE - len(self._late)]:
            self._late = [*self._late, name]
            message = f"field {name!r} is not among a file's first records, and is left out"
            self.notes.say(f"{message}; add it with --names")
        return bool(new)


def _fields(
    record: Any, prefix: str = "", depth: int = _DEEPEST_FIELD
) -> Iterator[tuple[str, type]]:
    """Each field's name, with dots, and its value's type."""
    for key, value in record.items():
        yield prefix + key, type(value)
        if type(value) is dict and depth > 1:
            yield from _fields(value, f"{prefix}{key}.", depth - 1)


def _values(records: list[Any], name: str) -> list[Any]:
    """A name that has a dot itself comes before a field of an object."""
    values = list(map(methodcaller("get", name), records))
    for dot in re.finditer(r"\.", name):
        inner = list(map(methodcaller("get", name[: dot.start()]), records))
        if any(inner):
            found = _values(
                [each if type(each) is dict else {} for each in inner], name[dot.end() :]
            )
            values = [new if old is None else old for old, new in zip(values, found, strict=True)]
    return values


def _records(chunk: bytes) -> list[dict[str, Any]]:
    require_utf8(chunk)
    lines = chunk.splitlines()
    filled = list(filter(bytes.strip, lines))
    try:
        records = json.loads(b"[" + b",".join(filled) + b"]")
        if len(records) == len(filled) and set(map(type, records)) <= {dict}:
            return list(records)
    except (ValueError, RecursionError):
        pass
    number = next((i for i, line in enumerate(lines) if line.strip() and not is_record(line)), 0)
    problem = f"expected one JSON object on each line, not {lines[number].decode().strip()!r:.60}"
    if _depth(lines[number]) > DEEPEST:
        problem = f"the JSON is nested more than {DEEPEST} deep"
    raise LineError(problem, b"\n" * number)


def _depth(line: bytes) -> int:
    data = np.frombuffer(re.sub(rb'"(?:[^"\\]|\\.)*+"', b"", line), np.uint8)
    steps = np.isin(data, list(b"{[")).astype(np.int64) - np.isin(data, list(b"}]"))
    return int(steps.cumsum().max(initial=0))


def is_record(line: bytes | bytearray | str) -> bool:
    try:
        return isinstance(json.loads(line), dict)
    except (ValueError, RecursionError):
        return False
