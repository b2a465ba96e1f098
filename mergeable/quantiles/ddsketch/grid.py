"""OpenTelemetry's grid of buckets. At a scale s, bucket i is (b^i, b^(i+1)], with b = 2^(2^-s).

A bucket's key is its index plus `_OFFSET`, with the sign of its values, so that keys sort as
values do. Zero and the infinities have keys of their own.
"""

import math
from functools import cache, lru_cache
from typing import Any

import numpy as np

from mergeable.core.arrays import Array, frozen

FINEST = 16
COARSEST = -11  # Two buckets hold all positive floats here, and the same two at any coarser scale.
INFINITE = 2**31
_OFFSET = 2**30


def relative_error(scale: Any) -> Any:
    """(b - 1) / (b + 1): how far a bucket's `middle` can be from any of its values."""
    return np.tanh(math.log(2) * 0.5 ** (scale + 1.0))


# For each scale from the coarsest on, these have a bucket's width in doublings, and its error.
_WIDTHS = 0.5 ** np.arange(COARSEST, FINEST + 1)
_ERRORS = relative_error(np.arange(COARSEST, FINEST + 1))


@lru_cache(64)
def scale_for(error: float) -> int:
    """The coarsest scale, from 0 up, that keeps within a relative error."""
    return int(np.argmax(relative_error(np.arange(FINEST + 1)) <= error))


def keys_at(indices: Array, signs: Array) -> Array:
    """The keys of the buckets with these indices, above or below zero; zero's, for no sign."""
    return signs * (indices + _OFFSET)


def indices_of(keys: Array) -> Array:
    return np.abs(keys) - _OFFSET


def coarsened(keys: Array, halvings: Array) -> Array:
    """The keys of the buckets that hold these, so many scales down."""
    sizes = np.abs(keys)
    ordinary = np.sign(keys) * ((sizes - _OFFSET >> halvings) + _OFFSET)
    return np.where(sizes == INFINITE, keys, ordinary)


def edges(keys: Array, scales: Array) -> tuple[Array, Array]:
    """Below and above all the values of each bucket."""
    inner = _point(keys, scales, 0, 1 - 1e-12)
    outer = _point(keys, scales, 1, 1 + 1e-12)
    return np.minimum(inner, outer), np.maximum(inner, outer)


def middle(keys: Array, scales: Array) -> Array:
    """The point of each bucket that is off by the least share of any of its values."""
    return _point(keys, scales, 0, 1 + _ERRORS[scales - COARSEST])


def _point(keys: Array, scales: Array, step: int, factor: Any) -> Array:
    """A factor times each bucket's edge: that nearer to zero for step 0, or the other for 1."""
    with np.errstate(over="ignore"):
        size = np.exp2((np.abs(keys) - _OFFSET + step) * _WIDTHS[scales - COARSEST]) * factor
    return np.sign(keys) * np.where(np.abs(keys) == INFINITE, np.inf, size)


@cache
def corrections(scale: int) -> Array:
    """What `index_of` adds to the 52 bits of a float's fraction, so that the first `scale` bits of
    the sum say in which bucket from 1 to 2 it lies.

    There is one for each value of a fraction's first `scale + 1` bits. The fractions with those
    bits lie in at most two buckets, and the sum carries exactly where the second starts.

    They are worked out in integers, which give the same on every machine, as a logarithm would not.
    """
    one = 1 << 200
    base = 2 * one
    for _ in range(scale):
        base = math.isqrt(base * one)
    power = one
    starts = []
    for _ in range(2**scale):
        starts.append((power - one) >> (200 - 52))
        power = power * base // one
    cuts = np.arange(2 ** (scale + 1) + 1) << (51 - scale)
    seconds = np.searchsorted(starts, cuts[:-1], "right")
    carries = np.minimum(np.array([*starts, 2**52])[seconds], cuts[1:])
    return frozen((seconds << (52 - scale)) - carries, np.int64)
