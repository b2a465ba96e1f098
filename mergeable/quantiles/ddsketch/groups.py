"""DDSketch for any number of groups: what is kept beside the buckets, the answers, the columns.

A `Scale` says what a group's codes stand for, and is called its units here. A plain "scale" is the
number that says how fine the grid of buckets is.
"""

from typing import Any, Self

import numpy as np

from mergeable.codec.fields import Fields, present
from mergeable.core import checks
from mergeable.core.arrays import Array, run_sums
from mergeable.core.errors import BadTypeError, BadValueError, combining
from mergeable.core.interval import Interval
from mergeable.engine import cells
from mergeable.engine.flat import check_merged_totals, check_totals, run_totals, weighted
from mergeable.engine.lists import dump_lists, load_lists
from mergeable.engine.pergroup import Numbers
from mergeable.engine.runs import Runs
from mergeable.ingest.batches import query_fractions
from mergeable.ingest.blocks import Block
from mergeable.ingest.columns import Column
from mergeable.ingest.ordinals import Ordinals, Scale, ScaledValues, as_ordinals, float_codes
from mergeable.quantiles.base import QuantileGroups
from mergeable.quantiles.ddsketch import grid
from mergeable.quantiles.ddsketch.states import DDSketchStates
from mergeable.values.kinds import Kind

ROUNDING = 1e-9  # A sum of many real weights may be off by this share.
_MEASURABLE = Kind.INT, Kind.UINT, Kind.FLOAT, Kind.DURATION


