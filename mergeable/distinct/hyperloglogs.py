"""HyperLogLog for any number of groups."""

import math
from statistics import NormalDist
from typing import Any, Self

import numpy as np

from mergeable.codec.fields import Fields, present
from mergeable.core import checks
from mergeable.core.arrays import Array, frozen, starts
from mergeable.core.interval import Interval
from mergeable.core.jit import inline, inline_view, kernel, u64
from mergeable.core.sorting import ascend_within
from mergeable.distinct import hashset, registers
from mergeable.distinct.counters import DistinctCounters
from mergeable.distinct.dialects import OURS
from mergeable.distinct.dialects.dialect import Encoded
from mergeable.distinct.hashset import NO_LIMIT, collect, unite
from mergeable.distinct.pooling import pool_sets
from mergeable.distinct.registers import Shape
from mergeable.engine import cells
from mergeable.engine.arena import Arena, allot, put, segment
from mergeable.engine.lists import dump_lists, load_lists
from mergeable.engine.runs import Runs
from mergeable.values.hashing import OPEN, Sieve
from mergeable.values.murmur import murmur_coupons

_SAME_COUPON = 1 / (3 * 2**26)  # the chance that two values share one


class HyperLogLogs(DistinctCounters):
    """A group's segment is its ascending hashes while it has few. From then on it is dense: its
    registers, which take more words than the hashes could.
    """

    def __init__(self, precision: int, seed: int, hash: str) -> None:
        super().__init__(seed, hash)
        self.shape = Shape.of(precision, hash != OURS)

    def _fold_hashes(self, groups: Array, bounds: Array, hashes: Array) -> None:
        self.add(groups, bounds, hashes)

    def _fold_sifted(self, groups: Array, hashes: Array) -> None:
        if (dense := self._registers_of(groups.item())) is None:
            super()._fold_sifted(groups, hashes)
        else:
            registers.note_all(dense, self.shape, hashes)

    def _fold_encoded(self, runs: Runs, values: Encoded) -> None:
        coupons = murmur_coupons(values.keys, self.seed)
        if coupons.max() == NO_LIMIT:
            counted = np.flatnonzero(coupons != NO_LIMIT)
            runs, coupons = runs.keep(counted), coupons[counted]
        self.add(runs.groups, runs.bounds, runs.arrange(coupons))

    def _registers_of(self, group: int) -> Array | None:
        words = self.sets.view(group)
        return words.view(np.uint8) if len(words) > self.shape.most else None

    def _sieve(self, group: int) -> Sieve:
        """A hash changes nothing unless its rank is above the lowest register."""
        dense, spare = self._registers_of(group), 64 - self.shape.precision
        lowest = 0 if dense is None else int(dense.min())
        if lowest <= 1:  # too few would be stopped to be worth the test
            return OPEN
        return Sieve(2**spare - 1, 2**spare >> lowest)

    def filled(self) -> Array:
        return self.fewest() > 0

    def shrink_to(self, model: Self) -> None:
        filled = np.flatnonzero(self.filled())
        finer = self.take(filled)
        self.shape = model.shape
        self.sets = Arena()
        self.sets.resize(len(self))
        if len(filled):
            self.merge(Runs.of(filled, len(self)), finer)

    def merge(self, runs: Runs, other: Self) -> None:
        """The other's precision may be higher, which is how `shrink_to` lowers it."""
        dense = other.is_dense()
        if dense.any():
            sources = np.flatnonzero(dense)
            self.sets.reserve(self._dense_words() * min(len(sources), len(runs)))
            _add_registers(self.sets.buffers, self.shape, runs.numbers, other.sets.buffers, sources)
        hashes, bounds = hashset.stored_by_run(runs, other.sets, ~dense)
        self.add(runs.groups, bounds, hashes)
        self.uncounted.merge(runs, other.uncounted, np.maximum)

    def merge_cells(self, runs: Runs, spans: cells.Spans, blank: Self) -> bool:
        if self.shape.coupons:
            return False
        if pool := pool_sets(self, runs, spans, blank.shape.most, NO_LIMIT):
            self.add(runs.groups, pool.bounds, pool.hashes)
        return pool is not None

    def add(self, groups: Array, bounds: Array, hashes: Array) -> None:
        """Take a run of hashes, or of coupons, into each group."""
        most, held, new = self.shape.most, self.sets.sizes(groups), bounds[1:] - bounds[:-1]
        sizes = (held + new)[held <= most]
        self.sets.reserve(np.where(sizes > most, self._dense_words(), sizes).sum())
        longest = min(sizes.max(initial=0), most + 1)
        scratch = *hashset.collecting_room(longest), np.empty(2 * longest, u64)
        _add_hashes(self.sets.buffers, self.shape, groups, bounds, frozen(hashes), scratch)

    def _dense_words(self) -> int:
        return 1 << self.shape.precision - 3

    def is_dense(self) -> Array:
        return self.sets.sizes(self.everyone()) > self.shape.most

    def fewest(self) -> Array:
        """How many distinct values there are at least."""
        return self._read()[1].astype(np.int64)

    def estimate(self) -> Array:
        raw, least, most = self._read()
        if self.shape.coupons:
            raw += np.rint(self._hidden())
        return np.clip(raw, least, most)

    def bounds(self, confidence: float = 0.95) -> Interval:
        tail = (1 - checks.fraction("confidence", confidence)) / 2
        m, (raw, least, most) = 1 << self.shape.precision, self._read()
        factor = math.exp(NormalDist().inv_cdf(1 - tail) * 1.04 / math.sqrt(m) * (1 + 1 / m))
        lower, upper = np.floor(raw / factor), np.ceil(raw * factor)
        if self.shape.coupons:
            from scipy.special import pdtrik

            sparse = ~self.is_dense()
            hidden, kinds = np.unique(self._hidden()[sparse], return_inverse=True)
            for end, chance in (lower, tail), (upper, 1 - tail):  # the hidden ones are Poisson
                more = np.nan_to_num(np.ceil(pdtrik(chance, hidden)))
                end[sparse] = raw[sparse] + more[kinds]
        return Interval(np.clip(lower, least, most), np.clip(upper, least, most))

    def _hidden(self) -> Array:
        """While coupons are kept: how many values are expected to have shared another's."""
        sizes = np.where(self.is_dense(), 0, self.sets.sizes(self.everyone()))
        return sizes * (sizes - 1) / 2 * _SAME_COUPON

    def _read(self) -> Array:
        """Each group's raw estimate, and the least and the most that its count can be."""
        readings = np.empty((3, len(self)))
        _read(self.sets.buffers, self.shape, self.n[self.everyone()], readings)
        if not self.uncounted.untouched:
            readings[2, self.uncounted[self.everyone()] > 0] = np.inf
        return readings

    def cell_fields(self) -> list[cells.Field]:
        return [
            *super().cell_fields(),
            cells.List("hashes", u64),
            cells.List("registers", np.uint8),
            cells.Extras((cells.Number("uncounted"),)),
        ]

    def dump(self) -> dict[str, Any]:
        dense = self.is_dense()
        words = self.sets.gather(np.flatnonzero(dense))
        sizes = np.where(dense, 0, self.sets.sizes(self.everyone()))
        return super().dump() | present(
            hashes=dump_lists(sizes, self.sets.gather(np.flatnonzero(~dense)).view(u64)),
            registers=dump_lists(*packed_registers(dense, words, self.shape.precision)),
            uncounted=self.uncounted.dump(),
        )

    def load(self, state: Fields) -> None:
        super().load(state)
        self.uncounted.load(state, "uncounted", 0, int(self.shape.coupons))
        sizes, hashes = load_lists(state, "hashes", u64, len(self))
        lengths, data = load_lists(state, "registers", np.uint8, len(self))
        dense, n, shape = np.flatnonzero(lengths), self.n[self.everyone()], self.shape
        few = (sizes <= np.minimum(n, shape.most)).all()
        state.require(few and not sizes[dense].any(), "too many hashes")
        state.require(ascend_within(hashes, sizes), "the hashes are not ascending")
        low, high = (2**26, 2**32) if shape.coupons else (0, NO_LIMIT)
        state.require(((hashes >= low) & (hashes < high)).all(), "a hash is out of range")
        state.reserve(len(dense) << shape.precision)
        state.reserve(1 << shape.precision, later=True)
        self.sets = Arena.of(sizes, hashes)
        if len(dense):
            self.sets.reserve(self._dense_words() * len(dense))
            whole = _unpack(self.sets.buffers, shape, dense, starts(lengths), data)
            state.require(whole, "a register is out of range")
            state.require(
                (self.fewest() <= n).all(), "more registers are set than values were seen"
            )


