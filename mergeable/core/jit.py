"""The `kernel` decorator, and the machine operations that kernels need and numba lacks.

In a kernel, mixing `uint64` with a signed integer gives a float or a signed result. Wrap
constants and lengths in `u64` wherever they meet a hash.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic, overload

from mergeable.core.cache import keep_on_disk

Function = TypeVar("Function", bound=Callable[..., Any])

u64: Any = np.uint64
i64: Any = np.int64
AHEAD = 16  # how many steps ahead of a loop `prefetch` should run


def processor_has(feature: str) -> bool:
    """Whether kernels are compiled to use an extension of the instruction set, such as "avx2"."""
    features = numba.config.CPU_FEATURES
    if features is None:
        with suppress(RuntimeError):  # LLVM cannot tell on every system
            features = binding.get_host_cpu_features().flatten()
    return f"+{feature}" in (features or "").split(",")


def kernel(function: Function) -> Function:
    """Compile `function` on first use, to run without the GIL, and cache it where possible.

    Kernels are compiled without reference counting, which would otherwise dominate small
    loops. They therefore cannot allocate: the caller passes every buffer in.
    """
    compiled = _compile(function)
    keep_on_disk(compiled)
    return compiled


def inline(function: Function) -> Function:
    """A kernel's helper, merged into each kernel that calls it."""
    return _compile(function, forceinline=True, no_cpython_wrapper=True)


def inline_view(function: Function) -> Function:
    """A helper that returns a slice or view. Without reference counts, only a caller can hold
    one, so the helper's source is pasted into each caller before that is compiled.
    """
    return _compile(function, inline="always", no_cpython_wrapper=True)


def by_types(choose: Callable[..., Any]) -> Any:
    """A helper with several forms. `choose` takes the arguments' types and returns one."""

    def helper(*arguments: Any) -> Any:
        raise TypeError(f"{choose.__name__} is for kernels only")

    vars(helper)["forms"] = choose  # for the cache's fingerprint
    overload(helper, jit_options={"forceinline": True, "_nrt": False}, strict=False)(choose)
    return helper


def _compile(function: Function, **options: Any) -> Function:
    options |= {"nogil": True, "_nrt": False, "no_cfunc_wrapper": True, "error_model": "numpy"}
    return cast(Function, numba.njit(**options)(function))


def operation(result: Any, *arguments: Any) -> Callable[[Callable[..., Any]], Any]:
    """Turn `emit(builder, *values)`, which writes LLVM code, into a function for kernels."""

    def define(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            value = emit(builder, *values)
            return context.get_dummy_value() if result is types.void else value

        typed = result(*arguments), generate
        forms: list[Any] = [  # numba reads the number of arguments from the function
            lambda context, a: typed,
            lambda context, a, b: typed,
            lambda context, a, b, c: typed,
            lambda context, a, b, c, d: typed,
        ]
        return intrinsic(forms[len(arguments) - 1])

    return define


_I1, _I4, _I8, I32, I64, _I128 = map(ir.IntType, (1, 4, 8, 32, 64, 128))
_FOUR = ir.VectorType(I64, 4)


def pointer(builder: Any, address: Any, width: Any) -> Any:
    """For `operation`: an address as a pointer to something of this LLVM type."""
    # numba optimises a helper again after LLVM has prepared it for code generation, which may have
    # turned `start + offset` into a pointer `offset`, indexed by `start`. Where the offset is
    # zero, that would count as a use of a null pointer, and the branch would be removed.
    set.add(builder.function.attributes, "null_pointer_is_valid")  # llvmlite has no name for it
    return builder.inttoptr(address, width.as_pointer())


def _load(builder: Any, address: Any, width: Any) -> Any:
    value = builder.load(pointer(builder, address, width), align=1)
    return value if width is I64 else builder.zext(value, I64)


@operation(types.uint64, types.int64)
def load8(builder: Any, address: Any) -> Any:
    """The byte at an address."""
    return _load(builder, address, _I8)


@operation(types.uint64, types.int64)
def load32(builder: Any, address: Any) -> Any:
    """The four bytes at an address, aligned or not."""
    return _load(builder, address, I32)


@operation(types.uint64, types.int64)
def load64(builder: Any, address: Any) -> Any:
    """The eight bytes at an address, aligned or not."""
    return _load(builder, address, I64)


@operation(types.void, types.int64, types.uint8)
def store8(builder: Any, address: Any, value: Any) -> None:
    """Write one byte at an address."""
    builder.store(value, pointer(builder, address, _I8))


@operation(types.void, types.int64, types.uint32)
def store32(builder: Any, address: Any, value: Any) -> None:
    """Write four bytes at an address, aligned or not."""
    builder.store(value, pointer(builder, address, I32), align=1)


@operation(types.void, types.int64, types.uint64)
def store64(builder: Any, address: Any, value: Any) -> None:
    """Write eight bytes at an address, aligned or not."""
    builder.store(value, pointer(builder, address, I64), align=1)


@operation(types.void, types.int64, types.int64)
def _copy32(builder: Any, source: Any, target: Any) -> None:
    words = builder.load(pointer(builder, source, _FOUR), align=1)
    builder.store(words, pointer(builder, target, _FOUR), align=1)


@operation(types.uint64, types.int64, types.int64)
def _differ32(builder: Any, a: Any, b: Any) -> Any:
    left, right = (builder.load(pointer(builder, at, _FOUR), align=1) for at in (a, b))
    return builder.zext(builder.bitcast(builder.icmp_unsigned("!=", left, right), _I4), I64)


@operation(types.void, types.int64)
def prefetch(builder: Any, address: Any) -> None:
    """Start to bring an address into the cache. Any address is safe."""
    place = pointer(builder, address, _I8)
    signature = ir.FunctionType(ir.VoidType(), [place.type, I32, I32, I32])
    hint = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=signature)
    builder.call(hint, [place, I32(0), I32(3), I32(1)])  # to read, to keep, as data


