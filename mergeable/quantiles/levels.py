"""KLL sketches as other systems have them: bare levels of items, and a stated error."""

from typing import Any, NamedTuple

import numpy as np

from mergeable.core.arrays import Array, frozen, ranges, starts
from mergeable.core.jit import kernel
from mergeable.core.numba_sorting import sorting_room
from mergeable.engine.arena import copy_words
from mergeable.ingest.ordinals import Scale
from mergeable.quantiles import compactor
from mergeable.quantiles.compactor import HEAD, LEVELS, MAX, MIN, SIZE, TOTAL, VARIANCE
from mergeable.quantiles.klls import KLLs

HEIGHT = 64


class Levels(NamedTuple):
    """Each member has an entry for each of many sketches, but `items`."""

    sizes: Array  # a row of up to HEIGHT. An item on level h weighs 2^h.
    items: Array  # codes, sketch by sketch, and lowest level first
    totals: Array
    lows: Array
    highs: Array
    errors: Array  # of a rank, at 99%


def put_levels(flat: KLLs, groups: Array, levels: Levels, scale: Scale) -> None:
    """Fill empty groups from levels that are known to be consistent, and not empty."""
    variances = (levels.errors * levels.totals) ** 2 / compactor.spread(0.99)
    facts = np.array([levels.totals, levels.lows, levels.highs, variances.view(np.int64)])
    bounds = starts(held := levels.sizes.sum(axis=1))
    flat.words.reserve(len(levels.items) + len(groups) * (HEAD + 1))
    work = np.empty(HEAD + held.max(), np.int64), sorting_room(held.max())
    new = facts, frozen(levels.sizes), bounds, frozen(levels.items)
    _adopt_all(flat.words.buffers, frozen(groups), flat.key, flat.most, new, work)
    flat.totals[groups] = flat.n[groups] = levels.totals
    flat.scales.set(groups, scale)


def levels_of(flat: KLLs, capacities: Array) -> Levels:
    """Ascending levels, with at most `capacities[h]` items in all if h is the highest.

    Level 0 is never empty, since DataSketches' iterator would then give wrong weights.
    """
    sizes, states = flat.unpacked(flat.everyone())
    is_header = _header_words(sizes)
    headers = states[is_header].reshape(-1, HEAD)
    items = _fitted(headers, states[~is_header], capacities)
    counts = np.ascontiguousarray(headers[:, LEVELS:]).view(np.int32)
    sketches, heights = np.nonzero(counts)
    lengths = counts[sketches, heights].astype(np.int64)
    bounds = starts(headers[:, SIZE])
    firsts = bounds[sketches] + bounds[sketches + 1] - starts(lengths)[1:]
    errors = compactor.rank_errors(headers, 0.99)
    totals, lows, highs = headers.T[[TOTAL, MIN, MAX]]
    return Levels(counts, items[ranges(firsts, lengths)], totals, lows, highs, errors)


def _header_words(sizes: Array) -> Array:
    is_header = np.zeros(sizes.sum(), bool)
    is_header[(starts(sizes)[:-1, None] + np.arange(HEAD)).ravel()] = True
    return is_header


def _fitted(headers: Array, items: Array, capacities: Array) -> Array:
    """The items that are left after `compactor.fit`. The headers are changed to suit them."""
    longest = headers[:, SIZE].max(initial=0) + 2 * HEIGHT
    fitted = np.empty(len(items) + 2 * HEIGHT * len(headers), np.int64)
    work = np.empty(HEAD + longest, np.int64), sorting_room(longest)
    _fit_all(headers, frozen(items), frozen(capacities), work, fitted)
    return fitted[: headers[:, SIZE].sum()]


@kernel
def _adopt_all(arena: Any, groups: Array, key: int, most: int, new: Any, work: Any) -> None:
    (facts, sizes, bounds, items), (state, scratch) = new, work
    for r in range(len(groups)):
        compactor.unpack(items[:0], state, key)
        state[TOTAL], state[MIN], state[MAX] = facts[0, r], facts[1, r], facts[2, r]
        state[VARIANCE] = facts[3, r]
        compactor.adopt(state, sizes[r], items[bounds[r] : bounds[r + 1]], most, scratch)
        compactor.pack(arena, groups[r], state[: HEAD + state[SIZE]])


@kernel
def _fit_all(headers: Array, items: Array, capacities: Array, work: Any, fitted: Array) -> None:
    (state, scratch), read, written = work, 0, 0
    for r in range(len(headers)):
        copy_words(headers[r], state)
        copy_words(items[read : read + state[SIZE]], state[HEAD:])
        read += state[SIZE]
        compactor.fit(state, capacities, scratch)
        copy_words(state[:HEAD], headers[r])
        copy_words(state[HEAD : HEAD + state[SIZE]], fitted[written:])
        written += state[SIZE]
