"""The commands that change a store."""

# `flag` makes annotations when the module runs, which a type checker cannot follow.
# mypy: disable-error-code="valid-type"

from typing import Annotated, Any

from typer import Argument, Option, Typer

from mergeable.cli.app.flags import (
    CLUSTER,
    READING,
    Json,
    Keys,
    flag,
    taking,
)

app = Typer()

Store = Annotated[str, Argument(help="The store's folder: a path or URL.")]


@app.command()
@taking(READING | CLUSTER)
def refresh(
    store: Store,
    files: Annotated[list[str], Argument(help="Paths, folders, globs or URLs.")],
    sketch: flag(list[str], "NAME=SPEC", "As in `build`. Repeatable.", "-s", "--sketch") = None,
    by: Keys = None,
    as_json: Json = False,
    *,
    flags: dict[str, Any],
) -> None:
    """Bring a store up to date: sketch the files that are new or have changed.

    The first run makes the store, which keeps its -s, its --by and its flags for reading files.
    A later run may repeat them or leave them out. A file that has gone stays counted.

    \b
      mergeable refresh cube logs/ -s 'users=kmv(user)' --by day --type day=date
    """
    from mergeable.cli import stores

    stores.refresh(store, files, sketch or [], by or [], as_json, flags)


@app.command()
@taking(CLUSTER)
def forget(
    store: Store,
    names: Annotated[list[str], Argument(help="Files, folders, patterns or names of batches.")],
    as_json: Json = False,
    *,
    flags: dict[str, Any],
) -> None:
    """Take files or batches out of a store. A refresh that finds such a file counts it again."""
    from mergeable.cli import stores

    stores.forget(store, names, as_json, flags)


@app.command()
@taking(CLUSTER)
def compact(store: Store, as_json: Json = False, *, flags: dict[str, Any]) -> None:
    """Make a store cheap to read after many small refreshes."""
    from mergeable.cli import stores

    stores.compact(store, as_json, flags)


@app.command()
def vacuum(
    store: Store,
    keep: Annotated[
        str, Option(metavar="DURATION", help="Longer than any job runs; 0 keeps one version.")
    ] = "7d",
    as_json: Json = False,
) -> None:
    """Delete the files of a store that no recent version needs."""
    from mergeable.cli import stores

    stores.vacuum(store, keep, as_json)
