"""Warnings that reach the user, and point at the user's own code."""

import inspect
import sys
import threading
import uuid
import warnings
from contextlib import suppress

_said: set[uuid.UUID] = set()
_saying = threading.RLock()


def warn(problem: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the line of the user's code that called the library."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("mergeable."):
        frame = frame.f_back
        level += 1
    warnings.warn(problem, category, stacklevel=level)


def warn_the_client(problem: str, category: type[Warning] = UserWarning) -> bool:
    """Send a warning from a dask worker, whose own would reach only its log.

    Returns whether this is a worker.
    """
    if (distributed := sys.modules.get("distributed")) is not None:
        with suppress(ValueError):  # which says that this is no worker
            distributed.get_worker()
            distributed.warn(problem, category)
            return True
    return False


class FirstOnly:
    """Gives the first of a job's warnings, and drops the others.

    Its copies in dask's tasks share that limit, so each process warns once.
    """

    def __init__(self) -> None:
        self._job = uuid.uuid4()

    def __dask_tokenize__(self) -> str:
        return "FirstOnly"  # Equal jobs keep equal task names.

    def warn(self, problem: str) -> None:
        with _saying:
            if self._job in _said:
                return
            if not warn_the_client(problem):
                warn(problem)
            # A warning that was turned into an error has raised, and must raise again in a retry.
            _said.add(self._job)
