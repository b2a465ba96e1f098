"""Exact checks that no counter of a table would overflow.

They are slow, so they are run only for a table whose counters may come near `SAFE`.
"""

from collections.abc import Callable, Iterable

import numpy as np

from mergeable.core import checks
from mergeable.core.arrays import Array
from mergeable.ingest.blocks import Block

# A sum whose terms' sizes add up to less than this cannot overflow.
SAFE = {"int64": 2.0**62, "float64": 1e307}


def exact(table: Array) -> Array:
    """A copy in which sums do not wrap: Python's integers, or floats, which become infinite."""
    return table.astype(object if table.dtype.kind == "i" else np.float64)


def check_counters(table: Array) -> None:
    """Raise unless all of an `exact` table can be stored."""
    checks.fits("a counter", *np.array([table.min(), table.max()], table.dtype).tolist())


def check_block(table: Array, block: Block, apply: Callable[[Array, Block, Array], None]) -> None:
    """Raise unless a table can take a block. `apply` adds its values with the given weights."""
    weights = np.ones(len(block), table.dtype) if block.weights is None else block.weights
    parts = [(weights, 1)]
    if table.dtype.kind == "i":  # Half of a weight's bits are too few to overflow within a block.
        parts = [(weights >> 32, 2**32), (weights & 0xFFFFFFFF, 1)]
    sums = exact(table)
    with np.errstate(over="ignore", invalid="ignore"):
        for part, scale in parts:
            change = np.zeros_like(table)
            apply(change, block, part)
            sums += exact(change) * scale
    check_counters(sums)


def check_sum(table: Array, others: Iterable[Array], sign: int = 1) -> None:
    """Raise unless other tables can be added to a table in turn, or subtracted from it."""
    sums = exact(table)
    for other in others:
        with np.errstate(over="ignore"):
            sums += sign * exact(other)
        check_counters(sums)
