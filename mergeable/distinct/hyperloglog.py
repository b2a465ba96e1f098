"""HyperLogLog: distinct counts in the least memory."""

import math
from statistics import NormalDist
from typing import Any, Self

import numpy as np

from mergeable.core import checks
from mergeable.core.arena import Arena, allot, put, segment
from mergeable.core.arrays import Array, starts
from mergeable.core.fields import Fields, present
from mergeable.core.interval import Interval, estimated
from mergeable.core.jit import inline, inline_view, kernel, u64
from mergeable.core.pergroup import dump_lists, load_lists, one_list
from mergeable.core.runs import Runs
from mergeable.core.sorting import ascend_within
from mergeable.core.turns import in_turn
from mergeable.distinct import hashset, registers
from mergeable.distinct.hashset import NO_LIMIT, collect, unite
from mergeable.distinct.pooling import pool_sets
from mergeable.ingest.batches import Batch
from mergeable.ingest.blocks import Block
from mergeable.ingest.weights import Weights
from mergeable.protocol import cells
from mergeable.protocol.buffered import Buffered
from mergeable.protocol.flat import FIRST, Flat, OneGroup, weighted
from mergeable.values.hashing import OPEN, Sieve


class HyperLogLog(OneGroup, Buffered):
    """Counts distinct values with a relative error of about 1.04 / sqrt(2^precision).

    That is 0.8% by default, in 16 kB of memory and 8 kB stored. Up to 2^precision / 16 distinct
    values it keeps their hashes instead, and is exact and smaller. The state does not depend on
    the order of values or merges. Sketches of unequal precision merge to the lower. No answer is
    above the number of values seen, or below the number known to be distinct. A value whose
    weight is zero is absent.

    For intersections and differences, use `KMV`.

    Args:
        precision: The base-2 logarithm of the number of registers, from 4 to 24.
        seed: The hash's seed. Only sketches with the same seed merge.

    >>> HyperLogLog().update(["ann", "bo", "ann"]).estimate()
    2.0
    >>> 100_000 in HyperLogLog().update(list(range(100_000)) * 2).bounds(0.99)
    True

    Flajolet, Fusy, Gandouet and Meunier, "HyperLogLog", 2007; the estimator is from Ertl, "New
    cardinality estimation algorithms for HyperLogLog sketches", 2017.
    """

    _weights = Weights.REALS
    _may_differ = ("precision",)

    def __init__(self, precision: int = 14, *, seed: int = 0) -> None:
        self.precision = checks.integer("precision", precision, 4, 24)
        self.seed = checks.seed(seed)
        self._hold(HyperLogLogs(self.precision, self.seed))

    @classmethod
    def from_error(cls, epsilon: float, delta: float = 0.05, *, seed: int = 0) -> Self:
        """A sketch within a factor 1 +- `epsilon` of the truth with probability 1 - `delta`."""
        z = NormalDist().inv_cdf(1 - checks.fraction("delta", delta) / 2)
        needed = (1.04 * z / checks.fraction("epsilon", epsilon)) ** 2
        return cls(max(math.ceil(math.log2(needed)), 4), seed=seed)

    @in_turn
    def estimate(self) -> float:
        """The number of distinct values."""
        return self._flat.estimate().item()

    @in_turn
    def bounds(self, confidence: float = 0.95) -> Interval:
        """Bounds that hold the number of distinct values with probability `confidence`."""
        return Interval(*(end.item() for end in self._flat.bounds(confidence)))

    def __or__(self, other: Self) -> Self:
        return self + other

    def _merge(self, other: Self) -> None:
        super()._merge(other)
        self._narrow(precision=self._flat.precision)

    def _takes_long_blocks(self, batch: Batch) -> bool:
        return batch.values.is_light()

    def _headline(self) -> str:
        return f"{'about ' if self._flat.is_dense().item() else ''}{self.estimate():,.0f} distinct"

    def _summary(self) -> dict[str, Any]:
        return {"distinct": estimated(self.estimate(), self.bounds())}

    def _dump(self) -> dict[str, Any]:
        if not self._flat.is_dense().item():
            return {"hashes": self._flat.sets.gather(FIRST).view(u64)}
        data, end = self._flat.dump()["registers"]["values"], 1 + 2 ** (self.precision - 1)
        return {"registers": {"base": data[0], "nibbles": data[1:end], "high": data[end:]}}

    def _load(self, state: Fields) -> None:
        if not state.has("registers"):
            return self._load_columns(state, hashes=one_list(state.get("hashes", np.ndarray)))
        stored = state.child("registers")
        base = np.array([stored.integer("base", 0, 64)], np.uint8)
        nibbles = stored.array("nibbles", np.uint8, 2 ** (self.precision - 1))
        data = np.concatenate([base, nibbles, stored.array("high", np.uint8)])
        self._load_columns(state, registers=one_list(data))


