"""Threads take turns with a sketch.

Kernels run without the GIL and without bounds checks, so one that met a half-changed state could
write outside its buffers. Every public method that touches a sketch's state is marked `in_turn`.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import wraps
from threading import RLock, get_ident
from typing import Any, Self, TypeVar, cast

Method = TypeVar("Method", bound=Callable[..., Any])

_LENT = -1  # in place of a thread


class Shared:
    """An object with a lock. That is in a slot, so it is no part of the state that is copied."""

    __slots__ = ("_lock", "_user")
    _lock: Any
    _user: int | None  # the thread whose turn it is

    def __new__(cls, /, *arguments: Any, **keywords: Any) -> Self:
        shared = object.__new__(cls)
        object.__setattr__(shared, "_lock", RLock())
        _set_user(shared, None)
        return shared

    def _exposed(self) -> Iterable["Shared"]:
        """The parts that a user can hold too, whose turns are taken along with this one's."""
        return ()

    def _catch_up(self) -> None:
        """Finish any work that was put off. This is how each turn starts."""

    def _resume(self) -> None:
        """Become whole for a turn that starts inside `lent`."""


_set_user = vars(Shared)["_user"].__set__


class Turn:
    """A context in which this thread alone uses those of the given objects that are `Shared`."""

    __slots__ = ("_taken", "_wanted")

    def __init__(self, *objects: Any) -> None:
        me = get_ident()
        wanted = [each for each in objects if isinstance(each, Shared) and each._user != me]
        for each in wanted:
            wanted += each._exposed()
        # Locks are taken in one order, so two threads never wait for each other.
        if len(wanted) > 1:
            wanted = sorted(
                {id(each): each for each in wanted if each._user != me}.values(), key=id
            )
        self._wanted = wanted
        self._taken: list[tuple[Shared, int | None]] = []

    def __enter__(self) -> None:
        try:
            for each in self._wanted:
                each._lock.acquire()
                self._taken.append((each, each._user))
                _set_user(each, get_ident())
            for each, user in self._taken:
                if user == _LENT:
                    each._resume()
                each._catch_up()
        except BaseException:
            self.__exit__()
            raise

    def __exit__(self, *error: object) -> None:
        for each, user in self._taken:
            _set_user(each, user)
            each._lock.release()


def in_turn(method: Method) -> Method:
    """Run a method in a `Turn` with its object, and with any sketches among its arguments."""

    @wraps(method)
    def taking_a_turn(self: Shared, /, *arguments: Any, **keywords: Any) -> Any:
        if not (arguments or keywords) and self._user == get_ident():
            return method(self)
        with Turn(self, *arguments, *keywords.values()):
            return method(self, *arguments, **keywords)

    return cast(Method, taking_a_turn)


@contextmanager
def lent(shared: Shared) -> Iterator[None]:
    """Within a turn, run a user's code: if it uses the object, that counts as a turn of its own."""
    parts = [shared]
    for part in parts:
        parts += part._exposed()
    users = [part._user for part in parts]
    for part in parts:
        _set_user(part, _LENT)
    try:
        yield
    finally:
        for part, user in zip(parts, users, strict=True):
            _set_user(part, user)
            part._catch_up()
