"""Count-Min's kernels, and its tables for many groups, most of which are nearly empty.

A group's segment starts with a length in bytes. Those list its counters that are not zero, each as
two varints: the gap since the one before, and its bits. A group that has filled a quarter of its
table has the length -1 and the whole table instead.
"""

import math
from typing import Any, Self

import numpy as np

from mergeable.codec.fields import Fields, present
from mergeable.core.arrays import Array, starts
from mergeable.core.interval import Interval
from mergeable.core.jit import address, by_types, copy_bytes, i64, inline, kernel, u64
from mergeable.core.numba_sorting import sort, sorting_room
from mergeable.core.varints import read_varint, unzigzag, write_varint, zigzag
from mergeable.engine import cells
from mergeable.engine.arena import Arena, allot, copy_words, segment
from mergeable.engine.flat import FIRST, Flat, check_merged_totals, check_totals, run_totals
from mergeable.engine.lists import dump_lists, load_lists
from mergeable.engine.pergroup import Numbers
from mergeable.engine.runs import Runs
from mergeable.ingest.batches import query_keys
from mergeable.ingest.blocks import Block
from mergeable.ingest.weights import weight_at
from mergeable.protocol.linear import column
from mergeable.protocol.lookups import in_both_forms
from mergeable.values.hashing import hash_keys

_WHOLE = -1
_MOST_BYTES = 16  # of one listed counter


def columns_room() -> Array:
    """The scratch for `add`: few enough to stay in the fastest cache beside a row of counters."""
    return np.empty(1024, np.uint32)


