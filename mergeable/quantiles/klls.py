"""KLL for any number of groups: each one's state is unpacked, worked on, and packed again."""

from typing import Any, Self

import numpy as np

from mergeable.codec.fields import Fields, present
from mergeable.core import checks
from mergeable.core.arrays import Array, frozen, ranges, starts
from mergeable.core.errors import combining
from mergeable.core.interval import Interval
from mergeable.core.jit import kernel
from mergeable.core.numba_sorting import sorting_room
from mergeable.engine import cells
from mergeable.engine.arena import Arena, copy_words, segment
from mergeable.engine.flat import Flat, check_merged_totals, check_totals, run_totals, weighted
from mergeable.engine.lists import dump_lists, load_lists
from mergeable.engine.pergroup import Numbers
from mergeable.engine.runs import Runs
from mergeable.engine.tags import Tags
from mergeable.ingest.batches import query_column, query_fractions
from mergeable.ingest.blocks import Block
from mergeable.ingest.columns import Column
from mergeable.ingest.ordinals import Ordinals, Scale, ScaledValues, exact_parts
from mergeable.quantiles import compactor
from mergeable.quantiles.compactor import (
    FILLED,
    HEAD,
    MAX,
    MIN,
    SIZE,
    TOTAL,
    pack,
    unpack,
)

# Times as many items are held within an update or a merge: compacting later is cheaper and closer.
_PATIENCE = 4
_MOST_PUSHES = 65  # how many items one weighted value can become


