"""A sheet as an Arrow table."""

import json
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mergeable.core.arrays import is_increasing
from mergeable.tables.arrow import to_array
from mergeable.tables.packing import cells_to_arrow
from mergeable.tables.sheet import Sheet
from mergeable.values.keys import Keys


def to_table(sheet: Sheet, by: Sequence[Any], types: Sequence[Any], sort: bool = True) -> pa.Table:
    """A table whose keys have the given types, where those are not None."""
    fields = [sheet.keys] if len(by) == 1 else sheet.keys.fields() or [Keys.of_nulls(0)] * len(by)
    arrays = {
        str(name): to_array(field, kind, f"the key {name!r}")
        for name, field, kind in zip(by, fields, types, strict=True)
    }
    with suppress(pa.ArrowNotImplementedError, pa.ArrowTypeError):  # Some types have no order.
        if by and sort:
            plain = {name: getattr(array, "storage", array) for name, array in arrays.items()}
            order = pc.sort_indices(pa.table(plain), [(name, "ascending") for name in arrays])
            if not is_increasing(rows := order.to_numpy().astype(np.int64)):
                arrays = {name: array.take(order) for name, array in arrays.items()}
                sheet = sheet.take(rows)
    return with_cells(arrays, sheet.cells)


def with_cells(keys: dict[str, pa.Array], columns: dict[Any, Keys]) -> pa.Table:
    """A sketch table of these key columns and these columns of cells."""
    cells = {str(name): cells_to_arrow(column) for name, column in columns.items()}
    return pa.table(keys | cells, metadata={"pandas": _pandas_metadata(cells)})


def _pandas_metadata(cells: dict[str, pa.Array]) -> str:
    """Keeps cells from becoming objects in pandas, which dask would try to turn into strings."""
    columns = [
        {
            "name": name,
            "field_name": name,
            "pandas_type": "bytes",
            "numpy_type": f"{array.type}[pyarrow]",
            "metadata": None,
        }
        for name, array in cells.items()
    ]
    return json.dumps({"index_columns": [], "column_indexes": [], "columns": columns})
