"""KMV: distinct counts and set operations from the k smallest hashes."""

import math
from typing import Any, Self

import numpy as np

from mergeable.core import checks
from mergeable.core.arrays import Array, frozen, is_increasing
from mergeable.core.errors import IncompatibleError
from mergeable.core.fields import Fields, present
from mergeable.core.interval import Interval, estimated
from mergeable.core.jit import u64
from mergeable.core.turns import in_turn
from mergeable.distinct.bank import DistinctBank
from mergeable.distinct.hashset import Arrivals, union
from mergeable.ingest.blocks import Block
from mergeable.ingest.columns import Column
from mergeable.ingest.hashing import hash_keys, lazy_hashes
from mergeable.ingest.murmur import murmur_hashes, native_keys
from mergeable.ingest.weights import Weights
from mergeable.protocol.buffered import Buffered

# Hashes are cut to 63 bits, as Theta sketches' are. This threshold lets all others through, and
# marks the values that DataSketches does not count.
_ALL = 2**63 - 1


class KMV(Buffered):
    """Counts distinct values, and sizes the unions, intersections and differences of sets.

    The count is exact below `k` distinct values. From there on it is the unbiased estimate
    (k - 1) / (k-th smallest hash), with a relative error of about 1 / sqrt(k - 2), except that
    no answer passes what is certain, such as the number of values seen. Sketches of unequal `k`
    merge to the smaller. A value whose weight is zero is absent; other weights make no difference.

    Args:
        k: How many hashes to keep, at 8 bytes each.
        seed: The hash's seed: 0 by default, or 9001 for "datasketches". Only sketches with the
            same seed and hash combine.
        hash: "xxh3", or "datasketches" to exchange sketches with Apache DataSketches through
            `mergeable.interop`. That brings its rules for values: 1 and 1.0 differ, empty
            strings are not counted, and only integers, floats, str and bytes are taken.

    >>> monday, tuesday = KMV().update(["ann", "bo", "ann"]), KMV().update(["bo", "cy"])
    >>> (monday | tuesday).estimate(), (monday & tuesday).estimate()
    (3.0, 1.0)
    >>> 100_000 in KMV(k=1024).update(range(100_000)).bounds(0.99)
    True

    Beyer, Haas, Reinwald, Sismanis and Gemulla, "On synopses for distinct-value estimation
    under multiset operations", 2007.
    """

    _weights = Weights.REALS
    _may_differ = ("k",)

    def __init__(self, k: int = 4096, *, seed: int | None = None, hash: str = "xxh3") -> None:
        self.k = checks.integer("k", k, 2)
        self.hash: str = checks.choice("hash", hash, ("xxh3", "datasketches"))
        self.seed = checks.seed((0 if hash == "xxh3" else 9001) if seed is None else seed)
        if hash == "datasketches":
            self._hash_name = "murmur3-128"
        self._counted = True  # whether n is the number of values; a Theta sketch does not say
        self._theta = _ALL  # the k-th smallest hash, once there is one
        self._hashes = np.zeros(0, u64)  # every hash below theta, ascending
        # What the operands of an intersection or a difference showed for certain:
        self._least: int | None = None  # there are this many values, whatever the hashes show
        self._excess = 0  # so many of the n are not among them
        self._arrivals: Arrivals | None = None  # only during an update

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

    def _check(self, block: Block) -> None:
        if self.hash != "xxh3":
            native_keys(block.values)

    def _check_compatible(self, other: Any, may_differ: tuple[str, ...] = ()) -> None:
        if (
            isinstance(other, KMV) and other.hash != self.hash
        ):  # before the seeds that follow from it
            raise IncompatibleError(
                f"cannot combine KMV sketches: hash differs, {self.hash!r} and {other.hash!r}"
            )
        super()._check_compatible(other, may_differ)

    def _fold(self, block: Block) -> None:
        values = block.present().values
        if self._arrivals is None:
            self._arrivals = Arrivals(min(2 * self.k, len(block)), shift=1)
        if self.hash == "xxh3":
            hashes = lazy_hashes(values.keys(), self.seed)
        else:
            hashes = (frozen(murmur_hashes(values, self.seed)),)
        done = 0
        while (done := self._arrivals.collect(hashes, done, len(values), self._theta)) < len(
            values
        ):
            self._keep(self._arrivals.drain(), self._theta)

    def _settle(self) -> None:
        if self._arrivals is not None:
            self._keep(self._arrivals.drain(), self._theta)
            self._arrivals = None

    def _merge(self, other: Self) -> None:
        if self._least is not None or other._least is not None:
            self._least = max(self._fewest(), other._fewest())
        self._narrow(k=min(self.k, other.k))
        self._counted &= other._counted
        self._excess += other._excess
        self._keep(other._hashes, other._theta)

    def _keep(self, ascending: Array, theta: int) -> None:
        """Unite with more hashes, and lower the threshold until fewer than k are under it."""
        self._theta = min(self._theta, theta)
        self._hashes = union(self._hashes, ascending, self._theta, self.k)
        if len(self._hashes) == self.k:
            self._hashes, self._theta = self._hashes[:-1], int(self._hashes[-1])

    @in_turn
    def estimate(self) -> float:
        """The number of distinct values."""
        return self._possible(len(self._hashes) / (self._theta / _ALL))

    @in_turn
    def bounds(self, confidence: float = 0.95) -> Interval:
        """Bounds that hold the number of distinct values with probability `confidence`."""
        tail = (1 - checks.fraction("confidence", confidence)) / 2
        kept, estimate = len(self._hashes), self.estimate()
        if self._theta == _ALL:
            return Interval(estimate, estimate)
        from scipy.special import nbdtrik

        # Each distinct value is kept with probability p, so the number that were passed over on
        # the way to the last one kept is negative binomial.
        p = self._theta / _ALL
        lower = kept + math.floor(nbdtrik(tail, kept, p)) if kept else 0
        upper = kept + math.ceil(nbdtrik(1 - tail, kept + 1, p))
        return Interval(min(self._possible(lower), estimate), max(self._possible(upper), estimate))

    @in_turn
    def jaccard(self, other: Self) -> float:
        """The size of the intersection over the size of the union; 1.0 for two empty sets.

        It is NaN if neither sketch kept a hash to judge by, as can happen to small intersections.
        """
        shared = self & other
        either = np.union1d(self._hashes, other._hashes)
        if size := int(np.count_nonzero(either < shared._theta)):
            return len(shared._hashes) / size
        if not (self._most() or other._most()):
            return 1.0
        return 0.0 if not shared._most() and (self._fewest() or other._fewest()) else math.nan

    @in_turn
    def __or__(self, other: Self) -> Self:
        return self + other

    @in_turn
    def __and__(self, other: Self) -> Self:
        result = self._filtered(other, shared=True)
        smaller = min(self, other, key=lambda kmv: (not kmv._counted, kmv._n))
        result._n, result._counted = smaller._n, smaller._counted
        most = min(self._most() - self._outside(other), other._most() - other._outside(self))
        return result._knowing(self._inside(other), most)

    @in_turn
    def __sub__(self, other: Self) -> Self:
        result = self._filtered(other, shared=False)
        removed = other._most() - other._outside(self)  # at most
        least = max(self._outside(other), self._fewest() - removed)
        return result._knowing(int(least), self._most() - self._inside(other))

    def _filtered(self, other: Self, *, shared: bool) -> Self:
        self._check_compatible(other, self._may_differ)
        result = self.copy()
        result._narrow(k=min(self.k, other.k))
        result._hashes = self._hashes[np.isin(self._hashes, other._hashes) == shared]
        result._keep(np.zeros(0, u64), other._theta)
        return result

    def _knowing(self, least: int, most: float) -> Self:
        """This result of a set operation, with what its operands showed for certain."""
        self._least, self._excess = None, 0
        if most <= len(self._hashes):  # so there are no others
            self._theta = _ALL
        if self._theta < _ALL:
            if not self._counted and most < math.inf:
                self._n, self._counted = int(most), True
            self._excess = self._n - int(most) if self._counted else 0
            self._least = None if least == self._fewest() else least
        return self

    def _known(self) -> Array:
        """The hashes of values that are certainly there. In a full sketch, theta is one."""
        full = len(self._hashes) == self.k - 1 and self._theta < _ALL
        if full and self._counted and self._least is None:
            return np.append(self._hashes, u64(self._theta))
        return self._hashes

    def _inside(self, other: Self) -> int:
        """How many values here are certainly in the other too."""
        return len(np.intersect1d(self._known(), other._known(), assume_unique=True))

    def _outside(self, other: Self) -> int:
        """How many values here are certainly not in the other."""
        known = self._known()
        return int(np.count_nonzero(~np.isin(known[known < other._theta], other._hashes)))

    def _fewest(self) -> int:
        return max(len(self._known()), self._least or 0)

    def _most(self) -> float:
        if self._theta == _ALL:
            return len(self._hashes)
        return self._n - self._excess if self._counted else math.inf

    def _possible(self, count: float) -> float:
        return float(min(max(count, self._fewest()), self._most()))

    def _holds_data(self) -> bool:
        return super()._holds_data() or not self._counted

    def _may_wait(self, cls: type) -> bool:
        return super()._may_wait(cls) and (self.hash == "xxh3" or cls is not int)  # it may be huge

    def _bank(self) -> DistinctBank:
        return DistinctBank(self, self.k - 1, _ALL)

    def _hashes_of(self, values: Column) -> Array:
        if self.hash == "xxh3":
            return hash_keys(values.keys(), self.seed) >> u64(1)
        return murmur_hashes(values, self.seed) >> u64(1)

    def _headline(self) -> str:
        return f"{'' if self._theta == _ALL else 'about '}{self.estimate():,.0f} distinct"

    def _summary(self) -> dict[str, Any]:
        return {"distinct": estimated(self.estimate(), self.bounds())}

    def _dump(self) -> dict[str, Any]:
        state = {"theta": self._theta, "hashes": self._hashes, "counted": self._counted}
        return state | present(least=self._least, excess=self._excess or None)

    def _load(self, state: Fields) -> None:
        self._theta = state.integer("theta", 1, _ALL)
        self._hashes = hashes = state.array("hashes", u64)
        self._counted = state.get("counted", bool)
        self._least = state.integer("least") if state.has("least") else None
        self._excess = (
            state.integer("excess", 1, self._n - len(hashes)) if state.has("excess") else 0
        )
        state.require(len(hashes) < self.k and len(hashes) <= self._n, "too many hashes")
        state.require(is_increasing(hashes), "the hashes are not ascending")
        state.require((hashes < self._theta).all(), "a hash is not below theta")
        state.require(self._most() or self._theta == _ALL, "a threshold without values")
        state.require((self._least or 0) <= self._most(), "more values than there can be")