class KLLs(Flat):
    queries = ("total", "min", "max", "quantile", "bounds", "rank_error", "rank")

    def __init__(self, k: int, key: int) -> None:
        super().__init__()
        self.most, self.key = compactor.capacity(k), key
        self.words, self.totals = Arena(), Numbers(np.int64)
        self.scales: Tags[Scale] = Tags(Scale(), Scale.join)

    def check(self, runs: Runs, block: Block) -> None:
        check_totals(self.totals, runs, block.weights, block.reach())
        self.scales.check(runs.groups, block.ordinals().scale)

    def fold(self, runs: Runs, block: Block) -> None:
        values = block.ordinals()
        if block.weights is not None:
            values = values._replace(codes=values.codes[block.weights > 0])
        runs, block = weighted(runs, block)
        if not len(runs):
            return
        self._widen(runs.groups, values)
        codes = runs.arrange(values.codes)
        for scale, places in self.scales.classes(runs.groups):
            if scale != values.scale:
                codes, rows = codes.copy(), ranges(runs.bounds[places], runs.sizes[places])
                codes[rows] = values.scale.convert(codes[rows], scale)
        weights = None if block.weights is None else runs.arrange(block.weights)
        pushes = runs.sizes * (1 if weights is None else _MOST_PUSHES)
        room = self.most * _PATIENCE
        work = self._make_room(runs.groups, pushes, room + 1, plain=weights is None)
        overfull = np.empty(len(runs), bool)
        _update(
            self._held(runs.groups),
            runs.bounds,
            frozen(codes),
            weights,
            self.most,
            room,
            work,
            overfull,
        )
        self.totals.add(runs.groups, run_totals(runs, block.weights))
        self._overfill(runs.groups[overfull])

    def _cut_back(self, groups: Array) -> None:
        work = self._make_room(groups, 0, self.most)
        _compact(self._held(groups), self.most, work)

    def filled(self) -> Array:
        return self.total() > 0

    def shrink_to(self, model: Self) -> None:
        """Each compaction adds to its state's variance, so `rank_error` stays true."""
        self.most = model.most
        self._cut_back(self.everyone())

    def check_other(self, runs: Runs, other: Self) -> None:
        check_merged_totals(self.totals, runs, other.totals)
        with combining("KLL"):
            self.scales.check_merge(runs, other.scales)

    def merge(self, runs: Runs, other: Self) -> None:
        other = self._aligned(runs, other)
        theirs = other.words.sizes(other.everyone())
        sampled = (other.totals[other.everyone()] > theirs) * _MOST_PUSHES  # it may have a window
        work = self._make_room(
            runs.groups,
            runs.reduce(np.add, theirs + sampled),
            (_PATIENCE + 1) * self.most + _MOST_PUSHES,
        )
        second = np.empty(HEAD + theirs.max(initial=0), np.int64)
        _merge(
            self._held(runs.groups),
            runs.bounds,
            other.words.buffers,
            runs.rows,
            self.most,
            work,
            second,
        )
        self.totals.merge(runs, other.totals)

    def _held(self, groups: Array) -> tuple[Any, Array, int]:
        return self.words.buffers, frozen(groups), self.key

    def _make_room(
        self, groups: Array, more: Any, most: int, plain: bool = False
    ) -> tuple[Array, Array]:
        """Reserve for groups that gain items, up to `most` each. Returns a state and scratch."""
        held = self.words.sizes(groups)
        items = np.minimum(held + more, most)
        short = plain & (held == 0) & (items <= self.most)  # whose header stays nearly all zero
        self.words.reserve(items.sum() + np.where(short, 8, HEAD + 1).sum())
        longest = max(items.max(initial=0), held.max(initial=0)) + 1
        return np.empty(HEAD + longest, np.int64), sorting_room(longest)

    # Codes stand for values on each group's scale, which widens when, say, floats follow integers.

    def _widen(self, groups: Array, values: Ordinals) -> None:
        for scale, places in list(self.scales.classes(groups)):
            if scale != values.scale:
                self._convert(
                    groups[places], scale, self._lowest(groups[places], scale).join(values)
                )

    def _aligned(self, runs: Runs, other: Self) -> Self:
        """The other state, or a copy, with each group on a scale that its target is then on too."""
        sources = [each for each in other.scales.classes(other.everyone()) if each[0].kind]
        for scale, places in sources:
            if any(own != scale for own, _ in self.scales.classes(runs.groups)):
                self._widen(runs.keep(places).groups, other._lowest(places, scale))
        aligned = other
        for scale, places in sources:
            for wider, some in self.scales.classes(runs.numbers[places]):
                if wider != scale:
                    aligned = other.take(other.everyone()) if aligned is other else aligned
                    aligned._convert(places[some], scale, wider)
        return aligned

    def _lowest(self, groups: Array, scale: Scale) -> Ordinals:
        return Ordinals(self._headers(groups if scale.kind else groups[:0])[:, MIN], scale)

    def _convert(self, groups: Array, scale: Scale, wider: Scale) -> None:
        if scale.kind and wider != scale:
            sizes, states = self.unpacked(groups)
            places = compactor.code_places(states, starts(sizes)[:-1])
            states[places] = scale.convert(states[places], wider)
            self.repack(groups, sizes, states)
        self.scales.set(groups, wider)

    def unpacked(self, groups: Array) -> tuple[Array, Array]:
        """The sizes of some groups' whole states, and those end to end."""
        sizes = HEAD + self._headers(groups)[:, SIZE]
        states = np.empty(sizes.sum(), np.int64)
        _unpack_all(self._held(groups), starts(sizes), states)
        return sizes, states

    def repack(self, groups: Array, sizes: Array, states: Array) -> None:
        self.words.reserve(len(states) + len(groups))
        _pack_all(self.words.buffers, frozen(groups), starts(sizes), states)

    def _headers(self, groups: Array) -> Array:
        headers = np.empty((len(groups), FILLED + 1), np.int64)
        _read_headers(self._held(groups), self._work(groups)[0], headers)
        return headers

    def _work(self, groups: Array) -> tuple[Array, Array]:
        longest = self.words.sizes(groups).max(initial=0) + 1
        return np.empty(HEAD + longest, np.int64), sorting_room(longest)

    def total(self) -> Array:
        return self.totals[self.everyone()]

    def min(self) -> ScaledValues:
        return self._values(self._headers(self.everyone())[:, MIN])

    def max(self) -> ScaledValues:
        return self._values(self._headers(self.everyone())[:, MAX])

    def quantile(self, q: Any) -> ScaledValues:
        qs, many = query_fractions("q", q)
        codes = self._quantiles(qs[None])
        return self._values(codes if many else codes[:, 0])

    def bounds(self, q: Any, confidence: float = 0.95) -> Interval:
        (qs, many), errors = query_fractions("q", q), self.rank_error(confidence)
        shifts = np.where((qs == 0) | (qs == 1), 0, errors[:, None])  # the extremes are exact
        ends = np.hsplit(self._quantiles(np.clip(np.hstack([qs - shifts, qs + shifts]), 0, 1)), 2)
        return Interval(*(self._values(end if many else end[:, 0]) for end in ends))

    def rank_error(self, confidence: float = 0.99) -> Array:
        return compactor.rank_errors(
            self._headers(self.everyone()), checks.fraction("confidence", confidence)
        )

    def rank(self, x: Any) -> Array:
        (column, many), totals = query_column(x), self.total()
        missing, ranks = column.missing(), np.full((len(self), len(column)), np.nan)
        rows = np.arange(len(column)) if missing is None else np.flatnonzero(~missing)
        if totals.any() and len(rows):
            below = self.weight_below_each(column.take(rows), inclusive=True)
            ranks[:, rows] = below / np.where(totals, totals, np.nan)[:, None]
        return ranks if many else ranks[:, 0]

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
            headers = self._headers(groups)
            bounds = starts(headers[:, SIZE] + (headers[:, FILLED] > 0))
            items, weights = np.empty((2, bounds[-1] + 1), np.int64)
            _list_items(self._held(groups), self._work(groups), bounds, items, weights)
            # A value counts for every point from the first one that is past it.
            firsts, lowest, highest = (
                points.count_below(Ordinals(codes, scale), inclusive=not inclusive)
                for codes in (items[:-1], headers[:, MIN], headers[:, MAX])
            )
            steps = np.zeros((len(groups), len(order) + 1), np.int64)
            np.add.at(
                steps, (np.repeat(np.arange(len(groups)), np.diff(bounds)), firsts), weights[:-1]
            )
            sums, places = np.cumsum(steps[:, :-1], axis=1), np.arange(len(order))
            # The extremes are known, even where they are not among the items.
            inside = (lowest[:, None] <= places) & (places < highest[:, None])
            below[groups[:, None], order] = np.where(
                inside, np.clip(sums, 1, headers[:, TOTAL, None] - 1), sums
            )
        return below

    def _quantiles(self, qs: Array) -> Array:
        codes, work = np.zeros((len(self), qs.shape[1]), np.int64), self._work(self.everyone())
        _quantiles(
            self._held(self.everyone()),
            work,
            np.empty((2, len(work[0])), np.int64),
            frozen(qs),
            codes,
        )
        return codes

    def _values(self, codes: Array) -> ScaledValues:
        return ScaledValues(codes, list(self.scales.classes(self.everyone())))

    def canonical(self) -> Arena:
        """A copy of the states, in a form that is fixed by what they hold."""
        states = self.words.take(self.everyone())
        _sort_levels(
            (states.buffers, frozen(self.everyone()), self.key), self._work(self.everyone())
        )
        return states

    def cell_fields(self) -> list[cells.Field]:
        return [*super().cell_fields(), cells.Tag("scales"), cells.List("packed", np.int64)]

    def dump(self) -> dict[str, Any]:
        states = self.canonical()
        packed = dump_lists(states.sizes(self.everyone()), states.gather(self.everyone()))
        return super().dump() | present(packed=packed, scales=self.scales.dump(Scale.dump))

    def load(self, state: Fields) -> None:
        super().load(state)
        everyone = self.everyone()
        self.scales.load(state.child("scales"), Scale.load)
        if state.has("whole"):  # as a lone sketch is stored
            sizes, states = load_lists(state, "whole", np.int64, len(self))
            state.require((sizes >= HEAD).all(), "a state is too short")
            self.repack(everyone, sizes, states)
        else:
            self.words = Arena.of(*load_lists(state, "packed", np.int64, len(self)))
        valid = _all_valid(
            self._held(everyone), self.most, self.n[everyone], self._work(everyone)[0]
        )
        state.require(valid, "the levels are malformed")
        headers = self._headers(everyone)
        self.totals[everyone] = headers[:, TOTAL]
        for scale, groups in self.scales.classes(everyone):
            filled = headers[groups, TOTAL] > 0
            inside = filled.all() and scale.holds(
                headers[groups, MIN].min(), headers[groups, MAX].max()
            )
            state.require(
                inside or (scale == Scale() and not filled.any()), "a value is outside its scale"
            )


