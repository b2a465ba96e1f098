"""Keys and the answers of many groups as pandas objects, with no integer rounded on the way."""

from contextlib import suppress
from inspect import ismethod
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from mergeable.compose.bundle import Bundle
from mergeable.compose.composite import unbound
from mergeable.compose.groups.keyed import Keyed
from mergeable.core.arrays import Array, objects
from mergeable.core.interval import Interval
from mergeable.engine.ordering import canonical_order
from mergeable.ingest.ordinals import Ordinals, Scale, ScaledValues
from mergeable.moments.answers import Measures
from mergeable.sampling.schema import series
from mergeable.values.keys import Keys
from mergeable.values.kinds import Kind
from mergeable.values.styles import style

_CLOCKED = (Kind.TIMESTAMP, Kind.INSTANT, Kind.DURATION)


def answers_by_key(keyed: Keyed, query: Any, arguments: tuple[Any, ...]) -> Any:
    """`Grouped.to_pandas`."""
    groups = keyed.groups
    name = query if isinstance(query, str) else None
    answers = groups.answer(name, *arguments) if name and len(keyed) else None
    if answers is None:
        ask, given = (ask_by_name, (name, *arguments)) if name else (query, arguments)
        result = _from_objects([ask(unbound(groups.sketch(g)), *given) for g in range(len(keyed))])
    else:
        result = _from_columns(answers)
    if keyed.labels is None:  # Sorting the keys costs more than most answers do.
        keys = keyed.table.keys()
        order = canonical_order(keys)
        keyed.labels = order, key_index(keys.take(order))
    order, index = keyed.labels
    result = result.take(order).set_axis(index.copy())
    result = result.rename(name) if result.ndim == 1 else result
    with suppress(TypeError):  # pandas cannot compare every mix of keys.
        result = result.sort_index(kind="stable")
    return result


def key_index(keys: Keys) -> Any:
    """A pandas index of keys: a MultiIndex if they are tuples of one length."""
    fields = keys.fields()
    if fields is not None and len(fields) > 1:
        return pd.MultiIndex.from_arrays([_as_pandas_would(key_series(field)) for field in fields])
    labels = key_series(keys)
    if isinstance(labels.dtype, pd.Int64Dtype):
        labels = pd.Series(labels.to_numpy(object, na_value=None))
    return pd.Index(labels, tupleize_cols=False)


def key_series(keys: Keys) -> Any:
    """Values as a Series of the dtype that suits them."""
    kinds, missing = keys.all_kinds(), keys.missing()
    present = np.arange(keys.size) if missing is None else np.flatnonzero(~missing)
    if not len(present):
        return pd.Series([None] * keys.size, dtype=object)
    flat = Keys.concatenate([keys.take(present)])
    (low, high) = (kinds[present].min(), kinds.max())
    values: Any = None
    if low == high == Kind.TEXT:
        with suppress(pa.ArrowInvalid):  # Arrow refuses text with a lone surrogate.
            (text := flat.to_arrow(pa.large_string())).validate(full=True)
            values = text.to_pandas().array
    elif len(flat.data) == 8 * flat.size and high <= Kind.FLOAT:
        words = flat.data.view(np.int64)
        if high == Kind.INT and keys.styles == style("int"):
            values = words if missing is None else pd.array(words)
        elif keys.styles == style("float"):
            choices = [words, words.view(np.uint64), words.view(np.float64)]
            values = np.choose(kinds[present] - 1, choices)
    elif len(flat.data) == 8 * flat.size and low == high and low in _CLOCKED:
        zones = [label for _, label in keys.styles]
        values = _times(
            flat.data.view(np.int64), Scale(Kind(low), 1, zones[0] if len(zones) == 1 else "UTC")
        )
    if values is None:
        return series(keys.to_list(), None)
    return _spread(pd.Series(values), present, keys.size)


