"""The KMVs of any number of groups: their answers, and their stored columns."""

from typing import Any, Self

import numpy as np

from mergeable.codec.fields import Fields, present
from mergeable.core import checks
from mergeable.core.arrays import INT64_MAX, Array
from mergeable.core.interval import Interval
from mergeable.core.special import negative_binomial_quantile
from mergeable.distinct.counter import DistinctCounters
from mergeable.distinct.dialects.dialect import Encoded
from mergeable.distinct.dialects.iceberg import join_types
from mergeable.distinct.kmv.state import KMVStates
from mergeable.engine import cells
from mergeable.engine.lists import dump_lists, load_lists
from mergeable.engine.pergroup import Numbers
from mergeable.engine.runs import Runs
from mergeable.engine.tags import Tags
from mergeable.ingest.blocks import Block
from mergeable.values.hashing import OPEN, Sieve
from mergeable.values.murmur import murmur_hashes

# This is the theta of a group that has all its hashes. A value that DataSketches does not count is
# given this hash, which is never below theta.
ALL = 2**63 - 1


def sample_bounds(kept: Array, thetas: Array, confidence: float) -> Interval:
    """Bounds on the sizes of sets that have so many hashes below their thetas.

    Each distinct value is kept with probability p. So the number that were passed over, on the way
    to the last one that was kept, has a negative binomial distribution.
    """
    tail = (1 - checks.fraction("confidence", confidence)) / 2
    lower = kept.astype(np.float64)
    upper = lower.copy()
    inexact = np.flatnonzero(thetas < ALL)
    kept = kept[inexact]
    p = thetas[inexact] / ALL
    fewest_passed = np.floor(negative_binomial_quantile(np.maximum(kept, 1), p, tail))
    lower[inexact] += np.where(kept, fewest_passed, 0)
    upper[inexact] += np.ceil(negative_binomial_quantile(kept + 1, p, 1 - tail))
    return Interval(lower, upper)