@kernel
def _update(
    held: Any,
    bounds: Array,
    codes: Array,
    weights: Any,
    most: int,
    room: int,
    work: Any,
    overfull: Array,
) -> None:
    (arena, groups, key), (state, scratch) = held, work
    for r in range(len(groups)):
        unpack(segment(arena, groups[r]), state, key)
        run = codes[bounds[r] : bounds[r + 1]]
        if weights is None:
            compactor.update(state, run, None, most, room, scratch)
        else:
            compactor.update(state, run, weights[bounds[r] : bounds[r + 1]], most, room, scratch)
        overfull[r] = state[SIZE] > most
        pack(arena, groups[r], state[: HEAD + state[SIZE]])


@kernel
def _compact(held: Any, most: int, work: Any) -> None:
    (arena, groups, key), (state, scratch) = held, work
    for group in groups:
        unpack(segment(arena, group), state, key)
        compactor.compact(state, most, scratch)
        pack(arena, group, state[: HEAD + state[SIZE]])


@kernel
def _merge(
    held: Any, bounds: Array, others: Any, sources: Array, most: int, work: Any, second: Array
) -> None:
    (arena, groups, key), (state, scratch) = held, work
    for r in range(len(groups)):
        unpack(segment(arena, groups[r]), state, key)
        for i in range(bounds[r], bounds[r + 1]):
            unpack(segment(others, sources[i]), second, key)
            room = most * (_PATIENCE if i + 1 < bounds[r + 1] else 1)
            compactor.merge(state, second, most, room, scratch)
        compactor.compact(state, most, scratch)
        pack(arena, groups[r], state[: HEAD + state[SIZE]])


