"""The commands and their flags. Each imports what it needs when it runs, to keep --help quick."""

# `_flag` makes annotations when the module runs, which a type checker cannot follow.
# mypy: disable-error-code="valid-type"

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any

import typer
from typer import Argument, Option

app = typer.Typer(
    help="Sketch files in one pass, merge the results, and ask them questions.",
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Inputs = Annotated[list[str], Argument(help="Paths, folders, globs or URLs; - is standard input.")]
Stored = Annotated[str, Argument(help="A stored sketch: a path or URL.")]
Out = Annotated[str, Option("-o", "--output", metavar="OUT", help="Where to save the sketches.")]
Specs = Annotated[list[str], Option("-s", "--sketch", metavar="NAME=SPEC", help="Repeatable.")]
Json = Annotated[bool, Option("--json", help="Print JSON instead of tables.")]


def _flag(kind: Any, metavar: str | None, text: str, *names: str) -> Any:
    return Annotated[kind | None, Option(*names, metavar=metavar, help=text, show_default=False)]


_FORMATS = "hll, theta, kll:TYPE, frequent-items:TYPE, spark-top-k:TYPE, otlp"
From = _flag(str, "FORMAT", f"Of foreign files: {_FORMATS} or puffin:FIELD=TYPE.", "--from")
To = _flag(str, "FORMAT", f"Write {_FORMATS} or puffin:snapshot-id=N:sequence-number=N.", "--to")
_OF_CELLS = f"{_FORMATS} or iceberg:TYPE. Repeatable."
CellsFrom = _flag(list[str], "COLUMN=FORMAT", f"Of foreign cells: {_OF_CELLS}", "--from")
CellsTo = _flag(list[str], "COLUMN=FORMAT", f"Write a column as {_OF_CELLS}", "--to")

_JOB_FLAGS = {
    "null": _flag(list[str], "TEXT", "A field that means null, beside the empty one. Repeatable."),
    "types": _flag(
        list[str],
        "COLUMN=TYPE",
        "Force a column to text, int, float, bool, date or timestamp. Repeatable.",
        "--type",
    ),
    "format": _flag(str, "FORMAT", "parquet, arrow, orc, csv, jsonl, json, log or lines."),
    "delimiter": _flag(str, "CHAR", "A character, or tab, or space for any run of whitespace."),
    "decimal": _flag(str, "CHAR", "The decimal mark, . or , (the other then groups thousands)."),
    "date_format": _flag(str, "FORMAT", "How dates are written, such as %m/%d/%Y."),
    "encoding": _flag(str, "NAME", "Such as cp1252. UTF-8 and UTF-16 are recognised."),
    "header": _flag(bool, None, "Whether the first row names the columns.", "--header/--no-header"),
    "names": _flag(str, "A,B,...", "Names for the columns."),
    "skip_rows": _flag(int, "N", "Lines above the header or the data."),
    "comment": _flag(str, "TEXT", "Skip every line that starts with this."),
    "quote": _flag(str, "CHAR", "The quote character; '' for none."),
    "trim": _flag(bool, None, "Strip spaces around fields (the default).", "--trim/--no-trim"),
    "block_size": _flag(int, "BYTES", "The size of a partition of a big file."),
    "sequential": _flag(bool, None, "Pass one sketch through the partitions.", "--sequential"),
    "workers": _flag(int, "N", "Run on a local cluster of N processes instead of threads."),
    "scheduler": _flag(str, "ADDRESS", "Run on an existing dask cluster."),
}


def _job(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the flags for reading files and running, gathered in its `flags`."""

    @wraps(command)
    def with_flags(**given: Any) -> None:
        flags = {name: value for name in _JOB_FLAGS if (value := given.pop(name)) is not None}
        command(flags=flags, **given)

    own = [p for p in inspect.signature(command).parameters.values() if p.name != "flags"]
    keyword = inspect.Parameter.KEYWORD_ONLY
    shared = [
        inspect.Parameter(n, keyword, default=None, annotation=a) for n, a in _JOB_FLAGS.items()
    ]
    with_flags.__signature__ = inspect.Signature(own + shared)  # type: ignore[attr-defined]
    with_flags.__annotations__ = {p.name: p.annotation for p in own + shared}
    return with_flags


def _print_version(wanted: bool) -> None:
    if wanted:
        from mergeable import __version__

        print(f"mergeable {__version__}")
        raise typer.Exit


@app.callback()
def _global_flags(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
@_job
def build(
    files: Inputs,
    sketch: Specs,
    output: Out,
    as_json: Json = False,
    to: To = None,
    *,
    flags: dict[str, Any],
) -> None:
    """Build sketches of some files in one pass.

    A spec is a sketch, its columns, and any parameters. Columns are names, or positions from 1.

    \b
      planes=kmv(tailnum, k=4096)
      miles=count-min(tailnum, weights=distance)
      delay=kll(dep_delay, by=carrier)
      network=spanning-forest(origin, dest)
    """
    from mergeable.cli import commands

    commands.build(files, sketch, output, to, as_json, flags)


@app.command()
def merge(
    inputs: Annotated[list[str], Argument(help="Stored sketches: paths, folders, globs or URLs.")],
    output: Out,
    theta: Annotated[bool, Option("--theta", help="The same as --to theta.")] = False,
    as_json: Json = False,
    source: From = None,
    to: To = None,
    only: _flag(str, "NAME", "Take just this sketch from each file that has several.") = None,
) -> None:
    """Merge stored sketches into one, or convert one. OUT may be one of them."""
    from mergeable.cli import commands

    commands.merge(inputs, output, source, to or ("theta" if theta else None), only, as_json)


@app.command()
def show(file: Stored, as_json: Json = False, source: From = None) -> None:
    """Show parameters and headline answers, with 95% bounds."""
    from mergeable.cli import stored

    stored.show(file, source, as_json)


@app.command(context_settings={"ignore_unknown_options": True})  # So -5 is an argument.
def query(
    file: Stored,
    name: Annotated[str, Argument(help="The sketch's name; . if the file holds only one.")],
    question: Annotated[list[str] | None, Argument(help="A question and its arguments.")] = None,
    group: _flag(str, "KEY", "Ask one group only.") = None,
    kind: _flag(str, "TYPE", "Read the items as text, date, timestamp...", "--type") = None,
    now: _flag(str, "TIME", "For a window or decay: when to ask about.") = None,
    confidence: Annotated[float, Option(help="For the bounds.")] = 0.95,
    as_json: Json = False,
    source: From = None,
) -> None:
    """Ask a stored sketch a question.

    \b
      distinct               count ITEM...       top [N]       heavy-hitters PHI
      quantile Q...          rank VALUE...       sample        edges
      connected U V          components [N]      labels

    Any other query of the sketch's class works by its name. Write a composite key as JFK,LAX.
    """
    from mergeable.cli import queries

    queries.query(file, source, name, question or [], group, kind, now, confidence, as_json)


@app.command()
def compare(a: Stored, b: Stored, as_json: Json = False, source: From = None) -> None:
    """Compare two stored files: overlap, new and lost keys, distance."""
    from mergeable.cli import comparisons

    comparisons.compare(a, b, source, as_json)


@app.command()
@_job
def profile(
    files: Inputs,
    output: _flag(str, "OUT", "Keep the sketches.", "-o", "--output") = None,
    html: _flag(str, "OUT", "Write a self-contained page with charts.") = None,
    as_json: Json = False,
    *,
    flags: dict[str, Any],
) -> None:
    """Each column's nulls, distinct count, top values and quantiles."""
    from mergeable.cli import profiles

    profiles.profile(files, output, html, as_json, flags)


Tables = Annotated[
    list[str], Argument(help="Sketch tables: Parquet files, folders, globs or URLs.")
]
Keys = _flag(list[str], "COLUMN", "A key column. Repeatable.", "--by")
TableOut = Annotated[
    str, Option("-o", "--output", metavar="OUT", help="A folder, or a file that ends in .parquet.")
]
SplitOut = Annotated[
    int, Option(metavar="N", help="Write N parts, so that no task holds all keys.")
]


@app.command()
@_job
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
@_job
def rollup(
    files: Tables,
    output: TableOut,
    by: Keys = None,
    column: _flag(list[str], "NAME", "Keep only this column of sketches. Repeatable.") = None,
    split_out: SplitOut = 1,
    as_json: Json = False,
    source: CellsFrom = None,
    to: CellsTo = None,
    *,
    flags: dict[str, Any],
) -> None:
    """Merge the rows of sketch tables that have equal keys; without --by, all of them."""
    from mergeable.cli import tables

    target = tables.Target(output, split_out, to, as_json)
    tables.rollup(files, by or [], column or [], source, target, flags)


@app.command()
def answer(
    files: Tables,
    question: _flag(list[str], "QUESTION", "Repeatable.", "-q", "--question") = None,
    output: _flag(str, "OUT", "Save the answers, as .parquet or .csv.", "-o", "--output") = None,
    as_json: Json = False,
    source: CellsFrom = None,
    raw: Annotated[
        bool, Option("--raw", help="In CSV, leave text that a spreadsheet would run as it is.")
    ] = False,
) -> None:
    """Answer questions for each row of a sketch table; by default, a usual one for each column.

    \b
      users.estimate      users.bounds(0.99)      p90=delay.quantile(0.9)      pages.top(3)
    """
    from mergeable.cli import answers

    answers.answer(files, question or [], source, output, as_json, raw)


@app.command()
def import_otlp(
    files: Annotated[list[str], Argument(help="Export requests: paths, folders, globs or URLs.")],
    output: TableOut,
    intervals: _flag(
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
