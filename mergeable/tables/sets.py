"""Many sets of items, each known by a sample, and the sizes of their parts.

A set's sample is all its hashes below a threshold, theta, as in a `KMV`. Whether one of those items
is also in other sets is known if its hash is below their thetas too. So the part of a set that is
in some others, or in none of them, has a sample as well: the one below the lowest of the thetas.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mergeable.core.arrays import Array, ranges, run_sums, starts
from mergeable.core.errors import BadTypeError, naming
from mergeable.distinct.dialects.iceberg import join_types
from mergeable.distinct.kmv import KMV
from mergeable.distinct.kmv.groups import ALL, TypedKMVs, sample_bounds
from mergeable.engine.runs import Runs, alike
from mergeable.engine.tags import Tags
from mergeable.protocol.merging import require_mergeable
from mergeable.tables import overlaps
from mergeable.tables.cells import Cells
from mergeable.tables.packing import is_flat


class Sizes(NamedTuple):
    """What is known of the number of items in each of some sets."""

    sampled: Array  # So many hashes are below theta.
    theta: Array
    estimate: Array
    fewest: Array  # The set has at least so many items, for certain.
    most: Array

    @staticmethod
    def zeros(count: int) -> "Sizes":
        """The sizes of sets that are known to be empty."""
        sampled, fewest, most = np.zeros((3, count), np.int64)
        return Sizes(sampled, np.full(count, ALL), np.zeros(count), fewest, most)

    def take(self, sets: Array) -> "Sizes":
        return Sizes(*(field[sets] for field in self))

    def put(self, sets: Array, others: "Sizes") -> None:
        for field, values in zip(self, others, strict=True):
            field[sets] = values

    def of_parts(self, theta: Array, judged: Array, kept: Array, most: Array) -> "Sizes":
        """The size of a part of each set. Of its `judged` hashes below theta, the part has `kept`.

        The estimate is that share of the set's own, so a part never seems larger than its whole.
        `most` is what else limits the part.
        """
        most = np.minimum(most, self.most - (judged - kept))
        estimate = self.estimate * kept / np.maximum(judged, 1)
        estimate = np.minimum(estimate, self.estimate)  # Rounding may have raised it.
        return Sizes(kept, theta, np.clip(estimate, kept, most), kept.copy(), most)

    def answers(self, confidence: float) -> tuple[Array, Array, Array]:
        """The estimates, and their lower and upper bounds."""
        bounds = sample_bounds(self.sampled, self.theta, confidence)
        lower, upper = (np.clip(end, self.fewest, self.most) for end in bounds)
        return self.estimate, np.minimum(lower, self.estimate), np.maximum(upper, self.estimate)


@dataclass(frozen=True)
class Sets:
    """The samples lie end to end, and each is ascending. Only sets of one series are compared."""

    sizes: Sizes
    hashes: Array
    # Each hash has a number, which is the place where it first occurred in its series.
    items: Array
    item_count: int

    @staticmethod
    def open(cells: Cells, rows: Array, series: Array) -> "Sets":
        """A set for each of the rows, whose `series` numbers ascend from 0.

        A null cell is an empty set, and so is the row -1. `require_sets` must have passed.
        """
        sizes = Sizes.zeros(len(rows))
        present = np.flatnonzero(cells.rows.searchsorted(rows) < cells.rows.searchsorted(rows + 1))
        types = Tags("", join_types)
        types.resize(int(series[-1]) + 1)
        samples = []
        for _, places in alike(cells.codes[rows[present]]):
            sets = present[places]
            flat = cells.open(rows[sets])
            if isinstance(flat, TypedKMVs):  # Equal items of unequal types have unequal hashes.
                runs = Runs.of(series[sets], len(types))
                types.check_merge(runs, flat.types)
                types.merge(runs, flat.types)
            found = flat.states.sizes(), flat.states.thetas(), flat.estimate()
            sizes.put(sets, Sizes(*found, flat.fewest(), flat.most()))
            samples.append((sets, flat.states.hashes()))
        bounds = starts(sizes.sampled)
        hashes = samples[0][1] if len(samples) == 1 else _interleaved(samples, bounds)
        items = overlaps.first_places(hashes, bounds[starts(np.bincount(series))])
        return Sets(sizes, hashes, items, len(hashes))

    def __len__(self) -> int:
        return len(self.sizes.sampled)

    @property
    def bounds(self) -> Array:
        """Where each set's sample starts, followed by where the last one ends."""
        return starts(self.sizes.sampled)

    def take(self, sets: Array) -> "Sets":
        places = ranges(self.bounds[sets], self.sizes.sampled[sets])
        return Sets(self.sizes.take(sets), self.hashes[places], self.items[places], self.item_count)

    def newcomers(self, series: Array) -> "Sets":
        """Of sets as they were opened: the items of each that no earlier one of its series has."""
        # Each series' ranks are shifted below those of the last, so that its minimum starts afresh.
        thetas, ranks = np.unique(self.sizes.theta, return_inverse=True)
        shifts = series * len(thetas)
        lowest_so_far = thetas[np.minimum.accumulate(ranks - shifts) + shifts]
        is_first = self.items == np.arange(self.item_count)
        parts = self._parts(is_first, lowest_so_far, self.sizes.most)
        firsts = np.flatnonzero(np.diff(series, prepend=-1))
        parts.sizes.put(firsts, self.sizes.take(firsts))  # In those, every item is new.
        return parts

    def within(self, others: "Sets") -> "Sets":
        """The items of each set that are also in the other's of that number, which is of the same
        series. No two sets may be of one series.
        """
        is_theirs = np.zeros(self.item_count, bool)
        is_theirs[others.items] = True
        theta = np.minimum(self.sizes.theta, others.sizes.theta)
        is_shared = is_theirs[self.items]
        shared = run_sums(is_shared.astype(np.int64), self.bounds)
        return self._parts(is_shared, theta, others._room(np.arange(len(theta)), theta, shared))

    def shared_with(self, others: "Sets", ours: Array, theirs: Array) -> Sizes:
        """How many items are in both the set `ours[i]` and the other's `theirs[i]`, for each i."""
        order = np.lexsort((theirs, ours // overlaps.BLOCK))
        shared = np.empty(len(order), np.int64)
        shared[order] = overlaps.count_shared(
            self.items,
            self.bounds,
            ours[order],
            others.items,
            others.bounds,
            theirs[order],
            self.item_count,
        )
        theta = np.minimum(self.sizes.theta[ours], others.sizes.theta[theirs])
        most = others._room(theirs, theta, shared)
        return self.sizes.take(ours).of_parts(theta, self._below(ours, theta), shared, most)

    def _parts(self, is_kept: Array, theta: Array, most: Array) -> "Sets":
        """A part of each set, given for each hash below theta whether it is in that part."""
        places = np.flatnonzero(is_kept)
        owners = np.searchsorted(self.bounds, places, "right") - 1
        is_judged = self.hashes[places].view(np.int64) < theta[owners]
        places = places[is_judged]
        kept = np.bincount(owners[is_judged], minlength=len(theta))
        sizes = self.sizes.of_parts(theta, self._below(np.arange(len(theta)), theta), kept, most)
        return Sets(sizes, self.hashes[places], self.items[places], self.item_count)

    def _below(self, sets: Array, theta: Array) -> Array:
        return overlaps.count_below(self.hashes, self.bounds, sets, theta)

    def _room(self, sets: Array, theta: Array, shared: Array) -> Array:
        """The most that these sets can share with others, of which they share so many hashes."""
        room: Array = self.sizes.most[sets] - (self._below(sets, theta) - shared)
        return room


def _interleaved(samples: list[tuple[Array, Array]], bounds: Array) -> Array:
    """The hashes of all sets, from those of some sets at a time."""
    hashes = np.empty(bounds[-1], np.uint64)
    for sets, some in samples:
        hashes[ranges(bounds[sets], np.diff(bounds)[sets])] = some
    return hashes


def require_sets(cells: Cells) -> None:
    """Raise unless all the cells are sketches of sets, with one hash."""
    codes = cells.codes[cells.rows]
    rows = cells.rows[np.unique(codes, return_index=True)[1]] if cells.flat else cells.rows
    model = None
    for row in rows.tolist():
        sketch = cells.template(row) if cells.flat else cells.sketch(row)
        model = sketch if model is None else model
        with naming(cells.place(row)):
            if not (isinstance(sketch, KMV) and is_flat(sketch)):
                raise BadTypeError(
                    f"a {type(sketch).__name__} cannot tell which items two rows share; "
                    "build the table with KMV"
                )
            require_mergeable(model, sketch)