@kernel
def _quantiles(held: Any, work: Any, listed: Array, qs: Array, codes: Array) -> None:
    (arena, groups, key), (state, scratch), items, weights = held, work, listed[0], listed[1]
    for r in range(len(groups)):
        unpack(segment(arena, groups[r]), state, key)
        size = compactor.weighted_items(state, items, weights, scratch)
        for i in range(1, size):
            weights[i] += weights[i - 1]
        for j in range(qs.shape[1] if size else 0):
            q, low, high = qs[min(r, len(qs) - 1), j], 0, size - 1
            while low < high:  # the first item whose inclusive rank reaches q
                middle = (low + high) // 2
                if weights[middle] / state[TOTAL] < q:
                    low = middle + 1
                else:
                    high = middle
            codes[r, j] = items[low]
            if q in (0.0, 1.0):
                codes[r, j] = state[MAX] if q else state[MIN]


@kernel
def _list_items(held: Any, work: Any, bounds: Array, items: Array, weights: Array) -> None:
    (arena, groups, key), (state, scratch) = held, work
    for r in range(len(groups)):
        unpack(segment(arena, groups[r]), state, key)
        compactor.weighted_items(state, items[bounds[r] :], weights[bounds[r] :], scratch)


@kernel
def _read_headers(held: Any, state: Array, headers: Array) -> None:
    arena, groups, key = held
    for r in range(len(groups)):
        packed = segment(arena, groups[r])
        unpack(packed[: HEAD + 1], state, key)
        copy_words(state[: headers.shape[1]], headers[r])


@kernel
def _unpack_all(held: Any, bounds: Array, states: Array) -> None:
    arena, groups, key = held
    for r in range(len(groups)):
        unpack(segment(arena, groups[r]), states[bounds[r] :], key)


@kernel
def _pack_all(arena: Any, groups: Array, bounds: Array, states: Array) -> None:
    for r in range(len(groups)):
        pack(arena, groups[r], states[bounds[r] : bounds[r + 1]])


@kernel
def _sort_levels(held: Any, work: Any) -> None:
    (arena, groups, key), (state, scratch) = held, work
    for group in groups:
        unpack(segment(arena, group), state, key)
        compactor.sort_levels(state, scratch)
        pack(arena, group, state[: HEAD + state[SIZE]])


@kernel
def _all_valid(held: Any, most: int, n: Array, state: Array) -> bool:
    arena, groups, key = held
    for r in range(len(groups)):
        packed = segment(arena, groups[r])
        size = compactor.packed_items(packed)
        if size < 0:
            return False
        unpack(packed, state, key)
        filled = state[TOTAL] > 0
        if not compactor.is_valid(state[: HEAD + size], most, n[r]) or filled != (len(packed) > 0):
            return False
    return True