class KMVs(DistinctCounters):
    """A group is derived if it comes of an intersection or a difference. Its hashes may then show
    less than its operands showed for certain, so `least` and `excess` keep that.
    """

    states: KMVStates

    def __init__(self, states: KMVStates) -> None:
        super().__init__(states)
        self.least = Numbers(np.int64, -1)  # The group has at least so many values, if not -1.
        self.excess = Numbers(np.int64)  # So many of its `n` values are certainly not in it.

    @property
    def k(self) -> int:
        return self.states.k

    def _fold_hashes(self, groups: Array, bounds: Array, hashes: Array) -> None:
        self.states.insert(groups, bounds, hashes >> 1)

    def _fold_encoded(self, runs: Runs, values: Encoded) -> None:
        hashes = murmur_hashes(values.keys, self.seed)
        self._fold_hashes(runs.groups, runs.bounds, runs.arrange(hashes))

    def _sieve(self, group: int) -> Sieve:
        theta = self.states.theta(group)
        return Sieve(2**64 - 1, 2 * theta) if theta < ALL else OPEN

    def merge(self, runs: Runs, other: Self) -> None:
        """A union has at least as many values as any of its parts."""
        ours, theirs = self._is_derived(), other._is_derived()
        if ours.any() or theirs.any():
            derived = ours[runs.groups] | runs.reduce(np.maximum, theirs)
            least = np.maximum(self.fewest()[runs.groups], runs.reduce(np.maximum, other.fewest()))
            self.least[runs.groups[derived]] = least[derived]
        self.excess.merge(runs, other.excess)
        super().merge(runs, other)

    def note_operands(self, first: Self, second: Self | None = None) -> None:
        """The last step of a set operation, given the operands whose items are in this result."""

    def _is_derived(self) -> Array:
        """Whether a set operation has left theta too low for the hashes to show what is certain."""
        has_theta = self.states.thetas() < ALL
        if not has_theta.any() and self.least.untouched:
            return has_theta
        everyone = self.everyone()
        thinned = has_theta & (self.states.sizes() < self.k - 1)
        return (thinned & (self.uncounted[everyone] == 0)) | (self.least[everyone] >= 0)

    def filled(self) -> Array:
        return (self.states.sizes() > 0) | (self.states.thetas() < ALL)

    def estimate(self) -> Array:
        return self._possible(self.states.sizes() / (self.states.thetas() / ALL))

    def bounds(self, confidence: float = 0.95) -> Interval:
        estimate = self.estimate()
        lower, upper = sample_bounds(self.states.sizes(), self.states.thetas(), confidence)
        return Interval(
            np.minimum(self._possible(lower), estimate), np.maximum(self._possible(upper), estimate)
        )

    def holds_theta(self) -> Array:
        """Whether theta is the hash of one of the values, as it is in a sketch that filled up."""
        everyone = self.everyone()
        full = (self.states.sizes() == self.k - 1) & (self.states.thetas() < ALL)
        return full & (self.uncounted[everyone] == 0) & (self.least[everyone] < 0)

    def fewest(self) -> Array:
        """How many distinct values each group has at least."""
        return np.maximum(self.states.sizes() + self.holds_theta(), self.least[self.everyone()])

    def most(self) -> Array:
        """How many it has at most, or the largest int64 if that is not known."""
        everyone = self.everyone()
        counted = np.where(
            self.uncounted[everyone], INT64_MAX, self.n[everyone] - self.excess[everyone]
        )
        return np.where(self.states.thetas() == ALL, self.states.sizes(), counted)

    def _possible(self, counts: Array) -> Array:
        return np.clip(counts, self.fewest(), self.most())

    def cell_fields(self) -> list[cells.Field]:
        return [
            *super().cell_fields(),
            cells.Number("theta", default=ALL),
            cells.Number("uncounted"),
            cells.Number("least", default=-1),
            cells.Number("excess"),
            cells.List("hashes", np.uint64),
        ]

    def dump(self) -> dict[str, Any]:
        thetas = self.states.thetas()
        return super().dump() | present(
            hashes=dump_lists(self.states.sizes(), self.states.hashes()),
            theta=thetas if (thetas < ALL).any() else None,
            uncounted=self.uncounted.dump(),
            least=self.least.dump(),
            excess=self.excess.dump(),
        )

    def load(self, state: Fields) -> None:
        super().load(state)
        if state.has("theta"):
            thetas = state.array("theta", np.int64, len(self))
            state.require((thetas > 0).all(), "theta is out of range")
            self.states.set_thetas(thetas)
        self.uncounted.load(state, "uncounted", 0, 1)
        self.least.load(state, "least", -1)
        self.excess.load(state, "excess")
        sizes, hashes = load_lists(state, "hashes", np.uint64, len(self))
        are_in_range = self.states.load_hashes(state, self.n, sizes, hashes)
        self.check_loaded(state, are_in_range, bool(sizes.all()))

    def check_loaded(self, state: Fields, are_in_range: bool, all_have_hashes: bool) -> None:
        """The last step of loading, which checks all the fields against each other."""
        state.require(are_in_range, "a hash is not below theta")
        if self.least.untouched and self.excess.untouched and all_have_hashes:
            return  # Such groups cannot fail the checks below.
        everyone = self.everyone()
        sizes = self.states.sizes()
        most = self.most()
        state.require((sizes <= self.n[everyone] - self.excess[everyone]).all(), "too many hashes")
        state.require((most[self.states.thetas() < ALL] > 0).all(), "a threshold without values")
        state.require((self.least[everyone] <= most).all(), "more values than there can be")


class TypedKMVs(KMVs):
    """Under a hash that depends on the column's type, each group remembers that type."""

    def __init__(self, states: KMVStates) -> None:
        super().__init__(states)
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
        return super().dump() | {"types": self.dump_types()}

    def dump_types(self) -> dict[str, Any]:
        return self.types.dump(lambda name: {"name": name})

    def load(self, state: Fields) -> None:
        super().load(state)
        self.load_types(state)

    def load_types(self, state: Fields) -> None:
        self.types.load(state.child("types"), lambda tag: tag.get("name", str))
