"""A KLL state for each of many groups, and the loops over them.

Where a method takes `groups` and `bounds`, group `groups[r]` gets the entries from `bounds[r]` to
`bounds[r + 1]`, of which there is at least one.
"""

cimport cython
from cpython.buffer cimport PyBuffer_Release, PyObject_GetBuffer
from libc.stdint cimport INT64_MAX, int64_t, uint8_t, uint64_t

from mergeable.core.machine cimport AHEAD, prefetch
from mergeable.core.memory cimport release
from mergeable.quantiles.kll cimport algorithm, queries, stored
from mergeable.quantiles.kll.algorithm cimport History, Others
from mergeable.quantiles.kll.levels cimport release_levels
from mergeable.quantiles.kll.stored cimport HEADER_WORDS, HEIGHT, Header
from mergeable.quantiles.scales cimport encode_plain, share_scale
from mergeable.values.keyview cimport INT
from mergeable.values.plain cimport MOST_PLAIN
from mergeable.values.rules cimport float_code

import numpy as np

from mergeable.codec.fields import sparse
from mergeable.ingest.ordinals import Scale

MALFORMED = "the levels are malformed"
OFF_SCALE = "a value is outside its scale"

cdef object INT64 = np.dtype(np.int64)
cdef Sorter KEPT_SORTER = Sorter()


cdef int64_t* words_of(object array) except? NULL:
    """Where the numbers of a contiguous int64 array lie. A memoryview is far slower to make."""
    cdef Py_buffer buffer
    PyObject_GetBuffer(array, &buffer, 0)
    cdef int64_t* words = <int64_t*>buffer.buf
    PyBuffer_Release(&buffer)
    return words


cdef void release_state(void* state) noexcept nogil:
    release_levels(&(<Kll*>state).levels)
    release((<Kll*>state).history)


