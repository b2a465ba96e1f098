"""KLL for any number of groups: from values to codes, and from codes to answers and columns."""

from functools import partial
from typing import Any, Self

import numpy as np

from mergeable.codec.fields import Fields, present
from mergeable.core import checks
from mergeable.core.arrays import Array, ranges
from mergeable.core.errors import combining
from mergeable.core.interval import Interval
from mergeable.engine import cells
from mergeable.engine.flat import check_totals, weighted
from mergeable.engine.lists import dump_lists, load_lists
from mergeable.engine.runs import Runs
from mergeable.ingest.batches import query_fractions
from mergeable.ingest.blocks import Block
from mergeable.ingest.columns import Column
from mergeable.ingest.ordinals import Ordinals, Scale, ScaledValues, exact_parts
from mergeable.quantiles.base import QuantileGroups
from mergeable.quantiles.kll.states import MALFORMED, OFF_SCALE, KllStates

# These describe the `Header` of stored.pxd: its length, and the place of one of its words.
HEADER_WORDS = 46
TOTAL_WORD = 1


class KllGroups(QuantileGroups):
    states: KllStates
    queries = ("total", "min", "max", "quantile", "bounds", "rank_error", "rank")

    # Updating and merging

    def check(self, runs: Runs, block: Block) -> None:
        check_totals(self.states.totals(runs.groups), runs, block.weights, block.reach())
        self.scales.check(runs.groups, block.ordinals().scale)

    def fold(self, runs: Runs, block: Block) -> None:
        values = block.ordinals()
        if block.weights is not None:
            values = values._replace(codes=values.codes[block.weights > 0])
        runs, block = weighted(runs, block)
        if not len(runs):
            return
        self._widen(runs.groups, values)
        codes = self._arranged_codes(runs, values)
        weights = None if block.weights is None else runs.arrange(block.weights)
        overfull = self.states.update(runs.groups, runs.bounds, codes, weights)
        self._overfill(runs.groups[overfull])

    def _cut_back(self, groups: Array) -> None:
        self.states.settle(groups)

    def check_other(self, runs: Runs, other: Self) -> None:
        theirs = other.total()
        check_totals(self.states.totals(runs.groups), runs, theirs, theirs.sum(dtype=float))
        with combining("KLL"):
            self.scales.check_merge(runs, other.scales)

    def merge(self, runs: Runs, other: Self) -> None:
        other = self._on_common_scales(runs, other)
        self.states.merge(runs.groups, runs.bounds, other.states, runs.rows)

    def shrink_to(self, model: Self) -> None:
        """Each compaction adds to its sketch's variance, so `rank_error` stays true."""
        smaller = KllStates(model.states.k, self.states.random_start)
        smaller.resize(len(self))
        smaller.merge(self.everyone(), np.arange(len(self) + 1), self.states, self.everyone())
        self.states = smaller

    # A group's scale widens when it must, such as when floats follow integers.

    def _widen(self, groups: Array, values: Ordinals) -> None:
        """Put the groups on scales that hold these values too."""
        for scale, places in self.scales.classes(groups):
            if scale != values.scale:
                some = groups[places]
                self._rescale(some, scale, self._smallest(some, scale).join(values))

    def _arranged_codes(self, runs: Runs, values: Ordinals) -> Array:
        """The values run by run, each on the scale of its group."""
        codes = runs.arrange(values.codes)
        for scale, places in self.scales.classes(runs.groups):
            if scale != values.scale:
                rows = ranges(runs.bounds[places], runs.sizes[places])
                codes = codes.copy()
                codes[rows] = values.scale.convert(codes[rows], scale)
        return codes

    def _on_common_scales(self, runs: Runs, other: Self) -> Self:
        """Widen the groups here, and return the other, or a copy of it, on the same scales."""
        sources = [each for each in other.scales.classes(other.everyone()) if each[0].kind]
        for scale, groups in sources:
            if any(own != scale for own, _ in self.scales.classes(runs.groups)):
                self._widen(runs.keep(groups).groups, other._smallest(groups, scale))
        widened = other
        for scale, groups in sources:
            for wider, places in self.scales.classes(runs.numbers[groups]):
                if wider != scale:
                    widened = other.take(other.everyone()) if widened is other else widened
                    widened._rescale(groups[places], scale, wider)
        return widened

    def _smallest(self, groups: Array, scale: Scale) -> Ordinals:
        return Ordinals(self.states.extremes(groups if scale.kind else groups[:0])[0], scale)

    def _rescale(self, groups: Array, scale: Scale, wider: Scale) -> None:
        if scale.kind and wider != scale:
            self.states.recode(groups, partial(scale.convert, wider=wider))
        self.scales.set(groups, wider)

    # Queries

    def total(self) -> Array:
        return self.states.totals(self.everyone())

    def min(self) -> ScaledValues:
        return self._values(self.states.extremes(self.everyone())[0])

    def max(self) -> ScaledValues:
        return self._values(self.states.extremes(self.everyone())[1])

    def quantile(self, q: Any) -> ScaledValues:
        qs, many = query_fractions("q", q)
        codes = self.states.quantiles(qs[None])
        return self._values(codes if many else codes[:, 0])

    def bounds(self, q: Any, confidence: float = 0.95) -> Interval:
        qs, many = query_fractions("q", q)
        is_extreme = (qs == 0) | (qs == 1)  # The extremes are exact.
        shifts = np.where(is_extreme, 0, self.rank_error(confidence)[:, None])
        ends = self.states.quantiles(np.clip(np.hstack([qs - shifts, qs + shifts]), 0, 1))
        return Interval(*(self._values(end if many else end[:, 0]) for end in np.hsplit(ends, 2)))

    def rank_error(self, confidence: float = 0.99) -> Array:
        return self.states.rank_errors(checks.fraction("confidence", confidence))

    def ranks_of(self, points: Column) -> Array:
        totals = self.total()[:, None]
        return (self.weight_below_each(points, inclusive=True) if totals.any() else 0) / totals

    def weight_below_each(self, points: Column, *, inclusive: bool) -> Array:
        """As `weight_below`, for a query's own values, which may mix large integers and floats."""
        below = np.empty((len(self), len(points)), np.int64)
        for rows, ordinals in exact_parts(points):
            below[:, rows] = self.weight_below(ordinals, inclusive=inclusive)
        return below

    def weight_below(self, points: Ordinals, *, inclusive: bool) -> Array:
        """For each group and point, the weight below the point, or at or below it."""
        order = np.argsort(points.codes)
        points = points._replace(codes=points.codes[order])
        below = np.zeros((len(self), len(order)), np.int64)
        for scale, groups in self.scales.classes(self.everyone()):
            if not scale.kind:
                continue
            # An item counts for every point from the first one that is past it.
            bounds, items, weights = self.states.list_items(groups)
            past_item, past_min, past_max = (
                points.count_below(Ordinals(codes, scale), inclusive=not inclusive)
                for codes in (items, *self.states.extremes(groups))
            )
            owners = np.repeat(np.arange(len(groups)), np.diff(bounds))
            steps = np.zeros((len(groups), len(order) + 1), np.int64)
            np.add.at(steps, (owners, past_item), weights)
            sums = np.cumsum(steps[:, :-1], axis=1)

            # A point between the extremes has weight on both sides, even if they are not items.
            places = np.arange(len(order))
            between = (past_min[:, None] <= places) & (places < past_max[:, None])
            all_but_one = self.states.totals(groups)[:, None] - 1
            below[groups[:, None], order] = np.where(between, np.clip(sums, 1, all_but_one), sums)
        return below

    def _values(self, codes: Array) -> ScaledValues:
        return ScaledValues(codes, self.scales.classes(self.everyone()))

    # Storing and loading

    def cell_fields(self) -> list[cells.Field]:
        return [*super().cell_fields(), cells.Tag("scales"), cells.List("packed", np.int64)]

    def dump(self) -> dict[str, Any]:
        packed = dump_lists(*self.states.dump())
        return super().dump() | present(packed=packed, scales=self.scales.dump(Scale.dump))

    def load(self, state: Fields) -> None:
        """The groups of format 1 come with whole headers, in the column `whole`."""
        super().load(state)
        self.scales.load(state.child("scales"), Scale.load)
        name = "whole" if state.has("whole") else "packed"
        lengths, words = load_lists(state, name, np.int64, len(self))
        is_valid = self.states.load(lengths, words, is_packed=name == "packed")
        filled = self.filled()
        state.require(is_valid and self.n[self.everyone()][filled].all(), MALFORMED)
        for scale, groups in self.scales.classes(self.everyone()):
            lows, highs = self.states.extremes(groups)
            inside = filled[groups].all() and scale.holds(lows.min(), highs.max())
            state.require(inside or (scale == self.UNSET and not filled[groups].any()), OFF_SCALE)

    def reseed(self, random_start: int) -> None:
        """Give groups that are still empty other coins."""
        self.states = KllStates(self.states.k, random_start)
        self.states.resize(len(self))
