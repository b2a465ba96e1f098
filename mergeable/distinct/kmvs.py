"""KMV for any number of groups."""

from typing import Any, Self

import numpy as np

from mergeable.codec.fields import Fields, present
from mergeable.core import checks
from mergeable.core.arrays import INT64_MAX, Array, frozen, starts
from mergeable.core.interval import Interval
from mergeable.core.jit import kernel, u64
from mergeable.core.sorting import ascend_within
from mergeable.distinct import hashset
from mergeable.distinct.counters import DistinctCounters
from mergeable.distinct.dialects.dialect import Encoded
from mergeable.distinct.dialects.iceberg import join_types
from mergeable.distinct.hashset import collect, unite
from mergeable.distinct.pooling import pool_sets
from mergeable.engine import cells
from mergeable.engine.arena import Arena, put, segment
from mergeable.engine.lists import dump_lists, load_lists
from mergeable.engine.pergroup import Numbers
from mergeable.engine.runs import Runs
from mergeable.engine.tags import Tags
from mergeable.ingest.blocks import Block
from mergeable.values.hashing import OPEN, Sieve
from mergeable.values.murmur import murmur_hashes

# Hashes are cut to 63 bits, as Theta sketches' are. This threshold lets all others through, and
# marks the values that DataSketches does not count.
ALL = 2**63 - 1


class KMVs(DistinctCounters):
    """A group's segment is every hash below its theta, ascending: fewer than k."""

    def __init__(self, k: int, seed: int, hash: str) -> None:
        super().__init__(seed, hash)
        self.k = k
        self.theta = Numbers(np.int64, ALL)  # the k-th smallest hash, once there is one
        # What the operands of an intersection or a difference showed for certain:
        self.least = Numbers(np.int64, -1)  # there are this many values, whatever the hashes show
        self.excess = Numbers(np.int64)  # so many of the n are not among them

    def _fold_hashes(self, groups: Array, bounds: Array, hashes: Array) -> None:
        self.keep(groups, bounds, hashes, shift=1)

    def _fold_encoded(self, runs: Runs, values: Encoded) -> None:
        hashes = runs.arrange(murmur_hashes(values.keys, self.seed))
        self.keep(runs.groups, runs.bounds, hashes, shift=1)

    def _sieve(self, group: int) -> Sieve:
        theta = self.theta.at(group)
        return Sieve(2**64 - 1, 2 * theta) if theta < ALL else OPEN

    def merge(self, runs: Runs, other: Self) -> None:
        if self._is_derived().any() or other._is_derived().any():
            known = self._is_derived()[runs.groups] | runs.reduce(np.maximum, other._is_derived())
            least = np.maximum(self.fewest()[runs.groups], runs.reduce(np.maximum, other.fewest()))
            self.least[runs.groups[known]] = least[known]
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

    def filled(self) -> Array:
        return (self.sizes() > 0) | (self.theta[self.everyone()] < ALL)

    def shrink_to(self, model: Self) -> None:
        self.narrow(model.k)
        self.k = model.k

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


class TypedKMVs(KMVs):
    """Under a hash that depends on the column's type, each group remembers that type."""

    def __init__(self, k: int, seed: int, hash: str) -> None:
        super().__init__(k, seed, hash)
        self.types: Tags[str] = Tags("", join_types)

    def check(self, runs: Runs, block: Block) -> None:
        self.types.check(runs.groups, self._encode(block).type)

    def _fold_encoded(self, runs: Runs, values: Encoded) -> None:
        self.types.join(runs.groups, values.type)
        super()._fold_encoded(runs, values)

    def check_other(self, runs: Runs, other: Self) -> None:
        self.types.check_merge(runs, other.types)

    def merge(self, runs: Runs, other: Self) -> None:
        self.types.merge(runs, other.types)
        super().merge(runs, other)

    def cell_fields(self) -> list[cells.Field]:
        return [*super().cell_fields(), cells.Tag("types")]

    def dump(self) -> dict[str, Any]:
        return super().dump() | {"types": self.types.dump(lambda name: {"name": name})}

    def load(self, state: Fields) -> None:
        super().load(state)
        self.types.load(state.child("types"), lambda tag: tag.get("name", str))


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
