"""A query's answer for each cell of a column, as an Arrow array."""

import re
from collections.abc import Mapping
from datetime import date, time, timedelta
from functools import reduce
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from mergeable.compose.frames import ask_by_name, scaled_series
from mergeable.compose.groups.flat import answer
from mergeable.core.arrays import Array
from mergeable.core.errors import BadTypeError, BadValueError, naming
from mergeable.core.interval import Interval
from mergeable.frequency.heavy import HeavyHitters
from mergeable.ingest.ordinals import Scale, ScaledValues
from mergeable.moments import Moments
from mergeable.moments.answers import Measures
from mergeable.protocol.sketch import Sketch
from mergeable.tables.arrow import to_array, whole
from mergeable.tables.cells import Cells, span
from mergeable.tables.merging import split
from mergeable.values.kinds import Kind

_NO_QUERIES = ("add", "update", "merge", "save")


def answer_cells(cells: Cells, name: str, arguments: tuple[Any, ...]) -> pa.Array:
    """A null cell has a null answer."""
    if not isinstance(name, str) or name.startswith("_") or name in _NO_QUERIES:
        raise BadTypeError(f"expected the name of a query, such as 'estimate', not {name!r}")
    parts = []
    classes = split(cells.rows, cells.codes[span(cells.rows)])
    for alike in classes:
        parts += [(rows, _answers(cells, rows, name, arguments)) for rows in cells.pieces(alike)]
    if not parts:
        return pa.nulls(cells.size)
    arrays = [array for _, array in parts]
    if isinstance(cells.template(cells.rows[0]), Moments):
        for kind in {array.type for array in arrays}:
            arrays = [as_measures_of(kind, array) for array in arrays]
    try:
        tables = [pa.table({"answer": array}) for array in arrays]
        answers = whole(pa.concat_tables(tables, promote_options="permissive")["answer"])
    except pa.ArrowException as error:
        raise BadTypeError(f"the answers to {name} have no common type: {error}") from None
    if len(answers) == cells.size and len(classes) == 1:  # They are in the order of the rows.
        return answers
    places = np.full(cells.size, -1)
    places[np.concatenate([rows for rows, _ in parts])] = np.arange(len(answers))
    return answers.take(pa.array(places, mask=places < 0))


def as_measures_of(kind: pa.DataType, answers: pa.Array) -> pa.Array:
    """Integers as `Moments` would give them beside answers of another type.

    Beside floats they are rounded. The sum of no values is zero, which may be a duration too.
    """
    if answers.type != pa.int64():
        return answers
    are_empty_sums = pa.types.is_duration(kind) and not answers.drop_null().to_numpy().any()
    return answers.cast(kind, safe=False) if are_empty_sums or kind == pa.float64() else answers


def _answers(cells: Cells, rows: Array, name: str, arguments: tuple[Any, ...]) -> pa.Array:
    if cells.flat:
        _require_arguments(cells.templates[cells.codes[rows[0]]], name, arguments)
        if (answers := answer(cells.open(rows), name, arguments)) is not None:
            return _from_columns(answers)
    return _from_objects([_ask(cells, row, name, arguments) for row in rows.tolist()])


def _require_arguments(sketch: Any, name: str, arguments: tuple[Any, ...]) -> None:
    method = getattr(sketch, name, None)
    try:
        signature(method if callable(method) else lambda: None).bind(*arguments)
    except TypeError as error:
        if method is not None:
            raise BadTypeError(f"{type(sketch).__name__}.{name}: {error}") from None


def _ask(cells: Cells, row: int, name: str, arguments: tuple[Any, ...]) -> Any:
    sketch = cells.sketch(row)
    with naming(cells.place(row)):
        try:
            return ask_by_name(sketch, name, *arguments)
        except AttributeError as error:
            raise BadValueError(f"no query {name!r}: {error}") from None


def _from_columns(answers: Any) -> pa.Array:
    if isinstance(answers, Interval):
        return pa.StructArray.from_arrays(list(map(_from_columns, answers)), answers._fields)
    if isinstance(answers, Measures):
        return answers.to_arrow()
    if isinstance(answers, np.ndarray):
        return _shaped(pa.array(answers.ravel(), from_pandas=True), answers.shape)
    if isinstance(answers, ScaledValues):
        return _shaped(_from_scaled(answers.flattened()), answers.codes.shape)
    if isinstance(answers, HeavyHitters):
        items = to_array(answers.items, None, "the answer")
        fields = [items, answers.estimates, answers.lower, answers.upper]
        entries = pa.StructArray.from_arrays(fields, ["item", "estimate", "lower", "upper"])
    else:
        entries = _from_objects(answers.to_list())
    return pa.ListArray.from_arrays(answers.bounds, entries)


def _from_scaled(values: ScaledValues) -> pa.Array:
    """Arrow would bend values of several kinds to the type of the first."""
    filled = [(scale, groups) for scale, groups in values.scales if scale.kind]
    try:
        common = reduce(Scale.join, (scale for scale, _ in filled), Scale())
        if len(filled) > 1 and common.kind > Kind.FLOAT:
            codes = values.codes.copy()
            for scale, groups in filled:
                codes[groups] = scale.convert(codes[groups], common)
            values = ScaledValues(codes, [(common, np.sort(np.hstack([g for _, g in filled])))])
        return whole(pa.array(scaled_series(values)))
    except (BadTypeError, pa.ArrowException, OverflowError) as error:
        raise BadTypeError(f"the answers have no common type: {error}") from None


def _shaped(values: pa.Array, shape: tuple[int, ...]) -> pa.Array:
    if len(shape) == 1:
        return values
    return pa.ListArray.from_arrays(np.arange(shape[0] + 1) * shape[1], values)


def _from_objects(answers: list[Any]) -> pa.Array:
    try:
        array = whole(pa.array(plain := list(map(_plain, answers)), from_pandas=True))
        if re.search("date|time|duration", str(array.type)):
            _require_same_times(plain, array.to_pylist())
        return array
    except (pa.ArrowException, OverflowError) as error:
        raise BadTypeError(f"the answers do not fit one Arrow type: {error}") from None


def _require_same_times(given: Any, converted: Any) -> None:
    if isinstance(converted, dict):
        given = [given.get(name) for name in converted]
        converted = list(converted.values())
    if isinstance(converted, list):
        for pair in zip(given, converted, strict=True):
            _require_same_times(*pair)
    elif isinstance(converted, date | time | timedelta) and converted != given:
        raise pa.ArrowInvalid(f"{given!r} would become {converted!r}")


def _plain(answer: Any) -> Any:
    """A value that Arrow takes. A tuple becomes a struct, whose fields are numbered if unnamed."""
    if isinstance(answer, Sketch):
        return answer.serialize()
    if isinstance(answer, tuple):
        names = getattr(answer, "_fields", map(str, range(len(answer))))
        return dict(zip(names, map(_plain, answer), strict=True))
    if isinstance(answer, Mapping):
        return [{"key": _plain(key), "value": _plain(value)} for key, value in answer.items()]
    if isinstance(answer, pd.DataFrame):
        return answer.to_dict("records")
    if isinstance(answer, list | set | np.ndarray | pd.Series):
        return list(map(_plain, answer))
    return answer
