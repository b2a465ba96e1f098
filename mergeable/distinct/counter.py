"""What `HyperLogLog` and `KMV` share: a choice of hash, and the way from values to hashes."""

from abc import abstractmethod
from typing import Any, ClassVar, Self

import numpy as np

from mergeable.core import checks
from mergeable.core.arrays import Array
from mergeable.core.errors import IncompatibleError
from mergeable.core.interval import Interval, estimated
from mergeable.core.turns import in_turn
from mergeable.distinct.dialects import DIALECTS, OURS
from mergeable.distinct.dialects.dialect import Encoded
from mergeable.distinct.hashsets import HashSets, arranged_hashes
from mergeable.engine.flat import Flat, weighted
from mergeable.engine.pergroup import Numbers
from mergeable.engine.runs import FIRST, Runs
from mergeable.ingest.batches import BLOCK_ROWS, Batch
from mergeable.ingest.blocks import Block
from mergeable.ingest.weights import Weights
from mergeable.protocol.groupable import OneGroup
from mergeable.protocol.steps import Staged
from mergeable.protocol.updating import add_counts
from mergeable.values.hashing import Sieve, sift
from mergeable.values.inplace import InPlace


class DistinctCounter(OneGroup):
    """A lone sketch. Its `_flat` is a `DistinctCounters` of one group, which does the work."""

    _weights = Weights.REALS
    _usual_query = "estimate"
    _flat: "DistinctCounters"

    def _use_hash(self, hash: str, seed: int | None, choices: tuple[str, ...]) -> None:
        self.hash: str = checks.choice("hash", hash, (OURS, *choices))
        usual_seed = 0
        if hash != OURS:
            usual_seed = DIALECTS[hash].seed
            self._hash_name = DIALECTS[hash].stored_name
        self.seed = checks.seed(usual_seed if seed is None else seed)

    @in_turn
    def estimate(self) -> float:
        """The number of distinct values."""
        return self._flat.estimate().item()

    @in_turn
    def bounds(self, confidence: float = 0.95) -> Interval:
        """Bounds that hold the number of distinct values with probability `confidence`."""
        return Interval(*(end.item() for end in self._flat.bounds(confidence)))

    def __or__(self, other: Self) -> Self:
        return self + other

    def _summary(self) -> dict[str, Any]:
        return {"distinct": estimated(self.estimate(), self.bounds())}

    def _check_compatible(self, other: Any, may_differ: tuple[str, ...] = ()) -> None:
        """The hashes are compared first, since seeds that differ may only follow from them."""
        alike = isinstance(other, DistinctCounter) and other._type_name == self._type_name
        if alike and other.hash != self.hash:
            raise IncompatibleError(
                f"cannot combine {type(self).__name__} sketches: hash differs, "
                f"{self.hash!r} and {other.hash!r}"
            )
        super()._check_compatible(other, may_differ)

    def _holds_data(self) -> bool:
        return super()._holds_data() or bool(self._flat.uncounted.at(0))

    def _takes_long_blocks(self, batch: Batch) -> bool:
        return self.hash == OURS and batch.values.is_light()

    def _stage(self, batch: Batch) -> Staged:
        """Counting NaN or NaT in a long column would be a pass over memory of its own. So a copy of
        the state takes the values first, which finds those nulls on the way.
        """
        is_simple = self._built_in and self.hash == OURS and not batch.sides
        is_long = len(batch) > BLOCK_ROWS and len(batch) > self.nbytes
        values = batch.values.in_place() if is_simple and is_long else None
        if values is None or values.is_screened:
            return super()._stage(batch)
        twin = self._flat.take(FIRST)
        twin.fold_column(0, values)
        nulls = values.count_nulls()
        n = len(batch) - nulls
        checks.fits("the number of values", self._n + n, self._nulls + nulls)

        def commit() -> None:
            self._flat.states.merge(FIRST, np.arange(2), twin.states, FIRST)
            add_counts(self, n, nulls)

        return Staged(n, nulls, commit)


class DistinctCounters(Flat):
    """Any number of groups. It hashes each block's values, and its `states` take the hashes."""

    queries: ClassVar[tuple[str, ...]] = ("estimate", "bounds")
    states: HashSets

    def __init__(self, states: HashSets) -> None:
        super().__init__(states)
        self.seed, self.hash = states.parameters[1:3]
        # This is 1 for a group whose `n` is only a lower bound, because it came from DataSketches.
        self.uncounted = Numbers(np.int64)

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
            self._fold_runs(runs, block)
        else:
            self.fold_column(runs.groups.item(), block.each_at_least_once())

    def fold_column(self, group: int, values: InPlace) -> None:
        """Give one group a column. Hashes that could not change it are dropped as they are made."""
        groups = np.array([group])
        for hashes in sift(values, self.seed, lambda: self._sieve(group), self.n.at(group)):
            self._fold_hashes(groups, np.array([0, len(hashes)]), hashes)

    def merge(self, runs: Runs, other: Self) -> None:
        self.states.merge(runs.groups, runs.bounds, other.states, runs.rows)
        self.uncounted.merge(runs, other.uncounted, np.maximum)

    def shrink_to(self, model: Self) -> None:
        self.change_size(model.states.parameters[0])

    def change_size(self, size: int) -> None:
        """Change the precision or k, by merging each group into an empty one of that size."""
        states = type(self.states)(size, *self.states.parameters[1:])
        states.resize(len(self))
        states.merge(self.everyone(), np.arange(len(self) + 1), self.states, self.everyone())
        self.states = states

    @abstractmethod
    def estimate(self) -> Array:
        """Each group's number of distinct values."""

    @abstractmethod
    def bounds(self, confidence: float = 0.95) -> Interval:
        """Bounds on each group's number of distinct values."""

    def _encode(self, block: Block) -> Encoded:
        return DIALECTS[self.hash].encode(block.values)

    def _fold_runs(self, runs: Runs, block: Block) -> None:
        """Take in our own hash of each row."""
        self._fold_hashes(runs.groups, runs.bounds, self._hashes_by_run(runs, block))

    def _hashes_by_run(self, runs: Runs, block: Block) -> Array:
        if runs.in_order or (values := block.values.in_place()) is None:
            return runs.arrange(block.hashes(self.seed))
        return arranged_hashes(runs, values, self.seed)

    def _fold_hashes(self, groups: Array, bounds: Array, hashes: Array) -> None:
        """Give each of the groups the hashes that lie between two of the bounds."""
        self.states.insert(groups, bounds, hashes)

    @abstractmethod
    def _fold_encoded(self, runs: Runs, values: Encoded) -> None:
        """Take in values under another system's hash."""

    @abstractmethod
    def _sieve(self, group: int) -> Sieve:
        """A test that stops hashes which could not change a group."""
