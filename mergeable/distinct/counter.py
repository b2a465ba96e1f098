"""What `HyperLogLog` and `KMV` share: a choice of hash."""

from typing import Any, Self

from mergeable.core import checks
from mergeable.core.errors import IncompatibleError
from mergeable.distinct.dialects import DIALECTS, OURS
from mergeable.ingest.batches import Batch
from mergeable.ingest.weights import Weights
from mergeable.protocol.groupable import OneGroup


class DistinctCounter(OneGroup):
    """Its `Flat` is a `DistinctCounters`."""

    _weights = Weights.REALS
    _usual_query = "estimate"

    def _use_hash(self, hash: str, seed: int | None, choices: tuple[str, ...]) -> None:
        self.hash: str = checks.choice("hash", hash, (OURS, *choices))
        usual_seed = 0
        if hash != OURS:
            usual_seed, self._hash_name = DIALECTS[hash].seed, DIALECTS[hash].stored_name
        self.seed = checks.seed(usual_seed if seed is None else seed)

    def __or__(self, other: Self) -> Self:
        return self + other

    def _check_compatible(self, other: Any, may_differ: tuple[str, ...] = ()) -> None:
        alike = isinstance(other, DistinctCounter) and other._type_name == self._type_name
        if alike and other.hash != self.hash:  # before the seeds, which follow from it
            raise IncompatibleError(
                f"cannot combine {type(self).__name__} sketches: hash differs, "
                f"{self.hash!r} and {other.hash!r}"
            )
        super()._check_compatible(other, may_differ)

    def _holds_data(self) -> bool:
        return super()._holds_data() or bool(self._flat.uncounted.at(0))

    def _takes_long_blocks(self, batch: Batch) -> bool:
        return self.hash == OURS and batch.values.is_light()
