"""Writing a table so that it is there whole or not at all, even if the job is killed."""

import os
import re
import secrets
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from mergeable.core import storage
from mergeable.core.errors import BadValueError
from mergeable.files.file import File

_PART = re.compile(r"part\.\d+\.parquet")
_ROW_GROUP_BYTES = 2**26


def check_destination(
    out: str, parts: int, inputs: Sequence[File], suffixes: tuple[str, ...] = ()
) -> None:
    """Fail before the work, not after it."""
    if suffixes and not out.endswith(suffixes):
        raise BadValueError(f"{out}: the name must end in {' or '.join(suffixes)}")
    if parts > 1 and _is_one_file(out):
        raise BadValueError(f"{out} is one file, so it cannot have --split-out; name a folder")
    if storage.is_url(out):
        if not _is_one_file(out):
            raise BadValueError(
                "a remote folder cannot be replaced in one step; name a .parquet file"
            )
        return
    path = Path(out).expanduser().resolve()
    if not path.parent.is_dir():
        raise BadValueError(f"{out}: its folder does not exist")
    if any(Path(file.path).resolve().is_relative_to(path) for file in inputs):
        raise BadValueError(f"{out} is or holds one of the inputs; writing there would destroy it")
    if path.exists() and path.is_dir() == _is_one_file(out):
        raise BadValueError(f"{out} exists, and is not a {'file' if path.is_dir() else 'folder'}")
    if path.is_dir() and (other := [p.name for p in path.iterdir() if not _PART.fullmatch(p.name)]):
        raise BadValueError(
            f"{out} holds {other[0]}, which is no part of a table; name a new folder"
        )


@contextmanager
def publishing(out: str, parts: int) -> Iterator[list[str]]:
    """Gives a place for each part. If all goes well, they then take the place of `out`.

    Until then they are hidden, and not named like Parquet files, so no reader picks them up.
    """
    remote = storage.is_url(out)
    path = Path(out).expanduser().resolve()
    parent = Path(tempfile.gettempdir()) if remote else path.parent
    (work := parent / f".{path.name[:64]}.{secrets.token_hex(4)}.tmp").mkdir()
    (new := work / "new").mkdir()
    try:
        places = [new / f"part.{index}.tmp" for index in range(parts)]
        yield list(map(str, places))
        if remote:
            storage.write(out, places[0].read_bytes())
        elif _is_one_file(out):
            places[0].replace(path)
        else:
            for place in places:
                place.rename(place.with_suffix(".parquet"))
            _swap(new, path, work / "old")
    finally:
        shutil.rmtree(work, ignore_errors=True)


def write_part(table: pa.Table, place: str, *, as_csv: bool = False) -> int:
    """Write a table, and return its length. A task that runs twice does no harm."""
    with open(temporary := f"{place}.{secrets.token_hex(4)}", "xb") as file:
        if as_csv:
            pyarrow.csv.write_csv(_spelled_out(table), file)
        else:
            rows = max(len(table) * _ROW_GROUP_BYTES // max(table.nbytes, 1), 1)
            pq.write_table(table, file, row_group_size=min(rows, 2**20))
        file.flush()
        os.fsync(file.fileno())
    os.replace(temporary, place)
    return len(table)


def _spelled_out(table: pa.Table) -> pa.Table:
    if nested := [field.name for field in table.schema if pa.types.is_nested(field.type)]:
        raise BadValueError(
            f"the answer {nested[0]!r} is a list, which CSV cannot hold; use Parquet"
        )
    return pa.table(list(map(_printable, table.columns)), names=table.column_names)


def _printable(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Arrow's CSV writer takes neither UUIDs nor bytes that are no UTF-8."""
    if column.type == pa.uuid():
        return pa.chunked_array([[key and str(key) for key in column.to_pylist()]], pa.string())
    if column.type in (pa.binary(), pa.large_binary()):
        texts = [key if key is None else f"\\x{key.hex()}" for key in column.to_pylist()]
        return pa.chunked_array([texts], pa.string())
    return column


def _swap(new: Path, path: Path, old: Path) -> None:
    if path.exists():
        path.rename(old)
    try:
        new.rename(path)
    except BaseException:
        if old.exists():
            old.rename(path)
        raise


def _is_one_file(out: str) -> bool:
    return out.endswith((".parquet", ".csv"))
