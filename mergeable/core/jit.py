"""The `kernel` decorator, and the machine operations that kernels need and numba lacks.

In a kernel, mixing `uint64` with a signed integer gives a float or a signed result. Wrap
constants and lengths in `u64` wherever they meet a hash.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload

from mergeable.core.cache import keep_on_disk

Function = TypeVar("Function", bound=Callable[..., Any])

u64: Any = np.uint64
i64: Any = np.int64
AHEAD = 16  # how many steps ahead of a loop `prefetch` should run
TILE = 64  # words that are compared at once, giving a bit each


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


def _operation(result: Any, *arguments: Any) -> Callable[[Callable[..., Any]], Any]:
    """Turn `emit(builder, *values)`, which writes LLVM code, into a function for kernels."""

    def define(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            value = emit(builder, *values)
            return context.get_dummy_value() if result is types.void else value

        typed = result(*arguments), generate
        if len(arguments) == 1:
            return intrinsic(lambda context, a: typed)
        return intrinsic(lambda context, a, b: typed)

    return define


_I1, _I8, _I32, _I64, _I128 = map(ir.IntType, (1, 8, 32, 64, 128))
_TILE = ir.VectorType(_I64, TILE)


def _pointer(builder: Any, address: Any, width: Any) -> Any:
    # numba optimises a helper again after LLVM has prepared it for code generation, which may have
    # turned `start + offset` into a pointer `offset`, indexed by `start`. Where the offset is
    # zero, that would count as a use of a null pointer, and the branch would be removed.
    set.add(builder.function.attributes, "null_pointer_is_valid")  # llvmlite has no name for it
    return builder.inttoptr(address, width.as_pointer())


def _load(builder: Any, address: Any, width: Any) -> Any:
    value = builder.load(_pointer(builder, address, width), align=1)
    return value if width is _I64 else builder.zext(value, _I64)


@_operation(types.uint64, types.int64)
def load8(builder: Any, address: Any) -> Any:
    """The byte at an address."""
    return _load(builder, address, _I8)


@_operation(types.uint64, types.int64)
def load32(builder: Any, address: Any) -> Any:
    """The four bytes at an address, aligned or not."""
    return _load(builder, address, _I32)


@_operation(types.uint64, types.int64)
def load64(builder: Any, address: Any) -> Any:
    """The eight bytes at an address, aligned or not."""
    return _load(builder, address, _I64)


@_operation(types.void, types.int64, types.uint8)
def store8(builder: Any, address: Any, value: Any) -> None:
    """Write one byte at an address."""
    builder.store(value, _pointer(builder, address, _I8))


@_operation(types.void, types.int64, types.uint32)
def store32(builder: Any, address: Any, value: Any) -> None:
    """Write four bytes at an address, aligned or not."""
    builder.store(value, _pointer(builder, address, _I32), align=1)


@_operation(types.void, types.int64, types.uint64)
def store64(builder: Any, address: Any, value: Any) -> None:
    """Write eight bytes at an address, aligned or not."""
    builder.store(value, _pointer(builder, address, _I64), align=1)


@_operation(types.void, types.int64)
def prefetch(builder: Any, address: Any) -> None:
    """Start to bring an address into the cache. Any address is safe."""
    pointer = _pointer(builder, address, _I8)
    signature = ir.FunctionType(ir.VoidType(), [pointer.type, _I32, _I32, _I32])
    hint = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=signature)
    builder.call(hint, [pointer, _I32(0), _I32(3), _I32(1)])  # to read, to keep, as data


@_operation(types.uint64, types.uint64, types.uint64)
def multiply_high(builder: Any, a: Any, b: Any) -> Any:
    """The upper 64 bits of a 128-bit product."""
    product = builder.mul(builder.zext(a, _I128), builder.zext(b, _I128))
    return builder.trunc(builder.lshr(product, _I128(64)), _I64)


@_operation(types.uint64, types.uint64)
def swap_bytes(builder: Any, value: Any) -> Any:
    """A word with its eight bytes reversed."""
    return builder.bswap(value)


@_operation(types.uint64, types.uint64)
def leading_zeros(builder: Any, value: Any) -> Any:
    """How many zero bits a word starts with; 64 for zero."""
    return builder.ctlz(value, _I1(0))


@_operation(types.uint64, types.uint64)
def trailing_zeros(builder: Any, value: Any) -> Any:
    """How many zero bits a word ends with; 64 for zero."""
    return builder.cttz(value, _I1(0))


@_operation(types.int64, types.uint64)
def count_bits(builder: Any, value: Any) -> Any:
    """How many bits of a word are set."""
    return builder.ctpop(value)


@_operation(types.uint64, types.int64, types.uint64)
def which_below(builder: Any, address: Any, limit: Any) -> Any:
    """A bit for each of the `TILE` words at an address, set if the word is below a limit.

    LLVM turns this into whatever vector instructions the processor has.
    """
    words = builder.load(_pointer(builder, address, _TILE), align=8)
    return builder.bitcast(builder.icmp_unsigned("<", words, _repeated(builder, limit)), _I64)


def _repeated(builder: Any, word: Any) -> Any:
    first = builder.insert_element(_TILE(None), word, _I32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_I32, TILE)(None))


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


@inline
def copy_bytes(source: int, target: int, length: int) -> None:
    """Copy between addresses that do not overlap."""
    if length < 8:
        for i in range(length):
            store8(target + i, np.uint8(load8(source + i)))
        return
    done = 0
    while done < length - 8:
        store64(target + done, load64(source + done))
        done += 8
    store64(target + length - 8, load64(source + length - 8))
