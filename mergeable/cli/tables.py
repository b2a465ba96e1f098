"""The commands that write sketch tables: `aggregate` and `rollup`."""

from collections.abc import Callable
from itertools import repeat
from typing import Any, NamedTuple

import pyarrow as pa

from mergeable import tables
from mergeable.cli.output import emit, notes_afterwards
from mergeable.cli.publishing import check_destination, publishing, write_part
from mergeable.core.errors import BadValueError, naming
from mergeable.core.storage import hide_secrets
from mergeable.files.paths import find_files
from mergeable.ingest.columns import find_columns
from mergeable.interop.formats import cell_format


def aggregate(
    paths: list[str], specs: list[str], by: list[str], target: "Target", flags: dict[str, Any]
) -> None:
    from mergeable.cli.specs import column, parse_plan

    plan, keys = parse_plan(specs), list(map(column, by))
    if to := cell_formats("--to", target.to):  # fail early, on empty sketches
        blanks = pa.table({name: [plan[name].serialize()] for name in plan})
        converted(blanks, to, tables.export_cells)
    _write_table(paths, target, flags, "aggregate", plan, keys)


def rollup(
    paths: list[str],
    by: list[str],
    columns: list[str],
    source: list[str] | None,
    target: "Target",
    flags: dict[str, Any],
) -> None:
    _write_table(
        paths, target, flags, "rollup", by, columns, formats=cell_formats("--from", source)
    )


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


class Target(NamedTuple):
    path: str
    split_out: int
    to: list[str] | None
    as_json: bool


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
    for place, (name, format) in zip(
        find_columns(list(formats), table.column_names), formats.items(), strict=True
    ):
        with naming(f"column {name!r}"):
            table = table.set_column(place, name, convert(table[name], format))
    return table


def _write_part(frame: Any, place: str, to: dict[str, str]) -> int:
    table = pa.Table.from_pandas(frame, preserve_index=False)
    return write_part(converted(table, to, tables.export_cells), place)


def _write_table(
    paths: list[str],
    target: Target,
    flags: dict[str, Any],
    function: str,
    *arguments: Any,
    **keywords: Any,
) -> None:
    from dask.delayed import delayed

    import mergeable.dask
    from mergeable.cli.jobs import Job

    job = Job(paths, flags)
    check_destination(target.path, target.split_out, job.input.files)
    with job.running() as compute, publishing(target.path, target.split_out) as places:
        make = getattr(mergeable.dask, function)
        table = make(job.input, *arguments, split_out=target.split_out, **keywords)
        to = cell_formats("--to", target.to)
        find_columns(list(to), list(table.columns))
        writes = map(delayed(_write_part), table.to_delayed(), places, repeat(to))
        rows = compute(delayed(sum)(list(writes)))
    emit(
        {"output": hide_secrets(target.path), "files": len(job.input.files), "keys": rows},
        target.as_json,
    )
