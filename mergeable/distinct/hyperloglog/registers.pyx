"""The registers of a dense HyperLogLog. This module is compiled for each instruction set.

With precision p there are 2^p registers. A hash's first p bits choose one of them. The hash's rank
is one more than the number of zeros that its other bits start with, and a register keeps the
highest rank that it has seen.

DataSketches boils each hash down to a coupon of 32 bits first. A coupon's last p bits choose the
register, and its first 6 bits are the rank.
"""

from libc.math cimport ldexp, log, sqrt
from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t, uint64_t
from libc.string cimport memchr, memset

from mergeable.core.lanes cimport TILE
from mergeable.core.machine cimport bit_length, leading_zeros, prefetch


cdef enum:
    CHUNK = 128  # A search goes through so many registers at a time.
    COUNTED = 32 * CHUNK  # The ranks of so many are counted at a time.
    PIECE = 4096  # So many hashes are recorded in one way, which the first tile of them chooses.
    FEW_RISES = 2  # If no more of that tile raise a register, each hash is tested before a store.
    CACHE_LINE = 64  # The processor fetches so many bytes at a time.
    FETCHED_LINES = 8  # So many lines of the next registers are fetched while a rank is counted.
    ESCAPE = 15  # This is the highest number that a nibble, or half a byte, can hold.


cdef void record(Registers registers, const uint64_t* hashes, Py_ssize_t count) noexcept nogil:
    """Take in hashes, or coupons."""
    cdef uint8_t* ranks = registers.ranks
    cdef int other_bits = 64 - registers.precision
    cdef Py_ssize_t length, i, index
    if registers.take_coupons:
        for i in range(count):
            index = hashes[i] & (size_of(registers) - 1)
            ranks[index] = max(ranks[index], <uint8_t>(hashes[i] >> COUPON_INDEX_BITS))
        return
    while count > 0:
        length = min(count, PIECE)
        if length == PIECE and seldom_rise(registers, hashes):
            for i in range(length):
                index = hashes[i] >> other_bits
                if leading_zeros(hashes[i] << registers.precision) >= ranks[index]:
                    ranks[index] = rank_of(hashes[i], registers.precision)
        else:
            for i in range(length):
                index = hashes[i] >> other_bits
                ranks[index] = max(ranks[index], rank_of(hashes[i], registers.precision))
        hashes += length
        count -= length


cdef inline bint seldom_rise(Registers registers, const uint64_t* hashes) noexcept nogil:
    """Whether so few of a tile of hashes raise a register that a test of each is predictable."""
    cdef Py_ssize_t rises = 0
    cdef Py_ssize_t i, index
    for i in range(TILE):
        index = hashes[i] >> (64 - registers.precision)
        rises += rank_of(hashes[i], registers.precision) > registers.ranks[index]
    return rises <= FEW_RISES


cdef void fetch_registers(Registers registers, Py_ssize_t count) noexcept nogil:
    """Bring the registers into the cache, if so many hashes will reach most of their lines.

    Memory is far quicker to read in order than at random.
    """
    cdef Py_ssize_t lines = size_of(registers) // CACHE_LINE
    cdef Py_ssize_t line
    for line in range(lines if count >= lines else 0):
        prefetch(registers.ranks + line * CACHE_LINE)


cdef void record_scattered(
    uint8_t** ranks_of, int precision, const int32_t* groups, const uint64_t* hashes,
    Py_ssize_t count,
) noexcept nogil:
    """Take each hash into the registers of its group."""
    cdef uint8_t* chosen[TILE]
    cdef Py_ssize_t length, i
    while count > 0:
        length = min(count, TILE)
        for i in range(length):
            chosen[i] = ranks_of[groups[i]] + (hashes[i] >> (64 - precision))
            prefetch(chosen[i])
        for i in range(length):
            chosen[i][0] = max(chosen[i][0], rank_of(hashes[i], precision))
        groups += length
        hashes += length
        count -= length


