"""The accessor's calls on a Series of cells."""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask.dataframe as dd
import pandas as pd
import pyarrow as pa

from mergeable import tables
from mergeable.core import checks
from mergeable.core.errors import BadTypeError, BadValueError, naming
from mergeable.dask.private import empty_like
from mergeable.dask.schema import CELL
from mergeable.dask.specimens import answer_type, widened
from mergeable.interop.formats import cell_format
from mergeable.tables.answers import as_measures_of
from mergeable.tables.arrow import to_series

_NEEDS_KEYS = "cells are paired by their index, but {}; call set_index with the keys first"


def query(cells: Any, name: str, arguments: tuple[Any, ...], dtype: Any) -> Any:
    if not isinstance(_series(cells), dd.Series):
        return _answers(cells, name, arguments, None, dtype)
    kind = answer_type(cells, name, arguments) if dtype is None else None
    meta = cells.name, dtype if kind is None else to_series(pa.nulls(0, kind), []).dtype
    step = partial(_answers, name=name, arguments=arguments, kind=kind, dtype=dtype)
    return _lazily(cells, step, meta)


def _answers(cells: Any, name: str, arguments: tuple[Any, ...], kind: Any, dtype: Any) -> Any:
    """`kind` is the Arrow type that dask was told to expect, and `dtype` is the user's choice."""
    array = tables.query(cells, name, *arguments)
    if kind is not None:
        array = widened(as_measures_of(kind, array) if name == "sum" else array, kind)
    answers = to_series(array, cells.index)
    return (answers if dtype is None else answers.astype(dtype)).rename(cells.name)


def combine(cells: Any, other: Any, operator: str) -> Any:
    checks.choice("operator", operator, ("|", "&", "-"))
    if isinstance(_series(cells), dd.Series):
        if isinstance(other, dd.Series):
            return _combine_lazily(cells, other, operator)
        if isinstance(other, pd.Series):
            raise BadTypeError("make a pandas Series a dask one before combining it with one")
        step = partial(combine, other=other, operator=operator)
        return _lazily(cells, step, empty_like(cells).astype(CELL))
    if isinstance(other, pd.Series) and not cells.index.equals(other.index):
        cells, other = _one_row_a_label(cells).align(_one_row_a_label(other))
    return to_series(tables.combine(cells, other, operator), cells.index).rename(cells.name)


def convert(cells: Any, function: str, format: Any) -> Any:
    """By the function of this name in `mergeable.tables`."""
    format = cell_format(format)
    if isinstance(_series(cells), dd.Series):
        step = partial(convert, function=function, format=format)
        return _lazily(cells, step, (cells.name, CELL))
    return to_series(getattr(tables, function)(cells, format), cells.index).rename(cells.name)


def _lazily(cells: Any, step: Callable[[Any], Any], meta: Any) -> Any:
    return cells.map_partitions(_in_partition, step, meta=meta, enforce_metadata=False)


def _in_partition(cells: Any, step: Callable[[Any], Any], partition_info: Any = None) -> Any:
    with naming(f"column {cells.name!r}, partition {partition_info['number']}"):
        return step(cells)


def _combine_lazily(cells: Any, other: Any, operator: str) -> Any:
    """dask's own alignment would drop the row of a null label."""
    meta = empty_like(cells).astype(CELL)
    if cells.divisions == other.divisions:
        known = cells.known_divisions
        return dd.map_partitions(_combine_parts, cells, other, operator, known, meta=meta)
    a, b = (side.to_frame(name).clear_divisions() for side, name in ((cells, "a"), (other, "b")))
    both = a.merge(b, how="outer", left_index=True, right_index=True)
    return both.map_partitions(_combine_sides, operator, cells.name, meta=meta)


def _combine_parts(cells: Any, other: Any, operator: str, known_divisions: bool) -> Any:
    if not (known_divisions or cells.index.equals(other.index)):
        raise BadValueError(_NEEDS_KEYS.format("their partitions have different labels"))
    return combine(cells, other, operator)


def _combine_sides(both: Any, operator: str, name: Any) -> Any:
    return combine(_one_row_a_label(both)["a"], both["b"], operator).rename(name)


def _one_row_a_label(data: Any) -> Any:
    if not data.index.is_unique:
        raise BadValueError(_NEEDS_KEYS.format("a label comes twice"))
    return data


def _series(data: Any) -> Any:
    if data.ndim != 1:
        raise BadTypeError("choose one column of cells first, as in table['users'].sketch")
    return data
