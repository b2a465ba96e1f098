"""Reads JSON records, and finds out which fields they have."""

import json
import re
from functools import partial
from typing import NamedTuple

from mergeable.core.errors import BadValueError
from mergeable.files.json.scanner import Records, Token, Unwrapping
from mergeable.files.json.values import columns_of
from mergeable.files.options import Options
from mergeable.files.text.encodings import require_utf8
from mergeable.files.text.reader import Head, Parsed, TextReader
from mergeable.files.text.window import Filter, LineError

_DEEPEST_FIELD = 16  # A deeper field can be asked for, but is not listed.
_MOST_LATE = 1000  # More fields than this after the head are the keys of a map, as a rule.
_MOST_MISSED = 20  # So many fields are named in notes.
_SPREAD_OUT = re.compile(r"\s*(\[|\{[ \t]*\r?\n)")  # This starts an array, or an indented object.
_NULL_BIT = 1 << Token.NONE
_OBJECT_BIT = 1 << Token.OBJECT


class _Field(NamedTuple):
    name: str
    is_top: bool
    tokens: int  # This has a bit for each `Token` that the field has held.

    def has_values(self, nested: bool) -> bool:
        """If `nested`, an object is no value, since its own fields stand for it."""
        return bool(self.tokens & ~(_NULL_BIT | (_OBJECT_BIT if nested else 0)))


class JsonReader(TextReader):
    """A field may first turn up far down the file, and have any type in any record."""

    open_ended = True

    def __init__(self, head: Head, options: Options) -> None:
        self._by_line = not _SPREAD_OUT.match(head.text())
        try:
            fields = self._first_fields(head)
        except LineError as error:
            raise BadValueError(f"{self._line(error.lines_before + 1)}: {error}") from None
        super().__init__(head, options)
        self._splittable &= self._by_line
        self.names = []
        self.late: set[str] = set()
        self._objects: set[str] = set()  # These fields have held an object.
        self._plain: set[str] = set()  # These have held any other value but null.
        self._missed: set[str] = set()  # A note has said that these are left out.
        self._add_fields(fields)
        self.names = list(dict.fromkeys([*self.names, *(options.names or ())]))

    def _first_fields(self, head: Head) -> list[_Field]:
        """Records that are not one to a line may still be right, with line breaks inside them."""
        if self._by_line:
            lines = head.lines()
            try:
                return _fields(_scan("".join(lines).encode("utf-8", "surrogateescape")))
            except LineError as error:
                if not _starts_a_longer_record(lines[error.lines_before :], head.is_whole):
                    raise
            self._by_line = False
        return _fields(_scan(_unwrapped(head)))

    def _add_fields(self, fields: list[_Field]) -> None:
        top = dict.fromkeys([*self.names, *(field.name for field in fields if field.is_top)])
        nested = dict.fromkeys([*self.nested, *(field.name for field in fields)])
        self.names = list(top)
        self.nested = [name for name in nested if name not in top]
        self._objects.update(field.name for field in fields if field.tokens & _OBJECT_BIT)
        self._plain.update(field.name for field in fields if field.has_values(nested=True))
        self.parents = self._objects - self._plain

    def look_further(self, nested: bool) -> None:
        """What this leaves out, in a long pipe or among very many fields, gets a note later."""
        if self.seen_whole:
            return
        for _ in self._blocks(None, partial(self._add_late_fields, nested=nested)):
            if len(self.late) >= _MOST_LATE or (self.file.pipe and self.file.pipe.is_half_full):
                break

    def _add_late_fields(self, text: memoryview, is_last: bool, nested: bool) -> Parsed:
        records = _scan(text, depth=_DEEPEST_FIELD if nested else 1)
        known = self._plain if nested else set(self.names)
        new = []
        for field in _fields(records):
            if field.name in known or field.tokens == _NULL_BIT or len(self.late) >= _MOST_LATE:
                continue
            new.append(field)
            if field.has_values(nested):
                self.late.add(field.name)
        self._add_fields(new)
        return Parsed((0, {}), records.used, records.newlines)

    def parse(self, text: memoryview, is_last: bool) -> Parsed:
        places = self.needed()
        flat = self.request.flat
        could_miss = self.request.whole_rows and not self.seen_whole
        depth = 0 if not could_miss else _DEEPEST_FIELD if flat else 1
        records = _scan(text, tuple(map(self.name_at, places)), depth)
        for field in _fields(records):
            if field.has_values(flat) and len(self._missed) < _MOST_MISSED:
                self._missed.add(field.name)
                self.notes.say(
                    f"field {field.name!r} is not among a file's first records, and is left out; "
                    "add it with --names"
                )
        # Keeping integers apart from floats is slow, so a large file does it only if it must.
        exact_types = self.request.exact_types or self.seen_whole
        as_text = {i for i, place in enumerate(places) if self.forced_types.get(place) == "text"}
        columns = columns_of(records, len(places), exact_types, flat, as_text)
        arrays = dict(zip(places, columns, strict=True))
        return Parsed((records.rows, arrays), records.used, records.newlines)

    def _filters(self) -> list[Filter]:
        return super()._filters() + ([] if self._by_line else [Unwrapping()])

    def _line(self, number: int) -> str:
        return super()._line(number) if self._by_line else f"record {number:,}"


def _scan(
    text: bytes | memoryview, names: tuple[str, ...] = (), depth: int = _DEEPEST_FIELD
) -> Records:
    require_utf8(text)
    return Records(text, names, depth)


def _fields(records: Records) -> list[_Field]:
    return list(map(_Field._make, records.other_fields()))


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


def is_record(line: str) -> bool:
    try:
        return isinstance(json.loads(line), dict)
    except (ValueError, RecursionError):
        return False
