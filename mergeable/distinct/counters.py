"""What `HyperLogLogs` and `KMVs` share: the way from a block's values to their hashes."""

from abc import abstractmethod

import numpy as np

from mergeable.core.arrays import Array
from mergeable.distinct.dialects import DIALECTS, OURS
from mergeable.distinct.dialects.dialect import Encoded
from mergeable.engine.arena import Arena
from mergeable.engine.flat import Flat, weighted
from mergeable.engine.pergroup import Numbers
from mergeable.engine.runs import Runs
from mergeable.ingest.blocks import Block
from mergeable.values.hashing import Sieve


class DistinctCounters(Flat):
    queries = ("estimate", "bounds")

    def __init__(self, seed: int, hash: str) -> None:
        super().__init__()
        self.seed, self.hash, self.sets = seed, hash, Arena()
        self.uncounted = Numbers(np.int64)  # 1 if n is unknown, as in DataSketches' sketches

    def check(self, runs: Runs, block: Block) -> None:
        if self.hash != OURS:
            self._encode(block)

    def fold(self, runs: Runs, block: Block) -> None:
        runs, block = weighted(runs, block)
        if not len(runs):
            return
        if self.hash != OURS:
            self._fold_encoded(runs, self._encode(block))
        elif len(runs) > 1:
            self._fold_hashes(runs.groups, runs.bounds, runs.arrange(block.hashes(self.seed)))
        else:
            group = runs.groups.item()
            for hashes in block.sift(self.seed, lambda: self._sieve(group), self.n.at(group)):
                self._fold_sifted(runs.groups, hashes)

    def _encode(self, block: Block) -> Encoded:
        return DIALECTS[self.hash].encode(block.values)

    def _fold_sifted(self, groups: Array, hashes: Array) -> None:
        """Take in what has passed the sieve of a block's only group."""
        self._fold_hashes(groups, np.array([0, len(hashes)]), hashes)

    @abstractmethod
    def _fold_hashes(self, groups: Array, bounds: Array, hashes: Array) -> None:
        """Take a run of our own hashes into each group."""

    @abstractmethod
    def _fold_encoded(self, runs: Runs, values: Encoded) -> None:
        """Take in values under another system's hash."""

    @abstractmethod
    def _sieve(self, group: int) -> Sieve:
        """What stops the hashes that could not change a group."""
