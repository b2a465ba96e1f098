# The state of one Misra-Gries sketch: its counters, and the items that they count.

from libc.stdint cimport uint8_t, uint32_t, uint64_t

from mergeable.core.machine cimport load64
from mergeable.frequency.weight cimport Weight
from mergeable.values.keyview cimport Key


cdef enum:
    LONG = 9  # This stands for the length of any payload that does not fit in a word.


cdef struct Counter:
    Weight count  # This is above zero.
    uint64_t word  # This is a short payload padded with zeros, or a long one's place.
    uint32_t hash  # This is the low half of the item's hash under the seed 0. It is never stored.
    uint8_t kind
    uint8_t length


cdef struct Summary:
    Counter* counters  # Their items all differ.
    Py_ssize_t size  # There are at most k counters, except in the middle of an update or a merge.
    uint8_t* long_payloads  # They lie in the counters' order, each after a word with its length.
    Py_ssize_t long_bytes


cdef inline Key key_of(const Summary* summary, const Counter* counter) noexcept nogil:
    """The item of one of a summary's counters. It is valid until the summary changes."""
    if counter.length != LONG:
        return Key(counter.kind, <const uint8_t*>&counter.word, counter.length)
    cdef const uint8_t* place = summary.long_payloads + counter.word
    return Key(counter.kind, place + 8, load64(place))


cdef inline bint same_short_item(const Counter* a, const Counter* b) noexcept nogil:
    return a.word == b.word and a.kind == b.kind and a.length == b.length != LONG
