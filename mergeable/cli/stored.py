"""Finding the sketches inside a stored file, and the command `show`, which describes them."""

from collections.abc import Iterator
from typing import Any

from mergeable._catalog import load
from mergeable.cli.output import emit, notes_afterwards
from mergeable.compose.bound import binding
from mergeable.compose.bundle import Bundle, bound_members
from mergeable.compose.composite import unbound
from mergeable.compose.decayed import Decayed
from mergeable.compose.grouped import Grouped
from mergeable.compose.windowed import Windowed
from mergeable.compose.wrapper import Wrapper
from mergeable.core.errors import MissingError
from mergeable.protocol.parts import parts
from mergeable.protocol.showing import summary
from mergeable.protocol.sketch import Sketch

ONLY = "."  # This names a file's only sketch.


@notes_afterwards()
def show(path: str, source: str | None, as_json: bool) -> None:
    emit(descriptions(load(path, format=source)), as_json)


def descriptions(stored: Sketch) -> dict[str, Any]:
    return {name: _describe(sketch) for name, sketch in members(stored).items()}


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
    return sketch.current(now) if isinstance(sketch, Windowed | Decayed) else sketch


def _describe(bound: Any) -> dict[str, Any]:
    """A sketch's type, columns, parameters, counts and headline answers."""
    sketch = unbound(bound)
    layers = [sketch]
    while isinstance(layers[-1], Wrapper):
        layers.append(unbound(parts(layers[-1])[0]))
    layers = [layer for layer in layers if not isinstance(layer, Grouped)]
    return {
        "type": " of ".join(type(layer).__name__ for layer in layers),
        **{role: list(map(_shown, names)) for role, names in binding(bound).items() if names},
        "parameters": {k: v for layer in layers for k, v in layer._parameters().items()},
        "n": sketch.n,
        "nulls": sketch.nulls,
        **summary(sketch),
    }


def _shown(column: Any) -> Any:
    return column + 1 if isinstance(column, int) else column


def _walk(sketch: Sketch, path: str) -> Iterator[tuple[str, Sketch]]:
    if not isinstance(inner := unbound(sketch), Bundle):
        yield path or ONLY, sketch
        return
    for name, child in bound_members(inner).items():
        yield from _walk(child, f"{path}/{name}" if path else name)
