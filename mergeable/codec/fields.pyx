"""Checked reading of a stored document, which may come from anywhere."""

cimport cython
from libc.stdint cimport int64_t

import math
import sys
from contextlib import contextmanager

import numpy as np

from mergeable.core.arrays import INT64_MAX
from mergeable.core.errors import FormatError


cdef enum:
    MAX_DEPTH = 48


cdef dict LIMITS = {info.dtype: (info.min, info.max) for info in map(np.iinfo, "bhiqBHIQ")}
LIMITS[np.dtype(bool)] = (0, 1)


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

    def has(self, name):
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

    def array(self, name, dtype, length=None):
        """A new flat array of `dtype`, with `length` elements if that is given."""
        stored = self.get(name, np.ndarray)
        wanted = np.dtype(dtype)
        if length is not None and length != len(stored):
            raise self.error(f"{name} has the wrong length")
        if (stored.dtype.kind == "f") != (wanted.kind == "f"):
            raise self.error(f"{name} has a wrong type")
        if len(stored) and not holds_all(wanted, stored.dtype):
            low, high = LIMITS[wanted]
            # These are quicker to call than `min` and `max`.
            self.within(name, stored.item(stored.argmax()), low, high)
            if stored.dtype.kind == "i":
                self.within(name, stored.item(stored.argmin()), low, high)
        self.reserve(len(stored) * wanted.itemsize)
        return stored.astype(wanted)

    def sparse(self, name, dtype, length):
        """An array of `length` elements that was stored through `sparse`."""
        stored = self.child(name)
        if not stored.has("at"):
            return stored.array("values", dtype, length)
        at = stored.array("at", np.int64)
        stored.require(ascend_below(at, length), "positions are out of order or range")
        self.reserve(length * np.dtype(dtype).itemsize)
        array = np.zeros(length, dtype)
        array[at] = stored.array("values", dtype, len(at))
        return array

    def child(self, name):
        """A field that is itself a map."""
        return self.nested(name, self.content.get(name))

    def instead(self, content):
        """This map with other content, such as its own in another shape."""
        return Fields.__new__(Fields, content, self.budget, self.path)

    cpdef nested(self, name, content):
        """A map found somewhere inside the field `name`."""
        return Fields.__new__(Fields, content, self.budget, self.path + (name,))


cdef bint ascend_below(const int64_t[::1] positions, int64_t limit) except -1:
    cdef int64_t previous = -1
    cdef Py_ssize_t i
    for i in range(positions.shape[0]):
        if not previous < positions[i] < limit:
            return False
        previous = positions[i]
    return True


cdef bint holds_all(wide, narrow) except -1:
    """Whether one type has room for every number of another. Floats are only ever rounded."""
    if wide.kind == narrow.kind:
        return wide.kind == "f" or wide.itemsize >= narrow.itemsize
    return wide.kind == "i" and wide.itemsize > narrow.itemsize


def present(**fields):
    """Optional fields for storing: those that are None are left out."""
    return {name: value for name, value in fields.items() if value is not None}


def sparse(array):
    """An array for storing: only its non-zero elements, if those are under a quarter of it."""
    flat = array.ravel()
    if 4 * np.count_nonzero(flat) >= len(flat):
        return {"values": flat}
    (at,) = (flat != 0).nonzero()
    return {"at": at, "values": flat[at]}
