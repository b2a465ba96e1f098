"""The containers of pandas as sources."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from mergeable.ingest.arrow import from_arrow
from mergeable.ingest.columns import Column, from_codes
from mergeable.ingest.containers.arrow import open_arrow
from mergeable.ingest.containers.numpy import from_numpy, open_numpy, open_range
from mergeable.ingest.numpy import NumpyColumn
from mergeable.ingest.sources import Names, Rows, Slices, Source

_MASKED_ARRAYS = (pd.arrays.IntegerArray, pd.arrays.FloatingArray, pd.arrays.BooleanArray)


def open_pandas(data: Any, names: Names = None) -> Source:
    """A source for a DataFrame, a Series, an Index or an extension array."""
    if isinstance(data, pd.api.extensions.ExtensionArray):
        data = pd.Series(data, copy=False)
    if isinstance(data, pd.MultiIndex):
        data = data.to_frame(index=False, allow_duplicates=True)
    if isinstance(data, pd.DataFrame):
        return Rows(len(data), data.columns.tolist(), names, lambda at: _field(data.iloc[:, at]))
    if isinstance(data, pd.RangeIndex):
        return open_range(range(data.start, data.stop, data.step))
    if isinstance(data.dtype, np.dtype):
        return open_numpy(data.to_numpy(), names)
    array = data.array
    if isinstance(array, pd.arrays.ArrowExtensionArray):
        return open_arrow(array.__arrow_array__(), names)
    if isinstance(array, pd.Categorical):
        codes = array.codes
        entries = open_pandas(array.categories).read(len(array.categories))
        return Slices(len(codes), lambda rows: from_codes(entries, codes[rows], codes[rows] < 0))
    if isinstance(array.dtype, pd.DatetimeTZDtype):
        zone = pa.timestamp(array.unit, array.tz).tz
        in_utc = array.to_numpy(f"M8[{array.unit}]")  # This shares the memory.
        return Slices(len(array), lambda rows: NumpyColumn(in_utc[rows], zone=zone))
    return Slices(len(array), lambda rows: _from_extension(array[rows]))


def _field(series: pd.Series) -> tuple[Source, object]:
    return open_pandas(series), series.dtype


def _from_extension(array: Any) -> Column:
    # pandas has no public way to a nullable array's numbers that does not copy them.
    if isinstance(array, _MASKED_ARRAYS) and vars(array).keys() >= {"_data", "_mask"}:
        return NumpyColumn(array._data, array._mask)
    if hasattr(array, "__arrow_array__"):
        return from_arrow(pa.array(array))
    return from_numpy(np.asarray(array))
