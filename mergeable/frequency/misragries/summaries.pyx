"""The Misra-Gries summaries of any number of groups. `counting.pyx` has the algorithm itself."""

cimport cython
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t

from mergeable.core.machine cimport AHEAD, bits_of, float_of, prefetch
from mergeable.core.memory cimport duplicate, release
from mergeable.engine.pergroup cimport Numbers
from mergeable.engine.states cimport Counted, States
from mergeable.engine.tags cimport Tags
from mergeable.frequency.misragries.counting cimport Editor, nth_largest
from mergeable.frequency.misragries.summary cimport Counter, Summary, long_key, weight_seen
from mergeable.frequency.misragries.tokens cimport Tokens
from mergeable.frequency.weight cimport (
    Weight,
    as_float,
    as_weight,
    has_room,
    increase,
    minus,
    words_of,
)
from mergeable.values.keylist cimport KeyList
from mergeable.values.keyview cimport INT, TEXT, KeyView
from mergeable.values.layouts cimport ROOM
from mergeable.values.plain cimport Plain, plain_key
from mergeable.values.tokens cimport Token, is_long, short_key

import numpy as np

from mergeable.values.keys import Keys
from mergeable.values.styles import style


cdef double ROUNDING = 1e-6  # Stored real weights may be off by this share of their total.
cdef frozenset INT_STYLE = style("int")
cdef frozenset FLOAT_STYLE = style("float")


cdef void release_summary(void* state) noexcept nogil:
    release((<Summary*>state).counters)
    release((<Summary*>state).long_payloads)


