"""Compiled kernels on disk. The cache only ever saves time: it never changes what a call does.

numba's own cache finds a kernel's code through an index that processes rewrite without a lock,
trusts what it reads, raises when the disk is full, and misses edits to a kernel's helpers. Here
each entry is one file, named after a digest of all that went into it and ending in a checksum. A
file that cannot be read, trusted or written means compiling in memory.

This is the one place that uses numba's private interfaces; tests/core/test_cache.py pins them.
"""

import os
import pickle
import secrets
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
import xxhash
from numba.core import caching, event, serialize

from mergeable.core.turns import in_turn

_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "ENABLE_AVX")


def keep_on_disk(dispatcher: Any) -> None:
    """Give a numba function this cache."""
    dispatcher._cache = _Cache(dispatcher)


@contextmanager
def when_compiling(call: Callable[[], None]) -> Iterator[None]:
    """Call something whenever a kernel starts to be compiled, as opposed to loaded."""

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, compiling: Any) -> None:
            call()

        def on_end(self, compiled: Any) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield


class _Cache(caching.NullCache):  # type: ignore[misc]
    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher

    @in_turn
    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        with suppress(Exception):
            path = self._path(signature, context.codegen())
            data = path.read_bytes()
            if data[-16:] == _checksum(path, data[:-16]):
                return self._numbas.rebuild(context, pickle.loads(data[:-16]))
        return None

    @in_turn
    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            if self._numbas.check_cachable(compiled):
                path = self._path(signature, compiled.codegen)
                data = serialize.dumps(self._numbas.reduce(compiled))
                _write(path, data + _checksum(path, data))

    @cached_property
    def _numbas(self) -> Any:
        """numba's choice of a writable folder, and its way to turn code into bytes and back."""
        return caching.CompileResultCacheImpl(self._dispatcher.py_func)

    def _path(self, signature: Any, codegen: Any) -> Path:
        versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
        settings = [str(getattr(numba.config, name, None)) for name in _SETTINGS]
        types = [str(getattr(each, "name", each)) for each in getattr(signature, "args", signature)]
        facts = versions, settings, codegen.magic_tuple(), types, fingerprint(self._dispatcher)
        name = f"{self._dispatcher.__name__}-{xxhash.xxh3_128_hexdigest(repr(facts).encode())}"
        return Path(self._numbas.locator.get_cache_path(), f"{name}.kernel")


def fingerprint(kernel: Any) -> str:
    """A digest of a kernel's code, and of every helper and constant that is compiled into it.

    It is taken from the live objects, so files that change under a running process cannot mislead.
    """
    return xxhash.xxh3_128_hexdigest(repr(list(_parts(kernel, set()))).encode())


def _parts(value: Any, seen: set[int]) -> Iterator[Any]:
    if hasattr(value, "py_func"):  # a compiled function
        yield sorted(value.targetoptions.items())
        value = value.py_func
    elif not isinstance(value, ModuleType):
        value = getattr(value, "_defn", value)  # an intrinsic's definition
    if isinstance(value, FunctionType):
        yield value.__module__, value.__qualname__
        if id(value) not in seen and not value.__module__.startswith(("numba.", "numpy.")):
            seen.add(id(value))
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            yield from _code_parts(value.__code__, value.__globals__, seen)
            yield from _parts((value.__defaults__, *cells, vars(value).get("forms")), seen)
    elif isinstance(value, tuple | list):
        yield len(value)
        for item in value:
            yield from _parts(item, seen)
    elif isinstance(value, np.ndarray):
        yield value.dtype.str, value.shape, value.tobytes()
    elif isinstance(value, ModuleType):
        yield value.__name__
    elif isinstance(value, frozenset):
        yield sorted(map(repr, value))
    else:
        yield type(value).__name__, str(value)


def _code_parts(code: CodeType, names: dict[str, Any], seen: set[int]) -> Iterator[Any]:
    yield code.co_code, code.co_names, code.co_argcount
    for constant in code.co_consts:
        nested = isinstance(constant, CodeType)
        yield from _code_parts(constant, names, seen) if nested else _parts(constant, seen)
    for name in filter(names.__contains__, code.co_names):
        yield from _parts(names[name], seen)
        if isinstance(module := names[name], ModuleType) and module.__name__.startswith(
            "mergeable"
        ):
            used = filter(vars(module).__contains__, code.co_names)  # as in `module.helper(...)`
            yield from _parts([vars(module)[member] for member in used], seen)


def _checksum(path: Path, data: bytes) -> bytes:
    return xxhash.xxh3_128_digest(path.name.encode() + data)


def _write(path: Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f"{path.name}.{secrets.token_hex(8)}.tmp")
    try:
        temporary.write_bytes(data)
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)