@cython.final
cdef class KllStates(States):
    def __cinit__(self, Py_ssize_t k, uint64_t random_start):
        self.struct_size = sizeof(Kll)
        self.release_struct = release_state
        self.k = k
        self.max_items = max(3 * k, 72)
        self.random_start = random_start

    cdef int copy_state(self, void* target, const void* source) except -1 nogil:
        return algorithm.copy(<Kll*>target, <const Kll*>source)

    cdef Py_ssize_t owned_bytes(self, const void* state) noexcept nogil:
        cdef const Kll* kll = <const Kll*>state
        cdef Py_ssize_t history = sizeof(History) if kll.history else 0
        return 8 * <Py_ssize_t>kll.levels.capacity + 4 * kll.levels.top + history

    cdef Kll* seeded_state(self, Py_ssize_t group) noexcept nogil:
        """A group's state, ready for values. An empty one is all zeros, and lacks its seed."""
        cdef Kll* kll = self.at(group)
        if not kll.total:
            kll.random_state = self.random_start
        return kll

    # Updating and merging

    def update(
        self,
        const int64_t[::1] groups,
        const int64_t[::1] bounds,
        const int64_t[::1] codes,
        const int64_t[::1] weights,
    ):
        """Take in values, whose weights may be None. Returns which groups now need `settle`."""
        overfull = np.empty(len(groups), bool)
        cdef uint8_t[::1] is_overfull = overfull.view(np.uint8)
        cdef Py_ssize_t r, last = groups.shape[0] - 1
        cdef Sorter sorter = Sorter()
        cdef Kll* kll
        with nogil:
            for r in range(groups.shape[0]):
                prefetch(self.at(groups[min(r + AHEAD, last)]))
                prefetch(self.at(groups[min(r + AHEAD // 2, last)]).levels.items)
                kll = self.seeded_state(groups[r])
                algorithm.update(
                    kll,
                    &codes[bounds[r]],
                    &weights[bounds[r]] if weights is not None else NULL,
                    bounds[r + 1] - bounds[r],
                    self.max_items,
                    sorter,
                )
                is_overfull[r] = kll.levels.size > self.max_items
        return overfull

    def settle(self, const int64_t[::1] groups):
        cdef Sorter sorter = Sorter()
        cdef Py_ssize_t r
        with nogil:
            for r in range(groups.shape[0]):
                algorithm.settle(self.at(groups[r]), self.max_items, sorter)

    def merge(
        self,
        const int64_t[::1] groups,
        const int64_t[::1] bounds,
        KllStates other not None,
        const int64_t[::1] sources,
    ):
        """Take in the other's groups that `sources` lists."""
        cdef Py_ssize_t r, i, last = sources.shape[0] - 1
        cdef Sorter sorter = Sorter()
        cdef Others others
        with nogil:
            for r in range(groups.shape[0]):
                for i in range(bounds[r], bounds[r + 1]):
                    prefetch(other.at(sources[min(i + AHEAD, last)]))
                    prefetch(other.at(sources[min(i + AHEAD // 2, last)]).levels.items)
                others = Others(other.at(0), &sources[bounds[r]], bounds[r + 1] - bounds[r])
                algorithm.merge(self.at(groups[r]), others, self.max_items, sorter)

    def recode(self, const int64_t[::1] groups, convert):
        """Replace all codes of groups that have values. `convert` maps an array, in order."""
        cdef const int64_t[::1] codes = convert(self.list_items(groups)[1])
        cdef const int64_t[::1] extremes = convert(self.extremes(groups).ravel())
        cdef Py_ssize_t r, i, place = 0
        cdef Kll* kll
        with nogil:
            for r in range(groups.shape[0]):
                kll = self.at(groups[r])
                kll.min = extremes[r]
                kll.max = extremes[groups.shape[0] + r]
                for i in range(kll.levels.size):
                    kll.levels.items[i] = codes[place + i]
                place += queries.listed_size(kll)
                if queries.listed_size(kll) > kll.levels.size:
                    kll.history.sampler.candidate = codes[place - 1]

    # The short ways into a lone sketch

    cdef bint fold_plain(self, Counted owner, const Plain* values) except -1:
        cdef int64_t code
        if self.at(0).total > INT64_MAX - values.count * values.weight:
            return False
        if values.count > 1 or values.kind != self.last_kind:
            return self.encode_and_fold(owner, values)
        if self.lone_scales.first() is not self.last_scale:
            return self.encode_and_fold(owner, values)
        code = values.values.integer if values.kind == INT else float_code(values.values.real)
        return self.fold_codes(&code, values)

    cdef bint encode_and_fold(self, Counted owner, const Plain* values) except -1:
        cdef int64_t[MOST_PLAIN] codes
        if self.lone_scales is None:
            self.lone_scales = owner.scales
        self.last_kind = encode_plain(owner, self.lone_scales, values, codes)
        self.last_scale = self.lone_scales.first()
        return self.last_kind and self.fold_codes(codes, values)

    cdef bint fold_codes(self, const int64_t* codes, const Plain* values) except -1:
        # Only a single value comes with a weight.
        cdef const int64_t* weights = &values.weight if values.weight != 1 else NULL
        cdef Sorter sorter = self.short_way_sorter()
        algorithm.update(self.seeded_state(0), codes, weights, values.count, self.max_items, sorter)
        if self.at(0).levels.size > self.max_items:
            algorithm.settle(self.at(0), self.max_items, sorter)
        return True

    cdef bint merge_lone(self, Counted owner, Counted other) except -1:
        cdef KllStates theirs = <KllStates>other.states
        if theirs.k != self.k:
            return False
        if self.at(0).total > INT64_MAX - theirs.at(0).total or not share_scale(owner, other):
            return False
        cdef Sorter sorter = self.short_way_sorter()
        cdef int64_t place = 0
        algorithm.merge(self.at(0), Others(theirs.at(0), &place, 1), self.max_items, sorter)
        return True

    cdef Sorter short_way_sorter(self):
        """The short ways keep the GIL, so they can share one, unless its scratch might be large."""
        return KEPT_SORTER if self.max_items <= 10_000 else Sorter()

    # Queries

    def totals(self, const int64_t[::1] groups):
        totals = np.empty(len(groups), np.int64)
        cdef int64_t[::1] out = totals
        cdef Py_ssize_t r
        for r in range(groups.shape[0]):
            out[r] = self.at(groups[r]).total
        return totals

    def extremes(self, const int64_t[::1] groups):
        """A row of the groups' smallest codes, and a row of their largest."""
        extremes = np.empty((2, len(groups)), np.int64)
        cdef int64_t[:, ::1] out = extremes
        cdef Py_ssize_t r
        for r in range(groups.shape[0]):
            out[0, r] = self.at(groups[r]).min
            out[1, r] = self.at(groups[r]).max
        return extremes

    def rank_errors(self, double confidence):
        errors = np.empty(self.count)
        cdef double[::1] out = errors
        cdef Py_ssize_t group
        for group in range(self.count):
            out[group] = queries.rank_error(self.at(group), confidence)
        return errors

    def list_items(self, const int64_t[::1] groups):
        """The bounds of each group's items, their codes, and their weights."""
        cdef int64_t[::1] bounds = np.zeros(len(groups) + 1, np.int64)
        cdef Py_ssize_t r
        for r in range(groups.shape[0]):
            bounds[r + 1] = bounds[r] + queries.listed_size(self.at(groups[r]))
        listed = np.empty((2, bounds[groups.shape[0]]), np.int64)
        cdef int64_t[:, ::1] out = listed
        with nogil:
            for r in range(groups.shape[0]):
                if bounds[r] < bounds[r + 1]:
                    queries.list_items(self.at(groups[r]), &out[0, bounds[r]], &out[1, bounds[r]])
        return np.asarray(bounds), listed[0], listed[1]

    def quantiles(self, const double[:, ::1] qs):
        """A row of codes for each group. `qs` has one row for all groups, or one for each."""
        codes = np.zeros((self.count, qs.shape[1]), np.int64)
        cdef int64_t[:, ::1] out = codes
        cdef Py_ssize_t group, size = 0
        for group in range(self.count):
            size = max(size, self.at(group).levels.size)
        cdef int64_t[::1] scratch = np.empty(2 * (size + 1), np.int64)
        cdef const double* own
        cdef Sorter sorter = Sorter()
        with nogil:
            for group in range(self.count if qs.shape[1] else 0):
                prefetch(self.at(min(group + AHEAD // 2, self.count - 1)).levels.items)
                if self.at(group).total:
                    own = &qs[min(group, qs.shape[0] - 1), 0]
                    queries.quantiles(
                        self.at(group), own, &out[group, 0], qs.shape[1], &scratch[0], sorter
                    )
        return codes

    # Storing and loading

    def dump_lone(self, Counted owner not None):
        """The fields of a lone sketch, which is one group with its whole header."""
        cdef const Kll* kll = self.at(0)
        whole = np.empty(HEADER_WORDS, INT64)
        items = np.empty(kll.levels.size, INT64)
        cdef Header* header = <Header*>words_of(whole)
        stored.write_header(kll, header)
        stored.write_items(kll, words_of(items), self.short_way_sorter())
        if not kll.total:
            header.random_state = self.random_start
        scale = (<Tags?>owner.scales).first()
        return {"scale": scale.dump(), "header": sparse(whole), "items": items}

    def load_lone(self, Counted owner not None, state):
        """Fill the one empty group, whose `n` is already set, from the fields of `dump_lone`."""
        whole = state.sparse("header", INT64, HEADER_WORDS)
        items = state.array("items", INT64)
        scale = Scale.load(state.child("scale"))
        cdef const Header* header = <const Header*>words_of(whole)
        if not header.total and not len(items):
            state.require(scale == owner.UNSET, OFF_SCALE)
            self.random_start = header.random_state
            self.parameters = (self.k, self.random_start)
            return
        cdef bint is_valid = stored.fill(
            self.at(0), header, HEIGHT, words_of(items), len(items), self.max_items
        )
        state.require(is_valid and owner.n.integer(0), MALFORMED)
        state.require(scale.holds(header.min, header.max), OFF_SCALE)
        (<Tags?>owner.scales).set_first(scale)

    def dump(self):
        """How many words each group has, and all of them, with packed headers."""
        cdef Py_ssize_t group, room = 0, place = 0
        for group in range(self.count):
            room += 1 + stored.words_in_use(self.at(group)) + self.at(group).levels.size
        words = np.empty(room, np.int64)
        lengths = np.zeros(self.count, np.int64)
        cdef int64_t[::1] out = words
        cdef int64_t[::1] out_lengths = lengths
        cdef Sorter sorter = Sorter()
        with nogil:
            for group in range(self.count):
                if self.at(group).total:
                    out_lengths[group] = stored.write_packed(self.at(group), &out[place], sorter)
                    place += out_lengths[group]
        return lengths, words[:place]

    def load(self, const int64_t[::1] lengths, const int64_t[::1] words, bint is_packed):
        """Fill empty groups, each from so many of the words. Returns whether all were valid."""
        cdef Py_ssize_t group, place = 0
        cdef bint is_valid = True
        with nogil:
            for group in range(self.count):
                if is_valid and lengths[group]:
                    is_valid = stored.read_sketch(
                        self.at(group), &words[place], lengths[group], is_packed, self.max_items
                    )
                place += lengths[group]
        return is_valid
