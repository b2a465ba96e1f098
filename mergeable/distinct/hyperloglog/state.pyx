"""The state of each group's HyperLogLog, which is sparse at first and dense from then on.

While it is sparse it holds its distinct hashes, so it is small and its count is exact. When they
become too many, it records them in registers and drops them. That depends only on which hashes it
has seen, so the order of updates and merges makes no difference.

Under DataSketches' hash, the "hashes" here are coupons, which `registers.pyx` describes.
"""

cimport cython
from libc.stdint cimport UINT32_MAX, UINT64_MAX, int32_t, int64_t, uint8_t, uint64_t
from libc.string cimport memcpy

from mergeable.core.memory cimport allocate, allocate_zeros, duplicate, release
from mergeable.distinct.collector cimport Collector, Hashes, clear
from mergeable.distinct.hashsets cimport HashSets, hash_next_tile
from mergeable.distinct.hyperloglog.registers cimport (
    COUPON_INDEX_BITS, RANKS, Registers, count_ranks, count_set, estimate_from, fetch_registers,
    lowest_rank, merge_registers, pack, record, record_scattered, unpack,
)
from mergeable.engine.pergroup cimport Numbers
from mergeable.hashing.murmur cimport coupon_of
from mergeable.values.layouts cimport InPlace, Tile, start_tile
from mergeable.values.plain cimport Plain, plain_hash

import numpy as np


cdef object UINT8 = np.dtype(np.uint8)
cdef object UINT64 = np.dtype(np.uint64)


cdef struct State:
    Hashes sparse  # These are its hashes, ascending. There are none once it is dense.
    uint8_t* dense  # These are the ranks in its registers, or NULL while it is sparse.


cdef void release_state(void* state) noexcept nogil:
    clear(&(<State*>state).sparse)
    release((<State*>state).dense)


