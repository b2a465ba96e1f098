"""The summaries of any number of groups: updating, merging, answering and storing."""

cimport cython
from libc.math cimport NAN, floor, isfinite, isnan, sqrt
from libc.stdint cimport INT64_MAX, INT64_MIN, int64_t, uint64_t
from libc.string cimport memcpy, memset

from mergeable.core.machine cimport AHEAD, bit_length, bits_of, float_of, prefetch
from mergeable.engine.states cimport Counted, States
from mergeable.engine.tags cimport Tags
from mergeable.moments.arithmetic cimport (
    WORDS, Long, Pair, added, corrected, difference, is_below, long_of, long_of_word, multiplied,
    nearest_word, over, pair_of, pair_of_word, plus, size_in_bits, times, two_sum
)
from mergeable.moments.summary cimport (
    DECIMALS, FLOATS, MOST_BITS, MOST_PLACES, REAL_WEIGHTS, Summary, absorb, extreme_of,
    is_too_long, longest, mean_of, power_of_ten, round_extremes, sum_of, tally, widen
)
from mergeable.values.keyview cimport FLOAT, INT
from mergeable.values.plain cimport MOST_PLAIN, Plain
from mergeable.values.rules cimport code_float, float_code

import numpy as np


QUERIES = ("count", "sum", "mean", "variance", "std", "min", "max")

cdef enum Query:
    COUNT, SUM, MEAN, VARIANCE, STD, MIN, MAX

# These are the rows of a dump, in the order of `groups._COLUMNS`.
cdef enum:
    FORM, PLACES, WEIGHT, EXACT, ROUNDED, ROUNDED_LOW, SQUARES, LOW, HIGH, WEIGHT_LOW
    COLUMNS
    UPPER = 9  # The three integers of a summary have so many words beside their lowest.


cdef struct Rows:
    # Each value is `width` words: the bits of a float, or else an integer over 10**places.
    const int64_t* words
    int width
    int places
    int form
    # With REAL_WEIGHTS, these are the bits of floats. NULL means that every weight is 1.
    const int64_t* weights


cdef void release_nothing(void* summary) noexcept nogil:
    pass


