"""Writing sketch tables, and the commands that make new ones: `aggregate` and `import-otlp`."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import pyarrow as pa

from mergeable import tables
from mergeable.cli.jobs import Job
from mergeable.cli.output import emit, notes_afterwards
from mergeable.cli.publishing import check_destination, publishing, write_part
from mergeable.cli.specs import column, parse_plan
from mergeable.cli.work import Work
from mergeable.core.errors import BadValueError, naming
from mergeable.core.storage import hide_secrets
from mergeable.files.paths import find_files
from mergeable.ingest.names import find_columns
from mergeable.interop.formats import cell_format


class Target(NamedTuple):
    """What to do with a table or with answers. Without a path, answers are printed."""

    path: str | None
    split_out: int = 1
    to: list[str] | None = None
    as_json: bool = False
    raw: bool = False


@notes_afterwards()
def aggregate(
    paths: list[str], specs: list[str], by: list[str], target: Target, flags: dict[str, Any]
) -> None:
    plan = parse_plan(specs)
    keys = list(map(column, by))
    if to := cell_formats("--to", target.to):  # A trial on empty sketches fails before the work.
        blanks = pa.table({name: [plan[name].serialize()] for name in plan})
        converted(blanks, to, tables.export_cells)
    job = Job(paths, flags)
    check_destination(str(target.path), target.split_out, job.input.files)
    work = Work.of_files(job, "aggregate", target.split_out, plan=plan, by=keys)
    write_table(work, target, {"files": len(job.input.files)})


@notes_afterwards()
def import_otlp(
    paths: list[str], out: str, intervals: bool | None, relative_error: float, as_json: bool
) -> None:
    files = find_files(paths)
    check_destination(out, 1, files)
    if piped := [file.name for file in files if file.pipe is not None]:
        raise BadValueError(f"import-otlp reads files, not {piped[0]}")
    locations = [file.location for file in files]
    table = tables.read_otlp(locations, intervals=intervals, relative_error=relative_error)
    with publishing(out, 1) as (place,):
        write_part(table, place)
    emit({"output": hide_secrets(out), "files": len(files), "points": len(table)}, as_json)


def cell_formats(flag: str, texts: list[str] | None) -> dict[str, str]:
    formats = {}
    for name, _, format in (text.partition("=") for text in texts or []):
        if not format or name in formats:
            raise BadValueError(
                f"{flag} takes COLUMN=FORMAT, such as ms=kll:float64, once a column"
            )
        cell_format(format)
        formats[name] = format
    return formats


def converted(
    table: pa.Table, formats: dict[str, str], convert: Callable[[Any, str], Any]
) -> pa.Table:
    places = find_columns(list(formats), table.column_names)
    for place, (name, format) in zip(places, formats.items(), strict=True):
        with naming(f"column {name!r}"):
            table = table.set_column(place, name, convert(table[name], format))
    return table


def write_table(work: Work, target: Target, facts: dict[str, int]) -> None:
    """Do the work and save its table. `facts` describe the input."""
    assert target.path is not None
    to = cell_formats("--to", target.to)
    with publishing(target.path, target.split_out) as places:
        rows = sum(work.each_part(partial(_write, places, to)))
    emit({"output": hide_secrets(target.path), **facts, "keys": rows}, target.as_json)


def _write(places: list[str], to: dict[str, str], table: pa.Table, index: int) -> int:
    return write_part(converted(table, to, tables.export_cells), places[index])
