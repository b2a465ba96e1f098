"""Reservoirs for any number of groups."""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from mergeable.codec.fields import Fields, present
from mergeable.core.arrays import Array, frozen, ranges, run_sums, starts
from mergeable.core.heap import heap_push, heap_replace
from mergeable.core.jit import inline, kernel, u64
from mergeable.engine import cells
from mergeable.engine.flat import FIRST, Flat, check_merged_totals, check_totals
from mergeable.engine.lists import dump_lists, load_lists
from mergeable.engine.pergroup import Numbers
from mergeable.engine.records import Records
from mergeable.engine.runs import Runs
from mergeable.engine.tags import Tags
from mergeable.hashing.random import random_exponential, random_uniform
from mergeable.ingest.blocks import Block
from mergeable.ingest.columns import Column
from mergeable.sampling.packing import dump_packed, load_packed, pack_column
from mergeable.sampling.rows import unpack_rows
from mergeable.sampling.schema import Schema
from mergeable.sampling.streams import Streams
from mergeable.values.keys import Keys

_NO_WEIGHTS = frozen([], np.float64)


class Held(NamedTuple):
    """The rows of some groups, end to end. Group r's lie from `bounds[r]` to `bounds[r + 1]`."""

    bounds: Array
    keys: Array  # logarithms, so that any weight works; ascending within a group
    weights: Array
    rows: Keys  # packed


class Samples(NamedTuple):
    bounds: Array
    rows: Keys

    def to_list(self) -> list[Any]:
        return unpack_rows(Keys.concatenate([self.rows]).data)


