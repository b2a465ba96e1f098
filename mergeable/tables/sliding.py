"""The merges of many overlapping windows of a column's rows, at a constant cost for each.

Neighbouring windows form a block, and all contain one row, the block's pivot. So each is the merge
of a suffix of the rows before the pivot and a prefix of those from it on. One scan gives all those
suffixes and prefixes. No row comes twice in a window, so this suits every sketch.

Van Herk, "A fast algorithm for local minimum and maximum filters", 1992; the scan is from Brent and
Kung, "A regular layout for parallel adders", 1982.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from mergeable.compose.groups.flat import FlatGroups
from mergeable.core.arrays import Array, is_increasing, ranges, starts
from mergeable.core.errors import SketchError
from mergeable.engine.flat import Flat
from mergeable.engine.runs import Runs
from mergeable.protocol.groupable import OneGroup
from mergeable.tables.cells import Cells
from mergeable.tables.merging import merge_cells, plan_merge
from mergeable.tables.packing import end_to_end, flat_cells
from mergeable.tables.pieces import MOST_CELLS, Place
from mergeable.values.keys import Keys

# The windows are merged a piece at a time. A piece has about so many bytes of cells, so that it
# stays in the cache. But it has enough windows to be worth its Python calls, if they are not huge.
_PIECE_BYTES = 2**22
_HUGE_BYTES = 2**25
_ENOUGH_WINDOWS = 512
_FEWEST_WINDOWS = 4
_GROWTH = 64  # A window's cell is taken to be at most so many times the largest cell of a row.


def merge_windows(cells: Keys, place: Place, firsts: Array) -> Keys:
    """For each row, the merge of the cells from `firsts[row]` to its own. It is null if all are."""
    present = np.flatnonzero(cells.all_kinds())
    firsts = np.searchsorted(present, firsts)
    stops = np.searchsorted(present, np.arange(cells.size), "right")
    is_filled = firsts < stops
    if not is_filled.any():
        return Keys.of_nulls(cells.size)
    column = _Column(cells.take(present), present, place)
    merged = _merge_ranges(column, firsts[is_filled], stops[is_filled])
    kinds = merged.kinds[:1] * is_filled
    return Keys.of_bytes(kinds, merged.offsets[starts(is_filled)], merged.data)


@dataclass
class _Column:
    """Cells that are not null, each with a row of the table that went into it."""

    values: Keys
    rows: Array  # These give the order in which cells merge, and name them in errors.
    place: Place

    def take(self, places: Array) -> "_Column":
        return _Column(self.values.take(places), self.rows[places], self.place)

    def cells(self) -> Cells:
        return Cells(self.values, lambda place: self.place(self.rows[place]))

    def merged_runs(self, sizes: Array) -> "_Column":
        """A cell for each run of neighbours."""
        rows = self.rows[starts(sizes)[:-1]]
        numbers = np.repeat(np.arange(len(sizes)), sizes)
        return _Column(merge_cells(self.cells(), numbers, rows.astype(np.uint64)), rows, self.place)

    def merge(self, targets: Array, sources: Array) -> None:
        """Merge each source into its target, with the earlier of the two first."""
        is_earlier = self.rows[sources] < self.rows[targets]
        pairs = np.where(is_earlier, (sources, targets), (targets, sources)).T.ravel()
        merged = self.take(pairs).merged_runs(np.full(len(targets), 2))
        self.values = self.values.replaced(targets, merged.values)

    def written(self, places: Array) -> Keys:
        return Keys.concatenate([self.values.take(places)])


class _Opened:
    """As a `_Column`, for cells of one flat template. They stay open between merges."""

    def __init__(self, template: OneGroup, flat: Flat) -> None:
        self._groups = FlatGroups(template)
        self._groups.flat = flat

    def take(self, places: Array) -> "_Opened":
        return _Opened(self._groups.template, self._groups.flat.take(places))

    def merge(self, targets: Array, sources: Array) -> None:
        plan = partial(plan_merge, self._groups, Runs(targets, np.ones(len(targets), np.int64)))
        self._groups.flat.read_in_place(sources, lambda others: plan(others)())
        self._groups.settle()

    def written(self, places: Array) -> Keys:
        return self._groups.flat.read_in_place(places, partial(flat_cells, self._groups.template))


def _merge_ranges(column: _Column, firsts: Array, stops: Array) -> Keys:
    """A cell for each range of the column. None is empty, and their stops never descend."""
    sizes = column.values.lengths()
    largest = int(sizes.max())
    ends = starts(sizes)
    window_bytes = ends[stops] - ends[firsts]
    most_windows = max(min(_ENOUGH_WINDOWS, _HUGE_BYTES // largest), _FEWEST_WINDOWS)
    shares = np.minimum(window_bytes, _GROWTH * largest) / _PIECE_BYTES
    shares = np.clip(shares, 1 / MOST_CELLS, 1 / most_windows)
    # A piece opens the rows over which either end of its windows moves.
    moves = np.abs(np.diff(firsts, prepend=0)) + np.diff(stops, prepend=0)
    pieces = np.cumsum(shares * np.maximum(moves / 2, 1)).astype(np.int64)
    bounds = np.flatnonzero(np.diff(pieces, prepend=-1, append=-1))
    expected_bytes = int(np.minimum(window_bytes, largest).sum())
    return end_to_end(_pieces(column, firsts, stops, bounds), expected_bytes)


def _pieces(column: _Column, firsts: Array, stops: Array, bounds: Array) -> Iterator[Keys]:
    """The cells of the windows between each two bounds.

    The rows that all windows of a piece share are its core. A long core is merged beforehand, and
    stands in for them as one cell. So neither work nor memory grows with the window.
    """
    core_firsts = np.maximum.reduceat(firsts, bounds[:-1])
    core_stops = stops[bounds[:-1]]
    has_core = core_stops - core_firsts > np.maximum(np.diff(bounds), _ENOUGH_WINDOWS // 8)
    cores = _merge_long_ranges(column, core_firsts[has_core], core_stops[has_core])
    for piece, (start, stop) in enumerate(pairwise(bounds)):
        low = firsts[start:stop].min()
        own_stops = stops[start:stop] - low
        if has_core[piece]:
            before = column.take(np.arange(low, core_firsts[piece]))
            after = column.take(np.arange(core_stops[piece], stops[stop - 1]))
            values = Keys.concatenate([before.values, next(cores), after.values])
            rows = np.hstack([before.rows, column.rows[core_firsts[piece]], after.rows])
            own = _Column(values, rows, column.place)
            own_stops -= core_stops[piece] - core_firsts[piece] - 1
        else:
            own = column.take(np.arange(low, stops[stop - 1]))
        yield _merge_piece(own, firsts[start:stop] - low, own_stops)


def _merge_long_ranges(column: _Column, firsts: Array, stops: Array) -> Iterator[Keys]:
    """Each of a few ranges as one cell. The rows between any two of their ends are merged once."""
    cuts = np.union1d(firsts, stops)
    begun = np.searchsorted(np.sort(firsts), cuts[:-1], "right")
    is_used = begun > np.searchsorted(stops, cuts[:-1], "right")
    sizes = np.diff(cuts)[is_used]
    runs = column.take(ranges(cuts[:-1][is_used], sizes)).merged_runs(sizes)
    run_firsts, run_stops = starts(is_used)[np.searchsorted(cuts, (firsts, stops))]
    merged = _merge_ranges(runs, run_firsts, run_stops)
    yield from map(merged.take, np.arange(merged.size)[:, None])


def _merge_piece(column: _Column, firsts: Array, stops: Array) -> Keys:
    cells = column.cells()
    if cells.flat and len(cells.templates) == 1:
        with suppress(SketchError):  # The slower way names the row at fault.
            opened = _Opened(cells.templates[0], cells.open(cells.rows))
            return _merge_by_blocks(opened, firsts, stops)
    return _merge_by_blocks(column, firsts, stops)


def _merge_by_blocks(column: _Column | _Opened, firsts: Array, stops: Array) -> Keys:
    bounds = _blocks(firsts, stops)
    pivots = stops[bounds[:-1]] - 1
    blocks = np.repeat(np.arange(len(pivots)), np.diff(bounds))
    # Each block has two lanes of rows: one from its pivot on, and one backwards from before it.
    forwards = stops[bounds[1:] - 1] - pivots
    backwards = pivots - np.minimum.reduceat(firsts, bounds[:-1])
    lanes = column.take(np.hstack([ranges(pivots, forwards), -ranges(1 - pivots, backwards)]))
    lengths = np.hstack([forwards, backwards])
    _scan(lanes, lengths)
    lane_starts = starts(lengths)
    prefixes = lane_starts[blocks] + stops - 1 - pivots[blocks]
    suffixes = lane_starts[len(pivots) + blocks] + pivots[blocks] - 1 - firsts
    has_suffix = firsts < pivots[blocks]
    if not is_increasing(prefixes):  # Windows that end in null cells share a prefix.
        lanes = lanes.take(np.hstack([np.arange(lane_starts[-1]), prefixes]))
        prefixes = lane_starts[-1] + np.arange(len(prefixes))
    if has_suffix.any():
        lanes.merge(prefixes[has_suffix], suffixes[has_suffix])
    return lanes.written(prefixes)


def _blocks(firsts: Array, stops: Array) -> Array:
    """The first window of each block, and then the number of windows.

    A block's pivot is the last row of its first window, and it ends at a window that starts after
    that. The chain of blocks is followed in jumps that double.
    """
    count = len(firsts)
    jumps = np.append(np.searchsorted(np.maximum.accumulate(firsts), stops), count)
    bounds = np.zeros(1, np.int64)
    while bounds[-1] < count:
        bounds = np.hstack([bounds, jumps[bounds]])
        jumps = jumps[jumps]
    return np.unique(bounds)


def _scan(lanes: _Column | _Opened, lengths: Array) -> None:
    """Merge into each cell all those before it in its lane, in at most two merges a cell."""
    counts = ranges(np.ones_like(lengths), lengths)
    # The first pass leaves each cell with as many as the greatest power of two in its count.
    held = counts & -counts
    strides = [2**power for power in range(int(lengths.max()).bit_length() - 1)]
    steps = [(stride, held > stride) for stride in strides]
    steps += [(stride, (held == stride) & (counts > stride)) for stride in reversed(strides)]
    for stride, is_target in steps:
        if len(targets := np.flatnonzero(is_target)):
            lanes.merge(targets, targets - stride)
