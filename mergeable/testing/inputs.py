"""Data for the laws: what suits a sketch, and the containers it can come in."""

import random
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from mergeable.ingest.blocks import Takes
from mergeable.protocol.parts import leaves, named_columns
from mergeable.protocol.sketch import Sketch

_ROWS = 600


def example_data(sketch: Sketch) -> list[Any]:
    """Seeded values of the shape that the sketch takes: small skewed integers, pairs or records."""
    draw = random.Random(0)

    def number() -> int:
        return int(200 * draw.random() ** 3)

    if names := named_columns(sketch):
        if all(isinstance(name, int) for name in names):
            return [tuple(number() for _ in range(max(names) + 1)) for _ in range(_ROWS)]
        return [{name: number() for name in names} for _ in range(_ROWS)]
    if leaves(sketch)[0]._takes is Takes.PAIRS:
        return [(number(), number()) for _ in range(_ROWS)]
    return [number() for _ in range(_ROWS)]


def containers(rows: list[Any], whole_rows: bool) -> Iterator[tuple[str, Any]]:
    """The rows in each container that can hold them unchanged, with its name."""
    yield "a tuple", tuple(rows)
    yield "an iterator", iter(rows)
    yield "a NumPy object array", np.fromiter(rows, object, len(rows))
    tabular = isinstance(rows[0], tuple | dict)
    # To a sketch of whole rows, a record is a dict but a table's row is a tuple.
    if (whole_rows and isinstance(rows[0], dict)) or (arrow := _as_arrow(rows)) is None:
        return
    for name, convert in (_TABLES if tabular else _COLUMNS).items():
        try:
            converted = convert(arrow)
        except (pa.ArrowException, TypeError, ValueError):
            continue  # This container has no place for the type.
        if converted is not None:
            yield name, converted


def _as_arrow(rows: list[Any]) -> Any:
    """The rows as an Arrow array or table, or None if Arrow would change them."""
    try:
        if isinstance(rows[0], tuple):
            fields = [_as_arrow(list(field)) for field in zip(*rows, strict=True)]
            return pa.table({str(place): field for place, field in enumerate(fields)})
        arrow = pa.Table.from_pylist(rows) if isinstance(rows[0], dict) else pa.array(rows)
        return arrow if arrow.to_pylist() == rows else None
    except (pa.ArrowException, TypeError, ValueError, OverflowError):
        return None


def _numpy(array: pa.Array) -> Any:
    plain = pa.types.is_integer(array.type) or pa.types.is_floating(array.type)
    return array.to_numpy() if plain and not array.null_count else None


def _strided_and_swapped(array: pa.Array) -> Any:
    plain = _numpy(array)
    return None if plain is None else np.repeat(plain, 2).astype(plain.dtype.newbyteorder())[::2]


def _frame(table: pa.Table) -> Any:
    frame = table.to_pandas(types_mapper=pd.ArrowDtype)
    return frame.rename(columns=int) if table.column_names[0] == "0" else frame


def _matrix(table: pa.Table) -> Any:
    fields = [_numpy(field.combine_chunks()) for field in table.columns]
    plain = table.column_names[0] == "0" and all(field is not None for field in fields)
    return np.column_stack(fields) if plain and len(set(table.schema.types)) == 1 else None


_COLUMNS: dict[str, Callable[[Any], Any]] = {
    "an Arrow array": lambda array: array,
    "a sliced Arrow array": lambda array: pa.concat_arrays([array[:3], array])[3:],
    "a chunked Arrow array": lambda array: pa.chunked_array([array[:7], array[:0], array[7:]]),
    "a dictionary array": lambda array: array.dictionary_encode(),
    "a NumPy array": _numpy,
    "a strided, byte-swapped NumPy array": _strided_and_swapped,
    "an Arrow-backed Series": lambda array: pd.Series(pd.arrays.ArrowExtensionArray(array)),
    "a categorical Series": lambda array: array.dictionary_encode().to_pandas(),
}

_TABLES: dict[str, Callable[[Any], Any]] = {
    "an Arrow table": lambda table: None if table.column_names[0] == "0" else table,
    "a DataFrame": _frame,
    "a 2-D array": _matrix,
}
