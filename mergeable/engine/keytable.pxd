cimport cython
from libc.stdint cimport int32_t, uint32_t

from mergeable.values.key cimport Key
from mergeable.values.keylist cimport KeyList


cdef struct Slot:
    uint32_t hash  # This also chooses the slot, so an index is rebuilt without hashing again.
    uint32_t entry  # This is the key's number plus one, or zero in an empty slot.


cdef struct Index:
    # A hash table with linear probing, which is at most half full.
    Slot* slots
    Py_ssize_t size


@cython.final
cdef class KeyTable:
    cdef KeyList values  # `values.at(number)` is the key with that number.
    cdef public frozenset styles
    cdef Index index
    cdef Py_ssize_t capacity  # The index is rebuilt when the table has so many keys.

    # This int32 array has the entry of each small integer that is known, which spares its hashing.
    cdef object entries_of_integers

    # These two give the number of one key. If it is new, the first gives -1 and the second adds it.
    cdef int32_t find_key(self, Key key) noexcept nogil
    cdef int32_t intern_key(self, Key key) except -1 nogil

    cdef int32_t add(self, Key key, uint32_t hash) except -1 nogil
    cdef int resize(self, Py_ssize_t capacity) except -1 nogil
