"""Sparse recovery: the few integers that are left after insertions and deletions."""

from typing import Any, Self

import numpy as np

from mergeable.codec.fields import Fields, sparse
from mergeable.core import checks
from mergeable.core.arrays import Array
from mergeable.core.errors import BadValueError
from mergeable.core.jit import i64, inline, kernel, multiply_high, u64
from mergeable.core.turns import in_turn
from mergeable.hashing.random import random_bits
from mergeable.ingest.blocks import Block, Takes
from mergeable.ingest.weights import Weights, weight_at
from mergeable.protocol.linear import Linear, column

_ROWS = 4
# A cell is three sums of 128 bits, low word first: of the weights, and of the weights times each
# item and times each item's fingerprint.
_WORDS = 6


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
        self.k, self.seed = checks.integer("k", k, 1, 2**26), checks.seed(seed)
        self._cells = np.zeros((0, 0, 0), u64)  # allocated with the first value

    def _check(self, block: Block) -> None:
        super()._check(block)
        _words(block)

    def _fold(self, block: Block) -> None:
        self._cells = self._full()
        _add(self._cells, u64(self.seed), *_words(block), block.weights)
        self._total += block.total()

    def _merge(self, other: Self, sign: int = 1) -> None:
        if other._cells.size:
            self._cells = self._full()
            _add_sums(self._cells.reshape(-1), other._cells.reshape(-1), sign)
            self._total += sign * other._total

    @in_turn
    def recover(self) -> dict[int, int]:
        """Each integer that is left, ascending, with its weight; or raises `ValueError`."""
        cells = self._full().copy()
        found: dict[int, int] = {}
        pending = list(map(tuple, np.argwhere(cells.any(axis=2)).tolist()))
        while pending and len(found) <= self.k:
            row, place = pending.pop()
            weight, items, _ = _as_numbers(cells[row, place])
            if not weight or items % weight or not -(2**63) <= (item := items // weight) < 2**64:
                continue
            # If the cell holds this item alone, it is what the item would put into an empty one.
            word = u64(item % 2**64)
            places = np.empty(_ROWS, np.int64)
            alone = np.zeros(_WORDS, u64)
            if item in found or not -(2**63) <= weight < 2**63:
                continue
            _trace(u64(self.seed), word, item < 0, weight, cells.shape[1], places, alone)
            if places[row] == place and (cells[row, place] == alone).all():
                found[item] = weight
                for other_row, other_place in enumerate(places.tolist()):
                    _add_sums(cells[other_row, other_place], alone, -1)
                    pending.append((other_row, other_place))
        if cells.any() or len(found) > self.k:
            raise BadValueError(
                f"cannot recover the items: more than k={self.k} are left (or, rarely, this seed "
                "is unlucky); use a larger k"
            )
        return dict(sorted(found.items()))

    def _may_wait(self) -> bool:
        return self._built_in and abs(self._total) < 2**60

    def _shape(self) -> tuple[int, int, int]:
        return _ROWS, 1 if self.k == 1 else self.k // 2 + 16, _WORDS

    def _full(self) -> Array:
        return self._cells if self._cells.size else np.zeros(self._shape(), u64)

    def _summary(self) -> dict[str, Any]:
        try:
            left = self.recover()
        except BadValueError:
            return {"total": self._total, "left": f"more than {self.k}"}
        listed = [{"item": item, "count": count} for item, count in left.items()]
        return {"total": self._total, "left": len(left), "items": listed[:100]}

    def _dump(self) -> dict[str, Any]:
        return {"total": self._total, "cells": sparse(self._cells) if self._n else None}

    def _load(self, state: Fields) -> None:
        self._total, size = (
            state.counter("total", "int64", signed=True),
            int(np.prod(self._shape())),
        )
        state.reserve(8 * size, later=True)
        if self._n:
            self._cells = state.sparse("cells", u64, size).reshape(self._shape())
        sums = self._cells[:, :, 0].sum(axis=1).view(np.int64) if self._n else np.zeros(1)
        state.require((sums == self._total).all(), "a row does not add up to the total")


def _words(block: Block) -> tuple[Array, bool]:
    """The values as 64-bit words, and whether those are signed."""
    integers = block.ordinals().integers("values", -(2**63), 2**64 - 1)
    words = integers.view(u64)
    words.flags.writeable = False
    return words, integers.dtype.kind == "i"


def _as_numbers(cell: Array) -> list[int]:
    return [int.from_bytes(pair.tobytes(), "little", signed=True) for pair in cell.reshape(3, 2)]


@inline
def _terms(seed: Any, word: Any, signed: bool, weight: Any) -> Any:
    """An item's hash, and what it adds to a cell."""
    negative = signed and i64(word) < 0
    h = random_bits(random_bits(seed, i64(negative)), i64(word))
    mark, low, high = random_bits(h, 0), u64(weight), u64(i64(weight) >> 63)
    item_high = multiply_high(low, word) + high * word - (low if negative else u64(0))
    return h, (low, high, low * word, item_high, low * mark, multiply_high(low, mark) + high * mark)


@inline
def _add_128(words: Array, at: Any, low: Any, high: Any) -> None:
    total = words[at] + low
    words[at], words[at + u64(1)] = total, words[at + u64(1)] + high + u64(total < low)


@kernel
def _add(cells: Array, seed: Any, items: Array, signed: bool, weights: Array | None) -> None:
    for i in range(len(items)):
        h, terms = _terms(seed, items[i], signed, weight_at(weights, i))
        for row in range(_ROWS):
            cell = cells[row, column(h, row, cells.shape[1])]
            _add_128(cell, u64(0), terms[0], terms[1])
            _add_128(cell, u64(2), terms[2], terms[3])
            _add_128(cell, u64(4), terms[4], terms[5])


@kernel
def _trace(
    seed: Any, word: Any, signed: bool, weight: int, width: int, places: Array, cell: Array
) -> None:
    """Where one item falls in each row, and what it adds there."""
    h, terms = _terms(seed, word, signed, weight)
    for row in range(_ROWS):
        places[row] = column(h, row, width)
    for i in range(_WORDS):
        cell[i] = terms[i]


@kernel
def _add_sums(words: Array, more: Array, sign: int) -> None:
    for at in range(0, len(words), 2):
        low, high = more[at], more[at + 1]
        if sign < 0:
            low, high = ~low + u64(1), ~high + u64(low == 0)
        _add_128(words, u64(at), low, high)
