"""The states of any number of sketches of one kind, as an array of structs."""

from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from mergeable.core.machine cimport AHEAD, prefetch
from mergeable.core.memory cimport reallocate, release

import numpy as np


cdef object INT64 = np.dtype(np.int64)


cdef class States(PerGroup):
    """Each group has a struct, which owns whatever memory it points to.

    A subclass's `__cinit__` takes the parameters that all its groups share, by position, and sets
    `struct_size` and `release_struct`.
    """

    def __cinit__(self, *parameters):
        self.parameters = parameters

    def __dealloc__(self):
        cdef Py_ssize_t group
        for group in range(self.count):
            self.release_struct(self.address_of(group))
        release(self.structs)

    def __reduce__(self):
        """The groups travel as the columns of their `Flat`, so only empty states are pickled."""
        if self.count:
            raise TypeError(f"{type(self).__name__} is pickled only as a part of its Flat")
        return type(self), self.parameters

    cdef int copy_state(self, void* target, const void* source) except -1 nogil:
        """Fill an empty struct with a copy that shares no memory with the source."""
        raise NotImplementedError

    cdef Py_ssize_t owned_bytes(self, const void* state) noexcept nogil:
        """How much memory a struct owns."""
        return 0

    cdef bint fold_plain(self, Counted owner, const Plain* values) except -1:
        """Update group 0 exactly as the general way would, and return true. Or else change nothing
        and return false, such as where the general way has an error to report.

        The caller holds no lock, so this must keep the GIL and run no Python code after its first
        change. The caller adds to `owner.n` and `owner.nulls` afterwards.
        """
        return False

    cdef bint merge_lone(self, Counted owner, Counted other) except -1:
        """Merge another's group 0 into group 0, under the same rules as `fold_plain`.

        `other.states` has the class of this object, but its parameters have not been compared.
        """
        return False

    def __len__(self):
        return self.count

    @property
    def nbytes(self):
        cdef Py_ssize_t total = self.capacity * self.struct_size
        cdef Py_ssize_t group
        for group in range(self.count):
            total += self.owned_bytes(self.address_of(group))
        return total

    def resize(self, Py_ssize_t count):
        cdef Py_ssize_t capacity = max(count, self.capacity + self.capacity // 8)
        cdef Py_ssize_t group
        if count > self.capacity:  # Little is left to spare, since groups are many.
            self.structs = <char*>reallocate(self.structs, capacity * self.struct_size)
            self.capacity = capacity
        if count > self.count:
            memset(self.address_of(self.count), 0, (count - self.count) * self.struct_size)
        for group in range(count, self.count):
            self.release_struct(self.address_of(group))
        self.count = count

    def take(self, groups):
        cdef States twin = type(self)(*self.parameters)
        gather(self, groups, twin, False)
        return twin

    def read_in_place(self, groups, reader):
        """Call `reader` with states like those of `take`, and return its result.

        They share the memory that these groups own, which spares an allocation for each group. So
        the reader must not change them, and they have no groups once it has returned.
        """
        cdef States lent = type(self)(*self.parameters)
        try:
            gather(self, groups, lent, True)
            return reader(lent)
        finally:
            lent.count = 0


cdef int gather(States source, object groups, States target, bint shares_memory) except -1:
    """Give states without groups a copy of some of the source's."""
    cdef Py_ssize_t count = len(groups)
    target.resize(count)
    if count <= 1:  # This is too little work for a memory view, or to release the GIL for.
        return gather_one(source, groups[0], target.structs, shares_memory) if count else 0
    cdef const int64_t[::1] chosen = np.ascontiguousarray(groups, np.int64)
    cdef Py_ssize_t i
    with nogil:
        for i in range(count):
            prefetch(source.address_of(chosen[min(i + AHEAD, count - 1)]))
            gather_one(source, chosen[i], target.address_of(i), shares_memory)
    return 0


cdef inline int gather_one(
    States source, Py_ssize_t group, void* target, bint shares_memory
) except -1 nogil:
    if not 0 <= group < source.count:
        raise IndexError("no such group")
    if not shares_memory:
        return source.copy_state(target, source.address_of(group))
    memcpy(target, source.address_of(group), source.struct_size)
    return 0


cdef class Counted(PerGroup):
    """The part of a `Flat` that compiled code reaches: each group's counts, and its `States`."""

    def __init__(self, States states=None):
        self.n = Numbers.__new__(Numbers, INT64)
        self.nulls = Numbers.__new__(Numbers, INT64)
        self.states = states

    def __len__(self):
        return self.n.count

    def resize(self, count):
        self.n.resize(count)
        self.nulls.resize(count)
        if self.states is not None:
            self.states.resize(count)
        for part in (<dict>self.__dict__).values():  # This is quicker than making `parts`.
            if isinstance(part, PerGroup):
                part.resize(count)

    cpdef dict parts(self):
        cdef dict parts = PerGroup.parts(self)
        parts["n"] = self.n
        parts["nulls"] = self.nulls
        if self.states is not None:
            parts["states"] = self.states
        return parts
