"""The columns and dtypes of a lazy sketch table, which dask must know before anything runs."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from mergeable.tables.arrow import CELL, arrow_type
from mergeable.tables.keys import KeyColumns
from mergeable.tables.sheet import Sheet
from mergeable.tables.writing import to_table


@dataclass(frozen=True)
class Schema:
    by: KeyColumns
    key_dtypes: tuple[Any, ...]  # These are pandas' dtypes.
    columns: tuple[Any, ...]  # These hold the cells.

    def meta(self) -> Any:
        dtypes = dict(zip(self.by.names, self.key_dtypes, strict=True))
        dtypes |= dict.fromkeys(self.columns, CELL)
        return pd.DataFrame({name: pd.Series(dtype=dtype) for name, dtype in dtypes.items()})

    def frame(self, sheet: Sheet, sort: bool) -> Any:
        table = to_table(sheet, self.by.names, list(map(arrow_type, self.key_dtypes)), sort)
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
