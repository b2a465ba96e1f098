"""Weights as checked NumPy arrays."""

from decimal import Decimal
from enum import Enum

import numpy as np

from mergeable.core.arrays import INT64_MAX, Array, frozen
from mergeable.core.errors import BadTypeError, BadValueError, CounterOverflowError
from mergeable.ingest.columns import Column
from mergeable.values.kinds import Kind
from mergeable.values.numbers import nearest_floats


class Weights(Enum):
    """Which weights a sketch takes."""

    NONE = "none"
    COUNTS = "counts"  # These are whole and not negative.
    SIGNED_COUNTS = "signed counts"
    REALS = "reals"  # These are finite and not negative.
    SIGNED_REALS = "signed reals"
    COUNTS_OR_REALS = "counts or reals"  # These are as `REALS`, but integers stay integers.

    @property
    def whole(self) -> bool:
        return self in (Weights.COUNTS, Weights.SIGNED_COUNTS)

    @property
    def signed(self) -> bool:
        return self in (Weights.SIGNED_COUNTS, Weights.SIGNED_REALS)


def as_weights(column: Column, rule: Weights) -> tuple[Array, float]:
    """A column without nulls as int64 or float64, as the rule says, and its largest size."""
    if rule is Weights.COUNTS_OR_REALS:
        are_floats = as_numbers(column, "weights").dtype.kind == "f"
        return as_weights(column, Weights.REALS if are_floats else Weights.COUNTS)
    numbers = as_numbers(column, "weights", prefer_float=not rule.whole)
    low = numbers.min().item()
    high = numbers.max().item()
    if low == -np.inf or high == np.inf:
        raise BadValueError("weights must be finite, but one is infinite")
    if low < 0 and not rule.signed:
        raise BadValueError(f"weights must not be negative, but one is {low}")
    heaviest = float(max(-low, high))
    if not rule.whole:
        return frozen(numbers, np.float64), heaviest
    if numbers.dtype.kind == "f" and (broken := numbers != np.floor(numbers)).any():
        raise BadValueError(
            f"weights must be whole numbers for integer counters, but one is {numbers[broken][0]}; "
            "fractional weights need dtype='float64', where the sketch has it"
        )
    if low < -INT64_MAX or high > INT64_MAX:
        raise CounterOverflowError(f"a weight would overflow int64: {max(low, high, key=abs)}")
    return frozen(numbers, np.int64), heaviest


def as_numbers(
    column: Column, what: str, *, prefer_float: bool = False, allowed: str = "numbers"
) -> Array:
    """A column without nulls as plain numbers: int64 if they all are such, else float64."""
    numbers = column.native()
    if numbers is not None:
        return numbers
    keys = column.keys()
    if keys.size and max(keys.distinct_kinds()) > Kind.DECIMAL:
        (culprit,) = keys.take(np.flatnonzero(keys.all_kinds() > Kind.DECIMAL)[:1]).to_list()
        raise BadTypeError(
            f"{what} must be {allowed}, not {type(culprit).__name__} {culprit!r:.60}"
        )
    if not prefer_float and keys.are_integers():
        return keys.words()
    floats = nearest_floats(keys)
    if len(rows := np.flatnonzero(np.isnan(floats))):
        # As a Decimal, an integer that is too large for a float becomes infinite.
        floats[rows] = list(map(float, map(Decimal, keys.take(rows).to_list())))
    return floats
