# The state of one Misra-Gries sketch: its counters, and the items that they count.

from libc.stdint cimport uint8_t

from mergeable.core.machine cimport load64
from mergeable.frequency.misragries.tokens cimport Token, is_long, kind_of, short_key
from mergeable.frequency.weight cimport Weight
from mergeable.values.keyview cimport Key


cdef struct Counter:
    Token item  # A long item's `head` is where it lies in `long_payloads`.
    Weight count  # This is above zero.


cdef struct Summary:
    Counter* counters  # Their items all differ.
    Py_ssize_t size  # There are at most k counters, except in the middle of an update or a merge.
    uint8_t* long_payloads  # They lie in the counters' order, each after a word with its length.
    Py_ssize_t long_bytes


cdef inline Key key_of(const Summary* summary, const Counter* counter) noexcept nogil:
    """The item of one of a summary's counters. It is valid until the summary changes."""
    if not is_long(counter.item):
        return short_key(&counter.item)
    cdef const uint8_t* place = summary.long_payloads + counter.item.head
    return Key(kind_of(counter.item), place + 8, load64(place))
