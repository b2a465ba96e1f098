"""Decoding plain columns through Polars, if it is installed and the job repays its import.

Polars takes about a nanosecond less than Arrow for each byte, and a quarter of a second to import.
"""

import os
import sys
from importlib.util import find_spec

import pyarrow as pa

_WORTH_THE_IMPORT = 2**28  # This is in uncompressed bytes.
_TEXT = [pa.string(), pa.large_string(), pa.string_view()]
_PLAIN = [pa.string(), pa.large_string(), pa.float32(), pa.float64(), pa.date32()]
_PLAIN += [pa.timestamp(unit, zone) for unit in ("ms", "us", "ns") for zone in (None, "UTC")]

_bytes_so_far = 0  # This process has had so many that Polars could decode.
_forked_with_polars = False  # A child process would wait in vain for its parent's threads.


def _note_fork() -> None:
    global _forked_with_polars
    _forked_with_polars = "polars" in sys.modules


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def is_plain(field: pa.Field) -> bool:
    is_extension = b"ARROW:extension:name" in (field.metadata or {})
    return (pa.types.is_integer(field.type) or field.type in _PLAIN) and not is_extension


def pays(size: int, row_groups_left: int) -> bool:
    """Whether to use Polars for so many bytes of a row group, with more like it to come."""
    global _bytes_so_far
    _bytes_so_far += size
    is_much = _bytes_so_far + size * row_groups_left >= _WORTH_THE_IMPORT
    if _forked_with_polars or not (is_much or "polars" in sys.modules):
        return False
    return find_spec("polars") is not None


def decode(path: str, columns: dict[int, pa.Field], rows: range) -> dict[str, pa.ChunkedArray]:
    """Of the columns at some positions, those that Polars reads just as Arrow would."""
    import polars as pl

    if tuple(map(int, pl.__version__.split(".")[:2])) < (1, 33):  # These fail on some dates.
        return {}
    try:
        scan = pl.scan_parquet(path, glob=False, hive_partitioning=False)
        frame = scan.select(pl.nth(*columns)).slice(rows.start, len(rows)).collect()
        arrays = {series.name: pa.chunked_array(series) for series in frame}
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError):
        return {}  # Arrow reads the columns, or says why not.
    return {
        field.name: array
        for field in columns.values()
        if (array := arrays.get(field.name)) is not None
        and len(array) == len(rows)
        # Polars makes a timestamp of a date64, for one, and drops the zone of a legacy timestamp.
        and (array.type == field.type or (array.type in _TEXT and field.type in _TEXT))
    }
