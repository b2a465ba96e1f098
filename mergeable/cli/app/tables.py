"""The commands that make, roll up and answer sketch tables."""

# `flag` makes annotations when the module runs, which a type checker cannot follow.
# mypy: disable-error-code="valid-type"

from typing import Annotated, Any

from typer import Argument, Option, Typer

from mergeable.cli.app.flags import (
    JOB,
    AnswersOut,
    AtVersion,
    CellsFrom,
    CellsTo,
    Columns,
    Inputs,
    Json,
    Keys,
    Questions,
    Raw,
    Specs,
    SplitOut,
    TableOrAnswersOut,
    Tables,
    flag,
    taking,
)

app = Typer()

TableOut = Annotated[
    str, Option("-o", "--output", metavar="OUT", help="A folder, or a file that ends in .parquet.")
]


@app.command()
@taking(JOB)
def aggregate(
    files: Inputs,
    sketch: Specs,
    by: Annotated[list[str], Option(metavar="COLUMN", help="A key column. Repeatable.")],
    output: TableOut,
    split_out: SplitOut = 1,
    as_json: Json = False,
    to: CellsTo = None,
    *,
    flags: dict[str, Any],
) -> None:
    """Build a sketch table in Parquet: a row for each key, and a column for each sketch.

    Specs are those of `build`. OUT is replaced only once the new table is whole.
    """
    from mergeable.cli import tables

    tables.aggregate(files, sketch, by, tables.Target(output, split_out, to, as_json), flags)


@app.command()
@taking(JOB)
def rollup(
    files: Tables,
    output: TableOrAnswersOut = None,
    by: Keys = None,
    column: Columns = None,
    split_out: SplitOut = 1,
    as_json: Json = False,
    source: CellsFrom = None,
    to: CellsTo = None,
    question: Questions = None,
    raw: Raw = False,
    at_version: AtVersion = None,
    *,
    flags: dict[str, Any],
) -> None:
    """Merge the rows of a table or a store that have equal keys; without --by, all of them.

    With -q, or without -o, it gives answers, as `answer` does.
    """
    from mergeable.cli import questions, tables

    table = questions.open_table(files, at_version, source, flags)
    target = tables.Target(output, split_out, to, as_json, raw)
    questions.rollup(table, by or [], column or [], question or [], target)


@app.command()
def answer(
    files: Tables,
    question: Questions = None,
    output: AnswersOut = None,
    as_json: Json = False,
    source: CellsFrom = None,
    raw: Raw = False,
    at_version: AtVersion = None,
) -> None:
    """Answer questions for each row of a table or a store; by default, a usual one for each column.

    \b
      users.estimate      users.bounds(0.99)      p90=delay.quantile(0.9)      pages.top(3)
    """
    from mergeable.cli import questions, tables

    target = tables.Target(output, as_json=as_json, raw=raw)
    questions.answer(files, at_version, source, question or [], target)


@app.command()
def import_otlp(
    files: Annotated[list[str], Argument(help="Export requests: paths, folders, globs or URLs.")],
    output: TableOut,
    intervals: flag(
        bool,
        None,
        "Whether a cumulative point gives only what came since the one before it.",
        "--intervals/--no-intervals",
    ) = None,
    relative_error: Annotated[float, Option(help="Of the sketches.")] = 0.01,
    as_json: Json = False,
) -> None:
    """Make a sketch table of OpenTelemetry's exponential histograms, with a row for each point."""
    from mergeable.cli import tables

    tables.import_otlp(files, output, intervals, relative_error, as_json)