class HyperLogLogs(Flat):
    """A group's segment is its ascending hashes while it has few. From then on it is dense: its
    registers, which take twice the words that the hashes could.
    """

    queries = ("estimate", "bounds")

    def __init__(self, precision: int, seed: int) -> None:
        super().__init__()
        self.precision, self.seed, self.sets = precision, seed, Arena()

    def fold(self, runs: Runs, block: Block) -> None:
        runs, block = weighted(runs, block)
        if len(runs) > 1:
            self._add(runs.groups, runs.bounds, runs.arrange(block.hashes(self.seed)))
        elif len(runs):
            group = runs.groups.item()
            for hashes in block.sift(self.seed, lambda: self._sieve(group), self.n.at(group)):
                if (dense := self._registers_of(group)) is None:
                    self._add(runs.groups, np.array([0, len(hashes)]), hashes)
                else:
                    registers.note_all(dense, self.precision, hashes)

    def _registers_of(self, group: int) -> Array | None:
        words = self.sets.view(group)
        return words.view(np.uint8) if len(words) > self._most() else None

    def _sieve(self, group: int) -> Sieve:
        """A hash changes nothing unless its rank is above the lowest register."""
        dense, spare = self._registers_of(group), 64 - self.precision
        lowest = 0 if dense is None else int(dense.min())
        return (
            Sieve(2**spare - 1, 2**spare >> lowest) if lowest > 1 else OPEN
        )  # or it stops too few

    def merge(self, runs: Runs, other: Self) -> None:
        if other.precision < self.precision:
            finer = self.take(self.everyone())
            self.precision, self.sets = other.precision, Arena()
            self.sets.resize(len(self))
            self.merge(Runs.of(self.everyone(), len(self)), finer)
        dense = other.is_dense()
        if dense.any():
            sources = np.flatnonzero(dense)
            self.sets.reserve(2 * self._most() * min(len(sources), len(runs)))
            _add_registers(
                self.sets.buffers, self.precision, runs.numbers, other.sets.buffers, sources
            )
        hashes, bounds = hashset.stored_by_run(runs, other.sets, ~dense)
        self._add(runs.groups, bounds, hashes)

    def merge_cells(self, runs: Runs, spans: cells.Spans, blank: Self) -> bool:
        if pool := pool_sets(self, runs, spans, blank._most(), NO_LIMIT):
            self._add(runs.groups, pool.bounds, pool.hashes)
        return pool is not None

    def _add(self, groups: Array, bounds: Array, hashes: Array) -> None:
        most, held, new = self._most(), self.sets.sizes(groups), bounds[1:] - bounds[:-1]
        sizes = (held + new)[held <= most]
        self.sets.reserve(np.where(sizes > most, 2 * most, sizes).sum())
        longest = min(sizes.max(initial=0), most + 1)
        scratch = *hashset.collecting_room(longest), np.empty(2 * longest, u64)
        _add_hashes(self.sets.buffers, self.precision, groups, bounds, hashes, scratch)

    def _most(self) -> int:
        """How many hashes a group keeps."""
        return 1 << self.precision - 4

    def is_dense(self) -> Array:
        return self.sets.sizes(self.everyone()) > self._most()

    def estimate(self) -> Array:
        raw, least, most = self._read()
        return np.clip(raw, least, most)

    def bounds(self, confidence: float = 0.95) -> Interval:
        z = NormalDist().inv_cdf((1 + checks.fraction("confidence", confidence)) / 2)
        m, (raw, least, most) = 1 << self.precision, self._read()
        factor = math.exp(z * 1.04 / math.sqrt(m) * (1 + 1 / m))
        ends = np.floor(raw / factor), np.ceil(raw * factor)
        return Interval(*(np.clip(end, least, most) for end in ends))

    def _read(self) -> Array:
        """Each group's raw estimate, and the least and the most that its count can be."""
        readings = np.empty((3, len(self)))
        _read(self.sets.buffers, self.precision, self.n[self.everyone()], readings)
        return readings

    def cell_fields(self) -> list[cells.Field]:
        return [
            *super().cell_fields(),
            cells.List("hashes", u64),
            cells.List("registers", np.uint8),
        ]

    def dump(self) -> dict[str, Any]:
        dense = self.is_dense()
        packed = packed_registers(dense, self.sets.gather(np.flatnonzero(dense)), self.precision)
        sizes = np.where(dense, 0, self.sets.sizes(self.everyone()))
        hashes = dump_lists(sizes, self.sets.gather(np.flatnonzero(~dense)).view(u64))
        return super().dump() | present(hashes=hashes, registers=dump_lists(*packed))

    def load(self, state: Fields) -> None:
        super().load(state)
        sizes, hashes = load_lists(state, "hashes", u64, len(self))
        lengths, data = load_lists(state, "registers", np.uint8, len(self))
        dense, n = np.flatnonzero(lengths), self.n[self.everyone()]
        state.require(
            (sizes <= np.minimum(n, self._most())).all() and not sizes[dense].any(),
            "too many hashes",
        )
        state.require(
            ascend_within(hashes, sizes) and (hashes < NO_LIMIT).all(),
            "the hashes are not ascending",
        )
        state.reserve(len(dense) << self.precision)
        state.reserve(1 << self.precision, later=True)
        self.sets = Arena.of(sizes, hashes)
        if len(dense):
            self.sets.reserve(2 * self._most() * len(dense))
            whole = _unpack(self.sets.buffers, self.precision, dense, starts(lengths), data)
            state.require(whole, "a register is out of range")
            state.require(
                (self._read()[1] <= n).all(), "more registers are set than values were seen"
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
def _make_dense(arena: Any, group: int, precision: int) -> None:
    hashes = segment(arena, group).view(np.uint64)
    allot(arena, group, 1 << precision - 3)
    words = segment(arena, group)
    for i in range(len(words)):
        words[i] = 0
    for h in hashes:
        registers.note(words.view(np.uint8), precision, h)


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
    arena: Any, precision: int, groups: Array, bounds: Array, hashes: Array, scratch: Any
) -> None:
    (slots, found, _, united), most = scratch, 1 << precision - 4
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
            _make_dense(arena, group, precision)
        registers.note_all(_registers(arena, group), precision, hashes[start:stop])


