"""The entries and the random stream of each of many reservoirs.

An entry is a packed row with its weight and its key. The key is the logarithm of (an exponential
draw) / weight, so that any weight works. A reservoir holds the k + 1 entries with the least keys,
and the last of those serves only as the threshold that a new key must be below.
"""

cimport cython
from cpython.bytes cimport PyBytes_FromStringAndSize
from libc.math cimport INFINITY, exp, expm1, log, log1p
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy

from mergeable.core.heap cimport heap_push, heap_replace, heap_sort
from mergeable.core.machine cimport copy_bytes
from mergeable.core.memory cimport allocate, duplicate, release
from mergeable.core.sorting cimport Sorter
from mergeable.engine.pergroup cimport Numbers
from mergeable.engine.states cimport States
from mergeable.hashing.splitmix cimport derive_key, random_exponential, random_uniform

import numpy as np

from mergeable.hashing.random import REMEMBERED


cdef struct Stream:
    uint64_t key
    int64_t position  # So many draws have been used.
    # After merges, these are the ascending keys of the other streams that entries were drawn from.
    # All are above `key`. A merge that would use one stream twice is refused.
    uint64_t* others
    Py_ssize_t other_count


cdef struct Sample:
    Stream stream
    Py_ssize_t count  # It has so many entries.
    double* block  # This holds their ascending keys, their weights, their lengths and their rows.
    Py_ssize_t block_size


# This points to entries that something else owns. Their packed rows lie end to end.
cdef struct Entries:
    Py_ssize_t count
    double* keys
    double* weights
    uint32_t* lengths
    uint8_t* rows


# This is the part of a block that one reservoir has yet to see, with two of its running numbers.
cdef struct Offer:
    int64_t row
    int64_t stop
    const double* weights  # This is NULL if every weight is 1.
    double total  # The reservoir has seen so much weight.
    double jump  # So much weight passes before a row enters. It is -1 until it has been drawn.


