cdef extern from "Python.h":
    object PyObject_GenericGetDict(object owner, void* unused)
    int PyObject_GenericSetDict(object owner, object attributes, void* unused) except -1


cdef class Shared:
    # These are the attributes. Python finds a method sooner when they are a field like this.
    cdef dict __dict__
    cdef object lock
    cdef unsigned long user  # This is the thread whose turn it is, or else `NOBODY` or `LENT`.


cdef enum:
    NOBODY = 0
    LENT = 1  # The thread whose turn it is runs a user's code, which may take a turn of its own.
