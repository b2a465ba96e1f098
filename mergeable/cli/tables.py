"""The commands on sketch tables."""

import ast
import re
from collections.abc import Callable
from itertools import repeat
from typing import Any, NamedTuple

import pyarrow as pa

from mergeable import tables
from mergeable.cli.output import Records, emit, notes_afterwards, progress
from mergeable.cli.publishing import check_destination, publishing, write_part
from mergeable.core.errors import BadValueError, naming
from mergeable.core.storage import hide_secrets
from mergeable.files.opening import open_files
from mergeable.files.options import Options
from mergeable.files.paths import find_files
from mergeable.files.reader import Request, reading
from mergeable.ingest.buffers import from_arrow
from mergeable.ingest.columns import Column, find_columns
from mergeable.interop.formats import cell_format
from mergeable.tables.arrow import arrow_type, is_binary, to_array, whole
from mergeable.tables.cells import Cells
from mergeable.tables.reading import named_fields

_QUESTION = re.compile(
    r"(?:(?P<name>[^=()]+)=)?(?P<column>[^()]+)\.(?P<query>\w+)(?P<rest>\(.*\))?"
)


def aggregate(
    paths: list[str], specs: list[str], by: list[str], target: "Target", flags: dict[str, Any]
) -> None:
    from mergeable.cli.specs import column, parse_plan

    plan, keys = parse_plan(specs), list(map(column, by))
    if to := _formats("--to", target.to):  # fail early, on empty sketches
        blanks = pa.table({name: [plan[name].serialize()] for name in plan})
        _converted(blanks, to, tables.export_cells)
    _write_table(paths, target, flags, "aggregate", plan, keys)


def rollup(
    paths: list[str],
    by: list[str],
    columns: list[str],
    source: list[str] | None,
    target: "Target",
    flags: dict[str, Any],
) -> None:
    _write_table(paths, target, flags, "rollup", by, columns, formats=_formats("--from", source))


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


def _formats(flag: str, texts: list[str] | None) -> dict[str, str]:
    formats = {}
    for name, _, format in (text.partition("=") for text in texts or []):
        if not format or name in formats:
            raise BadValueError(
                f"{flag} takes COLUMN=FORMAT, such as ms=kll:float64, once a column"
            )
        cell_format(format)
        formats[name] = format
    return formats


def _converted(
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
    return write_part(_converted(table, to, tables.export_cells), place)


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
        to = _formats("--to", target.to)
        find_columns(list(to), list(table.columns))
        writes = map(delayed(_write_part), table.to_delayed(), places, repeat(to))
        rows = compute(delayed(sum)(list(writes)))
    emit(
        {"output": hide_secrets(target.path), "files": len(job.input.files), "keys": rows},
        target.as_json,
    )


class Question(NamedTuple):
    name: str
    column: str
    query: str
    arguments: tuple[Any, ...]

    @staticmethod
    def parse(text: str) -> "Question":
        if not (match := _QUESTION.fullmatch(text.strip())):
            raise BadValueError(
                f"{text!r} is no question; write users.estimate or ms.quantile(0.9)"
            )
        try:
            arguments = tuple(ast.literal_eval(f"[{(match['rest'] or '()')[1:-1]}]"))
        except (SyntaxError, ValueError, MemoryError, RecursionError):
            raise BadValueError(f"{text!r}: arguments are numbers, lists or quoted text") from None
        return Question(match["name"] or text.strip(), match["column"], match["query"], arguments)


@notes_afterwards()
def answer(
    paths: list[str], texts: list[str], source: list[str] | None, out: str | None, as_json: bool
) -> None:
    questions, files, parts = list(map(Question.parse, texts)), find_files(paths), []
    if out is not None:
        check_destination(out, 1, files, suffixes=(".parquet", ".csv"))
    with progress("answering") as report:
        for done, reader in enumerate(readers := open_files(files, Options(), Request([], True))):
            report(done, len(readers))
            with naming(reader.file.name), reading():
                for table in map(_as_arrow, filter(len, reader.tables(None))):
                    table = _converted(table, _formats("--from", source), tables.import_cells)
                    questions = questions or _headlines(table)
                    parts.append(_answers(table, questions))
    answers = pa.concat_tables(parts or [pa.table({})], promote_options="permissive")
    if out is None:
        return emit(_records(answers), as_json)
    with publishing(out, 1) as (place,):
        write_part(answers, place, as_csv=out.endswith(".csv"))
    emit({"output": hide_secrets(out), "keys": len(answers)}, as_json)


def _records(table: pa.Table) -> Records:
    """Arrow's own conversion fails on a time beyond the year 9999."""
    columns = [
        from_arrow(whole(cells)).plain_values()
        if pa.types.is_temporal(cells.type)
        else cells.to_pylist()
        for cells in table.columns
    ]
    rows = zip(*columns, strict=True)
    return Records(dict(zip(table.column_names, row, strict=True)) for row in rows)


def _as_arrow(block: Column) -> pa.Table:
    table = named_fields(block)
    arrays = {
        name: to_array(field.as_written().keys(), arrow_type(dtype), f"column {name!r}")
        for name, field, dtype in zip(table.names or (), table.fields, table.dtypes, strict=True)
    }
    return pa.table(arrays)


def _answers(table: pa.Table, questions: list[Question]) -> pa.Table:
    """The keys, which are the columns that are not binary, and then the answers."""
    find_columns([question.column for question in questions], table.column_names)
    answers = {f.name: table[f.name] for f in table.schema if not is_binary(f.type)}
    for name, column, query, arguments in questions:
        with naming(f"column {column!r}"):
            answers[name] = tables.query(table[column], query, *arguments)
    return pa.table(answers).flatten()


def _headlines(table: pa.Table) -> list[Question]:
    questions = []
    for name in (field.name for field in table.schema if is_binary(field.type)):
        with naming(f"column {name!r}"):
            first = Cells(
                from_arrow(whole(table[name].drop_null()[:1])).keys(), lambda _: "first cell"
            )
            usual = [first.sketch(row)._usual_query for row in first.rows.tolist()]
        questions += [Question.parse(f"{name}.{query}") for query in usual]
    return questions
