"""Finding the parts that an earlier run has left in the folder of a sketch table.

dask writes partition i to `part.i.parquet`, and by default deletes nothing. So a run with fewer
partitions leaves old parts beside its own, and their rows would count too. Each partition of a lazy
sketch table therefore has a stamp in its pandas `attrs`, which Parquet keeps.
"""

import json
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import pyarrow as pa

from mergeable.core.errors import BadValueError
from mergeable.files.file import File

_PART = re.compile(r"(?P<folder>.*/)?part\.(?P<number>\d+)\.parquet")
_STAMP = "mergeable"


def stamp(run: str, number: int) -> dict[str, Any]:
    """The `attrs` of one partition of a run's table."""
    return {_STAMP: {"run": run, "part": number}}


def place_of_part(file: File) -> tuple[str, int] | None:
    """The folder and the number of a file that is named as dask names its parts."""
    match = _PART.fullmatch(file.plain_path)
    return (match["folder"] or "", int(match["number"])) if match else None


def require_one_run(parts: Iterable[tuple[File, pa.Schema | None]]) -> None:
    """Raise if a folder has parts of two runs that each numbered their files from zero.

    A run with `append=True` goes on from the last number, so its parts are meant to count too.
    """
    firsts: dict[str, tuple[File, str]] = {}
    for file, schema in parts:
        if (place := place_of_part(file)) is None or schema is None:
            continue
        folder, number = place
        if (run := _run_of(schema, number)) is None:
            continue
        first, first_run = firsts.setdefault(folder, (file, run))
        if run != first_run:
            raise BadValueError(
                f"{first.name} and {file.name} are from different runs, so one is left over and "
                "its rows would count too; write the table with to_parquet(..., overwrite=True), "
                "or with append=True to add to it"
            )


def _run_of(schema: pa.Schema, number: int) -> str | None:
    """The run that wrote a file, if the file has the number of its partition."""
    metadata = (schema.metadata or {}).get(b"pandas", b"")
    if _STAMP.encode() in metadata:
        with suppress(ValueError, KeyError, TypeError):
            own = json.loads(metadata)["attributes"][_STAMP]
            return str(own["run"]) if own["part"] == number else None
    return None
