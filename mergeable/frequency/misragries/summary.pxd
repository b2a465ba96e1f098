# The state of one Misra-Gries sketch: its counters, and the items that they count.

from libc.stdint cimport uint8_t

from mergeable.core.machine cimport load64
from mergeable.frequency.weight cimport Weight, plus
from mergeable.values.keyview cimport Key
from mergeable.values.tokens cimport Token, kind_of


cdef struct Counter:
    Token item  # A long item's `head` is where it lies in `long_payloads`.
    Weight count  # This is above zero.
    Weight trimmed  # Trimming has taken so much from the count since the item entered.


cdef struct Summary:
    Counter* counters  # Their items all differ.
    Py_ssize_t size  # There are at most k counters, except in the middle of an update or a merge.
    uint8_t* long_payloads  # They lie in the counters' order, each after a word with its length.
    Py_ssize_t long_bytes


cdef inline Weight weight_seen(const Counter* counter, bint is_real) noexcept nogil:
    """The exact weight that an item has had since it entered, which is its estimate."""
    return plus(counter.count, counter.trimmed, is_real)


cdef inline Key long_key(const Summary* summary, const Counter* counter) noexcept nogil:
    """The long item of one of a summary's counters. It is valid until the summary changes."""
    cdef const uint8_t* place = summary.long_payloads + counter.item.head
    return Key(kind_of(counter.item), place + 8, load64(place))