@cython.final
cdef class Summaries(States):
    def __cinit__(self):
        self.struct_size = sizeof(Summary)
        self.release_struct = release_nothing

    cdef inline Summary* at(self, Py_ssize_t group) noexcept nogil:
        return <Summary*>self.address_of(group)

    cdef int copy_state(self, void* target, const void* source) except -1 nogil:
        memcpy(target, source, sizeof(Summary))
        return 0

    # Updating and merging

    def update(
        self,
        const int64_t[:] groups,
        const int64_t[:] bounds,
        const int64_t[:, ::1] words,
        int places,
        int form,
        const int64_t[::1] weights,
    ):
        """Take in a run of `Rows` for each of the groups. No weight may be zero."""
        cdef Rows rows = Rows(&words[0, 0], words.shape[1], places, form, NULL)
        if weights is not None:
            rows.weights = &weights[0]
        cdef Py_ssize_t run
        with nogil:
            for run in range(groups.shape[0]):
                prefetch_summary(self.at(groups[min(run + AHEAD, groups.shape[0] - 1)]))
                take_in(self.at(groups[run]), &rows, bounds[run], bounds[run + 1])

    def merge(
        self,
        const int64_t[:] groups,
        const int64_t[:] bounds,
        Summaries other not None,
        const int64_t[:] sources,
    ):
        """Merge a run of the other's groups, which `sources` lists, into each of the groups."""
        cdef Py_ssize_t run, i
        with nogil:
            for run in range(groups.shape[0]):
                for i in range(bounds[run], bounds[run + 1]):
                    prefetch_summary(other.at(sources[min(i + AHEAD, sources.shape[0] - 1)]))
                    absorb(self.at(groups[run]), other.at(sources[i]))

    cdef bint fold_plain(self, Counted owner, const Plain* plain) except -1:
        if plain.kind != INT and plain.kind != FLOAT or plain.weight != 1 and plain.count != 1:
            return False
        if not self.admits(owner, owner.NUMBERS):
            return False
        cdef int64_t[MOST_PLAIN] words
        cdef Py_ssize_t i
        for i in range(plain.count):
            words[i] = plain.values[i].integer  # For a float, these are its bits.
        cdef Rows rows = Rows(&words[0], 1, 0, FLOATS if plain.kind == FLOAT else 0, NULL)
        if plain.weight != 1:
            rows.weights = &plain.weight
        take_in(self.at(0), &rows, 0, plain.count)
        return True

    cdef bint merge_lone(self, Counted owner, Counted other) except -1:
        cdef Summary* theirs = (<Summaries>other.states).at(0)
        if is_heavy(theirs) or not self.admits(owner, (<Tags?>other.scales).first()):
            return False
        absorb(self.at(0), theirs)
        return True

    cdef bint admits(self, Counted owner, object scale) except -1:
        """Whether a short way may bring values of a scale. An empty sketch takes that scale."""
        cdef Tags scales = owner.scales
        if not self.at(0).weight.high:
            scales.set_first(scale)
        return scales.first() is scale and not is_heavy(self.at(0))

    # Answers

    def widest(self):
        """The form and the places that would hold the values of all groups."""
        cdef int form = 0
        cdef int places = 0
        cdef Py_ssize_t group
        for group in range(self.count):
            form |= self.at(group).form
            places = max(places, self.at(group).places)
        return form, places

    def weights(self, const int64_t[:] groups):
        array = np.empty(groups.shape[0])
        cdef double[::1] weights = array
        cdef Py_ssize_t i
        with nogil:
            for i in range(groups.shape[0]):
                weights[i] = self.at(groups[i]).weight.high
        return array

    def floats(self, str name, double ddof=0):
        """Each group's answer to a query, or NaN if it has none."""
        cdef Query query = QUERIES.index(name)
        array = np.empty(self.count)
        cdef double[::1] floats = array
        cdef Py_ssize_t group
        with nogil:
            for group in range(self.count):
                floats[group] = answer(self.at(group), query, ddof).high
        return array

    def integers(self, str name, double ddof=0, double factor=1, double divisor=1):
        """Each group's answer times a fraction, rounded to int64. If it has none, or that is too
        large, it gets the least int64.
        """
        cdef Query query = QUERIES.index(name)
        array = np.empty(self.count, np.int64)
        cdef int64_t[::1] integers = array
        cdef Pair number
        cdef Py_ssize_t group
        with nogil:
            for group in range(self.count):
                number = answer(self.at(group), query, ddof)
                if factor != divisor:
                    number = over(times(number, Pair(factor, 0)), Pair(divisor, 0))
                integers[group] = nearest_word(number)
        return array

    def coefficients(self, str name, int places):
        """Each group's exact sum, min or max times 10**places, as a row of words. The result is
        None if some group would have too many digits.
        """
        cdef Query query = QUERIES.index(name)
        array = np.empty((self.count, WORDS), np.int64)
        cdef int64_t[:, ::1] words = array
        cdef bint all_fit = True
        cdef Summary wider
        cdef Summary* own
        cdef Long* number
        cdef Py_ssize_t group
        with nogil:
            for group in range(self.count):
                own = self.at(group)
                if own.places < places:
                    wider = own[0]
                    own = &wider
                    all_fit &= widen(own, places)
                number = &own.exact if query == SUM else &own.low if query == MIN else &own.high
                memcpy(&words[group, 0], number, sizeof(Long))
        return array if all_fit else None

    # Storing and loading

    def dump(self):
        """A row of words for each column. Then, for the groups that have an integer of more than
        one word, which they are, and a row of their upper words for each.
        """
        column_array = np.empty((COLUMNS, self.count), np.uint64)
        is_long_array = np.zeros(self.count, np.uint8)
        cdef uint64_t[:, ::1] columns = column_array
        cdef unsigned char[::1] is_long = is_long_array
        cdef Summary* own
        cdef Py_ssize_t group, i, word
        with nogil:
            for group in range(self.count):
                own = self.at(group)
                is_long[group] = longest(own) >= 64
                columns[FORM, group] = own.form
                columns[PLACES, group] = own.places
                columns[WEIGHT, group] = stored_bits(own.weight.high)
                columns[WEIGHT_LOW, group] = stored_bits(own.weight.low)
                columns[ROUNDED, group] = stored_bits(own.rounded.high)
                columns[ROUNDED_LOW, group] = stored_bits(own.rounded.low)
                columns[SQUARES, group] = stored_bits(own.squares)
                columns[EXACT, group] = zigzag(own.exact.words[0])
                columns[LOW, group] = zigzag(own.low.words[0])
                columns[HIGH, group] = zigzag(own.high.words[0])

        cdef const int64_t[::1] long_groups = np.flatnonzero(is_long_array).astype(np.int64)
        upper_array = np.empty((long_groups.shape[0], UPPER), np.uint64)
        cdef uint64_t[:, ::1] upper = upper_array
        for i in range(long_groups.shape[0]):
            for word in range(UPPER):
                upper[i, word] = zigzag(upper_word(self.at(long_groups[i]), word)[0])
        return column_array, is_long_array, upper_array

    def load(self, const uint64_t[:, ::1] columns, const int64_t[:] sizes, const uint64_t[:] upper):
        """Fill empty groups, and return whether all are consistent. `sizes` says how many of the
        upper words each has.
        """
        cdef bint are_sound = True
        cdef Py_ssize_t done = 0
        cdef Summary* own
        cdef Py_ssize_t group, word
        with nogil:
            for group in range(self.count):
                own = self.at(group)
                are_sound &= columns[FORM, group] <= DECIMALS | FLOATS | REAL_WEIGHTS
                are_sound &= columns[PLACES, group] <= MOST_PLACES
                are_sound &= sizes[group] == 0 or sizes[group] == UPPER
                if not are_sound:
                    break
                own.form = columns[FORM, group]
                own.places = columns[PLACES, group]
                own.weight.high = float_of(columns[WEIGHT, group])
                own.weight.low = float_of(columns[WEIGHT_LOW, group])
                own.rounded.high = float_of(columns[ROUNDED, group])
                own.rounded.low = float_of(columns[ROUNDED_LOW, group])
                own.squares = float_of(columns[SQUARES, group])
                own.exact = long_of_word(unzigzag(columns[EXACT, group]))
                own.low = long_of_word(unzigzag(columns[LOW, group]))
                own.high = long_of_word(unzigzag(columns[HIGH, group]))
                for word in range(sizes[group]):
                    upper_word(own, word)[0] = unzigzag(upper[done + word])
                done += sizes[group]
                are_sound &= is_sound(own)
        return are_sound