@kernel
def add(table: Array, width: int, hashes: Array, weights: Array | None, columns: Array) -> None:
    """Add to one counter in each row of a flat table, for each hash."""
    for start in range(0, len(hashes), len(columns)):
        run = hashes[start : start + len(columns)]
        for row in range(len(table) // width):
            for i in range(len(run)):  # a loop of its own, which vectorises
                columns[i] = column(run[i], row, width)
            counters = table[row * width :]
            for i in range(len(run)):
                counters[columns[i]] += weight_at(weights, start + i)


@kernel
def smallest_counters(table: Array, width: int, hashes: Array, estimates: Array) -> None:
    for row in range(len(table) // width):
        for i in range(len(hashes)):
            counter = table[u64(row * width) + column(hashes[i], row, width)]
            if row == 0 or counter < estimates[i]:
                estimates[i] = counter


class CountMins(Flat):
    queries = ("total", "estimate", "bounds")

    def __init__(self, blank: Any) -> None:
        super().__init__()
        self._blank, self._size = blank, blank.depth * blank.width
        self.tables, self.totals = Arena(), Numbers(blank.dtype)
        self.removed, self.reaches = Numbers(np.float64), Numbers(np.float64)  # as a lone sketch's

    def hold(self, sketch: Any) -> None:
        """Become one group with a lone sketch's state."""
        self.resize(1)
        self.n[FIRST], self.nulls[FIRST] = sketch._n, sketch._nulls
        self.totals[FIRST] = sketch._total
        self.removed[FIRST] = sketch._removed
        self.reaches[FIRST] = sketch._reach
        if sketch._table.size:
            words = np.append(_WHOLE, sketch._table.view(np.int64))
            self.tables = Arena.of(np.array([len(words)]), words)

    def sketch(self, group: int) -> Any:
        sketch = self._blank.copy()
        sketch._n = self.n.at(group)
        sketch._nulls = self.nulls.at(group)
        sketch._total = self.totals.at(group)
        sketch._removed, sketch._reach = self.removed.at(group), self.reaches.at(group)
        if sketch._n:
            sketch._table = sketch._full()
            _spread_one(self.tables.buffers, group, sketch._table.reshape(-1))
        return sketch

    def check(self, runs: Runs, block: Block) -> None:
        check_totals(self.totals, runs, block.weights, block.reach())
        for r in self._near_overflow(runs, runs.sizes * block.heaviest):
            rows = runs.rows[runs.bounds[r] : runs.bounds[r + 1]]
            self.sketch(runs.groups[r])._check(block.take(rows))

    def fold(self, runs: Runs, block: Block) -> None:
        hashes = runs.arrange(block.hashes(self._blank.seed))
        weights = None if block.weights is None else runs.arrange(block.weights)
        work = self._make_room(runs.groups, runs.sizes * self._blank.depth)
        _fold(
            self.tables.buffers,
            runs.groups,
            runs.bounds,
            self._blank.width,
            hashes,
            weights,
            work,
            columns_room(),
        )
        self.totals.add(runs.groups, run_totals(runs, block.weights))
        self.reaches.add(runs.groups, runs.sizes * block.heaviest)
        if self._blank.dtype == "float64" and block.weights is not None:
            self._remove(runs.groups, -runs.reduce(np.add, np.minimum(block.weights, 0)))

    def check_other(self, runs: Runs, other: Self) -> None:
        check_merged_totals(self.totals, runs, other.totals)
        for r in self._near_overflow(runs, runs.reduce(np.add, other.reaches[other.everyone()])):
            self.sketch(runs.groups[r]).merge(
                *map(other.sketch, runs.rows[runs.bounds[r] : runs.bounds[r + 1]])
            )

    def merge(self, runs: Runs, other: Self) -> None:
        work = self._make_room(
            runs.groups, runs.reduce(np.add, other._most_counters(other.everyone()))
        )
        _merge(self.tables.buffers, runs.groups, runs.bounds, other.tables.buffers, runs.rows, work)
        self.totals.merge(runs, other.totals)
        self.reaches.merge(runs, other.reaches)
        self._remove(runs.groups, runs.reduce(np.add, other.removed[other.everyone()]))

    def shrink_to(self, model: Self) -> None:
        everyone = self.everyone()
        factor = self._blank.width // model._blank.width
        with np.errstate(over="ignore"):
            reaches = self.reaches[everyone] * factor
        for group in np.flatnonzero(reaches >= self._blank._safe()).tolist():
            lone = self.sketch(group)
            lone._shrink_to(model._blank)  # It raises if a counter would overflow.
            reaches[group] = lone._reach
        finer = self.tables
        counters = self._most_counters(everyone)
        wide = self._work(counters.max(initial=0))[:2]
        self._blank = model._blank
        self._size = model._size
        self.reaches[everyone] = reaches
        self.tables = Arena()
        self.tables.resize(len(self))
        if counters.any():
            work = self._make_room(everyone, counters)
            _shrink(self.tables.buffers, finer.buffers, len(self), factor, wide, work)

    def _remove(self, groups: Array, weights: Array) -> None:
        self.removed[groups] = np.minimum(self.removed[groups] + weights, 1e307)

    def _near_overflow(self, runs: Runs, more: Array) -> Array:
        """The runs, if any, that need a lone sketch's exact check."""
        with np.errstate(over="ignore"):
            return np.flatnonzero(self.reaches[runs.groups] + more >= self._blank._safe())

    def _are_whole(self, groups: Array) -> Array:
        return self.tables.first_words(groups) == _WHOLE

    def _most_counters(self, groups: Array) -> Array:
        return np.minimum(4 * np.maximum(self.tables.sizes(groups) - 1, 0), self._size)

    def _make_room(self, groups: Array, more: Array) -> tuple[Array, ...]:
        counters = self._most_counters(groups) + more
        words = np.where(counters > self._size // 4, self._size, counters * _MOST_BYTES // 8) + 3
        self.tables.reserve(words[~self._are_whole(groups)].sum())
        return self._work(counters.max(initial=0))

    def _work(self, counters: Any) -> tuple[Array, ...]:
        """An empty table, and room to list, sort and write so many of its counters."""
        listed = min(counters, self._size // 4) + 1
        table = np.zeros(self._size, self._blank.dtype)
        return (
            table,
            np.empty(listed, np.int64),
            sorting_room(listed),
            np.empty(listed * _MOST_BYTES, np.uint8),
        )

    def total(self) -> Array:
        return self.totals[self.everyone()]

    @in_both_forms
    def estimate(self, item: Any) -> Array:
        keys, many = query_keys(item)
        estimates = np.zeros((len(self), keys.size), self._blank.dtype)
        hashes, work = hash_keys(keys, self._blank.seed), self._work(self._size)
        _estimate(self.tables.buffers, work, self._blank.width, hashes, estimates)
        if (missing := keys.missing()) is not None:
            estimates[:, missing] = 0
        return estimates if many else estimates[:, 0]

    @in_both_forms
    def bounds(self, item: Any, confidence: float = 0.95) -> Interval:
        everyone = self.everyone()
        counts = self.n[everyone], self.total(), self.removed[everyone]
        lower, upper = self._blank._around(self.estimate(item).T, confidence, *counts)
        return Interval(lower.T, upper.T)

    def cell_fields(self) -> list[cells.Field]:
        return [
            *super().cell_fields(),
            cells.Number("total", self._blank.dtype),
            cells.Number("removed", np.float64),
            cells.List("counters", np.uint8),
        ]

    def dump(self) -> dict[str, Any]:
        sizes, lengths = self.tables.sizes(self.everyone()), np.empty(len(self), np.int64)
        data = np.empty(
            (sizes * np.where(self._are_whole(self.everyone()), _MOST_BYTES, 8)).sum(), np.uint8
        )
        _dump(self.tables.buffers, self._work(0)[0], lengths, data)
        counters = dump_lists(lengths, data[: lengths.sum()])
        return super().dump() | present(
            total=self.totals.dump(), removed=self.removed.dump(), counters=counters
        )

    def load(self, state: Fields) -> None:
        super().load(state)
        state.reserve(8 * self._size, later=True)
        self.totals.load(state, "total", -np.finfo(np.float64).max)
        self.removed.load(state, "removed", 0.0, 1e307 if self._blank.dtype == "float64" else 0.0)
        lengths, data = load_lists(state, "counters", np.uint8, len(self))
        everyone, totals, reaches = self.everyone(), self.total(), np.empty(len(self))
        state.require(
            self.n[everyone][(lengths > 0) | (totals != 0)].all(), "counts without values"
        )
        self.tables.reserve((lengths // 8 + 2).sum())
        shape = self._blank.depth, self._blank.width
        whole = self._blank.dtype == "int64"
        valid = _load(self.tables.buffers, starts(lengths), data, shape, totals, whole, reaches)
        state.require(valid, "a table is malformed, or a row does not add up to the total")
        self.reaches[everyone] = reaches


@by_types
def _counter(table: Any, bits: Any) -> Any:
    """The counter, of the table's type, that has these bits."""
    if table.dtype.name == "float64":
        return lambda table, bits: i64(bits).view(np.float64)
    return lambda table, bits: bits


@inline
def _is_whole(words: Array) -> bool:
    return bool(len(words) > 0 and words[0] == _WHOLE)


@inline
def _spread(words: Array, table: Array, places: Array, count: int) -> int:
    """Add a segment's counters to a table, and list their places after `count` others.

    Returns the new count, which is more than `places` holds if not all are listed.
    """
    if _is_whole(words):
        whole = words[1:].view(table.dtype)
        for i in range(len(table)):
            table[i] += whole[i]
        return len(places) + 1
    at, place = address(words) + 8, -1
    stop = at + (words[0] if len(words) else 0)
    while at < stop:
        gap, at = read_varint(at, stop)
        bits, at = read_varint(at, stop)
        place += i64(gap) + 1
        table[u64(place)] += _counter(table, unzigzag(bits))
        if count < len(places):
            places[u64(count)] = place
        count += 1
    return count


@inline
def _list(table: Array, place: int, last: int, at: int) -> int:
    return write_varint(
        write_varint(at, place - last - 1), zigzag(table.view(np.int64)[u64(place)])
    )


@inline
def _gather(arena: Any, group: int, work: Any, count: int) -> None:
    """Move the work table's counters into a group's segment, and so leave the table empty."""
    table, places, room, data = work
    if count > len(places):
        count = 0
        for place in range(len(table)):
            if table[place] != 0:
                places[min(count, len(places) - 1)] = place
                count += 1
        if count > len(table) // 4:
            allot(arena, group, 1 + len(table))
            segment(arena, group)[0] = _WHOLE
            copy_words(table.view(np.int64), segment(arena, group)[1:])
            for place in range(len(table)):
                table[place] = 0
            return
    sort(places[:count], None, room)
    at, last = address(data), -1
    for place in places[:count]:
        if table[u64(place)] != 0:
            at, last = _list(table, place, last, at), place
        table[u64(place)] = 0
    _keep(arena, group, address(data), at - address(data))


@inline
def _keep(arena: Any, group: int, start: int, length: int) -> None:
    allot(arena, group, (length + 15) // 8 if length else 0)
    if length:
        segment(arena, group)[0] = length
        copy_bytes(start, address(segment(arena, group)) + 8, length)


@kernel
def _fold(
    arena: Any,
    groups: Array,
    bounds: Array,
    width: int,
    hashes: Array,
    weights: Any,
    work: Any,
    columns: Array,
) -> None:
    table, places = work[0], work[1]
    for r in range(len(groups)):
        words, run = segment(arena, groups[r]), hashes[bounds[r] : bounds[r + 1]]
        target = words[1:].view(table.dtype) if _is_whole(words) else table
        count = 0 if _is_whole(words) else _spread(words, table, places, 0)
        if weights is None:
            add(target, width, run, None, columns)
        else:
            add(target, width, run, weights[bounds[r] : bounds[r + 1]], columns)
        if _is_whole(words):
            continue
        depth = len(table) // width
        if count + depth * len(run) <= len(places):
            for row in range(depth):
                for i in range(len(run)):
                    places[u64(count + row * len(run) + i)] = row * width + i64(
                        column(run[i], row, width)
                    )
        _gather(arena, groups[r], work, count + depth * len(run))


@inline
def _next_counter(at: int, stop: int, place: int, table: Array) -> tuple[int, int, Any]:
    """The address after a listed counter, its place and its value; at last, the table's end."""
    if at >= stop:
        return at, len(table), _counter(table, 0)
    gap, at = read_varint(at, stop)
    bits, at = read_varint(at, stop)
    return at, place + i64(gap) + 1, _counter(table, unzigzag(bits))


@inline
def _add_lists(a: Array, b: Array, table: Array, data: Array) -> int:
    """List the sum of two segments that are lists, and return its length. `table` stays empty."""
    stop_a = address(a) + 8 + (a[0] if len(a) else 0)
    stop_b = address(b) + 8 + (b[0] if len(b) else 0)
    at_a, place_a, value_a = _next_counter(address(a) + 8, stop_a, -1, table)
    at_b, place_b, value_b = _next_counter(address(b) + 8, stop_b, -1, table)
    at, last = address(data), -1
    while min(place_a, place_b) < len(table):
        place = min(place_a, place_b)
        if place_a == place:
            table[u64(place)] += value_a
            at_a, place_a, value_a = _next_counter(at_a, stop_a, place, table)
        if place_b == place:
            table[u64(place)] += value_b
            at_b, place_b, value_b = _next_counter(at_b, stop_b, place, table)
        if table[u64(place)] != 0:
            at, last = _list(table, place, last, at), place
        table[u64(place)] = 0
    return at - address(data)


@kernel
def _merge(
    arena: Any, groups: Array, bounds: Array, others: Any, sources: Array, work: Any
) -> None:
    table, places = work[0], work[1]
    for r in range(len(groups)):
        words, first = segment(arena, groups[r]), segment(others, sources[bounds[r]])
        short = 4 * (len(words) + len(first)) <= len(table) // 4  # so the sum is a list too
        if short and bounds[r + 1] - bounds[r] == 1:
            _keep(arena, groups[r], address(work[3]), _add_lists(words, first, table, work[3]))
            continue
        target = words[1:].view(table.dtype) if _is_whole(words) else table
        count = 0 if _is_whole(words) else _spread(words, table, places, 0)
        for source in sources[bounds[r] : bounds[r + 1]]:
            count = _spread(segment(others, source), target, places, count)
        if not _is_whole(words):
            _gather(arena, groups[r], work, count)


@kernel
def _shrink(arena: Any, finer: Any, groups: int, factor: int, wide: Any, work: Any) -> None:
    """Sum each `factor` neighbours of the finer tables, and leave out the rows that do not fit."""
    wide_table, wide_places = wide
    table, places = work[0], work[1]
    for group in range(groups):
        listed = _spread(segment(finer, group), wide_table, wide_places, 0)
        all_listed = listed <= len(wide_places)
        count = 0
        for i in range(listed if all_listed else len(wide_table)):
            source = wide_places[i] if all_listed else i
            target = source // factor
            if target < len(table) and wide_table[source] != 0:
                table[target] += wide_table[source]
                if count < len(places):
                    places[count] = target
                count += 1
            wide_table[source] = 0
        _gather(arena, group, work, count)


@kernel
def _spread_one(arena: Any, group: int, table: Array) -> None:
    _spread(segment(arena, group), table, arena[1][:0], 0)


@kernel
def _estimate(arena: Any, work: Any, width: int, hashes: Array, estimates: Array) -> None:
    table, places = work[0], work[1]
    for group in range(len(estimates)):
        words = segment(arena, group)
        if _is_whole(words):
            smallest_counters(words[1:].view(table.dtype), width, hashes, estimates[group])
            continue
        count = _spread(words, table, places, 0)
        smallest_counters(table, width, hashes, estimates[group])
        for i in range(count if count <= len(places) else len(table)):
            table[places[i] if count <= len(places) else i] = 0


@kernel
def _dump(arena: Any, like: Array, lengths: Array, data: Array) -> None:
    at = address(data)
    for group in range(len(lengths)):
        words, start = segment(arena, group), at
        if _is_whole(words):
            table, last = words[1:].view(like.dtype), -1
            for place in range(len(table)):
                if table[place] != 0:
                    at, last = _list(table, place, last, at), place
        elif len(words):
            copy_bytes(address(words) + 8, at, words[0])
            at += words[0]
        lengths[group] = at - start


@kernel
def _load(
    arena: Any, bounds: Array, data: Array, shape: Any, totals: Array, whole: bool, reaches: Array
) -> bool:
    depth, width = shape
    for group in range(len(totals)):
        at, stop = address(data) + bounds[group], address(data) + bounds[group + 1]
        _keep(arena, group, at, stop - at)
        place, row, row_sum, reach = -1, 0, _counter(totals, 0), 0.0
        while row < depth:
            counter, place = _counter(totals, 0), place + 1
            if at < stop:
                gap, at = read_varint(at, stop)
                bits, at = read_varint(at, stop)
                counter = _counter(totals, unzigzag(bits))
                if (
                    at > stop
                    or gap >= u64(depth * width - place)
                    or not 0 < abs(float(counter)) < math.inf
                ):
                    return False
                place += i64(gap)
            else:
                place = depth * width
            while row < depth and place >= (row + 1) * width:
                if whole and row_sum != totals[group]:
                    return False
                row, row_sum = row + 1, _counter(totals, 0)
            row_sum, reach = row_sum + counter, max(reach, abs(float(counter)))
        reaches[group] = reach
    return True
