"""Strings that each follow their length, in four bytes."""

from libc.stdint cimport int64_t, uint8_t

from mergeable.codec.cursors cimport Buffer
from mergeable.core.machine cimport load32

import numpy as np


def read_strings(blobs, const int64_t[:] starts, const int64_t[:] counts):
    """Read so many strings from so far into each blob.

    Returns their lengths, their bytes end to end, and how far into each blob its last string ends.
    That is past the blob's own end if the strings do not fit.
    """
    cdef const uint8_t[::1] data = blobs.data
    cdef const int64_t[:] firsts = blobs.firsts
    cdef const int64_t[:] sizes = blobs.sizes
    cdef int64_t[::1] ends = np.array(starts)
    cdef Buffer lengths = Buffer()
    cdef Buffer payloads = Buffer()
    cdef const uint8_t* at
    cdef Py_ssize_t blob, _
    with nogil:
        for blob in range(ends.shape[0]):
            for _ in range(counts[blob]):
                ends[blob] += 4
                if ends[blob] > sizes[blob]:
                    break
                at = &data[firsts[blob] + ends[blob] - 4]
                ends[blob] += load32(at)
                if ends[blob] > sizes[blob]:
                    break
                lengths.put_word(load32(at))
                payloads.put_bytes(at + 4, load32(at))
    return lengths.as_array(np.int64), payloads.as_array(np.uint8), ends.base