class Reservoirs(Flat):
    """A group holds the rows with its k + 1 smallest keys. The last is only a threshold."""

    queries = ("total", "sample")

    def __init__(self, k: int) -> None:
        super().__init__()
        self.k, self.held, self.streams = k, Records(2), Streams()
        self.totals = Numbers(np.float64)
        # The weight to pass over before a row enters, once drawn.
        self.jumps = Numbers(np.float64, -1)
        self.weighted = Numbers(np.uint8)  # 1 once a weight has been other than 1
        self.schemas: Tags[Schema] = Tags(Schema(), Schema.join)

    def start(self, groups: Array, model: Self, identities: Array) -> None:
        self.streams.branch(groups, model.streams.keys.at(0), identities)

    def check(self, runs: Runs, block: Block) -> None:
        check_totals(self.totals, runs, block.weights, block.reach())
        self.schemas.check(runs.groups, Schema.of(block.values))

    def fold(self, runs: Runs, block: Block) -> None:
        groups, old = runs.groups, self.read(runs.groups)
        weights = _NO_WEIGHTS if block.weights is None else runs.arrange(block.weights)
        sizes = np.minimum(np.diff(old.bounds + runs.bounds), self.k + 1)
        numbers, picks = np.empty((2, sizes.sum())), np.empty(sizes.sum(), np.int64)
        bounds, longest = np.zeros(len(runs) + 1, np.int64), sizes.max()
        state = self.jumps[groups], self.totals[groups], self.streams.positions[groups]
        heap = np.empty(longest), np.empty(longest, np.int64)
        result = bounds, numbers, picks
        _offer_all(
            tuple(old[:3]),
            runs.bounds,
            weights,
            self.k + 1,
            self.streams.keys[groups],
            state,
            heap,
            result,
        )
        self.jumps[groups], self.totals[groups], positions = state
        self.streams.advance(groups, positions)
        self.schemas.join(groups, Schema.of(block.values))
        if len(weights) and not self.weighted[groups].all():
            self.weighted[groups[np.logical_or.reduceat(weights != 1, runs.bounds[:-1])]] = 1

        # Only the rows that have entered are packed.
        entered = np.flatnonzero(picks[: bounds[-1]] >= old.rows.size)
        if len(entered):
            places = picks[entered] - old.rows.size
            new = pack_column(block.values, places if runs.in_order else runs.rows[places])
            picks[entered] = old.rows.size + np.arange(len(entered))
            self.held.write(groups, bounds, numbers, picks[: bounds[-1]], old.rows, new)

    def skip(self, groups: Array, values: Column) -> None:
        """Even an empty sample knows the columns of the table that it is from."""
        for schema, places in list(self.schemas.classes(empty := groups[self.n[groups] == 0])):
            if not schema.names:
                self.schemas.set(empty[places], Schema.of(values))

    def check_other(self, runs: Runs, other: Self) -> None:
        self.streams.require_independent(runs, other.streams)
        check_merged_totals(self.totals, runs, other.totals)
        self.schemas.check_merge(runs, other.schemas)

    def merge(self, runs: Runs, other: Self) -> None:
        # Where the threshold moves, the jump must be drawn again.
        filled = other.held.counts(other.everyone()) > 0
        sources, own = runs.reduce(np.add, filled.astype(np.int64)), self.held.counts(runs.groups)
        inherited = runs.reduce(np.maximum, other.jumps[other.everyone()])
        jumps = np.where((sources == 1) & (own == 0), inherited, -1.0)
        self.jumps[runs.groups[sources > 0]] = jumps[sources > 0]
        self.held.merge_least(runs, other.held, self.k + 1)
        self.streams.merge(runs, other.streams)
        self.totals.merge(runs, other.totals)
        self.weighted.merge(runs, other.weighted, np.maximum)
        self.schemas.merge(runs, other.schemas)

    def filled(self) -> Array:
        return self.held.counts(self.everyone()) > 0

    def shrink_to(self, model: Self) -> None:
        """The rows with the smallest keys stay, which is all that a smaller reservoir holds."""
        self.k = model.k
        overfull = np.flatnonzero(self.held.counts(self.everyone()) > self.k + 1)
        if not len(overfull):
            return
        bounds, keys, weights, rows = self.read(overfull)
        sizes = np.full(len(overfull), self.k + 1)
        kept = ranges(bounds[:-1], sizes)
        self.replace(overfull, Held(starts(sizes), keys[kept], weights[kept], rows.take(kept)))
        self.jumps[overfull] = -1  # The threshold has moved, so the jump is drawn again.

    def fade(self, half_lives: float, lightest: float) -> None:
        """For a lone reservoir: halve every weight so many times, but not below `lightest`."""
        if (held := self.read(FIRST)).rows.size:
            factor = 2.0**-half_lives
            keys = held.keys + min(half_lives, 1e300) * math.log(2)
            weights = np.maximum(held.weights * factor, lightest)
            self.replace(FIRST, held._replace(keys=keys, weights=weights))
            self._set_faded_total(self.totals.at(0) * factor)

    def fold_faded(self, block: Block, ages: Array, faded: Array, lightest: float) -> None:
        """For a lone reservoir: take in rows that are so many half-lives old."""
        weights = np.ones(len(block)) if block.weights is None else block.weights
        rows, draws = np.flatnonzero(weights), np.empty(len(block))
        _exponentials(draws, u64(self.streams.keys.at(0)), self.streams.positions.at(0))
        self.streams.advance(FIRST, self.streams.positions[FIRST] + len(block))
        keys = np.log(draws[rows]) - np.log(weights[rows])
        keys += np.minimum(ages[rows], 1e300) * math.log(2)
        best = np.argpartition(keys, self.k)[: self.k + 1] if len(keys) > self.k else slice(None)
        keys, rows = keys[best], rows[best]
        self.admit(keys, np.maximum(faded[rows], lightest), pack_column(block.values, rows))
        self.schemas.join(FIRST, Schema.of(block.values))
        self._set_faded_total(self.totals.at(0) + float(faded.sum()))

    def _set_faded_total(self, total: float) -> None:
        self.totals[FIRST] = max(total, float(self.read(FIRST).weights.sum()))
        self.jumps[FIRST], self.weighted[FIRST] = -1, 1

    def admit(self, keys: Array, weights: Array, rows: Keys) -> None:
        """For a lone reservoir: offer rows whose keys have been drawn."""
        more, order = Records(2), np.argsort(keys, kind="stable")
        more.resize(1)
        more.write(
            FIRST, np.array([0, len(keys)]), np.stack([keys, weights])[:, order], order, rows
        )
        self.held.merge_least(Runs.one(1), more, self.k + 1)

    def read(self, groups: Array) -> Held:
        bounds, numbers, rows = self.held.read(groups)
        keys, weights = numbers.view(np.float64)
        return Held(bounds, keys, weights, rows)

    def replace(self, groups: Array, held: Held) -> None:
        numbers = np.stack([held.keys, held.weights])
        self.held.write(groups, held.bounds, numbers, np.arange(held.rows.size), held.rows)

    def total(self) -> Array:
        return self.totals[self.everyone()]

    def sample(self) -> Samples:
        bounds, _, _, rows = self.read(self.everyone())
        sizes = np.minimum(np.diff(bounds), self.k)
        return Samples(starts(sizes), rows.take(ranges(bounds[:-1], sizes)))

    def cell_fields(self) -> list[cells.Field]:
        return [
            *super().cell_fields(),
            cells.Number("key", u64),
            cells.Number("position"),
            cells.List("used", u64),
            cells.Number("total", np.float64),
            cells.Number("jump", np.float64, -1.0),
            cells.Number("weighted"),
            cells.Tag("schemas"),
            cells.List("keys", np.float64),
            cells.List("weights", np.float64, small=True),
            cells.Rows("rows", beside="keys"),
        ]

    def dump(self) -> dict[str, Any]:
        bounds, keys, weights, rows = self.read(self.everyone())
        sizes, weighted = np.diff(bounds), self.weighted[self.everyone()]
        return (
            super().dump()
            | self.streams.dump()
            | present(
                total=self.totals.dump(),
                jump=self.jumps.dump(),
                weighted=self.weighted.dump(),
                keys=dump_lists(sizes, keys),
                weights=dump_lists(sizes * weighted, weights[np.repeat(weighted > 0, sizes)]),
                rows=dump_packed(rows),
                schemas=self.schemas.dump(Schema.dump),
            )
        )

    def load(self, state: Fields) -> None:
        super().load(state)
        self.streams.load(state)
        self.totals.load(state, "total")
        self.jumps.load(state, "jump", -1.0, math.inf)
        self.weighted.load(state, "weighted", 0, 1)
        self.schemas.load(state.child("schemas"), Schema.load)
        everyone, totals = self.everyone(), self.total()
        n, weighted, jumps = self.n[everyone], self.weighted[everyone] > 0, self.jumps[everyone]
        sizes, keys = load_lists(state, "keys", np.float64, len(self))
        listed, stored = load_lists(state, "weights", np.float64, len(self))
        state.require((listed == sizes * weighted).all(), "weights has the wrong length")
        bounds, weights, most = starts(sizes), np.ones(len(keys)), np.minimum(self.k + 1, n)
        weights[np.repeat(weighted, sizes)] = stored
        state.require(
            np.where(weighted, sizes <= most, sizes == most).all(), "a wrong number of rows"
        )
        state.require(np.isclose(totals, n, 1e-9, 0)[~weighted].all(), "total is not n")
        descents = np.flatnonzero(keys[1:] < keys[:-1]) + 1
        firsts = np.zeros(len(keys) + 1, bool)
        firsts[bounds] = True
        state.require(np.isfinite(keys).all() and firsts[descents].all(), "keys out of order")
        limits = np.repeat(totals, sizes)
        state.require(((weights > 0) & (weights <= limits)).all(), "a weight is out of range")
        shares = np.where(sizes, run_sums(weights / limits, bounds), totals == 0)
        state.require(
            ((shares < 1.000001) & ((sizes > self.k) | (shares > 0.999999))).all(), "a wrong total"
        )
        state.require(self.streams.positions[everyone][sizes > 0].all(), "rows without draws")
        state.require(
            ((jumps == -1) | ((jumps >= 0) & (sizes > self.k))).all(), "a jump without a threshold"
        )
        self.replace(
            everyone, Held(bounds, keys, weights, load_packed(state.child("rows"), len(keys)))
        )


