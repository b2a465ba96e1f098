"""The stored form of a list for each group: their sizes, and all their values end to end."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from mergeable.codec.fields import Fields
from mergeable.core.arrays import Array


def dump_lists(sizes: Array, values: Any) -> dict[str, Any] | None:
    """A list for each group, for storing; None if all are empty."""
    return {"sizes": sizes, "values": values} if sizes.any() else None


def load_sizes(fields: Fields, name: str, count: int) -> Array:
    """How long each group's list is."""
    if not fields.has(name):
        return np.zeros(count, np.int64)
    return fields.child(name).array("sizes", np.uint32, count).astype(np.int64)


def load_lists(fields: Fields, name: str, dtype: DTypeLike, count: int) -> tuple[Array, Array]:
    """The sizes of the lists of numbers that `dump_lists` stored, and the numbers end to end."""
    sizes = load_sizes(fields, name, count)
    if not fields.has(name):
        return sizes, np.zeros(0, dtype)
    return sizes, fields.child(name).array("values", dtype, int(sizes.sum()))


def one_list(values: Array) -> dict[str, Any]:
    """What `dump_lists` gives for a single group."""
    return {"sizes": np.array([len(values)]), "values": values}
