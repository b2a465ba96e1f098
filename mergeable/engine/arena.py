"""A short array for each of many groups, all inside one large array."""

from contextlib import suppress
from typing import Any, Self

import numpy as np

from mergeable.core.arrays import Array, frozen, starts, with_room
from mergeable.core.jit import AHEAD, address, i64, inline, inline_view, kernel, prefetch, u64
from mergeable.engine.pergroup import PerGroup

_END, _LIVE = 0, 1
_LARGE = 2**17  # words


class Arena(PerGroup):
    """Each group has a segment of 64-bit words, with no room to spare: a group costs what it holds.

    A segment that grows moves to the end, and the gaps are closed when the end is reached. Before a
    kernel calls `allot` or `put`, its caller must `reserve` all that it may ask for.
    """

    def __init__(self) -> None:
        self._words = np.zeros(0, np.int64)
        self._starts, self._sizes = np.zeros(0, np.int64), np.zeros(0, np.uint32)
        self._usage = np.zeros(2, np.int64)  # where the free words start, and how many are in use
        self._count = 0

    @classmethod
    def of(cls, sizes: Array, words: Array) -> Self:
        """Segments of these sizes that lie end to end in `words`, which is not copied."""
        arena = cls.__new__(cls)
        arena._words = words if words.dtype == np.int64 else words.view(np.int64)
        arena._starts = starts(sizes)[:-1]
        arena._sizes, arena._count = sizes.astype(np.uint32), len(sizes)
        arena._usage = np.full(2, len(words))
        return arena

    def __len__(self) -> int:
        return self._count

    @property
    def nbytes(self) -> int:
        return self._words.nbytes + self._starts.nbytes + self._sizes.nbytes

    @property
    def buffers(self) -> tuple[Array, ...]:
        """What a kernel passes to `segment`, `allot` and `put`. Valid until the next `reserve`."""
        return self._words, self._starts, self._sizes, self._usage

    def resize(self, count: int) -> None:
        self._starts, self._sizes = with_room(self._starts, count), with_room(self._sizes, count)
        self._count = count

    def sizes(self, groups: Array) -> Array:
        return self._sizes[groups].astype(np.int64)

    def view(self, group: int) -> Array:
        """A group's words themselves, until the next `reserve`."""
        first = self._starts.item(group)
        return self._words[first : first + self._sizes.item(group)]

    def first_words(self, groups: Array) -> Array:
        """The first word of each group's segment, or zero if it has none."""
        words, filled = np.zeros(len(groups), np.int64), self._sizes[groups] > 0
        words[filled] = self._words[self._starts[groups[filled]]]
        return words

    def gather(self, groups: Array, spare: int = 0) -> Array:
        """The words of some groups, end to end, and then `spare` more that are not set."""
        words = np.empty(int(self._sizes[groups].sum()) + spare, np.int64)
        _gather(self.buffers, frozen(groups, np.int64), words)
        return words

    def take(self, groups: Array) -> Self:
        return self.of(self.sizes(groups), self.gather(groups))

    def write(self, groups: Array, sizes: Array, words: Array) -> None:
        """Replace the segments of distinct groups with ones that lie end to end in `words`."""
        self.reserve(len(words))
        _write(self.buffers, frozen(groups, np.int64), starts(sizes), frozen(words).view(np.int64))

    def reserve(self, words: Any) -> None:
        """Make sure that new segments of so many words in all will fit."""
        if self._usage[_END] + words > len(self._words):
            self._close_gaps(int(words + self._usage[_LIVE] // 5))

    def trim(self) -> None:
        """Give memory back, if much of it is not in use."""
        if len(self._words) > self._usage[_LIVE] * 5 // 4 + 32:
            self._close_gaps(0)

    def _close_gaps(self, spare: int) -> None:
        """Where the arena is large, this is done in place, since a copy would double the memory."""
        live = int(self._usage[_LIVE])
        if live > max(spare // 2, _LARGE):
            _slide(self.buffers, np.argsort(self._starts[: self._count], kind="stable"))
            with suppress(ValueError):  # the memory is another array's, or is still referred to
                return self._words.resize(live + spare)
        self._words = self.gather(self.everyone(), spare)
        self._starts[: self._count] = starts(self._sizes[: self._count])[:-1]
        self._usage[_END] = live


@inline_view
def segment(arena: Any, group: int) -> Array:
    """For kernels: a group's words."""
    first = arena[1][u64(group)]
    return arena[0][first : first + arena[2][u64(group)]]


@inline
def fetch_ahead(arena: Any, groups: Array, r: int) -> None:
    """For a loop over scattered groups, at step r: prefetch what later steps will read."""
    far = groups[min(r + 2 * AHEAD, len(groups) - 1)]
    prefetch(address(arena[1]) + 8 * far)
    prefetch(address(arena[2]) + 4 * far)
    near = segment(arena, groups[min(r + AHEAD, len(groups) - 1)])
    prefetch(address(near))
    prefetch(address(near) + 4 * len(near))
    prefetch(address(near) + 8 * len(near) - 1)


@inline
def allot(arena: Any, group: int, size: int) -> None:
    """For kernels: give a group a segment of another size. If it grows, its words are not set, and
    the old ones stay readable until the kernel returns.
    """
    _, firsts, sizes, usage = arena
    if size > sizes[group]:
        firsts[group] = usage[_END]
        usage[_END] += size
    usage[_LIVE] += size - i64(sizes[group])
    sizes[group] = size


@inline
def put(arena: Any, group: int, words: Array) -> None:
    """For kernels: replace a group's words."""
    allot(arena, group, len(words))
    copy_words(words, segment(arena, group))


@inline
def copy_words(source: Array, target: Array) -> None:
    """For kernels: fill the start of `target`."""
    for i in range(len(source)):
        target[i] = source[i]


@kernel
def _gather(arena: Any, groups: Array, words: Array) -> None:
    end = 0
    for r in range(len(groups)):
        fetch_ahead(arena, groups, r)
        own = segment(arena, groups[r])
        copy_words(own, words[end:])
        end += len(own)


@kernel
def _slide(arena: Any, order: Array) -> None:
    """Move the segments to the front, in the order in which they lie."""
    words, firsts, _, usage = arena
    usage[_END] = 0
    for group in order:
        own = segment(arena, group)
        firsts[group] = usage[_END]
        copy_words(own, words[usage[_END] :])
        usage[_END] += len(own)


@kernel
def _write(arena: Any, groups: Array, bounds: Array, words: Array) -> None:
    for r in range(len(groups)):
        put(arena, groups[r], words[bounds[r] : bounds[r + 1]])
