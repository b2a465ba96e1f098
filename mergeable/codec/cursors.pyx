"""Reading bytes with their bounds checked, and writing bytes whose length is not yet known."""

cimport cython
from cpython.buffer cimport PyBuffer_FillInfo
from libc.stdint cimport int64_t

from mergeable.core.machine cimport load32
from mergeable.core.memory cimport reallocate, release

import numpy as np

from mergeable.core.errors import FormatError


cdef int cut_short() except -1 nogil:
    with gil:
        raise FormatError("a field runs past the end of the cell")


@cython.final
cdef class Buffer:
    """Bytes that grow at their end."""

    def __dealloc__(self):
        release(self.memory)

    def __getbuffer__(self, Py_buffer* view, int flags):
        PyBuffer_FillInfo(view, self, self.memory, self.length, False, flags)

    cdef int grow(self, Py_ssize_t more) except -1 nogil:
        cdef Py_ssize_t capacity = max(self.length + more + 64, 2 * self.capacity)
        self.memory = <uint8_t*>reallocate(self.memory, capacity)
        self.capacity = capacity
        return 0

    cdef object as_array(self, object dtype):
        """The bytes as a NumPy array, without a copy. Nothing more may be written after this."""
        self.memory = <uint8_t*>reallocate(self.memory, self.length)
        self.capacity = self.length
        return np.frombuffer(self, dtype)


cdef class Writer:
    """Makes many records of one layout. Each call adds one field to all of them."""

    cdef object sizes  # This has the length of each record so far.
    cdef list fields  # For each field, this has its bytes and its length in each record.

    def __cinit__(self, Py_ssize_t count):
        self.sizes = np.zeros(count, np.int64)
        self.fields = []

    def lists(self, values, counts):
        """Add the next so many values to each record, as they lie in memory."""
        data = np.ascontiguousarray(values).reshape(-1).view(np.uint8)
        lengths = counts.astype(np.int64) * values.itemsize
        self.sizes += lengths
        self.fields.append((data, lengths))

    def finish(self):
        """Where each record starts and the last one ends, and the bytes of all."""
        bounds = np.concatenate([[0], np.cumsum(self.sizes)])
        records = np.empty(self.sizes.sum(), np.uint8)
        places = bounds[: len(self.sizes)].copy()
        for data, lengths in self.fields:
            copy_spans(data, np.cumsum(lengths) - lengths, records, places, lengths)
            places += lengths
        return bounds, records


def copy_spans(
    const uint8_t[::1] source,
    const int64_t[:] source_starts,
    uint8_t[::1] target,
    const int64_t[:] target_starts,
    const int64_t[:] lengths,
):
    """Copy so many bytes from each start in the source to the matching start in the target."""
    cdef Py_ssize_t i
    with nogil:
        for i in range(lengths.shape[0]):
            if not lengths[i]:
                continue
            if not (
                lengths[i] > 0
                and 0 <= source_starts[i] <= source.shape[0] - lengths[i]
                and 0 <= target_starts[i] <= target.shape[0] - lengths[i]
            ):
                cut_short()
            copy_bytes(&target[target_starts[i]], &source[source_starts[i]], lengths[i])


def read_strings(
    const uint8_t[::1] data,
    const int64_t[:] firsts,
    const int64_t[:] sizes,
    const int64_t[:] starts,
    const int64_t[:] counts,
):
    """Read so many strings from so far into each record. Each follows its length, in four bytes.

    A record lies in `data` from one of `firsts` for one of `sizes`. Returns the strings' lengths,
    their bytes end to end, and how far into each record its last string ends. That is past the
    record's own end if the strings do not fit.
    """
    cdef int64_t[::1] ends = np.array(starts)
    cdef Buffer lengths = Buffer()
    cdef Buffer payloads = Buffer()
    cdef const uint8_t* at
    cdef Py_ssize_t record, _
    with nogil:
        for record in range(ends.shape[0]):
            for _ in range(counts[record]):
                ends[record] += 4
                if ends[record] > sizes[record]:
                    break
                at = &data[firsts[record] + ends[record] - 4]
                ends[record] += load32(at)
                if ends[record] > sizes[record]:
                    break
                lengths.put_word(load32(at))
                payloads.put_bytes(at + 4, load32(at))
    return lengths.as_array(np.int64), payloads.as_array(np.uint8), ends.base
