"""The random draws of `Morris`. Each is given a random stream's key, and a position in it."""

from libc.math cimport floor, log1p, pow
from libc.stdint cimport int64_t, uint64_t

from mergeable.hashing.splitmix cimport random_exponential, random_uniform


def climb(double base, int64_t level, double events, uint64_t key, uint64_t position):
    """Jump from each rise of a counter to the next, until the events run out. Returns the new level
    and position.
    """
    with nogil:
        while events > 0:
            events -= 1 + failures(pow(base, -level), random_exponential(key, position))
            level += events >= 0
            position += 1
    return level, position


cdef inline double failures(double chance, double exponential) noexcept nogil:
    """How many trials fail before the first success, which is a geometric draw."""
    return floor(exponential / -log1p(-chance)) if chance < 1 else 0


def uniform(uint64_t key, uint64_t position):
    return random_uniform(key, position)
