cimport cython
from libc.stdint cimport int32_t, uint32_t, uint64_t

from mergeable.frequency.misragries.summary cimport Counter, Summary
from mergeable.frequency.misragries.tokens cimport PIECE, Tokens
from mergeable.frequency.weight cimport Weight
from mergeable.values.keyview cimport Key
from mergeable.values.layouts cimport InPlace


cdef struct Index:
    # This hash table with linear probing finds an item's counter. A free slot is zero. Any other
    # is the exclusive or of a counter's place and its item's mark; see `Probe`.
    int32_t* slots
    uint64_t size  # This is a power of two.
    int32_t places  # Every counter's place is below this.


@cython.final
cdef class Editor:
    cdef Py_ssize_t k
    cdef Py_ssize_t limit  # Counters pile up to so many before they are trimmed.
    cdef bint is_real
    cdef Summary* summary
    cdef Py_ssize_t capacity  # The summary has room for so many counters,
    cdef Py_ssize_t long_capacity  # and for so many bytes of long payloads.
    cdef Weight error  # Trimming has subtracted so much from every counter.

    cdef Index index
    cdef Py_ssize_t slots_capacity
    cdef bint is_repeating  # In the last piece, nearly all rows had a counter already.
    cdef Weight[PIECE] ones  # These are the weights of rows that have none.

    # Most new counters are soon trimmed, so long items are not copied at once. Only the first
    # `owned` counters have theirs. A later one may refer to a row of `values`.
    cdef Py_ssize_t owned
    cdef InPlace values

    # These are for the editor's users.
    cdef void open(self, Summary* summary) noexcept nogil
    cdef Weight close(self) except? -1 nogil
    cdef int expect(self, Py_ssize_t more) except -1 nogil
    cdef const Counter* counter_of(self, Key key) noexcept nogil
    cdef int add(self, Key key, Weight weight) except -1 nogil
    cdef int add_summary(self, const Summary* other) except -1 nogil
    cdef int add_rows(self, Tokens rows, const Weight* weights, Py_ssize_t count) except -1 nogil
    cdef int trim(self) except -1 nogil
    cdef void reindex(self) noexcept nogil
    cdef void subtract(self, Weight cut, const uint32_t* places, Py_ssize_t count) noexcept nogil


cdef Weight nth_largest(Weight* values, Py_ssize_t count, Py_ssize_t n) noexcept nogil
