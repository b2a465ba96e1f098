"""The class `HyperLogLog`."""

import math
from typing import Any, ClassVar, Self

from mergeable.codec.fields import Fields
from mergeable.core import checks
from mergeable.core.interval import normal_quantile
from mergeable.distinct.counter import DistinctCounter
from mergeable.distinct.dialects import OURS
from mergeable.distinct.hyperloglog.groups import HyperLogLogs
from mergeable.distinct.hyperloglog.state import HyperLogLogStates


class HyperLogLog(DistinctCounter):
    """Counts distinct values with a relative error of about 1.04 / sqrt(2^precision).

    That is 0.8% by default, in 16 kB of memory and 8 kB stored. Up to 2^precision / 16 distinct
    values it keeps their hashes instead, and is exact and smaller. The state does not depend on
    the order of values or merges. Sketches of unequal precision merge to the lower. No answer is
    above the number of values seen, or below the number known to be distinct. A value whose
    weight is zero is absent.

    For intersections and differences, use `KMV`.

    Args:
        precision: The base-2 logarithm of the number of registers, from 4 to 24.
        seed: The hash's seed: 0 by default, or 9001 for another system's hash. Only sketches
            with the same seed and hash merge.
        hash: "xxh3"; or to exchange sketches through `mergeable.interop`, "datasketches", or for
            Druid's and Hive's "datasketches-utf16". Then the precision is at most 21, and the
            rules for values are those in docs/exchange.md.

    >>> HyperLogLog().update(["ann", "bo", "ann"]).estimate()
    2.0
    >>> 100_000 in HyperLogLog().update(list(range(100_000)) * 2).bounds(0.99)
    True

    Flajolet, Fusy, Gandouet and Meunier, "HyperLogLog", 2007; the estimator is from Ertl, "New
    cardinality estimation algorithms for HyperLogLog sketches", 2017.
    """

    _flat: HyperLogLogs
    _shrinks: ClassVar = {"precision": min}
    _optional: ClassVar[dict[str, Any]] = {"hash": OURS}

    def __init__(self, precision: int = 14, *, seed: int | None = None, hash: str = OURS) -> None:
        self._use_hash(hash, seed, ("datasketches", "datasketches-utf16"))
        self.precision = checks.integer("precision", precision, 4, 24 if hash == OURS else 21)
        if hash != OURS:
            self._format = 2
        self._hold(HyperLogLogs(HyperLogLogStates(self.precision, self.seed, self.hash)))

    @classmethod
    def from_error(
        cls, epsilon: float, delta: float = 0.05, *, seed: int | None = None, hash: str = OURS
    ) -> Self:
        """A sketch within a factor 1 +- `epsilon` of the truth with probability 1 - `delta`."""
        z = normal_quantile(1 - checks.fraction("delta", delta) / 2)
        needed = (1.04 * z / checks.fraction("epsilon", epsilon)) ** 2
        return cls(max(math.ceil(math.log2(needed)), 4), seed=seed, hash=hash)

    def _headline(self) -> str:
        about = "about " if self._flat.states.is_dense()[0] else ""
        return f"{about}{self.estimate():,.0f} distinct"

    def _dump(self) -> dict[str, Any]:
        """With another system's hash, it stores the columns of `HyperLogLogs.dump`."""
        return self._flat.states.dump_lone() if self.hash == OURS else super()._dump()

    def _load(self, state: Fields) -> None:
        if self.hash == OURS:
            self._flat.states.load_lone(state, self._flat.n.at(0))
        else:
            super()._load(state)
