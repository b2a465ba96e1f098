"""The Count-Min sketches of any number of groups. `tables.pyx` has their counters."""

from typing import Any, Self

import numpy as np

from mergeable.codec.fields import Fields, present
from mergeable.core import checks
from mergeable.core.arrays import Array
from mergeable.core.interval import Interval, with_rounding
from mergeable.engine import cells
from mergeable.engine.flat import Flat, check_merged_totals, check_totals, run_totals
from mergeable.engine.lists import dump_lists, load_lists
from mergeable.engine.pergroup import Numbers
from mergeable.engine.runs import Runs
from mergeable.frequency.countmin.tables import Tables
from mergeable.frequency.rows import add_to_rows
from mergeable.ingest.batches import query_keys
from mergeable.ingest.blocks import Block
from mergeable.protocol.linear import rounding, summed_neighbours
from mergeable.protocol.lookups import in_both_forms
from mergeable.protocol.overflow import SAFE, check_block, check_counters, check_sum, exact
from mergeable.values.hashing import hash_keys


class CountMinGroups(Flat):
    """For each group, `depth` rows of `width` counters. Each row adds up to the group's total."""

    queries = ("total", "estimate", "bounds")
    states: Tables

    def __init__(self, width: int, depth: int, dtype: str, seed: int) -> None:
        super().__init__(Tables(width, depth, dtype, seed))
        self.width = width
        self.depth = depth
        self.dtype = dtype
        self.seed = seed
        self.totals = Numbers(dtype)
        self.removed = Numbers(np.float64)  # See `Linear._removed`.
        self.reaches = Numbers(np.float64)  # No counter of a group is further from zero.

    def apply(self, table: Array, block: Block, weights: Array | None) -> None:
        """Add a block's values to a whole table, with these weights."""
        add_to_rows(table, block.hashes(self.seed), weights)

    def check(self, runs: Runs, block: Block) -> None:
        check_totals(self.totals[runs.groups], runs, block.weights, block.reach())
        for group, rows in self._near_overflow(runs, runs.sizes * block.heaviest):
            check_block(self.states.table(group), block.take(rows), self.apply)

    def fold(self, runs: Runs, block: Block) -> None:
        weights = None if block.weights is None else runs.arrange(block.weights)
        self.states.fold(runs, runs.arrange(block.hashes(self.seed)), weights)
        self.totals.add(runs.groups, run_totals(runs, block.weights))
        self.reaches.add(runs.groups, runs.sizes * block.heaviest)
        if self.dtype == "float64" and block.weights is not None:
            self._remove(runs.groups, -runs.reduce(np.add, np.minimum(block.weights, 0)))

    def check_other(self, runs: Runs, other: Self) -> None:
        check_merged_totals(self.totals, runs, other.totals)
        reaches = runs.reduce(np.add, other.reaches[other.everyone()])
        for group, sources in self._near_overflow(runs, reaches):
            check_sum(self.states.table(group), map(other.states.table, sources))

    def merge(self, runs: Runs, other: Self) -> None:
        self.states.merge(runs, other.states)
        self.totals.merge(runs, other.totals)
        self.reaches.merge(runs, other.reaches)
        self._remove(runs.groups, runs.reduce(np.add, other.removed[other.everyone()]))

    def _remove(self, groups: Array, weights: Array) -> None:
        self.removed[groups] = np.minimum(self.removed[groups] + weights, SAFE["float64"])

    def _near_overflow(self, runs: Runs, more: Array) -> list[tuple[int, Array]]:
        """The groups that need an exact check, each with the rows of its run."""
        with np.errstate(over="ignore"):
            near = np.flatnonzero(self.reaches[runs.groups] + more >= SAFE[self.dtype])
        return [(runs.groups[r], runs.rows[runs.bounds[r] : runs.bounds[r + 1]]) for r in near]

    def shrink_to(self, model: Self) -> None:
        everyone = self.everyone()
        with np.errstate(over="ignore"):
            reaches = self.reaches[everyone] * (self.width // model.width)
            for group in np.flatnonzero(reaches >= SAFE[self.dtype]).tolist():
                rows = exact(self.states.table(group))[: model.depth]
                check_counters(narrow := summed_neighbours(rows, model.width))
                reaches[group] = np.abs(narrow).max()
        self.reaches[everyone] = reaches
        self.width = model.width
        self.depth = model.depth
        finer = self.states
        self.states = Tables(self.width, self.depth, self.dtype, self.seed)
        self.states.resize(len(self))
        self.states.merge(Runs.of(everyone, len(self)), finer)

    def total(self) -> Array:
        return self.totals[self.everyone()]

    @in_both_forms
    def estimate(self, item: object) -> Array:
        keys, many = query_keys(item)
        estimates = self.states.least_counters(hash_keys(keys, self.seed))
        if (missing := keys.missing()) is not None:
            estimates[:, missing] = 0
        return estimates if many else estimates[:, 0]

    @in_both_forms
    def bounds(self, item: object, confidence: float = 0.95) -> Interval:
        everyone = self.everyone()
        lower = upper = self.estimate(item).T
        cancelled = 0
        if self.dtype == "float64":
            lower, upper = with_rounding(Interval(lower, upper), self.n[everyone])
            cancelled = rounding(self.total(), self.removed[everyone], self.n[everyone])
        excess = overcount(self.width, self.depth, confidence, self.total())
        lower = lower - np.clip(lower, 0, excess)
        return Interval((lower - cancelled).T, (upper + cancelled).T)

    def cell_fields(self) -> list[cells.Field]:
        return [
            *super().cell_fields(),
            cells.Number("total", self.dtype),
            cells.Number("removed", np.float64),
            cells.List("counters", np.uint8),
        ]

    def dump(self) -> dict[str, Any]:
        return super().dump() | present(
            total=self.totals.dump(),
            removed=self.removed.dump(),
            counters=dump_lists(*self.states.dump()),
        )

    def load(self, state: Fields) -> None:
        super().load(state)
        state.reserve(8 * self.width * self.depth, later=True)
        self.totals.load(state, "total", -np.finfo(np.float64).max)
        most_removed = SAFE["float64"] if self.dtype == "float64" else 0.0
        self.removed.load(state, "removed", 0.0, most_removed)
        lengths, data = load_lists(state, "counters", np.uint8, len(self))
        everyone, totals = self.everyone(), self.total()
        has_counts = (lengths > 0) | (totals != 0)
        state.require(self.n[everyone][has_counts].all(), "counts without values")
        reaches = self.states.load(lengths, data, totals)
        state.require(
            (reaches >= 0).all(), "a table is malformed, or a row does not add up to the total"
        )
        self.reaches[everyone] = reaches


def overcount(width: int, depth: int, confidence: float, total: Any, counters: Any = 1) -> Any:
    """How far the least of the rows' sums of so many counters may be too high."""
    # By Markov's inequality, a row is over by t times its mean with probability 1 / t at most.
    t = (1 - checks.fraction("confidence", confidence)) ** (-1 / depth)
    total = np.maximum(total, 0)
    share = np.minimum(t * counters / width, 1.0)
    if total.dtype.kind == "f":
        return total * share
    # The whole of a total above 2^53 is not taken through a float, which could round it down.
    part = np.minimum(total * share, 2.0**63 - 1024).astype(np.int64)
    return np.where(share < 1, part, total)
