"""A sheet as an Arrow table."""

import json
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mergeable.core.arrays import is_increasing
from mergeable.tables.arrow import is_binary, to_array
from mergeable.tables.packing import cells_to_arrow
from mergeable.tables.sheet import Sheet
from mergeable.values.arrow import arrow_numbers
from mergeable.values.keys import Keys


def to_table(sheet: Sheet, by: Sequence[Any], types: Sequence[Any], sort: bool = True) -> pa.Table:
    """A table whose keys have the given types, where those are not None."""
    arrays = key_arrays(sheet, by, types)
    if sort and (order := key_order(arrays)) is not None:
        arrays = {name: array.take(order) for name, array in arrays.items()}
        sheet = sheet.take(arrow_numbers(order).astype(np.int64))
    return with_cells(arrays, sheet.cells)


def key_arrays(sheet: Sheet, by: Sequence[Any], types: Sequence[Any]) -> dict[str, pa.Array]:
    return {
        str(name): to_array(field, kind, f"the key {name!r}")
        for name, field, kind in zip(by, sheet.key_fields(len(by)), types, strict=True)
    }


def key_order(keys: dict[str, pa.Array]) -> pa.Array | None:
    """The rows in the order of their keys; None if they are so already, or there is no order."""
    with suppress(pa.ArrowNotImplementedError, pa.ArrowTypeError):
        if keys:
            plain = {name: getattr(array, "storage", array) for name, array in keys.items()}
            order = pc.sort_indices(
                pa.Table.from_pydict(plain), [(name, "ascending") for name in keys]
            )
            return None if is_increasing(arrow_numbers(order).astype(np.int64)) else order
    return None


def with_cells(keys: dict[str, pa.Array], columns: dict[Any, Keys]) -> pa.Table:
    """A sketch table of these key columns and these columns of cells."""
    cells = {str(name): cells_to_arrow(column) for name, column in columns.items()}
    # Cells must not become objects in pandas, which dask would try to turn into strings.
    metadata = pandas_metadata({name: array.type for name, array in cells.items()})
    return pa.Table.from_pydict(keys | cells, metadata={"pandas": json.dumps(metadata)})


def pandas_metadata(types: dict[str, pa.DataType]) -> dict[str, Any]:
    """The metadata that gives some columns Arrow's dtypes in pandas."""
    columns = [
        {
            "name": name,
            "field_name": name,
            "pandas_type": "bytes" if is_binary(kind) else "object",
            "numpy_type": f"{kind}[pyarrow]",
            "metadata": None,
        }
        for name, kind in types.items()
    ]
    return {"index_columns": [], "column_indexes": [], "columns": columns}