def scaled_series(values: ScaledValues) -> Any:
    """A code for each group as a Series, with a null for a group that has no answer."""
    parts = [(scale, groups) for scale, groups in values.scales if scale.kind]
    if len(parts) != 1:
        items = np.full(len(values.codes), np.nan, object)
        for scale, groups in parts:
            codes = values.codes[groups]
            items[groups] = (
                scale.decode(codes).astype(object)
                if scale.kind <= Kind.FLOAT
                else objects(list(map(scale.value, codes)))
            )
        return series(items.tolist(), None if len(items) else "float64")
    scale, groups = parts[0]
    codes = values.codes[groups]
    decoded: Any = _times(codes, scale) if scale.kind in _CLOCKED else scale.decode(codes)
    if (
        len(groups) < len(values.codes)
        and scale.kind <= Kind.UINT
        and Ordinals(codes, scale).size() > 2**53
    ):
        decoded = pd.array(decoded)
    return _spread(pd.Series(decoded), groups, len(values.codes))


def _spread(values: Any, places: Array, size: int) -> Any:
    return values if len(places) == size else values.set_axis(places).reindex(range(size))


def _times(codes: Array, scale: Scale) -> Any:
    if scale.tick == 1 and not (codes % 1000).any():
        codes = codes // 1000
        scale = Scale(scale.kind, 1000, scale.zone)
    unit = "ns" if scale.tick == 1 else "us"
    times = pd.array(codes.view(f"{'m' if scale.kind is Kind.DURATION else 'M'}8[{unit}]"))
    return (
        times.tz_localize("UTC").tz_convert(scale.value(0).tzinfo)
        if scale.kind is Kind.INSTANT
        else times
    )


def _from_columns(answers: Any) -> Any:
    if isinstance(answers, Interval):
        ends = list(map(_from_columns, answers))
        cells = [end if end.ndim == 1 else pd.Series(list(end.to_numpy())) for end in ends]
        return pd.DataFrame(dict(zip(answers._fields, cells, strict=True)))
    if isinstance(answers, ScaledValues):
        if answers.codes.ndim == 1:
            return scaled_series(answers)
        columns = [scaled_series(answers._replace(codes=codes)) for codes in answers.codes.T]
        return pd.DataFrame(dict(enumerate(columns)), range(len(answers.codes)))
    if isinstance(answers, Measures):
        array = answers.to_arrow() if answers.scale.kind else pa.array(answers.values)
        nullable = {pa.int64(): pd.Int64Dtype()} if array.null_count else {}
        return _as_pandas_would(array.to_pandas(types_mapper=nullable.get))
    if isinstance(answers, np.ndarray):
        return pd.Series(answers) if answers.ndim == 1 else pd.DataFrame(answers)
    items, ends = answers.to_list(), answers.bounds.tolist()  # Each group has a list.
    return pd.Series(objects(list(map(items.__getitem__, map(slice, ends, ends[1:])))))


def _from_objects(answers: list[Any]) -> Any:
    if not answers or not isinstance(answers[0], tuple | dict | np.ndarray | pd.Series):
        return _plain_series(answers)
    if type(answers[0]) in (tuple, np.ndarray):  # pandas takes only rows of one length.
        width = max(map(len, answers))
        answers = [[*row, *[None] * (width - len(row))] for row in answers]
    frame = pd.DataFrame(answers, dtype=object).reset_index(drop=True)
    columns = [_plain_series(list(column)) for _, column in frame.items()]
    return pd.DataFrame(dict(enumerate(columns)), frame.index).set_axis(frame.columns, axis=1)


def _plain_series(values: list[Any]) -> Any:
    return _as_pandas_would(series(values, None))


def _as_pandas_would(values: Any) -> Any:
    """Integers with gaps as floats, unless that would round them."""
    if isinstance(values.dtype, pd.Int64Dtype) and values.dropna().between(-(2**53), 2**53).all():
        return values.astype(float)
    return values


def ask_by_name(sketch: Any, name: str, *arguments: Any) -> Any:
    """A method's or property's answer. Dots lead through members, and methods like `current`."""
    for step in name.split("."):
        sketch = sketch() if ismethod(sketch) else sketch
        is_member = isinstance(sketch, Bundle) and step in sketch
        sketch = sketch[step] if is_member and not hasattr(sketch, step) else getattr(sketch, step)
    return sketch(*arguments) if callable(sketch) else sketch
