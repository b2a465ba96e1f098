"""The short ways into a lone sketch, for one value, a few values, or one other sketch.

Such a call should cost little more than calling any compiled function. So it takes no lock. It
runs only while no thread has a turn with the sketch, and it keeps the GIL, so none can start one.
Whatever is unusual is left to the general methods of `Sketch`.
"""

from cpython.pythread cimport PyThread_get_thread_ident
from cpython.version cimport PY_VERSION_HEX
from libc.stdint cimport INT32_MAX, int64_t

from mergeable.core.locks cimport NOBODY
from mergeable.engine.pergroup cimport Numbers
from mergeable.engine.states cimport Counted
from mergeable.values.plain cimport MOST_PLAIN, PlainValue, read_batch, read_one


cdef extern from "Python.h":
    bint PyGC_Disable()
    bint PyGC_Enable()


cdef object ONE = 1


cdef class Quick(Shared):
    """A base, before `Sketch`, that offers plain values to a subclass's `fold_plain`."""

    def __cinit__(self):
        self.is_built_in = type(self)._built_in

    cdef bint fold_plain(self, const Plain* values) except -1:
        """Do just what the general way would, and return true. Or else change nothing."""
        return False

    def add(self, value, weight=1):
        """Fold in one value, and return the sketch."""
        cdef PlainValue room
        cdef Plain plain
        plain.values = &room
        if read_one(value, &plain) and read_weight(weight, &plain):
            if self.is_free() and self.fold_plain(&plain):
                return self
        return super(Quick, self).add(value, weight)

    def update(self, values, weights=None):
        """Fold in a batch of values, and return the sketch.

        Nulls, and values whose weight is null, are skipped and counted in `nulls`.
        """
        cdef PlainValue[MOST_PLAIN] room
        cdef Plain plain
        plain.values = room
        if weights is None and read_batch(values, &plain):
            if self.is_free() and self.fold_plain(&plain):
                return self
        return super(Quick, self).update(values, weights)


cdef class QuickGroup(Quick):
    """The short ways and the counts of a sketch whose `_flat` has one group."""

    @property
    def _n(self):
        return self.flat().n.integer(0)

    @_n.setter
    def _n(self, int64_t n):
        set_first(self.flat().n, n)

    @property
    def _nulls(self):
        return self.flat().nulls.integer(0)

    @_nulls.setter
    def _nulls(self, int64_t nulls):
        set_first(self.flat().nulls, nulls)

    def merge(self, *others):
        """Fold other sketches into this one, and return it. The others do not change."""
        if len(others) == 1 and type(others[0]) is type(self):
            if self.merge_lone(<QuickGroup>others[0]):
                return self
        return super(QuickGroup, self).merge(*others)

    cdef inline Counted flat(self):
        if self.state is None:
            self.state = <Counted?>self._flat
        return <Counted>self.state

    cdef bint fold_plain(self, const Plain* values) except -1:
        cdef Counted flat = self.flat()
        if not has_short_ways(flat):
            return False
        cdef bint was_collecting = pause_collector()
        try:
            if not flat.states.fold_plain(flat, values):
                return False
            flat.n.increase(0, values.count)
            flat.nulls.increase(0, values.nulls)
            return True
        finally:
            resume_collector(was_collecting)

    cdef bint merge_lone(self, QuickGroup other) except -1:
        # The other is only read, so it may be this thread's turn with it, as in `a + b`.
        cdef bint is_readable = other.user == NOBODY or other.user == PyThread_get_thread_ident()
        if other is self or other._uuid_forms or not (self.is_free() and is_readable):
            return False
        cdef Counted ours = self.flat()
        cdef Counted theirs = other.flat()
        if type(ours.states) is not type(theirs.states):
            return False
        if not (has_short_ways(ours) and has_short_ways(theirs)):
            return False
        cdef bint was_collecting = pause_collector()
        try:
            if not ours.states.merge_lone(ours, theirs):
                return False
            ours.n.increase(0, theirs.n.integer(0))
            ours.nulls.increase(0, theirs.nulls.integer(0))
            return True
        finally:
            resume_collector(was_collecting)


cdef inline bint read_weight(object weight, Plain* plain) except -1:
    if weight is ONE:
        return True
    if type(weight) is not int or not 1 <= weight <= INT32_MAX:
        return False
    plain.weight = weight
    return True


cdef inline bint has_short_ways(Counted flat) noexcept:
    cdef int64_t largest = max(flat.n.integer(0), flat.nulls.integer(0))
    return flat.states is not None and is_far_from_full(largest)


cdef inline bint pause_collector() noexcept:
    """Switch the garbage collector off where that is needed, and say whether it was on.

    Before Python 3.12, making any object may start it, and its finalizers could hand the GIL to
    another thread.
    """
    return PY_VERSION_HEX < 0x030C0000 and PyGC_Disable()


cdef inline void resume_collector(bint was_collecting) noexcept:
    if was_collecting:
        PyGC_Enable()


cdef inline int set_first(Numbers counts, int64_t count) except -1:
    return counts.increase(0, count - counts.integer(0))
