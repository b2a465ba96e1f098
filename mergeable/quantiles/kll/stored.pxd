# One KLL sketch as it is stored: a header of 46 words, and then the items, highest level first.
# Each level is sorted, so that equal sketches give equal bytes. See docs/format.md.
#
# A lone sketch stores the whole header. Most of its words are zero, so a group or a cell stores it
# packed: a mask with a bit for each word that is not zero, and then those words.

from libc.stdint cimport INT64_MAX, INT64_MIN, int32_t, int64_t, uint64_t
from libc.string cimport memcmp, memcpy, memset

from mergeable.core.machine cimport bit_length, count_bits, trailing_zeros
from mergeable.core.sorting cimport Sorter
from mergeable.quantiles.kll.algorithm cimport (
    History,
    Kll,
    Sampler,
    read_history,
    sort_level,
    writable_history,
)
from mergeable.quantiles.kll.levels cimport lay_out, level_size, level_start


cdef enum:
    HEIGHT = 64  # A header has room for so many levels, two to a word.
    FIXED_WORDS = 14  # So many words come before those.
    HEADER_WORDS = FIXED_WORDS + HEIGHT // 2


# The order and the types of these fields, and of those in `Sampler`, are the stored format.
cdef struct Header:
    int64_t size
    int64_t total
    int64_t min
    int64_t max
    double variance
    uint64_t slack
    uint64_t random_state
    int64_t origin
    uint64_t pending
    uint64_t coins
    Sampler sampler
    int32_t level_sizes[HEIGHT]


cdef inline void write_header(const Kll* kll, Header* header) noexcept nogil:
    cdef History history = read_history(kll)
    cdef int level
    header.size = kll.levels.size
    header.total = kll.total
    header.min = kll.min if kll.total else INT64_MAX
    header.max = kll.max if kll.total else INT64_MIN
    header.variance = history.variance
    header.slack = history.slack
    header.random_state = kll.random_state
    header.origin = history.origin
    header.pending = history.pending
    header.coins = history.coins
    header.sampler = history.sampler
    memset(header.level_sizes, 0, sizeof(header.level_sizes))
    for level in range(kll.levels.top + 1):
        header.level_sizes[level] = level_size(&kll.levels, level)


cdef inline int write_items(const Kll* kll, int64_t* items, Sorter sorter) except -1 nogil:
    cdef int level
    if kll.levels.size:
        memcpy(items, kll.levels.items, kll.levels.size * sizeof(int64_t))
        for level in range(kll.levels.top + 1):
            sort_level(
                items + level_start(&kll.levels, level), level_size(&kll.levels, level), sorter
            )
    return 0


cdef inline Py_ssize_t words_in_use(const Kll* kll) noexcept nogil:
    """Past so many words, a sketch's header is all zeros."""
    return FIXED_WORDS + kll.levels.top // 2 + 1


cdef inline Py_ssize_t write_packed(const Kll* kll, int64_t* words, Sorter sorter) except -1 nogil:
    """Write a sketch that has values, with a packed header. Returns how many words that took."""
    cdef Header header
    write_header(kll, &header)
    cdef const int64_t* header_words = <const int64_t*>&header
    cdef Py_ssize_t i, length = 1
    words[0] = 0
    for i in range(words_in_use(kll)):
        if header_words[i]:
            words[0] |= 1LL << i
            words[length] = header_words[i]
            length += 1
    write_items(kll, words + length, sorter)
    return length + kll.levels.size


cdef inline bint is_valid(
    const Header* header, int height, const int64_t* items, Py_ssize_t size
) noexcept nogil:
    """Whether a stored sketch that has values keeps every rule that the algorithm relies on.

    The levels from `height` up are known to be empty.
    """
    cdef const Sampler* sampler = &header.sampler
    if not 0 <= sampler.level < 56:
        return False
    cdef int64_t window = 1LL << sampler.level
    if not (0 <= sampler.filled < window and 0 <= sampler.target < window):
        return False
    if sampler.filled and not header.min <= sampler.candidate <= header.max:
        return False

    cdef int64_t listed = 0
    cdef int64_t total = sampler.filled
    cdef int64_t count
    cdef Py_ssize_t i
    for i in range(height):
        count = header.level_sizes[i]
        if not 0 <= count <= (INT64_MAX - total) >> i:
            return False
        listed += count
        total += count << i
    for i in range(size):
        if not header.min <= items[i] <= header.max:
            return False
    return (
        header.size == listed == size
        and header.total == total > 0
        and header.slack <= <uint64_t>total
        and 0 <= header.variance < 1e60
    )


cdef inline bint fill(
    Kll* empty,
    const Header* header,
    int height,
    const int64_t* items,
    Py_ssize_t size,
    Py_ssize_t max_items,
) except -1 nogil:
    """Fill an empty sketch from a header and its items, and return whether they were valid."""
    if size > max_items or not is_valid(header, height, items, size):
        return False
    cdef History blank = read_history(empty)
    cdef History history = History(
        header.variance, header.slack, header.origin, header.pending, header.coins, header.sampler
    )
    if memcmp(&history, &blank, sizeof(History)):
        writable_history(empty)[0] = history
    lay_out(&empty.levels, header.level_sizes, height)
    if header.size:
        memcpy(empty.levels.items, items, header.size * sizeof(int64_t))
    empty.total = header.total
    empty.min = header.min
    empty.max = header.max
    empty.random_state = header.random_state
    return True


cdef inline bint read_sketch(
    Kll* empty, const int64_t* words, Py_ssize_t length, bint is_packed, Py_ssize_t max_items
) except -1 nogil:
    """Fill an empty sketch from one or more stored words, and return whether they were valid."""
    cdef uint64_t mask = words[0] if is_packed else (1LL << HEADER_WORDS) - 1
    cdef Py_ssize_t header_length = is_packed + count_bits(mask)
    cdef int height = 2 * (bit_length(mask) - FIXED_WORDS)
    if mask >> HEADER_WORDS or header_length > length:
        return False
    cdef Header header
    cdef Py_ssize_t i
    memset(&header, 0, sizeof(Header))
    for i in range(is_packed, header_length):
        (<int64_t*>&header)[trailing_zeros(mask)] = words[i]
        mask &= mask - 1

    cdef const int64_t* items = words + header_length
    cdef Py_ssize_t size = length - header_length
    if not header.total and not size:
        return not is_packed  # Packed, an empty sketch has no words at all.
    return fill(empty, &header, height, items, size, max_items)