@operation(types.uint64, types.uint64, types.uint64)
def multiply_high(builder: Any, a: Any, b: Any) -> Any:
    """The upper 64 bits of a 128-bit product."""
    product = builder.mul(builder.zext(a, _I128), builder.zext(b, _I128))
    return builder.trunc(builder.lshr(product, _I128(64)), I64)


@operation(types.uint64, types.uint64)
def swap_bytes(builder: Any, value: Any) -> Any:
    """A word with its eight bytes reversed."""
    return builder.bswap(value)


@operation(types.uint64, types.uint64)
def leading_zeros(builder: Any, value: Any) -> Any:
    """How many zero bits a word starts with; 64 for zero."""
    return builder.ctlz(value, _I1(0))


@operation(types.uint64, types.uint64)
def trailing_zeros(builder: Any, value: Any) -> Any:
    """How many zero bits a word ends with; 64 for zero."""
    return builder.cttz(value, _I1(0))


@operation(types.int64, types.uint64)
def count_bits(builder: Any, value: Any) -> Any:
    """How many bits of a word are set."""
    return builder.ctpop(value)


@inline
def address(array: Any) -> int:
    """Where a contiguous array's data starts."""
    return i64(array.ctypes.data)


@inline
def bit_length(number: Any) -> Any:
    """How many bits a number that is not negative has."""
    return 64 - i64(leading_zeros(u64(number)))


@inline
def rotate_left(value: Any, bits: int) -> Any:
    """A word rotated by 1 to 63 bits."""
    return (value << u64(bits)) | (value >> u64(64 - bits))


# Lengths vary in ways that cannot be predicted, so these two take a fixed number of steps, which
# overlap as much as they must.


@inline
def copy_bytes(source: int, target: int, length: int) -> None:
    """Copy between addresses that do not overlap."""
    if length >= 32:
        for first in range(0, length, 128):
            for step in range(4):
                at = min(first + 32 * step, length - 32)
                _copy32(source + at, target + at)
    elif length >= 8:
        for step in range(4):
            at = min(8 * step, length - 8)
            store64(target + at, load64(source + at))
    elif length >= 4:
        store32(target, np.uint32(load32(source)))
        store32(target + length - 4, np.uint32(load32(source + length - 4)))
    elif length > 0:
        for step in range(3):
            at = min(step, length - 1)
            store8(target + at, np.uint8(load8(source + at)))


@inline
def same_bytes(a: int, b: int, length: int) -> bool:
    """Whether the bytes at two addresses are equal."""
    different = u64(0)
    if length >= 32:
        for first in range(0, length, 128):
            for step in range(4):
                at = min(first + 32 * step, length - 32)
                different |= _differ32(a + at, b + at)
    elif length >= 8:
        for step in range(4):
            at = min(8 * step, length - 8)
            different |= load64(a + at) ^ load64(b + at)
    elif length >= 4:
        different = load32(a) ^ load32(b) | load32(a + length - 4) ^ load32(b + length - 4)
    elif length > 0:
        for step in range(3):
            at = min(step, length - 1)
            different |= load8(a + at) ^ load8(b + at)
    return bool(different == 0)
