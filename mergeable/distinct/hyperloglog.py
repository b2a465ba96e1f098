"""HyperLogLog: distinct counts in the least memory."""

import math
from statistics import NormalDist
from typing import Any, Self

import numpy as np

from mergeable.core import checks
from mergeable.core.arrays import Array, frozen, is_increasing
from mergeable.core.fields import Fields
from mergeable.core.interval import Interval, estimated
from mergeable.core.jit import u64
from mergeable.core.turns import in_turn
from mergeable.distinct import registers
from mergeable.distinct.bank import DistinctBank
from mergeable.distinct.hashset import NO_LIMIT, Arrivals, union
from mergeable.ingest.blocks import Block
from mergeable.ingest.columns import Column
from mergeable.ingest.hashing import hash_keys, lazy_hashes
from mergeable.ingest.weights import Weights
from mergeable.protocol.buffered import Buffered


class HyperLogLog(Buffered):
    """Counts distinct values with a relative error of about 1.04 / sqrt(2^precision).

    That is 0.8% by default, in 16 kB of memory and 8 kB stored. Up to 2^precision / 16 distinct
    values it keeps their hashes instead, and is exact and smaller. The state does not depend on
    the order of values or merges. Sketches of unequal precision merge to the lower. No answer is
    above the number of values seen, or below the number known to be distinct. A value whose
    weight is zero is absent.

    For intersections and differences, use `KMV`.

    Args:
        precision: The base-2 logarithm of the number of registers, from 4 to 24.
        seed: The hash's seed. Only sketches with the same seed merge.

    >>> HyperLogLog().update(["ann", "bo", "ann"]).estimate()
    2.0
    >>> 100_000 in HyperLogLog().update(list(range(100_000)) * 2).bounds(0.99)
    True

    Flajolet, Fusy, Gandouet and Meunier, "HyperLogLog", 2007; the estimator is from Ertl, "New
    cardinality estimation algorithms for HyperLogLog sketches", 2017.
    """

    _weights = Weights.REALS
    _may_differ = ("precision",)

    def __init__(self, precision: int = 14, *, seed: int = 0) -> None:
        self.precision = checks.integer("precision", precision, 4, 24)
        self.seed = checks.seed(seed)
        self._hashes = np.zeros(0, u64)  # ascending, until there are too many
        self._registers: Array | None = None  # from then on

    @classmethod
    def from_error(cls, epsilon: float, delta: float = 0.05, *, seed: int = 0) -> Self:
        """A sketch within a factor 1 +- `epsilon` of the truth with probability 1 - `delta`."""
        z = NormalDist().inv_cdf(1 - checks.fraction("delta", delta) / 2)
        needed = (1.04 * z / checks.fraction("epsilon", epsilon)) ** 2
        return cls(max(math.ceil(math.log2(needed)), 4), seed=seed)

    def _fold(self, block: Block) -> None:
        keys = block.present().values.keys()
        hashes, done = lazy_hashes(keys, self.seed), 0
        if self._registers is None:
            arrivals = Arrivals(min(2 * self._most_hashes(), keys.size), shift=0)
            done = arrivals.collect(hashes, 0, keys.size, NO_LIMIT)  # if it fills, we are past
            self._keep(arrivals.drain())
        if self._registers is not None:
            registers.note_all(self._registers, self.precision, hashes, done, keys.size)

    def _merge(self, other: Self) -> None:
        self._narrow(precision=min(self.precision, other.precision))
        dense = [sketch._registers for sketch in (self, other) if sketch._registers is not None]
        if dense:
            self._registers = np.maximum.reduce(
                [registers.fold_down(r, self.precision) for r in dense]
            )
        self._keep(other._hashes)

    def _keep(self, ascending: Array) -> None:
        """Unite with more hashes, and move them all to the registers if they are too many."""
        self._hashes = union(self._hashes, ascending, NO_LIMIT, 2**62)
        if self._registers is None and len(self._hashes) > self._most_hashes():
            self._registers = np.zeros(1 << self.precision, np.uint8)
        if self._registers is not None and len(self._hashes):
            hashes, self._hashes = frozen(self._hashes), np.zeros(0, u64)
            registers.note_all(self._registers, self.precision, (hashes,), 0, len(hashes))

    def _most_hashes(self) -> int:
        return 1 << self.precision - 4

    @in_turn
    def estimate(self) -> float:
        """The number of distinct values."""
        if self._registers is None:
            return float(len(self._hashes))
        return self._possible(registers.estimate(self._registers, self.precision))

    @in_turn
    def bounds(self, confidence: float = 0.95) -> Interval:
        """Bounds that hold the number of distinct values with probability `confidence`."""
        z = NormalDist().inv_cdf((1 + checks.fraction("confidence", confidence)) / 2)
        estimate = self.estimate()
        if self._registers is None:
            return Interval(estimate, estimate)
        m = len(self._registers)
        factor = math.exp(z * 1.04 / math.sqrt(m) * (1 + 1 / m))
        raw = min(registers.estimate(self._registers, self.precision), 2.0**64)
        return Interval(*map(self._possible, (math.floor(raw / factor), math.ceil(raw * factor))))

    def _possible(self, count: float) -> float:
        """The nearest count that the registers and `n` allow."""
        least = max(self._most_hashes() + 1, np.count_nonzero(self._registers))
        return float(min(max(count, least), self._n))

    @in_turn
    def __or__(self, other: Self) -> Self:
        return self + other

    def _bank(self) -> DistinctBank:
        return DistinctBank(self, self._most_hashes(), NO_LIMIT, self.precision)

    def _hashes_of(self, values: Column) -> Array:
        return hash_keys(values.keys(), self.seed)

    def _headline(self) -> str:
        return f"{'' if self._registers is None else 'about '}{self.estimate():,.0f} distinct"

    def _summary(self) -> dict[str, Any]:
        return {"distinct": estimated(self.estimate(), self.bounds())}

    def _dump(self) -> dict[str, Any]:
        if self._registers is None:
            return {"hashes": self._hashes}
        return {"registers": registers.dump(self._registers)}

    def _load(self, state: Fields) -> None:
        state.reserve(1 << self.precision, later=True)
        if state.has("registers"):
            self._registers = registers.load(state.child("registers"), self.precision)
            least = max(int(np.count_nonzero(self._registers)), self._most_hashes() + 1)
            state.require(least <= self._n, "more registers are set than values were seen")
            return
        self._hashes = state.array("hashes", u64)
        state.require(len(self._hashes) <= min(self._most_hashes(), self._n), "too many hashes")
        state.require(is_increasing(self._hashes), "the hashes are not ascending")