class DDSketchGroups(QuantileGroups):
    states: DDSketchStates
    queries = ("error", "total", "min", "max", "quantile", "bounds", "rank")

    def __init__(self, relative_error: float, max_bins: int) -> None:
        super().__init__(DDSketchStates(relative_error, max_bins))
        self.totals = Numbers(np.float64)
        self.lows = Numbers(np.int64)  # These are the codes of the smallest and the largest value.
        self.highs = Numbers(np.int64)
        # A histogram from OpenTelemetry, or a subtraction, may leave two things open.
        self.rough = Numbers(np.int64)  # This is 1 if the low and the high only enclose the values.
        self.blurs = Numbers(np.float64)  # Values that were counted as zero may be so far from it.

    # Updating and merging

    def check(self, runs: Runs, block: Block) -> None:
        self.scales.check(runs.groups, _measurable(block.ordinals().scale))
        check_totals(self.totals[runs.groups], runs, block.weights, block.reach())

    def fold(self, runs: Runs, block: Block) -> None:
        runs, block = weighted(runs, block)
        if not len(runs):
            return
        codes, units = block.ordinals()
        ends = None
        if block.weights is None and not runs.in_order:
            ends = self.states.update_in_place(runs, np.ascontiguousarray(codes), units.kind)
        if ends is None:
            weights = None if block.weights is None else runs.arrange(block.weights)
            arranged = runs.arrange(codes)
            ends = self.states.update(runs.groups, runs.bounds, arranged, units.kind, weights)
        self.totals.add(runs.groups, run_totals(runs, block.weights))
        self.extend(runs.groups, units, *ends)

    def check_other(self, runs: Runs, other: Self) -> None:
        check_merged_totals(self.totals, runs, other.totals)
        with combining("DDSketch"):
            self.scales.check_merge(runs, other.scales)

    def merge(self, runs: Runs, other: Self) -> None:
        self.states.merge(runs.groups, runs.bounds, other.states, runs.rows)
        self.totals.merge(runs, other.totals)
        self.rough.merge(runs, other.rough, np.maximum)
        self.blurs.merge(runs, other.blurs, np.maximum)
        for units, places in other.scales.classes(other.everyone()):
            if units.kind:
                some = runs.keep(places)
                lows = some.reduce(np.minimum, other.lows[places])
                highs = some.reduce(np.maximum, other.highs[places])
                self.extend(some.groups, units, lows, highs)

    def extend(self, groups: Array, units: Scale, lows: Array, highs: Array) -> None:
        """Widen the groups' extremes, and their units, to take in these codes."""
        for own, places in self.scales.classes(groups):
            wider = own.join(units)
            some = groups[places]
            low = units.convert(lows[places], wider)
            high = units.convert(highs[places], wider)
            if own.kind:
                low = np.minimum(low, own.convert(self.lows[some], wider))
                high = np.maximum(high, own.convert(self.highs[some], wider))
            self.lows[some] = low
            self.highs[some] = high
            self.scales.set(some, wider)

    def shrink_to(self, model: Self) -> None:
        """Each bucket lies within one bucket of a coarser scale, whose error then holds."""
        smaller = DDSketchStates(*model.states.parameters)
        smaller.resize(len(self))
        smaller.merge(self.everyone(), np.arange(len(self) + 1), self.states, self.everyone())
        self.states = smaller

    # Queries

    def grid_scales(self) -> Array:
        return self.states.scales(self.everyone())

    def error(self) -> Array:
        return grid.relative_error(self.grid_scales())

    def total(self) -> Array:
        return self.totals[self.everyone()]

    def min(self) -> ScaledValues:
        return self._extreme(self.lows, 0)

    def max(self) -> ScaledValues:
        return self._extreme(self.highs, 1)

    def _extreme(self, ends: Numbers, q: int) -> ScaledValues:
        codes = ends[self.everyone()]
        rough = np.flatnonzero(self.rough[self.everyone()])
        if len(rough):  # These groups hold floats or durations, as their quantiles do.
            codes[rough] = self.quantile(q).codes[rough]
        return ScaledValues(codes, self.scales.classes(self.everyone()))

    def extremes(self) -> Array:
        """A row of the groups' smallest values, and a row of their largest, as floats."""
        ends = np.zeros((2, len(self)))
        for units, groups in self.scales.classes(self.everyone()):
            ends[0, groups] = _as_floats(Ordinals(self.lows[groups], units))
            ends[1, groups] = _as_floats(Ordinals(self.highs[groups], units))
        return ends

    def quantile(self, q: Any) -> ScaledValues:
        qs, many = query_fractions("q", q)
        middles = grid.middle(self.states.keys_at(qs), self.grid_scales()[:, None])
        return self._answers(middles, qs, many)

    def bounds(self, q: Any, confidence: float = 0.95) -> Interval:
        checks.fraction("confidence", confidence, closed=True)
        qs, many = query_fractions("q", q)
        # Where sums of weights were rounded, a rank that is near q may be on either side of it.
        bounds, _, weights = self.states.buckets()
        inexact = (run_sums(~are_exact(weights), bounds) | ~are_exact(self.total()))[:, None]
        lowest = highest = self.states.keys_at(qs)
        if inexact.any():
            lowest = np.where(inexact, self.states.keys_at(qs * (1 - ROUNDING)), lowest)
            highest = np.where(inexact, self.states.keys_at(qs * (1 + ROUNDING)), highest)

        lower = grid.edges(lowest, self.grid_scales()[:, None])[0]
        upper = grid.edges(highest, self.grid_scales()[:, None])[1]
        blurs = self.blurs[self.everyone()][:, None]
        near_zero = (lower < blurs) & (upper > -blurs)
        lower = np.where(near_zero, np.minimum(lower, -blurs), lower)
        upper = np.where(near_zero, np.maximum(upper, blurs), upper)
        return Interval(
            self._answers(lower, qs, many, towards=-np.inf),
            self._answers(upper, qs, many, towards=np.inf),
        )

    def ranks_of(self, points: Column) -> Array:
        below = self.weight_below(as_ordinals(points, "x"), inclusive=True)
        return below / self.states.weights_up_to(np.full((len(self), 1), grid.INFINITE))

    def weight_below(self, points: Ordinals, *, inclusive: bool) -> Array:
        """For each group and point. The values in a point's own bucket count as equal to it, so a
        value that is in the data is always at the point, and never below or above it.
        """
        self.scales.check(self.everyone(), _measurable(points.scale))
        xs = _as_floats(points)
        keys = self.states.keys_of(xs, self.grid_scales()[:, None])
        low, high = self.extremes()[:, :, None]
        if inclusive:
            # A negative value may have been counted as zero, whose key is 0.
            blurs = self.blurs[self.everyone()][:, None]
            limits = np.where(xs >= -blurs, np.maximum(keys, 0), keys)
            nothing = xs < low
            everything = xs >= high
        else:
            limits = keys - 1
            nothing = xs <= low
            everything = xs > high
        limits = np.select([nothing, everything], [-grid.INFINITE - 1, grid.INFINITE], limits)
        return self.states.weights_up_to(limits)

    def _answers(
        self, values: Array, qs: Array, many: bool, towards: float | None = None
    ) -> ScaledValues:
        """Values within each group's extremes, in its units. Bounds are rounded `towards` their
        side where an integer has no float of its own.
        """
        low, high = self.extremes()[:, :, None]
        exact = self.rough[self.everyone()][:, None] == 0
        at_low = exact & (qs == 0)
        at_high = exact & (qs == 1)
        values = np.select([at_low, at_high], [low, high], np.clip(values, low, high))
        codes = np.zeros(values.shape, np.int64)
        scales: dict[Scale, list[Array]] = {}
        for units, groups in self.scales.classes(self.everyone()):
            own = values[groups]
            if towards is not None and units.kind is not Kind.FLOAT:
                own = np.where(np.abs(own) < 2**53, own, np.nextafter(own, towards))
            answers = in_units(own.ravel(), units)
            found = answers.codes.reshape(own.shape)
            if units.kind is Kind.DURATION:  # A duration's extremes are known to the nanosecond.
                lows = self.lows[groups][:, None]
                highs = self.highs[groups][:, None]
                ends = [at_low[groups], at_high[groups], own >= 2.0**63, own <= -(2.0**63)]
                found = np.select(ends, [lows, highs, highs, lows], np.clip(found, lows, highs))
            codes[groups] = found
            scales.setdefault(answers.scale if units.kind else units, []).append(groups)
        classes = [(scale, np.sort(np.concatenate(some))) for scale, some in scales.items()]
        return ScaledValues(codes if many else codes[:, 0], classes)

    # Storing and loading

    def cell_fields(self) -> list[cells.Field]:
        return [
            *super().cell_fields(),
            cells.Number("total", np.float64),
            cells.Number("halvings"),
            cells.Tag("scales"),
            cells.Number("min"),
            cells.Number("max"),
            cells.List("keys", np.int64, small=True),
            cells.List("weights", np.float64, small=True),
            cells.Extras((cells.Number("rough"), cells.Number("blur", np.float64))),
        ]

    def dump(self) -> dict[str, Any]:
        sizes, gaps, weights, halvings = self.states.dump()
        return super().dump() | present(
            total=self.totals.dump(),
            halvings=halvings.dump(),
            scales=self.scales.dump(Scale.dump),
            min=self.lows.dump(),
            max=self.highs.dump(),
            keys=dump_lists(sizes, gaps),
            weights=dump_lists(sizes, weights),
            rough=self.rough.dump(),
            blur=self.blurs.dump(),
        )

    def load(self, state: Fields) -> None:
        super().load(state)
        halvings = Numbers(np.int64)
        halvings.resize(len(self))
        self.totals.load(state, "total")
        halvings.load(state, "halvings", 0, self.states.scale - grid.COARSEST)
        self.scales.load(state.child("scales"), Scale.load)
        self.lows.load(state, "min", -(2**63))
        self.highs.load(state, "max", -(2**63))
        self.rough.load(state, "rough", 0, 1)
        self.blurs.load(state, "blur")
        sizes, gaps = load_lists(state, "keys", np.int64, len(self))
        listed, weights = load_lists(state, "weights", np.float64, len(self))
        state.require(np.array_equal(listed, sizes), "weights has the wrong length")
        problem = self.states.load(self, sizes, gaps, weights, halvings)
        state.require(problem is None, str(problem))
        for units, groups in self.scales.classes(self.everyone()):
            known = units.kind in _MEASURABLE and units.tick == 1
            known = known and units.holds(self.lows[groups].min(), self.highs[groups].max())
            state.require(known or units == self.UNSET, "a value is outside its scale")
            problem = self.states.flaw_in_extremes(self, groups, units.kind)
            state.require(problem is None, str(problem))

    def enclosure(self, groups: Array) -> Array:
        """For groups that have buckets: a row of floats below all the values that those may hold,
        and a row of floats above them.
        """
        lower, upper = grid.edges(self.states.outermost(groups), self.states.scales(groups))
        ends = np.array([lower[0], upper[1]])
        blurs = self.blurs[groups]
        return np.where(np.abs(ends) < blurs, [-blurs, blurs], ends)


def are_exact(weights: Array) -> Array:
    """Whether each sum of weights is a whole number that floats count without rounding."""
    return (weights == np.floor(weights)) & (weights < 2**53)


def _measurable(units: Scale) -> Scale:
    if units.kind not in _MEASURABLE:
        raise BadTypeError(f"DDSketch takes numbers or durations; for {units.describe()}, use KLL")
    if units.tick != 1:
        raise BadValueError(
            "DDSketch takes durations of up to 292 years; give longer ones as numbers"
        )
    return units


def _as_floats(values: Ordinals) -> Array:
    """Numbers, or nanoseconds."""
    if values.scale.kind is Kind.DURATION:
        return values.codes.astype(np.float64)
    return values.scale.decode(values.codes).astype(np.float64, copy=False)


def in_units(values: Array, units: Scale) -> Ordinals:
    if units.kind is not Kind.DURATION:
        return Ordinals(float_codes(values), Scale(Kind.FLOAT))
    most = 2.0**63 - 1024
    return Ordinals(np.clip(np.rint(values), -most, most).astype(np.int64), units)