cdef inline void prefetch_summary(const Summary* summary) noexcept nogil:
    prefetch(summary)
    prefetch(&summary.low)
    prefetch(&summary.form)


cdef inline bint is_heavy(const Summary* summary) noexcept nogil:
    """Whether the weight is so large that more could overflow."""
    return summary.weight.high > 1e307


# A run is summarised in two passes: one for its mean, and one for the distances from that.


cdef void take_in(
    Summary* summary, const Rows* rows, Py_ssize_t start, Py_ssize_t stop
) noexcept nogil:
    cdef Summary run
    memset(&run, 0, sizeof(Summary))
    if rows.width > 1:
        summarise_long(&run, rows, start, stop)
    elif rows.weights:
        summarise_weighted(&run, rows, start, stop)
    elif rows.form & FLOATS:
        summarise_floats(&run, <const double*>rows.words + start, stop - start)
    else:
        summarise_words(&run, rows.words + start, stop - start)
    if rows.places:
        place_point(&run, rows.places)
    run.form |= rows.form
    absorb(summary, &run)


cdef inline void summarise_floats(
    Summary* run, const double* values, Py_ssize_t count
) noexcept nogil:
    cdef Pair total = Pair(0, 0)
    cdef double lost = 0
    cdef double low = values[0]
    cdef double high = values[0]
    cdef Py_ssize_t i
    for i in range(count):
        total = two_sum(total.high, values[i])
        lost += total.low
        low = min(low, values[i])
        high = max(high, values[i])
    run.weight.high = count
    run.rounded = corrected(total.high, lost)
    run.low = long_of_word(float_code(low))
    run.high = long_of_word(float_code(high))

    cdef Pair mean = over(run.rounded, run.weight)
    cdef double squares = 0
    cdef double distance
    for i in range(count):
        distance = (values[i] - mean.high) - mean.low
        squares += distance * distance
    run.squares = squares


