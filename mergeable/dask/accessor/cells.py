"""The accessor's calls on a Series of cells."""

from typing import Any

import dask.dataframe as dd
import pandas as pd
import pyarrow as pa

from mergeable import tables
from mergeable.core import checks
from mergeable.core.errors import BadTypeError
from mergeable.ingest.sources import is_batch
from mergeable.tables.arrow import CELL, to_series

_BOUNDS = pd.ArrowDtype(pa.struct({"lower": pa.float64(), "upper": pa.float64()}))
_USUAL_DTYPES = {"n": "int64", "nulls": "int64", "bounds": _BOUNDS}
_LISTS = ("top", "heavy_hitters", "sample")


def query(cells: Any, name: str, arguments: tuple[Any, ...], dtype: Any) -> Any:
    if isinstance(_series(cells), dd.Series):
        guess = _USUAL_DTYPES.get(name, "float64")
        if name in _LISTS or any(map(is_batch, arguments)):
            guess = object
        meta = cells.name, guess if dtype is None else dtype
        return cells.map_partitions(
            query, name=name, arguments=arguments, dtype=dtype, meta=meta, enforce_metadata=False
        )
    answers = to_series(tables.query(cells, name, *arguments), cells.index).rename(cells.name)
    return answers if dtype is None else answers.astype(dtype)


def combine(cells: Any, other: Any, operator: str) -> Any:
    checks.choice("operator", operator, ("|", "&", "-"))
    if isinstance(_series(cells), dd.Series):
        if isinstance(other, dd.Series):
            both = dd.concat([cells.to_frame("a"), other.to_frame("b")], axis=1)
            return both.map_partitions(
                _combine_sides, operator, cells.name, meta=(cells.name, CELL)
            )
        if isinstance(other, pd.Series):
            raise BadTypeError("make a pandas Series a dask one before combining it with one")
        return cells.map_partitions(
            combine, other=other, operator=operator, meta=(cells.name, CELL)
        )
    if isinstance(other, pd.Series):
        cells, other = cells.align(other)
    return to_series(tables.combine(cells, other, operator), cells.index).rename(cells.name)


def _combine_sides(both: Any, operator: str, name: Any) -> Any:
    return combine(both["a"], both["b"], operator).rename(name)


def _series(data: Any) -> Any:
    if data.ndim != 1:
        raise BadTypeError("choose one column of cells first, as in table['users'].sketch")
    return data
