cimport cython
from libc.stdint cimport int64_t, uint8_t

from mergeable.core.machine cimport copy_bytes, load32, store32
from mergeable.values.keyview cimport NULL_KIND, Key, KeyView


# The payload of a tuple, list or interval is its fields, end to end. A field is a header of its
# kind (one byte) and its length (four bytes), and then its payload.
cdef enum:
    FIELD_HEADER = 5


cdef inline void write_header(uint8_t* at, uint8_t kind, Py_ssize_t length) noexcept nogil:
    at[0] = kind
    store32(at + 1, length)


cdef inline bint take_field(Key* rest, Key* field) noexcept nogil:
    """Take the first field off a tuple. Returns false if no whole field is left."""
    if rest.length < FIELD_HEADER or load32(rest.payload + 1) > rest.length - FIELD_HEADER:
        return False
    field[0] = Key(rest.payload[0], rest.payload + FIELD_HEADER, load32(rest.payload + 1))
    rest.payload += FIELD_HEADER + field.length
    rest.length -= FIELD_HEADER + field.length
    return True


cdef inline bint is_plain(KeyView keys) noexcept nogil:
    """Whether keys have one kind, which is not null, and their payloads lie end to end."""
    return keys.kinds.shape[0] == 1 and keys.kinds[0] != NULL_KIND and not keys.picks.shape[0]


@cython.final
cdef class KeyList:
    cdef readonly Py_ssize_t size
    cdef Py_ssize_t expected  # The list may soon reach this size, which guides its growth.

    # Key i has the kind `kinds[i]`, and its payload is `data` from `offsets[i]` to the next offset.
    cdef uint8_t* kinds
    cdef int64_t* offsets
    cdef uint8_t* data
    cdef Py_ssize_t capacity  # There is room for so many keys,
    cdef Py_ssize_t room  # and for so many bytes of data.
    cdef Py_ssize_t used  # So many bytes are written, counting those of an unfinished key.

    # NumPy arrays own those three buffers, so a `Keys` of this list stays valid when it grows.
    cdef object kind_array, offset_array, data_array

    cdef bint is_one_kind  # Whether all keys have the same kind.
    cdef bint is_words  # Whether all payloads have eight bytes.

    cdef int reserve(self, Py_ssize_t capacity, Py_ssize_t room) except -1
    cdef KeyList filled(self)
    cdef int grow(self, Py_ssize_t length) except -1 with gil

    cdef inline Py_ssize_t growth(self) noexcept nogil:
        """For how many more keys to make room. Doubling suits a large batch, but after a small one
        little should be left to spare.
        """
        return max(min(self.size, self.expected - self.size), self.size // 8, 8)

    cdef inline Key at(self, Py_ssize_t i) noexcept nogil:
        """Key i. It reads no more than it must, since each array may cost a cache miss."""
        cdef Key key = Key(self.kinds[0 if self.is_one_kind else i], self.data, 8)
        if self.is_words:
            key.payload += 8 * i
        else:
            key.payload += self.offsets[i]
            key.length = self.offsets[i + 1] - self.offsets[i]
        return key

    cdef inline int append(self, Key key) except -1 nogil:
        """Add a copy of a key, which must not point into this list."""
        # A `Key` that is passed to a function that is not inlined goes through memory, slowly.
        return self.append_bytes(key.kind, key.payload, key.length)

    cdef inline int append_bytes(
        self, uint8_t kind, const uint8_t* payload, Py_ssize_t length
    ) except -1 nogil:
        copy_bytes(self.extend_payload(length), payload, length)
        return self.finish_key(kind)

    cdef inline uint8_t* extend_payload(self, Py_ssize_t length) except NULL nogil:
        """Add so many bytes to the unfinished key, and return where they are to be written."""
        if self.used + length > self.room:
            self.grow(length)
        self.used += length
        return self.data + self.used - length

    cdef inline int finish_key(self, uint8_t kind) except -1 nogil:
        """Add a key whose payload is all that was written since the last key."""
        if self.size == self.capacity:
            self.grow(0)
        cdef Py_ssize_t i = self.size
        self.kinds[i] = kind
        self.offsets[i + 1] = self.used
        self.is_one_kind &= kind == self.kinds[0]
        self.is_words &= self.used == 8 * (i + 1)
        self.size = i + 1
        return 0
