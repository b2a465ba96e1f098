"""From the files that a user gives to a reader for each."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from mergeable.core.errors import BadValueError, naming
from mergeable.files.arrow.reader import FeatherReader, IpcReader, StreamReader
from mergeable.files.csv.layout import LINE
from mergeable.files.csv.reader import DelimitedReader
from mergeable.files.file import File
from mergeable.files.json.reader import JsonReader, is_record
from mergeable.files.log.reader import LogReader, is_entry
from mergeable.files.names import loosely, matches, place_of
from mergeable.files.notes import Notes
from mergeable.files.options import Options
from mergeable.files.orc.reader import OrcReader
from mergeable.files.parquet.parts import require_one_run
from mergeable.files.parquet.reader import ParquetReader
from mergeable.files.reader import FileReader, Request, reading
from mergeable.files.text.reader import Head

MOST_COLUMNS = 10_000  # Whole rows may have so many.
_MOST_NAMED = 5  # A note names so many empty files.
_QUICK_TO_SEARCH = 2**26  # A job of so many bytes may be searched for a field's name.
_JSON = (".jsonl", ".ndjson", ".json")


def open_files(
    files: Sequence[File], options: Options, request: Request, notes: Notes | None = None
) -> list[FileReader]:
    """A reader for each file that is not empty. A column that some lack is null there."""
    notes = notes or Notes()
    small_job = is_small(files)
    readers = []
    empty = []
    for file in files:
        with naming(file.name), reading():
            reader = look_at(file, options, request, small_job)
        if reader is None:
            empty.append(file)
        else:
            readers.append(reader)
    if empty:
        notes.say(describe_empty(empty))
    require_one_run((reader.file, reader.stated_schema()) for reader in readers)
    if request.whole_rows and readers and not request.settled:
        request = replace(request, columns=_all_columns(readers, request), settled=True)
    lacking = _lacking(readers, [*request.columns, *options.types])
    may_turn_up = any(reader.open_ended for reader in readers)
    optional = {label for label, some in lacking.items() if may_turn_up or len(some) < len(readers)}
    for reader in readers:
        with naming(reader.file.name):
            reader.choose(request, notes, optional)
        reader.nowhere = {label for label, some in lacking.items() if len(some) == len(readers)}
        for guess in reader.guesses:
            notes.say(f"{reader.file.name}: {guess}")
    for label, some in lacking.items():
        known = [reader for reader in some if reader.seen_whole or not reader.open_ended]
        if known and len(some) < len(readers) and label in request.columns:
            notes.say(
                f"column {label!r} is missing from {len(known):,} of {len(readers):,} files, such "
                f"as {known[0].file.name}, and is null there"
            )
    return readers


def is_small(files: Sequence[File]) -> bool:
    return sum(file.version.size for file in files) <= _QUICK_TO_SEARCH


def describe_empty(files: Sequence[File]) -> str:
    names = ", ".join(file.name for file in files[:_MOST_NAMED])
    if len(files) > _MOST_NAMED:
        names += f" and {len(files) - _MOST_NAMED:,} more files"
    return f"{names} {'is' if len(files) == 1 else 'are'} empty"


def look_at(file: File, options: Options, request: Request, small_job: bool) -> FileReader | None:
    """The reader for a file's format, which knows its columns; None for an empty file."""
    with file.open() as (stream, compressed):
        if not (start := stream.read(64)):
            return None
        if (columnar := _columnar_format(start, file.suffix, options.format)) is None:
            head = Head(file, stream, start, compressed, options.encoding)
            reader = _text_reader(head, options, request)
    if columnar is not None:
        reader = columnar(file, options, compressed)
    if reader.open_ended:
        _find_late_fields(reader, request, small_job)
    if reader.names or (reader.open_ended and not reader.seen_whole and request.columns):
        return reader
    if reader.seen_whole:
        return None
    raise BadValueError(f"found no table in the first {len(head.data) >> 10:,} kB; see --skip-rows")


def _find_late_fields(reader: FileReader, request: Request, small_job: bool) -> None:
    """Whole rows need all the fields beforehand, at the cost of a pass, unless `names` has them.

    A named field needs no such pass, except to be matched with another spelling of its name.
    """
    has_edges = request.least_width > 1 and len(reader.names) > 1
    if request.whole_rows and not (request.settled or reader.options.names or has_edges):
        reader.look_further(nested=request.flat)
    elif small_job and not all(map(reader.has, request.columns)):
        reader.look_further(nested=True)


