"""The short ways into a lone sketch, for one value, a few values, or one other sketch.

Such a call should cost little more than calling any compiled function. So it takes no lock. It
runs only while no thread has a turn with the sketch, and it keeps the GIL, so none can start one.
Whatever is unusual is left to the general methods of `Sketch`.
"""

from libc.stdint cimport INT32_MAX, int64_t

from mergeable.core.locks cimport NOBODY, Shared
from mergeable.engine.states cimport Counted
from mergeable.values.plain cimport MOST_PLAIN, Plain, PlainValue, read_batch, read_one


# On Python 3.11, making any object may start the garbage collector, whose finalizers could hand the
# GIL to another thread. So it is switched off during a short way.
cdef extern from "Python.h":
    bint PyGC_Disable()
    bint PyGC_Enable()


cdef int64_t FAR_FROM_FULL = 1LL << 62  # Counts below this cannot overflow here.
cdef object ONE = 1


cdef class Quick(Shared):
    """A base, before `Sketch`, for a sketch whose `_flat` has one group and has `States`."""

    cdef bint is_built_in  # This is quicker to read than the class's `_built_in`.

    def __cinit__(self):
        self.is_built_in = type(self)._built_in

    def add(self, value, weight=1):
        """Fold in one value, and return the sketch."""
        cdef PlainValue room
        cdef Plain plain
        plain.values = &room
        if read_one(value, &plain) and read_weight(weight, &plain) and fold(self, &plain):
            return self
        return super(Quick, self).add(value, weight)

    def update(self, values, weights=None):
        """Fold in a batch of values, and return the sketch.

        Nulls, and values whose weight is null, are skipped and counted in `nulls`.
        """
        cdef PlainValue[MOST_PLAIN] room
        cdef Plain plain
        plain.values = room
        if weights is None and read_batch(values, &plain) and fold(self, &plain):
            return self
        return super(Quick, self).update(values, weights)

    def merge(self, *others):
        """Fold other sketches into this one, and return it. The others do not change."""
        if len(others) == 1 and type(others[0]) is type(self) and merge(self, <Quick>others[0]):
            return self
        return super(Quick, self).merge(*others)


cdef inline bint read_weight(object weight, Plain* plain) except -1:
    if weight is ONE:
        return True
    if type(weight) is not int or not 1 <= weight <= INT32_MAX:
        return False
    plain.weight = weight
    return True


cdef inline Counted free_state(Quick sketch):
    """A sketch's state if a short way may use it, or else None.

    A user's subclass may have changed any hook, so it always goes the general way.
    """
    if sketch.user != NOBODY or not sketch.is_built_in:
        return None
    cdef Counted flat = sketch._flat
    if flat.states is None or max(flat.n.integer(0), flat.nulls.integer(0)) >= FAR_FROM_FULL:
        return None
    return flat


cdef inline bint fold(Quick sketch, const Plain* plain) except -1:
    cdef Counted flat = free_state(sketch)
    if flat is None:
        return False
    cdef bint was_collecting = PyGC_Disable()
    try:
        if not flat.states.fold_plain(flat, plain):
            return False
        flat.n.increase(0, plain.count)
        flat.nulls.increase(0, plain.nulls)
        return True
    finally:
        if was_collecting:
            PyGC_Enable()


cdef inline bint merge(Quick sketch, Quick other) except -1:
    if other is sketch or other._uuid_forms:
        return False
    cdef Counted ours = free_state(sketch)
    cdef Counted theirs = free_state(other)
    if ours is None or theirs is None or type(ours.states) is not type(theirs.states):
        return False
    cdef bint was_collecting = PyGC_Disable()
    try:
        if not ours.states.merge_lone(ours, theirs):
            return False
        ours.n.increase(0, theirs.n.integer(0))
        ours.nulls.increase(0, theirs.nulls.integer(0))
        return True
    finally:
        if was_collecting:
            PyGC_Enable()