@kernel
def _offer_all(
    old: Any,
    bounds: Array,
    weights: Array,
    capacity: int,
    streams: Array,
    state: Any,
    heap: Any,
    result: Any,
) -> None:
    """Offer each run of rows to its group. The result is the groups' bounds, the keys and weights
    of the rows that are held, and each one's pick among the old rows and the new.
    """
    (old_bounds, old_keys, old_weights), (jumps, totals, positions) = old, state
    (keys, held), (ends, numbers, picks) = heap, result
    for r in range(len(streams)):
        size = old_bounds[r + 1] - old_bounds[r]
        for i in range(size):  # descending keys are a heap
            held[i] = old_bounds[r + 1] - 1 - i
            keys[i] = old_keys[held[i]]
        size, jumps[r], totals[r], positions[r] = _offer(
            heap,
            (size, jumps[r], totals[r], positions[r]),
            capacity,
            streams[r],
            (bounds[r], bounds[r + 1], len(old_keys)),
            weights,
        )
        ends[r + 1] = ends[r] + size
        for last in range(size - 1, -1, -1):
            pick, place = held[0], ends[r] + last
            new_weight = (
                weights[pick - len(old_keys)] if len(weights) and pick >= len(old_keys) else 1.0
            )
            numbers[0, place], picks[place] = keys[0], pick
            numbers[1, place] = old_weights[pick] if pick < len(old_keys) else new_weight
            heap_replace(keys, held, last, keys[last], held[last])


