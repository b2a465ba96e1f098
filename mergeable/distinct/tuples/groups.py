"""The TupleSketches of any number of groups: their answers, and their stored columns."""

import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from mergeable.codec.fields import Fields, present
from mergeable.core import checks
from mergeable.core.arrays import Array, run_sums, starts
from mergeable.core.errors import CounterOverflowError
from mergeable.core.interval import Interval
from mergeable.distinct.dialects import OURS
from mergeable.distinct.kmv.groups import ALL, KMVs
from mergeable.distinct.tuples import totals
from mergeable.distinct.tuples.state import TupleStates
from mergeable.engine import cells
from mergeable.engine.lists import dump_lists, load_lists
from mergeable.engine.pergroup import Numbers
from mergeable.engine.runs import Runs
from mergeable.ingest.blocks import Block
from mergeable.values.murmur import murmur_hashes

MODES: dict[str, np.ufunc] = {"sum": np.add, "min": np.minimum, "max": np.maximum}
_MOST = float(np.finfo(np.float64).max)


class TupleSketches(KMVs):
    """An intersection or a difference may keep too few numbers to show how large one can be. So
    `lowest` and `highest` remember that from its operands, for the bounds on its total.
    """

    queries = (*KMVs.queries, "total", "mean", "total_bounds")
    states: TupleStates

    def __init__(self, states: TupleStates) -> None:
        super().__init__(states)
        self.mode: str = states.parameters[-1]
        self.lowest = Numbers(np.float64)  # This is never above zero.
        self.highest = Numbers(np.float64)  # This is never below zero.

    def check(self, runs: Runs, block: Block) -> None:
        super().check(runs, block)
        if self.states.may_overflow(block.heaviest):
            self._try_out(lambda twin: twin.fold(runs, block))

    def fold(self, runs: Runs, block: Block) -> None:
        """Every row counts, even one whose number is zero."""
        numbers = np.ones(len(block)) if block.weights is None else block.weights
        bounds = runs.bounds
        if self.hash != OURS:
            hashes = runs.arrange(murmur_hashes(self._encode(block).keys, self.seed))
            numbers = runs.arrange(numbers)
        elif len(runs) == 1 and (theta := self.states.theta(runs.groups.item())) < ALL:
            hashes, rows = block.lowest_hashes(self.seed, 2 * theta - 1)
            numbers = numbers[rows]
            bounds = np.array([0, len(rows)])
        else:
            hashes = self._hashes_by_run(runs, block)
            numbers = runs.arrange(numbers)
        self.states.fold(runs.groups, bounds, hashes >> 1, numbers)

    def check_other(self, runs: Runs, other: Self) -> None:
        if self.states.may_overflow(other.states.largest()):
            self._try_out(lambda twin: twin.merge(runs, other))

    def merge(self, runs: Runs, other: Self) -> None:
        """An item that was not kept may be in every part, so under "sum" the extremes add up."""
        ends = (self.lowest, other.lowest, np.minimum), (self.highest, other.highest, np.maximum)
        for ours, theirs, further in ends:
            if not theirs.untouched:
                with np.errstate(over="ignore"):
                    ours.merge(runs, theirs, np.add if self.mode == "sum" else further)
                ours[runs.groups] = ours[runs.groups].clip(-_MOST, _MOST)
        super().merge(runs, other)

    def _try_out(self, change: Callable[[Self], None]) -> None:
        twin = self.take(self.everyone())
        change(twin)
        twin._require_finite()

    def _require_finite(self) -> None:
        if math.isinf(self.states.largest()):
            raise CounterOverflowError("the sum of an item's numbers would overflow float64")

    def note_operands(self, first: Self, second: Self | None = None) -> None:
        self._require_finite()
        is_sampled = self.states.thetas() < ALL
        ends = np.zeros((2, len(self)))
        if is_sampled.any():
            ends = first._extremes()
            if second is not None:
                with np.errstate(over="ignore"):
                    ends = MODES[self.mode](ends, second._extremes()).clip(-_MOST, _MOST)
        self.lowest[self.everyone()], self.highest[self.everyone()] = np.where(is_sampled, ends, 0)

    def _extremes(self) -> Array:
        """Two rows: the lowest and the highest number that each group knows of, zero included."""
        samples = self._samples()
        lowest = np.minimum(self.lowest[self.everyone()], -samples.negated().largest())
        highest = np.maximum(self.highest[self.everyone()], samples.largest())
        return np.array([lowest, highest]) + 0.0  # The sum turns -0.0 to 0.0.

    def _samples(self) -> totals.Samples:
        return totals.Samples(
            numbers=self.states.numbers(),
            bounds=starts(self.states.sizes()),
            shares=self.states.thetas() / ALL,
            terms=self.n[self.everyone()],
        )

    def total(self) -> Array:
        with np.errstate(all="ignore"):
            return self._samples().totals()

    def mean(self) -> Array:
        sizes = self.states.sizes()
        with np.errstate(all="ignore"):
            return run_sums(self.states.numbers(), starts(sizes)) / sizes

    def total_bounds(self, confidence: float = 0.95) -> Interval:
        tail = (1 - checks.fraction("confidence", confidence)) / 2
        lowest = self.lowest[self.everyone()]
        highest = self.highest[self.everyone()]
        with np.errstate(all="ignore"):
            return totals.total_bounds(self._samples(), lowest, highest, tail)

    def cell_fields(self) -> list[cells.Field]:
        extremes = cells.Number("lowest", np.float64), cells.Number("highest", np.float64)
        return [*super().cell_fields(), cells.List("numbers", np.float64), cells.Extras(extremes)]

    def dump(self) -> dict[str, Any]:
        return super().dump() | present(
            numbers=dump_lists(self.states.sizes(), self.states.numbers()),
            lowest=self.lowest.dump(),
            highest=self.highest.dump(),
        )

    def load(self, state: Fields) -> None:
        super().load(state)
        sizes, numbers = load_lists(state, "numbers", np.float64, len(self))
        state.require((sizes == self.states.sizes()).all(), "not one number for each hash")
        state.require(np.isfinite(numbers).all(), "a number is not finite")
        self.states.load_numbers(numbers)
        self.lowest.load(state, "lowest", -_MOST, 0)
        self.highest.load(state, "highest", 0, _MOST)
