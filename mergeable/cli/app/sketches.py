"""The commands for stored sketches and profiles."""

# `flag` makes annotations when the module runs, which a type checker cannot follow.
# mypy: disable-error-code="valid-type"

from typing import Annotated, Any

from typer import Argument, Option, Typer

from mergeable.cli.app.flags import (
    FORMATS,
    JOB,
    AtVersion,
    Confidence,
    Inputs,
    Json,
    Specs,
    flag,
    taking,
)

app = Typer()

Stored = Annotated[str, Argument(help="A stored sketch: a path or URL.")]
Out = Annotated[str, Option("-o", "--output", metavar="OUT", help="Where to save the sketches.")]
From = flag(str, "FORMAT", f"Of foreign files: {FORMATS} or puffin:FIELD=TYPE.", "--from")
To = flag(str, "FORMAT", f"Write {FORMATS} or puffin:snapshot-id=N:sequence-number=N.", "--to")


@app.command()
@taking(JOB)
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
    only: flag(str, "NAME", "Take just this sketch from each file that has several.") = None,
) -> None:
    """Merge stored sketches into one, or convert one. OUT may be one of them."""
    from mergeable.cli import commands

    commands.merge(inputs, output, source, to or ("theta" if theta else None), only, as_json)


@app.command()
def show(
    file: Annotated[str, Argument(help="A stored sketch, or a store: a path or URL.")],
    as_json: Json = False,
    source: From = None,
    at_version: AtVersion = None,
) -> None:
    """Show parameters and headline answers, with 95% bounds; for a store, of all its rows."""
    from mergeable.cli.recognising import store_among

    if store_among([file], at_version, source):
        from mergeable.cli import stores

        stores.show(file, at_version, as_json)
    else:
        from mergeable.cli import stored

        stored.show(file, source, as_json)


@app.command(context_settings={"ignore_unknown_options": True})  # So -5 is an argument.
def query(
    file: Stored,
    name: Annotated[str, Argument(help="The sketch's name; . if the file holds only one.")],
    question: Annotated[list[str] | None, Argument(help="A question and its arguments.")] = None,
    group: flag(str, "KEY", "Ask one group only.") = None,
    kind: flag(str, "TYPE", "Read the items as text, date, timestamp...", "--type") = None,
    now: flag(str, "TIME", "For a window or decay: when to ask about.") = None,
    confidence: Confidence = 0.95,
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
@taking(JOB)
def profile(
    files: Inputs,
    output: flag(str, "OUT", "Keep the sketches.", "-o", "--output") = None,
    html: flag(str, "OUT", "Write a self-contained page with charts.") = None,
    as_json: Json = False,
    *,
    flags: dict[str, Any],
) -> None:
    """Each column's nulls, distinct count, top values and quantiles."""
    from mergeable.cli import profiles

    profiles.profile(files, output, html, as_json, flags)
