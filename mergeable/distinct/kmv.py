"""KMV: distinct counts and set operations from the k smallest hashes."""

import math
from typing import Any, Self

import numpy as np

from mergeable.core import checks
from mergeable.core.arena import Arena, put, segment
from mergeable.core.arrays import INT64_MAX, Array, frozen, starts
from mergeable.core.errors import IncompatibleError
from mergeable.core.fields import Fields, present
from mergeable.core.interval import Interval, estimated, share_bounds
from mergeable.core.jit import kernel, u64
from mergeable.core.pergroup import Numbers, dump_lists, load_lists, one_list
from mergeable.core.runs import Runs
from mergeable.core.sorting import ascend_within
from mergeable.core.turns import in_turn
from mergeable.distinct import hashset, overlap
from mergeable.distinct.hashset import collect, unite
from mergeable.distinct.pooling import pool_sets
from mergeable.ingest.batches import Batch
from mergeable.ingest.blocks import Block
from mergeable.ingest.dialects import native_keys
from mergeable.ingest.weights import Weights
from mergeable.protocol import cells
from mergeable.protocol.buffered import Buffered
from mergeable.protocol.flat import FIRST, Flat, OneGroup, weighted
from mergeable.values.hashing import OPEN, Sieve
from mergeable.values.murmur import murmur_hashes

# Hashes are cut to 63 bits, as Theta sketches' are. This threshold lets all others through, and
# marks the values that DataSketches does not count.
ALL = 2**63 - 1


