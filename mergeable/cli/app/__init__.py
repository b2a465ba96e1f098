"""The commands and their flags. Each imports what it needs when it runs, to keep --help quick."""

from typing import Annotated

import typer
from typer import Option

from mergeable.cli.app import questions, sketches, stores, tables

app = typer.Typer(
    help="Sketch files in one pass, merge the results, and ask them questions.",
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _group in sketches, tables, stores, questions:
    app.registered_commands += _group.app.registered_commands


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
