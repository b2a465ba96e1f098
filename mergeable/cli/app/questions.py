"""The commands that ask questions across the rows of a table or a store."""

# `flag` makes annotations when the module runs, which a type checker cannot follow.
# mypy: disable-error-code="valid-type"

from typing import Annotated, Any

from typer import Option, Typer

from mergeable.cli.app.flags import (
    CLUSTER,
    READING,
    AnswersOut,
    AtVersion,
    CellsFrom,
    CellsTo,
    Columns,
    Confidence,
    Json,
    Keys,
    Questions,
    Raw,
    SplitOut,
    TableOrAnswersOut,
    Tables,
    flag,
    taking,
)

app = Typer()

Axis = Annotated[str, Option("--on", metavar="KEY", help="A key of dates, times or integers.")]
Items = Annotated[str, Option("--column", metavar="NAME", help="A column of sets, such as kmv.")]


@app.command()
@taking(READING | CLUSTER)
def rolling(
    files: Tables,
    on: Axis,
    window: Annotated[str, Option(metavar="LENGTH", help="Such as 28d; for integers, a number.")],
    by: Keys = None,
    column: Columns = None,
    question: Questions = None,
    output: TableOrAnswersOut = None,
    split_out: SplitOut = 1,
    as_json: Json = False,
    raw: Raw = False,
    source: CellsFrom = None,
    to: CellsTo = None,
    at_version: AtVersion = None,
    *,
    flags: dict[str, Any],
) -> None:
    """Merge, for each row, the window of time that ends with it.

    Keys that are in neither --on nor --by are rolled up. With -q, or without -o, it gives answers.

    \b
      mergeable rolling cube --on day --window 28d --by country -q users.estimate
    """
    from mergeable.cli import questions, tables

    table = questions.open_table(files, at_version, source, flags)
    target = tables.Target(output, split_out, to, as_json, raw)
    questions.rolling(table, on, window, by or [], column or [], question or [], target)


@app.command()
@taking(READING | CLUSTER)
def grouping_sets(
    files: Tables,
    sets: Annotated[
        list[str], Option("--set", metavar="KEY,...", help="'' is the total. Repeatable.")
    ],
    column: Columns = None,
    question: Questions = None,
    output: TableOrAnswersOut = None,
    split_out: SplitOut = 1,
    as_json: Json = False,
    raw: Raw = False,
    source: CellsFrom = None,
    to: CellsTo = None,
    at_version: AtVersion = None,
    *,
    flags: dict[str, Any],
) -> None:
    """Make several roll-ups at once, as SQL's GROUPING SETS does.

    With -q, or without -o, it gives answers.

    \b
      mergeable grouping-sets cube --set day,country --set day --set '' -q users.estimate
    """
    from mergeable.cli import questions, tables

    table = questions.open_table(files, at_version, source, flags)
    target = tables.Target(output, split_out, to, as_json, raw)
    questions.grouping_sets(table, sets, column or [], question or [], target)


@app.command()
@taking(READING | CLUSTER)
def retention(
    files: Tables,
    on: Axis,
    column: Items,
    periods: Annotated[
        str, Option(metavar="N", help="From 0 to N steps later, or only some, such as 1,7,30.")
    ],
    by: Keys = None,
    step: flag(str, "LENGTH", "Such as 7d or 1mo. By default a day, or 1.") = None,
    new: Annotated[bool, Option("--new", help="Count only items not seen before.")] = False,
    confidence: Confidence = 0.95,
    output: AnswersOut = None,
    split_out: SplitOut = 1,
    as_json: Json = False,
    raw: Raw = False,
    source: CellsFrom = None,
    at_version: AtVersion = None,
    *,
    flags: dict[str, Any],
) -> None:
    """Count how many of the items of each time are there again some steps later.

    \b
      mergeable retention cube --on day --column users --periods 8 --step 7d
    """
    from mergeable.cli import questions, tables

    table = questions.open_table(files, at_version, source, flags)
    target = tables.Target(output, split_out, as_json=as_json, raw=raw)
    questions.retention(table, on, column, periods, by or [], step, new, confidence, target)


@app.command()
@taking(READING | CLUSTER)
def funnel(
    files: Tables,
    on: Annotated[str, Option(metavar="KEY", help="The key whose values are the steps.")],
    steps: Annotated[
        list[str], Option("--step", metavar="VALUE", help="A value of that key. Repeatable.")
    ],
    column: Items,
    by: Keys = None,
    confidence: Confidence = 0.95,
    output: AnswersOut = None,
    split_out: SplitOut = 1,
    as_json: Json = False,
    raw: Raw = False,
    source: CellsFrom = None,
    at_version: AtVersion = None,
    *,
    flags: dict[str, Any],
) -> None:
    """Count the items that are in every step so far, in whatever order they took them.

    \b
      mergeable funnel cube --on page --step home --step cart --step paid --column users
    """
    from mergeable.cli import questions, tables

    table = questions.open_table(files, at_version, source, flags)
    target = tables.Target(output, split_out, as_json=as_json, raw=raw)
    questions.funnel(table, on, steps, column, by or [], confidence, target)
