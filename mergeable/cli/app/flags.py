"""The arguments and flags that several commands share."""

# `flag` makes annotations when the module runs, which a type checker cannot follow.
# mypy: disable-error-code="valid-type"

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any

from typer import Argument, Option

Command = Callable[..., None]


def flag(kind: Any, metavar: str | None, text: str, *names: str) -> Any:
    return Annotated[kind | None, Option(*names, metavar=metavar, help=text, show_default=False)]


Inputs = Annotated[list[str], Argument(help="Paths, folders, globs or URLs; - is standard input.")]
Specs = Annotated[list[str], Option("-s", "--sketch", metavar="NAME=SPEC", help="Repeatable.")]
Json = Annotated[bool, Option("--json", help="Print JSON instead of tables.")]
Confidence = Annotated[float, Option(help="For the bounds.")]

FORMATS = "hll, theta, kll:TYPE, frequent-items:TYPE, spark-top-k:TYPE, otlp"
_OF_CELLS = f"{FORMATS} or iceberg:TYPE. Repeatable."
CellsFrom = flag(list[str], "COLUMN=FORMAT", f"Of foreign cells: {_OF_CELLS}", "--from")
CellsTo = flag(list[str], "COLUMN=FORMAT", f"Write a column as {_OF_CELLS}", "--to")

Tables = Annotated[
    list[str], Argument(help="A store, or sketch tables: Parquet files, folders, globs or URLs.")
]
Keys = flag(list[str], "COLUMN", "A key column. Repeatable.", "--by")
Columns = flag(list[str], "NAME", "Keep only this column of sketches. Repeatable.", "--column")
SplitOut = Annotated[
    int, Option(metavar="N", help="Work in N parts, so that no task holds all keys.")
]
AtVersion = flag(int, "N", "Read a store as it was in this version.", "--at-version")
Questions = flag(
    list[str],
    "QUESTION",
    "Give this answer, such as users.estimate. Repeatable.",
    "-q",
    "--question",
)
AnswersOut = flag(str, "OUT", "Save the answers, as .parquet or .csv.", "-o", "--output")
TableOrAnswersOut = flag(
    str,
    "OUT",
    "Save the sketches, in a folder or a .parquet file; with -q, the answers, as .parquet or .csv.",
    "-o",
    "--output",
)
Raw = Annotated[
    bool, Option("--raw", help="In CSV, leave text that a spreadsheet would run as it is.")
]

READING = {
    "null": flag(list[str], "TEXT", "A field that means null, beside the empty one. Repeatable."),
    "types": flag(
        list[str],
        "COLUMN=TYPE",
        "Force a column to text, int, float, bool, date or timestamp. Repeatable.",
        "--type",
    ),
    "format": flag(str, "FORMAT", "parquet, arrow, orc, csv, jsonl, json, log or lines."),
    "delimiter": flag(str, "CHAR", "A character, or tab, or space for any run of whitespace."),
    "decimal": flag(str, "CHAR", "The decimal mark, . or , (the other then groups thousands)."),
    "date_format": flag(str, "FORMAT", "How dates are written, such as %m/%d/%Y."),
    "encoding": flag(str, "NAME", "Such as cp1252. UTF-8 and UTF-16 are recognised."),
    "header": flag(bool, None, "Whether the first row names the columns.", "--header/--no-header"),
    "names": flag(str, "A,B,...", "Names for the columns."),
    "skip_rows": flag(int, "N", "Lines above the header or the data."),
    "comment": flag(str, "TEXT", "Skip every line that starts with this."),
    "quote": flag(str, "CHAR", "The quote character; '' for none."),
    "trim": flag(bool, None, "Strip spaces around fields (the default).", "--trim/--no-trim"),
    "block_size": flag(int, "BYTES", "The size of a partition of a big file."),
}
_IN_ORDER = {
    "sequential": flag(bool, None, "Pass one sketch through the partitions.", "--sequential"),
}
CLUSTER = {
    "workers": flag(int, "N", "Run on a local cluster of N processes instead of threads."),
    "scheduler": flag(str, "ADDRESS", "Run on an existing dask cluster."),
}
JOB = READING | _IN_ORDER | CLUSTER


def taking(shared: dict[str, Any]) -> Callable[[Command], Command]:
    """Give a command some shared flags. Those that the user has set are gathered in its `flags`."""

    def decorate(command: Command) -> Command:
        @wraps(command)
        def with_flags(**given: Any) -> None:
            flags = {name: value for name in shared if (value := given.pop(name)) is not None}
            command(flags=flags, **given)

        parameters = [
            p for p in inspect.signature(command).parameters.values() if p.name != "flags"
        ]
        parameters += [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
            for name, kind in shared.items()
        ]
        with_flags.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        with_flags.__annotations__ = {p.name: p.annotation for p in parameters}
        return with_flags

    return decorate
