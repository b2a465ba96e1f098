"""The entries and the random stream of each of many reservoirs.

A row's key is (an exponential draw) / weight. Its logarithm is held, so that any weight works. A
reservoir has the k + 1 entries with the least keys. The last of those serves only as the threshold
that a new key must be below.
"""

cimport cython
from cpython.bytes cimport PyBytes_FromStringAndSize
from libc.math cimport INFINITY, exp, expm1, log, log1p
from libc.stdint cimport int64_t, uint32_t, uint64_t

from mergeable.core.heap cimport heap_push, heap_replace, heap_sort
from mergeable.core.machine cimport AHEAD, prefetch
from mergeable.core.memory cimport duplicate, release
from mergeable.core.sorting cimport Sorter
from mergeable.engine.pergroup cimport Numbers
from mergeable.engine.states cimport States
from mergeable.hashing.splitmix cimport derive_key
from mergeable.sampling.reservoir.entries cimport (
    Entries, EntryList, absorb, entries_of, move_entry, row_bytes, skip_entry
)
from mergeable.sampling.reservoir.streams cimport (
    Stream, follow_least, list_used, next_uniform, set_others
)

import numpy as np

from mergeable.hashing.random import REMEMBERED


cdef struct Sample:
    EntryList held
    Stream stream


# This is the part of a block that one reservoir has yet to see, with two of its running numbers.
cdef struct Offer:
    int64_t row
    int64_t stop
    const double* weights  # This is NULL if every weight is 1.
    double total  # The reservoir has seen so much weight.
    double jump  # So much weight passes before a row enters. It is -1 until it has been drawn.


cdef void release_state(void* state) noexcept nogil:
    release((<Sample*>state).held.memory)
    release((<Sample*>state).stream.others)


@cython.final
cdef class Samples(States):
    """The methods trust their caller, `ReservoirGroups`, to give arrays that fit the groups."""

    cdef int64_t k

    def __cinit__(self, k):
        self.k = k
        self.struct_size = sizeof(Sample)
        self.release_struct = release_state

    cdef inline Sample* at(self, Py_ssize_t group) noexcept nogil:
        return <Sample*>self.address_of(group)

    cdef int copy_state(self, void* target, const void* source) except -1 nogil:
        cdef Sample* copy = <Sample*>target
        cdef const Sample* sample = <const Sample*>source
        copy.stream = Stream(sample.stream.key, sample.stream.position, NULL, 0)
        set_others(&copy.stream, sample.stream.others, sample.stream.other_count)
        cdef void* memory = duplicate(sample.held.memory, sample.held.size)
        copy.held = EntryList(sample.held.count, <double*>memory, sample.held.size)
        return 0

    cdef Py_ssize_t owned_bytes(self, const void* state) noexcept nogil:
        return (<Sample*>state).held.size + 8 * (<Sample*>state).stream.other_count

    def draw(self, runs, const double[::1] weights, Numbers totals, Numbers jumps):
        """Decide which rows enter, so that only those need packing before `admit` takes them.

        Returns how many of each run enter, with their keys and their places among the arranged
        rows. The totals, the jumps and the streams move on.
        """
        cdef const int64_t[::1] groups = runs.groups
        cdef const int64_t[::1] bounds = runs.bounds
        cdef Py_ssize_t room = np.minimum(runs.sizes, self.k + 1).sum()
        cdef int64_t[::1] counts = np.empty(len(runs), np.int64)
        cdef double[::1] keys = np.empty(room)
        cdef int64_t[::1] places = np.empty(room, np.int64)
        cdef double* total = <double*>totals.writable()
        cdef double* jump = <double*>jumps.writable()
        cdef const double* given = NULL
        if weights is not None:
            given = &weights[0]
        cdef Py_ssize_t end = 0
        cdef Py_ssize_t run, group
        with nogil:
            for run in range(groups.shape[0]):
                group = groups[run]
                offer = Offer(bounds[run], bounds[run + 1], given, total[group], jump[group])
                counts[run] = entrants(self.at(group), self.k, &offer, &keys[end], &places[end])
                end += counts[run]
                total[group], jump[group] = offer.total, offer.jump
        return counts.base, keys.base[:end], places.base[:end]

    def admit(self, const int64_t[::1] groups, const int64_t[::1] counts, keys, weights, rows):
        """Offer so many entries to each of some groups. Within a group, their keys ascend."""
        cdef Entries entries = entries_in(keys, weights, rows.lengths, rows.data)
        cdef Py_ssize_t i
        with nogil:
            for i in range(groups.shape[0]):
                entries.count = counts[i]
                absorb(&self.at(groups[i]).held, entries, self.k)
                while entries.count:
                    skip_entry(&entries)

    def merge(self, runs, Samples other, bint only_check=False):
        """Merge runs of the other's groups, or only check. Returns false if a stream repeats."""
        cdef const int64_t[::1] groups = runs.groups
        cdef const int64_t[::1] bounds = runs.bounds
        cdef const int64_t[::1] sources = runs.rows
        cdef Py_ssize_t remembered = REMEMBERED
        # For each run, this lists the keys of the streams that either side has drawn from.
        cdef uint64_t[::1] used = np.empty(remembered + other.count_streams() + 1, np.uint64)
        cdef Sorter sorter = Sorter()
        cdef bint are_independent = True
        cdef Py_ssize_t run, i, count
        with nogil:
            for run in range(groups.shape[0]):
                self.fetch(groups, run, not only_check)
                ours = self.at(groups[run])
                count = list_used(&ours.stream, &used[0])
                for i in range(bounds[run], bounds[run + 1]):
                    other.fetch(sources, i, not only_check)
                    theirs = other.at(sources[i])
                    count += list_used(&theirs.stream, &used[count])
                    if not only_check:
                        absorb(&ours.held, entries_of(&theirs.held), self.k)
                        follow_least(&ours.stream, &theirs.stream)
                sorter.sort_unsigned(&used[0], NULL, count)
                for i in range(1, count):
                    are_independent &= used[i] != used[i - 1]
                if count and not only_check:
                    set_others(&ours.stream, &used[1], min(count, remembered) - 1)
        return are_independent

    cdef inline void fetch(
        self, const int64_t[::1] groups, Py_ssize_t step, bint with_entries
    ) noexcept nogil:
        """For a loop over some groups: prefetch a later one, and the entries of a nearer one."""
        cdef Py_ssize_t last = groups.shape[0] - 1
        cdef const Sample* later = self.at(groups[min(step + 2 * AHEAD, last)])
        prefetch(&later.held)
        prefetch(&later.stream.other_count)
        cdef const EntryList* nearer = &self.at(groups[min(step + AHEAD, last)]).held
        cdef Py_ssize_t offset
        for offset in range(0, min(nearer.size, 192) if with_entries else 0, 64):
            prefetch(<const char*>nearer.memory + offset)

    def counts(self, const int64_t[::1] groups):
        """How many entries each of some groups has."""
        cdef int64_t[::1] counts = np.empty(groups.shape[0], np.int64)
        cdef Py_ssize_t i
        for i in range(groups.shape[0]):
            counts[i] = self.at(groups[i]).held.count
        return counts.base

    def read(self, const int64_t[::1] counts):
        """The keys, weights, lengths and rows of the first so many entries of every group."""
        cdef Py_ssize_t count = counts.base.sum()
        cdef Py_ssize_t size = 0
        cdef Py_ssize_t group
        cdef Entries source
        for group in range(self.count):
            source = entries_of(&self.at(group).held)
            size += row_bytes(source.lengths, counts[group])
        rows = PyBytes_FromStringAndSize(NULL, size)
        columns = np.empty(count), np.empty(count), np.empty(count, np.uint32), rows
        cdef Entries target = entries_in(columns[0], columns[1], columns[2], rows)
        with nogil:
            for group in range(self.count):
                source = entries_of(&self.at(group).held)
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
                draws[i] = -log(next_uniform(&self.at(0).stream))
        return draws.base

    def branch(self, const int64_t[::1] groups, uint64_t key, const uint64_t[::1] indexes):
        """Put empty groups on branches of a stream, as `Stream.branch` does."""
        cdef Py_ssize_t i
        for i in range(groups.shape[0]):
            self.at(groups[i]).stream.key = derive_key(key, indexes[i])

    def streams(self):
        """Every group's key, position and count of other streams, and those streams' keys."""
        cdef uint64_t[::1] keys = np.empty(self.count, np.uint64)
        cdef int64_t[::1] positions = np.empty(self.count, np.int64)
        cdef int64_t[::1] counts = np.empty(self.count, np.int64)
        cdef uint64_t[::1] others = np.empty(self.count_streams(), np.uint64)
        cdef Py_ssize_t end = 0
        cdef Py_ssize_t group, i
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
        cdef Py_ssize_t group
        for group in range(self.count):
            self.at(group).stream = Stream(keys[group], positions[group], NULL, 0)
            if counts[group]:
                set_others(&self.at(group).stream, &others[end], counts[group])
            end += counts[group]

    cdef Py_ssize_t count_streams(self) noexcept:
        """How many streams all the groups have, their own included."""
        cdef Py_ssize_t count = self.count
        for group in range(self.count):
            count += self.at(group).stream.other_count
        return count


