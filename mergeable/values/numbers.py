"""For kernels: the identity of a float or a decimal, as `identity.encode` defines it."""

from typing import Any

import numpy as np

from mergeable.core.jit import i64, inline, trailing_zeros, u64
from mergeable.values.kinds import Kind

NULL, INT, UINT, FLOAT, DECIMAL = map(int, list(Kind)[:5])
MOST_PLACES = 27  # five to this power fits a word

_FIVES = np.array([5**power for power in range(MOST_PLACES + 1)], u64)


@inline
def float_identity(x: Any) -> tuple[int, Any]:
    """The kind and the payload. It has no branches once compiled, so its loops vectorise."""
    if (x != np.floor(x)) | (x < -(2.0**63)) | (x >= 2.0**64):
        return FLOAT if x == x else NULL, np.float64(x).view(np.int64)
    large = x >= 2.0**63
    return UINT if large else INT, i64(x - 2.0**64 if large else x)


@inline
def decimal_identity(coefficient: Any, places: int) -> tuple[int, Any, Any]:
    """The kind of `coefficient / 10**places`, its exponent if DECIMAL, and its last word."""
    sign = coefficient >> 63 | 1
    rest, fives = u64(coefficient * sign), 0
    while fives < places and rest % u64(5) == 0:
        rest, fives = rest // u64(5), fives + 1
    tens = min(fives, i64(trailing_zeros(rest)))
    rest >>= u64(tens)
    if tens == places:
        return INT, 0, i64(rest) * sign
    if fives == places and rest < u64(2**53):
        exact = np.float64(i64(rest) * sign) / np.float64(1 << places - tens)
        return FLOAT, 0, np.float64(exact).view(np.int64)
    return DECIMAL, tens - places, i64(rest * _FIVES[u64(fives - tens)]) * sign
