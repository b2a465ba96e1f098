"""Fetches and decompresses the pages of a column chunk, which is one column of one row group.

A page that ends too soon raises `EOFError`. One with another fault, or with something that is not
read here, raises `ValueError`.
"""

cimport cython
from libc.stdint cimport INT32_MAX

from mergeable.core.machine cimport load32
from mergeable.files.parquet.cursor cimport bytes_left, cursor_over, take_cursor, take_number
from mergeable.files.parquet.snappy cimport decompress_snappy
from mergeable.files.parquet.thrift cimport take_struct

import pyarrow as pa

# pyarrow does not tell how many bytes it has decompressed, so damage could leave some unset.
# It checks that itself for Zstandard, and gzip ends with its size. Other codecs are left to Arrow.
CODECS = ("UNCOMPRESSED", "SNAPPY", "ZSTD", "GZIP")

cdef enum:
    # A local read takes the next header along with a large page, and more pages with a small one.
    LARGE_PAGE = 1 << 16
    AFTER_LARGE = 1 << 13
    AFTER_SMALL = 1 << 18
    SMALL_REST = 1 << 19  # It takes all the rest of a chunk, if that is no more than this.

# The next numbers are those in `parquet.thrift`, in Parquet's specification.

cdef enum PageType:
    DATA_PAGE = 0
    DICTIONARY_PAGE = 2
    DATA_PAGE_V2 = 3

cdef enum:
    # These are the fields of every header.
    PAGE_TYPE = 1
    FULL_SIZE = 2
    STORED_SIZE = 3
    DATA_HEADER = 5
    DICTIONARY_HEADER = 7
    DATA_HEADER_V2 = 8

    # These are the fields of the header that is inside it, for the page's own type.
    VALUE_COUNT = 1
    ENCODING = 2
    LEVEL_ENCODING = 3
    ENCODING_V2 = 4
    LEVELS_SIZE_V2 = 5
    REPETITIONS_SIZE_V2 = 6
    IS_COMPRESSED_V2 = 7


@cython.final
cdef class Pages:
    """The pages of a flat column in a file, given pyarrow's `ColumnChunkMetaData`."""

    def __cinit__(self, source, chunk, bint is_optional, bint is_remote):
        self.source = source
        self.is_remote = is_remote
        self.codec = chunk.compression
        self.is_optional = is_optional
        self.rows = chunk.num_values
        self.full_size = chunk.total_uncompressed_size
        start = chunk.data_page_offset
        if chunk.has_dictionary_page and 0 < chunk.dictionary_page_offset < start:
            start = chunk.dictionary_page_offset
        stop = start + chunk.total_compressed_size
        if not 0 <= start <= stop <= source.seek(0, 2):
            raise EOFError("a column ends after the file")
        self.fetched = start
        self.stop = stop
        self.held = cursor_over(b"")

    cdef Page next_page(self) except *:
        cdef Fields header, own
        cdef Page page
        self.take_header(&header, &own)
        cdef int64_t page_type = field(&header, PAGE_TYPE)
        cdef int64_t size = field(&header, FULL_SIZE)
        if field(&header, STORED_SIZE) > bytes_left(&self.held):
            self.fetch(field(&header, STORED_SIZE))
        cdef Cursor stored = take_cursor(&self.held, field(&header, STORED_SIZE))
        page.is_dictionary = page_type == DICTIONARY_PAGE
        page.levels = Cursor(stored.at, stored.at)
        if page.is_dictionary and field(&header, DICTIONARY_HEADER):
            page.encoding = field(&own, ENCODING)
            page.values = self.decompressed(stored, size)
        elif page_type == DATA_PAGE and field(&header, DATA_HEADER):
            page.encoding = field(&own, ENCODING)
            page.values = self.decompressed(stored, size)
            if self.is_optional:
                if field(&own, LEVEL_ENCODING) != RLE:
                    raise ValueError("a page's levels are not in runs")
                page.levels = take_cursor(&page.values, take_number(&page.values, 4))
        elif page_type == DATA_PAGE_V2 and field(&header, DATA_HEADER_V2):
            page.encoding = field(&own, ENCODING_V2)
            take_cursor(&stored, field(&own, REPETITIONS_SIZE_V2))  # Levels are never compressed.
            page.levels = take_cursor(&stored, field(&own, LEVELS_SIZE_V2))
            size -= field(&own, REPETITIONS_SIZE_V2) + field(&own, LEVELS_SIZE_V2)
            page.values = stored
            if own.values[IS_COMPRESSED_V2]:  # That is so if the field is absent, too.
                page.values = self.decompressed(stored, size)
        else:
            raise ValueError("a page is of an unknown type")
        page.size = field(&own, VALUE_COUNT)
        return page

    cdef int take_header(self, Fields* header, Fields* own) except -1:
        """A header's length is known only once it has been read."""
        cdef Cursor cursor
        if not bytes_left(&self.held):
            self.fetch(0)
        while True:
            cursor = self.held
            own.values[VALUE_COUNT] = -1
            try:
                take_struct(&cursor, header, own, 0)
                break
            except EOFError:
                if self.fetched == self.stop:
                    raise
                self.fetch(2 * bytes_left(&self.held))
        field(own, VALUE_COUNT)  # This makes sure that there was an inner header.
        self.held = cursor
        return 0

    cdef int fetch(self, int64_t least) except -1:
        """Hold so many bytes or more, if the chunk has them."""
        cdef int64_t start = self.fetched - bytes_left(&self.held)
        cdef int64_t size = self.stop - start
        # A remote file costs a request for each read, so all comes at once.
        if size > SMALL_REST and not self.is_remote:
            size = min(size, least + (AFTER_LARGE if least >= LARGE_PAGE else AFTER_SMALL))
        self.source.seek(start)
        data = self.source.read(size)
        if len(data) != size:
            raise EOFError("a column ends after the file")
        self.held = cursor_over(data)
        self.held_owner = data
        self.fetched = start + size
        return 0

    cdef Cursor decompressed(self, Cursor stored, int64_t size) except *:
        if not 0 <= size <= self.full_size:
            raise ValueError("a page is larger than its column")
        if not size or self.codec == "UNCOMPRESSED":
            return take_cursor(&stored, size)
        self.page_owner = None
        if self.codec == "SNAPPY":
            self.page_owner = decompress_snappy(stored, size)
            return cursor_over(self.page_owner)
        if self.codec == "GZIP" and (bytes_left(&stored) < 4 or load32(stored.stop - 4) != size):
            raise ValueError("a page does not have the size that its header says")
        data = pa.foreign_buffer(<size_t>stored.at, bytes_left(&stored))
        try:
            self.page_owner = memoryview(pa.decompress(data, size, self.codec)).cast("B")
        except OSError as error:
            raise ValueError(f"a page cannot be decompressed: {error}") from None
        return cursor_over(self.page_owner)


cdef int64_t field(const Fields* fields, int number) except -1:
    """A field that must be there, and must fit 31 bits."""
    if not 0 <= fields.values[number] <= INT32_MAX:
        raise ValueError("a page's header is damaged")
    return fields.values[number]
