"""The arguments of an accessor call, resolved against the data's columns and index."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.tokenize import tokenize

from mergeable.core.errors import BadTypeError, BadValueError, MissingError
from mergeable.dask.accessor.keys import Key, plain_bins, require_fixed_bins
from mergeable.dask.private import empty_like
from mergeable.ingest.names import no_such_column

_GROUPING = {"level": None, "sort": True, "observed": True, "dropna": False}


@dataclass(frozen=True)
class Layout:
    """Where a partition holds what, and how the answer is labelled."""

    values: tuple[int, ...]  # These are the positions of the columns to answer for.
    labels: Any  # This Index has their names.
    single: bool  # This says whether the answer is for one column rather than a list.
    is_series: bool
    keys: tuple[Key, ...]
    grouping: tuple[tuple[str, bool], ...]
    weights: Key | None = None
    unsure: tuple[int, ...] = ()  # These hold objects, and count only if those are quantities.
    converted: bool = False  # This says whether dask has changed the dtype of strings.


class Selection:
    """`frame` has only the columns that are needed, and `layout` describes it."""

    def __init__(
        self,
        data: Any,
        columns: Any,
        by: Any,
        grouping: Mapping[str, Any],
        *,
        quantities: bool = False,
        whole_rows: bool = False,
        weights: Any = None,
    ) -> None:
        if unknown := grouping.keys() - _GROUPING.keys():
            raise BadTypeError(f"unknown argument {min(unknown)!r}")
        options = _GROUPING | dict(grouping)
        is_series = data.ndim == 1
        self._lazy = isinstance(data, dd.Series | dd.DataFrame)
        self.frame = data.to_frame("values") if is_series else data
        self._empty = empty_like(self.frame) if self._lazy else self.frame.iloc[:0]
        self._names = pd.Index([]) if is_series else self._empty.columns
        self._width = self._empty.shape[1]
        self._taken = set[int]()

        if isinstance(by, pd.Grouper):  # As in pandas, a Grouper's own settings count.
            options |= {"sort": by.sort, "dropna": by.dropna}
        keys = self._keys(by, options.pop("level"))
        weight = None if weights is None else self._weights(weights)
        if whole_rows or is_series:
            values = list(range(self._width))
            single = is_series
        elif columns is None:
            values = [p for p in range(self._width) if p not in self._taken]
            single = False
        else:
            single = not isinstance(columns, list | tuple | pd.Index) or self._has_column(columns)
            values = list(map(self._place, [columns] if single else columns))
        unsure = []
        if quantities and columns is None and not is_series:
            dtypes = list(self._empty.dtypes)
            unsure = [p for p in values if dtypes[p] == np.dtype(object)]
            values = [p for p in values if p in unsure or _is_quantity(dtypes[p])]
        if not whole_rows:
            if not values:
                raise BadValueError("there is no column to answer for")
            if not is_series and self._names[values].has_duplicates:
                self._place(self._names[values][self._names[values].duplicated()][0])
        labels = pd.Index([data.name], tupleize_cols=False) if is_series else self._names[values]
        self.layout = Layout(
            tuple(values),
            labels,
            single,
            is_series,
            tuple(keys),
            tuple((name, bool(value)) for name, value in options.items()),
            weight,
            tuple(unsure),
            self._lazy and dask.config.get("dataframe.convert-string", None) is not False,
        )
        if self._lazy and not whole_rows:
            self._narrow()

    def _narrow(self) -> None:
        """Select the columns, so that dask reads no others."""
        layout = self.layout
        key_columns = [key.column for key in layout.keys if key.column is not None]
        needed = sorted({*layout.values, *key_columns})
        self.frame = self.frame[list(self.frame.columns[needed])]
        keys = [
            key if key.column is None else replace(key, column=needed.index(key.column))
            for key in layout.keys
        ]
        values = tuple(map(needed.index, layout.values))
        unsure = tuple(map(needed.index, layout.unsure))
        self.layout = replace(layout, values=values, keys=tuple(keys), unsure=unsure)

    def _keys(self, by: Any, level: Any) -> list[Key]:
        if level is not None:
            if by is not None:
                raise BadValueError("give by= or level=, not both")
            return list(map(self._level, level if isinstance(level, list | tuple) else [level]))
        if by is None:
            return []
        if not isinstance(by, list | tuple) or self._has_column(by):
            return [self._key(by)]
        if not self._lazy and len(by) == len(self.frame) > 0 and self._are_values(by):
            return [Key(None, given=list(by))]
        return list(map(self._key, by))

    def _are_values(self, by: Any) -> bool:
        """Whether a list holds a key for each row, rather than several ways to group."""
        named = all(self._has_column(each) or self._has_level(each) for each in by)
        return not named and not any(
            callable(each) or isinstance(each, pd.Grouper) or not isinstance(each, Hashable)
            for each in by
        )

    def _key(self, by: Any) -> Key:
        if isinstance(by, pd.Grouper):
            key = self._key(by.key) if by.key is not None else self._level(by.level or 0)
            if by.freq is not None and self._lazy:
                require_fixed_bins(by, key.of(self._empty).dtype)
            return key if by.freq is None else replace(key, bins=plain_bins(by))
        if isinstance(by, dd.Series | pd.Series):
            if not (self._has_column(by.name) and self._is_own(by)):
                return self._beside(by)
            own = self._key(by.name)
            # pandas also takes a view for the column itself, so its own values are used.
            return own if self._lazy else self._beside(by)
        if callable(by) or isinstance(by, Mapping):
            return Key(self._empty.index.name, given=by)
        if not isinstance(by, Hashable) or isinstance(by, pd.Index):
            return self._beside(by)
        if not self._has_column(by):
            return self._level(by) if self._has_level(by) else Key(by, self._place(by))
        if self._has_level(by):
            raise BadValueError(f"{by!r} is both a column and a level of the index")
        self._taken.add(place := self._place(by))
        return Key(by, place)

    def _is_own(self, series: Any) -> bool:
        """Whether a Series is the frame's own column of its name, which then gets no answer."""
        if self._lazy:
            return tokenize(series) == tokenize(self.frame[series.name])
        return (
            isinstance(series, pd.Series) and series.name in self.frame.groupby(series).exclusions
        )

    def _weights(self, weights: Any) -> Key:
        is_name = isinstance(weights, Hashable) and not isinstance(weights, dd.Series)
        return Key(weights, self._place(weights)) if is_name else self._beside(weights)

    def _beside(self, values: Any) -> Key:
        """Values that run beside the rows, and are not one of their columns."""
        name = getattr(values, "name", None)
        if isinstance(values, dd.Series):
            if not self._lazy:
                raise BadTypeError("a dask Series cannot go with pandas data; compute it first")
            place = len(self.frame.columns)
            label = f"__beside_{place}__"
            if isinstance(values, dd.Index):  # An Index has no index of its own to align by.
                meta = _with_column(empty_like(self.frame), empty_like(values), label)
                self.frame = self.frame.map_partitions(
                    _with_column, values, label, meta=meta, enforce_metadata=False
                )
            else:
                self.frame = self.frame.assign(**{label: values})
            return Key(name, place)
        if self._lazy and not isinstance(values, pd.Series):
            raise BadTypeError(
                f"dask data has no row numbers to match a {type(values).__name__} by; give a Series"
            )
        return Key(name, given=values)

    def _level(self, level: Any) -> Key:
        names = list(self._empty.index.names)
        if self._has_level(level):
            return Key(level, level=names.index(level))
        if isinstance(level, int) and -len(names) <= level < len(names):
            return Key(names[level], level=level)
        raise MissingError(f"no index level {level!r}; the levels are {names}")

    def _has_level(self, name: Any) -> bool:
        return name is not None and isinstance(name, Hashable) and name in self._empty.index.names

    def _has_column(self, name: Any) -> bool:
        return bool(self._places(name))

    def _places(self, name: Any) -> list[int]:
        if isinstance(name, dd.Series) or not pd.api.types.is_hashable(name):
            return []
        labels = enumerate(self._names)
        return [place for place, label in labels if hash(label) == hash(name) and label == name]

    def _place(self, name: Any) -> int:
        places = self._places(name)
        if len(places) > 1:
            raise MissingError(f"{len(places)} columns are named {name!r}; rename all but one")
        if not places:
            if not len(self._names):
                raise MissingError(
                    f"{name!r} is no level of the index, and a Series has no columns"
                )
            raise no_such_column(name, list(self._names))
        return places[0]


def _with_column(frame: Any, values: Any, label: str) -> Any:
    return frame.assign(**{label: values.array})


def _is_quantity(dtype: Any) -> bool:
    return dtype.kind in "iufMm" or str(dtype).startswith(("decimal", "period"))