@cython.final
cdef class Samples(States):
    def __cinit__(self, k):
        self.struct_size = sizeof(Sample)

    def __dealloc__(self):
        for group in range(self.count):
            self.release_state(self.address_of(group))

    cdef inline Sample* at(self, Py_ssize_t group) noexcept nogil:
        return <Sample*>self.address_of(group)

    cdef int copy_state(self, void* target, const void* source) except -1 nogil:
        cdef Sample* copy = <Sample*>target
        cdef const Sample* sample = <const Sample*>source
        copy.stream = Stream(sample.stream.key, sample.stream.position, NULL, 0)
        set_others(&copy.stream, sample.stream.others, sample.stream.other_count)
        copy.block = <double*>duplicate(sample.block, sample.block_size)
        copy.block_size = sample.block_size
        copy.count = sample.count
        return 0

    cdef void release_state(self, void* state) noexcept nogil:
        release((<Sample*>state).block)
        release((<Sample*>state).stream.others)

    cdef Py_ssize_t owned_bytes(self, const void* state) noexcept nogil:
        return (<Sample*>state).block_size + 8 * (<Sample*>state).stream.other_count

    def draw(self, runs, const double[::1] weights, Numbers totals, Numbers jumps):
        """Decide which rows enter, so that only those need packing before `admit` takes them.

        Returns how many of each run enter, with their keys and their places among the arranged
        rows. The totals, the jumps and the streams move on.
        """
        cdef const int64_t[::1] groups = runs.groups
        cdef const int64_t[::1] bounds = runs.bounds
        cdef int64_t k = self.parameters[0]
        cdef Py_ssize_t room = np.minimum(runs.sizes, k).sum() + len(runs)
        cdef int64_t[::1] counts = np.empty(len(runs), np.int64)
        cdef double[::1] keys = np.empty(room)
        cdef int64_t[::1] places = np.empty(room, np.int64)
        cdef double* total = <double*>totals.writable()
        cdef double* jump = <double*>jumps.writable()
        cdef const double* given = NULL if weights is None else &weights[0]
        cdef Py_ssize_t end = 0
        cdef Py_ssize_t run
        with nogil:
            for run in range(groups.shape[0]):
                group = groups[run]
                offer = Offer(bounds[run], bounds[run + 1], given, total[group], jump[group])
                counts[run] = draw_entrants(self.at(group), k, &offer, &keys[end], &places[end])
                end += counts[run]
                total[group], jump[group] = offer.total, offer.jump
        return counts.base, keys.base[:end], places.base[:end]

    def admit(self, const int64_t[::1] groups, const int64_t[::1] counts, keys, weights, rows):
        """Offer so many entries to each of some groups. Within a group, their keys ascend."""
        cdef int64_t k = self.parameters[0]
        cdef Entries entries = entries_in(keys, weights, rows.lengths, rows.data)
        cdef Py_ssize_t i
        with nogil:
            for i in range(groups.shape[0]):
                entries.count = counts[i]
                absorb(self.at(groups[i]), entries, k)
                skip_entries(&entries)

    def merge(self, runs, Samples other, bint only_check=False):
        """Merge each run of the other's groups. Returns whether no stream was used twice."""
        cdef const int64_t[::1] groups = runs.groups
        cdef const int64_t[::1] bounds = runs.bounds
        cdef const int64_t[::1] sources = runs.rows
        cdef int64_t k = self.parameters[0]
        cdef Py_ssize_t remembered = REMEMBERED
        cdef uint64_t[::1] used = np.empty(remembered + other.count_streams() + 1, np.uint64)
        cdef Sorter sorter = Sorter()
        cdef bint are_independent = True
        cdef Py_ssize_t run, i, count
        with nogil:
            for run in range(groups.shape[0]):
                ours = self.at(groups[run])
                count = list_used(&ours.stream, &used[0])
                for i in range(bounds[run], bounds[run + 1]):
                    theirs = other.at(sources[i])
                    count += list_used(&theirs.stream, &used[count])
                    if not only_check:
                        absorb(ours, entries_of(theirs), k)
                        follow_least(&ours.stream, &theirs.stream)
                sorter.sort_unsigned(&used[0], NULL, count)
                for i in range(1, count):
                    are_independent &= used[i] != used[i - 1]
                if count and not only_check:
                    set_others(&ours.stream, &used[1], min(count, remembered) - 1)
        return are_independent

    def counts(self, const int64_t[::1] groups):
        """How many entries each of some groups has."""
        cdef int64_t[::1] counts = np.empty(groups.shape[0], np.int64)
        for i in range(groups.shape[0]):
            counts[i] = self.at(groups[i]).count
        return counts.base

    def read(self, const int64_t[::1] counts):
        """The keys, weights, lengths and rows of the first so many entries of every group."""
        cdef Py_ssize_t count = counts.base.sum()
        cdef Py_ssize_t size = 0
        cdef Py_ssize_t group
        cdef Entries source
        for group in range(self.count):
            source = entries_of(self.at(group))
            size += row_bytes(source.lengths, counts[group])
        rows = PyBytes_FromStringAndSize(NULL, size)
        columns = np.empty(count), np.empty(count), np.empty(count, np.uint32), rows
        cdef Entries target = entries_in(columns[0], columns[1], columns[2], rows)
        with nogil:
            for group in range(self.count):
                source = entries_of(self.at(group))
                for _ in range(counts[group]):
                    move_entry(&source, &target)
        return columns

    @property
    def lone_key(self):
        """The key of the first group's stream."""
        return self.at(0).stream.key

    @lone_key.setter
    def lone_key(self, key):
        self.at(0).stream.key = key

    def lone_exponentials(self, Py_ssize_t count):
        """The next so many draws from the first group's stream."""
        cdef double[::1] draws = np.empty(count)
        cdef Py_ssize_t i
        with nogil:
            for i in range(count):
                draws[i] = next_exponential(&self.at(0).stream)
        return draws.base

    def branch(self, const int64_t[::1] groups, uint64_t key, const uint64_t[::1] indexes):
        """Put empty groups on branches of a stream, as `Stream.branch` does."""
        for i in range(groups.shape[0]):
            self.at(groups[i]).stream.key = derive_key(key, indexes[i])

    def streams(self):
        """Every group's key, position and count of other streams, and those streams' keys."""
        cdef uint64_t[::1] keys = np.empty(self.count, np.uint64)
        cdef int64_t[::1] positions = np.empty(self.count, np.int64)
        cdef int64_t[::1] counts = np.empty(self.count, np.int64)
        cdef uint64_t[::1] others = np.empty(self.count_streams(), np.uint64)
        cdef Py_ssize_t end = 0
        for group in range(self.count):
            stream = self.at(group).stream
            keys[group] = stream.key
            positions[group] = stream.position
            counts[group] = stream.other_count
            for i in range(stream.other_count):
                others[end + i] = stream.others[i]
            end += stream.other_count
        return keys.base, positions.base, counts.base, others.base[:end]

    def set_streams(
        self, uint64_t[::1] keys, int64_t[::1] positions, int64_t[::1] counts, uint64_t[::1] others
    ):
        """Give empty groups what `streams` returns."""
        cdef Py_ssize_t end = 0
        for group in range(self.count):
            self.at(group).stream = Stream(keys[group], positions[group], NULL, 0)
            if counts[group]:
                set_others(&self.at(group).stream, &others[end], counts[group])
            end += counts[group]

    cdef Py_ssize_t count_streams(self) noexcept:
        cdef Py_ssize_t count = self.count
        for group in range(self.count):
            count += self.at(group).stream.other_count
        return count


