"""Columns with an entry for each of many numbered groups."""

cimport cython
from cpython.buffer cimport PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer
from libc.float cimport DBL_MAX

import numpy as np

from mergeable.core.arrays import with_room


cdef object empty = np.empty
cdef object INT64 = np.dtype(np.int64)
cdef tuple USUAL = (INT64, np.dtype(np.int32), np.dtype(np.float64))
cdef dict DTYPES = {name: dtype for dtype in USUAL for name in (dtype, dtype.type)}


cdef class PerGroup:
    """State for each group.

    The state of a subclass in Python is whichever of its attributes are `PerGroup` too. Its other
    attributes are immutable, and hold for all groups.
    """

    @property
    def nbytes(self):
        return sum([part.nbytes for part in self.parts().values()])

    def resize(self, count):
        """Add empty groups at the end, or take off some that are still empty."""
        for part in self.parts().values():
            part.resize(count)

    def take(self, groups):
        """A copy of some groups, numbered anew."""
        return self.with_parts({name: part.take(groups) for name, part in self.parts().items()})

    def with_parts(self, dict parts):
        """An object with these in place of its `parts`, and with the same other attributes."""
        twin = type(self).__new__(type(self))
        twin.__dict__.update(self.__dict__)
        for name, part in parts.items():
            setattr(twin, name, part)
        return twin

    def trim(self):
        """Give memory back, if much of it is not in use."""
        for part in self.parts().values():
            part.trim()

    def everyone(self):
        """The numbers of all groups."""
        return np.arange(len(self))

    cpdef dict parts(self):
        """The attributes that have an entry for each group, by name."""
        cdef dict attributes = getattr(self, "__dict__", {})
        return {name: part for name, part in attributes.items() if isinstance(part, PerGroup)}

    def __deepcopy__(self, memo):
        return self.take(self.everyone())

    def __reduce__(self):
        attributes = vars(self) | self.parts()
        return blank, (type(self),), (None, attributes)


def blank(cls):
    """An object without attributes, for pickle to fill."""
    return cls.__new__(cls)


@cython.final
cdef class Numbers(PerGroup):
    """A number for each group. While all are the default, they take no memory."""

    def __cinit__(self, dtype, default=0):
        self.dtype = DTYPES.get(dtype)  # This is quicker than asking NumPy.
        if self.dtype is None:
            self.dtype = np.dtype(dtype)
        is_float = self.dtype is not INT64 and self.dtype.kind == "f"
        self.default = float(default) if is_float else int(default)

    cdef void* writable(self) except NULL:
        """The numbers for a kernel to change. They stay in that place until the next `resize`."""
        if self.values is None:
            # Unlike `np.full`, this runs no Python code, during which another thread could start.
            values = empty(max(self.count, 1), self.dtype)
            values.fill(self.default)
            self.hold(values)
        return self.memory

    cdef int hold(self, object values) except -1:
        cdef Py_buffer buffer
        PyObject_GetBuffer(values, &buffer, PyBUF_WRITABLE)
        self.values = values
        self.memory = buffer.buf
        PyBuffer_Release(&buffer)
        return 0

    def __len__(self):
        return self.count

    @property
    def nbytes(self):
        return 0 if self.values is None else self.values.nbytes

    @property
    def untouched(self):
        """Whether all are known, without looking, to be the default."""
        return self.values is None

    def resize(self, count):
        if self.values is not None:
            self.hold(with_room(self.values, count, self.default))
        self.count = count

    def take(self, groups):
        cdef Numbers twin = Numbers.__new__(Numbers, self.dtype, self.default)
        twin.count = len(groups)
        if self.values is not None and twin.count:
            twin.hold(self.values.take(groups))
        return twin

    def __getitem__(self, groups):
        if self.values is None:
            return np.full(len(groups), self.default, self.dtype)
        return self.values[groups]

    def __setitem__(self, groups, values):
        if self.values is not None or np.count_nonzero(values != self.default):
            self.writable()
            self.values[groups] = values

    def at(self, Py_ssize_t group):
        """One group's, as a Python number."""
        if self.values is None:
            return self.default
        if self.dtype is INT64 and 0 <= group < self.count:
            return self.integer(group)
        return self.values.item(group)

    def put(self, Py_ssize_t group, value):
        """Set one group's."""
        if self.values is None and value == self.default:
            return
        cdef void* memory = self.writable()
        if self.dtype is INT64 and type(value) is int and 0 <= group < self.count:
            (<int64_t*>memory)[group] = value
        else:
            self.values[group] = value

    def add(self, groups, more):
        """Add to the numbers of distinct groups."""
        cdef bint are_integers = self.dtype is INT64 and getattr(more, "dtype", None) is INT64
        if not (are_integers and more.shape == (len(groups),) and more.any()):
            self[groups] = self[groups] + more
            return
        cdef const int64_t[:] chosen = np.asarray(groups, np.int64)
        cdef const int64_t[:] amounts = more
        cdef int64_t* numbers = <int64_t*>self.writable()
        cdef Py_ssize_t i
        with nogil:
            for i in range(chosen.shape[0]):
                if not 0 <= chosen[i] < self.count:
                    raise IndexError("no such group")
                numbers[chosen[i]] += amounts[i]

    def merge(self, runs, Numbers other not None, operation=np.add):
        """Add, or otherwise combine, the numbers of another's groups into those of their runs."""
        if other.values is not None:
            theirs = runs.reduce(operation, other.values[: other.count])
            if operation is np.add:
                self.add(runs.groups, theirs)
            else:
                self[runs.groups] = operation(self[runs.groups], theirs)

    def dump(self):
        """All of them for storing, or None if all are the default."""
        if self.values is None:
            return None
        values = self.values[: self.count]
        return values if np.count_nonzero(values != self.default) else None

    def load(self, fields, name, low=0, high=DBL_MAX):
        """Take the stored numbers, if there are any. Each must be finite and within the limits."""
        if fields.has(name):
            values = fields.array(name, self.dtype, self.count)
            is_in_range = not self.count or (low <= values.min() and values.max() <= high)
            fields.require(is_in_range, f"{name} is out of range")
            self.hold(values)

    def __reduce__(self):
        return Numbers, (self.dtype, self.default), (self.count, self.values)

    def __setstate__(self, state):
        self.count, values = state
        if values is not None:
            self.hold(np.require(values, requirements="CW"))
