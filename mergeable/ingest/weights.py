"""Weights as checked NumPy arrays."""

from decimal import Decimal
from enum import Enum
from typing import Any

import numpy as np

from mergeable.core.arrays import INT64_MAX, Array, frozen
from mergeable.core.errors import BadTypeError, BadValueError, CounterOverflowError
from mergeable.core.jit import inline, u64
from mergeable.ingest.columns import Column
from mergeable.values.keys import Keys
from mergeable.values.kinds import Kind


class Weights(Enum):
    """Which weights a sketch takes."""

    NONE = "none"
    COUNTS = "counts"  # whole and not negative
    SIGNED_COUNTS = "signed counts"
    REALS = "reals"  # finite and not negative
    SIGNED_REALS = "signed reals"

    @property
    def whole(self) -> bool:
        return self in (Weights.COUNTS, Weights.SIGNED_COUNTS)

    @property
    def signed(self) -> bool:
        return self in (Weights.SIGNED_COUNTS, Weights.SIGNED_REALS)


def as_weights(column: Column, rule: Weights) -> tuple[Array, float]:
    """A column without nulls as int64 or float64, as the rule says, and its largest size."""
    numbers = as_numbers(column, "weights", prefer_float=not rule.whole)
    low, high = numbers.min().item(), numbers.max().item()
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


@inline
def weight_at(weights: Array | None, i: int) -> Any:
    """For kernels: a row's weight. numba compiles the test away."""
    return 1 if weights is None else weights[u64(i)]


def as_numbers(
    column: Column, what: str, *, prefer_float: bool = False, allowed: str = "numbers"
) -> Array:
    """A column without nulls as plain numbers: int64 if they all are such, else float64."""
    numbers = column.native()
    if numbers is not None:
        return numbers
    keys = Keys.concatenate([column.keys()])
    kinds = keys.all_kinds()
    if (other := kinds > Kind.DECIMAL).any():
        culprit: Any = keys.take(np.flatnonzero(other)[:1]).to_list()[0]
        raise BadTypeError(
            f"{what} must be {allowed}, not {type(culprit).__name__} {culprit!r:.60}"
        )
    first = keys.offsets[:-1]
    words = _words_at(keys.data, first)
    if not prefer_float and (kinds == Kind.INT).all():
        return words
    choices = [words, words.view(np.uint64), words.view(np.float64)]
    floats = np.select([kinds == Kind.INT, kinds == Kind.UINT, kinds == Kind.FLOAT], choices)
    if len(rows := np.flatnonzero(kinds == Kind.DECIMAL)):
        floats[rows] = _decimals_as_floats(keys, rows)
    return floats


def _words_at(data: Array, positions: Array) -> Array:
    """The eight bytes at each position, as int64."""
    windows = np.ndarray((max(len(data) - 7, 0),), np.int64, data, strides=(1,))
    words: Array = windows[positions]
    return words


def _decimals_as_floats(keys: Keys, rows: Array) -> Array:
    first = keys.offsets[rows]
    exponents, coefficients = _words_at(keys.data, first), _words_at(keys.data, first + 8)
    # Within these limits both numbers are exact floats, so their quotient is correctly rounded.
    easy = (keys.offsets[rows + 1] - first == 16) & (exponents >= -22) & (exponents < 0)
    easy &= (coefficients > -(2**53)) & (coefficients < 2**53)
    floats: Array = coefficients / 10.0 ** np.where(easy, -exponents, 0)
    floats[~easy] = list(map(float, map(Decimal, keys.take(rows[~easy]).to_list())))
    return floats
