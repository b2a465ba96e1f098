"""The ways in which a sketch comes back: from bytes, from a compact cell, or from a pickle."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from mergeable.codec import envelope
from mergeable.codec.exported import bytes_of
from mergeable.codec.fields import Budget, Fields
from mergeable.core import checks
from mergeable.core.errors import BadValueError, FormatError, SketchError
from mergeable.engine.framing import open_cell
from mergeable.protocol.documents import TYPES, latest_class, restore
from mergeable.protocol.parameters import parameter_names
from mergeable.protocol.parts import walk

if TYPE_CHECKING:
    from mergeable.protocol.sketch import Sketch

MAX_BYTES = 2**30


def deserialize(data: bytes | bytearray | memoryview | str, *, max_bytes: int = MAX_BYTES) -> Any:
    """The sketch that `serialize` turned into `data`, which may since have become base64 or
    hexadecimal text.

    Raises `FormatError` if the data is damaged or inconsistent, or if the sketch would take
    more than `max_bytes` of memory. Nothing is ever unpickled, and no module is imported
    but those of this package.
    """
    budget = Budget(checks.integer("max_bytes", max_bytes, 0, 2**64))
    stored = bytes_of(data)
    if stored.startswith(envelope.CELL):
        header, fields = open_cell(stored)
        return cell_template(header)._of_cell(fields, budget)
    return restore(Fields(envelope.unseal(stored), budget))


def cell_template(header: bytes) -> Any:
    """The empty sketch that a compact cell's header describes."""
    content = envelope.unpack(header)
    if not isinstance(content, list) or len(content) < 2 or not isinstance(content[1], str):
        raise FormatError("the cell's header is malformed")
    version, name, *parameters = content
    envelope.require_readable(version)
    cls = latest_class(name)
    if cls is None or not cls._built_in or not hasattr(cls, "_of_cell") or inspect.isabstract(cls):
        raise FormatError(f"unknown type of cell {name!r}: upgrade mergeable")
    try:
        names = parameter_names(cls)
        names = names[: max(len(parameters), len(names) - len(cls._optional))]
        return cls(**dict(zip(names, parameters, strict=True)))
    except (SketchError, TypeError, ValueError) as error:
        raise FormatError(f"the stored {name} has bad parameters: {error}") from None


def pickled(sketch: Sketch) -> tuple[Any, ...]:
    """What `__reduce__` returns. The classes travel too, so that a worker learns of a user's."""
    classes: tuple[type[Sketch], ...] = tuple(dict.fromkeys(map(type, walk(sketch))))
    names = [cls._type_name for cls in classes]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise BadValueError(f"two classes here are both stored as {repeated[0]!r}; rename one")
    dropped = [part._dropped for part in walk(sketch)]
    return _unpickle, (classes, sketch.serialize(), *([dropped] if any(dropped) else []))


def _unpickle(classes: tuple[type[Sketch], ...], data: bytes, dropped: Sequence[int] = ()) -> Any:
    """Released pickles name this function. The sketch is of the very classes that it was."""
    own = {cls._type_name: cls for cls in classes}
    TYPES.update(own)
    sketch = restore(Fields(envelope.unseal(data), Budget(classes=own)))
    for part, count in zip(walk(sketch), dropped, strict=False):
        part._dropped = count
    return sketch


def dask_token(sketch: Sketch) -> list[object]:
    """What tells two sketches apart in a task's name: their bytes, and any class of a user's."""
    import cloudpickle  # type: ignore[import-untyped]

    classes = [type(part) for part in walk(sketch) if not part._built_in]
    token: list[object] = [sketch.serialize(), *((cls.__module__, cls._edition) for cls in classes)]
    with suppress(Exception):  # The editions alone tell classes apart within one process.
        token += map(cloudpickle.dumps, classes)
    return token
