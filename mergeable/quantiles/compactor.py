"""KLL's state as one array of words, and the kernels that work on it.

After a header come the items, highest level first. An item on level h stands for 2^h values.
When there are too many, a level is compacted: it is sorted, and every other item moves up. Once
the stream is long, the lowest levels would only add noise, so one value is sampled from each
window of 2^floor and goes straight to level `floor`. That is why long streams are cheap.
"""

import math
from typing import Any

import numpy as np

from mergeable.core.arrays import INT64_MAX, Array, ranges
from mergeable.core.jit import bit_length, i64, inline, inline_view, kernel, u64
from mergeable.core.numba_sorting import sort
from mergeable.engine.arena import allot, copy_words, segment
from mergeable.hashing.random import random_bits
from mergeable.ingest.weights import weight_at

(
    SIZE,  # how many items there are
    TOTAL,  # the weight of all values
    MIN,
    MAX,
    VARIANCE,  # a float: the sum of the squared half-ranges of all random errors in a rank
    SLACK,  # a bound on the errors that are not random
    KEY,  # the source of coin flips; the data is mixed in, so unlike streams flip unlike coins
    ORIGIN,  # the key after the first compaction that could err; copies of a sketch share it
    PAIRED,  # a bit for each level: whether its next coin is the opposite of its last
    COINS,  # a bit for each level: its last coin
    FLOOR,
    FILLED,  # how much of the sampling window has gone by
    TARGET,  # the place in the window that will be sampled
    CANDIDATE,  # the value at that place; until then, the window's first
    LEVELS,  # from here on, the size of each level as int32
) = range(15)
HEAD = LEVELS + 32

_UNERRING = 1  # as the origin: there were compactions, but each was of equal items

_DISCOUNTS = 2.0 ** (-0.7 * np.arange(64))


def capacity(k: int) -> int:
    """The most items kept. More than there are levels, so one level can always be compacted."""
    return max(3 * k, 72)


def rank_errors(headers: Array, confidence: float) -> Array:
    """Hoeffding's inequality, over the compactions and samples that each state has made."""
    random = np.sqrt(spread(confidence) * headers.view(np.float64)[:, VARIANCE])
    errors = random + headers[:, SLACK] + headers[:, FILLED]
    return np.minimum(errors / np.maximum(headers[:, TOTAL], 1), 1.0)


def spread(confidence: float) -> float:
    return 2 * math.log(2 / (1 - confidence))


def code_places(states: Array, firsts: Array) -> Array:
    """The places of the words that are values, in states that hold some and start at `firsts`."""
    sampling = firsts[states[firsts + FILLED] > 0]
    items = ranges(firsts + HEAD, states[firsts + SIZE])
    return np.concatenate([firsts + MIN, firsts + MAX, sampling + CANDIDATE, items])


@inline
def unpack(packed: Array, state: Array, key: int) -> None:
    """Most of a header is zero, so at rest it is a mask and then the words that the mask marks.

    No words at all stand for an empty state, whose coins will come from `key`.
    """
    for i in range(HEAD):
        state[i] = 0
    if not len(packed):
        state[MIN], state[MAX], state[KEY] = INT64_MAX, -INT64_MAX - 1, key
        return
    mask, used = packed[0], 1
    while mask:
        state[u64(bit_length(mask & -mask) - 1)] = packed[u64(used)]
        mask, used = mask & (mask - 1), used + 1
    copy_words(packed[used:], state[HEAD:])


@inline
def pack(arena: Any, group: int, state: Array) -> None:
    """Store a state, which has no room to spare, as a group's segment."""
    mask, used = 0, 1
    for i in range(HEAD):
        mask, used = mask | i64(state[i] != 0) << i, used + (state[i] != 0)
    allot(arena, group, used + len(state) - HEAD if state[TOTAL] or len(state) > HEAD else 0)
    packed = segment(arena, group)
    if len(packed):
        packed[0] = mask
        for place in range(1, used):
            packed[place], mask = state[u64(bit_length(mask & -mask) - 1)], mask & (mask - 1)
        copy_words(state[HEAD:], packed[used:])


@inline
def packed_items(packed: Array) -> int:
    """How many items a packed state has; negative if it is malformed."""
    if not len(packed) or packed[0] >> HEAD:
        return -len(packed)
    mask, size = packed[0], len(packed) - 1
    while mask:
        mask, size = mask & (mask - 1), size - 1
    return size


