"""JSON records: one object a line, or an array of them."""

import json
import re
from collections.abc import Container, Iterable, Iterator
from functools import partial
from itertools import chain
from operator import methodcaller
from typing import Any

import numpy as np

from mergeable.core.errors import BadValueError
from mergeable.files.json.jsonarray import Unwrapping
from mergeable.files.json.jsonscan import IRREGULAR, STRANGER, Fields, as_cells
from mergeable.files.options import Options
from mergeable.files.reader import Cells
from mergeable.files.text.reader import Head, Parsed, TextReader
from mergeable.files.text.window import (
    Filter,
    LineError,
    Window,
    count_lines,
    is_utf8,
    require_utf8,
)

DEEPEST = 500  # levels of arrays and objects, which is within the reach of Python's parser
_DEEPEST_FIELD = 16  # that the look at the head lists
_MOST_LATE = 1000  # fields that are added after the head; more are keys of a map, as a rule
_MOST_MISSED = 20  # fields that are named in notes
_MOST_RESTARTS = 20  # of the kernel in one chunk, each after a record with a new field
_SPREAD_OUT = re.compile(r"\s*(\[|\{[ \t]*\r?\n)")  # an array, or objects of several lines

Record = dict[str, Any]


class JsonReader(TextReader):
    """A field may first turn up far down the file, and have any type in any record."""

    open_ended = True

    def __init__(self, head: Head, options: Options) -> None:
        self._missed = list[str]()
        self._by_line = not _SPREAD_OUT.match(head.text())
        try:
            records = self._first_records(head)
        except LineError as error:
            raise BadValueError(f"{self._line(error.lines_before + 1)}: {error}") from None
        super().__init__(head, options)
        self._splittable &= self._by_line
        self.names = []
        self.nested = []
        self.late: set[str] = set()
        self._objects: set[str] = set()  # the fields that have held an object
        self._plain: dict[str, None] = {}  # those that have held any other value but null
        self._add_fields(records)
        self.names = list(dict.fromkeys([*self.names, *(options.names or ())]))

    def _first_records(self, head: Head) -> list[Record]:
        """Records that are not one to a line may still be right, with line breaks inside them."""
        if self._by_line:
            lines = head.lines()
            try:
                return _records("".join(lines).encode("utf-8", "surrogateescape"))
            except LineError as error:
                if not _starts_a_longer_record(lines[error.lines_before :], head.is_whole):
                    raise
            self._by_line = False
        return _records(_unwrapped(head))

    def _add_fields(self, records: list[Record]) -> None:
        inside = dict.fromkeys(chain.from_iterable(map(_fields, records)))
        top = dict.fromkeys(chain(self.names, *records))
        nested = dict.fromkeys(chain(self.nested, (name for name, _ in inside)))
        self.names = list(top)
        self.nested = [name for name in nested if name not in top]
        self._objects |= {name for name, kind in inside if kind is dict}
        self._plain |= {name: None for name, kind in inside if kind not in (dict, type(None))}
        self.parents = self._objects.difference(self._plain)

    def look_further(self, nested: bool) -> None:
        """What this leaves out, in a long pipe or among very many fields, gets a note later."""
        if self.seen_whole:
            return
        for _ in self._blocks(None, partial(self._search, nested=nested)):
            if len(self.late) >= _MOST_LATE or (self.file.pipe and self.file.pipe.is_half_full):
                break

    def _search(self, window: Window, nested: bool) -> Parsed | None:
        """Add the new fields in a window. The kernel passes over the records that have none."""
        start, stop = 0, self._plain_end(window)
        for _ in range(_MOST_RESTARTS if stop else 0):
            known = list(self._plain if nested else self.names)
            fields = Fields(window.array[start:], stop - start, known, _depth_of(nested))
            if fields.size >= 0:
                lines = window.buffer.count(b"\n", 0, start) + fields.lines
                return Parsed((0, {}), stop, lines)
            if fields.size == IRREGULAR:
                break
            start += fields.line
            if not self._add_late(_record_at(window, start), nested):
                break
        if not (chunk := self._whole_records(window)):
            return None
        self._add_late(_records(chunk), nested)
        return Parsed((0, {}), len(chunk), count_lines(chunk))

    def _add_late(self, records: list[Record], nested: bool) -> bool:
        """Returns whether some fields are new."""
        known = set(self._plain if nested else self.names)
        examples = []
        for record in records:
            if len(self.late) < _MOST_LATE and (new := _new_fields([record], known, nested)):
                known.update(new)
                self.late.update(new)
                examples.append(record)
        self._add_fields(examples)
        return bool(examples)

    def _filters(self) -> list[Filter]:
        return super()._filters() + ([] if self._by_line else [Unwrapping()])

    def _line(self, number: int) -> str:
        return super()._line(number) if self._by_line else f"record {number:,}"

    def parse_plain(self, window: Window, stop: int) -> Parsed | None:
        names = list(map(self.name_at, self.needed()))
        while (fields := self._scan(window, stop, names)).size == STRANGER:
            if not self._note_missed(_record_at(window, fields.line)):
                return None
        if fields.size == IRREGULAR or not (fields.is_ascii or is_utf8(window.text()[:stop])):
            return None
        kind = self.request.exact_types, self.request.flat
        arrays = {place: fields.column(i, *kind) for i, place in enumerate(self.needed())}
        return Parsed((fields.size, arrays), stop, fields.lines)

    def _scan(self, window: Window, stop: int, names: list[str]) -> Fields:
        return Fields(window.array, stop, [*names, *self._missed], self._watched())

    def parse(self, chunk: bytes) -> Cells:
        records = _records(chunk)
        if self._watched() and not self.seen_whole:
            self._note_missed(records)
        columns = {place: _values(records, self.name_at(place)) for place in self.needed()}
        return len(records), {
            p: as_cells(values, self.request.flat) for p, values in columns.items()
        }

    def _watched(self) -> int:
        """Down to which depth a field that is not read would be missed."""
        if not self.request.whole_rows or len(self._missed) >= _MOST_MISSED:
            return 0
        return _depth_of(self.request.flat)

    def _note_missed(self, records: list[Record]) -> bool:
        """Returns whether some fields are new."""
        known = {*map(self.name_at, self.needed()), *self._missed}
        new = _new_fields(records, known, self.request.flat)
        for name in new[: _MOST_MISSED - len(self._missed)]:
            self._missed = [*self._missed, name]
            message = f"field {name!r} is not among a file's first records, and is left out"
            self.notes.say(f"{message}; add it with --names")
        return bool(new)


