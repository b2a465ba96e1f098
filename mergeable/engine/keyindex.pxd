cimport cython
from libc.stdint cimport int32_t, int64_t, uint32_t

from mergeable.values.keylist cimport KeyList


cdef enum:
    MOST_KEYS = 0x7FFFFFFE
    CACHED = 1 << 16  # A table of so many slots stays in the processor's cache.


cdef struct Slot:
    uint32_t hash  # It also chooses the slot, so that an index can be rebuilt without hashing.
    uint32_t entry  # This is the key's number plus one, or zero in an empty slot.


cdef int too_many() except -1 with gil


@cython.final
cdef class KeyIndex:
    cdef KeyList values
    cdef Py_ssize_t indexed  # The slots have the keys with numbers below this.
    cdef Py_ssize_t capacity  # They are rebuilt when there are so many keys.
    cdef Slot* slots
    cdef Py_ssize_t slot_count
    cdef readonly object slot_array  # NumPy owns the slots, and asks for huge pages behind many.

    cdef object number(self, object keys, bint may_add)
    cdef int32_t number_of_integer(self, int64_t integer) except -2
    cdef int catch_up(self) except -1
    cdef int rebuild(
        self, KeyIndex source, Py_ssize_t capacity, const int32_t* renumbering
    ) except -1
