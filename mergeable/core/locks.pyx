"""The lock of each sketch. `turns.py` says how it is used."""

cimport cython
from cpython.pythread cimport PyThread_get_thread_ident

from _thread import RLock


cdef class Shared:
    """An object with a lock. The lock is no attribute, so it is never copied with the state."""

    def __cinit__(self):
        self.lock = RLock()

    def __dealloc__(self):
        # Cython is about to empty the attributes, which a caller of `vars` may still hold.
        PyObject_GenericSetDict(self, {}, NULL)

    def _exposed(self):
        """The parts that a user can hold too, whose turns are taken along with this one's."""
        return ()

    def _settle(self):
        """Become whole. This is called for a turn that starts inside `Lending`."""


def is_in_turn(Shared shared not None):
    """Whether it is this thread's turn with an object. The tests check every query with this."""
    return shared.user == PyThread_get_thread_ident()


cdef list with_exposed(list objects):
    for each in objects:
        objects.extend(each._exposed())
    return objects


@cython.final
cdef class Turn:
    """A context in which this thread alone uses those of the given objects that are `Shared`."""

    cdef list wanted
    cdef list earlier_users  # There is one for each of the wanted objects that has been locked.

    def __cinit__(self, *objects):
        cdef unsigned long me = PyThread_get_thread_ident()
        self.earlier_users = []
        self.wanted = with_exposed(
            [each for each in objects if isinstance(each, Shared) and (<Shared>each).user != me]
        )
        # Locks are taken in one order, so two threads never wait for each other.
        if len(self.wanted) > 1:
            by_id = {id(each): each for each in self.wanted if (<Shared>each).user != me}
            self.wanted = [by_id[key] for key in sorted(by_id)]

    def __enter__(self):
        cdef Shared each
        try:
            for each in self.wanted:
                each.lock.acquire()
                self.earlier_users.append(each.user)
                each.user = PyThread_get_thread_ident()
            for i, each in enumerate(self.wanted):
                if self.earlier_users[i] == LENT:
                    each._settle()
        except BaseException:
            self.__exit__()
            raise

    def __exit__(self, *error):
        cdef Shared each
        for i, user in enumerate(self.earlier_users):
            each = self.wanted[i]
            each.user = user
            each.lock.release()


def call_in_turn(function, tuple arguments not None, dict keywords not None):
    """Call a function in a `Turn` with its arguments."""
    if len(arguments) != 1 or keywords or not isinstance(arguments[0], Shared):
        with Turn(*arguments, *keywords.values()):
            return function(*arguments, **keywords)
    cdef Shared shared = arguments[0]
    if shared.user == PyThread_get_thread_ident():
        return function(shared)
    if shared.user != NOBODY or shared._exposed():
        with Turn(shared):
            return function(shared)
    # Most calls are about one object, which nobody is using. This is the same turn, but quicker.
    with shared.lock:
        shared.user = PyThread_get_thread_ident()
        try:
            return function(shared)
        finally:
            shared.user = NOBODY


@cython.final
cdef class Lending:
    """A context within a turn, for a user's code. If that uses the object, it takes a turn too."""

    cdef list parts
    cdef list users

    def __cinit__(self, Shared shared not None):
        self.parts = with_exposed([shared])
        self.users = [(<Shared?>part).user for part in self.parts]

    def __enter__(self):
        cdef Shared part
        for part in self.parts:
            part.user = LENT

    def __exit__(self, *error):
        cdef Shared part
        for i, part in enumerate(self.parts):
            part.user = self.users[i]
