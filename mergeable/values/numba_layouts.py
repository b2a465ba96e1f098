"""The layouts of `layouts.pyx`, for the kernels that are not yet in Cython."""

from typing import Any, NamedTuple

from mergeable.core.arrays import Array
from mergeable.core.jit import address, by_types, i64, inline, load32, prefetch, same_bytes, u64
from mergeable.values.keys import Buffers, same_keys

_INLINE = u64(12)  # a view holds so many bytes itself
_AHEAD = 4096  # bytes


class Words(NamedTuple):
    """Integers of any width whose payload is themselves, as int64."""

    words: Array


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
