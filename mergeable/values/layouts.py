"""The ways in which values lie in memory, and how kernels hash each of them where it lies.

Hashes are made a tile at a time, in a loop that does nothing else, so that LLVM can vectorise it.
"""

from typing import Any, NamedTuple

import numpy as np

from mergeable.core.arrays import Array
from mergeable.core.jit import (
    address,
    bit_length,
    by_types,
    i64,
    inline,
    load32,
    multiply_high,
    prefetch,
    same_bytes,
    trailing_zeros,
    u64,
)
from mergeable.core.lanes import (
    LANES,
    TILE,
    load_lanes,
    store_lanes,
    where_above,
    which_below,
)
from mergeable.values.keys import Buffers, locate, same_keys
from mergeable.values.numbers import (
    DECIMAL,
    FLOAT,
    INT,
    UINT,
    decimal_identity,
    float_identity,
)
from mergeable.values.spans import LENGTHS, STARTS, hash_spans
from mergeable.values.xxh3 import (
    hash_bytes,
    hash_lanes_after,
    hash_two_words,
    hash_word,
)

_INLINE = u64(12)  # a view holds so many bytes itself
_AHEAD = 4096  # bytes
_INSIDE = np.arange(4, 16 * LANES, 16, dtype=u64)  # where in their views short strings start
_LOWER = u64(0xFFFFFFFF)
_SHIFT = 1.5 * 2.0**52  # beside which a float has no fraction, and its low bits count in ones
_SHIFT_BITS = np.float64(_SHIFT).view(np.uint64)
_FIFTH = u64(pow(5, -1, 2**64))  # a product with this is near zero only for a multiple of five
_MOST_FIFTHS = u64(2**63 // 5)


class Words(NamedTuple):
    """Integers of any width whose payload is themselves, as int64."""

    words: Array
    kind: int


class Unsigned(NamedTuple):
    words: Array


class Ticks(NamedTuple):
    """Times in a coarser unit than the payload's. `near` is a power of two, or zero:
    counts within that of zero make one word, with a scale of 32 bits.
    """

    counts: Array
    scale: int
    near: int
    kind: int


class Floats(NamedTuple):
    values: Array


class Decimals(NamedTuple):
    """A row of limbs for each, of which the first holds the whole coefficient."""

    limbs: Array
    places: int


class Strings(NamedTuple):
    offsets: Array
    data: Array
    kind: int


class Views(NamedTuple):
    """Arrow's string views, of two words each, and the address of each of their buffers."""

    views: Array
    addresses: Array
    kind: int


class Mixed(NamedTuple):
    """Any `Keys`."""

    keys: Buffers


Layout = Words | Unsigned | Ticks | Floats | Decimals | Strings | Views | Mixed


@inline
def locate_view(layout: Views, i: int, present: Any) -> tuple[int, int]:
    """The address and length of a string. A null's view may hold anything."""
    view = address(layout.views) + 16 * i
    length = i64(load32(view)) if present else 0
    far = u64(length) > _INLINE
    start = layout.addresses[load32(view + 8) if far else u64(0)] + i64(load32(view + 12))
    return start if far else view + 4, length


@by_types
def locate_string(layout: Any, i: Any, present: Any) -> Any:
    """As `locate_view`, for `Strings` too."""

    def strings(layout: Any, i: Any, present: Any) -> Any:
        start = i64(layout.offsets[u64(i)])
        return address(layout.data) + start, i64(
            layout.offsets[u64(i + 1)]
        ) - start if present else 0

    def views(layout: Any, i: Any, present: Any) -> Any:
        return locate_view(layout, i, present)

    return views if layout.instance_class is Views else strings


class Tile(NamedTuple):
    """Values from `first` on, whose hashes go to `hashes` from place `at` on, where a whole tile
    has room. `present` has a bit for each that is not null; the others' hashes may be anything.
    """

    first: Any
    size: int
    present: Any
    hashes: Array
    at: Any


def _words(layout: Any, seeds: Array, tile: Any, scratch: Array) -> None:
    seed, words = seeds[u64(layout.kind)], layout.words
    _fetch_ahead(words, tile)
    if (
        tile.size == TILE and words.itemsize == 8
    ):  # the commonest case of all, without a loop's cost
        start, target = (
            address(words) + 8 * i64(tile.first),
            address(tile.hashes) + 8 * i64(tile.at),
        )
        for at in range(0, 8 * TILE, 8 * LANES):
            store_lanes(target + at, hash_word(load_lanes(start + at), seed))
        return
    for i in range(u64(tile.size)):
        tile.hashes[tile.at + i] = hash_word(u64(i64(words[tile.first + i])), seed)


def _unsigned(layout: Any, seeds: Array, tile: Any, scratch: Array) -> None:
    small, large = seeds[INT], seeds[UINT]
    _fetch_ahead(layout.words, tile)
    for i in range(u64(tile.size)):
        word = layout.words[tile.first + i]
        tile.hashes[tile.at + i] = hash_word(word, large if i64(word) < 0 else small)


def _ticks(layout: Any, seeds: Array, tile: Any, scratch: Array) -> None:
    seed, scale, near, spread = seeds[u64(layout.kind)], u64(layout.scale), u64(layout.near), u64(0)
    _fetch_ahead(layout.counts, tile)
    for i in range(u64(tile.size)):
        count = u64(layout.counts[tile.first + i])
        tile.hashes[tile.at + i] = hash_word(count * u64(np.uint32(scale)), seed)
        spread |= count + near
    for i in range(u64(tile.size if spread >= near + near else 0)):  # such as the year 9999
        if tile.present >> i & u64(1):
            tile.hashes[tile.at + i] = _hash_product(layout.counts[tile.first + i], scale, seed)


@inline
def _hash_product(count: Any, scale: Any, seed: Any) -> Any:
    """The hash of a product that may take more than a word; see `identity.signed`."""
    low, high = u64(count) * scale, multiply_high(u64(count), scale) - (scale & u64(count >> 63))
    if i64(high) == i64(low) >> 63:
        return hash_word(low, seed)
    more = bit_length(i64(high) ^ count >> 63) // 8 + 1
    last = high if more == 8 else low >> u64(8 * more) | high << u64(64 - 8 * more)
    return hash_two_words(low, last, 8 + more, seed)


def _floats(layout: Any, seeds: Array, tile: Any, scratch: Array) -> None:
    """Only AVX-512 converts vectors of floats to integers. Adding `_SHIFT` does that for most."""
    whole, other, any_large = seeds[INT], seeds[FLOAT], False
    _fetch_ahead(layout.values, tile)
    for i in range(u64(tile.size)):
        x = np.float64(layout.values[tile.first + i])
        shifted, any_large = np.float64(x + _SHIFT), any_large | bool(abs(x) >= _SHIFT / 3)
        is_whole, integer = shifted - _SHIFT == x, shifted.view(np.uint64) - _SHIFT_BITS
        word = integer if is_whole else x.view(np.uint64)
        tile.hashes[tile.at + i] = hash_word(word, whole if is_whole else other)
    for i in range(u64(tile.size if any_large else 0)):
        kind, payload = float_identity(np.float64(layout.values[tile.first + i]))
        seed = seeds[UINT] if kind == UINT else other
        tile.hashes[tile.at + i] = hash_word(u64(payload), whole if kind == INT else seed)


def _decimals(layout: Any, seeds: Array, tile: Any, scratch: Array) -> None:
    """Unless five divides a coefficient, it is already as the payload has it."""
    seed, odd = seeds[DECIMAL], tile.present
    for i in range(u64(tile.size)):
        scratch[i] = layout.limbs[tile.first + i, 0]
    for at in range(0, 8 * TILE, 8 * LANES):
        coefficients = load_lanes(address(scratch) + at)
        hashes = hash_lanes_after(u64(-layout.places), coefficients, seed)
        store_lanes(address(tile.hashes) + 8 * i64(tile.at) + at, hashes)
        store_lanes(address(scratch) + at, coefficients * _FIFTH + _MOST_FIFTHS)
    if layout.places:
        odd &= which_below(address(scratch), ~u64(0), _MOST_FIFTHS + _MOST_FIFTHS + u64(1))
    while odd:
        i, odd = trailing_zeros(odd), odd & (odd - u64(1))
        kind, exponent, word = decimal_identity(layout.limbs[tile.first + i, 0], layout.places)
        two, one = (
            hash_two_words(u64(exponent), u64(word), 16, seed),
            hash_word(u64(word), seeds[u64(kind)]),
        )
        tile.hashes[tile.at + i] = two if kind == DECIMAL else one


def _strings(layout: Any, seeds: Array, tile: Any, scratch: Array) -> None:
    offsets, data = layout.offsets, address(layout.data)
    for i in range(u64(tile.size)):
        scratch[u64(STARTS) + i] = data + offsets[tile.first + i]
        scratch[u64(LENGTHS) + i] = offsets[tile.first + i + u64(1)] - offsets[tile.first + i]
    hash_spans(scratch, seeds[u64(layout.kind)], tile.present, tile.hashes, i64(tile.at))


def _views(layout: Any, seeds: Array, tile: Any, scratch: Array) -> None:
    """Neighbours nearly always share a buffer, and then nothing need be looked up."""
    views, first = address(layout.views) + 16 * i64(tile.first), tile.first + tile.first
    starts, lengths = address(scratch) + 8 * STARTS, address(scratch) + 8 * LENGTHS
    for i in range(u64(tile.size)):
        scratch[u64(LENGTHS) + i] = layout.views[first + i + i] & _LOWER
        scratch[u64(STARTS) + i] = layout.views[first + i + i + u64(1)]
    far = tile.present & ~which_below(lengths, ~u64(0), _INLINE + u64(1))
    buffer = scratch[u64(STARTS) + trailing_zeros(far)] & _LOWER if far else u64(0)
    far &= ~which_below(starts, _LOWER, buffer + u64(1)) | which_below(starts, _LOWER, buffer)
    base, inside = u64(layout.addresses[buffer]), load_lanes(address(_INSIDE)) + u64(views)
    for at in range(0, 8 * TILE, 8 * LANES):
        outside = (load_lanes(starts + at) >> u64(32)) + base
        chosen = where_above(load_lanes(lengths + at), _INLINE, outside, inside + u64(2 * at))
        store_lanes(starts + at, chosen)
        prefetch(views + 2 * at + _AHEAD)
        prefetch(views + 2 * at + _AHEAD + 64)
    while far:  # those in another buffer
        i, far = trailing_zeros(far), far & (far - u64(1))
        scratch[u64(STARTS) + i] = locate_view(layout, i64(tile.first + i), True)[0]
    hash_spans(scratch, seeds[u64(layout.kind)], tile.present, tile.hashes, i64(tile.at))


def _mixed(layout: Any, seeds: Array, tile: Any, scratch: Array) -> None:
    for i in range(u64(tile.size)):
        kind, start, length = locate(layout.keys, i64(tile.first + i))
        tile.hashes[tile.at + i] = hash_bytes(start, length, seeds[kind], scratch)


@inline
def _fetch_ahead(array: Array, tile: Any) -> None:
    start = address(array) + i64(tile.first) * array.itemsize + _AHEAD
    for step in range(8):
        prefetch(start + step * 8 * array.itemsize)


_FORMS = (
    (Words, _words),
    (Unsigned, _unsigned),
    (Ticks, _ticks),
    (Floats, _floats),
    (Decimals, _decimals),
    (Strings, _strings),
    (Views, _views),
    (Mixed, _mixed),
)


@by_types
def hash_tile(layout: Any, seeds: Any, tile: Any, scratch: Any) -> Any:
    return dict(_FORMS)[layout.instance_class]


@inline
def _same_string(a: int, b: int, length: int) -> bool:
    prefetch(a + _AHEAD // 2)
    prefetch(a + _AHEAD // 2 + 64)
    return same_bytes(a, b, length)


@by_types
def fetch_value(layout: Any, i: Any) -> Any:
    """Start to bring a string into the cache. Other values are too quick to be worth it."""

    def strings(layout: Any, i: Any) -> None:
        prefetch(address(layout.data) + layout.offsets[u64(i)])
        prefetch(address(layout.data) + layout.offsets[u64(i + 1)] - 1)

    def views(layout: Any, i: Any) -> None:
        start, length = locate_view(layout, i, 1)
        prefetch(start)
        prefetch(start + length - 1)

    return {Strings: strings, Views: views}.get(layout.instance_class, lambda layout, i: None)


@by_types
def same_values(layout: Any, a: Any, b: Any) -> Any:
    """Whether the values at two places, which are not null, are the same item. `a` ascends."""

    def numbers(layout: Any, a: Any, b: Any) -> Any:
        return layout[0][u64(a)] == layout[0][u64(b)]

    def decimals(layout: Any, a: Any, b: Any) -> Any:
        return layout.limbs[u64(a), 0] == layout.limbs[u64(b), 0]

    def strings(layout: Any, a: Any, b: Any) -> Any:
        offsets, data = layout.offsets, address(layout.data)
        first, second = i64(offsets[u64(a)]), i64(offsets[u64(b)])
        length, other = offsets[u64(a + 1)] - first, offsets[u64(b + 1)] - second
        return length == other and _same_string(data + first, data + second, length)

    def views(layout: Any, a: Any, b: Any) -> Any:
        (first, length), (second, other) = locate_view(layout, a, 1), locate_view(layout, b, 1)
        return length == other and _same_string(first, second, length)

    def mixed(layout: Any, a: Any, b: Any) -> Any:
        return same_keys(layout.keys, a, layout.keys, b)

    forms = {Decimals: decimals, Strings: strings, Views: views, Mixed: mixed}
    return forms.get(layout.instance_class, numbers)
