"""For kernels: HyperLogLog's registers, and how to update, fold, read and store them.

With precision p there are 2^p. A hash's first p bits choose one, which keeps the highest rank
it has seen: one more than the number of zeros that the other bits start with. DataSketches has
coupons instead of hashes. There the last p bits choose, and the rank stands above the 26th.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mergeable.core.arrays import Array
from mergeable.core.jit import bit_length, i64, inline, kernel, leading_zeros, u64

_FINE = 22  # ranks up to this are summed as integers
_HALVES = 0.5 ** np.arange(64)


class Shape(NamedTuple):
    precision: int
    coupons: bool
    most: int  # how many hashes are kept before registers take their place
    top: int  # the highest rank

    @staticmethod
    def of(precision: int, coupons: bool = False) -> "Shape":
        if not coupons:
            return Shape(precision, False, 2**precision // 16, 65 - precision)
        # As many as DataSketches keeps, if they take less room than registers.
        most = 3 * 2**precision // 32 if precision >= 8 else min(7, 2**precision // 8 - 1)
        return Shape(precision, True, most, 63)


@kernel
def note_all(registers: Array, shape: Shape, hashes: Array) -> None:
    if shape.coupons:
        for i in range(len(hashes)):
            place = hashes[i] & u64(len(registers) - 1)
            registers[place] = max(registers[place], hashes[i] >> u64(26))
        return
    spare = u64(64 - shape.precision)
    for i in range(len(hashes)):
        h = hashes[i]
        zeros = leading_zeros(h << u64(shape.precision))
        if zeros >= registers[h >> spare]:  # rare once they fill: most hashes write nothing
            registers[h >> spare] = min(zeros, spare) + u64(1)


@inline
def raise_to(registers: Array, shape: Shape, others: Array) -> None:
    """Take in the registers of other hashes, at this precision or a higher one."""
    dropped = bit_length(len(others)) - bit_length(len(registers))
    if shape.coupons or not dropped:
        for first in range(0, len(others), len(registers)):
            some = others[first:]
            for i in range(len(registers)):
                registers[i] = max(registers[i], some[i])
        return
    for i in range(len(others)):
        if others[i]:  # the index's last bits now count towards the rank
            low = i & ((1 << dropped) - 1)
            rank = dropped + 1 - bit_length(low) if low else dropped + i64(others[i])
            registers[i >> dropped] = max(i64(registers[i >> dropped]), rank)


@inline
def estimate(registers: Array, top: int) -> tuple[float, int]:
    """Ertl's improved estimator, which needs no switch between ranges and no bias tables.

    Also returns how many registers are set.
    """
    m = len(registers)
    scaled, zeros, highest = 0, 0, np.uint8(0)
    # Whole numbers add up in any order, and 512 of these fit 32 bits.
    for start in range(0, m, 512):
        part, empty = np.uint32(0), np.uint32(0)
        for i in range(min(m, 512)):
            rank = registers[u64(start) + u64(i)]
            part = np.uint32(part + np.uint32(np.uint32(2**_FINE) >> np.uint32(rank & 31)))
            empty, highest = np.uint32(empty + (rank == 0)), max(highest, rank)
        scaled, zeros = scaled + i64(part), zeros + i64(empty)
    z = scaled / 2**_FINE - zeros
    if highest > _FINE:
        z = 0.0
        full = 0
        for rank in registers:
            z += _HALVES[rank & 63] if 0 < rank < top else 0.0
            full += rank == top
        z += m * _tau(1 - full / m) * 0.5 ** (top - 1)
    z += m * _sigma(zeros / m)
    # Its remaining bias is 0.5 / m while most registers are zero, and 1.08 / m once none is.
    bias = (1.08 - 0.58 * math.sqrt(zeros / m)) / m
    return min(m * m / (2 * math.log(2) * z) / (1 + bias), 2.0**64), m - zeros


@inline
def _sigma(x: float) -> float:
    total, weight = x, 1.0
    for _ in range(39):
        x *= x
        total, weight = total + x * weight, 2 * weight
    return total


@inline
def _tau(x: float) -> float:
    if not 0 < x < 1:
        return 0.0
    total, weight = 1 - x, 1.0
    for _ in range(59):
        x, weight = math.sqrt(x), weight / 2
        total -= (1 - x) ** 2 * weight
    return total / 3


@inline
def pack(registers: Array, data: Array) -> int:
    """Write the lowest register, four bits for each one's excess over it, and then the rare ones
    whose excess is past 14. Returns the number of bytes.
    """
    base, highest, end = np.uint8(255), np.uint8(0), 1 + len(registers) // 2
    for i in range(len(registers)):
        base, highest = min(base, registers[i]), max(highest, registers[i])
    data[0] = base
    pairs, nibbles, cap = registers.view(np.uint16), data[1:end], np.uint8(15)
    for i in range(len(pairs)):
        low, high = np.uint8(pairs[i] - base), np.uint8((pairs[i] >> 8) - base)
        nibbles[i] = min(low, cap) | min(high, cap) << 4
    for i in range(len(registers) if highest - base >= 15 else 0):
        if registers[i] - base >= 15:
            data[end] = registers[i]
            end += 1
    return end


@inline
def unpack(data: Array, registers: Array, top: int) -> bool:
    """The inverse of `pack`. Returns whether the data was well formed."""
    end = 1 + len(registers) // 2
    if len(data) < end or data[0] > top:
        return False
    base, pairs, nibbles = data[0], registers.view(np.uint16), data[1:end]
    for i in range(len(pairs)):
        pairs[i] = (nibbles[i] & 15 | nibbles[i] >> 4 << 8) + 0x101 * base
    for i in range(len(registers) if _highest(registers) == base + 15 else 0):
        if registers[i] == base + 15:
            if end == len(data):
                return False
            registers[i], end = data[end], end + 1
    return bool(end == len(data) and 0 < _highest(registers) <= top)


@inline
def _highest(registers: Array) -> Any:
    highest = np.uint8(0)
    for i in range(len(registers)):
        highest = max(highest, registers[i])
    return highest
