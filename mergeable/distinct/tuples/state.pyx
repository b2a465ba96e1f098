"""The state of each group's TupleSketch: a KMV's state, and a number for each of its hashes.

Theta never rises, so an item that is below it has had all its numbers. They are joined one at a
time, in the order in which they came, so a sum does not depend on how rows were batched.
"""

cimport cython
from libc.math cimport INFINITY, fabs
from libc.stdint cimport UINT64_MAX, int64_t, uint32_t, uint64_t

from mergeable.core.machine cimport AHEAD, bits_of, copy_bytes, float_of, multiply_high, prefetch
from mergeable.core.memory cimport duplicate, reallocate, release
from mergeable.distinct.collector cimport Collector, Hashes, clear, make_room
from mergeable.distinct.hashsets cimport HashSets
from mergeable.distinct.kmv.state cimport KMVStates, State, lower_theta, theta_of
from mergeable.engine.states cimport Counted, States
from mergeable.values.keyview cimport TEXT
from mergeable.values.plain cimport Plain, PlainValue, read_one

import numpy as np


cdef enum Mode:
    SUM
    MIN
    MAX


cdef enum:
    SLOTS = 4  # An index has so many slots for each hash.
    FEW = 8  # Entries are few if a group holds so many times more.


# This is half the gap between the two largest floats. Adding less to a float cannot overflow it.
cdef double HARMLESS = 2.0**970


cdef struct Tuples:
    State kmv
    double* numbers  # There is one for each hash. This memory is always the struct's own.


# An entry is a hash and its number. These lie in two arrays that have room for `capacity`.
cdef struct Entries:
    uint64_t* hashes
    double* numbers
    Py_ssize_t count
    Py_ssize_t capacity


cdef inline double joined(Mode mode, double a, double b) noexcept nogil:
    if mode == SUM:
        return a + b
    return min(a, b) if mode == MIN else max(a, b)


cdef inline Entries entries_of(const Tuples* state) noexcept nogil:
    return Entries(state.kmv.hashes.items, state.numbers, state.kmv.hashes.count, 0)


cdef inline int reserve(Entries* entries, Py_ssize_t count) except -1 nogil:
    if count > entries.capacity:
        count += count // 2
        entries.hashes = <uint64_t*>reallocate(entries.hashes, 8 * count)
        entries.numbers = <double*>reallocate(entries.numbers, 8 * count)
        entries.capacity = count
    return 0


cdef inline void discard(Entries* entries) noexcept nogil:
    release(entries.hashes)
    release(entries.numbers)
    entries[0] = Entries(NULL, NULL, 0, 0)


cdef void release_state(void* state) noexcept nogil:
    clear(&(<Tuples*>state).kmv.hashes)
    release((<Tuples*>state).numbers)


