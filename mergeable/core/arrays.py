"""Small helpers for the NumPy arrays that hold state and feed kernels."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]

INT64_MAX = 2**63 - 1


def frozen(values: Any, dtype: DTypeLike | None = None) -> Array:
    """A contiguous read-only view of `values`, copied only if it has to be.

    It suits a constant, and an array of the user's that is handed on to a hook.
    """
    array: Array = np.ascontiguousarray(values, dtype)
    if array.flags.writeable:
        array = array.view()
        array.flags.writeable = False
    return array


def grown(array: Array, size: int) -> Array:
    """`array` if it has `size` rows, else a zero-padded copy at least twice as long."""
    if len(array) >= size:
        return array
    larger = np.zeros((max(size, 2 * len(array)), *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger


def objects(items: list[Any]) -> Array:
    """An array of the items themselves, even if they are sequences."""
    return np.fromiter(items, object, len(items))


def starts(lengths: Array) -> Array:
    """Where each run of the given lengths starts, followed by where the last one ends."""
    offsets = np.zeros(len(lengths) + 1, np.int64)
    np.add.accumulate(lengths, dtype=np.int64, out=offsets[1:])
    return offsets


def ranges(firsts: Array, lengths: Array) -> Array:
    """The integers of several ranges, end to end."""
    offsets = starts(lengths)
    return np.repeat(firsts - offsets[:-1], lengths) + np.arange(offsets[-1])


def run_sums(values: Array, bounds: Array) -> Array:
    """The sum of the values from each of the `bounds` to the next. Runs may be empty."""
    sums = np.zeros(len(bounds) - 1, values.dtype)
    filled = bounds[1:] > bounds[:-1]
    sums[filled] = np.add.reduceat(values, bounds[:-1][filled])
    return sums


def exact_sum(values: Array) -> Any:
    """The sum as a Python number. Integers never wrap; floats overflow to infinity quietly."""
    if values.dtype.kind == "f":
        with np.errstate(over="ignore", invalid="ignore"):
            return float(values.sum())
    return (int((values >> 32).sum()) << 32) + int((values & 0xFFFFFFFF).sum())


def add_up_exactly(values: Array) -> bool:
    """Whether floats are whole, and so small that no sum of them is rounded."""
    return bool((values == np.rint(values)).all()) and exact_sum(np.abs(values)) < 2**53


def is_increasing(values: Array) -> bool:
    """Whether each value is strictly above the one before."""
    return bool((values[1:] > values[:-1]).all())


def distances(numbers: Array, origin: Any) -> Array:
    """The distances from an origin, as floats. Integers are subtracted before they are rounded."""
    if isinstance(origin, float) or numbers.dtype.kind == "f":
        return numbers.astype(np.float64, copy=False) - origin
    high, low = divmod(origin, 2**32)
    wide = numbers if numbers.dtype == np.uint64 else numbers.astype(np.int64, copy=False)
    return ((wide >> 32).astype(np.float64) - high) * 2.0**32 + ((wide & 0xFFFFFFFF) - float(low))


def with_room(array: Array, count: int, default: Any = 0) -> Array:
    """`array` if it has `count` entries, else a longer copy. Little is spare: groups are many."""
    if len(array) >= count:
        return array
    larger = np.full(max(count, len(array) + len(array) // 8), default, array.dtype)
    larger[: len(array)] = array
    return larger
