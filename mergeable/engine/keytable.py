"""An exact, growing dictionary from values to the numbers 0, 1, 2, ... in order of arrival."""

from typing import Any

import numpy as np

from mergeable.codec.fields import Fields
from mergeable.core.arrays import Array, frozen, grown, with_room
from mergeable.core.errors import CounterOverflowError
from mergeable.core.jit import (
    AHEAD,
    address,
    copy_bytes,
    i64,
    inline,
    kernel,
    multiply_high,
    prefetch,
    same_bytes,
    u64,
)
from mergeable.engine.stored import load_keys
from mergeable.values import styles
from mergeable.values.hashing import hash_keys
from mergeable.values.keys import Buffers, Keys, locate
from mergeable.values.kinds import Kind

_MOST = 2**31 - 2
# Not a seed that samplers choose values by, or all of theirs would crowd into the first slots.
_SEED = 0x6B6579207461626C
_CACHED = 2**16  # an index of so many slots stays in the processor's cache
_SAME = frozen([], np.int32)
_UPPER = u64(0xFFFFFFFF00000000)


class KeyTable:
    """Values are found by hash and then compared in full, so two never share a number.

    Each slot of the open-addressing index holds the upper half of a hash and a number plus one.
    That half also chooses the slot, so the index can be rebuilt without hashing again.
    """

    def __init__(self) -> None:
        self.size = 0
        self.styles = styles.NONE
        self._slots = np.zeros(2, u64)
        self._kinds = np.zeros(0, np.uint8)
        self._offsets = np.zeros(1, np.int64)
        self._data = np.zeros(0, np.uint8)
        self._direct = np.zeros(0, np.int32)  # number plus one, by small integer value

    @classmethod
    def load(cls, fields: Fields, *, allow_null: bool = False) -> "KeyTable":
        """The table of keys stored by `dump_keys`, numbered in their stored order."""
        keys, table = load_keys(fields, allow_null=allow_null), cls()
        fields.reserve(64 * keys.size)
        table._resize(keys.size)
        table.styles = keys.styles
        table._intern_by_hash(keys)
        fields.require(table.size == keys.size, "a value is listed twice")
        return table

    def __len__(self) -> int:
        return self.size

    def __deepcopy__(self, memo: object) -> "KeyTable":
        twin = KeyTable.__new__(KeyTable)
        vars(twin).update({k: v.copy() if hasattr(v, "copy") else v for k, v in vars(self).items()})
        return twin

    @property
    def nbytes(self) -> int:
        return sum(getattr(value, "nbytes", 0) for value in vars(self).values())

    def keys(self, first: int = 0) -> Keys:
        """The values in the order of their numbers: a view, valid until the next `retain`."""
        kinds, offsets = self._kinds[first : self.size], self._offsets[first : self.size + 1]
        keys = Keys.of_bytes(kinds, offsets, self._data, self.styles)
        if keys.plain_kind() == Kind.INT:  # as words, which every later step is quicker with
            return Keys.of_words(
                Kind.INT, self._data[offsets[0] : offsets[-1]].view(np.int64), self.styles
            )
        return keys

    def find(self, keys: Keys) -> Array:
        """The number of each value, or -1 for one that is not here."""
        hashes, numbers = hash_keys(keys, _SEED), np.empty(keys.size, np.int32)
        arrays = self._arrays()
        if keys.size > 64 * len(self._slots):  # many misses are cheaper in a nearly empty index
            arrays = (np.zeros(16 * len(self._slots), u64), *arrays[1:])
            _reindex(self._slots, _SAME, arrays[0])
        _number(arrays, self.size, -1, keys.buffers, hashes, 0, numbers)
        return numbers

    def intern(self, keys: Keys) -> Array:
        """The number of each value, after adding those that are new."""
        self.styles |= keys.styles
        if len(keys.picks) and keys.entries <= keys.size // 2:
            return self._intern_through(np.zeros(keys.entries, np.int32), keys.picks, keys)
        integers = keys.integers()
        if integers is not None and keys.size > 256:
            # Small ids skip the hashing. The limit keeps memory in proportion to the table.
            largest = int(integers.view(u64).max())
            if largest < 16 * (self.size + keys.size):
                self._direct = grown(self._direct, largest + 1)
                return self._intern_through(self._direct, integers, keys)
        return self._intern_by_hash(keys)

    def retain(self, numbers: Array) -> None:
        """Keep only the values with these ascending numbers, and number them anew."""
        _move_to_front(self._arrays(), frozen(numbers, np.int64))
        renumbering, old = np.zeros(self.size + 1, np.int32), self._slots
        renumbering[numbers + 1] = np.arange(1, len(numbers) + 1)
        self.size, self._direct, self._slots = len(numbers), self._direct[:0], np.zeros_like(old)
        _reindex(old, frozen(renumbering), self._slots)

    def shrink(self) -> None:
        """Give memory back, if much of it is not in use."""
        if len(self._data) > self._offsets[self.size] * 5 // 4 + 256:
            self._data = self._data[: self._offsets[self.size]].copy()
        if len(self._kinds) > self.size * 5 // 4 + 16:
            self._resize(self.size)
        if len(self._direct) > 2 * self.size + 4096:
            self._direct = self._direct[:0].copy()

    def _intern_by_hash(self, keys: Keys) -> Array:
        buffers = keys.buffers
        hashes = hash_keys(keys, _SEED)
        numbers = np.empty(keys.size, np.int32)
        done = 0
        while True:
            room = len(self._kinds)
            self.size, done = _number(
                self._arrays(), self.size, room, buffers, hashes, done, numbers
            )
            if done == keys.size:
                return numbers
            if self.size >= _MOST:
                raise CounterOverflowError(f"cannot hold more than {_MOST:,} distinct values")
            # Doubling suits a large batch. After a small one, little should be left to spare.
            more = max(min(self.size, keys.size - done), self.size // 8, 8)
            if self.size == room:
                self._resize(min(self.size + more, _MOST))
            else:
                length = int(keys.take(np.array([done])).lengths()[0])
                typical = int(self._offsets[self.size]) // max(self.size, 1) + 1
                self._data = with_room(self._data, len(self._data) + length + more * typical)

    def _intern_through(self, known: Array, codes: Array, keys: Keys) -> Array:
        """Intern with the help of `known`, which remembers each code's number plus one."""
        numbers, new = np.empty(keys.size, np.int32), np.empty(keys.size, np.int64)
        new = new[: _recall(known, frozen(codes), numbers, new)]
        if len(new):
            known[codes[new]] = self._intern_by_hash(keys.take(new)) + 1
            _recall(known, frozen(codes), numbers, new)
        return numbers

    def _resize(self, capacity: int) -> None:
        self._kinds = with_room(self._kinds[: self.size].copy(), capacity)
        self._offsets = with_room(self._offsets[: self.size + 1].copy(), len(self._kinds) + 1)
        # A sparser index has fewer collisions, which pays for as long as it fits the cache.
        slots = len(self._kinds) * (4 if capacity <= 2**14 else 2) + 2
        old, self._slots = self._slots, np.zeros(slots, u64)
        _reindex(old, _SAME, self._slots)

    def _arrays(self) -> tuple[Array, ...]:
        return self._slots, self._kinds, self._offsets, self._data


@kernel
def _number(
    table: Any, size: int, room: int, keys: Buffers, hashes: Array, start: int, numbers: Array
) -> tuple[int, int]:
    """Number the keys, adding new ones while there is room, or never if `room` is -1.

    Returns the new size and the first key that was not numbered.
    """
    slots, kinds, offsets, data = table
    for i in range(start, len(hashes)):
        if len(slots) > _CACHED and i + AHEAD < len(hashes):
            _look_ahead(table, hashes, i)
        h = hashes[u64(i)]
        kind, payload, length = locate(keys, i)
        slot, found = _home(slots, h), -1
        while slots[slot]:
            if (slots[slot] ^ h) & _UPPER == 0:
                j = (slots[slot] & ~_UPPER) - u64(1)
                same_shape = kinds[j] == kind and offsets[j + u64(1)] - offsets[j] == length
                if same_shape and same_bytes(address(data) + offsets[j], payload, length):
                    found = i64(j)
                    break
            slot = _next(slots, slot)
        if found >= 0 or room < 0:
            numbers[u64(i)] = found
            continue
        j = u64(size)
        if size >= room or offsets[j] + length > len(data):
            return size, i
        copy_bytes(payload, address(data) + offsets[j], length)
        kinds[j], offsets[j + u64(1)] = kind, offsets[j] + length
        numbers[u64(i)] = size
        size += 1
        slots[slot] = (h & _UPPER) | u64(size)
    return size, len(hashes)


@inline
def _look_ahead(table: Any, hashes: Array, i: int) -> None:
    """A lookup reads a slot, then an offset, then a payload. Fetch each for a nearer key."""
    slots, _, offsets, data = table
    prefetch(address(slots) + 8 * i64(_home(slots, hashes[u64(i + AHEAD)])))
    near = slots[_home(slots, hashes[u64(i + AHEAD // 2)])] & ~_UPPER
    prefetch(address(offsets) + 8 * i64(near))
    nearest = slots[_home(slots, hashes[u64(i + AHEAD // 4)])] & ~_UPPER
    prefetch(address(data) + offsets[max(nearest, u64(1)) - u64(1)])


@inline
def _home(slots: Array, h: Any) -> Any:
    return multiply_high(h & _UPPER, u64(len(slots)))


@inline
def _next(slots: Array, slot: Any) -> Any:
    return slot + u64(1) if slot + u64(1) < u64(len(slots)) else u64(0)


@kernel
def _reindex(old: Array, renumbering: Array, slots: Array) -> None:
    """Fill an empty index from another. A value whose new number plus one is zero is left out."""
    for entry in old:
        number = u64(renumbering[entry & ~_UPPER]) if len(renumbering) else entry & ~_UPPER
        if number:
            slot = _home(slots, entry)
            while slots[slot]:
                slot = _next(slots, slot)
            slots[slot] = (entry & _UPPER) | number


@kernel
def _move_to_front(table: Any, numbers: Array) -> None:
    _, kinds, offsets, data = table
    end = 0
    for new in range(len(numbers)):
        old = numbers[new]
        first, last = offsets[old], offsets[old + 1]
        kinds[new], offsets[new] = kinds[old], end
        for i in range(first, last):
            data[end] = data[i]
            end += 1
    offsets[len(numbers)] = end


@kernel
def _recall(known: Array, codes: Array, numbers: Array, new: Array) -> int:
    """Look the codes up, and list the first row of each unknown one. Returns how many."""
    count = 0
    for i in range(len(codes)):
        code = min(u64(codes[i]), u64(len(known) - 1))  # even if another thread writes to them
        number = known[code]
        numbers[i] = number - 1
        if number == 0:
            known[code] = -1
            new[count] = i
            count += 1
    return count