@inline
def weighted_items(state: Array, items: Array, weights: Array, room: Array) -> int:
    """List the items in ascending order with their weights, which add up to the total."""
    end = HEAD + state[SIZE]
    copy_words(state[HEAD:end], items)
    for level in range(bit_length(state[TOTAL])):
        for i in range(end - _sizes(state)[level], end):
            weights[u64(i - HEAD)] = 1 << level
        end -= _sizes(state)[level]
    items[state[SIZE]], weights[state[SIZE]] = state[CANDIDATE], state[FILLED]
    size = state[SIZE] + (state[FILLED] > 0)
    sort(items[:size], weights[:size], room)
    return size


@inline_view
def _sizes(state: Array) -> Any:
    return state[LEVELS:HEAD].view(np.int32)


@inline
def _add_variance(state: Array, half_range: float) -> None:
    state.view(np.float64)[VARIANCE] += half_range * half_range


@inline
def _draw(state: Array, salt: int) -> Any:
    bits = random_bits(u64(state[KEY]) ^ u64(salt), state[TOTAL])
    state[KEY] = bits
    return bits


@inline
def _push(state: Array, item: int, level: int) -> None:
    """Put an item on a level; each level below makes way by moving its first item to its end."""
    sizes, hole = _sizes(state), HEAD + state[SIZE]
    for lower in range(i64(level)):
        state[u64(hole)] = state[u64(hole - sizes[lower])]
        hole -= sizes[lower]
    state[u64(hole)] = item
    sizes[level] += 1
    state[SIZE] += 1


@inline
def _digest(items: Array) -> Any:
    """All items count: one alone, such as the median, is the same in many streams of integers."""
    digest = u64(0)
    for item in items:
        digest += random_bits(0, item)
    return digest


@inline
def _toss(state: Array, level: int, bits: Any) -> Any:
    """Compactions come in pairs with opposite coins, whose errors cancel where both err."""
    if state[ORIGIN] <= _UNERRING:
        state[ORIGIN] = (bits >> u64(1)) | u64(2)
    bit = 1 << level
    state[PAIRED] ^= bit
    if not state[PAIRED] & bit:
        coin = 0 if state[COINS] & bit else 1
        state[COINS] &= ~bit
        return coin
    state[COINS] |= i64(bits & u64(1)) << level
    _add_variance(state, float(bit))
    return i64(bits & u64(1))


@kernel
def compact(state: Array, most: int, scratch: Array) -> None:
    """Halve levels until at most `most` items are left.

    In simulation the error is least when each level is 2^0.7 times the size of the one below, so
    the level to halve is the one furthest above that. Very short ones wait: they free little.
    """
    sizes = _sizes(state)
    while state[SIZE] > most:
        level, best, stop, end = 0, 0.0, 0, HEAD + state[SIZE]
        for h in range(bit_length(state[TOTAL])):
            score = max(sizes[h] - 6.0, (sizes[h] >> 1) / 64) * _DISCOUNTS[h]
            if score > best:
                level, best, stop = h, score, end
            end -= sizes[h]
        items, half = state[stop - sizes[level] : stop], sizes[level] >> 1
        sort(items, None, scratch)
        bits, coin = _draw(state, _digest(items)), 0
        if items[0] != items[-1]:
            coin = _toss(state, level, bits)
        elif not state[ORIGIN]:
            state[ORIGIN] = _UNERRING
        skip = len(items) & i64(bits >> u64(1)) & 1  # an odd item out is the first or last
        odd = items[0] if skip else items[-1]
        for i in range(half):
            items[i] = items[u64(skip + 2 * i + coin)]
        if len(items) & 1:
            items[half] = odd
        for i in range(stop, HEAD + state[SIZE]):
            state[u64(i - half)] = state[u64(i)]
        sizes[level] -= 2 * half
        sizes[level + 1] += half
        state[SIZE] -= half


@inline
def _sampling_starts(most: int) -> int:
    return most * most // 3