cdef Py_ssize_t draw_entrants(
    Sample* sample, int64_t k, Offer* offer, double* keys, int64_t* places
) noexcept nogil:
    """List the offered rows that end up among a sample's entries by ascending key, and count them.

    Until the end, the list is a heap. The sample's own entries are only read.
    """
    cdef Py_ssize_t kept = sample.count  # So many of the old entries stay, as things stand.
    cdef Py_ssize_t entered = 0
    cdef double threshold, weight, key
    if offer.weights == NULL:
        offer.total += offer.stop - offer.row
    while offer.row < offer.stop:
        is_full = kept + entered > k
        if is_full:
            threshold = max(
                sample.block[kept - 1] if kept else -INFINITY, keys[0] if entered else -INFINITY
            )
            if offer.jump < 0:
                offer.jump = exp(log(next_exponential(&sample.stream)) - threshold)
            pass_over(offer)
            if offer.row == offer.stop:
                break
            offer.jump = -1
        weight = offer.weights[offer.row] if offer.weights else 1
        offer.total += weight if offer.weights else 0
        if weight > 0:
            key = draw_key(&sample.stream, weight, threshold if is_full else INFINITY)
            if is_full and entered and keys[0] == threshold:
                heap_replace(keys, places, entered, key, offer.row)
            else:
                heap_push(keys, places, entered, key, offer.row)
                entered += 1
                kept -= is_full
        offer.row += 1
    heap_sort(keys, places, entered)
    return entered


cdef inline void pass_over(Offer* offer) noexcept nogil:
    """Skip rows for as long as their weight fits into the jump."""
    cdef Offer ahead = offer[0]  # The compiler can keep a copy in registers.
    if ahead.weights == NULL:
        skipped = <int64_t>min(ahead.jump, ahead.stop - ahead.row)
        ahead.row += skipped
        ahead.jump -= skipped
    while ahead.weights and ahead.row < ahead.stop and ahead.weights[ahead.row] <= ahead.jump:
        ahead.jump -= ahead.weights[ahead.row]
        ahead.total += ahead.weights[ahead.row]
        ahead.row += 1
    offer[0] = ahead


cdef inline double draw_key(Stream* stream, double weight, double threshold) noexcept nogil:
    """The key of a row, given that it is below the threshold."""
    cdef double log_weight = log(weight) if weight != 1 else 0
    if threshold == INFINITY:
        return log(next_exponential(stream)) - log_weight
    cdef double chance = -expm1(-exp(log_weight + threshold))
    cdef double draw = -log1p(-random_uniform(stream.key, stream.position) * chance)
    stream.position += 1
    return log(max(draw, 5e-324)) - log_weight  # That is the least positive float.


cdef int absorb(Sample* sample, Entries theirs, int64_t k) except -1 nogil:
    """Keep the k + 1 least keys of a sample and of other entries. In a tie, its own come first."""
    cdef Entries ours = entries_of(sample)
    while ours.count + theirs.count - 1 > k:
        if not ours.count or (theirs.count and last_key(theirs) >= last_key(ours)):
            theirs.count -= 1
        else:
            ours.count -= 1
    if not theirs.count:
        return 0
    cdef Sample merged = Sample(sample.stream, ours.count + theirs.count, NULL, 0)
    merged.block_size = merged.count * (2 * sizeof(double) + sizeof(uint32_t))
    merged.block_size += row_bytes(ours.lengths, ours.count)
    merged.block_size += row_bytes(theirs.lengths, theirs.count)
    merged.block = <double*>allocate(merged.block_size)
    cdef Entries target = entries_of(&merged)
    while target.count:
        is_ours = not theirs.count or (ours.count and ours.keys[0] <= theirs.keys[0])
        move_entry(&ours if is_ours else &theirs, &target)
    release(sample.block)
    sample[0] = merged
    return 0


cdef inline Entries entries_of(const Sample* sample) noexcept nogil:
    cdef Py_ssize_t count = sample.count
    if not count:
        return Entries(0, NULL, NULL, NULL, NULL)
    cdef uint32_t* lengths = <uint32_t*>(sample.block + 2 * count)
    return Entries(count, sample.block, sample.block + count, lengths, <uint8_t*>(lengths + count))


@cython.boundscheck(False)  # The arrays may be empty.
cdef Entries entries_in(double[::1] keys, double[::1] weights, uint32_t[::1] lengths, bytes rows):
    return Entries(keys.shape[0], &keys[0], &weights[0], &lengths[0], rows)


cdef inline double last_key(Entries entries) noexcept nogil:
    return entries.keys[entries.count - 1]


cdef inline Py_ssize_t row_bytes(const uint32_t* lengths, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t total = 0
    for i in range(count):
        total += lengths[i]
    return total


cdef inline void move_entry(Entries* source, Entries* target) noexcept nogil:
    """Copy the first entry of one list over that of another, and go past it in both."""
    target.keys[0] = source.keys[0]
    target.weights[0] = source.weights[0]
    target.lengths[0] = source.lengths[0]
    copy_bytes(target.rows, source.rows, source.lengths[0])
    skip_entry(source)
    skip_entry(target)


cdef inline void skip_entry(Entries* entries) noexcept nogil:
    entries.count -= 1
    entries.rows += entries.lengths[0]
    entries.keys += 1
    entries.weights += 1
    entries.lengths += 1


cdef inline double next_exponential(Stream* stream) noexcept nogil:
    stream.position += 1
    return random_exponential(stream.key, stream.position - 1)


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


cdef int set_others(Stream* stream, const uint64_t* keys, Py_ssize_t count) except -1 nogil:
    cdef uint64_t* others = <uint64_t*>duplicate(keys, 8 * count)
    release(stream.others)
    stream.others, stream.other_count = others, count
    return 0
