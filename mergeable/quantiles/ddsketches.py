"""The buckets of many DDSketches, and their kernels."""

import math
from typing import Any, Self

import numpy as np

from mergeable.codec.fields import Fields, present
from mergeable.core import checks
from mergeable.core.arrays import Array, frozen, power_of_two, run_sums, starts
from mergeable.core.errors import BadTypeError, BadValueError, combining
from mergeable.core.interval import Interval
from mergeable.core.jit import bit_length, i64, inline, kernel, u64
from mergeable.core.numba_sorting import sort, sorting_room
from mergeable.core.sorting import ascend_within
from mergeable.engine import cells
from mergeable.engine.arena import Arena, allot, segment
from mergeable.engine.flat import Flat, check_merged_totals, check_totals, run_totals, weighted
from mergeable.engine.lists import dump_lists, load_lists
from mergeable.engine.pergroup import Numbers
from mergeable.engine.runs import Runs
from mergeable.engine.tags import Tags
from mergeable.ingest.batches import query_column, query_fractions
from mergeable.ingest.blocks import Block
from mergeable.ingest.ordinals import Ordinals, Scale, ScaledValues, as_ordinals, float_codes
from mergeable.ingest.weights import weight_at
from mergeable.quantiles import grid
from mergeable.quantiles.grid import coarser
from mergeable.values.kinds import Kind


