# SplitMix64, a random stream in which any draw follows from the stream's key and its position.

from libc.math cimport log
from libc.stdint cimport uint64_t

from mergeable.hashing.xxh3 cimport hash_two_words


cdef inline uint64_t derive_key(uint64_t key, uint64_t index) noexcept nogil:
    """The key of a stream's branch. A seed's own stream is branch 0 of the seed."""
    return hash_two_words(key, index, 16, 0)


cdef inline uint64_t random_bits(uint64_t key, uint64_t position) noexcept nogil:
    cdef uint64_t z = key + (position + 1) * 0x9E3779B97F4A7C15ULL
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9ULL
    z = (z ^ z >> 27) * 0x94D049BB133111EBULL
    return z ^ z >> 31


cdef inline double random_uniform(uint64_t key, uint64_t position) noexcept nogil:
    """A draw that is strictly between 0 and 1."""
    return (<double>(random_bits(key, position) >> 12) + 0.5) / <double>(1ULL << 52)


cdef inline double random_exponential(uint64_t key, uint64_t position) noexcept nogil:
    """A draw from the exponential distribution with mean 1."""
    return -log(random_uniform(key, position))
