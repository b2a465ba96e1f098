"""Moments for any number of groups: the checks, the type of each answer, and the columns."""

from dataclasses import replace
from functools import reduce
from typing import Any, Self

import numpy as np

from mergeable.codec.fields import Fields, present
from mergeable.core import checks
from mergeable.core.arrays import INT64_MAX, Array
from mergeable.core.errors import BadTypeError, CounterOverflowError, combining
from mergeable.engine import cells
from mergeable.engine.flat import Flat, check_totals, weighted
from mergeable.engine.lists import dump_lists, load_lists
from mergeable.engine.runs import Runs
from mergeable.engine.tags import Tags
from mergeable.ingest.blocks import Block
from mergeable.ingest.ordinals import Scale
from mergeable.moments.answers import Measures
from mergeable.moments.states import QUERIES, Summaries
from mergeable.moments.terms import MICROSECOND, NUMBERS, Form, scale_of, terms_of
from mergeable.values import times
from mergeable.values.kinds import Kind
from mergeable.values.numbers import fit_one_word

_UNSET = Scale()  # This is the scale of a group without values.
_POINTS = Kind.TIMESTAMP, Kind.INSTANT, Kind.DATE, Kind.TIME
_TIMES = *_POINTS, Kind.DURATION
_NO_INTEGER = -INT64_MAX - 1
_COLUMNS = {
    "form": np.uint64,
    "places": np.uint64,
    "weight": np.float64,
    "exact": np.uint64,
    "rounded": np.float64,
    "rounded_low": np.float64,
    "squares": np.float64,
    "min": np.uint64,
    "max": np.uint64,
    "weight_low": np.float64,
}


