from libc.stdint cimport int64_t

from mergeable.files.parquet.cursor cimport Cursor
from mergeable.files.parquet.thrift cimport Fields


cdef enum Encoding:
    PLAIN = 0
    PLAIN_DICTIONARY = 2
    RLE = 3
    RLE_DICTIONARY = 8


cdef struct Page:
    # Its bytes are valid until the next page is asked for.
    bint is_dictionary
    Py_ssize_t size  # This counts the entries of a dictionary, or else the rows, nulls included.
    int encoding
    Cursor levels  # If the column may have nulls, these runs say which rows are present.
    Cursor values


cdef class Pages:
    cdef object source
    cdef bint is_remote
    cdef str codec
    cdef bint is_optional
    cdef int64_t rows  # The chunk has so many.
    cdef int64_t full_size  # It has so many bytes when it is decompressed.

    cdef int64_t stop  # The chunk ends here in the file.
    cdef int64_t fetched  # Its bytes up to here have been fetched,
    cdef Cursor held  # of which these have not been used.

    # These own the bytes that are held, and those of the last page that was decompressed.
    cdef object held_owner
    cdef object page_owner

    cdef Page next_page(self) except *
    cdef int take_header(self, Fields* header, Fields* own) except -1
    cdef int fetch(self, int64_t least) except -1
    cdef Cursor decompressed(self, Cursor stored, int64_t size) except *
