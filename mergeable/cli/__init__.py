"""The `mergeable` command."""

import atexit
import gc
import os
import sys
from collections.abc import Sequence

from mergeable.cli.app import app


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command. Any failure is one line on standard error and a non-zero exit."""
    given = sys.argv[1:] if arguments is None else list(arguments)
    if arguments is None:  # The process is ours, and collecting while libraries load is a waste.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    try:
        status = app(given or ["--help"], prog_name="mergeable", standalone_mode=False)
        sys.stdout.flush()
    except BrokenPipeError:  # The output went to a program such as head.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = 141
    except (Exception, KeyboardInterrupt) as error:
        if os.environ.get("MERGEABLE_DEBUG"):
            raise
        from mergeable.core.display import printable
        from mergeable.core.storage import hide_secrets

        one_line = " ".join(_describe(error).split())
        print(f"mergeable: {printable(hide_secrets(one_line))}", file=sys.stderr)
        status = getattr(error, "exit_code", 1)
    sys.exit(status or 0)


def _describe(error: BaseException) -> str:
    from mergeable.core.errors import SketchError

    if hasattr(error, "format_message"):  # Typer has found a mistake in the arguments.
        return f"{error.format_message()} See --help."
    if isinstance(error, SketchError):
        return str(error)
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return f"{type(error).__name__}: {error}".rstrip(": ")
