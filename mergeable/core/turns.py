"""Threads take turns with a sketch.

Kernels run without the GIL and without bounds checks, so one that met a half-changed state could
write outside its memory. Every public method that touches a sketch's state is marked `in_turn`.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from mergeable.core.locks import call_in_turn

Method = TypeVar("Method", bound=Callable[..., Any])


def in_turn(method: Method) -> Method:
    """Run a method in a `Turn` with its object, and with any sketches among its arguments."""

    @wraps(method)
    def taking_a_turn(*arguments: Any, **keywords: Any) -> Any:
        return call_in_turn(method, arguments, keywords)

    return cast(Method, taking_a_turn)
