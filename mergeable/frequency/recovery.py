"""Sparse recovery: the few integers that are left after insertions and deletions."""

import math
from typing import Any, Self

import numpy as np

from mergeable.codec.fields import Fields, sparse
from mergeable.core import checks
from mergeable.core.arrays import Array
from mergeable.core.errors import BadValueError
from mergeable.core.turns import in_turn
from mergeable.frequency.buckets import ROWS, WORDS, add_items, add_table, peel
from mergeable.ingest.blocks import Block, Takes
from mergeable.ingest.weights import Weights
from mergeable.protocol.linear import Linear


class SparseRecovery(Linear):
    """Recovers exactly up to `k` integers whose total weight is not zero, with those weights.

    Any number of others may have come and gone. If more than k are left, `recover` raises; it
    also fails, for about one seed in a thousand, when two or more are left. It is never wrong, but
    for a chance of 2^-64 or so. With k=1 it finds a missing number; subtracting the sketches of
    two tables' ids gives the ids by which they differ. It takes about 100 bytes for each of k.

    Args:
        k: The most integers that can be recovered.
        seed: The hash's seed. Only sketches with the same seed combine.

    >>> (SparseRecovery(2).update(range(1000)) - SparseRecovery(2).update(range(1, 1001))).recover()
    {0: 1, 1000: -1}

    Goodrich and Mitzenmacher, "Invertible Bloom lookup tables", 2011.
    """

    _takes = Takes.ORDINALS
    _weights = Weights.SIGNED_COUNTS

    def __init__(self, k: int = 100, *, seed: int = 0) -> None:
        self.k = checks.integer("k", k, 1, 2**26)
        self.seed = checks.seed(seed)
        self._buckets = np.zeros((0, 0, 0), np.uint64)  # They are allocated with the first value.

    def _check(self, block: Block) -> None:
        super()._check(block)
        _integers(block)

    def _fold(self, block: Block) -> None:
        self._buckets = self._full()
        add_items(self._buckets, self.seed, _integers(block), block.weights)
        self._total += block.total()

    def _merge(self, other: Self, sign: int = 1) -> None:
        if other._buckets.size:
            self._buckets = self._full()
            add_table(self._buckets, other._buckets, sign)
            self._total += sign * other._total

    @in_turn
    def recover(self) -> dict[int, int]:
        """Each integer that is left, ascending, with its weight; or raises `ValueError`."""
        found = peel(self._full().copy(), self.seed, self.k)
        if found is None:
            raise BadValueError(
                f"cannot recover the items: more than k={self.k} are left (or, rarely, this seed "
                "is unlucky); use a larger k"
            )
        return dict(sorted(found.items()))

    def _may_wait(self) -> bool:
        return self._built_in and abs(self._total) < 2**60

    def _shape(self) -> tuple[int, int, int]:
        return ROWS, 1 if self.k == 1 else self.k // 2 + 16, WORDS

    def _full(self) -> Array:
        return self._buckets if self._buckets.size else np.zeros(self._shape(), np.uint64)

    def _summary(self) -> dict[str, Any]:
        try:
            left = self.recover()
        except BadValueError:
            return {"total": self._total, "left": f"more than {self.k}"}
        listed = [{"item": item, "count": count} for item, count in left.items()]
        return {"total": self._total, "left": len(left), "items": listed[:100]}

    def _dump(self) -> dict[str, Any]:
        return {"total": self._total, "cells": sparse(self._buckets) if self._n else None}

    def _load(self, state: Fields) -> None:
        self._total = state.counter("total", "int64", signed=True)
        size = math.prod(self._shape())
        state.reserve(8 * size, later=True)
        if self._n:
            self._buckets = state.sparse("cells", np.uint64, size).reshape(self._shape())
        sums = self._buckets[:, :, 0].sum(axis=1).view(np.int64) if self._n else np.zeros(1)
        state.require((sums == self._total).all(), "a row does not add up to the total")


def _integers(block: Block) -> Array:
    """The values as int64 or uint64."""
    return block.ordinals().integers("values", -(2**63), 2**64 - 1)