def packed_registers(dense: Array, words: Array, precision: int) -> tuple[Array, Array]:
    """For storing: each group's length and all their bytes, from the dense groups' registers."""
    lengths, rows = np.zeros(len(dense), np.int64), words.view(np.uint8).reshape(-1, 1 << precision)
    data = np.empty(len(rows) + rows.size * 3 // 2, np.uint8)
    _pack(rows, np.flatnonzero(dense), lengths, data)
    return lengths, data[: lengths.sum()]


@inline_view
def _registers(arena: Any, group: int) -> Any:
    return segment(arena, group).view(np.uint8)


@inline
def _make_dense(arena: Any, group: int, shape: Shape) -> None:
    hashes = segment(arena, group).view(np.uint64)
    allot(arena, group, 1 << shape.precision - 3)
    words = segment(arena, group)
    for i in range(len(words)):
        words[i] = 0
    registers.note_all(words.view(np.uint8), shape, hashes)


@inline
def _outgrows(hashes: Array, start: int, stop: int, most: int, slots: Array) -> bool:
    """A quick proof that a run has more than `most` distinct hashes: its first set as many bits."""
    bits, last, count = slots[: max(most // 2, 1)], min(stop, start + most + most // 4), 0
    for i in range(len(bits)):
        bits[i] = 0
    for i in range(start, last):
        h = hashes[u64(i)]
        word, bit = (h >> u64(6)) & u64(len(bits) - 1), u64(1) << (h & u64(63))
        count += (bits[word] & bit) == 0
        bits[word] |= bit
    return count > most


@kernel
def _add_hashes(
    arena: Any, shape: Shape, groups: Array, bounds: Array, hashes: Array, scratch: Any
) -> None:
    (slots, found, _, united), most = scratch, shape.most
    for r in range(len(groups)):
        group, start, stop = groups[r], bounds[r], bounds[r + 1]
        held = segment(arena, group).view(np.uint64)
        if len(held) <= most and start < stop:
            count = most + 1
            if stop - start <= most or not _outgrows(hashes, start, stop, most, slots):
                _, count = collect(hashes, start, stop, u64(0), u64(NO_LIMIT), scratch)
            if count <= most:
                count = unite(held, found[:count], u64(NO_LIMIT), united)
            if count <= most:
                put(arena, group, united[:count].view(np.int64))
                continue
            _make_dense(arena, group, shape)
        registers.note_all(_registers(arena, group), shape, hashes[start:stop])


@kernel
def _add_registers(arena: Any, shape: Shape, groups: Array, others: Any, sources: Array) -> None:
    for source in sources:
        if len(segment(arena, groups[source])) <= shape.most:
            _make_dense(arena, groups[source], shape)
        registers.raise_to(_registers(arena, groups[source]), shape, _registers(others, source))


@kernel
def _read(arena: Any, shape: Shape, n: Array, readings: Array) -> None:
    raw, least, most = readings[0], readings[1], readings[2]
    for group in range(len(n)):
        raw[group] = least[group] = len(segment(arena, group))
        most[group] = n[group] if shape.coupons or raw[group] > shape.most else raw[group]
        if raw[group] > shape.most:
            raw[group], filled = registers.estimate(_registers(arena, group), shape.top)
            # DataSketches may have used registers from the start.
            least[group] = filled if shape.coupons else max(filled, shape.most + 1)


@kernel
def _pack(rows: Array, groups: Array, lengths: Array, data: Array) -> None:
    end = 0
    for i in range(len(groups)):
        lengths[groups[i]] = registers.pack(rows[i], data[end:])
        end += lengths[groups[i]]


@kernel
def _unpack(arena: Any, shape: Shape, groups: Array, bounds: Array, data: Array) -> bool:
    whole = True
    for group in groups:
        allot(arena, group, 1 << shape.precision - 3)
        own = data[bounds[group] : bounds[group + 1]]
        whole &= registers.unpack(own, _registers(arena, group), shape.top)
    return whole