def _starts_a_longer_record(lines: list[str], are_all: bool) -> bool:
    """Whether the first line starts an object that ends on a later one, or after the last."""
    text = "".join(lines).strip()
    try:
        _, end = json.JSONDecoder().raw_decode(text)
    except json.JSONDecodeError as error:
        end = error.pos if error.pos == len(text) and not are_all else 0
    except (ValueError, RecursionError):
        return False
    return text.startswith("{") and end > len(lines[0].strip())


def _unwrapped(head: Head) -> bytes:
    """The first whole records, one to a line."""
    while True:
        text = Unwrapping()(head.text().encode("utf-8", "surrogateescape"), head.is_whole)
        if b"\n" in text.lstrip() or not head.read_more():
            return text if head.is_whole else text[: text.rfind(b"\n") + 1]


def _depth_of(nested: bool) -> int:
    return _DEEPEST_FIELD if nested else 1


def _record_at(window: Window, start: int) -> list[Record]:
    """The record on the line that starts there, or none if it is malformed."""
    line = window.buffer[start : window.buffer.find(b"\n", start)]
    return [json.loads(line)] if is_record(line) else []


def _new_fields(records: Iterable[Record], known: Container[str], nested: bool) -> list[str]:
    """The unknown fields that have a value. If `nested`, an object stands for its own fields."""
    met = chain.from_iterable(_fields(record, "", _depth_of(nested)) for record in records)
    no_values = (type(None), dict) if nested else (type(None),)
    new = (name for name, kind in met if name not in known and kind not in no_values)
    return list(dict.fromkeys(new))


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


def _records(chunk: bytes) -> list[Record]:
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
