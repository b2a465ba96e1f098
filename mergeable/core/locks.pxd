cdef class Shared:
    cdef object lock
    cdef unsigned long user  # This is the thread whose turn it is, or else `NOBODY` or `LENT`.


cdef enum:
    NOBODY = 0
    LENT = 1  # The thread whose turn it is runs a user's code, which may take a turn of its own.
