"""The column names and dtypes of sampled rows, kept so that they come back as a DataFrame."""

import re
import sys
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from types import NoneType
from typing import Any

import numpy as np

from mergeable.codec.fields import Fields
from mergeable.core.errors import IncompatibleError
from mergeable.ingest.columns import Column, Taken
from mergeable.ingest.objects import ObjectColumn
from mergeable.ingest.table import Table
from mergeable.sampling.packing import PackedRows
from mergeable.sampling.rows import pack_each, unpack_row

_MOST_CATEGORIES = 10_000  # Past this, a sample keeps only the categories of its own rows.


@dataclass(frozen=True, slots=True)
class Schema:
    """Packed column names, and for each a packed pandas dtype name or (ordered, categories).

    No names means that no table has been seen. A dtype of None is inferred from the values.
    """

    names: tuple[bytes, ...] = ()
    dtypes: tuple[bytes, ...] = ()

    @classmethod
    def of(cls, column: Column) -> "Schema":
        table = column.table() if isinstance(column, Table | Taken) else None
        if table is None or table.names is None:
            return cls()
        return cls(_packed(list(table.names)), _packed(list(map(_describe, table.dtypes))))

    def join(self, other: "Schema") -> "Schema":
        """The schema of both samples' rows together."""
        if not (self.names and other.names):
            return self if self.names else other
        if self.names != other.names:
            ours, theirs = (list(map(unpack_row, s.names)) for s in (self, other))
            raise IncompatibleError(f"the rows' columns differ: {ours} and {theirs}")
        return Schema(self.names, tuple(map(_common, self.dtypes, other.dtypes)))

    def to_pandas(self, rows: list[Any]) -> Any:
        """A DataFrame of rows or records, or a Series of single values."""
        import pandas as pd

        names = list(map(unpack_row, self.names))
        dtypes = list(map(unpack_row, self.dtypes))
        if rows and all(type(row) is dict for row in rows):
            names = list(dict.fromkeys(chain.from_iterable(rows)))
            dtypes = [None] * len(names)
            rows = [tuple(map(row.get, names)) for row in rows]
        widths = {len(row) if type(row) is tuple else 0 for row in rows} or {len(names)}
        if len(widths) > 1 or not (width := widths.pop()):
            return series(rows, None)
        if width != len(names):
            names = list(range(width))
            dtypes = [None] * width
        fields = zip(*rows, strict=True) if rows else [()] * width
        frame = pd.concat(map(series, map(list, fields), dtypes), axis=1)
        try:
            frame.columns = pd.Index(names)
        except UnicodeEncodeError:  # A name has a lone surrogate.
            frame.columns = pd.Index(names, dtype=object)
        return frame

    def dump(self) -> dict[str, Any]:
        return {"width": len(self.names), **PackedRows.of([*self.names, *self.dtypes]).dump()}

    @classmethod
    def load(cls, fields: Fields) -> "Schema":
        width = fields.integer("width")
        packed = PackedRows.load(fields, 2 * width, allow_null=True).split()
        return cls(tuple(packed[:width]), tuple(packed[width:]))

    def __deepcopy__(self, memo: object) -> "Schema":
        return self


def series(values: list[Any], dtype: Any) -> Any:
    """A Series in the described dtype, or in an inferred one if that cannot hold the values."""
    import pandas as pd

    types = set(map(type, values))
    with suppress(TypeError, ValueError, NotImplementedError, OverflowError):
        if isinstance(dtype, tuple):
            return pd.Series(values, dtype=pd.CategoricalDtype(dtype[1], ordered=dtype[0]))
        if isinstance(dtype, str):
            return _in_named_dtype(values, dtype, NoneType in types)
    if types == {int, NoneType}:
        return pd.Series(pd.array(values))
    would_round = len(types) > 1 and any(type(v) is int and abs(v) > 2**53 for v in values)
    if values and not would_round:
        with suppress(UnicodeEncodeError):  # pandas' strings cannot hold a lone surrogate.
            return pd.Series(values)
    return pd.Series(values, dtype=object)


def _in_named_dtype(values: list[Any], name: str, has_nulls: bool) -> Any:
    import pandas as pd
    import pyarrow as pa

    if match := re.fullmatch(r"decimal128\((\d+), (\d+)\)\[pyarrow\]", name):
        return pd.Series(values, dtype=pd.ArrowDtype(pa.decimal128(*map(int, match.groups()))))
    if name.endswith("[pyarrow]") and ("(" in name or "<" in name):  # pandas cannot parse these.
        return pd.Series(pd.arrays.ArrowExtensionArray(pa.array(values)))
    if has_nulls and name.startswith(("int", "uint", "bool")) and "[" not in name:
        # Such a column takes pandas' nullable twin, and so stays exact.
        name = name.title().replace("Uint", "UInt").replace("Bool", "boolean")
    return pd.Series(values, dtype=name)


def _describe(dtype: Any) -> Any:
    """The name of a column's pandas dtype, or (ordered, categories), or None if it is unknown."""
    pa = sys.modules.get("pyarrow")
    if pa is not None and isinstance(dtype, pa.DataType):
        if pa.types.is_dictionary(dtype):
            return "category"
        if pa.types.is_timestamp(dtype):
            return f"datetime64[{dtype.unit}{', ' + dtype.tz if dtype.tz else ''}]"
        if pa.types.is_duration(dtype):
            return f"timedelta64[{dtype.unit}]"
        numeric = pa.types.is_integer(dtype) or pa.types.is_floating(dtype) or dtype == pa.bool_()
        return np.dtype(dtype.to_pandas_dtype()).name if numeric else None
    if isinstance(dtype, np.dtype):
        return dtype.name if dtype.kind in "biufMmO" else None
    if (categories := getattr(dtype, "categories", None)) is not None:
        small = dtype.ordered or len(categories) <= _MOST_CATEGORIES
        return (bool(dtype.ordered), categories.tolist()) if small else "category"
    if str(dtype) == "string":
        return f"string[{dtype.storage}]"
    return None if dtype is None else str(dtype).replace("string[pyarrow]", "utf8[pyarrow]")


def _common(ours: bytes, theirs: bytes) -> bytes:
    """The packed dtype for a column that had these two."""
    if ours == theirs:
        return ours
    both = map(unpack_row, (ours, theirs))
    categorical = all(isinstance(dtype, tuple) or dtype == "category" for dtype in both)
    return _packed(["category" if categorical else None])[0]


def column_names(sample: object) -> list[Any]:
    """The columns of the table that a sample's rows came from, or nothing if it knows of none.

    A sample of whole rows keeps its `Schema` in the attribute `_schema`.
    """
    return list(map(unpack_row, getattr(sample, "_schema", Schema()).names))


def _packed(values: list[Any]) -> tuple[bytes, ...]:
    return tuple(pack_each(ObjectColumn(values).to_list()))
