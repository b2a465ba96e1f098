"""What the samplers of keys share: exact counts for the items whose hash is low enough."""

from typing import Any, Self

import numpy as np

from mergeable.codec.fields import Fields
from mergeable.core import checks
from mergeable.core.arrays import Array, exact_sum, grown
from mergeable.core.turns import in_turn
from mergeable.engine.keytable import KeyTable
from mergeable.engine.ordering import canonical_order
from mergeable.engine.stored import dump_keys
from mergeable.ingest.blocks import Block
from mergeable.ingest.weights import Weights
from mergeable.protocol.sketch import Sketch
from mergeable.values.hashing import hash_keys
from mergeable.values.keys import Keys


class KeySampler(Sketch):
    """The threshold never rises, so an item that is under it has been counted from the start."""

    _weights = Weights.COUNTS

    def __init__(self, seed: int, threshold: int) -> None:
        self.seed = checks.seed(seed)
        self._threshold = threshold  # This is the highest hash that is kept.
        self._items = KeyTable()
        self._counts = np.zeros(0, np.int64)  # These go by the items' numbers, with room to spare.
        self._total = 0

    def _check(self, block: Block) -> None:
        checks.fits("the total weight", self._total + block.total())

    def _fold(self, block: Block) -> None:
        self._total += int(block.total())
        block = block.present()
        if not len(block):
            return
        keys = block.values.keys()
        self._items.styles |= keys.styles  # Values that are not sampled have their say too.
        hashes, places = block.lowest_hashes(self.seed, self._threshold)
        start = 0
        while start < len(places):  # The steps start small: the threshold may fall on the way.
            stop = 4 * start + max(8192, len(self._items), self._n)
            rows = places[start:stop][hashes[start:stop] <= self._threshold]
            self._count(keys.take(rows), 1 if block.weights is None else block.weights[rows])
            start = stop

    def _check_other(self, other: Self) -> None:
        checks.fits("the total weight", self._total + other._total)

    def _merge(self, other: Self) -> None:
        self._total += other._total
        self._count(other._items.keys(), other._counts[: len(other._items)])

    def _count(self, keys: Keys, weights: Array | int) -> None:
        numbers = self._items.intern(keys)
        self._counts = grown(self._counts, len(self._items))
        np.add.at(self._counts, numbers, weights)
        self._trim()

    def _trim(self) -> None:
        """Lower the threshold, if the sample has a fixed size."""

    def _keep(self, numbers: Array) -> None:
        """Drop all items but those with these ascending numbers."""
        self._counts = self._counts[numbers]
        self._items.retain(numbers)
        self._items.shrink()

    def _is_vacant(self) -> bool:
        return not self._total

    @property
    @in_turn
    def total(self) -> int:
        """The sum of all weights, sampled or not."""
        return self._total

    @in_turn
    def sample(self) -> list[Any]:
        """The sampled items, by ascending hash: any first n of them are a sample too."""
        return self._items.keys().take(self._by_hash()).to_list()

    @in_turn
    def counts(self) -> dict[Any, int]:
        """Each sampled item's exact count, or total weight."""
        return dict(zip(self.sample(), self._counts[self._by_hash()].tolist(), strict=True))

    def _hashes(self) -> Array:
        return hash_keys(self._items.keys(), self.seed)

    def _by_hash(self) -> Array:
        order = canonical_order(self._items.keys())
        return order[np.argsort(self._hashes()[order], kind="stable")]

    def _may_wait(self) -> bool:
        return self._built_in and self._total < 2**60

    def _agrees(self, other: Self) -> bool:
        return self._total == other._total and self.counts() == other.counts()

    def _headline(self) -> str:
        return f"{len(self._items):,} items sampled"

    def _summary(self) -> dict[str, Any]:
        return {"total": self._total, "sampled": len(self._items)}

    def _dump(self) -> dict[str, Any]:
        order = canonical_order(self._items.keys())
        items = dump_keys(self._items.keys().take(order))
        return {"total": self._total, "items": items, "counts": self._counts[order]}

    def _load(self, state: Fields) -> None:
        self._total = state.integer("total")
        self._items = KeyTable.load(state.child("items"))
        self._counts = state.array("counts", np.int64, len(self._items))
        state.require(len(self._items) <= self._n, "more items than values")
        adds_up = (self._counts > 0).all() and exact_sum(self._counts) <= self._total
        state.require(adds_up, "bad counts")
        state.require((self._hashes() <= self._threshold).all(), "an item is not of the sample")
