"""Reservoirs for any number of groups."""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from mergeable.codec.fields import Fields, present
from mergeable.core.arrays import Array, run_sums, starts
from mergeable.core.sorting import ascend_within
from mergeable.engine import cells
from mergeable.engine.flat import FIRST, Flat, check_merged_totals, check_totals
from mergeable.engine.lists import dump_lists, load_lists
from mergeable.engine.pergroup import Numbers
from mergeable.engine.runs import Runs
from mergeable.engine.tags import Tags
from mergeable.hashing.random import REMEMBERED, shared_stream_error
from mergeable.ingest.blocks import Block
from mergeable.ingest.columns import Column
from mergeable.sampling.packing import PackedRows, pack_column
from mergeable.sampling.reservoir.samples import Samples
from mergeable.sampling.rows import unpack_rows
from mergeable.sampling.schema import Schema

_NOT_DRAWN = -1.0


class Entries(NamedTuple):
    """The entries of all groups, end to end. Within a group, the keys ascend."""

    sizes: Array
    keys: Array
    weights: Array
    rows: PackedRows

    @property
    def bounds(self) -> Array:
        return starts(self.sizes)

    def to_list(self) -> list[Any]:
        return unpack_rows(self.rows.data)


class ReservoirGroups(Flat):
    queries = ("total", "sample")
    states: Samples

    def __init__(self, k: int) -> None:
        super().__init__(Samples(k))
        self.k = k
        self.totals = Numbers(np.float64)
        # A full reservoir draws how much weight will pass before the next row enters. That jump
        # depends on the threshold, so it is forgotten whenever the threshold moves.
        self.jumps = Numbers(np.float64, _NOT_DRAWN)
        self.weighted = Numbers(np.uint8)  # This is 1 once a weight has been other than 1.
        self.schemas: Tags[Schema] = Tags(Schema(), Schema.join)

    def start(self, groups: Array, model: Self, identities: Array) -> None:
        self.states.branch(groups, model.states.lone_key, identities)

    def check(self, runs: Runs, block: Block) -> None:
        check_totals(self.totals[runs.groups], runs, block.weights, block.reach())
        self.schemas.check(runs.groups, Schema.of(block.values))

    def fold(self, runs: Runs, block: Block) -> None:
        weights = None if block.weights is None else runs.arrange(block.weights)
        sizes, keys, places = self.states.draw(runs, weights, self.totals, self.jumps)
        if len(places):
            rows = pack_column(block.values, places if runs.in_order else runs.rows[places])
            entering = np.ones(len(places)) if weights is None else weights[places]
            self.states.admit(runs.groups, sizes, keys, entering, rows)
        self.schemas.join(runs.groups, Schema.of(block.values))
        if weights is not None and not self.weighted[runs.groups].all():
            self.weighted[runs.groups[np.logical_or.reduceat(weights != 1, runs.bounds[:-1])]] = 1

    def skip(self, groups: Array, values: Column) -> None:
        """Even an empty sample knows the columns of the table that it is from."""
        empty = groups[self.n[groups] == 0]
        for schema, places in list(self.schemas.classes(empty)):
            if not schema.names:
                self.schemas.set(empty[places], Schema.of(values))

    def check_other(self, runs: Runs, other: Self) -> None:
        if not self.states.merge(runs, other.states, only_check=True):
            raise shared_stream_error()
        check_merged_totals(self.totals, runs, other.totals)
        self.schemas.check_merge(runs, other.schemas)

    def merge(self, runs: Runs, other: Self) -> None:
        # A jump stays good only if all the entries come from one reservoir.
        sources = runs.reduce(np.add, other.filled().astype(np.int64))
        is_inherited = (sources == 1) & (self.states.counts(runs.groups) == 0)
        inherited = runs.reduce(np.maximum, other.jumps[other.everyone()])
        jumps = np.where(is_inherited, inherited, _NOT_DRAWN)
        self.jumps[runs.groups[sources > 0]] = jumps[sources > 0]
        self.states.merge(runs, other.states)
        self.totals.merge(runs, other.totals)
        self.weighted.merge(runs, other.weighted, np.maximum)
        self.schemas.merge(runs, other.schemas)

    def filled(self) -> Array:
        return self.states.counts(self.everyone()) > 0

    def shrink_to(self, model: Self) -> None:
        """The rows with the smallest keys stay, which is all that a smaller reservoir holds."""
        entries = self.entries()
        self.k = model.k
        self._replace(entries, self.states.streams())
        self.jumps[np.flatnonzero(entries.sizes > self.k + 1)] = _NOT_DRAWN

    def entries(self, *, with_thresholds: bool = True) -> Entries:
        sizes = np.minimum(self.states.counts(self.everyone()), self.k + with_thresholds)
        keys, weights, lengths, data = self.states.read(sizes)
        return Entries(sizes, keys, weights, PackedRows(lengths, data))

    def _replace(self, entries: Entries, streams: tuple[Array, Array, Array, Array]) -> None:
        self.states = Samples(self.k)
        self.states.resize(len(self))
        self.states.set_streams(*streams)
        self.states.admit(self.everyone(), *entries)

    def total(self) -> Array:
        return self.totals[self.everyone()]

    def sample(self) -> Entries:
        return self.entries(with_thresholds=False)

    # `Decayed` calls these two on a lone reservoir. Keys are logarithms, so rows keep their order
    # even once their weights are too small for a float. Such a weight is held as `lightest`.

    def fade(self, half_lives: float, lightest: float) -> None:
        """Halve every weight so many times."""
        entries = self.entries()
        if len(entries.keys):
            factor = 2.0**-half_lives
            entries.keys[:] += min(half_lives, 1e300) * math.log(2)
            entries.weights[:] = np.maximum(entries.weights * factor, lightest)
            self._replace(entries, self.states.streams())
            self._set_faded_total(self.totals.at(0) * factor)

    def fold_faded(self, block: Block, ages: Array, faded: Array, lightest: float) -> None:
        """Take in rows that are so many half-lives old, and whose weights have `faded` by then."""
        weights = np.ones(len(block)) if block.weights is None else block.weights
        rows = np.flatnonzero(weights)
        keys = np.log(self.states.lone_exponentials(len(block))[rows]) - np.log(weights[rows])
        keys += np.minimum(ages[rows], 1e300) * math.log(2)
        is_many = len(keys) > self.k
        best = np.argpartition(keys, self.k)[: self.k + 1] if is_many else np.arange(len(keys))
        best = best[np.argsort(keys[best], kind="stable")]
        entering = np.maximum(faded[rows[best]], lightest)
        packed = pack_column(block.values, rows[best])
        self.states.admit(FIRST, np.array([len(best)]), keys[best], entering, packed)
        self.schemas.join(FIRST, Schema.of(block.values))
        self._set_faded_total(self.totals.at(0) + float(faded.sum()))

    def _set_faded_total(self, total: float) -> None:
        self.totals[FIRST] = max(total, float(self.entries().weights.sum()))
        self.jumps[FIRST] = _NOT_DRAWN
        self.weighted[FIRST] = 1

    def cell_fields(self) -> list[cells.Field]:
        return [
            *super().cell_fields(),
            cells.Number("key", np.uint64),
            cells.Number("position"),
            cells.List("used", np.uint64),
            cells.Number("total", np.float64),
            cells.Number("jump", np.float64, _NOT_DRAWN),
            cells.Number("weighted"),
            cells.Tag("schemas"),
            cells.List("keys", np.float64),
            cells.List("weights", np.float64, small=True),
            cells.Rows("rows", beside="keys"),
        ]

    def dump(self) -> dict[str, Any]:
        sizes, keys, weights, rows = self.entries()
        stream_keys, positions, other_counts, others = self.states.streams()
        weighted = self.weighted[self.everyone()] > 0
        return super().dump() | present(
            key=stream_keys,
            position=positions if positions.any() else None,
            used=dump_lists(other_counts, others),
            total=self.totals.dump(),
            jump=self.jumps.dump(),
            weighted=self.weighted.dump(),
            keys=dump_lists(sizes, keys),
            weights=dump_lists(sizes * weighted, weights[np.repeat(weighted, sizes)]),
            rows=rows.dump(),
            schemas=self.schemas.dump(Schema.dump),
        )

    def load(self, state: Fields) -> None:
        super().load(state)
        streams = _load_streams(state, len(self))
        self.totals.load(state, "total")
        self.jumps.load(state, "jump", _NOT_DRAWN, math.inf)
        self.weighted.load(state, "weighted", 0, 1)
        self.schemas.load(state.child("schemas"), Schema.load)
        sizes, keys = load_lists(state, "keys", np.float64, len(self))
        descents = np.flatnonzero(keys[1:] < keys[:-1]) + 1
        is_first = np.zeros(len(keys) + 1, bool)
        is_first[starts(sizes)] = True
        weights = self._load_weights(state, sizes)
        state.require(np.isfinite(keys).all() and is_first[descents].all(), "keys out of order")
        state.require(streams[1][sizes > 0].all(), "rows without draws")
        jumps = self.jumps[self.everyone()]
        may_jump = (jumps >= 0) & (sizes > self.k)
        state.require(((jumps == _NOT_DRAWN) | may_jump).all(), "a jump without a threshold")
        rows = PackedRows.load(state.child("rows"), len(keys))
        self._replace(Entries(sizes, keys, weights, rows), streams)

    def _load_weights(self, state: Fields, sizes: Array) -> Array:
        """Every entry's weight, checked against its group's count and total."""
        n = self.n[self.everyone()]
        totals = self.total()
        weighted = self.weighted[self.everyone()] > 0
        listed, stored = load_lists(state, "weights", np.float64, len(self))
        state.require((listed == sizes * weighted).all(), "weights has the wrong length")
        most = np.minimum(self.k + 1, n)
        fits = np.where(weighted, sizes <= most, sizes == most)
        state.require(fits.all(), "a wrong number of rows")
        state.require(np.isclose(totals, n, 1e-9, 0)[~weighted].all(), "total is not n")
        limits = np.repeat(totals, sizes)
        weights = np.ones(len(limits))
        weights[np.repeat(weighted, sizes)] = stored
        state.require(((weights > 0) & (weights <= limits)).all(), "a weight is out of range")
        # A reservoir that is not full holds all of its total.
        shares = np.where(sizes, run_sums(weights / limits, starts(sizes)), totals == 0)
        adds_up = (shares < 1.000001) & ((sizes > self.k) | (shares > 0.999999))
        state.require(adds_up.all(), "a wrong total")
        return weights


def _load_streams(state: Fields, count: int) -> tuple[Array, Array, Array, Array]:
    """The arguments of `Samples.set_streams`."""
    keys = state.array("key", np.uint64, count)
    positions = np.zeros(count, np.int64)
    if state.has("position"):
        positions = state.array("position", np.int64, count)
    state.require(((positions >= 0) & (positions <= 2**62)).all(), "position is out of range")
    sizes, others = load_lists(state, "used", np.uint64, count)
    merged = np.flatnonzero(sizes)
    state.require(positions[merged].all(), "streams without draws")
    ascend = ascend_within(others, sizes) and (others[starts(sizes)[merged]] > keys[merged]).all()
    state.require(ascend and (sizes < REMEMBERED).all(), "bad list of streams")
    return keys, positions, sizes, others
