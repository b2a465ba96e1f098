"""The column names and dtypes of sampled rows, kept so that they come back as a DataFrame."""

import re
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from mergeable.codec.fields import Fields
from mergeable.core.errors import IncompatibleError
from mergeable.ingest.columns import Column, Table, Taken
from mergeable.ingest.objects import ObjectColumn
from mergeable.sampling.packing import as_bytes, as_payloads, dump_packed, load_packed
from mergeable.sampling.rows import pack_rows, unpack_row

_MOST_CATEGORIES = 10_000  # past this, a sample keeps only the categories of its own rows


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

        names, dtypes = list(map(unpack_row, self.names)), list(map(unpack_row, self.dtypes))
        if rows and all(type(row) is dict for row in rows):
            names = list(dict.fromkeys(chain.from_iterable(rows)))
            rows, dtypes = [tuple(map(row.get, names)) for row in rows], [None] * len(names)
        widths = {len(row) if type(row) is tuple else 0 for row in rows} or {len(names)}
        if len(widths) > 1 or not (width := widths.pop()):
            return series(rows, None)
        if width != len(names):
            names, dtypes = list(range(width)), [None] * width
        fields = zip(*rows, strict=True) if rows else [()] * width
        frame = pd.concat(map(series, map(list, fields), dtypes), axis=1)
        frame.columns = pd.Index(names)
        return frame

    def dump(self) -> dict[str, Any]:
        return {"width": len(self.names), **dump_packed(as_payloads([*self.names, *self.dtypes]))}

    @classmethod
    def load(cls, fields: Fields) -> "Schema":
        width = fields.integer("width")
        packed = as_bytes(load_packed(fields, 2 * width, allow_null=True))
        return cls(tuple(packed[:width]), tuple(packed[width:]))

    def __deepcopy__(self, memo: object) -> "Schema":
        return self


def series(values: list[Any], dtype: Any) -> Any:
    """A Series in the described dtype, or in an inferred one if that cannot hold the values."""
    import pandas as pd

    # A column of integers or booleans with nulls takes pandas' nullable twin and stays exact.
    has_nulls = any(value is None for value in values)
    with suppress(TypeError, ValueError, NotImplementedError, OverflowError):
        if isinstance(dtype, tuple):
            return pd.Series(values, dtype=pd.CategoricalDtype(dtype[1], ordered=dtype[0]))
        if isinstance(dtype, str):
            if match := re.fullmatch(r"decimal128\((\d+), (\d+)\)\[pyarrow\]", dtype):
                return pd.Series(
                    values, dtype=pd.ArrowDtype(pa.decimal128(*map(int, match.groups())))
                )
            if dtype.endswith("[pyarrow]") and ("(" in dtype or "<" in dtype):  # not parsable
                return pd.Series(pd.arrays.ArrowExtensionArray(pa.array(values)))
            if has_nulls and dtype.startswith(("int", "uint", "bool")) and "[" not in dtype:
                dtype = dtype.title().replace("Uint", "UInt").replace("Bool", "boolean")
            return pd.Series(values, dtype=dtype)
    if has_nulls and set(map(type, values)) == {int, type(None)}:
        return pd.Series(pd.array(values))
    if (
        any(type(value) is int and abs(value) > 2**53 for value in values)
        and len(set(map(type, values))) > 1
    ):
        return pd.Series(values, dtype=object)  # beside floats, pandas would round them
    return pd.Series(values, dtype=None if values else object)


def _describe(dtype: Any) -> Any:
    if isinstance(dtype, pa.DataType):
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
    if ours == theirs:
        return ours
    both = map(unpack_row, (ours, theirs))
    categorical = all(isinstance(dtype, tuple) or dtype == "category" for dtype in both)
    return _packed(["category" if categorical else None])[0]


def _packed(values: list[Any]) -> tuple[bytes, ...]:
    return tuple(pack_rows(ObjectColumn(values), np.arange(len(values))))
