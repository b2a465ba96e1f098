"""Warnings that reach the user, and point at the user's own code."""

import inspect
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

_OUR_FRAMES = "mergeable.", "contextlib"  # Our decorators call through the second.
_said: set[bytes] = set()
_saying = threading.RLock()
# The warnings that wait for the end of the outermost `holding_warnings`, each with its category.
_held: ContextVar[dict[str, type[Warning]] | None] = ContextVar("held warnings", default=None)


def warn(problem: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the line of the user's code that called the library."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_OUR_FRAMES):
        frame = frame.f_back
        level += 1
    warnings.warn(problem, category, stacklevel=level)


def warn_the_client(problem: str, category: type[Warning] = UserWarning) -> bool:
    """Send a warning from a dask worker, whose own would reach only its log.

    Returns whether this is a worker.
    """
    if (distributed := sys.modules.get("distributed")) is not None:
        with suppress(ValueError):  # `get_worker` raises this outside a worker.
            distributed.get_worker()
            distributed.warn(problem, category)
            return True
    return False


def warn_anywhere(problem: str, category: type[Warning] = UserWarning) -> None:
    """Warn the user, whether this is the user's own process or a dask worker."""
    if not warn_the_client(problem, category):
        warn(problem, category)


def warn_afterwards(problem: str, category: type[Warning]) -> None:
    """Warn from a step that must not raise, as a warning that is turned into an error would."""
    if (held := _held.get()) is None:
        warn_anywhere(problem, category)
    else:
        held[problem] = category


@contextmanager
def holding_warnings(say: Callable[[str, type[Warning]], None] = warn_anywhere) -> Iterator[None]:
    """Give each warning of `warn_afterwards` once, when the outermost such block has succeeded."""
    if _held.get() is not None:
        yield
        return
    held: dict[str, type[Warning]] = {}
    token = _held.set(held)
    try:
        yield
    finally:
        _held.reset(token)
    for problem, category in held.items():
        say(problem, category)


class FirstOnly:
    """Gives the first of a job's warnings, and drops the others.

    Its copies in dask's tasks share that limit, so each process warns once.
    """

    def __init__(self) -> None:
        self._job = os.urandom(16)

    def __dask_tokenize__(self) -> str:
        return "FirstOnly"  # Equal jobs keep equal task names.

    def warn(self, problem: str, category: type[Warning] = UserWarning) -> None:
        with _saying:
            if self._job in _said:
                return
            warn_anywhere(problem, category)
            # A warning that was turned into an error has raised, and must raise again in a retry.
            _said.add(self._job)
