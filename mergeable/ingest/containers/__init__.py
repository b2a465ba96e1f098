"""Any container as a `Source`.

Each library's containers have a module here. It is imported only when one of them comes, by which
time the user has imported the library.
"""

import sys
from collections.abc import Iterable, Iterator, Mapping, Sized
from typing import Any

import numpy as np

from mergeable.core.errors import BadTypeError, LengthError
from mergeable.ingest.containers.numpy import open_numpy, open_range
from mergeable.ingest.names import find_columns
from mergeable.ingest.objects import ObjectColumn
from mergeable.ingest.sources import Iteration, Names, Readable, Rows, Slices, Source


def open_source(data: Any, names: Names = None) -> Source:
    """A source for any batch. If `names` are given, a table's other columns are not touched."""
    if type(data) is list:
        return Slices(len(data), lambda rows: ObjectColumn(data[rows]))
    if isinstance(data, np.ndarray):
        return open_numpy(data, names)
    if isinstance(data, Source):
        return data
    if isinstance(data, Readable):
        return data.open()
    if isinstance(data, str | bytes | bytearray) or not _is_container(data):
        remedy = "collect() it first" if hasattr(data, "collect") else "use add() for one"
        raise BadTypeError(
            f"expected a batch of values, not a single {type(data).__name__}; {remedy}"
        )
    if hasattr(data, "__dask_graph__"):
        raise BadTypeError("a dask collection is sketched with mergeable.dask.sketch(data, sketch)")
    if (source := _open_foreign(data, names)) is not None:
        return source
    if isinstance(data, Mapping):
        return _open_mapping(data, names)
    if isinstance(data, range):
        return open_range(data)
    if hasattr(data, "__array__") and not isinstance(data, Iterator):
        return open_numpy(np.asarray(data), names)
    return Iteration(data)


def is_batch(query: object) -> bool:
    """Whether a query's argument is many items. A tuple is one item, a composite key."""
    return not isinstance(query, str | bytes | bytearray | tuple) and _is_container(query)


def _is_container(data: object) -> bool:
    return getattr(data, "ndim", 1) != 0 if isinstance(data, Iterable) else _exports_arrow(data)


def _exports_arrow(data: object) -> bool:
    return hasattr(data, "__arrow_c_stream__") or hasattr(data, "__arrow_c_array__")


def _open_foreign(data: object, names: Names) -> Source | None:
    """A source for a container of pandas, of Polars or of a library that exports to Arrow."""
    pd = sys.modules.get("pandas")
    if pd and isinstance(
        data, (pd.DataFrame, pd.Series, pd.Index, pd.api.extensions.ExtensionArray)
    ):
        from mergeable.ingest.containers.pandas import open_pandas

        return open_pandas(data, names)
    pl = sys.modules.get("polars")
    if pl and isinstance(data, pl.DataFrame | pl.Series):
        from mergeable.ingest.containers.polars import open_polars

        return open_polars(data, names)
    if _exports_arrow(data):
        from mergeable.ingest.containers.arrow import open_arrow

        return open_arrow(data, names)
    return None


def _open_mapping(data: Mapping[Any, Any], names: Names) -> Source:
    labels = list(data)
    columns = [data[labels[place]] for place in find_columns(names or labels, labels)]
    for column in columns:
        is_column = _is_container(column) and isinstance(column, Sized)
        if not is_column or isinstance(column, str | bytes):
            raise BadTypeError(
                f"a {type(data).__name__} is read as a table, so its values must be columns; for "
                "counts pass update(d.keys(), d.values()), and for one record use add()"
            )
    lengths = sorted(set(map(len, columns))) or [0]
    if len(lengths) > 1:
        raise LengthError(f"the columns differ in length: {lengths}")
    return Rows(lengths[0], labels, names, lambda place: (open_source(data[labels[place]]), None))
