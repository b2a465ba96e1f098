"""For kernels: eight words side by side, for loops that LLVM does not vectorise by itself.

Lanes take the operators of a `uint64`, with other lanes or with one number for all. LLVM turns
them into whatever vector instructions the processor has.
"""

import operator
from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from mergeable.core.jit import I32, I64, operation, pointer

LANES = 8
TILE = 64  # words that are compared at once, giving a bit each

_WORDS = ir.VectorType(I64, LANES)
_HALVES = ir.VectorType(I32, 2 * LANES)


class _Lanes(types.Type):  # type: ignore[misc]
    """numba's type for them."""


@register_model(_Lanes)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _WORDS)


_lanes = _Lanes("lanes")


def _define(function: Any, instruction: str) -> None:
    def apply(typing: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return getattr(builder, instruction)(*(_spread(builder, each) for each in values))

        return _lanes(*(kind if kind == _lanes else types.uint64 for kind in (a, b))), generate

    def choose(a: Any, b: Any) -> Any:
        return (lambda a, b: compiled(a, b)) if _lanes in (a, b) else None

    compiled = intrinsic(apply)
    overload(function, jit_options={"forceinline": True, "_nrt": False}, strict=False)(choose)


for _name, _instruction in [
    ("add", "add"), ("mul", "mul"), ("xor", "xor"), ("and_", "and_"), ("or_", "or_"),
    ("lshift", "shl"), ("rshift", "lshr"),
]:  # fmt: skip
    _define(getattr(operator, _name), _instruction)


def _spread(builder: Any, value: Any, kind: Any = _WORDS) -> Any:
    if value.type == kind:
        return value
    first = builder.insert_element(kind(None), value, I32(0))
    return _pick(builder, first, first, [0] * kind.count)


def _pick(builder: Any, a: Any, b: Any, places: Sequence[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(I32, len(places))(list(places)))


@operation(_lanes, types.uint64)
def repeated(builder: Any, word: Any) -> Any:
    """One word in every lane."""
    return _spread(builder, word)


@operation(_lanes, types.int64)
def load_lanes(builder: Any, address: Any) -> Any:
    """The words at an address."""
    return builder.load(pointer(builder, address, _WORDS), align=8)


@operation(types.void, types.int64, _lanes)
def store_lanes(builder: Any, address: Any, words: Any) -> None:
    """Write the words at an address."""
    builder.store(words, pointer(builder, address, _WORDS), align=8)


@operation(types.UniTuple(_lanes, 2), types.int64)
def gather_pairs(builder: Any, address: Any) -> Any:
    """From eight addresses that lie at this one: the first word at each, and the second."""
    places = [builder.add(address, I64(8 * i)) for i in range(LANES)]
    # Atomic, or LLVM would take the addresses out of a vector one by one, which is slower.
    starts = [builder.load_atomic(pointer(builder, at, I64), "monotonic", 8) for at in places]
    parts = [builder.load(pointer(builder, at, ir.VectorType(I64, 2)), align=1) for at in starts]
    parts = parts[::2] + parts[1::2]
    while len(parts) > 2:
        every = range(2 * parts[0].type.count)
        parts = [_pick(builder, a, b, every) for a, b in zip(parts[::2], parts[1::2], strict=True)]
    words = ir.ArrayType(_WORDS, 2)(None)
    for word in range(2):
        places = [(i & ~1) + (i & 1) * LANES + word for i in range(LANES)]
        words = builder.insert_value(words, _pick(builder, parts[0], parts[1], places), word)
    return words


@operation(_lanes, _lanes, types.uint64, _lanes, _lanes)
def where_above(builder: Any, words: Any, limit: Any, above: Any, otherwise: Any) -> Any:
    """In each lane, one of two words, by whether a third is above a limit."""
    is_above = builder.icmp_unsigned(">", words, _spread(builder, limit))
    return builder.select(is_above, above, otherwise)


@operation(_lanes, _lanes, _lanes)
def fold_product(builder: Any, a: Any, b: Any) -> Any:
    """The lower word of each 128-bit product, exclusive or the upper. Vectors multiply halves."""

    def upper(words: Any) -> Any:
        # Were this a shift, LLVM would see a wide product, and multiply the lanes one by one.
        places = [i + 1 if i % 2 == 0 else 2 * LANES for i in range(2 * LANES)]
        halves = _pick(builder, builder.bitcast(words, _HALVES), _HALVES(None), places)
        return builder.bitcast(halves, _WORDS)

    lower, half = _WORDS([2**32 - 1] * LANES), _WORDS([32] * LANES)
    (a0, a1), (b0, b1) = ((builder.and_(x, lower), builder.lshr(x, half)) for x in (a, b))
    least, across = builder.mul(a0, b0), builder.mul(a0, b1)
    middle = builder.add(
        builder.add(upper(least), builder.and_(across, lower)), builder.mul(a1, b0)
    )
    high = builder.add(builder.add(builder.mul(a1, b1), builder.lshr(across, half)), upper(middle))
    return builder.xor(high, builder.or_(builder.shl(middle, half), builder.and_(least, lower)))


@operation(types.uint64, types.int64, types.uint8, types.uint8)
def which_bytes(builder: Any, address: Any, low: Any, high: Any) -> Any:
    """A bit for each of the `TILE` bytes at an address, set if it is from `low` to `high`."""
    tile = ir.VectorType(low.type, TILE)
    excess = builder.sub(
        builder.load(pointer(builder, address, tile), align=1), _spread(builder, low, tile)
    )
    inside = builder.icmp_unsigned("<=", excess, _spread(builder, builder.sub(high, low), tile))
    return builder.bitcast(inside, I64)


@operation(types.uint64, types.int64, types.uint64, types.uint64)
def which_below(builder: Any, address: Any, mask: Any, limit: Any) -> Any:
    """A bit for each of the `TILE` words at an address, set if `word & mask` is below a limit."""
    tile = ir.VectorType(I64, TILE)
    words = builder.load(pointer(builder, address, tile), align=8)
    words = builder.and_(words, _spread(builder, mask, tile))
    return builder.bitcast(builder.icmp_unsigned("<", words, _spread(builder, limit, tile)), I64)
