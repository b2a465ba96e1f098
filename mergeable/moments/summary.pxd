# One group's state, and how two of them merge. A value by itself is such a state too.

from libc.stdint cimport uint8_t

from mergeable.moments.arithmetic cimport (
    Long, Pair, added, difference, is_below, long_of_word, multiplied, over, pair_of, plus,
    size_in_bits, times
)
from mergeable.values.rules cimport code_float, float_code


cdef enum:
    # An exact number has at most so many bits, which hold 75 digits. Ten times such a number may
    # wrap around, but never back into this range.
    MOST_BITS = 252
    MOST_PLACES = 75

    # A summary's `form` has a bit for each of these that it has met. `terms.Form` has them too.
    DECIMALS = 1
    FLOATS = 2
    REAL_WEIGHTS = 4


cdef struct Summary:
    Pair weight  # If this is zero, so is every other field.
    # The weighted sum is in two parts: `exact` over 10**places, and `rounded`.
    Long exact
    Pair rounded
    double squares  # This is the weighted sum of the squared distances from the mean.
    # The extremes are over 10**places too. With FLOATS, they are the codes of floats instead.
    Long low
    Long high
    uint8_t places
    uint8_t form


cdef inline Pair unscaled(Long coefficient, int places) noexcept nogil:
    """The coefficient over 10**places."""
    cdef Pair number = pair_of(coefficient)
    return over(number, power_of_ten(places)) if places else number


cdef inline Pair power_of_ten(int exponent) noexcept nogil:
    cdef Pair power = Pair(1, 0)
    cdef int done
    for done in range(exponent):
        # A float holds every power of ten up to 10**22.
        power = Pair(power.high * 10, 0) if done < 22 else times(power, Pair(10, 0))
    return power


cdef inline Pair sum_of(const Summary* summary) noexcept nogil:
    return plus(unscaled(summary.exact, summary.places), summary.rounded)


cdef inline Pair mean_of(const Summary* summary) noexcept nogil:
    return over(sum_of(summary), summary.weight)


cdef inline Pair extreme_of(const Summary* summary, Long extreme) noexcept nogil:
    if summary.form & FLOATS:
        return Pair(code_float(extreme.words[0]), 0)
    return unscaled(extreme, summary.places)


cdef inline void absorb(Summary* summary, const Summary* other) noexcept nogil:
    """Merge by the formula of Chan, Golub and LeVeque.

    The means are pairs, so the gap between them is accurate however far from zero they lie.
    """
    cdef double ours = summary.weight.high
    cdef double theirs = other.weight.high
    cdef double gap
    if ours and theirs:
        gap = difference(mean_of(other), mean_of(summary))
        summary.squares += other.squares + gap * gap * (ours * (theirs / (ours + theirs)))
    tally(summary, other[0])


cdef inline void tally(Summary* summary, Summary other) noexcept nogil:
    """Merge all but the `squares`."""
    if not (summary.weight.high and other.weight.high):
        if other.weight.high:
            summary[0] = other
        return
    if not (widen(summary, other.places) and widen(&other, summary.places)):
        round_off(summary)
        round_off(&other)
    if (summary.form ^ other.form) & FLOATS:
        round_extremes(summary)
        round_extremes(&other)
    summary.form |= other.form
    summary.weight = plus(summary.weight, other.weight)
    summary.exact = added(summary.exact, other.exact)
    summary.rounded = plus(summary.rounded, other.rounded)
    if is_below(other.low, summary.low):
        summary.low = other.low
    if is_below(summary.high, other.high):
        summary.high = other.high
    if size_in_bits(summary.exact) > MOST_BITS:
        round_off(summary)


cdef inline bint widen(Summary* summary, int places) noexcept nogil:
    """Give a summary at least so many places, unless it would then have too many digits."""
    if places <= summary.places:
        return True
    cdef Summary wider = summary[0]
    while wider.places < places:
        wider.places += 1
        wider.exact = multiplied(wider.exact, 10)
        if not wider.form & FLOATS:
            wider.low = multiplied(wider.low, 10)
            wider.high = multiplied(wider.high, 10)
        if is_too_long(&wider):
            return False
    summary[0] = wider
    return True


cdef inline bint is_too_long(const Summary* summary) noexcept nogil:
    return longest(summary) > MOST_BITS


cdef inline int longest(const Summary* summary) noexcept nogil:
    """The most bits that one of its integers needs."""
    return max(size_in_bits(summary.exact), size_in_bits(summary.low), size_in_bits(summary.high))


cdef inline void round_extremes(Summary* summary) noexcept nogil:
    summary.low = long_of_word(float_code(extreme_of(summary, summary.low).high))
    summary.high = long_of_word(float_code(extreme_of(summary, summary.high).high))
    summary.form |= FLOATS


cdef inline void round_off(Summary* summary) noexcept nogil:
    """Go on in floats, since there are too many digits to keep."""
    round_extremes(summary)
    summary.rounded = sum_of(summary)
    summary.exact = long_of_word(0)
    summary.places = 0
