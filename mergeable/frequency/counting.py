"""The Misra-Gries algorithm itself, for the counters of many groups at once.

Items are counted by their hashes, which keeps the loop short. Afterwards each one that joined a
counter is compared in full with the one before it. Should two differ, all is counted again under
another hash, so no two items ever share a counter.
"""

import secrets
from typing import Any, NamedTuple

import numpy as np

from mergeable.core.arrays import Array, frozen, power_of_two
from mergeable.core.jit import AHEAD, address, bit_length, i64, inline, kernel, prefetch, u64
from mergeable.core.numba_sorting import sort, sorting_room
from mergeable.ingest.columns import Column, Taken
from mergeable.ingest.weights import weight_at
from mergeable.values.hashing import hash_keys
from mergeable.values.inplace import of_keys
from mergeable.values.keys import Buffers, Keys, same_keys
from mergeable.values.numba_layouts import Strings, fetch_value, same_values

_IN_ORDER = frozen([], np.int64)


class Items(NamedTuple):
    """A run of weighted items for each group. Without weights, each counts once."""

    bounds: Array
    weights: Any
    values: Column
    rows: Array | None = None  # their places among the values, unless they are all, in order


class Tally(NamedTuple):
    """A run of counters for each group."""

    bounds: Array
    counts: Array
    picks: Array  # each one's item, among the held ones and then the `fresh` ones
    fresh: Keys
    errors: Array  # what has been subtracted from each group's counters


def count(held: tuple[Array, Array, Keys], new: Items, k: int, limit: int) -> Tally:
    """Add new items to the held counters, and trim a group to `k` whenever it has `limit`."""
    held_bounds, held_counts, held_keys = held
    sizes, dtype = np.minimum(np.diff(held_bounds + new.bounds), limit), held_counts.dtype
    longest, seed, source = int(sizes.max(initial=0)), 0, _Source(new)
    table = (
        np.empty(power_of_two(8 * longest + 1), np.uint16 if limit < 2**16 else np.uint32),
        np.empty(longest, u64),
    )
    counts, picks = np.empty(sizes.sum(), dtype), np.empty(sizes.sum(), np.int64)
    joiners, hosts = np.empty((2, new.bounds[-1]), np.int64)
    while True:
        bounds, errors = np.zeros(len(sizes) + 1, np.int64), np.zeros(len(sizes), dtype)
        joined = _count(
            (held_bounds, frozen(hash_keys(held_keys, seed)), frozen(held_counts)),
            (new.bounds, source.hashes(seed)),
            None if new.weights is None else frozen(new.weights),
            (k, limit, table, _trimming_room(longest)),
            (bounds, counts, picks, errors),
            (joiners, hosts),
        )
        if joined >= 0 and source.are_same(held_keys, joiners[:joined], hosts[:joined]):
            break
        seed = secrets.randbits(64)
    picks, later = picks[: bounds[-1]], np.flatnonzero(picks[: bounds[-1]] >= held_keys.size)
    fresh = source.keys_at(picks[later] - held_keys.size)
    picks[later] = np.arange(held_keys.size, held_keys.size + len(later))
    return Tally(bounds, counts, picks, fresh, errors)


class _Source:
    """New items. Where they can be read as they lie, only those that keep a counter are encoded."""

    def __init__(self, items: Items) -> None:
        self._items, self._base, self._places = items, items.values, items.rows
        if isinstance(items.values, Taken):
            self._base, self._places, _ = items.values.resolve(
                slice(None) if items.rows is None else items.rows  # type: ignore[arg-type]
            )
        self._in_place = self._base.in_place()

    def hashes(self, seed: int) -> Array:
        hashes, rows = self._items.values.hashes(seed), self._items.rows
        return frozen(hashes if rows is None else hashes[rows])

    def keys_at(self, rows: Array) -> Keys:
        places = rows if self._places is None else self._places[rows]
        if self._in_place is None or isinstance(self._in_place.layout, Strings):
            return self._base.keys().take(places)
        return self._base.extract(places).keys() if len(places) else Keys.of_nulls(0)

    def are_same(self, held: Keys, joiners: Array, hosts: Array) -> bool:
        layout = (self._in_place or of_keys(self._base.keys())).layout
        places = _IN_ORDER if self._places is None else frozen(self._places, np.int64)
        left = _compare_new(layout, places, held.size, joiners, hosts)
        if left <= 0:
            return left == 0
        return _compare_held(self.keys_at(joiners[:left]).buffers, held.buffers, hosts[:left])


def trim(bounds: Array, counts: Array, k: int, errors: Array) -> None:
    """Lower each run of counts until at most `k` are above zero, and add that to its error."""
    _trim_each(bounds, counts, k, _trimming_room(np.diff(bounds).max()), errors)


def _trimming_room(longest: Any) -> tuple[Array, Array]:
    return np.empty(longest, np.int64), sorting_room(longest)


