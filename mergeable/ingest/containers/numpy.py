"""NumPy's arrays, and ranges, as sources."""

import numpy as np

from mergeable.core.arrays import INT64_MAX, Array
from mergeable.core.errors import BadValueError
from mergeable.ingest.columns import Column
from mergeable.ingest.numpy import NumpyColumn
from mergeable.ingest.objects import ObjectColumn
from mergeable.ingest.sources import Iteration, Names, Rows, Slices, Source


def open_numpy(array: Array, names: Names = None) -> Source:
    if array.ndim not in (1, 2):
        raise BadValueError(
            f"a batch has one or two dimensions, not {array.ndim}; use add() for a single value"
        )
    if array.ndim == 2:
        fields = (np.asarray(array) if isinstance(array, np.matrix) else array).T
        places = range(len(fields))
        return Rows(len(array), places, None, lambda at: (open_numpy(fields[at]), array.dtype))
    if (labels := array.dtype.names) is not None:
        return Rows(
            len(array), labels, names, lambda at: (open_numpy(array[labels[at]]), array.dtype[at])
        )
    return Slices(len(array), lambda rows: from_numpy(array[rows]))


def from_numpy(array: Array) -> Column:
    """The column for a flat array of any type."""
    if array.dtype.kind in "OUST":
        return ObjectColumn(array.tolist())  # A masked item becomes None.
    if type(array) is not np.ndarray and isinstance(array, np.ma.MaskedArray):
        return NumpyColumn(array.data, np.ma.getmaskarray(array))
    return NumpyColumn(np.asarray(array))


def open_range(numbers: range) -> Source:
    def cut(rows: slice) -> Column:
        part = numbers[rows]
        return NumpyColumn(np.arange(len(part)) * (part.step if len(part) > 1 else 0) + part.start)

    fits = max(abs(numbers.start), abs(numbers.stop)) < INT64_MAX // 2
    return Slices(len(numbers), cut) if fits else Iteration(numbers)
