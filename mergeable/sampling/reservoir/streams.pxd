# A reservoir's random stream. It is what `hashing.random.Stream` is to other sketches.

from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy

from mergeable.core.memory cimport duplicate, release
from mergeable.hashing.splitmix cimport random_uniform


cdef struct Stream:
    uint64_t key
    int64_t position  # So many draws have been used.
    # After merges, these are the ascending keys of the other streams that entries were drawn from.
    # All are above `key`. A merge that would use one stream twice is refused.
    uint64_t* others
    Py_ssize_t other_count


cdef inline double next_uniform(Stream* stream) noexcept nogil:
    stream.position += 1
    return random_uniform(stream.key, stream.position - 1)


cdef inline Py_ssize_t list_used(const Stream* stream, uint64_t* keys) noexcept nogil:
    """List the keys of all streams that a sample has drawn from, and count them."""
    if not stream.position:
        return 0
    keys[0] = stream.key
    if stream.other_count:
        memcpy(keys + 1, stream.others, 8 * stream.other_count)
    return 1 + stream.other_count


cdef inline void follow_least(Stream* ours, const Stream* theirs) noexcept nogil:
    """A merged sample goes on with the least stream that was used, whichever side that is from."""
    if theirs.position and (not ours.position or theirs.key < ours.key):
        ours.key, ours.position = theirs.key, theirs.position


cdef inline int set_others(Stream* stream, const uint64_t* keys, Py_ssize_t count) except -1 nogil:
    cdef uint64_t* others = <uint64_t*>duplicate(keys, 8 * count)
    release(stream.others)
    stream.others, stream.other_count = others, count
    return 0