@cython.final
@cython.internal
cdef class Joiner:
    """Takes entries into one group after another, and keeps its scratch from group to group."""

    cdef Py_ssize_t k
    cdef Mode mode
    cdef double neutral  # Joining this to a number leaves the number as it is.
    cdef Py_ssize_t piece  # Entries are joined once so many wait, which lowers theta for the rest.
    cdef Collector collector
    cdef Entries waiting  # These are for the current group, in the order in which they came.
    cdef Entries united  # A union is built here.
    cdef Hashes index  # This is only memory, for `join_held`.

    def __cinit__(self, Py_ssize_t k, Mode mode):
        self.k = k
        self.mode = mode
        self.neutral = 0 if mode == SUM else INFINITY if mode == MIN else -INFINITY
        self.piece = min(4 * k + 1024, 1 << 22)
        self.collector = Collector.__new__(Collector)

    def __dealloc__(self):
        discard(&self.waiting)
        discard(&self.united)
        clear(&self.index)

    cdef int take(self, Tuples* state, Entries new) except -1 nogil:
        """Take entries in any order, repeats included. Some may wait for `finish`."""
        cdef Py_ssize_t done = 0
        cdef Py_ssize_t count, stop, i
        cdef uint64_t theta
        while done < new.count:
            theta = theta_of(&state.kmv)
            count = self.waiting.count
            stop = min(done + self.piece, new.count)
            reserve(&self.waiting, count + stop - done)
            for i in range(done, stop):
                self.waiting.hashes[count] = new.hashes[i]
                self.waiting.numbers[count] = new.numbers[i] + 0.0  # The sum turns -0.0 to 0.0.
                count += new.hashes[i] < theta
            self.waiting.count = count
            done = stop
            if count >= self.piece:
                self.finish(state)
        return 0

    cdef int take_group(self, Tuples* state, const Tuples* source) except -1 nogil:
        """Take another group. Rewriting the state pays only if that brings enough entries."""
        cdef Entries new = entries_of(source)
        lower_theta(&state.kmv, theta_of(&source.kmv))
        new.count = first_not_below(new.hashes, 0, new.count, theta_of(&state.kmv))
        if FEW * new.count <= state.kmv.hashes.count:
            return self.take(state, new)
        self.finish(state)
        return self.unite(state, new)

    cdef int finish(self, Tuples* state) except -1 nogil:
        """Join the waiting entries. New hashes enter without numbers, and then get theirs too."""
        self.join_held(state)
        cdef Py_ssize_t count = self.waiting.count
        if count:
            self.collector.collect(self.waiting.hashes, count, theta_of(&state.kmv), count)
            self.unite(
                state, Entries(self.collector.found.items, NULL, self.collector.found.count, 0)
            )
            self.join_held(state)
            self.waiting.count = 0
        return 0

    cdef int join_held(self, Tuples* state) except -1 nogil:
        """Join the waiting entries whose hashes the group holds, and drop those not below theta.

        Hashes are spread evenly, so an index by their size leads straight to most of them.
        """
        cdef Entries held = entries_of(state)
        cdef Entries waiting = self.waiting
        if not (held.count and waiting.count):
            return 0
        cdef uint64_t theta = theta_of(&state.kmv)
        cdef uint64_t scale = UINT64_MAX // theta
        cdef Py_ssize_t slots = 1 if FEW * waiting.count < held.count else SLOTS * held.count
        cdef uint32_t* firsts = <uint32_t*>make_room(&self.index, slots // 2 + 1)
        fill_index(firsts, slots, scale, held)

        cdef Mode mode = self.mode
        cdef Py_ssize_t left = 0
        cdef Py_ssize_t i, slot, place
        cdef uint64_t hash
        for i in range(waiting.count):
            hash = waiting.hashes[i]
            if hash >= theta:
                continue
            slot = multiply_high(hash * scale, slots)
            place = min(<Py_ssize_t>firsts[slot], held.count - 1)
            place += (held.hashes[place] < hash) & (place < held.count - 1)
            if held.hashes[place] < hash:
                place = first_not_below(held.hashes, place, firsts[slot + 1], hash)
            if place < held.count and held.hashes[place] == hash:
                held.numbers[place] = joined(mode, held.numbers[place], waiting.numbers[i])
            else:
                waiting.hashes[left] = hash
                waiting.numbers[left] = waiting.numbers[i]
                left += 1
        self.waiting.count = left
        return 0

    cdef int unite(self, Tuples* state, Entries new) except -1 nogil:
        """Take entries whose hashes ascend. If they have no numbers, they get the neutral one.

        Which side has the next hash cannot be predicted, so no branch depends on that.
        """
        cdef Entries held = entries_of(state)
        cdef Py_ssize_t most = min(self.k, held.count + new.count)
        reserve(&self.united, most)
        cdef Entries united = self.united
        cdef uint64_t theta = theta_of(&state.kmv)
        cdef uint64_t neutral = bits_of(self.neutral)
        cdef Mode mode = self.mode
        cdef Py_ssize_t i = 0
        cdef Py_ssize_t j = 0
        cdef uint64_t a, b, x, y
        while united.count < most:
            a = held.hashes[i] if i < held.count else UINT64_MAX
            b = new.hashes[j] if j < new.count else UINT64_MAX
            if min(a, b) >= theta:
                break
            x = bits_of(held.numbers[i]) if i < held.count else neutral
            y = bits_of(new.numbers[j]) if j < new.count and new.numbers != NULL else neutral
            united.hashes[united.count] = min(a, b)
            united.numbers[united.count] = joined(
                mode, chosen(a <= b, x, neutral), chosen(b <= a, y, neutral)
            )
            united.count += 1
            i += a <= b
            j += b <= a
        if not united.count:
            return 0

        state.numbers = <double*>reallocate(state.numbers, 8 * united.count)
        self.collector.store(&state.kmv.hashes, Hashes(united.hashes, united.count, 0))
        copy_numbers(state.numbers, united.numbers, united.count)
        if united.count == self.k:
            lower_theta(&state.kmv, united.hashes[self.k - 1])
        return 0


cdef inline double chosen(bint is_first, uint64_t first, uint64_t second) noexcept nogil:
    """One of two floats, given as bits, since compilers choose between floats by a branch."""
    return float_of(second ^ (first ^ second) & -<int64_t>is_first)


cdef inline void copy_numbers(
    double* target, const double* source, Py_ssize_t count
) noexcept nogil:
    copy_bytes(<unsigned char*>target, <const unsigned char*>source, 8 * count)


cdef inline void fill_index(
    uint32_t* firsts, Py_ssize_t slots, uint64_t scale, Entries held
) noexcept nogil:
    """For each slot, and for one after the last: how many hashes belong to earlier slots."""
    cdef Py_ssize_t i
    for i in range(slots + 1):
        firsts[i] = 0
    for i in range(held.count if slots > 1 else 0):
        firsts[multiply_high(held.hashes[i] * scale, slots) + 1] += 1
    for i in range(1, slots):
        firsts[i] += firsts[i - 1]
    firsts[slots] = held.count


cdef inline Py_ssize_t first_not_below(
    const uint64_t* ascending, Py_ssize_t start, Py_ssize_t stop, uint64_t limit
) noexcept nogil:
    """The first place from `start` whose hash is not below the limit, or else `stop`."""
    cdef Py_ssize_t count = stop - start + 1
    while count > 1:
        start += (count // 2) * (ascending[start + count // 2 - 1] < limit)
        count -= count // 2
    return start


@cython.final
cdef class TupleStates(KMVStates):
    """A `Tuples` for each group. It has its own form of each method that moves a KMV's hashes."""

    cdef Mode mode
    cdef Entries added  # These came by the short way, and `catch_up` will give them to group 0.

    def __cinit__(self, _k, _seed, _hash, str mode):
        self.struct_size = sizeof(Tuples)
        self.release_struct = release_state
        self.mode = {"sum": SUM, "min": MIN, "max": MAX}[mode]

    def __dealloc__(self):
        discard(&self.added)

    cdef inline Tuples* tuples_at(self, Py_ssize_t group) noexcept nogil:
        return <Tuples*>self.address_of(group)

    cdef Joiner joiner(self):
        """Whatever waits is joined first, so that numbers stay in order."""
        self.catch_up()
        return Joiner.__new__(Joiner, self.k, self.mode)

    # Updating and merging

    def fold(
        self,
        const int64_t[::1] groups,
        const int64_t[::1] bounds,
        const uint64_t[::1] hashes,
        const double[::1] numbers,
    ):
        """Give each of the groups the entries that lie between two of the bounds."""
        cdef Joiner joiner = self.joiner()
        cdef Py_ssize_t last = groups.shape[0] - 1
        cdef Py_ssize_t run, first, count
        cdef Tuples* state
        cdef Entries new
        with nogil:
            for run in range(last + 1):
                prefetch(self.address_of(groups[min(run + 2 * AHEAD, last)]))
                state = self.tuples_at(groups[min(run + AHEAD, last)])
                prefetch(state.kmv.hashes.items)
                prefetch(state.numbers)
                first = bounds[run]
                count = bounds[run + 1] - first
                if count:
                    state = self.tuples_at(groups[run])
                    new = Entries(<uint64_t*>&hashes[first], <double*>&numbers[first], count, 0)
                    joiner.take(state, new)
                    joiner.finish(state)

    def merge(
        self,
        const int64_t[::1] groups,
        const int64_t[::1] bounds,
        TupleStates other not None,
        const int64_t[::1] sources,
    ):
        cdef Joiner joiner = self.joiner()
        cdef Py_ssize_t run, i
        other.catch_up()
        with nogil:
            for run in range(groups.shape[0]):
                for i in range(bounds[run], bounds[run + 1]):
                    joiner.take_group(self.tuples_at(groups[run]), other.tuples_at(sources[i]))
                joiner.finish(self.tuples_at(groups[run]))

    cdef int insert_into(
        self, void* state, const uint64_t* hashes, Py_ssize_t count, Collector collector
    ) except -1 nogil:
        raise TypeError("a TupleSketch takes no hashes without their numbers")

    def may_overflow(self, double number):
        """Whether joining numbers that are no further from zero than this could give infinity."""
        return self.mode == SUM and number >= HARMLESS

    # The short ways into a lone sketch

    def add(self, value, double number):
        """Give group 0 a value if it is plain and its number harmless, and say whether they are."""
        cdef PlainValue room
        cdef Plain plain
        plain.values = &room
        return fabs(number) < HARMLESS and read_one(value, &plain) and self.hold(&plain, number)

    cdef bint fold_plain(self, Counted owner, const Plain* values) except -1:
        return self.hold(values, values.weight)

    cdef bint hold(self, const Plain* values, double number) except -1:
        """The entries wait until there are enough to be worth rewriting the state."""
        cdef Py_ssize_t i
        if self.added.count + values.count > self.added.capacity:
            self.catch_up()
            reserve(&self.added, max(values.count, 128 + self.hashes_of(0).count // 4))
        for i in range(values.count):
            if self.is_foreign and values.kind == TEXT and not values.values[i].text.length:
                continue  # DataSketches does not count an empty string.
            self.added.numbers[self.added.count] = number
            self.added.count += self.hash_plain(values, i, self.added.hashes + self.added.count)
        return True

    cdef int catch_up(self) except -1:
        cdef Joiner joiner
        if self.added.count:
            joiner = Joiner.__new__(Joiner, self.k, self.mode)
            joiner.take(self.tuples_at(0), self.added)
            joiner.finish(self.tuples_at(0))
            discard(&self.added)
        return 0

    cdef bint merge_lone(self, Counted owner, Counted other) except -1:
        cdef TupleStates theirs = <TupleStates>other.states
        if theirs.parameters != self.parameters or not self.may_merge_lone(owner, other):
            return False
        if not (other.uncounted.untouched and other.lowest.untouched and other.highest.untouched):
            return False
        if self.may_overflow(theirs.largest()):
            return False
        cdef Joiner joiner = self.joiner()
        joiner.take_group(self.tuples_at(0), theirs.tuples_at(0))
        joiner.finish(self.tuples_at(0))
        return True

    # Set operations

    def compare(self, TupleStates other not None, we_hold_theta, they_hold_theta, bint keep_shared):
        """The hashes that are kept get our numbers, joined with theirs if they are shared."""
        cdef TupleStates result
        result, counts = KMVStates.compare(self, other, we_hold_theta, they_hold_theta, keep_shared)
        cdef Entries ours, theirs
        cdef Tuples* kept
        cdef Py_ssize_t group, place, i, j
        with nogil:
            for group in range(self.count):
                kept = result.tuples_at(group)
                if not kept.kmv.hashes.count:
                    continue
                kept.numbers = <double*>reallocate(NULL, 8 * <size_t>kept.kmv.hashes.count)
                ours = entries_of(self.tuples_at(group))
                theirs = entries_of(other.tuples_at(group))
                i = j = 0
                for place in range(kept.kmv.hashes.count):
                    while ours.hashes[i] < kept.kmv.hashes.items[place]:
                        i += 1
                    kept.numbers[place] = ours.numbers[i]
                    if keep_shared:
                        while theirs.hashes[j] < ours.hashes[i]:
                            j += 1
                        kept.numbers[place] = joined(self.mode, ours.numbers[i], theirs.numbers[j])
        return result, counts

    # Reading and loading

    def numbers(self):
        """The numbers of all groups, in the order of `hashes`."""
        cdef double[::1] every = np.empty(self.sizes().sum(), np.float64)
        cdef double* place = &every[0] if every.shape[0] else NULL
        cdef Py_ssize_t group
        with nogil:
            for group in range(self.count if every.shape[0] else 0):
                prefetch(self.tuples_at(min(group + AHEAD, self.count - 1)).numbers)
                copy_numbers(place, self.tuples_at(group).numbers, self.hashes_of(group).count)
                place += self.hashes_of(group).count
        return every.base

    def largest(self):
        """How far from zero the furthest number of any group is."""
        cdef uint64_t largest = 0  # Floats that are not negative sort as their bits do.
        cdef Py_ssize_t group, i
        cdef Entries held
        self.catch_up()
        for group in range(self.count):
            held = entries_of(self.tuples_at(group))
            for i in range(held.count):
                largest = max(largest, bits_of(fabs(held.numbers[i])))
        return float_of(largest)

    def load_numbers(self, const double[::1] numbers):
        """Give hashes that have just been loaded their numbers, of which there must be as many."""
        cdef Py_ssize_t start = 0
        cdef Py_ssize_t group, count
        with nogil:
            for group in range(self.count):
                count = self.hashes_of(group).count
                if count:
                    self.tuples_at(group).numbers = <double*>duplicate(&numbers[start], 8 * count)
                    start += count

    # Memory

    def take(self, groups):
        """Each group is copied by `copy_state`, since a pool has no place for numbers."""
        self.catch_up()
        return States.take(self, groups)

    cdef int copy_state(self, void* target, const void* source) except -1 nogil:
        cdef Entries held = entries_of(<const Tuples*>source)
        (<Tuples*>target).numbers = <double*>duplicate(held.numbers, 8 * held.count)
        return HashSets.copy_state(self, target, source)

    cdef Py_ssize_t owned_bytes(self, const void* state) noexcept nogil:
        return HashSets.owned_bytes(self, state) + 8 * entries_of(<const Tuples*>state).count