cdef inline void summarise_words(
    Summary* run, const int64_t* values, Py_ssize_t count
) noexcept nogil:
    cdef uint64_t lower_word = 0
    cdef int64_t upper_word = 0
    cdef int64_t low = values[0]
    cdef int64_t high = values[0]
    cdef Py_ssize_t i
    for i in range(count):
        lower_word += <uint64_t>values[i]
        upper_word += (lower_word < <uint64_t>values[i]) + (values[i] >> 63)
        low = min(low, values[i])
        high = max(high, values[i])
    cdef int64_t[2] total = [lower_word, upper_word]
    run.weight.high = count
    run.exact = long_of(total, 2)
    run.low = long_of_word(low)
    run.high = long_of_word(high)

    # The least value is subtracted before anything is rounded to a float.
    cdef double mean_above_low = difference(mean_of(run), pair_of_word(low))
    cdef double squares = 0
    cdef double distance
    for i in range(count):
        distance = <double>(<uint64_t>values[i] - <uint64_t>low) - mean_above_low
        squares += distance * distance
    run.squares = squares


cdef inline void summarise_weighted(
    Summary* run, const Rows* rows, Py_ssize_t start, Py_ssize_t stop
) noexcept nogil:
    cdef int64_t low = INT64_MAX
    cdef int64_t high = INT64_MIN
    cdef int64_t code
    cdef Py_ssize_t i
    for i in range(start, stop):
        code = float_code(float_of(rows.words[i])) if rows.form & FLOATS else rows.words[i]
        low = min(low, code)
        high = max(high, code)
        run.weight = plus(run.weight, weight_at(rows, i))
        if rows.form & (FLOATS | REAL_WEIGHTS):
            run.rounded = plus(run.rounded, times(value_at(rows, i), weight_at(rows, i)))
        else:
            run.exact = added(run.exact, multiplied(long_of_word(code), rows.weights[i]))
    run.low = long_of_word(low)
    run.high = long_of_word(high)

    cdef Pair mean = mean_of(run)
    cdef double squares = 0
    cdef double distance
    for i in range(start, stop):
        distance = difference(value_at(rows, i), mean)
        squares += distance * distance * weight_at(rows, i).high
    run.squares = squares


cdef inline void summarise_long(
    Summary* run, const Rows* rows, Py_ssize_t start, Py_ssize_t stop
) noexcept nogil:
    """Such integers may have too many digits at any step, so each is merged in as a summary."""
    cdef Summary row
    cdef uint64_t count
    cdef Py_ssize_t i
    for i in range(start, stop):
        memset(&row, 0, sizeof(Summary))
        row.weight = weight_at(rows, i)
        row.low = long_at(rows, i)
        row.high = row.low
        count = rows.weights[i] if rows.weights else 1
        if rows.form & REAL_WEIGHTS:
            row.rounded = times(pair_of(row.low), row.weight)
        elif size_in_bits(row.low) + bit_length(count - 1) <= MOST_BITS:
            row.exact = multiplied(row.low, count)
        else:
            row.rounded = times(pair_of(row.low), row.weight)
            round_extremes(&row)
        tally(run, row)

    cdef Pair mean = mean_of(run)
    cdef double distance
    for i in range(start, stop):
        distance = difference(pair_of(long_at(rows, i)), mean)
        run.squares += distance * distance * weight_at(rows, i).high


cdef inline void place_point(Summary* run, int places) noexcept nogil:
    """Turn a summary of decimals' coefficients into that of the decimals."""
    cdef Pair unit = power_of_ten(places)
    run.places = places
    run.rounded = over(run.rounded, unit)
    run.squares /= unit.high * unit.high
    if run.form & FLOATS:
        run.low = long_of_word(float_code(over(extreme_of(run, run.low), unit).high))
        run.high = long_of_word(float_code(over(extreme_of(run, run.high), unit).high))


cdef inline Pair weight_at(const Rows* rows, Py_ssize_t i) noexcept nogil:
    if rows.form & REAL_WEIGHTS:
        return Pair(float_of(rows.weights[i]), 0)
    return pair_of_word(rows.weights[i]) if rows.weights else Pair(1, 0)