@cython.final
cdef class Summaries(States):
    """A `Summary` for each group. The `Flat` that owns them has their totals, errors and styles.

    A method that may trim returns what it subtracted from the counters of each of its groups.
    """

    cdef readonly Py_ssize_t k
    cdef str dtype
    cdef readonly Py_ssize_t limit  # Counters pile up within an update, so that trimming is rare.
    cdef bint is_real

    # The short ways keep these from one call to the next.
    cdef Editor lone  # It has group 0 open.
    cdef Numbers lone_totals  # These are the owner's, which are slow to look up.
    cdef uint8_t lone_kind  # The owner's styles have that of plain values of this kind.

    def __cinit__(self, Py_ssize_t k, str dtype):
        self.struct_size = sizeof(Summary)
        self.release_struct = release_summary
        self.k = k
        self.dtype = dtype
        self.limit = max(4 * k, 8192)
        self.is_real = dtype == "float64"

    cdef inline Summary* at(self, Py_ssize_t group) noexcept nogil:
        return <Summary*>self.address_of(group)

    cdef int copy_state(self, void* target, const void* source) except -1 nogil:
        cdef Summary* twin = <Summary*>target
        cdef const Summary* summary = <const Summary*>source
        twin.counters = <Counter*>duplicate(summary.counters, summary.size * sizeof(Counter))
        twin.long_payloads = <uint8_t*>duplicate(summary.long_payloads, summary.long_bytes)
        twin.size = summary.size
        twin.long_bytes = summary.long_bytes
        return 0

    cdef Py_ssize_t owned_bytes(self, const void* state) noexcept nogil:
        cdef const Summary* summary = <const Summary*>state
        if self.lone is None or summary != self.lone.summary:
            return summary.size * sizeof(Counter) + summary.long_bytes
        cdef Py_ssize_t index_bytes = self.lone.slots_capacity * sizeof(int32_t)
        return self.lone.capacity * sizeof(Counter) + self.lone.long_capacity + index_bytes

    def resize(self, Py_ssize_t count):
        self.lone = None
        States.resize(self, count)

    cdef Editor take_over(self):
        """An editor for changing summaries, after which the short ways must open group 0 anew."""
        self.lone = None
        return Editor(self.k, self.limit, self.is_real)

    def fold(self, runs, Tokens rows not None, weights):
        """Count runs of rows. They and any weights are in the order of the runs."""
        cdef const int64_t[::1] groups = runs.groups
        cdef const int64_t[::1] bounds = runs.bounds
        cdef const Weight* amounts = words_of(weights)
        errors = np.empty(len(groups), self.dtype)
        cdef Weight[::1] cuts = errors.view(np.int64)
        cdef Editor editor = self.take_over()
        cdef Py_ssize_t r, size
        editor.values = rows.values
        with nogil:
            for r in range(groups.shape[0]):
                editor.open(self.at(groups[r]))
                size = bounds[r + 1] - bounds[r]
                editor.expect(size)
                editor.add_rows(rows, amounts + bounds[r] if amounts else NULL, size)
                cuts[r] = editor.close()
        return errors

    def merge(self, runs, Summaries other not None):
        cdef const int64_t[::1] groups = runs.groups
        cdef const int64_t[::1] bounds = runs.bounds
        cdef const int64_t[::1] sources = runs.rows
        errors = np.empty(len(groups), self.dtype)
        cdef Weight[::1] cuts = errors.view(np.int64)
        cdef Editor editor = self.take_over()
        cdef Py_ssize_t r, i, more
        with nogil:
            for r in range(groups.shape[0]):
                more = 0
                for i in range(bounds[r], bounds[r + 1]):
                    more += other.at(sources[i]).size
                editor.open(self.at(groups[r]))
                editor.expect(more)
                for i in range(bounds[r], bounds[r + 1]):
                    editor.add_summary(other.at(sources[i]))
                cuts[r] = editor.close()
        return errors

    def cut_back(self, const int64_t[::1] groups, Py_ssize_t k):
        """Trim groups to at most `k` counters."""
        errors = np.zeros(len(groups), self.dtype)
        cdef Weight[::1] cuts = errors.view(np.int64)
        cdef Editor editor = self.take_over()
        cdef Py_ssize_t r
        editor.k = k
        with nogil:
            for r in range(groups.shape[0]):
                if self.at(groups[r]).size > k:
                    editor.open(self.at(groups[r]))
                    editor.trim()
                    cuts[r] = editor.close()
        return errors

    def scale(self, Py_ssize_t group, double factor):
        """Multiply a group's real counts, and drop those that become zero."""
        cdef Summary* summary = self.at(group)
        cdef Editor editor = self.take_over()
        cdef Counter* counter
        cdef Py_ssize_t i
        for i in range(summary.size):
            counter = &summary.counters[i]
            counter.count = bits_of(float_of(counter.count) * factor)
            counter.trimmed = bits_of(float_of(counter.trimmed) * factor)
        editor.open(summary)
        editor.subtract(0, NULL, summary.size)
        editor.close()

    cdef bint fold_plain(self, Counted owner, const Plain* values) except -1:
        cdef Weight weight = as_weight(values.weight, self.is_real)
        cdef Weight total = as_weight(values.weight * values.count, self.is_real)
        cdef uint64_t room
        cdef Py_ssize_t i
        if self.lone_totals is None:
            self.lone_totals = owner.totals
        if not has_room(self.lone_totals, total, self.is_real) or not self.open_lone(values.count):
            return False
        if values.kind != TEXT and values.kind != self.lone_kind:
            join_styles(owner.styles, INT_STYLE if values.kind == INT else FLOAT_STYLE)
            self.lone_kind = values.kind
        for i in range(values.count):
            self.lone.add(plain_key(values, i, &room), weight)
        increase(self.lone_totals, total, self.is_real)
        self.settle_lone(owner)
        return True

    cdef bint merge_lone(self, Counted owner, Counted other) except -1:
        cdef Summaries theirs = <Summaries>other.states
        cdef Numbers totals = owner.totals
        cdef Weight total = (<Numbers?>other.totals).integer(0)
        if theirs.parameters != self.parameters or not has_room(totals, total, self.is_real):
            return False
        if not self.open_lone(theirs.at(0).size):
            return False
        join_styles(owner.styles, (<Tags?>other.styles).first())
        self.lone.add_summary(theirs.at(0))
        increase(totals, total, self.is_real)
        increase(owner.errors, (<Numbers?>other.errors).integer(0), self.is_real)
        self.settle_lone(owner)
        return True

    cdef inline bint open_lone(self, Py_ssize_t more) except -1:
        """Have group 0 open in `lone`, with room for so many more counters, and return true. Or
        else return false, if either side is in the middle of an update.
        """
        cdef Py_ssize_t size = self.at(0).size
        cdef Editor editor = self.lone
        if size > self.k or size + more >= self.limit:
            return False
        if editor is None or size + more > editor.capacity:
            editor = self.take_over()
            editor.open(self.at(0))
            editor.expect(more + min(size, self.k - size))  # The room doubles until it reaches k.
            self.lone = editor
        return True

    cdef inline int settle_lone(self, Counted owner) except -1:
        if self.at(0).size > self.k:
            self.lone.error = 0
            self.lone.trim()
            self.lone.reindex()
            increase(owner.errors, self.lone.error, self.is_real)
        return 0

    def check_stored(self, Counted owner, const int64_t[::1] sizes, counts, state):
        """Raise unless each group's stored counts suit its `n`, total and error."""
        cdef Numbers totals = owner.totals
        cdef Numbers errors = owner.errors
        cdef const Weight* count = words_of(counts)
        cdef bint is_real = self.is_real
        cdef Weight total, error, rest
        cdef double rounding
        cdef Py_ssize_t group, _
        for group in range(self.count):
            total = totals.integer(group)
            error = errors.integer(group)
            rounding = ROUNDING * float_of(total) if is_real else 0
            rest = minus(total, error, is_real)
            if sizes[group] > min(owner.n.integer(group), self.k):
                state.require(False, "too many items")
            for _ in range(sizes[group]):
                if not as_float(count[0], is_real) > 0:
                    state.require(False, "a count is not positive")
                if as_float(rest, is_real) >= -rounding:  # Otherwise an integer could wrap.
                    rest = minus(rest, count[0], is_real)
                count += 1
            if total > 0 and not owner.n.integer(group):
                state.require(False, "weight without values")
            if as_float(rest, is_real) < -rounding:
                state.require(False, "counts and error exceed the total")
            if error <= 0 and as_float(rest, is_real) > rounding:
                state.require(False, "weight is unaccounted for")

    def load_trimmed(self, Counted owner, trimmed, state):
        """Tell loaded counters what they lost. Raise unless that suits the totals and errors."""
        cdef Numbers totals = owner.totals
        cdef Numbers errors = owner.errors
        cdef const Weight* given = words_of(trimmed)
        cdef bint is_real = self.is_real
        cdef Counter* counter
        cdef Weight unseen, spare
        cdef double rounding
        cdef Py_ssize_t group, i
        for group in range(self.count):
            unseen = totals.integer(group)
            rounding = ROUNDING * float_of(unseen) if is_real else 0
            for i in range(self.at(group).size):
                counter = &self.at(group).counters[i]
                counter.trimmed = given[0]
                given += 1
                spare = minus(errors.integer(group), counter.trimmed, is_real)
                if counter.trimmed < 0 or not as_float(spare, is_real) >= -rounding:
                    state.require(False, "trimmed is out of range")
                unseen = minus(unseen, weight_seen(counter, is_real), is_real)
                if as_float(unseen, is_real) < -rounding:
                    state.require(False, "the estimates exceed the total")

    def sizes(self, const int64_t[::1] groups):
        """How many counters each of the groups has."""
        answers = np.empty(len(groups), np.int64)
        cdef int64_t[::1] sizes = answers
        cdef Py_ssize_t r
        for r in range(groups.shape[0]):
            sizes[r] = self.at(groups[r]).size
        return answers

    def counts_of(self, KeyView wanted not None, bint with_trimmed):
        """A table with a row for each group, and in it the count of each wanted item, or zero."""
        answers = np.zeros((self.count, wanted.size), self.dtype)
        cdef Weight[:, ::1] counts = answers.view(np.int64)
        cdef Editor editor = Editor(self.k, self.limit, self.is_real)
        cdef const Counter* counter
        cdef Py_ssize_t group, i
        with nogil:
            for group in range(self.count):
                editor.open(self.at(group))
                editor.expect(0)
                for i in range(wanted.size):
                    counter = editor.counter_of(wanted.at(i))
                    if counter and with_trimmed:
                        counts[group, i] = weight_seen(counter, self.is_real)
                    elif counter:
                        counts[group, i] = counter.count
        return answers

    def read(self, Py_ssize_t most):
        """The fields of `Counters`, for the `most` with the highest estimates in each group, and
        any that tie with those.
        """
        cdef Py_ssize_t size = 0
        cdef Py_ssize_t largest = 0
        cdef Py_ssize_t long_bytes = 0
        cdef Py_ssize_t group, i
        for group in range(self.count):
            size += self.at(group).size
            largest = max(largest, self.at(group).size)
            long_bytes += self.at(group).long_bytes
        cdef int64_t[::1] bounds = np.zeros(self.count + 1, np.int64)
        cdef Weight[::1] counts = np.empty(size, np.int64)
        cdef Weight[::1] trimmed = np.zeros(size, np.int64)
        cdef Weight[::1] estimates = np.empty(largest, np.int64)
        cdef KeyList items = KeyList(size, sizeof(Token) * size + long_bytes)
        cdef const Summary* summary
        cdef const Counter* counter
        cdef Weight least
        cdef uint64_t[ROOM] room
        with nogil:
            for group in range(self.count):
                prefetch(self.at(min(group + AHEAD, self.count - 1)).counters)
                summary = self.at(group)
                least = 0
                if 0 < most < summary.size:
                    for i in range(summary.size):
                        estimates[i] = weight_seen(&summary.counters[i], self.is_real)
                    least = nth_largest(&estimates[0], summary.size, most - 1)
                for i in range(summary.size if most else 0):
                    counter = &summary.counters[i]
                    if weight_seen(counter, self.is_real) < least:
                        continue
                    counts[items.size] = counter.count
                    if counter.trimmed:  # Pages of zeros cost nothing until they are written.
                        trimmed[items.size] = counter.trimmed
                    if is_long(counter.item):
                        items.append(long_key(summary, counter))
                    else:
                        items.append(short_key(&counter.item, room))
                bounds[group + 1] = items.size
        numbers = [each[: items.size].view(self.dtype) for each in (counts.base, trimmed.base)]
        return bounds.base, Keys.of_list(items).without_offsets(), *numbers


cdef inline int join_styles(Tags styles, frozenset more) except -1:
    """Add to the styles of a lone sketch."""
    cdef frozenset met = styles.first()
    return 0 if more <= met else styles.set_first(met | more)
