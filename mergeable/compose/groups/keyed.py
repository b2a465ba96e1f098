"""`Groups` together with the key of each."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mergeable.compose.groups.base import Groups
from mergeable.core.arrays import Array
from mergeable.engine.keytable import KeyTable
from mergeable.engine.runs import Runs
from mergeable.ingest.batches import Batch
from mergeable.protocol.steps import Commit, Staged, in_sequence
from mergeable.values.hashing import hash_keys
from mergeable.values.keys import Keys

Identify = Callable[[Keys], Array]


def key_hashes(keys: Keys) -> Array:
    return hash_keys(keys, 0)


class Keyed:
    """New keys get their numbers when a batch or a merge is planned. If that is not committed, they
    are taken off again by the next plan, or when the state settles.
    """

    def __init__(
        self, groups: Groups, table: KeyTable | None = None, identify: Identify = key_hashes
    ) -> None:
        self.groups = groups
        self.table = KeyTable() if table is None else table
        groups.grow(identify(self.table.keys()))
        self._confirm()

    def __len__(self) -> int:
        return self._size

    @property
    def nbytes(self) -> int:
        return self.table.nbytes + self.groups.nbytes

    def stage(self, keys: Keys, batch: Batch, identify: Identify = key_hashes) -> Staged:
        return self.groups.stage(self.number(keys, identify), batch).then(self._confirm)

    def plan_merge(self, keys: Keys, others: Groups, identify: Identify = key_hashes) -> Commit:
        """Plan to take in other groups, given the key here of each."""
        if not keys.size:
            return in_sequence([])
        return in_sequence(
            [self.groups.plan_merge(self.number(keys, identify), others), self._confirm]
        )

    def put(self, key: Keys, sketch: object, identify: Identify) -> None:
        self.groups.put(self.number(key, identify).groups.item(), sketch)
        self._confirm()

    def settle(self) -> None:
        self._undo()
        self.table.shrink()
        self.groups.settle()

    def number(self, keys: Keys, identify: Identify) -> Runs:
        self._undo()
        runs = self.table.runs_of(keys)
        if len(self.table) > self._size:
            self.groups.grow(identify(self.table.keys(self._size)))
        return runs

    def _confirm(self) -> None:
        self._size = len(self.table)
        self._styles = self.table.styles
        self.labels: Any = None  # `to_pandas` keeps the keys' order and their index here.

    def _undo(self) -> None:
        if len(self.table) > self._size:
            self.table.retain(np.arange(self._size))
            self.groups.truncate(self._size)
        self.table.styles = self._styles