cdef inline uint8_t rank_of(uint64_t hash, int precision) noexcept nogil:
    return leading_zeros(hash << precision | 1ULL << (precision - 1)) + 1


cdef void merge_registers(Registers registers, Registers others) noexcept nogil:
    """Take in other registers, whose precision is the same or higher."""
    cdef uint8_t* ranks = registers.ranks
    cdef Py_ssize_t size = size_of(registers)
    cdef int freed = others.precision - registers.precision  # So many bits no longer choose.
    cdef Py_ssize_t lap, i, bits
    cdef uint8_t rank
    if registers.take_coupons or not freed:
        for lap in range(1 << freed):
            for i in range(size):
                ranks[i] = max(ranks[i], others.ranks[lap * size + i])
        return
    for i in range(size_of(others)):
        if others.ranks[i]:
            # The freed bits are now the first of those in which the rank counts zeros.
            bits = i & ((1 << freed) - 1)
            rank = freed - bit_length(bits) + 1 if bits else freed + others.ranks[i]
            ranks[i >> freed] = max(ranks[i >> freed], rank)


# The estimator


cdef void count_ranks(Registers registers, int64_t* counts) noexcept nogil:
    """Set `counts[rank]`, for all `RANKS`, to the number of registers that have the rank."""
    cdef Py_ssize_t length = min(size_of(registers), COUNTED)
    cdef Py_ssize_t number, i, left, _
    cdef const uint8_t* ranks
    cdef const uint8_t* upcoming
    cdef uint8_t rank
    memset(counts, 0, 8 * RANKS)
    if length < CHUNK:
        for i in range(length):
            counts[registers.ranks[i]] += 1
        return
    # Comparing many registers with one rank after another takes few vector instructions.
    for number in range(size_of(registers) // length):
        ranks = registers.ranks + number * length
        upcoming = ranks + length
        rank = lowest_of(ranks, length)
        left = length
        while left:
            for _ in range(FETCHED_LINES):
                prefetch(upcoming)
                upcoming += CACHE_LINE
            i = count_equal(ranks, length, rank)
            counts[rank] += i
            left -= i
            rank += 1


cdef inline int count_equal(const uint8_t* ranks, Py_ssize_t length, uint8_t rank) noexcept nogil:
    cdef uint8_t[CHUNK] equal
    cdef uint16_t total = 0
    cdef Py_ssize_t number, i
    for i in range(CHUNK):
        equal[i] = 0
    for number in range(length // CHUNK):
        for i in range(CHUNK):
            equal[i] += ranks[number * CHUNK + i] == rank
    for i in range(CHUNK):
        total += equal[i]
    return total


cdef double estimate_from(Registers registers, const int64_t* counts) noexcept nogil:
    """Ertl's improved estimator, which needs no switch between ranges and no table of biases.

    It is the harmonic mean of 2^rank, scaled. Sigma and tau stand in for the registers that are
    still zero and those that can rise no further.
    """
    cdef double m = size_of(registers)
    cdef int top = top_rank(registers)
    cdef double z = m * tau(1 - counts[top] / m)
    cdef int rank
    for rank in range(top - 1, 0, -1):
        z = (z + counts[rank]) / 2
    z += m * sigma(counts[0] / m)
    # The bias that is left is 0.5 / m while most registers are zero, and 1.08 / m once none is.
    cdef double bias = (1.08 - 0.58 * sqrt(counts[0] / m)) / m
    return min(m * m / (2 * log(2) * z) / (1 + bias), ldexp(1, 64))


cdef double sigma(double x) noexcept nogil:
    cdef double total = x
    cdef double weight = 1
    while 0 < x < 1:
        x *= x
        total += x * weight
        weight *= 2
    return total


cdef double tau(double x) noexcept nogil:
    if not 0 < x < 1:
        return 0
    cdef double total = 1 - x
    cdef double weight = 1
    for _ in range(59):
        x = sqrt(x)
        weight /= 2
        total -= (1 - x) * (1 - x) * weight
    return total / 3


# The stored form


cdef Py_ssize_t pack(Registers registers, uint8_t* data) noexcept nogil:
    """Write the registers in at most 1 + 1.5 * 2^precision bytes, and return how many it took.

    First comes the base, which is the lowest rank. Then each register has a nibble, the low one of
    a byte first, for its excess over the base. The nibble `ESCAPE` stands for that much or more,
    and the whole ranks of those rare registers come last.
    """
    cdef const uint8_t* ranks = registers.ranks
    cdef Py_ssize_t size = size_of(registers)
    cdef uint8_t base = lowest_rank(registers)
    cdef uint8_t low, high
    cdef Py_ssize_t number, i
    data[0] = base
    for i in range(size // 2):
        low = min(<uint8_t>(ranks[2 * i] - base), <uint8_t>ESCAPE)
        high = min(<uint8_t>(ranks[2 * i + 1] - base), <uint8_t>ESCAPE)
        data[1 + i] = low | high << 4

    cdef Py_ssize_t end = 1 + size // 2
    cdef int length = min(size, CHUNK)
    for number in range(size // length):
        if highest_of(ranks + number * length, length) >= base + ESCAPE:
            for i in range(number * length, (number + 1) * length):
                if ranks[i] >= base + ESCAPE:
                    data[end] = ranks[i]
                    end += 1
    return end


cdef bint unpack(Registers registers, const uint8_t* data, Py_ssize_t length) noexcept nogil:
    """The inverse of `pack`. It returns whether the data was well formed."""
    cdef uint8_t* ranks = registers.ranks
    cdef Py_ssize_t size = size_of(registers)
    cdef Py_ssize_t end = 1 + size // 2
    if length < end or data[0] > top_rank(registers):
        return False
    cdef uint8_t base = data[0]
    cdef Py_ssize_t i
    for i in range(size // 2):
        ranks[2 * i] = base + (data[1 + i] & 15)
        ranks[2 * i + 1] = base + (data[1 + i] >> 4)

    cdef uint8_t* escaped = <uint8_t*>memchr(ranks, base + ESCAPE, size)
    while escaped and end < length:
        escaped[0] = data[end]
        end += 1
        escaped = <uint8_t*>memchr(escaped + 1, base + ESCAPE, ranks + size - escaped - 1)
    return not escaped and end == length and 0 < highest_of(ranks, size) <= top_rank(registers)


cdef inline Py_ssize_t size_of(Registers registers) noexcept nogil:
    return 1 << registers.precision


cdef inline int top_rank(Registers registers) noexcept nogil:
    """The highest rank that there can be."""
    return RANKS - 1 if registers.take_coupons else 64 - registers.precision + 1


cdef uint8_t lowest_rank(Registers registers) noexcept nogil:
    return lowest_of(registers.ranks, size_of(registers))


cdef inline uint8_t lowest_of(const uint8_t* ranks, Py_ssize_t count) noexcept nogil:
    cdef uint8_t lowest = 255
    cdef Py_ssize_t i
    for i in range(count):
        lowest = min(lowest, ranks[i])
    return lowest


cdef Py_ssize_t count_set(Registers registers) noexcept nogil:
    """How many registers some hash has chosen."""
    cdef Py_ssize_t length = min(size_of(registers), COUNTED)
    cdef Py_ssize_t zeros = 0
    cdef Py_ssize_t i
    if length < CHUNK:
        for i in range(length):
            zeros += registers.ranks[i] == 0
    else:
        for i in range(size_of(registers) // length):
            zeros += count_equal(registers.ranks + i * length, length, 0)
    return size_of(registers) - zeros


cdef inline uint8_t highest_of(const uint8_t* ranks, Py_ssize_t count) noexcept nogil:
    cdef uint8_t highest = 0
    cdef Py_ssize_t i
    for i in range(count):
        highest = max(highest, ranks[i])
    return highest