class MomentsGroups(Flat):
    states: Summaries
    queries = QUERIES
    NUMBERS = NUMBERS  # The short way into a lone sketch reads this.

    def __init__(self) -> None:
        super().__init__(Summaries())
        self.scales: Tags[Scale] = Tags(_UNSET, _common_scale)

    # Updating and merging

    def check(self, runs: Runs, block: Block) -> None:
        self.scales.check(runs.groups, scale_of(block))
        if block.weights is not None:  # Without them, `n` would overflow first.
            check_totals(self.states.weights(runs.groups), runs, block.weights, block.reach())

    def fold(self, runs: Runs, block: Block) -> None:
        runs, block = weighted(runs, block)
        if not len(runs):
            return
        self.scales.join(runs.groups, scale_of(block))
        for words, form, places, rows in terms_of(block):
            some = runs if rows is None else runs.keep(rows)
            weights = block.weights
            if weights is not None:
                form |= Form.REAL_WEIGHTS if weights.dtype.kind == "f" else 0
                weights = some.arrange(weights if rows is None else weights[rows]).view(np.int64)
            words = some.arrange(words[:, 0])[:, None] if words.shape[1] == 1 else words[some.rows]
            self.states.update(some.groups, some.bounds, words, places, form, weights)

    def check_other(self, runs: Runs, other: Self) -> None:
        theirs = other.states.floats("count")
        reach = float(theirs.max(initial=0)) * len(theirs)
        check_totals(self.states.weights(runs.groups), runs, theirs, reach)
        with combining("Moments"):
            self.scales.check_merge(runs, other.scales)

    def merge(self, runs: Runs, other: Self) -> None:
        self.states.merge(runs.groups, runs.bounds, other.states, runs.rows)
        self.scales.merge(runs, other.scales)

    def filled(self) -> Array:
        return self.states.floats("count") > 0

    # Queries

    def scale(self) -> Scale:
        """What the values of all groups measure."""
        scales = [scale for scale, _ in self.scales.classes(self.everyone())]
        return reduce(_common_scale, scales, _UNSET)

    def has_sum(self) -> bool:
        return self.scale().kind not in _POINTS

    def count(self) -> Measures:
        form, _ = self.states.widest()
        counts = self.states.integers("count")
        if form & Form.REAL_WEIGHTS or (counts == _NO_INTEGER).any():
            return self._floats("count")
        return Measures(counts, NUMBERS, np.zeros(len(self), bool))

    def sum(self) -> Measures:
        scale = self.scale()
        if scale.kind in _POINTS:
            raise BadTypeError(f"{scale.describe()} have no sum; ask for their min, max or mean")
        if scale.kind is Kind.DURATION:
            return self._times("sum", scale)
        return self._exact("sum", Form.FLOATS | Form.REAL_WEIGHTS, np.zeros(len(self), bool))

    def mean(self) -> Measures:
        scale = self.scale()
        if scale.kind in _TIMES:
            return self._times("mean", Scale(Kind.TIMESTAMP) if scale.kind is Kind.DATE else scale)
        return self._floats("mean") if scale.kind else self._nothing()

    def variance(self, ddof: float = 1) -> Measures:
        if (scale := self.scale()).kind in _TIMES:
            raise BadTypeError(f"the variance of {scale.describe()} has no type; ask for their std")
        return self._floats("variance", checks.positive("ddof", ddof, zero=True))

    def std(self, ddof: float = 1) -> Measures:
        ddof = checks.positive("ddof", ddof, zero=True)
        if (scale := self.scale()).kind in _TIMES:
            return self._times("std", Scale(Kind.DURATION), ddof)
        return self._floats("std", ddof) if scale.kind else self._nothing()

    def min(self) -> Measures:
        return self._extreme("min")

    def max(self) -> Measures:
        return self._extreme("max")

    def _extreme(self, query: str) -> Measures:
        if (scale := self.scale()).kind in _TIMES:
            return self._times(query, scale)
        return self._exact(query, Form.FLOATS, ~self.filled()) if scale.kind else self._nothing()

    def _nothing(self) -> Measures:
        """No group has values, so the answers do not even have a type."""
        return Measures(np.full(len(self), np.nan), _UNSET, np.ones(len(self), bool))

    def _floats(self, query: str, ddof: float = 0) -> Measures:
        floats = self.states.floats(query, ddof)
        return Measures(floats, Scale(Kind.FLOAT), np.isnan(floats))

    def _exact(self, query: str, inexact: Form, missing: Array) -> Measures:
        """Integers or decimals, unless some group has met one of the `inexact` forms."""
        form, places = self.states.widest()
        words = None if form & inexact else self.states.coefficients(query, places)
        if words is None:
            return self._floats(query)
        if form & Form.DECIMALS:
            return Measures(words, Scale(Kind.DECIMAL), missing, places)
        if fit_one_word(words):
            return Measures(words[:, 0], NUMBERS, missing)
        return Measures(words, Scale(Kind.DECIMAL), missing)

    def _times(self, query: str, scale: Scale, ddof: float = 0) -> Measures:
        """In microseconds, or nanoseconds if the values had any; coarser if int64 is too small."""
        _, places = self.states.widest()
        missing = np.isnan(self.states.floats(query, ddof))
        units = ["D"] if scale.kind is Kind.DATE else ["ns", "us", "ms", "s"][0 if places else 1 :]
        for tick in map(times.NANOSECONDS.__getitem__, units):
            counts = self.states.integers(query, ddof, MICROSECOND, tick)
            if np.array_equal(counts == _NO_INTEGER, missing):
                counts[missing] = 0
                own = scale if scale.kind is Kind.DATE else replace(scale, tick=tick)
                return Measures(counts, own, missing)
        raise CounterOverflowError(f"the {query} would overflow int64, even in seconds")

    # Storing and loading

    def cell_fields(self) -> list[cells.Field]:
        *usual, rare = (cells.Number(name, dtype) for name, dtype in _COLUMNS.items())
        upper = cells.List("upper", np.uint64, small=True)
        return [*super().cell_fields(), cells.Tag("scales"), *usual, upper, cells.Extras((rare,))]

    def dump(self) -> dict[str, Any]:
        words, is_long, upper = self.states.dump()
        columns = zip(_COLUMNS.items(), words, strict=True)
        return super().dump() | present(
            scales=self.scales.dump(_dump_scale),
            **{name: column.view(dtype) for (name, dtype), column in columns if column.any()},
            upper=dump_lists(is_long.astype(np.int64) * upper.shape[1], upper.ravel()),
        )

    def load(self, state: Fields) -> None:
        super().load(state)
        self.scales.load(state.child("scales"), _load_scale)
        words = np.zeros((len(_COLUMNS), len(self)), np.uint64)
        for column, (name, dtype) in zip(words, _COLUMNS.items(), strict=True):
            if state.has(name):
                column[:] = state.array(name, dtype, len(self)).view(np.uint64)
        sizes, upper = load_lists(state, "upper", np.uint64, len(self))
        state.require(self.states.load(words, sizes, upper), "the sums and extremes do not agree")
        filled = self.filled()
        state.require(self.n[self.everyone()][filled].all(), "there is weight without values")
        for scale, groups in self.scales.classes(self.everyone()):
            state.require((filled[groups] == bool(scale.kind)).all(), "a scale has no values")
            if scale.kind in _TIMES:
                state.require(self._are_times(groups, scale), "a value is outside its scale")

    def _are_times(self, groups: Array, scale: Scale) -> bool:
        """Whether some groups' extremes are times of a scale."""
        summaries = self.states.take(groups)
        form, places = summaries.widest()
        ends = np.hstack([summaries.integers("min"), summaries.integers("max")])
        if form & Form.FLOATS or (places and scale.kind in (Kind.DATE, Kind.TIME)):
            return False
        return scale.holds(int(ends.min()), int(ends.max()) * MICROSECOND)


def _common_scale(a: Scale, b: Scale) -> Scale:
    if a.kind and b.kind and a.kind != b.kind:
        raise BadTypeError(f"cannot summarise {a.describe()} together with {b.describe()}")
    return a if a == b else a.join(b)


def _dump_scale(scale: Scale) -> dict[str, Any]:
    """Nearly every cell holds numbers, so their scale is the shortest."""
    return {} if scale == NUMBERS else present(kind=int(scale.kind), zone=scale.zone or None)


def _load_scale(fields: Fields) -> Scale:
    if not fields.has("kind"):
        return NUMBERS
    kind = fields.integer("kind")
    fields.require(kind in (Kind.NULL, *_TIMES), "values of this kind have no mean")
    return Scale(Kind(kind), zone=fields.get("zone", str) if kind == Kind.INSTANT else "")