def _columnar_format(start: bytes, suffix: str, given: str | None) -> Any:
    if given not in (None, "parquet", "arrow", "orc"):
        return None
    binary = re.search(rb"[\x00-\x08]", start) is not None  # A text may start with ORCID.
    if given == "parquet" or start.startswith(b"PAR1") or suffix in (".parquet", ".pq"):
        return ParquetReader
    if given == "orc" or (start.startswith(b"ORC") and (binary or suffix == ".orc")):
        return OrcReader
    if start.startswith(b"FEA1") and (binary or suffix == ".feather"):
        return FeatherReader
    if start.startswith(b"ARROW1\0"):
        return IpcReader
    return StreamReader if given or start.startswith(b"\xff\xff\xff\xff") else None


def _text_reader(head: Head, options: Options, request: Request) -> FileReader:
    """A file that could always be read as plain lines still is, unless fields are asked for."""
    given = options.format
    suffix = head.file.suffix
    named = [name for name in request.columns if isinstance(name, str)]
    by_field = given is None and (request.flat or (bool(named) and LINE not in named))
    is_json = given in ("json", "jsonl") or (given is None and suffix in _JSON)
    if is_json or (by_field and re.match(r"\s*\[\s*\{", head.text())):
        return JsonReader(head, options)
    first = next(filter(str.strip, head.lines()), "")
    if given is None and is_record(first):
        return JsonReader(head, options)
    told = options.delimiter or options.names or options.header
    if given == "log" or (by_field and not told and is_entry(first)):
        return LogReader(head, options)
    return DelimitedReader(head, options, request)


def _lacking(readers: list[FileReader], labels: list[Any]) -> dict[Any, list[FileReader]]:
    """For each name that some files lack, their readers."""
    lacking: dict[Any, list[FileReader]] = {}
    for reader in readers:
        own = {*reader.all_names(), *reader.nested}
        for label in dict.fromkeys(labels):
            if label not in own and not reader.has(label):
                lacking.setdefault(label, []).append(reader)
    return lacking


def _all_columns(readers: list[FileReader], request: Request) -> list[Any]:
    """The first file's columns, and then those that later ones add."""
    columns = _own_columns(readers[0], request)
    seen = {loosely(name) for name in columns if isinstance(name, str)}
    # Single values and edges stay so, whatever a later file calls them.
    for reader in readers[1:] if request.flat or len(columns) > 1 else ():
        for name in _own_columns(reader, request):
            if isinstance(name, str) and loosely(name) not in seen and request.least_width < 2:
                seen.add(loosely(name))
                columns.append(name)
    if len(columns) > MOST_COLUMNS:
        raise BadValueError(
            f"{readers[0].file.name}: {len(columns):,} columns are too many for a profile or for "
            f"whole rows, which take at most {MOST_COLUMNS:,}; name the columns to sketch"
        )
    return columns


def _own_columns(reader: FileReader, request: Request) -> list[Any]:
    """The file's columns, each under the name that the sketch knows it by, if it has one."""
    # Folders add columns to a table, but not to a list of single values or of edges.
    is_table = len(reader.names) > 1 and request.least_width < 2
    names = reader.all_names() if is_table else reader.names
    counts = Counter(names)
    columns = [name if name != "" and counts[name] == 1 else p for p, name in enumerate(names)]
    for wanted in request.columns:
        found = isinstance(wanted, int) or matches(wanted, names)
        with naming(reader.file.name):
            place = place_of(wanted, names) if found else None  # `choose` reports a missing one.
        if place is None or (columns[place] in request.columns and columns[place] != wanted):
            columns.append(wanted)
        else:
            columns[place] = wanted
    if not request.flat:
        return columns
    order = {name: place for place, name in enumerate(columns)}

    def place_of_column(name: Any) -> int:
        return order.get(name, order.get(str(name).partition(".")[0], len(order)))

    fields = dict.fromkeys([*columns, *reader.nested])
    return sorted((name for name in fields if name not in reader.parents), key=place_of_column)
