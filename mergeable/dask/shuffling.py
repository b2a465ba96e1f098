"""Parcels from every partition to every other, by dask's own shuffle.

Each parcel is one row of a DataFrame, as bytes. So the shuffle's cost does not grow with the rows
inside, their types need not be known beforehand, and dask cannot turn them into strings.
"""

import pickle
from collections.abc import Sequence
from operator import getitem
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from dask.delayed import Delayed, delayed

from mergeable.dask.frames import as_frame

_WORTH_NARROWING = 1024  # An array of so many integers travels in the narrowest type that holds it.


class _NarrowingPickler(pickle.Pickler):
    """The shuffle copies each byte many times, and most integers need only a few of theirs."""

    def reducer_override(self, value: Any) -> Any:
        is_wide = type(value) is np.ndarray and value.dtype == np.int64
        if is_wide and value.size >= _WORTH_NARROWING:
            furthest = max(int(value.max()), ~int(value.min()))
            narrow = np.min_scalar_type(~furthest)
            if narrow.itemsize < value.itemsize:
                return np.asarray, (value.astype(narrow), np.int64)
        return NotImplemented


def addressed(parcels: Sequence[Any], source: int) -> Any:
    """A partition of what `shuffled` takes. Parcel i is for partition i, unless it is None."""
    targets = np.flatnonzero([parcel is not None for parcel in parcels])
    stream = pa.BufferOutputStream()
    bounds = [0]
    for target in targets.tolist():
        _NarrowingPickler(stream, protocol=5).dump(parcels[target])
        bounds.append(stream.tell())
    buffers = [None, pa.py_buffer(np.array(bounds, np.int64)), stream.getvalue()]
    packed = pa.Array.from_buffers(pa.large_binary(), len(targets), buffers)
    columns = {"target": targets, "source": np.full(len(targets), source)}
    return pd.DataFrame(columns | {"parcel": pd.arrays.ArrowExtensionArray(packed)})


def shuffled(sources: Sequence[Delayed], count: int) -> Any:
    """A dask DataFrame of `count` partitions, each of which `opened` takes."""
    frame = as_frame(sources, addressed([], 0))
    return frame.set_index("target", divisions=list(range(count + 1)))


def opened(partition: Any) -> list[Any]:
    """The parcels for one partition, in the order of their sources."""
    parcels = pa.array(partition["parcel"].array)
    order = np.argsort(partition["source"].to_numpy())
    return [pickle.loads(parcels[i].as_buffer()) for i in order]


def exchanged(sources: Sequence[Delayed], count: int) -> list[Delayed]:
    """From lists of `count` parcels: for each target, the list of its own. To be computed soon,
    since the kind of shuffle follows from the scheduler that is in use now.
    """
    if min(count, len(sources)) == 1:
        return [delayed([later(getitem, source, t) for source in sources]) for t in range(count)]
    frames = [later(addressed, source, index) for index, source in enumerate(sources)]
    return [later(opened, partition) for partition in shuffled(frames, count).to_delayed()]


def later(function: Any, *arguments: Any) -> Delayed:
    return delayed(function, pure=True)(*arguments)
