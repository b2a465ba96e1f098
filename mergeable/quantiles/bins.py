"""The `bins` argument of a histogram."""

import math
from typing import Any

import numpy as np

from mergeable.core import checks
from mergeable.core.arrays import Array
from mergeable.core.errors import BadValueError
from mergeable.ingest.batches import query_column
from mergeable.ingest.columns import Column


def given_edges(bins: Any) -> Column | None:
    """None if `bins` is a single value, and so stands for a number of bins."""
    column, many = query_column(list(bins) if isinstance(bins, tuple) else bins)
    if many and (len(column) < 2 or column.missing() is not None):
        raise BadValueError("bins needs at least two edges, and no nulls")
    return column if many else None


def even_edges(low: float, high: float, bins: int) -> Array:
    """As in NumPy, a range of one value is widened by a half on each side."""
    if not math.isfinite(high - low):
        raise BadValueError("the values have no finite range to divide; give the bins' edges")
    margin = 0.5 * (low == high)
    return np.linspace(low - margin, high + margin, checks.integer("bins", bins, 1) + 1)
