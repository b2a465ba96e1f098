"""An exact, growing dictionary from values to the numbers 0, 1, 2, ... in order of arrival."""

from typing import Any

import numpy as np

from mergeable.core.arrays import Array, frozen, grown, power_of_two
from mergeable.core.errors import CounterOverflowError
from mergeable.core.fields import Fields
from mergeable.core.jit import address, inline, kernel, load8, load64, u64
from mergeable.ingest import styles
from mergeable.ingest.hashing import hash_keys
from mergeable.ingest.keys import Buffers, Keys, copy_bytes, locate
from mergeable.ingest.stored import load_keys

_MOST = 2**31 - 2
_UPPER = u64(0xFFFFFFFF00000000)


class KeyTable:
    """Values are found by hash and then compared in full, so two never share a number.

    Each slot of the open-addressing index holds the upper half of a hash and a number plus one.
    """

    def __init__(self) -> None:
        self.size = 0
        self.styles = styles.NONE
        self._slots = np.zeros(2, u64)
        self._hashes = np.zeros(0, u64)
        self._kinds = np.zeros(0, np.uint8)
        self._offsets = np.zeros(1, np.int64)
        self._data = np.zeros(0, np.uint8)
        self._direct = np.zeros(0, np.int32)  # number plus one, by small integer value

    @classmethod
    def load(cls, fields: Fields, *, allow_null: bool = False) -> "KeyTable":
        """The table of keys stored by `dump_keys`, numbered in their stored order."""
        keys, table = load_keys(fields, allow_null=allow_null), cls()
        fields.reserve(64 * keys.size)
        table.intern(keys)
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

    def keys(self) -> Keys:
        """The values in the order of their numbers: a view, valid until the next `retain`."""
        offsets = self._offsets[: self.size + 1]
        return Keys.of_bytes(self._kinds[: self.size], offsets, self._data, self.styles)

    def find(self, keys: Keys) -> Array:
        """The number of each value, or -1 for one that is not here."""
        hashes, numbers = hash_keys(keys, 0), np.empty(keys.size, np.int32)
        arrays = self._arrays()
        if keys.size > 64 * len(self._slots):  # many misses are cheaper in a nearly empty index
            arrays = (np.zeros(16 * len(self._slots), u64), *arrays[1:])
            _index(arrays[0], self._hashes[: self.size])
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

    def fill(self, keys: Buffers, hashes: Array, start: int, limit: int, numbers: Array) -> int:
        """Write the numbers of the values from `start` on, adding new ones, until one is added
        that brings the table to `limit` values. Returns where it stopped.
        """
        while True:
            arrays, room = self._arrays(), min(limit, len(self._hashes))
            self.size, start = _number(arrays, self.size, room, keys, hashes, start, numbers)
            if start == len(hashes) or self.size >= limit:
                return start
            self._make_room(limit)

    def retain(self, numbers: Array) -> None:
        """Keep only the values with these ascending numbers, and number them anew."""
        _move_to_front(self._arrays(), frozen(numbers, np.int64))
        self.size, self._direct = len(numbers), self._direct[:0]
        self._slots.fill(0)
        _index(self._slots, self._hashes[: self.size])

    def shrink(self) -> None:
        """Give back the memory that is not in use."""
        self._data = self._data[: self._offsets[self.size]].copy()
        self._resize(self.size)

    def _intern_by_hash(self, keys: Keys) -> Array:
        numbers = np.empty(keys.size, np.int32)
        if self.fill(keys.buffers, hash_keys(keys, 0), 0, _MOST, numbers) < keys.size:
            raise CounterOverflowError(f"cannot hold more than {_MOST:,} distinct values")
        return numbers

    def _intern_through(self, known: Array, codes: Array, keys: Keys) -> Array:
        """Intern with the help of `known`, which remembers each code's number plus one."""
        numbers, new = np.empty(keys.size, np.int32), np.empty(keys.size, np.int64)
        new = new[: _recall(known, frozen(codes), numbers, new)]
        if len(new):
            known[codes[new]] = self._intern_by_hash(keys.take(new)) + 1
            _recall(known, frozen(codes), numbers, new)
        return numbers

    def _make_room(self, limit: int) -> None:
        if self.size == len(self._hashes):
            self._resize(min(max(2 * self.size, 4), limit))
        else:
            self._data = grown(self._data, max(len(self._data) + 1, 16 * len(self._hashes)))

    def _resize(self, capacity: int) -> None:
        self._hashes = np.resize(self._hashes, capacity)
        self._kinds = np.resize(self._kinds, capacity)
        self._offsets = np.resize(self._offsets, capacity + 1)
        # A sparser index has fewer collisions, which pays for as long as it fits the cache.
        self._slots = np.zeros(power_of_two(capacity * (4 if capacity <= 2**14 else 2)), u64)
        _index(self._slots, self._hashes[: self.size])

    def _arrays(self) -> tuple[Array, ...]:
        return self._slots, self._hashes, self._kinds, self._offsets, self._data


@kernel
def _number(
    table: Any, size: int, room: int, keys: Buffers, hashes: Array, start: int, numbers: Array
) -> tuple[int, int]:
    """Number the keys, adding new ones while there is room, or never if `room` is -1.

    Returns the new size and the first key that was not numbered.
    """
    slots, stored_hashes, kinds, offsets, data = table
    mask = u64(len(slots) - 1)
    for i in range(start, len(hashes)):
        h = hashes[u64(i)]
        kind, payload, length = locate(keys, i)
        slot, found = h & mask, -1
        while slots[slot]:
            if (slots[slot] ^ h) & _UPPER == 0:
                j = (slots[slot] & ~_UPPER) - u64(1)
                same_shape = kinds[j] == kind and offsets[j + u64(1)] - offsets[j] == length
                if same_shape and _same_bytes(address(data) + offsets[j], payload, length):
                    found = np.int64(j)  # type: ignore[assignment]
                    break
            slot = (slot + u64(1)) & mask
        if found >= 0 or room < 0:
            numbers[u64(i)] = found
            continue
        j = u64(size)
        if size >= room or offsets[j] + length > len(data):
            return size, i
        copy_bytes(payload, address(data) + offsets[j], length)
        stored_hashes[j], kinds[j], offsets[j + u64(1)] = h, kind, offsets[j] + length
        numbers[u64(i)] = size
        size += 1
        slots[slot] = (h & _UPPER) | u64(size)
        if size == room:
            return size, i + 1
    return size, len(hashes)


@inline
def _same_bytes(a: int, b: int, length: int) -> bool:
    if length < 8:
        different = u64(0)
        for i in range(length):
            different |= load8(a + i) ^ load8(b + i)
        return bool(different == 0)
    done = 0
    while done < length - 8:
        if load64(a + done) != load64(b + done):
            return False
        done += 8
    return bool(load64(a + length - 8) == load64(b + length - 8))


@kernel
def _index(slots: Array, hashes: Array) -> None:
    mask = u64(len(slots) - 1)
    for j in range(len(hashes)):
        slot = hashes[j] & mask
        while slots[slot]:
            slot = (slot + u64(1)) & mask
        slots[slot] = (hashes[j] & _UPPER) | u64(j + 1)


@kernel
def _move_to_front(table: Any, numbers: Array) -> None:
    _, hashes, kinds, offsets, data = table
    end = 0
    for new in range(len(numbers)):
        old = numbers[new]
        first, last = offsets[old], offsets[old + 1]
        hashes[new], kinds[new], offsets[new] = hashes[old], kinds[old], end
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
