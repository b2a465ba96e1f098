"""The containers of Polars as sources."""

from typing import Any

import numpy as np
import pyarrow as pa

from mergeable.ingest.codes import note_rows
from mergeable.ingest.containers.arrow import open_arrow
from mergeable.ingest.objects import ObjectColumn
from mergeable.ingest.sources import Names, Rows, Slices, Source
from mergeable.ingest.uuids import warn_of_lost_uuids
from mergeable.values.arrow import arrow_missing, arrow_numbers

_MANY_ROWS = 2**16  # A shorter column of categories is left to the export of Polars itself.


def open_polars(data: Any, names: Names) -> Source:
    """A source for a DataFrame or a Series."""
    if hasattr(data, "columns"):
        return Rows(len(data), data.columns, names, lambda at: _field(data.to_series(at), None))
    return _field(data, names)[0]


def _field(series: Any, names: Names) -> tuple[Source, object]:
    dtype = str(series.dtype.base_type())
    # Arrow has neither 128-bit integers nor objects, which Polars exports as addresses.
    if dtype in ("Object", "Int128", "UInt128"):
        return Slices(len(series), lambda rows: ObjectColumn(series[rows].to_list())), None
    if dtype in ("Categorical", "Enum") and len(series) >= _MANY_ROWS:
        chunked = _categories(series)
    else:
        chunked = pa.chunked_array(series)
    if dtype == "Binary":
        warn_of_lost_uuids(series.name, chunked)
    return open_arrow(chunked, names), chunked.type


def _categories(series: Any) -> pa.ChunkedArray:
    """Categories with their codes as they are. Polars' own export numbers them anew, which takes
    several times as long as sketching them.

    A code's label is read from a row that has it, which holds in every version of Polars.
    """
    chunks = pa.chunked_array(series.to_physical()).chunks
    rows = np.full(2 ** (len(series) // 128).bit_length(), -1)
    first = 0
    for chunk in chunks:
        if not note_rows(arrow_numbers(chunk), arrow_missing(chunk), first, rows):
            return pa.chunked_array(series)
        first += len(chunk)
    highest = np.flatnonzero(rows >= 0).max(initial=0)
    rows = rows[: highest + 1].clip(0)
    labels = pa.chunked_array(series.gather(rows).cast(str).fill_null("")).combine_chunks()
    return pa.chunked_array([pa.DictionaryArray.from_arrays(c, labels, safe=False) for c in chunks])