@cython.final
cdef class HyperLogLogStates(HashSets):
    """A `State` for each group. `HashSets` has the loops over groups that call these methods."""

    cdef readonly int precision
    cdef Py_ssize_t register_count  # A dense state has so many registers.

    def __cinit__(self, int precision, _seed, _hash):
        self.struct_size = sizeof(State)
        self.release_struct = release_state
        self.precision = precision
        self.register_count = 1 << precision
        if not self.is_foreign:  # The hashes may take half as much memory as the registers.
            self.most_hashes = self.register_count // 16
        elif precision >= 8:  # DataSketches keeps this many coupons.
            self.most_hashes = 3 * self.register_count // 32
        else:  # It keeps 7, but here they must take less memory than the registers.
            self.most_hashes = min(7, self.register_count // 8 - 1)

    cdef inline State* at(self, Py_ssize_t group) noexcept nogil:
        return <State*>self.address_of(group)

    cdef inline Registers registers_of(self, const State* state) noexcept nogil:
        return Registers(state.dense, self.precision, self.is_foreign)

    # Updating and merging

    cdef bint hash_plain(self, const Plain* values, Py_ssize_t i, uint64_t* hash) except -1:
        if self.is_foreign:
            hash[0] = coupon_of(self.murmur_of(values, i))
        else:
            hash[0] = plain_hash(values, i, self.seed)
        return True

    cdef int insert_into(
        self, void* address, const uint64_t* hashes, Py_ssize_t count, Collector collector
    ) except -1 nogil:
        cdef State* state = <State*>address
        cdef Py_ssize_t done = 0
        if state.dense:
            fetch_registers(self.registers_of(state), count)
        elif count > self.most_hashes:
            done = self.try_dense(state, hashes, count)
        if not state.dense:
            # If `collect` stops early, then the new hashes alone are too many.
            if collector.collect(hashes, count, UINT64_MAX, self.most_hashes) == count:
                collector.add_found(&state.sparse, state.sparse.count + count)
                if state.sparse.count <= self.most_hashes:
                    return 0
            self.make_dense(state)
        record(self.registers_of(state), hashes + done, count - done)
        return 0

    cdef Py_ssize_t try_dense(
        self, State* state, const uint64_t* hashes, Py_ssize_t count
    ) except -1 nogil:
        """Record the first of many hashes on trial, which may spare sorting them.

        Each register that they set took a different hash. If those are too many for a sparse state,
        then it stays dense. It returns how many hashes it has then taken.
        """
        cdef Py_ssize_t tried = min(count, self.most_hashes + self.most_hashes // 4 + 8)
        state.dense = <uint8_t*>allocate_zeros(self.register_count)
        record(self.registers_of(state), hashes, tried)
        # One hash might be `UINT64_MAX`, which a sparse state would not count.
        if count_set(self.registers_of(state)) <= self.most_hashes + 1:
            release(state.dense)
            state.dense = NULL
            return 0
        record(self.registers_of(state), state.sparse.items, state.sparse.count)
        clear(&state.sparse)
        return tried

    def insert_if_dense(
        self, const int32_t[::1] groups, InPlace values not None, Py_ssize_t sparse_rows
    ):
        """Give our own hash of each value to the group beside it, unless that is sparse.

        It returns the groups and the hashes of the `sparse_rows` that it left out.
        """
        cdef int32_t[::1] left_groups = np.empty(sparse_rows + 1, np.int32)
        cdef uint64_t[::1] left_hashes = np.empty(sparse_rows + 1, np.uint64)
        cdef uint8_t[::1] unused = np.zeros(self.register_count, np.uint8)
        cdef uint8_t** ranks_of = <uint8_t**>allocate(self.count * sizeof(uint8_t*))
        cdef Py_ssize_t row = 0
        cdef Py_ssize_t left = 0
        cdef Py_ssize_t group, count, i
        cdef Tile tile
        start_tile(&tile, self.seed)
        with nogil:
            for group in range(self.count):
                ranks_of[group] = self.at(group).dense if self.at(group).dense else &unused[0]
            while row < groups.shape[0] and tile.first < values.size:
                count = min(hash_next_tile(values, &tile), groups.shape[0] - row)
                record_scattered(ranks_of, self.precision, &groups[row], tile.hashes, count)
                # Every row is written, and only one of a sparse group is kept.
                for i in range(count if left < sparse_rows else 0):
                    left_groups[left] = groups[row + i]
                    left_hashes[left] = tile.hashes[i]
                    left += (ranks_of[groups[row + i]] == &unused[0]) & (left < sparse_rows)
                row += count
        release(ranks_of)
        return left_groups.base[:left], left_hashes.base[:left]

    cdef int make_dense(self, State* state) except -1 nogil:
        if not state.dense:
            state.dense = <uint8_t*>allocate_zeros(self.register_count)
            record(self.registers_of(state), state.sparse.items, state.sparse.count)
            clear(&state.sparse)
        return 0

    cdef int merge_the_rest(self, void* state, HashSets other, const void* source) except -1 nogil:
        """Merge in a dense source. The hashes of a sparse one come through `insert_into`."""
        cdef Registers theirs = (<HyperLogLogStates>other).registers_of(<const State*>source)
        if theirs.ranks:
            self.make_dense(<State*>state)
            merge_registers(self.registers_of(<State*>state), theirs)
        return 0

    def lowest_register(self, Py_ssize_t group):
        """The lowest rank in a group's registers, or zero while it is sparse."""
        return lowest_rank(self.registers_of(self.at(group))) if self.at(group).dense else 0

    # Answers

    def is_dense(self):
        """For each group, whether it is dense."""
        answers = np.empty(self.count, bool)
        cdef uint8_t[::1] each = answers
        cdef Py_ssize_t group
        self.catch_up()
        for group in range(self.count):
            each[group] = self.at(group).dense != NULL
        return answers

    def estimates(self):
        """Each group's estimate, and how many distinct values it has at least."""
        answers = np.empty((2, self.count))
        cdef double[:, ::1] each = answers
        cdef Py_ssize_t group
        self.catch_up()
        with nogil:
            for group in range(self.count):
                self.estimate(self.at(group), &each[0, group], &each[1, group])
        return answers

    def estimates_of(self, const int64_t[::1] bounds, const uint64_t[::1] hashes):
        """The `estimates` that empty groups would have after each took a run of the hashes.

        There is only one state at a time, so its registers stay in the cache.
        """
        answers = np.empty((2, len(bounds) - 1))
        cdef double[:, ::1] each = answers
        cdef Collector collector = Collector.__new__(Collector)
        cdef State state = State(Hashes(NULL, 0, 0), NULL)
        cdef Py_ssize_t run, count
        with nogil:
            for run in range(each.shape[1]):
                count = bounds[run + 1] - bounds[run]
                try:
                    self.insert_into(&state, &hashes[bounds[run]], count, collector)
                    self.estimate(&state, &each[0, run], &each[1, run])
                finally:
                    release_state(&state)
                    state.dense = NULL
        return answers

    cdef void estimate(self, const State* state, double* estimate, double* least) noexcept nogil:
        cdef int64_t[RANKS] counts
        if state.dense:
            count_ranks(self.registers_of(state), counts)
            estimate[0] = estimate_from(self.registers_of(state), counts)
            least[0] = self.fewest_if_dense(counts)
        else:
            estimate[0] = state.sparse.count
            least[0] = state.sparse.count

    cdef int64_t fewest_if_dense(self, const int64_t* counts) noexcept nogil:
        """Each register that is set took a value, and so did each hash that made the state dense.
        But DataSketches may have been dense from the start.
        """
        return max(self.register_count - counts[0], 0 if self.is_foreign else self.most_hashes + 1)

    # Storing and loading. `HashSets` does this for the sparse groups' hashes.

    def pack_registers(self):
        """Each group's number of bytes, zero if it is sparse, and all the bytes end to end."""
        cdef Py_ssize_t dense_groups = 0
        cdef Py_ssize_t group
        self.catch_up()
        for group in range(self.count):
            dense_groups += self.at(group).dense != NULL
        lengths = np.zeros(self.count, np.int64)
        data = np.empty(dense_groups * (1 + 3 * self.register_count // 2), np.uint8)
        cdef int64_t[::1] each = lengths
        cdef uint8_t[::1] room = data
        cdef Py_ssize_t end = 0
        with nogil:
            for group in range(self.count):
                if self.at(group).dense:
                    each[group] = pack(self.registers_of(self.at(group)), &room[end])
                    end += each[group]
        return lengths, data[:end]

    def unpack_registers(
        self, fields, Numbers n not None, const int64_t[::1] lengths, const uint8_t[::1] data
    ):
        """The inverse of `pack_registers`, for groups that have seen `n` values."""
        cdef Py_ssize_t start = 0
        cdef Py_ssize_t group
        with nogil:
            for group in range(self.count):
                if lengths[group]:
                    self.unpack_group(fields, group, n.integer(group), &data[start], lengths[group])
                    start += lengths[group]

    cdef int unpack_group(
        self, object fields, Py_ssize_t group, int64_t n, const uint8_t* data, Py_ssize_t length
    ) except -1 nogil:
        cdef State* state = self.at(group)
        cdef int64_t[RANKS] counts
        if state.sparse.count:
            refuse(fields, "too many hashes")
        self.make_dense(state)
        if not unpack(self.registers_of(state), data, length):
            refuse(fields, "a register is out of range")
        if n < self.register_count:
            count_ranks(self.registers_of(state), counts)
            if self.fewest_if_dense(counts) > n:
                refuse(fields, "more registers are set than values were seen")
        return 0

    def dump_lone(self):
        """Group 0's hashes if it is sparse, or else the three parts of what `pack` writes."""
        self.catch_up()
        if not self.at(0).dense:
            return {"hashes": self.hashes()}
        data = np.empty(1 + 3 * self.register_count // 2, np.uint8)
        cdef uint8_t[::1] room = data
        cdef Py_ssize_t middle = 1 + self.register_count // 2
        cdef Py_ssize_t end = pack(self.registers_of(self.at(0)), &room[0])
        return {"registers": {"base": room[0], "nibbles": data[1:middle], "high": data[middle:end]}}

    def load_lone(self, fields, int64_t n):
        """The inverse of `dump_lone`, for an empty group that has seen `n` values."""
        if not fields.has("registers"):
            are_in_range = self.load_lone_hashes(fields, n, fields.array("hashes", UINT64))
            fields.require(are_in_range, "a hash is out of range")
            fields.reserve(self.register_count, later=True)
            return
        stored = fields.child("registers")
        cdef uint8_t base = stored.integer("base", 0, 64)
        nibbles = stored.array("nibbles", UINT8, self.register_count // 2)
        cdef bytes data = b"".join(((&base)[:1], nibbles, stored.array("high", UINT8)))
        fields.reserve(self.register_count)
        self.unpack_group(fields, 0, n, data, len(data))

    cdef bint is_in_range(self, const void* state) noexcept nogil:
        cdef Hashes hashes = (<const State*>state).sparse
        cdef uint64_t highest = hashes.items[hashes.count - 1]
        if self.is_foreign:  # A coupon has 32 bits, and its rank is not zero.
            return hashes.items[0] >> COUPON_INDEX_BITS != 0 and highest <= UINT32_MAX
        return highest < UINT64_MAX

    # Registers as plain bytes, for other formats

    def export_registers(self):
        """A row of ranks for each dense group, and a row of how often each rank occurs in it."""
        cdef const int64_t[::1] groups = np.flatnonzero(self.is_dense())
        rows = np.empty((len(groups), self.register_count), np.uint8)
        counts = np.empty((len(groups), RANKS), np.int64)
        cdef uint8_t[:, ::1] each_row = rows
        cdef int64_t[:, ::1] each_count = counts
        cdef Py_ssize_t i
        with nogil:
            for i in range(groups.shape[0]):
                memcpy(&each_row[i, 0], self.at(groups[i]).dense, self.register_count)
                count_ranks(self.registers_of(self.at(groups[i])), &each_count[i, 0])
        return rows, counts

    def import_registers(self, const int64_t[::1] groups, const uint8_t[:, ::1] rows):
        """Give each of some empty groups a row of ranks."""
        cdef Py_ssize_t i
        with nogil:
            for i in range(groups.shape[0]):
                self.at(groups[i]).dense = <uint8_t*>duplicate(&rows[i, 0], self.register_count)

    # Memory

    cdef Py_ssize_t owned_bytes(self, const void* state) noexcept nogil:
        if (<const State*>state).dense:
            return self.register_count
        return HashSets.owned_bytes(self, state)


cdef int refuse(object fields, const char* problem) except -1 with gil:
    fields.require(False, problem.decode())
