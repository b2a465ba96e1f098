"""Validation of parameters and counters, with messages that name the culprit."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from mergeable.core.arrays import INT64_MAX
from mergeable.core.errors import BadTypeError, BadValueError, CounterOverflowError


def integer(name: str, value: Any, low: int, high: int = 2**31 - 1) -> int:
    """`value` as an int from `low` to `high`, both included."""
    if type(value) is int and low <= value <= high:
        return value
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise BadTypeError(f"{name} must be an integer, not {type(value).__name__} {value!r}")
    if not low <= int(value) <= high:
        raise BadValueError(f"{name} must be from {low} to {high}, not {value}")
    return int(value)


def fraction(name: str, value: Any, *, closed: bool = False) -> float:
    """`value` as a float between 0 and 1; the ends are allowed only if `closed`."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise BadTypeError(f"{name} must be a number, not {type(value).__name__} {value!r}")
    number = float(value)
    if not (0 <= number <= 1 if closed else 0 < number < 1):
        ends = "" if closed else "strictly "
        raise BadValueError(f"{name} must be {ends}between 0 and 1, not {value}")
    return number


def positive(name: str, value: Any, *, zero: bool = False) -> float:
    """`value` as a finite float above zero, or at zero if that is allowed."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise BadTypeError(f"{name} must be a number, not {type(value).__name__} {value!r}")
    if not (0 < value < 1e308 or (zero and value == 0)):  # type: ignore[operator]
        raise BadValueError(
            f"{name} must be finite and {'not negative' if zero else 'positive'}, not {value}"
        )
    return float(value)


def choice(name: str, value: Any, choices: Sequence[Any]) -> Any:
    """`value`, which is one of the choices."""
    if value not in choices:
        listed = ", ".join(repr(each) for each in choices if each is not None)
        raise BadValueError(f"{name} must be one of {listed}, not {value!r}")
    return value


def seed(value: Any) -> int:
    """`value` as an unsigned 64-bit seed."""
    return integer("seed", value, 0, 2**64 - 1)


def counter_dtype(value: Any) -> str:
    """The name of a counter type: "int64" or "float64"."""
    for name, python_type in (("int64", int), ("float64", float)):
        if value in (name, python_type, np.dtype(name).type):
            return name
    raise BadValueError(f"dtype must be 'int64' or 'float64', not {value!r}")


def fits(name: str, *counts: float) -> None:
    """Raise unless each count can be stored: an int in int64, a float as a finite float64."""
    for count in counts:
        if isinstance(count, float) and not math.isfinite(count):
            raise CounterOverflowError(f"{name} would overflow float64")
        if isinstance(count, int) and not -INT64_MAX - 1 <= count <= INT64_MAX:
            raise CounterOverflowError(f"{name} would overflow int64, reaching {count}")
