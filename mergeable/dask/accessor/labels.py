"""Labels for the accessor's answers. Except for plain keys, pandas orders and labels the groups."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from mergeable.compose.frames import key_series
from mergeable.core.arrays import Array
from mergeable.dask.accessor.keys import in_zone, wall_clock_zone
from mergeable.dask.accessor.selection import Layout
from mergeable.engine.ordering import canonical_order
from mergeable.values.keys import Keys
from mergeable.values.kinds import Kind


class Groups(NamedTuple):
    index: Any
    numbers: Array  # Each label has its group's number, or -1 if it has no rows.


def labelled_groups(keys: Keys, dtypes: list[Any], layout: Layout) -> Groups:
    if len(dtypes) == 1 and _sort_as_in_pandas(keys, dtypes[0], layout):
        order = canonical_order(keys)
        (labels,) = levels_of(keys.take(order), dtypes)
        return Groups(pd.Index(labels.array, name=layout.keys[0].name, tupleize_cols=False), order)
    from_one = pd.Series(np.arange(1, keys.size + 1))  # A label without rows adds up to zero.
    numbers = from_one.groupby(levels_of(keys, dtypes), **dict(layout.grouping)).sum() - 1
    if len(dtypes) == 1 and (bins := layout.keys[0].bins) is not None:
        numbers = _with_empty_bins(numbers, bins.freq)
    return Groups(numbers.index.set_names([key.name for key in layout.keys]), numbers.to_numpy())


def _sort_as_in_pandas(keys: Keys, dtype: Any, layout: Layout) -> bool:
    """Whether the labels are simply the keys in their canonical order, which is quicker to find."""
    if not keys.size or not dict(layout.grouping)["sort"] or layout.keys[0].bins is not None:
        return False
    if isinstance(dtype, pd.StringDtype):
        return keys.plain_kind() == Kind.TEXT
    return isinstance(dtype, np.dtype) and dtype.kind in "iu" and keys.plain_kind() == Kind.INT


def levels_of(keys: Keys, dtypes: list[Any]) -> list[Any]:
    """A Series for each field of some keys, in the dtype of that field's column."""
    fields = [keys] if len(dtypes) == 1 else keys.fields() or [Keys.of_nulls(0)] * len(dtypes)
    return list(map(in_dtype, map(key_series, fields), dtypes))


def with_level(index: Any, places: Array, levels: list[Any], names: list[Any]) -> Any:
    """The labels at some places of an index, if there is one, followed by more levels."""
    if index is None and len(levels) == 1:
        return pd.Index(levels[0], levels[0].dtype, tupleize_cols=False).set_names(names)
    more = pd.MultiIndex.from_arrays(levels)
    if index is None:
        return more.set_names(names)
    first = index if isinstance(index, pd.MultiIndex) else pd.MultiIndex.from_arrays([index])
    codes = [*(each[places] for each in first.codes), *more.codes]
    return pd.MultiIndex(
        [*first.levels, *more.levels], codes, names=[*index.names, *names], verify_integrity=False
    )


def in_dtype(values: Any, dtype: Any) -> Any:
    """Values in the dtype of the column that they are from, unless that would change them."""
    if values.dtype == dtype and not isinstance(dtype, pd.CategoricalDtype):
        return values
    to_floats = dtype.kind == "f" and values.dtype.kind != "f"
    if to_floats and (pd.to_numeric(values).abs() > 2**53).any():
        return values
    if isinstance(dtype, pd.ArrowDtype) and pa.types.is_nested(dtype.pyarrow_dtype):
        return values  # pandas cannot have nested values in an index.
    with suppress(TypeError, ValueError, NotImplementedError):
        if values.isna().all():
            return pd.Series(None, values.index, dtype)
        cast = values.astype(dtype)
        return cast if cast.count() == values.count() else values
    return values


def label_dtype(dtype: Any, layout: Layout) -> Any:
    """A column's dtype, or the one that pandas had for it before dask converted its strings."""
    converted = layout.converted and dtype == pd.StringDtype("pyarrow")
    return pd.Index([""]).dtype if converted else dtype


def common_dtype(a: Any, b: Any) -> Any:
    """The dtype of a column that has these two in different partitions."""
    if a == b:
        return a
    if isinstance(a, pd.CategoricalDtype) and isinstance(b, pd.CategoricalDtype):
        categories = a.categories.append(b.categories).unique()
        return pd.CategoricalDtype(categories, a.ordered and b.ordered)
    return pd.concat([pd.Series(dtype=a), pd.Series(dtype=b)]).dtype


def _with_empty_bins(numbers: Any, freq: Any) -> Any:
    known = numbers.index.dropna()
    if not len(known):
        return numbers
    if isinstance(known, pd.PeriodIndex):
        every = pd.period_range(known.min(), known.max())
    elif isinstance(known, pd.TimedeltaIndex):
        every = pd.timedelta_range(known.min(), known.max(), freq=freq, unit=known.unit)
    else:
        every = _time_bins(known, freq)
    if not known.isin(every).all():
        return numbers
    nulls = numbers.index[numbers.index.isna()]
    return numbers.reindex(every.append(nulls) if len(nulls) else every, fill_value=-1)


def _time_bins(known: Any, freq: Any) -> Any:
    """Every label from the first known one to the last."""
    if (zone := wall_clock_zone(known, freq)) is None:
        return pd.date_range(known.min(), known.max(), freq=freq, unit=known.unit)
    wall = known.tz_localize(None)
    # A label that was moved to the end of a gap lies later in its day than the others.
    time_of_day = (wall - wall.normalize()).min()
    days = pd.date_range(wall.min().normalize(), wall.max(), freq=freq, unit=known.unit)
    labels = in_zone(days + time_of_day, zone)
    with suppress(ValueError):  # The labels are unevenly spaced, so they have no frequency.
        labels = pd.DatetimeIndex(labels, freq=freq)
    return labels
