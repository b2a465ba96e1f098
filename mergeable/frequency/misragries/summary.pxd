# The state of one Misra-Gries sketch: its counters, and the items that they count.

from libc.stdint cimport uint8_t, uint32_t, uint64_t

from mergeable.core.machine cimport load32, load64
from mergeable.frequency.weight cimport Weight
from mergeable.hashing.xxh3 cimport hash_bytes, hash_word
from mergeable.values.key cimport Key


cdef enum:
    LONG = 9  # This stands for the length of any payload that does not fit in a word.


cdef struct Item:
    uint64_t word  # This is a short payload itself, or where a long one lies in `long_payloads`.
    uint32_t hash  # This only finds the item in an index. It is never stored.
    uint8_t kind
    uint8_t length


cdef struct Counter:
    Item item
    Weight count  # This is above zero.


cdef struct Summary:
    Counter* counters  # Their items all differ.
    Py_ssize_t size  # There are at most k counters, except in the middle of an update or a merge.
    uint8_t* long_payloads  # They lie in the counters' order, each after a word with its length.
    Py_ssize_t long_bytes


cdef inline Item item_of(Key key, uint64_t seed) noexcept nogil:
    """The item for a key. A long payload does not have a place yet."""
    cdef uint64_t word = 0
    cdef Py_ssize_t i
    if key.length >= LONG:
        return Item(0, <uint32_t>hash_bytes(key.payload, key.length, seed), key.kind, LONG)
    if key.length >= 4:  # The first four bytes and the last four may overlap.
        word = load32(key.payload + key.length - 4)
        word = word << 8 * (key.length - 4) | load32(key.payload)
    else:
        for i in range(key.length):
            word |= <uint64_t>key.payload[i] << 8 * i
    return Item(word, <uint32_t>hash_word(word, seed), key.kind, <uint8_t>key.length)


cdef inline Key key_of(const Summary* summary, const Item* item) noexcept nogil:
    """The key of one of a summary's items. It is valid until the summary changes."""
    if item.length != LONG:
        return Key(item.kind, <const uint8_t*>&item.word, item.length)
    cdef const uint8_t* place = summary.long_payloads + item.word
    return Key(item.kind, place + 8, load64(place))