class DDSketches(Flat):
    """A group's segment is its buckets' keys, ascending, and then their weights."""

    queries = ("error", "total", "min", "max", "quantile", "bounds", "rank")

    def __init__(self, scale: int, max_bins: int) -> None:
        super().__init__()
        self.scale, self.max_bins, self.buckets = scale, max_bins, Arena()
        self.halvings, self.totals = Numbers(np.int64), Numbers(np.float64)
        self.lows, self.highs = Numbers(np.int64), Numbers(np.int64)  # codes, in the group's units
        self.units: Tags[Scale] = Tags(Scale(), Scale.join)
        # What a histogram from OpenTelemetry, or a subtraction, may have left open:
        self.rough = Numbers(np.int64)  # 1 if the lows and highs only enclose the values
        self.blurs = Numbers(np.float64)  # how far from zero the values counted as zero may be

    def check(self, runs: Runs, block: Block) -> None:
        self.units.check(runs.groups, _measurable(block.ordinals().scale))
        check_totals(self.totals, runs, block.weights, block.reach())

    def fold(self, runs: Runs, block: Block) -> None:
        runs, block = weighted(runs, block)
        if not len(runs):
            return
        values, native = block.ordinals(), block.values.native()
        codes, firsts = runs.arrange(values.codes), runs.bounds[:-1]
        if native is None or not runs.in_order:
            native = _as_floats(Ordinals(codes, values.scale))
        keys = frozen(grid.keys_of(native, self.scale))
        weights = None if block.weights is None else runs.arrange(block.weights)
        self.add(runs.groups, runs.bounds, keys, weights, np.zeros(len(runs), int))
        self.totals.add(runs.groups, run_totals(runs, block.weights))
        ends = (choice.reduceat(codes, firsts) for choice in (np.minimum, np.maximum))
        self.extend(runs.groups, values.scale, *ends)

    def filled(self) -> Array:
        return self.total() > 0

    def shrink_to(self, model: Self) -> None:
        """Each bucket lies within one bucket of a coarser scale, whose error then holds."""
        groups = np.flatnonzero(self.filled())
        bounds, keys, weights = self.read(groups)
        old_scales = self.scales()[groups]
        scales = np.minimum(old_scales, model.scale)
        keys = grid.coarsened(keys, np.repeat(old_scales - scales, np.diff(bounds)))
        self.scale = model.scale
        self.max_bins = model.max_bins
        self.buckets = Arena()
        self.buckets.resize(len(self))
        self.halvings[groups] = 0
        self.add(groups, bounds, frozen(keys), frozen(weights), self.scale - scales)

    def check_other(self, runs: Runs, other: Self) -> None:
        check_merged_totals(self.totals, runs, other.totals)
        with combining("DDSketch"):
            self.units.check_merge(runs, other.units)

    def merge(self, runs: Runs, other: Self) -> None:
        bounds, keys, weights = other.read(runs.rows)
        theirs = other.halvings[other.everyone()]
        halvings = runs.reduce(np.maximum, theirs)
        if halvings.any():
            more = np.repeat(halvings, runs.sizes) - theirs[runs.rows]
            keys = grid.coarsened(keys, np.repeat(more, np.diff(bounds)))
        self.add(runs.groups, bounds[runs.bounds], frozen(keys), frozen(weights), halvings)
        self.totals.merge(runs, other.totals)
        self.rough.merge(runs, other.rough, np.maximum)
        self.blurs.merge(runs, other.blurs, np.maximum)
        for units, places in other.units.classes(other.everyone()):
            if units.kind:
                some = runs.keep(places)
                low = some.reduce(np.minimum, other.lows[places])
                self.extend(some.groups, units, low, some.reduce(np.maximum, other.highs[places]))

    def add(self, groups: Array, bounds: Array, keys: Array, weights: Any, given: Array) -> None:
        """Add a run of keys to each group. `given` is how often each run's have been halved."""
        sizes, halvings = self.buckets.sizes(groups) // 2 + np.diff(bounds), self.halvings[groups]
        self.buckets.reserve(2 * np.minimum(sizes, self.max_bins).sum())
        most = sizes.max(initial=0)
        table = np.zeros(power_of_two(2 * int(most) + 1), np.int32)
        scratch = table, *np.empty((2, most), np.int64), np.empty(most), sorting_room(most)
        new = bounds, keys, frozen(given, np.int64)
        _add(self.buckets.buffers, frozen(groups), halvings, self.max_bins, new, weights, scratch)
        self.halvings[groups] = halvings

    def extend(self, groups: Array, units: Scale, low: Array, high: Array) -> None:
        for own, places in list(self.units.classes(groups)):
            wider, some = own.join(units), groups[places]
            for ends, codes, choice in (self.lows, low, np.minimum), (self.highs, high, np.maximum):
                new = units.convert(codes[places], wider)
                ends[some] = choice(own.convert(ends[some], wider), new) if own.kind else new
            self.units.set(some, wider)

    def read(self, groups: Array) -> tuple[Array, Array, Array]:
        """Where each group's buckets start, and all their keys and weights."""
        sizes, words = self.buckets.sizes(groups) // 2, self.buckets.gather(groups)
        is_key = _are_keys(sizes)
        return starts(sizes), words[is_key], words[~is_key].view(np.float64)

    def error(self) -> Array:
        return grid.relative_error(self.scales())

    def total(self) -> Array:
        return self.totals[self.everyone()]

    def min(self) -> ScaledValues:
        return self._extreme(self.lows, 0)

    def max(self) -> ScaledValues:
        return self._extreme(self.highs, 1)

    def _extreme(self, ends: Numbers, q: int) -> ScaledValues:
        codes, rough = ends[self.everyone()], np.flatnonzero(self.rough[self.everyone()])
        if len(rough):  # These are floats or durations, as their quantiles are.
            codes[rough] = self.quantile(q).codes[rough]
        return ScaledValues(codes, list(self.units.classes(self.everyone())))

    def extremes(self) -> Array:
        """A column of each group's smallest value, and one of its largest, as floats."""
        ends = np.zeros((2, len(self), 1))
        for units, groups in self.units.classes(self.everyone()):
            for end, codes in zip(ends, (self.lows, self.highs), strict=True):
                end[groups, 0] = _as_floats(Ordinals(codes[groups], units))
        return ends

    def quantile(self, q: Any) -> ScaledValues:
        qs, many = query_fractions("q", q)
        return self._answers(grid.middle(self._keys_at(qs), self.scales()[:, None]), qs, many)

    def bounds(self, q: Any, confidence: float = 0.95) -> Interval:
        checks.fraction("confidence", confidence, closed=True)
        qs, many = query_fractions("q", q)
        lowest, highest = self._possible_keys_at(qs)
        lower = grid.edges(lowest, self.scales()[:, None])[0]
        upper = grid.edges(highest, self.scales()[:, None])[1]
        blurs = self.blurs[self.everyone()][:, None]
        near = (lower < blurs) & (upper > -blurs)
        lower = np.where(near, np.minimum(lower, -blurs), lower)
        upper = np.where(near, np.maximum(upper, blurs), upper)
        return Interval(
            self._answers(lower, qs, many, towards=-np.inf),
            self._answers(upper, qs, many, towards=np.inf),
        )

    def rank(self, x: Any) -> Array:
        column, many = query_column(x)
        missing, ranks = column.missing(), np.full((len(self), len(column)), np.nan)
        if len(rows := np.arange(len(column)) if missing is None else np.flatnonzero(~missing)):
            below = self.weight_below(as_ordinals(column.take(rows), "x"), inclusive=True)
            whole = self._weigh(np.full((len(self), 1), grid.INFINITE))
            with np.errstate(invalid="ignore"):
                ranks[:, rows] = below / whole
        return ranks if many else ranks[:, 0]

    def weight_below(self, points: Ordinals, *, inclusive: bool) -> Array:
        """For each group and point. The values in a point's own bucket count as equal to it, so a
        value that is in the data is always at the point, and never below or above it.
        """
        self.units.check(self.everyone(), _measurable(points.scale))
        xs = _as_floats(points)
        halvings = self.halvings[self.everyone()][:, None]
        keys = grid.coarsened(grid.keys_of(xs, self.scale)[None], halvings)
        low, high = self.extremes()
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
        return self._weigh(
            np.select([nothing, everything], [-grid.INFINITE - 1, grid.INFINITE], limits)
        )

    def _weigh(self, limits: Array) -> Array:
        weights = np.zeros(limits.shape)
        _weigh(self.buckets.buffers, frozen(limits, np.int64), weights)
        return weights

    def scales(self) -> Array:
        """The scale that each group's buckets have now."""
        return self.scale - self.halvings[self.everyone()]

    def _keys_at(self, qs: Array) -> Array:
        keys = np.zeros((len(self), len(qs)), np.int64)
        _find_quantiles(self.buckets.buffers, frozen(qs), np.argsort(qs), keys)
        return keys

    def _possible_keys_at(self, qs: Array) -> tuple[Array, Array]:
        """The lowest and the highest bucket that each quantile may be in. They differ only where
        the weights' sums were rounded, and a rank is so near to q that this could matter.
        """
        keys = self._keys_at(qs)
        bounds, _, weights = self.read(self.everyone())
        inexact = (run_sums(~are_exact(weights), bounds) | ~are_exact(self.total()))[:, None]
        if not inexact.any():
            return keys, keys
        lowest = np.where(inexact, self._keys_at(qs * (1 - ROUNDING)), keys)
        highest = np.where(inexact, self._keys_at(qs * (1 + ROUNDING)), keys)
        return lowest, highest

    def _answers(
        self, values: Array, qs: Array, many: bool, towards: float | None = None
    ) -> ScaledValues:
        """Values within each group's extremes, in its units. Bounds are rounded `towards` their
        side where an integer has no float of its own.
        """
        low, high = self.extremes()
        exact = self.rough[self.everyone()][:, None] == 0
        at_low = exact & (qs == 0)
        at_high = exact & (qs == 1)
        values = np.select([at_low, at_high], [low, high], np.clip(values, low, high))
        codes = np.zeros(values.shape, np.int64)
        scales: dict[Scale, list[Array]] = {}
        for units, groups in self.units.classes(self.everyone()):
            own = values[groups]
            if towards is not None and units.kind is not Kind.FLOAT:
                own = np.where(np.abs(own) < 2**53, own, np.nextafter(own, towards))
            answers = in_units(own.ravel(), units)
            found = answers.codes.reshape(own.shape)
            if units.kind is Kind.DURATION:  # whose extremes are known to the nanosecond
                lows = self.lows[groups][:, None]
                highs = self.highs[groups][:, None]
                ends = [at_low[groups], at_high[groups], own >= 2.0**63, own <= -(2.0**63)]
                found = np.select(ends, [lows, highs, highs, lows], np.clip(found, lows, highs))
            codes[groups] = found
            scales.setdefault(answers.scale if units.kind else units, []).append(groups)
        classes = [(scale, np.sort(np.concatenate(some))) for scale, some in scales.items()]
        return ScaledValues(codes if many else codes[:, 0], classes)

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
        bounds, keys, weights = self.read(self.everyone())
        sizes, gaps = np.diff(bounds), np.diff(keys, prepend=0)
        firsts = bounds[:-1][sizes > 0]
        gaps[firsts] = keys[firsts] + grid.INFINITE
        return super().dump() | present(
            total=self.totals.dump(),
            halvings=self.halvings.dump(),
            scales=self.units.dump(Scale.dump),
            min=self.lows.dump(),
            max=self.highs.dump(),
            keys=dump_lists(sizes, gaps),
            weights=dump_lists(sizes, weights),
            rough=self.rough.dump(),
            blur=self.blurs.dump(),
        )

    def load(self, state: Fields) -> None:
        super().load(state)
        self.totals.load(state, "total")
        self.halvings.load(state, "halvings", 0, self.scale - grid.COARSEST)
        self.units.load(state.child("scales"), Scale.load)
        self.lows.load(state, "min", -(2**63))
        self.highs.load(state, "max", -(2**63))
        self.rough.load(state, "rough", 0, 1)
        self.blurs.load(state, "blur")
        sizes, gaps = load_lists(state, "keys", np.int64, len(self))
        listed, weights = load_lists(state, "weights", np.float64, len(self))
        bounds, everyone, totals = starts(sizes), self.everyone(), self.total()
        state.require((listed == sizes).all(), "weights has the wrong length")
        state.require((sizes <= np.minimum(self.n[everyone], self.max_bins)).all(), "too many bins")
        state.require(((gaps >= 0) & (gaps <= 2 * grid.INFINITE)).all(), "a key is out of range")
        passed = starts(gaps)
        keys = passed[1:] - np.repeat(passed[bounds[:-1]], sizes) - grid.INFINITE
        on_the_grid = grid.are_keys(keys, np.repeat(self.scales(), sizes))
        state.require(on_the_grid and ascend_within(keys, sizes), "a key is out of range")
        state.require(((weights > 0) & (weights < math.inf)).all(), "a weight is out of range")
        with np.errstate(over="ignore"):
            state.require(np.allclose(run_sums(weights, bounds), totals, 1e-6, 0), "a wrong total")
        self._check_extremes(state, bounds, keys)
        words, is_key = np.empty(2 * len(keys), np.int64), _are_keys(sizes)
        words[is_key], words[~is_key] = keys, weights.view(np.int64)
        self.buckets = Arena.of(2 * sizes, words)

    def _check_extremes(self, state: Fields, bounds: Array, keys: Array) -> None:
        filled = np.diff(bounds) > 0
        for units, groups in self.units.classes(self.everyone()):
            low, high = self.lows[groups], self.highs[groups]
            known = units.kind in _MEASURABLE and units.tick == 1
            known = known and units.holds(low.min(), high.max())
            blank = units == Scale() and not (low | high | self.halvings[groups]).any()
            state.require((known or blank) and (low <= high).all(), "a value is outside its scale")
            state.require((filled[groups] == known).all(), "buckets and extremes do not agree")
            may_be_rough = units.kind in (Kind.FLOAT, Kind.DURATION)
            state.require(may_be_rough or not self.rough[groups].any(), "rough is set")
        groups = np.flatnonzero(filled)
        outermost = keys[np.array([bounds[groups], bounds[groups + 1] - 1])]
        beyond = self.beyond(groups, self.extremes()[:, groups, 0], outermost)
        fitting = (beyond >= -1) & ((beyond <= 1) | (self.rough[groups] > 0))
        state.require(fitting.all(), "an extreme is not in its bucket")

    def beyond(self, groups: Array, ends: Array, outermost: Array) -> Array:
        """By how many buckets each group's smallest and largest value lie outside its first and
        last key. Each array has a row for the low end and one for the high end.
        """
        own = grid.keys_of(ends.ravel(), self.scale).reshape(ends.shape)
        apart = (grid.coarsened(own, self.halvings[groups]) - outermost) * [[-1], [1]]
        # Among values that count as zero, and those as small, the order is not known.
        blurs = self.blurs[groups]
        return np.where((np.abs(ends) <= blurs) & (blurs > 0), 0, apart)

    def enclosure(self, groups: Array, outermost: Array) -> Array:
        """Floats below and above all the values of groups that have these first and last keys."""
        scales = self.scale - self.halvings[groups]
        blurs = self.blurs[groups]
        below = grid.edges(outermost[0], scales)[0]
        above = grid.edges(outermost[1], scales)[1]
        below = np.where(np.abs(below) < blurs, -blurs, below)
        above = np.where(np.abs(above) < blurs, blurs, above)
        return np.array([below, above])


