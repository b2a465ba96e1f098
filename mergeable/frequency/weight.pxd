# The weights of a sketch whose `dtype` is int64 or float64, as one type for kernels.

from libc.math cimport fabs
from libc.stdint cimport int64_t

from mergeable.core.machine cimport bits_of, float_of
from mergeable.engine.pergroup cimport Numbers


# This is an integer, or the bits of a float if the sketch `is_real`. Either way, weights that are
# not negative compare as these integers do.
ctypedef int64_t Weight


cdef inline Weight plus(Weight a, Weight b, bint is_real) noexcept nogil:
    return <Weight>bits_of(float_of(a) + float_of(b)) if is_real else a + b


cdef inline Weight minus(Weight a, Weight b, bint is_real) noexcept nogil:
    return <Weight>bits_of(float_of(a) - float_of(b)) if is_real else a - b


cdef inline bint is_less(Weight a, Weight b, bint is_real) noexcept nogil:
    return float_of(a) < float_of(b) if is_real else a < b


cdef inline bint is_zero(Weight weight, bint is_real) noexcept nogil:
    return float_of(weight) == 0 if is_real else weight == 0


cdef inline Weight as_weight(int64_t number, bint is_real) noexcept nogil:
    return <Weight>bits_of(<double>number) if is_real else number


cdef inline double as_float(Weight weight, bint is_real) noexcept nogil:
    return float_of(weight) if is_real else <double>weight


cdef inline double safe_size(bint is_real) noexcept nogil:
    """A sum whose terms' sizes add up to less than this cannot overflow."""
    return 1e307 if is_real else <double>(1LL << 62)


cdef inline const int64_t* words_of(object array) except? NULL:
    """Where a contiguous array of 64-bit numbers lies while it lives. For None it is NULL."""
    if array is None or not len(array):
        return NULL
    cdef const int64_t[::1] words = array.view("int64")
    return &words[0]


# These two are for the short ways. They work on the number of group 0, and run no Python code.


cdef inline bint has_room(Numbers numbers, Weight more, bint is_real) noexcept:
    cdef double held = as_float(numbers.integer(0), is_real)
    return fabs(held) + fabs(as_float(more, is_real)) < safe_size(is_real)


cdef inline int increase(Numbers numbers, Weight more, bint is_real) except -1:
    cdef Weight* number
    if more:
        number = <Weight*>(numbers.memory if numbers.memory else numbers.writable())
        number[0] = plus(number[0], more, is_real)
    return 0
