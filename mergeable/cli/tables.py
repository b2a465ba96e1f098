"""The commands that write sketch tables: `aggregate` and `rollup`."""

import json
import re
import secrets
from collections.abc import Callable
from itertools import repeat
from typing import Any, NamedTuple

import pyarrow as pa

from mergeable import tables
from mergeable.cli.jobs import Job
from mergeable.cli.output import emit, notes_afterwards, progress
from mergeable.cli.publishing import check_destination, publishing, write_part
from mergeable.cli.specs import column, parse_plan
from mergeable.core.errors import BadValueError, naming
from mergeable.core.storage import hide_secrets
from mergeable.files.parquet.parts import stamp
from mergeable.files.paths import find_files
from mergeable.ingest.names import find_columns
from mergeable.interop.formats import cell_format
from mergeable.jobs.inputs import FileInput, Partitions
from mergeable.jobs.tables import FAN_IN, Rollup, plan_aggregation, plan_rollup
from mergeable.jobs.threads import ThreadGraph
from mergeable.tables.writing import pandas_metadata


class Target(NamedTuple):
    path: str
    split_out: int
    to: list[str] | None
    as_json: bool


@notes_afterwards()
def aggregate(
    paths: list[str], specs: list[str], by: list[str], target: Target, flags: dict[str, Any]
) -> None:
    plan = parse_plan(specs)
    keys = list(map(column, by))
    if to := cell_formats("--to", target.to):  # A trial on empty sketches fails before the work.
        blanks = pa.table({name: [plan[name].serialize()] for name in plan})
        converted(blanks, to, tables.export_cells)
    _write_table(Job(paths, flags), target, "aggregate", plan=plan, by=keys)


@notes_afterwards()
def rollup(
    paths: list[str],
    by: list[str],
    columns: list[str],
    source: list[str] | None,
    target: Target,
    flags: dict[str, Any],
) -> None:
    formats = cell_formats("--from", source)
    _write_table(Job(paths, flags), target, "rollup", by=by, columns=columns, formats=formats)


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


def _write_table(job: Job, target: Target, verb: str, **arguments: Any) -> None:
    """`verb` is "aggregate" or "rollup". Only a cluster or a shuffle needs dask."""
    check_destination(target.path, target.split_out, job.input.files)
    to = cell_formats("--to", target.to)
    with publishing(target.path, target.split_out) as places:
        if job.is_local and target.split_out == 1:
            plan: Any = plan_aggregation if verb == "aggregate" else plan_rollup
            steps, parts = plan(FileInput(job.input), **arguments)
            rows = _write_on_threads(steps, parts, places[0], to)
        else:
            from dask.delayed import delayed

            import mergeable.dask

            with job.with_dask() as compute:
                make = getattr(mergeable.dask, verb)
                table = make(job.input, split_out=target.split_out, **arguments)
                find_columns(list(to), list(table.columns))
                writes = map(delayed(_write_frame), table.to_delayed(), places, repeat(to))
                rows = compute(delayed(sum)(list(writes)))
    facts = {"output": hide_secrets(target.path), "files": len(job.input.files), "keys": rows}
    emit(facts, target.as_json)


def _write_on_threads(steps: Rollup, parts: Partitions, place: str, to: dict[str, str]) -> int:
    find_columns(list(to), [*steps.schema.by.names, *steps.schema.columns])
    graph = ThreadGraph(parts.batches)
    level = steps.add_tree(graph, FAN_IN)
    last = graph.add("finish", lambda *parcels: steps.table(parcels), *level)
    with progress("sketching") as report:
        table = _as_pandas_would_write(graph.compute(last, report))
    return write_part(converted(table, to, tables.export_cells), place)


def _write_frame(frame: Any, place: str, to: dict[str, str]) -> int:
    table = pa.Table.from_pandas(frame, preserve_index=False)
    return write_part(converted(table, to, tables.export_cells), place)


def _as_pandas_would_write(table: pa.Table) -> pa.Table:
    """The table with a stamp, and with Arrow dtypes, so that a null key makes no floats."""
    # pandas cannot parse the name of a type with such parameters as a decimal's or a struct's.
    types = {each.name: each.type for each in table.schema if not re.search("[(<]", str(each.type))}
    metadata = pandas_metadata(types)
    metadata["attributes"] = stamp(secrets.token_hex(16), 0)
    return table.replace_schema_metadata({"pandas": json.dumps(metadata)})