cdef Py_ssize_t entrants(
    Sample* sample, int64_t k, Offer* offer, double* keys, int64_t* places
) noexcept nogil:
    """List the offered rows that end up among a sample's entries by ascending key, and count them.

    Until the end, the list is a heap. The sample's own entries are only read.
    """
    cdef const double* old_keys = entries_of(&sample.held).keys
    cdef Py_ssize_t kept = sample.held.count  # So many old entries stay, as things stand.
    cdef Py_ssize_t entered = 0
    cdef double threshold = INFINITY
    cdef double weight, key
    cdef bint is_full
    if offer.weights == NULL:
        offer.total += offer.stop - offer.row
    while offer.row < offer.stop:
        is_full = kept + entered > k
        if is_full:
            threshold = old_keys[kept - 1] if kept else keys[0]
            threshold = max(threshold, keys[0]) if entered else threshold
            if offer.jump < 0:
                offer.jump = exp(log(-log(next_uniform(&sample.stream))) - threshold)
            pass_over(offer)
            if offer.row == offer.stop:
                break
            offer.jump = -1
        weight = offer.weights[offer.row] if offer.weights else 1
        offer.total += weight if offer.weights else 0
        if weight > 0:
            key = draw_key(&sample.stream, weight, threshold)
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
    cdef int64_t skipped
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
        return log(-log(next_uniform(stream))) - log_weight
    cdef double chance = -expm1(-exp(log_weight + threshold))
    cdef double draw = -log1p(-next_uniform(stream) * chance)
    return log(max(draw, 5e-324)) - log_weight  # 5e-324 is the least positive float.


@cython.boundscheck(False)  # The arrays may be empty.
cdef Entries entries_in(double[::1] keys, double[::1] weights, uint32_t[::1] lengths, bytes rows):
    return Entries(keys.shape[0], &keys[0], &weights[0], &lengths[0], rows)