@inline
def _raise_floor(state: Array, most: int) -> None:
    """Sample as coarsely as keeps the sampler's variance a small part of the whole."""
    if state[ORIGIN]:
        state[FLOOR] = max(state[FLOOR], bit_length(state[TOTAL] // _sampling_starts(most)))


@inline
def _sample(state: Array, item: int, weight: int) -> None:
    """Let `weight` copies of an item into the window, which they must not overfill."""
    if not state[FILLED]:
        state[CANDIDATE] = item
        state[TARGET] = _draw(state, item) & u64((1 << state[FLOOR]) - 1)
    if state[FILLED] <= state[TARGET] < state[FILLED] + weight:
        state[CANDIDATE] = item
    state[FILLED] += weight
    state[TOTAL] += weight


@inline
def _close_window(state: Array) -> None:
    if state[FILLED] == 1 << state[FLOOR]:
        _add_variance(state, state[FILLED] / 2)
        _push(state, state[CANDIDATE], state[FLOOR])
        state[FILLED] = state[TARGET] = state[CANDIDATE] = 0


@kernel
def _insert(state: Array, item: int, weight: int, most: int, room: int, scratch: Array) -> None:
    """Take in one value of any weight: whole windows exactly, by the bits of their weight."""
    while weight:
        if not state[FILLED]:
            _raise_floor(state, most)
        window = 1 << state[FLOOR]
        if state[FILLED] or weight < window:
            part = min(weight, window - state[FILLED])
            _sample(state, item, part)
            _close_window(state)
        else:
            part = 1 << (bit_length(weight) - 1)
            _push(state, item, bit_length(weight) - 1)
            state[TOTAL] += part
        weight -= part
        if state[SIZE] > room:
            compact(state, room, scratch)


@kernel
def update(
    state: Array, items: Array, weights: Array | None, most: int, room: int, scratch: Array
) -> None:
    """Take in values, holding up to `room` items, for a sketch that ends up with `most`.

    `state` needs space for one item more than it will hold.
    """
    low, high = state[MIN], state[MAX]
    for item in items:
        low, high = min(low, item), max(high, item)
    state[MIN], state[MAX] = low, high
    i = 0
    while i < len(items):
        _insert(state, items[i], weight_at(weights, i), most, room, scratch)
        i += 1
        if weights is not None:
            continue
        if state[FILLED]:  # jump through the rest of the window
            count = min(len(items) - i, (1 << state[FLOOR]) - state[FILLED])
            if 0 <= state[TARGET] - state[FILLED] < count:
                state[CANDIDATE] = items[i + state[TARGET] - state[FILLED]]
            state[FILLED] += count
            _close_window(state)
        elif not state[FLOOR]:  # or fill level 0
            count = min(len(items) - i, room - state[SIZE])
            if state[ORIGIN]:
                count = max(min(count, _sampling_starts(most) - state[TOTAL]), 0)
            for j in range(count):
                state[u64(HEAD + state[SIZE] + j)] = items[u64(i + j)]
            _sizes(state)[0] += count
            state[SIZE] += count
        else:
            count = 0
        state[TOTAL] += count
        i += count
        if state[SIZE] > room:
            compact(state, room, scratch)


@kernel
def merge(state: Array, other: Array, most: int, room: int, scratch: Array) -> None:
    """Take in another state, and go down to `most` items if there are more than `room`.

    `state` needs space for the items of both, and for `room` + 1.
    """
    if not other[TOTAL]:
        return
    if not state[TOTAL]:
        for i in range(HEAD + other[SIZE]):
            state[i] = other[i]
        return
    # Open a gap in each level, from the lowest and last, and copy the other's level into it.
    sizes, end, other_end = _sizes(state), HEAD + state[SIZE], HEAD + other[SIZE]
    for level in range(bit_length(max(state[TOTAL], other[TOTAL]))):
        ours, theirs = sizes[level], _sizes(other)[level]
        other_end -= theirs
        for i in range(theirs):
            state[end + other_end - HEAD + i] = other[other_end + i]
        for i in range(end - 1, end - ours - 1 if other_end > HEAD else end, -1):
            state[i + other_end - HEAD] = state[i]
        end -= ours
        sizes[level] += theirs
    state[SIZE] += other[SIZE]
    state[TOTAL] += other[TOTAL] - other[FILLED]
    state[MIN], state[MAX] = min(state[MIN], other[MIN]), max(state[MAX], other[MAX])
    state[KEY] += other[KEY]
    state[SLACK] += other[SLACK] + other[FILLED]
    a, b = state.view(np.float64)[VARIANCE], other.view(np.float64)[VARIANCE]
    # Copies of one sketch err together, so their errors add up instead of averaging out.
    copies = state[ORIGIN] == other[ORIGIN] and state[ORIGIN] != _UNERRING
    together = 2 * math.sqrt(a) * math.sqrt(b) if copies else 0.0
    state.view(np.float64)[VARIANCE] = a + b + together
    low, high = min(state[ORIGIN], other[ORIGIN]), max(state[ORIGIN], other[ORIGIN])
    state[ORIGIN] = low if low > _UNERRING else high
    if state[SIZE] > room:
        compact(state, most, scratch)
    _insert(state, other[CANDIDATE], other[FILLED], most, room, scratch)
    state[SLACK] = min(state[SLACK], state[TOTAL])


@kernel
def adopt(state: Array, sizes: Array, items: Array, most: int, scratch: Array) -> None:
    """Put another system's levels, lowest first, in a state that has the rest of its header."""
    state[SIZE] = len(items)
    for level in range(len(sizes)):
        _sizes(state)[level] = sizes[level]
    for i in range(len(items)):
        state[u64(HEAD + i)] = items[u64(len(items) - 1 - i)]
    if state[VARIANCE]:
        state[ORIGIN] = (_digest(items) >> u64(1)) | u64(2)
    compact(state, most, scratch)


@kernel
def fit(state: Array, capacities: Array, scratch: Array) -> None:
    """Leave nothing but sorted levels, with at most `capacities[h]` items if h is the highest.

    Level 0 is not left empty. `state` needs room for two more items on each level.
    """
    for level in range(bit_length(state[FILLED])):
        if state[FILLED] >> level & 1:
            _push(state, state[CANDIDATE], level)
    state[SLACK] += state[FILLED]
    state[FILLED] = state[TARGET] = state[CANDIDATE] = 0
    lowest = 0
    while state[SIZE]:
        lowest, highest = 0, bit_length(state[TOTAL]) - 1
        while not _sizes(state)[lowest]:
            lowest += 1
        while not _sizes(state)[highest]:
            highest -= 1
        if state[SIZE] + lowest <= capacities[highest]:
            break
        compact(state, state[SIZE] - 1, scratch)
    for level in range(lowest, 0, -1):  # the last item becomes two of half its weight
        state[HEAD + state[SIZE]] = state[HEAD + state[SIZE] - 1]
        _sizes(state)[level] -= 1
        _sizes(state)[level - 1] += 2
        state[SIZE] += 1
    sort_levels(state, scratch)


@kernel
def sort_levels(state: Array, scratch: Array) -> None:
    """Put the state in canonical form. The order within a level has no effect on anything."""
    end = HEAD + state[SIZE]
    for size in _sizes(state)[: bit_length(state[TOTAL])]:
        sort(state[end - size : end], None, scratch)
        end -= size


@kernel
def is_valid(state: Array, most: int, n: int) -> bool:
    """Whether a loaded state, with no room to spare, keeps every rule that the kernels rely on."""
    if state[SIZE] != len(state) - HEAD or state[SIZE] > most or not 0 <= state[FLOOR] < 56:
        return False
    window = 1 << state[FLOOR]
    if not (0 <= state[FILLED] < window and 0 <= state[TARGET] < window):
        return False
    size, weight = 0, state[FILLED]
    for level in range(64):
        count = _sizes(state)[level]
        if count < 0 or count > (INT64_MAX - weight) >> level:
            return False
        size, weight = size + count, weight + (i64(count) << level)
    if size != state[SIZE] or weight != state[TOTAL] or not 0 <= state[SLACK] <= weight:
        return False
    for item in state[HEAD:]:
        if not state[MIN] <= item <= state[MAX]:
            return False
    if not weight:
        return bool(state[MIN] == INT64_MAX and state[MAX] == -INT64_MAX - 1 and window == 1)
    sampled = not state[FILLED] or state[MIN] <= state[CANDIDATE] <= state[MAX]
    return bool(n > 0 and sampled and 0 <= state.view(np.float64)[VARIANCE] < 1e60)
