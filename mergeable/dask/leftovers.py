"""The check of `files/parquet/parts.py`, for a table that dask itself reads from Parquet."""

from collections import defaultdict
from contextlib import suppress
from typing import Any

import numpy as np

from mergeable.core.errors import SketchError
from mergeable.dask.private import parquet_sources
from mergeable.files.file import File
from mergeable.files.opening import open_files
from mergeable.files.options import Options
from mergeable.files.parquet.parts import place_of_part
from mergeable.files.paths import find_files
from mergeable.files.reader import Request

# dask plans without opening every file, so this check opens only so many.
_MOST_FOLDERS = 16
_PARTS_A_FOLDER = 8


def refuse_leftovers(frame: Any) -> None:
    """Raise if a DataFrame is read from a folder that has the parts of two runs."""
    for locations, storage_options in parquet_sources(frame):
        files: list[File] = []
        with suppress(SketchError, TypeError):  # dask can also read places that we cannot list.
            files = find_files(locations, storage_options)
        open_files(_some_parts(files), Options(storage_options=storage_options), Request())


def _some_parts(files: list[File]) -> list[File]:
    """The first and the last part of a folder, and some evenly between them."""
    folders: dict[str, dict[int, File]] = defaultdict(dict)
    for file in files:
        if (place := place_of_part(file)) is not None:
            folder, number = place
            folders[folder][number] = file
    chosen: list[File] = []
    for parts in [parts for parts in folders.values() if len(parts) > 1][:_MOST_FOLDERS]:
        numbers = np.quantile(list(parts), np.linspace(0, 1, _PARTS_A_FOLDER), method="nearest")
        chosen += map(parts.__getitem__, dict.fromkeys(numbers.tolist()))
    return chosen
