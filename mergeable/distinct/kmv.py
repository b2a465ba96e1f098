"""KMV: distinct counts and set operations from the k smallest hashes."""

import math
from typing import Any, ClassVar, Self

import numpy as np

from mergeable.codec.fields import Fields, present
from mergeable.core import checks
from mergeable.core.interval import Interval, estimated, share_bounds
from mergeable.core.turns import in_turn
from mergeable.distinct import overlap
from mergeable.distinct.counter import DistinctCounter
from mergeable.distinct.kmvs import ALL, KMVs, TypedKMVs
from mergeable.engine.flat import FIRST
from mergeable.engine.lists import one_list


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

    _shrinks: ClassVar = {"k": min}

    def __init__(self, k: int = 4096, *, seed: int | None = None, hash: str = "xxh3") -> None:
        self.k = checks.integer("k", k, 2)
        self._use_hash(hash, seed, ("datasketches", "iceberg"))
        if typed := hash == "iceberg":
            self._format = 2
        self._hold((TypedKMVs if typed else KMVs)(self.k, self.seed, self.hash))

    @classmethod
    def from_error(
        cls, epsilon: float, delta: float = 0.05, *, seed: int | None = None, hash: str = "xxh3"
    ) -> Self:
        """A sketch within a factor 1 +- `epsilon` of the truth with probability 1 - `delta`."""
        from scipy.special import gammainc, gammaincc

        epsilon, delta = checks.fraction("epsilon", epsilon), checks.fraction("delta", delta)
        k = 3  # for large counts, the count times the k-th smallest hash is Gamma(k)
        while gammainc(k, (k - 1) / (1 + epsilon)) + gammaincc(k, (k - 1) / (1 - epsilon)) > delta:
            k = math.ceil(1.02 * k)
        return cls(k, seed=seed, hash=hash)

    @in_turn
    def estimate(self) -> float:
        """The number of distinct values."""
        return self._flat.estimate().item()

    @in_turn
    def bounds(self, confidence: float = 0.95) -> Interval:
        """Bounds that hold the number of distinct values with probability `confidence`."""
        return Interval(*(end.item() for end in self._flat.bounds(confidence)))

    @in_turn
    def jaccard(self, other: Self) -> float:
        """The size of the intersection over the size of the union; 1.0 for two empty sets.

        It is NaN if neither sketch kept a hash to judge by, as can happen to small intersections.
        """
        self._check_mergeable(other)
        return overlap.jaccard(self._flat, other._flat)[0].item()

    @in_turn
    def jaccard_bounds(self, other: Self, confidence: float = 0.95) -> Interval:
        """Bounds that hold the Jaccard index with probability `confidence`."""
        confidence = checks.fraction("confidence", confidence)
        self._check_mergeable(other)
        index, shared, either = (each.item() for each in overlap.jaccard(self._flat, other._flat))
        exact = self._flat.theta.at(0) == other._flat.theta.at(0) == ALL
        if exact or (not either and not math.isnan(index)):
            return Interval(index, index)
        return share_bounds(shared, either, confidence)

    @in_turn
    def __and__(self, other: Self) -> Self:
        self._check_mergeable(other)
        return self._result(overlap.intersection(self._flat, other._flat))

    @in_turn
    def __sub__(self, other: Self) -> Self:
        self._check_mergeable(other)
        return self._result(overlap.difference(self._flat, other._flat))

    def _result(self, flat: KMVs) -> Self:
        result = self.copy()
        result._narrow(k=flat.k, _flat=flat)
        return result

    def _awaits_type(self) -> bool:
        return self.hash == "iceberg" and not self._flat.types.at(0)

    def _headline(self) -> str:
        return f"{'' if self._flat.theta.at(0) == ALL else 'about '}{self.estimate():,.0f} distinct"

    def _summary(self) -> dict[str, Any]:
        return {"distinct": estimated(self.estimate(), self.bounds())}

    def _dump(self) -> dict[str, Any]:
        flat, columns = self._flat, self._flat.dump()
        state = {
            "theta": flat.theta.at(0),
            "hashes": flat.sets.gather(FIRST),
            "counted": not flat.uncounted.at(0),
        }
        state |= present(types=columns.get("types"))
        return state | {name: columns[name][0] for name in ("least", "excess") if name in columns}

    def _load(self, state: Fields) -> None:
        numbers = {name: state.integer(name) for name in ("least", "excess") if state.has(name)}
        numbers |= {
            "theta": state.integer("theta"),
            "uncounted": int(not state.get("counted", bool)),
        }
        columns: dict[str, Any] = {name: np.array([number]) for name, number in numbers.items()}
        if self.hash == "iceberg":
            columns["types"] = state.get("types", dict)
        self._load_columns(state, hashes=one_list(state.get("hashes", np.ndarray)), **columns)