@kernel
def _add_registers(arena: Any, precision: int, groups: Array, others: Any, sources: Array) -> None:
    for source in sources:
        if len(segment(arena, groups[source])) <= 1 << precision - 4:
            _make_dense(arena, groups[source], precision)
        registers.raise_to(_registers(arena, groups[source]), _registers(others, source))


@kernel
def _read(arena: Any, precision: int, n: Array, readings: Array) -> None:
    raw, least, most = readings[0], readings[1], readings[2]
    for group in range(len(n)):
        raw[group] = least[group] = most[group] = len(segment(arena, group))
        if raw[group] > 1 << precision - 4:
            raw[group], filled = registers.estimate(_registers(arena, group), precision)
            least[group], most[group] = max(filled, (1 << precision - 4) + 1), n[group]


@kernel
def _pack(rows: Array, groups: Array, lengths: Array, data: Array) -> None:
    end = 0
    for i in range(len(groups)):
        lengths[groups[i]] = registers.pack(rows[i], data[end:])
        end += lengths[groups[i]]


@kernel
def _unpack(arena: Any, precision: int, groups: Array, bounds: Array, data: Array) -> bool:
    whole = True
    for group in groups:
        allot(arena, group, 1 << precision - 3)
        whole &= registers.unpack(
            data[bounds[group] : bounds[group + 1]], _registers(arena, group), precision
        )
    return whole
