"""The columns and dtypes of a lazy sketch table, which dask must know before anything runs."""

from collections.abc import Container, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
from dask.delayed import Delayed, delayed

from mergeable.core.errors import BadTypeError, BadValueError, naming
from mergeable.dask.partitions import origin
from mergeable.files.reader import Request
from mergeable.ingest.batches import Reader
from mergeable.ingest.columns import Column
from mergeable.tables.arrow import CELL, arrow_type, is_binary, is_text, to_array, to_table
from mergeable.tables.reading import cell_columns
from mergeable.tables.sheet import Sheet

_PEEK_ROWS, _PEEK_PARTITIONS = 2**17, 8


@dataclass(frozen=True)
class Schema:
    by: tuple[Any, ...]
    dtypes: tuple[Any, ...]  # the keys', in pandas
    columns: tuple[Any, ...]  # of cells

    def meta(self) -> Any:
        dtypes = dict(zip(self.by, self.dtypes, strict=True)) | dict.fromkeys(self.columns, CELL)
        return pd.DataFrame({name: pd.Series(dtype=dtype) for name, dtype in dtypes.items()})

    def frame(self, sheet: Sheet, sort: bool) -> Any:
        table = to_table(sheet, self.by, list(map(arrow_type, self.dtypes)), sort)
        dtypes = self.meta().dtypes
        pairs = zip(table.columns, dtypes, strict=True)
        return pd.DataFrame(
            dict(zip(dtypes.index, (_series(*pair) for pair in pairs), strict=True))
        )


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


def describe(
    data: Any,
    batches: Sequence[Delayed],
    by: list[Any],
    names: list[Any],
    request: Request,
    foreign: Container[Any] = (),
) -> Schema:
    """From a DataFrame's dtypes where they say enough, and otherwise from a look at the data."""
    dtypes: list[Any] = [None] * len(by)
    if isinstance(data, dd.DataFrame):
        known = dict(data.dtypes.items())
        dtypes = [_stated(data[name]) for name in by]
        others = {name: arrow_type(dtype) for name, dtype in known.items() if name not in by}
        if not names and None not in others.values():
            names = [name for name, kind in others.items() if is_binary(kind) or name in foreign]
    for index, batch in enumerate(batches[:_PEEK_PARTITIONS]):
        if names and all(dtype is not None for dtype in dtypes):
            break
        found, names = delayed(_peek)(batch, index, by, names, request, foreign).compute()
        dtypes = [new if old is None else old for old, new in zip(dtypes, found, strict=True)]
    if not names:
        raise BadValueError("found no column of sketches in the first partitions; give columns=")
    text = pd.ArrowDtype(pa.string())
    return Schema(tuple(by), tuple(text if d is None else d for d in dtypes), tuple(names))


def _stated(series: Any) -> Any:
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype) and not series.cat.known:
        return None
    return None if dtype == np.dtype(object) else dtype


def _peek(
    batch: Any,
    index: int,
    by: list[Any],
    names: list[Any],
    request: Request,
    foreign: Container[Any],
) -> tuple[list[Any], list[Any]]:
    """The keys' dtypes, with None for any that has only nulls here, and the columns of cells."""
    with naming(origin(batch, index)):
        reader = Reader(batch, {}, None if request.whole_rows else request.columns)
        block = next((each.values for each in reader.batches(lambda: _PEEK_ROWS)), None)
        if block is None or not len(block):
            return [None] * len(by), names
        keys = block.select(by) if by else None
        described = zip(keys.fields, keys.dtypes, strict=True) if keys else ()
        return [_key_dtype(*field) for field in described], names or cell_columns(
            block, by, foreign
        )


def _key_dtype(field: Column, dtype: Any) -> Any:
    kind = arrow_type(dtype)
    if kind is None or is_text(kind):  # a text file's cells are typed by how they are spelled
        try:
            kind = arrow_type(to_array(field.as_written().keys(), None, "a key").type)
        except BadTypeError:
            kind = pa.string()
    return None if kind is None else pd.ArrowDtype(kind)
