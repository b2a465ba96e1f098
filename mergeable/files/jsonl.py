"""JSON Lines: one object a line."""

import json
from itertools import chain
from operator import methodcaller
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import json as arrow_json

from mergeable.core.errors import BadValueError, MissingError
from mergeable.files.names import matches
from mergeable.files.reader import Request
from mergeable.files.text import LineError, require_utf8
from mergeable.files.textfile import TextReader
from mergeable.ingest.columns import Column, Table, no_such_column

_ARROW_TYPES = {str: pa.string(), int: pa.int64(), float: pa.float64(), bool: pa.bool_()}


class JsonReader(TextReader):
    """Arrow reads a chunk whose fields keep the types they had at the top of the file. Any other
    chunk goes through Python's parser, so that no value is changed to fit its neighbours.
    """

    def look(self, lines: list[str], request: Request) -> None:
        """Learn the fields and their types from the first lines."""
        try:
            cut_short = not self.seen_whole and len(lines) == 1
            records = (
                [] if cut_short else _records("".join(lines).encode("utf-8", "surrogateescape"))
            )
        except LineError as error:
            raise BadValueError(f"line {error.lines_before + 1}: {error}") from None
        self.names = list(dict.fromkeys(chain.from_iterable(records)))
        self._seen = list(self.names)
        self._types: dict[str, Any] = {}
        for name in self.names:
            met = set(map(type, map(methodcaller("get", name), records))) - {type(None)}
            if met == {int, float}:
                met = {float}
            kind = met.pop() if len(met) == 1 else None
            self._types[name] = _ARROW_TYPES.get(kind)  # type: ignore[arg-type]

    def choose(self, request: Request, *, decimal: str = "", typed: bool = True) -> None:
        # A field may first turn up far down the file, or not in this file at all.
        named = [*request.columns, *self.options.types]
        known = self.all_names()
        self.names += dict.fromkeys(
            n for n in named if isinstance(n, str) and not matches(n, known)
        )
        self._exact_types = request.exact_types
        super().choose(request)

    def parse(self, chunk: bytes) -> Column:
        names = {place: self.names[place] for place in self.needed()}
        if (table := self._through_arrow(chunk, list(names.values()))) is not None:
            size = len(table)
            arrays = {p: table[name].combine_chunks() for p, name in names.items()}
        else:
            records = _records(chunk)
            fields = {p: list(map(methodcaller("get", name), records)) for p, name in names.items()}
            size, arrays = len(records), fields
        rows = self.table(size, arrays)
        if not isinstance(rows, Table):
            return rows
        absent = {
            label: no_such_column(label, self._seen)
            for label, place in zip(self.labels, self._places, strict=True)
            if place in names
            and names[place] not in self._seen
            and _all_null(rows.select([label]).fields[0])
        }
        return _Records(rows, absent)

    def _through_arrow(self, chunk: bytes, names: list[str]) -> Any:
        types = [self._types.get(name) for name in names]
        if not names or None in types or self._exact_types:
            return None
        parse = arrow_json.ParseOptions(pa.schema(zip(names, types, strict=True)), False, "ignore")
        try:
            reading = arrow_json.ReadOptions(use_threads=False, block_size=len(chunk) + 1)
            table = arrow_json.read_json(pa.BufferReader(chunk), reading, parse)
            table.validate(full=True)
        except pa.ArrowInvalid:
            return None
        floats = (column for column in table.columns if column.type == pa.float64())
        rounded = any((pc.max(pc.abs(column)).as_py() or 0) >= 2**53 for column in floats)
        return None if rounded else table


class _Records(Table):
    def __init__(self, rows: Table, absent: dict[Any, MissingError]) -> None:
        super().__init__(rows.size, rows.fields, rows.names, rows.dtypes)
        self._absent = absent

    def lacks(self, names: Any) -> dict[Any, MissingError]:
        return {name: self._absent[name] for name in names if name in self._absent}


def _all_null(column: Column) -> bool:
    missing = column.missing()
    return missing is not None and bool(np.all(missing))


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
    number = next(i for i, line in enumerate(lines) if line.strip() and not is_record(line))
    problem = f"expected one JSON object on each line, not {lines[number].decode()!r:.60}"
    raise LineError(problem, b"\n" * number)


def is_record(line: bytes | str) -> bool:
    try:
        return isinstance(json.loads(line), dict)
    except (ValueError, RecursionError):
        return False
