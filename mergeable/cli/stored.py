"""Finding the sketches inside a stored file, and describing them."""

from collections.abc import Iterator
from typing import Any

from mergeable.compose.bundle import Bundle
from mergeable.compose.composite import unbound
from mergeable.compose.grouped import Grouped
from mergeable.compose.wrapper import Wrapper
from mergeable.core.errors import MissingError
from mergeable.protocol.sketch import Sketch

ONLY = "."  # This names a file's only sketch.


def members(stored: Sketch) -> dict[str, Any]:
    """Every sketch in a file, with its binding. One in a nested bundle is named `outer/inner`."""
    return dict(_walk(stored, ""))


def member(stored: Sketch, name: str) -> Any:
    found = members(stored)
    if name in found:
        return found[name]
    if len(found) == 1 and (name == ONLY or ONLY in found):
        return next(iter(found.values()))
    raise MissingError(f"no sketch named {name!r}; the file has {', '.join(map(repr, found))}")


def as_of(sketch: Any, now: Any) -> Any:
    """The plain sketch that a window or a decay stands for at a time; any other as it is."""
    return sketch.current(now) if sketch._timed and hasattr(sketch, "current") else sketch


def describe(bound: Any) -> dict[str, Any]:
    """A sketch's type, columns, parameters, counts and headline answers."""
    sketch = unbound(bound)
    layers = [sketch]
    while isinstance(layers[-1], Wrapper):
        layers.append(unbound(layers[-1]._inner))
    layers = [layer for layer in layers if not isinstance(layer, Grouped)]
    binding = {} if sketch is bound else bound._parameters()
    return {
        "type": " of ".join(type(layer).__name__ for layer in layers),
        **{role: list(map(_shown, names)) for role, names in binding.items() if names},
        "parameters": {k: v for layer in layers for k, v in layer._parameters().items()},
        "n": sketch.n,
        "nulls": sketch.nulls,
        **sketch._summary(),
    }


def _shown(column: Any) -> Any:
    return column + 1 if isinstance(column, int) else column


def _walk(sketch: Sketch, path: str) -> Iterator[tuple[str, Sketch]]:
    if not isinstance(inner := unbound(sketch), Bundle):
        yield path or ONLY, sketch
        return
    for name, child in inner._members.items():
        yield from _walk(child, f"{path}/{name}" if path else name)
