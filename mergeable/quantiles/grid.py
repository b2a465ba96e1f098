"""OpenTelemetry's grid of buckets. At a scale s, bucket i is (b^i, b^(i+1)], with b = 2^(2^-s).

A bucket's key is its index plus `_OFFSET`, with the sign of its values, so that keys sort as
values do. Zero and the infinities have keys of their own.
"""

import math
from functools import cache
from typing import Any

import numpy as np

from mergeable.core.arrays import Array, frozen
from mergeable.core.jit import i64, inline, kernel, u64

FINEST = 16
COARSEST = -11  # Two buckets hold all positive floats here, and the same two at any coarser scale.
INFINITE = 2**31
_OFFSET = 2**30
_SIZE, _FRACTION, _INFINITY = 2**63 - 1, 2**52 - 1, 0x7FF << 52


def relative_error(scale: Any) -> Any:
    """(b - 1) / (b + 1): how far a bucket's `middle` can be from any of its values."""
    return np.tanh(math.log(2) * 0.5 ** (scale + 1.0))


def keys_of(values: Array, scale: int) -> Array:
    """The key of each float, none of them NaN, at a scale of zero or more."""
    keys = np.empty(len(values), np.int64)
    _find_keys(frozen(values, np.float64), scale, *_boundaries(scale), keys)
    return keys


def keys_at(indices: Array, signs: Array) -> Array:
    """The keys of the buckets with these indices, above or below zero; zero's, for no sign."""
    return signs * (indices + _OFFSET)


def indices_of(keys: Array) -> Array:
    return np.abs(keys) - _OFFSET


def coarsened(keys: Array, halvings: Array) -> Array:
    """As `coarser`, for arrays."""
    sizes = np.abs(keys)
    ordinary = np.sign(keys) * ((sizes - _OFFSET >> halvings) + _OFFSET)
    return np.where(sizes == INFINITE, keys, ordinary)


def are_keys(keys: Array, scales: Array) -> bool:
    """Whether floats can have these keys."""
    sizes = np.abs(keys.astype(np.float64))
    within = np.abs(sizes - _OFFSET) <= np.ldexp(1075.0, scales.astype(np.int32)) + 1
    return bool((within | (sizes == 0) | (sizes == INFINITE)).all())


def edges(keys: Array, scales: Array) -> tuple[Array, Array]:
    """Below and above all the values of each bucket."""
    inner, outer = _point(keys, scales, 0, 1 - 1e-12), _point(keys, scales, 1, 1 + 1e-12)
    return np.minimum(inner, outer), np.maximum(inner, outer)


def middle(keys: Array, scales: Array) -> Array:
    """The point of each bucket that is off by the least share of any of its values."""
    return _point(keys, scales, 0, 1 + relative_error(scales))


def _point(keys: Array, scales: Array, step: int, factor: Any) -> Array:
    with np.errstate(over="ignore"):
        size = np.exp2((np.abs(keys) - _OFFSET + step) * 0.5**scales) * factor
    return np.sign(keys) * np.where(np.abs(keys) == INFINITE, np.inf, size)


@cache
def _boundaries(scale: int) -> tuple[Array, Array]:
    """The fraction's bits at which each bucket from 1 to 2 starts, and for a fraction's first bits,
    the bucket of the least that has them. No two buckets start among those that share these bits.

    Integers give the same on every machine, which a logarithm would not.
    """
    one = 1 << 200
    base, power, starts = 2 * one, one, []
    for _ in range(scale):
        base = math.isqrt(base * one)
    for _ in range(2**scale):
        starts.append((power - one) >> 148)
        power = power * base // one
    firsts = np.arange(2 ** (scale + 1)) << 51 - scale
    return frozen([*starts, 2**52], np.int64), frozen(np.searchsorted(starts, firsts, "right") - 1)


@inline
def coarser(key: int, halvings: int) -> int:
    """The key of the bucket that holds another, so many scales down."""
    if not halvings or not key or abs(key) == INFINITE:
        return key
    size = (abs(key) - _OFFSET >> halvings) + _OFFSET
    return size if key > 0 else -size


@kernel
def _find_keys(values: Array, scale: int, starts: Array, guesses: Array, keys: Array) -> None:
    words, rare = values.view(np.int64), False
    for i in range(len(words)):
        bits = (words[i] & _SIZE) - 1  # a bucket has its upper edge
        key, sign = _index(bits, scale, starts, guesses) + _OFFSET, words[i] >> 63
        keys[i] = (key ^ sign) - sign if bits >= 0 else 0
        rare |= (u64(bits) <= u64(_FRACTION)) | (bits == _INFINITY - 1)
    for i in range(len(words) if rare else 0):
        bits, doublings = (words[i] & _SIZE) - 1, 0
        while 0 <= bits <= _FRACTION:  # too small to have an exponent
            bits, doublings = 2 * bits + 1, doublings + 1
        if doublings or bits == _INFINITY - 1:
            key = _index(bits, scale, starts, guesses) - (doublings << scale) + _OFFSET
            keys[i] = (key if doublings else INFINITE) * (1 if words[i] > 0 else -1)


@inline
def _index(bits: Any, scale: int, starts: Array, guesses: Array) -> Any:
    fraction = bits & _FRACTION
    within = guesses[u64(fraction >> 51 - scale)]
    return ((bits >> 52) - 1023 << scale) + within + i64(fraction >= starts[u64(within + 1)])