class KMV(OneGroup, Buffered):
    """Counts distinct values, and sizes the unions, intersections and differences of sets.

    The count is exact below `k` distinct values. From there on it is the unbiased estimate
    (k - 1) / (k-th smallest hash), with a relative error of about 1 / sqrt(k - 2), except that
    no answer passes what is certain, such as the number of values seen. Sketches of unequal `k`
    merge to the smaller, as if both had been that small. A value whose weight is zero is absent;
    other weights make no difference.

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
        usual_seed = 0 if hash == "xxh3" else 9001
        self.seed = checks.seed(usual_seed if seed is None else seed)
        self._hash_name = "xxh3-64" if hash == "xxh3" else "murmur3-128"
        self._hold(KMVs(self.k, self.seed, self.hash))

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
        self._check_compatible(other, self._may_differ)
        return overlap.jaccard(self._flat, other._flat).item()

    @in_turn
    def jaccard_bounds(self, other: Self, confidence: float = 0.95) -> Interval:
        """Bounds that hold the Jaccard index with probability `confidence`."""
        confidence, index = checks.fraction("confidence", confidence), self.jaccard(other)
        shared, either = (count.item() for count in overlap.shared_of_all(self._flat, other._flat))
        exact = self._flat.theta.at(0) == other._flat.theta.at(0) == ALL
        if exact or (not either and not math.isnan(index)):
            return Interval(index, index)
        return share_bounds(shared, either, confidence)

    def __or__(self, other: Self) -> Self:
        return self + other

    @in_turn
    def __and__(self, other: Self) -> Self:
        self._check_compatible(other, self._may_differ)
        return self._result(overlap.intersection(self._flat, other._flat))

    @in_turn
    def __sub__(self, other: Self) -> Self:
        self._check_compatible(other, self._may_differ)
        return self._result(overlap.difference(self._flat, other._flat))

    def _result(self, flat: "KMVs") -> Self:
        result = self.copy()
        result._narrow(k=flat.k, _flat=flat)
        return result

    def _check_compatible(self, other: Any, may_differ: tuple[str, ...] = ()) -> None:
        if isinstance(other, KMV) and other.hash != self.hash:  # before the seeds, which follow it
            raise IncompatibleError(
                f"cannot combine KMV sketches: hash differs, {self.hash!r} and {other.hash!r}"
            )
        super()._check_compatible(other, may_differ)

    def _merge(self, other: Self) -> None:
        super()._merge(other)
        self._narrow(k=self._flat.k)

    def _holds_data(self) -> bool:
        return super()._holds_data() or bool(self._flat.uncounted.at(0))

    def _may_buffer(self, cls: type) -> bool:
        # DataSketches' hash refuses an int past 64 bits.
        return super()._may_buffer(cls) and (self.hash == "xxh3" or cls is not int)

    def _takes_long_blocks(self, batch: Batch) -> bool:
        return batch.values.is_light()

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
        return state | {name: columns[name][0] for name in ("least", "excess") if name in columns}

    def _load(self, state: Fields) -> None:
        numbers = {name: state.integer(name) for name in ("least", "excess") if state.has(name)}
        numbers |= {
            "theta": state.integer("theta"),
            "uncounted": int(not state.get("counted", bool)),
        }
        columns = {name: np.array([number]) for name, number in numbers.items()}
        self._load_columns(state, hashes=one_list(state.get("hashes", np.ndarray)), **columns)


class KMVs(Flat):
    """A group's segment is every hash below its theta, ascending: fewer than k."""

    queries = ("estimate", "bounds")

    def __init__(self, k: int, seed: int, hash: str) -> None:
        super().__init__()
        self.k, self.seed, self.hash, self.sets = k, seed, hash, Arena()
        self.theta = Numbers(np.int64, ALL)  # the k-th smallest hash, once there is one
        self.uncounted = Numbers(np.int64)  # 1 if n is unknown, as in a Theta sketch
        # What the operands of an intersection or a difference showed for certain:
        self.least = Numbers(np.int64, -1)  # there are this many values, whatever the hashes show
        self.excess = Numbers(np.int64)  # so many of the n are not among them

    def check(self, runs: Runs, block: Block) -> None:
        if self.hash != "xxh3":
            native_keys(block.values)

    def fold(self, runs: Runs, block: Block) -> None:
        runs, block = weighted(runs, block)
        if not len(runs):
            return
        if self.hash != "xxh3":
            hashes = murmur_hashes(native_keys(block.values), self.seed)
            self.keep(runs.groups, runs.bounds, runs.arrange(hashes), shift=1)
        elif len(runs) > 1:
            self.keep(runs.groups, runs.bounds, runs.arrange(block.hashes(self.seed)), shift=1)
        else:
            group = runs.groups.item()
            for hashes in block.sift(self.seed, lambda: self._sieve(group), self.n.at(group)):
                self.keep(runs.groups, np.array([0, len(hashes)]), hashes, shift=1)

    def _sieve(self, group: int) -> Sieve:
        theta = self.theta.at(group)
        return Sieve(2**64 - 1, 2 * theta) if theta < ALL else OPEN

    def merge(self, runs: Runs, other: Self) -> None:
        if self._is_derived().any() or other._is_derived().any():
            known = self._is_derived()[runs.groups] | runs.reduce(np.maximum, other._is_derived())
            least = np.maximum(self.fewest()[runs.groups], runs.reduce(np.maximum, other.fewest()))
            self.least[runs.groups[known]] = least[known]
        self.narrow(other.k)
        self.theta.merge(runs, other.theta, np.minimum)
        self.uncounted.merge(runs, other.uncounted, np.maximum)
        self.excess.merge(runs, other.excess)
        hashes, bounds = hashset.stored_by_run(runs, other.sets, np.ones(len(other), bool))
        self.keep(runs.groups, bounds, hashes)

    def merge_cells(self, runs: Runs, spans: cells.Spans, blank: Self) -> bool:
        if self._is_derived().any():
            return False
        if pool := pool_sets(self, runs, spans, blank.k - 1, ALL):
            self.keep(runs.groups, pool.bounds, pool.hashes)
        return pool is not None

    def _is_derived(self) -> Array:
        """Whether a set operation has left theta too low for the hashes to show what is certain."""
        if self.theta.untouched:
            return np.zeros(len(self), bool)
        everyone = self.everyone()
        thinned = (self.theta[everyone] < ALL) & (self.sizes() < self.k - 1)
        return (thinned & (self.uncounted[everyone] == 0)) | (self.least[everyone] >= 0)

    def narrow(self, k: int) -> None:
        """Go down to a smaller k, if it is one."""
        if k < self.k:
            self.k = k
            self.keep(self.everyone(), np.zeros(len(self) + 1, np.int64), frozen([], u64))

    def keep(self, groups: Array, bounds: Array, hashes: Array, shift: int = 0) -> None:
        """Unite each group with a run of hashes, lowering its theta until fewer than k are left."""
        new, thetas = bounds[1:] - bounds[:-1], self.theta[groups]
        sizes = np.minimum(self.sets.sizes(groups) + new, self.k)
        self.sets.reserve(sizes.sum())
        room = hashset.collecting_room(min(new.max(initial=0), 2 * self.k))
        scratch = *room, np.empty((2, sizes.max(initial=0)), u64)
        _keep(
            self.sets.buffers, self.k, groups, bounds, hashes, u64(shift), thetas.view(u64), scratch
        )
        self.theta[groups] = thetas

    def estimate(self) -> Array:
        return self._possible(self.sizes() / (self.theta[self.everyone()] / ALL))

    def bounds(self, confidence: float = 0.95) -> Interval:
        tail, estimate = (1 - checks.fraction("confidence", confidence)) / 2, self.estimate()
        lower, upper, thetas = estimate.copy(), estimate.copy(), self.theta[self.everyone()]
        if len(inexact := np.flatnonzero(thetas < ALL)):
            from scipy.special import nbdtrik

            # Each distinct value is kept with probability p, so the number that were passed over
            # on the way to the last one kept is negative binomial.
            kept, p = self.sets.sizes(inexact), thetas[inexact] / ALL
            lower[inexact] = np.where(
                kept, kept + np.floor(nbdtrik(tail, np.maximum(kept, 1), p)), 0
            )
            upper[inexact] = kept + np.ceil(nbdtrik(1 - tail, kept + 1, p))
        return Interval(
            np.minimum(self._possible(lower), estimate), np.maximum(self._possible(upper), estimate)
        )

    def sizes(self) -> Array:
        return self.sets.sizes(self.everyone())

    def holds_theta(self) -> Array:
        """Whether theta is the hash of one of the values, as it is in a sketch that filled up."""
        everyone = self.everyone()
        full = (self.sizes() == self.k - 1) & (self.theta[everyone] < ALL)
        return full & (self.uncounted[everyone] == 0) & (self.least[everyone] < 0)

    def fewest(self) -> Array:
        """How many distinct values there are at least."""
        return np.maximum(self.sizes() + self.holds_theta(), self.least[self.everyone()])

    def most(self) -> Array:
        """How many there are at most; the largest int64 if nothing says."""
        everyone = self.everyone()
        counted = np.where(
            self.uncounted[everyone], INT64_MAX, self.n[everyone] - self.excess[everyone]
        )
        return np.where(self.theta[everyone] == ALL, self.sizes(), counted)

    def _possible(self, counts: Array) -> Array:
        return np.clip(counts, self.fewest(), self.most())

    def cell_fields(self) -> list[cells.Field]:
        return [
            *super().cell_fields(),
            cells.Number("theta", default=ALL),
            cells.Number("uncounted"),
            cells.Number("least", default=-1),
            cells.Number("excess"),
            cells.List("hashes", u64),
        ]

    def dump(self) -> dict[str, Any]:
        numbers = {
            name: getattr(self, name).dump() for name in ("theta", "uncounted", "least", "excess")
        }
        hashes = dump_lists(self.sizes(), self.sets.gather(self.everyone()).view(u64))
        return super().dump() | present(hashes=hashes, **numbers)

    def load(self, state: Fields) -> None:
        super().load(state)
        self.theta.load(state, "theta", 1, ALL)
        self.uncounted.load(state, "uncounted", 0, 1)
        self.least.load(state, "least", -1)
        self.excess.load(state, "excess")
        sizes, hashes = load_lists(state, "hashes", u64, len(self))
        self.sets, everyone = Arena.of(sizes, hashes), self.everyone()
        thetas, room = self.theta[everyone], self.n[everyone] - self.excess[everyone]
        state.require(((sizes < self.k) & (sizes <= room)).all(), "too many hashes")
        state.require(ascend_within(hashes, sizes), "the hashes are not ascending")
        largest = hashes[starts(sizes)[1:][sizes > 0] - 1]
        state.require((largest < thetas[sizes > 0].view(u64)).all(), "a hash is not below theta")
        state.require(((self.most() > 0) | (thetas == ALL)).all(), "a threshold without values")
        state.require((self.least[everyone] <= self.most()).all(), "more values than there can be")


@kernel
def _keep(
    arena: Any,
    k: int,
    groups: Array,
    bounds: Array,
    hashes: Array,
    shift: Any,
    thetas: Array,
    scratch: Any,
) -> None:
    _, found, _, pair = scratch
    for r in range(len(groups)):
        held, start, turn = segment(arena, groups[r]).view(np.uint64), bounds[r], 0
        while turn == 0 or start < bounds[r + 1]:
            count = 0
            if start < bounds[r + 1]:
                start, count = collect(hashes, start, bounds[r + 1], shift, thetas[r], scratch)
            united, turn = pair[turn & 1], turn + 1
            count = unite(held, found[:count], thetas[r], united)
            if count == k:
                count, thetas[r] = k - 1, united[k - 1]
            held = united[:count]
        put(arena, groups[r], held.view(np.int64))
