"""Checked reading of a stored document, which may come from anywhere."""

cimport cython
from cpython.buffer cimport PyBuffer_Release, PyObject_GetBuffer
from libc.stdint cimport int64_t

import math
import sys
from contextlib import contextmanager

import numpy as np

from mergeable.core.arrays import INT64_MAX
from mergeable.core.errors import FormatError


cdef enum:
    MAX_DEPTH = 48
    SHORT = 512  # In a longer array, NumPy finds the non-zero numbers sooner through a mask.


cdef object ARRAY = np.ndarray
cdef object INT64 = np.int64
cdef dict CASTS = {}  # This has each `Cast` that has been needed, by its two types.


@cython.final
cdef class Budget:
    """How much memory a load may take, and how much it has claimed."""

    cdef object limit
    cdef object claimed
    cdef dict classes  # A pickle brings its own classes. They are here, by their stored names.

    def __cinit__(self, limit=math.inf, classes=None):
        self.limit = limit
        self.claimed = 0
        self.classes = classes


@cython.final
cdef class Fields:
    """One map of a stored document. Each reader raises `FormatError` unless the field fits."""

    cdef dict content
    cdef Budget budget
    cdef tuple path  # These names lead from the top of the document to this map.

    def __cinit__(self, content, Budget budget not None, tuple path=()):
        self.budget = budget
        self.path = path
        self.require(type(content) is dict, "expected a map")
        self.require(len(path) <= MAX_DEPTH, "nested too deeply")
        self.content = content

    cpdef require(self, condition, problem):
        """Raise `FormatError` about `problem` unless `condition` holds."""
        if not condition:
            raise self.error(problem)

    cdef error(self, problem):
        return FormatError(f"inconsistent {'.'.join(self.path) or 'document'}: {problem}")

    cpdef reserve(self, nbytes, bint later=False):
        """Claim memory before allocating it. This raises if the load would pass `max_bytes`.

        With `later`, the memory must be available but is not taken by the load itself.
        """
        needed = self.budget.claimed + nbytes
        if not later:
            self.budget.claimed = needed
        if needed > self.budget.limit:
            raise FormatError(
                f"the sketch needs at least {needed:,} bytes of memory, more than "
                f"max_bytes={self.budget.limit:,}; raise max_bytes if you trust its source"
            )

    @contextmanager
    @cython.binding(True)
    def briefly(self):
        """Give back, afterwards, the memory that is claimed inside."""
        claimed = self.budget.claimed
        yield
        self.budget.claimed = claimed

    def known_class(self, name):
        """The class of a stored name, if it came along with the document."""
        return self.budget.classes.get(name) if self.budget.classes else None

    cpdef has(self, name):
        """Whether the field is there and not nil."""
        return self.content.get(name) is not None

    cpdef get(self, name, kind):
        """A field of exactly the given type."""
        value = self.content.get(name)
        if type(value) is not kind:
            raise self.error(f"{name} is missing or is not of type {kind.__name__}")
        return value

    def integer(self, name, low=0, high=INT64_MAX):
        """An integer from `low` to `high`."""
        return self.within(name, self.get(name, int), low, high)

    def real(self, name, low=-math.inf, high=math.inf):
        """A float from `low` to `high`, never NaN."""
        return self.within(name, self.get(name, float), low, high)

    cdef within(self, name, value, low, high):
        if not low <= value <= high:
            raise self.error(f"{name} is out of range")
        return value

    def counter(self, name, dtype, **options):
        """A finite number of a counter's type, "int64" or "float64".

        It may be negative only with `signed=True`. That is a word of C, so it is no argument here.
        """
        is_signed = options.get("signed")
        if dtype == "int64":
            return self.integer(name, -INT64_MAX - 1 if is_signed else 0)
        return self.real(name, -sys.float_info.max if is_signed else 0.0, sys.float_info.max)

    cpdef array(self, name, dtype, length=None):
        """A new flat array of `dtype`, with `length` elements if that is given."""
        stored = self.get(name, ARRAY)
        cdef Py_ssize_t count = len(stored)
        if length is not None and length != count:
            raise self.error(f"{name} has the wrong length")
        cdef Cast cast = cast_between(stored.dtype, dtype)
        if not cast.is_allowed:
            raise self.error(f"{name} has a wrong type")
        # These are quicker to call than `min` and `max`.
        if count and cast.most is not None and stored.item(stored.argmax()) > cast.most:
            raise self.error(f"{name} is out of range")
        if count and cast.least is not None and stored.item(stored.argmin()) < cast.least:
            raise self.error(f"{name} is out of range")
        self.reserve(count * cast.itemsize)
        return stored.astype(cast.target)

    def sparse(self, name, dtype, length):
        """An array of `length` elements that was stored through `sparse`."""
        cdef Fields stored = self.child(name)
        if not stored.has("at"):
            return stored.array("values", dtype, length)
        at = stored.array("at", INT64)
        stored.require(ascend_below(at, length), "positions are out of order or range")
        values = stored.array("values", dtype, len(at))
        self.reserve(length * values.itemsize)
        array = np.zeros(length, dtype)
        array[at] = values
        return array

    cpdef child(self, name):
        """A field that is itself a map."""
        return self.nested(name, self.content.get(name))

    def instead(self, content):
        """This map with other content, such as its own in another shape."""
        return Fields.__new__(Fields, content, self.budget, self.path)

    cpdef nested(self, name, content):
        """A map found somewhere inside the field `name`."""
        return Fields.__new__(Fields, content, self.budget, self.path + (name,))


cdef bint ascend_below(positions, int64_t limit) except -1:
    """The positions are a contiguous array of int64. A memory view of it would be slow to make."""
    cdef Py_buffer buffer
    PyObject_GetBuffer(positions, &buffer, 0)
    cdef const int64_t* at = <const int64_t*>buffer.buf
    cdef int64_t previous = -1
    cdef bint is_ascending = True
    cdef Py_ssize_t i
    for i in range(buffer.len // 8):
        is_ascending &= previous < at[i]
        previous = at[i]
    PyBuffer_Release(&buffer)
    return is_ascending and previous < limit


@cython.final
@cython.internal
cdef class Cast:
    """What must be checked before stored numbers of one type become another type."""

    cdef object target
    cdef Py_ssize_t itemsize
    cdef bint is_allowed  # Floats and integers never become each other.
    cdef object least  # This is None if no stored number can be too small.
    cdef object most  # This is None if none can be too large.

    def __cinit__(self, source, target):
        self.target = np.dtype(target)
        self.itemsize = self.target.itemsize
        self.is_allowed = (source.kind == "f") == (self.target.kind == "f")
        if self.is_allowed and source.kind != "f":  # Floats are only ever rounded.
            stored_least, stored_most = limits_of(source)
            least, most = limits_of(self.target)
            self.least = least if stored_least < least else None
            self.most = most if stored_most > most else None


cdef tuple limits_of(dtype):
    return (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)


cdef Cast cast_between(source, target):
    cast = CASTS.get((source, target))
    if cast is None:
        cast = CASTS[source, target] = Cast(source, target)
    return cast


def present(**fields):
    """Optional fields for storing: those that are None are left out."""
    return {name: value for name, value in fields.items() if value is not None}


def sparse(array):
    """An array for storing: only its non-zero elements, if those are under a quarter of it."""
    flat = array.ravel()
    if 4 * np.count_nonzero(flat) >= len(flat):
        return {"values": flat}
    (at,) = (flat if len(flat) < SHORT else flat != 0).nonzero()
    return {"at": at, "values": flat[at]}
