"""From the paths that a user gives to a reader for each file."""

import logging
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from mergeable.compose.combinator import columns, fields, leaves
from mergeable.core.errors import BadValueError, naming
from mergeable.files.delimited import DelimitedReader
from mergeable.files.jsonl import JsonReader, is_record
from mergeable.files.names import matches, place_of
from mergeable.files.options import Options
from mergeable.files.parquet import ParquetReader
from mergeable.files.paths import HEAD_BYTES, File
from mergeable.files.reader import FileReader, Request, reading
from mergeable.ingest.blocks import Takes
from mergeable.protocol.sketch import Sketch

log = logging.getLogger("mergeable")


def request_for(template: Sketch) -> Request:
    sketches = leaves(template)
    whole_rows, named = columns(template) is None, fields(template)
    pairs = whole_rows and any(leaf._takes is Takes.PAIRS for leaf in sketches)
    # DataSketches tells 1 from 1.0, which Arrow's JSON reader does not.
    foreign = any(leaf._hash_name != Sketch._hash_name for leaf in sketches)
    return Request(named, whole_rows, 2 if pairs else int(bool(named)), foreign)


def open_files(files: Iterable[File], options: Options, request: Request) -> list[FileReader]:
    """A reader for each file that is not empty. Whole rows have the first file's columns."""
    readers: list[FileReader] = []
    for file in files:
        with naming(file.name), reading():
            reader = look_at(file, options, request)
            if not reader.names and reader.seen_whole:
                continue  # an empty file
            if not reader.names and not (isinstance(reader, JsonReader) and request.columns):
                raise BadValueError(
                    f"found no table in the first {HEAD_BYTES >> 10} kB; see --skip-rows"
                )
            if request.whole_rows and not readers:
                request = replace(request, columns=_all_columns(reader, request))
            reader.choose(request)
        for note in reader.notes:
            log.warning("%s: %s", file.name, note)
        readers.append(reader)
    return readers


def look_at(file: File, options: Options, request: Request) -> FileReader:
    """The reader for a file's format, which knows its columns."""
    with file.open() as (stream, compressed):
        head = stream.read(4)
        is_parquet = head == b"PAR1" or (head and file.suffix in (".parquet", ".pq"))
        if options.format == "parquet" or (options.format is None and is_parquet):
            return ParquetReader(file, options)
        head += stream.read(HEAD_BYTES)
    reader: DelimitedReader | JsonReader = DelimitedReader(file, options, head, compressed)
    lines = reader.first_lines(head)
    first = next(filter(str.strip, lines), "")
    is_json = file.suffix in (".jsonl", ".ndjson", ".json") or is_record(first)
    if options.format == "jsonl" or (options.format is None and is_json):
        reader = JsonReader(file, options, head, compressed)
    reader.look(lines, request)
    return reader


def _all_columns(reader: FileReader, request: Request) -> list[Any]:
    """The file's columns, each under the name that the sketch knows it by, if it has one."""
    # Folders add columns to a table, but not to a list of single values or of edges.
    names = (
        reader.all_names() if len(reader.names) > 1 and request.least_width < 2 else reader.names
    )
    columns = [name if name != "" and names.count(name) == 1 else p for p, name in enumerate(names)]
    for wanted in request.columns:
        found = isinstance(wanted, int) or matches(wanted, names)
        place = place_of(wanted, names) if found else None  # `choose` reports a missing one
        if place is None or (columns[place] in request.columns and columns[place] != wanted):
            columns.append(wanted)
        else:
            columns[place] = wanted
    return columns
