"""The columns and dtypes of a lazy sketch table, which dask must know before anything runs."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import starmap
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
from dask.base import compute
from dask.delayed import delayed

from mergeable.dask.partitions import partitions_of
from mergeable.files.reader import Request
from mergeable.jobs.describing import Schema
from mergeable.jobs.inputs import Input, Numbered, Partitions, T
from mergeable.tables.arrow import arrow_type

Dtypes = dict[Any, Any]  # This has pandas' dtype for each column, in order.
CELL = pd.ArrowDtype(pa.binary())


class DaskInput(Input):
    """Anything that `sketch` takes."""

    def __init__(self, data: Any, options: Mapping[str, Any]) -> None:
        self._data = data
        self._options = options

    def partitions(self, request: Request) -> Partitions:
        return partitions_of(self._data, request, self._options)

    def look_at(self, function: Callable[[Any, int], T], batches: Numbered) -> Sequence[T]:
        return compute(*starmap(delayed(function), batches))

    def stated_types(self, by: list[Any]) -> dict[Any, pa.DataType | None]:
        return {name: arrow_type(dtype) for name, dtype in self._stated_dtypes(by).items()}

    def stated_columns(self) -> Dtypes:
        return dict(self._data.dtypes) if isinstance(self._data, dd.DataFrame) else {}

    def dtypes(self, schema: Schema) -> Dtypes:
        """Those of a table made from this data."""
        stated = self._stated_dtypes(schema.by.names)
        keys = {
            name: stated[name] if name in stated else pd.ArrowDtype(kind)
            for name, kind in zip(schema.by.names, schema.key_types, strict=True)
        }
        return keys | dict.fromkeys(schema.columns, CELL)

    def _stated_dtypes(self, by: Sequence[Any]) -> Dtypes:
        if not isinstance(self._data, dd.DataFrame):
            return {}
        return {name: self._data[name].dtype for name in by if _states_a_type(self._data[name])}


def _states_a_type(series: Any) -> bool:
    if isinstance(series.dtype, pd.CategoricalDtype):
        return bool(series.cat.known)
    return bool(series.dtype != np.dtype(object))


def empty_frame(dtypes: Dtypes) -> pd.DataFrame:
    return pd.DataFrame({name: pd.Series(dtype=dtype) for name, dtype in dtypes.items()})


def to_frame(table: pa.Table, dtypes: Dtypes) -> pd.DataFrame:
    series = map(_series, table.columns, empty_frame(dtypes).dtypes)
    return pd.DataFrame(dict(zip(dtypes, series, strict=True)))


def _series(values: pa.ChunkedArray, dtype: Any) -> Any:
    """In the dtype, unless the data has nulls that it cannot hold, whatever dask said of them."""
    nullable = not isinstance(dtype, np.dtype) or dtype.kind in "fMm"
    if not isinstance(dtype, pd.ArrowDtype) and (nullable or not values.null_count):
        plain = dtype.categories.dtype if isinstance(dtype, pd.CategoricalDtype) else dtype
        if hasattr(plain, "__from_arrow__"):
            return pd.Series(plain.__from_arrow__(values)).astype(dtype)
        with suppress(TypeError, ValueError):
            return values.to_pandas(integer_object_nulls=True).astype(dtype)
    return pd.Series(pd.arrays.ArrowExtensionArray(values))