@kernel
def _count(held: Any, new: Any, weights: Any, setting: Any, tally: Any, joins: Any) -> int:
    """Lists each item that joined a counter, beside the last before it, and returns how many.

    Returns -1 if two held items have the same hash.
    """
    (held_bounds, held_hashes, held_counts), (bounds, hashes) = held, new
    (k, limit, (all_slots, known), scratch), (ends, all_counts, all_picks, errors) = setting, tally
    (joiners, hosts), joined = joins, u64(0)
    for r in range(len(errors)):
        counts, picks, size = all_counts[ends[r] :], all_picks[ends[r] :], u64(0)
        most = min(held_bounds[r + 1] - held_bounds[r] + bounds[r + 1] - bounds[r], limit)
        slots = all_slots[: 1 << bit_length(max(8 * most - 1, 0))]
        _index(slots, known, size)
        for i in range(held_bounds[r], held_bounds[r + 1]):
            if _find(slots, known, size, held_hashes[i]) != size:
                return -1
            counts[size], picks[size], size = held_counts[i], i, size + u64(1)
        for i in range(u64(bounds[r]), u64(bounds[r + 1])):
            later = hashes[min(i + u64(AHEAD), u64(len(hashes) - 1))] & u64(len(slots) - 1)
            prefetch(address(slots) + slots.itemsize * i64(later))
            place = _find(slots, known, size, hashes[i])
            counts[size] = 0
            counts[place] += weight_at(weights, i)
            joiners[joined], hosts[joined] = i, picks[place]
            picks[place] = u64(len(held_hashes)) + i
            joined, size = joined + u64(place != size), size + u64(place == size)
            if size == u64(limit):
                errors[r] += _trim(counts[:limit], k, scratch)
                size = _drop_spent(counts[:limit], picks, known)
                _index(slots, known, size)
        ends[r + 1] = ends[r] + i64(size)
    return i64(joined)


@kernel
def _trim(counts: Array, k: int, scratch: Any) -> Any:
    """Subtract the (k + 1)-th largest counter from all, and return it."""
    (larger, room), cut, size = scratch, counts[0], 0
    for i in range(len(counts)):
        cut = min(cut, counts[i])
    bits = counts.view(np.int64)  # positive floats sort as their bits do
    for i in range(len(counts)):
        larger[u64(size)] = bits[i]
        size += counts[i] > cut
    if size > k:  # otherwise, as is usual in a long tail, the least was the one
        sort(larger[:size], None, room)
        cut = larger.view(counts.dtype)[size - k - 1]
    for i in range(len(counts)):
        counts[i] -= cut
    return cut


@kernel
def _trim_each(bounds: Array, counts: Array, k: int, scratch: Any, errors: Array) -> None:
    for r in range(len(errors)):
        if bounds[r + 1] - bounds[r] > k:
            errors[r] += _trim(counts[bounds[r] : bounds[r + 1]], k, scratch)


@inline
def _drop_spent(counts: Array, picks: Array, known: Array) -> Any:
    size = u64(0)
    for i in range(len(counts)):
        if counts[i] > 0:
            counts[size], picks[size], known[size] = counts[i], picks[i], known[i]
            size += u64(1)
    return size


@inline
def _find(slots: Array, known: Array, size: Any, h: Any) -> Any:
    """The place of a hash among the `known` ones. A new one is put at `size`."""
    mask = u64(len(slots) - 1)
    slot, known[size] = h & mask, h
    # A free slot stands for the new place, so that hits and misses take the same branches.
    while known[min(u64(slots[slot]), size)] != h:
        slot = (slot + u64(1)) & mask
    slots[slot] = place = min(u64(slots[slot]), size)
    return place


@inline
def _index(slots: Array, known: Array, size: Any) -> None:
    for slot in range(len(slots)):
        slots[slot] = -1
    for place in range(size):
        _find(slots, known, place, known[place])


@kernel
def _compare_new(layout: Any, places: Array, held: int, joiners: Array, hosts: Array) -> int:
    """Returns -1 if two new items differ. Otherwise moves the pairs whose host is a held item to
    the front, and returns how many they are.
    """
    left = 0
    for j in range(len(joiners)):
        later = max(hosts[u64(min(j + AHEAD, len(hosts) - 1))] - held, 0)
        fetch_value(layout, places[u64(later)] if len(places) else later)
        a, b = joiners[j], hosts[j] - held
        if b < 0:
            joiners[u64(left)], hosts[u64(left)], left = a, hosts[j], left + 1
            continue
        if len(places):
            a, b = places[u64(a)], places[u64(b)]
        if not same_values(layout, a, b):
            return -1
    return left


@kernel
def _compare_held(joiners: Buffers, held: Buffers, hosts: Array) -> bool:
    same = True
    for j in range(len(hosts)):
        same &= same_keys(joiners, j, held, hosts[j])
    return same