cdef inline Pair value_at(const Rows* rows, Py_ssize_t i) noexcept nogil:
    return Pair(float_of(rows.words[i]), 0) if rows.form & FLOATS else pair_of_word(rows.words[i])


cdef inline Long long_at(const Rows* rows, Py_ssize_t i) noexcept nogil:
    return long_of(rows.words + i * rows.width, rows.width)


cdef Pair answer(const Summary* summary, Query query, double ddof) noexcept nogil:
    if query == COUNT:
        return summary.weight
    if query == SUM:
        return sum_of(summary)
    if not summary.weight.high:
        return Pair(NAN, 0)
    if query == MEAN:
        return mean_within_extremes(summary)
    if query == MIN or query == MAX:
        return extreme_of(summary, summary.low if query == MIN else summary.high)
    cdef double variance = variance_of(summary, ddof)
    return Pair(variance if query == VARIANCE else sqrt(variance), 0)


cdef inline Pair mean_within_extremes(const Summary* summary) noexcept nogil:
    """Products with real weights are rounded, and may even overflow."""
    cdef Pair mean = mean_of(summary)
    cdef Pair low = extreme_of(summary, summary.low)
    cdef Pair high = extreme_of(summary, summary.high)
    if not isfinite(mean.high):
        return mean if summary.form & FLOATS else Pair(NAN, 0)
    return low if difference(mean, low) < 0 else high if difference(mean, high) > 0 else mean


cdef inline double variance_of(const Summary* summary, double ddof) noexcept nogil:
    cdef double freedom = difference(summary.weight, Pair(ddof, 0))
    if freedom <= 0 or not isfinite(summary.rounded.high):
        return NAN
    # Equal decimals may have left a trace of rounding in the squares. But extremes that have
    # been rounded to one float do not show that the values are equal.
    cdef bint has_rounded_extremes = summary.form & FLOATS and size_in_bits(summary.exact)
    if not (is_below(summary.low, summary.high) or has_rounded_extremes):
        return 0
    return summary.squares / freedom


cdef bint is_sound(const Summary* summary) noexcept nogil:
    """Whether updates and merges could have made a summary, as far as answers rely on that."""
    cdef Pair weight = summary.weight
    cdef Pair rounded = summary.rounded
    if not (0 <= weight.high and isfinite(weight.high) and is_tidy(weight) and is_tidy(rounded)):
        return False
    if summary.squares < 0 or is_too_long(summary) or is_below(summary.high, summary.low):
        return False
    if not weight.high:
        return not (summary.form or summary.places or rounded.high or summary.squares) and (
            summary.exact.words[0] | summary.low.words[0] | summary.high.words[0] | longest(summary)
        ) == 0
    if summary.places and not summary.form & DECIMALS:
        return False
    if summary.form & FLOATS:
        if not (is_float_code(summary.low) and is_float_code(summary.high)):
            return False
    if summary.form & REAL_WEIGHTS:
        return True
    return floor(weight.high) == weight.high and (summary.form & FLOATS or not rounded.high)


cdef inline bint is_tidy(Pair pair) noexcept nogil:
    return pair.low == 0 or isfinite(pair.high) and pair.high + pair.low == pair.high


cdef inline bint is_float_code(Long code) noexcept nogil:
    return size_in_bits(code) < 64 and not isnan(code_float(code.words[0]))


cdef inline uint64_t* upper_word(Summary* summary, Py_ssize_t place) noexcept nogil:
    cdef Long* integers[3]
    integers[:] = [&summary.exact, &summary.low, &summary.high]
    return &integers[place // (WORDS - 1)].words[1 + place % (WORDS - 1)]


cdef inline uint64_t stored_bits(double number) noexcept nogil:
    """Both zeros are stored alike, and so are all NaNs, whose bits depend on the processor."""
    return 0x7FF8000000000000ULL if isnan(number) else bits_of(number + 0.0)


cdef inline uint64_t zigzag(uint64_t word) noexcept nogil:
    """An int64 near zero, of either sign, as a small number."""
    return word << 1 ^ <uint64_t>(<int64_t>word >> 63)


cdef inline int64_t unzigzag(uint64_t number) noexcept nogil:
    return number >> 1 ^ 0 - (number & 1)