_MEASURABLE = Kind.INT, Kind.UINT, Kind.FLOAT, Kind.DURATION
ROUNDING = 1e-9  # the share by which a sum of many real weights may be off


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


def _are_keys(sizes: Array) -> Array:
    """Which words of some segments are keys rather than weights."""
    return np.repeat(np.tile([True, False], len(sizes)), np.repeat(sizes, 2))


@inline
def _place_of(key: int, size: int, bits: int, scratch: Any) -> int:
    """Where a key is among the `size` that a group has so far. A new one is put at `size`."""
    table, keys, slots, sums, _ = scratch
    slot, mask = u64(key) * u64(0x9E3779B97F4A7C15) >> u64(64 - bits), u64((1 << bits) - 1)
    while table[slot]:
        if keys[u64(table[slot] - 1)] == key:
            return i64(table[slot]) - 1
        slot = (slot + u64(1)) & mask
    table[slot], keys[size], slots[size], sums[size] = size + 1, key, slot, 0.0
    return size


@kernel
def _add(
    arena: Any, groups: Array, halvings: Array, most: int, new: Any, weights: Any, scratch: Any
) -> None:
    (bounds, new_keys, given), (table, keys, slots, sums, room) = new, scratch
    for r in range(len(groups)):
        held, level, size = segment(arena, groups[r]), max(halvings[r], given[r]), 0
        count = len(held) // 2
        bits = max(bit_length(2 * (count + bounds[r + 1] - bounds[r])), 1)
        for i in range(count):
            place = _place_of(coarser(held[i], level - halvings[r]), size, bits, scratch)
            sums[u64(place)] += held.view(np.float64)[count + i]
            size += place == size
        behind = level - given[r]
        for i in range(u64(bounds[r]), u64(bounds[r + 1])):
            place = _place_of(coarser(new_keys[i], behind), size, bits, scratch)
            sums[u64(place)] += weight_at(weights, i)
            size += place == size
        for slot in slots[:size]:
            table[slot] = 0
        sort(keys[:size], sums[:size].view(np.int64), room)
        while size > most:
            size, level = _halve(keys[:size], sums), level + 1
        allot(arena, groups[r], 2 * size)
        words, halvings[r] = segment(arena, groups[r]), level
        for i in range(size):
            words[i], words[size + i] = keys[i], sums.view(np.int64)[i]


@inline
def _halve(keys: Array, sums: Array) -> int:
    size = 0
    for i in range(len(keys)):
        key, weight = coarser(keys[i], 1), sums[i]
        if size and keys[size - 1] == key:
            sums[size - 1] += weight
        else:
            keys[size], sums[size], size = key, weight, size + 1
    return size


@kernel
def _find_quantiles(arena: Any, qs: Array, order: Array, keys: Array) -> None:
    for group in range(len(keys)):
        words = segment(arena, group)
        weights, total, below, i = words[len(words) // 2 :].view(np.float64), 0.0, 0.0, 0
        for weight in weights:
            total += weight
        for j in order[: len(order) if len(words) else 0]:
            while i < len(weights) - 1 and (below + weights[i]) / total < qs[j]:
                below, i = below + weights[i], i + 1
            keys[group, j] = words[i]


@kernel
def _weigh(arena: Any, limits: Array, sums: Array) -> None:
    """The weight of each group's buckets up to each of its limits."""
    for group in range(len(limits)):
        words = segment(arena, group)
        weights = words[len(words) // 2 :].view(np.float64)
        for j in range(limits.shape[1]):
            for i in range(len(weights)):
                if words[i] > limits[group, j]:
                    break
                sums[group, j] += weights[i]
