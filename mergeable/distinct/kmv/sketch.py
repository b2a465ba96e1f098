"""The class `KMV`."""

import math
from typing import Any, ClassVar, Self

import numpy as np

from mergeable.codec.fields import Fields
from mergeable.core import checks
from mergeable.core.interval import Interval, share_bounds
from mergeable.core.special import gamma_above, gamma_below
from mergeable.core.turns import in_turn
from mergeable.distinct.counter import DistinctCounter
from mergeable.distinct.kmv import overlap
from mergeable.distinct.kmv.groups import ALL, KMVs, TypedKMVs
from mergeable.distinct.kmv.state import KMVStates
from mergeable.protocol.merging import require_mergeable
from mergeable.protocol.parameters import overwrite


class KMV(DistinctCounter):
    """Counts distinct values, and sizes the unions, intersections and differences of sets.

    The count is exact below `k` distinct values. From there on it is the unbiased estimate
    (k - 1) / (k-th smallest hash), with a relative error of about 1 / sqrt(k - 2), except that
    no answer passes what is certain, such as the number of values seen. Sketches of unequal `k`
    merge to the smaller, as if both had been that small. A value whose weight is zero is absent;
    other weights make no difference.

    Args:
        k: How many hashes to keep, at 8 bytes each.
        seed: The hash's seed: 0 by default, or 9001 for another system's hash. Only sketches
            with the same seed and hash combine.
        hash: "xxh3"; or to exchange sketches through `mergeable.interop`, "datasketches" or
            "iceberg". Each brings its own rules for values, which docs/exchange.md lists.

    >>> monday, tuesday = KMV().update(["ann", "bo", "ann"]), KMV().update(["bo", "cy"])
    >>> (monday | tuesday).estimate(), (monday & tuesday).estimate()
    (3.0, 1.0)
    >>> 100_000 in KMV(k=1024).update(range(100_000)).bounds(0.99)
    True

    Beyer, Haas, Reinwald, Sismanis and Gemulla, "On synopses for distinct-value estimation
    under multiset operations", 2007.
    """

    _flat: KMVs
    _shrinks: ClassVar = {"k": min}

    def __init__(self, k: int = 4096, *, seed: int | None = None, hash: str = "xxh3") -> None:
        self.k = checks.integer("k", k, 2)
        self._use_hash(hash, seed, ("datasketches", "iceberg"))
        if typed := hash == "iceberg":
            self._format = 2
        self._hold((TypedKMVs if typed else KMVs)(KMVStates(self.k, self.seed, self.hash)))

    @classmethod
    def from_error(
        cls, epsilon: float, delta: float = 0.05, *, seed: int | None = None, hash: str = "xxh3"
    ) -> Self:
        """A sketch within a factor 1 +- `epsilon` of the truth with probability 1 - `delta`."""
        epsilon = checks.fraction("epsilon", epsilon)
        delta = checks.fraction("delta", delta)
        k = 3
        # For a large count, the count times the k-th smallest hash has the distribution Gamma(k).
        while (
            gamma_below(k, (k - 1) / (1 + epsilon)) + gamma_above(k, (k - 1) / (1 - epsilon))
            > delta
        ):
            k = math.ceil(1.02 * k)
        return cls(k, seed=seed, hash=hash)

    @in_turn
    def jaccard(self, other: Self) -> float:
        """The size of the intersection over the size of the union; 1.0 for two empty sets.

        It is NaN if neither sketch kept a hash to judge by, as can happen to small intersections.
        """
        require_mergeable(self, other)
        return overlap.jaccard(self._flat, other._flat)[0].item()

    @in_turn
    def jaccard_bounds(self, other: Self, confidence: float = 0.95) -> Interval:
        """Bounds that hold the Jaccard index with probability `confidence`."""
        confidence = checks.fraction("confidence", confidence)
        require_mergeable(self, other)
        index, shared, either = (each.item() for each in overlap.jaccard(self._flat, other._flat))
        exact = self._is_exact() and other._is_exact()
        if exact or (not either and not math.isnan(index)):
            return Interval(index, index)
        return share_bounds(shared, either, confidence)

    @in_turn
    def __and__(self, other: Self) -> Self:
        require_mergeable(self, other)
        return self._result(overlap.intersection(self._flat, other._flat))

    @in_turn
    def __sub__(self, other: Self) -> Self:
        require_mergeable(self, other)
        return self._result(overlap.difference(self._flat, other._flat))

    def _result(self, flat: KMVs) -> Self:
        result = self.copy()
        overwrite(result, k=flat.k, _flat=flat)
        return result

    def _is_exact(self) -> bool:
        return self._flat.states.theta(0) == ALL

    def _awaits_type(self) -> bool:
        return isinstance(self._flat, TypedKMVs) and not self._flat.types.at(0)

    def _headline(self) -> str:
        return f"{'' if self._is_exact() else 'about '}{self.estimate():,.0f} distinct"

    def _dump(self) -> dict[str, Any]:
        flat = self._flat
        state = {
            "theta": flat.states.theta(0),
            "hashes": flat.states.hashes(),
            "counted": not flat.uncounted.at(0),
        }
        if isinstance(flat, TypedKMVs):
            state["types"] = flat.dump_types()
        if flat.least.at(0) >= 0:
            state["least"] = flat.least.at(0)
        if flat.excess.at(0):
            state["excess"] = flat.excess.at(0)
        return state

    def _load(self, state: Fields) -> None:
        flat = self._flat
        flat.states.set_theta(0, state.integer("theta", 1))
        if not state.get("counted", bool):
            flat.uncounted.put(0, 1)
        if isinstance(flat, TypedKMVs):
            flat.load_types(state)
        if state.has("least"):
            flat.least.put(0, state.integer("least"))
        if state.has("excess"):
            flat.excess.put(0, state.integer("excess"))
        hashes = state.array("hashes", np.uint64)
        are_in_range = flat.states.load_lone_hashes(state, flat.n.at(0), hashes)
        flat.check_loaded(state, are_in_range, len(hashes) > 0)