@inline
def _offer(heap: Any, state: Any, capacity: int, stream: Any, rows: Any, weights: Array) -> Any:
    """Offer some rows to a heap, and return its new size, jump, total and stream position."""
    (keys, held), (size, jump, total, position), (i, stop, first_pick) = heap, state, rows
    if not len(weights):
        total += stop - i
    while i < stop:
        if size == capacity:
            if jump < 0:
                jump = math.exp(math.log(random_exponential(stream, position)) - keys[0])
                position += 1
            i, jump, total = _pass_over(weights, i, stop, jump, total)
            if i == stop:
                break
        weight = weights[i] if len(weights) else 1.0
        total += weight if len(weights) else 0.0
        log_weight = math.log(weight) if weight != 1 else 0.0
        if size == capacity:  # the row enters, so its key is drawn from below the threshold
            chance = -math.expm1(-math.exp(log_weight + keys[0]))
            draw = max(-math.log1p(-random_uniform(stream, position) * chance), 5e-324)
            heap_replace(keys, held, size, math.log(draw) - log_weight, first_pick + i)
            jump, position = -1.0, position + 1
        elif weight > 0:
            key = math.log(random_exponential(stream, position)) - log_weight
            heap_push(keys, held, size, key, first_pick + i)
            size, position = size + 1, position + 1
        i += 1
    return size, jump, total, position


@inline
def _pass_over(weights: Array, i: int, stop: int, jump: float, total: float) -> Any:
    """Skip rows until their weight would exceed the jump."""
    if not len(weights):
        skipped = int(min(jump, float(stop - i)))
        return i + skipped, jump - skipped, total
    while i < stop and weights[u64(i)] <= jump:
        jump -= weights[u64(i)]
        total += weights[u64(i)]
        i += 1
    return i, jump, total


@kernel
def _exponentials(draws: Array, stream: Any, position: int) -> None:
    for i in range(len(draws)):
        draws[i] = random_exponential(stream, position + i)
