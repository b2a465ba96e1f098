"""Sketches on their way from one task to the next."""

from dataclasses import dataclass
from typing import Any

from mergeable.compose.composite import Composite
from mergeable.compose.grouped import Grouped
from mergeable.protocol.groupable import OneGroup
from mergeable.protocol.parts import walk


@dataclass
class InTransit:
    """A task's result, which is never changed or stored.

    Flat groups travel as their columns, in the order that they have. The byte format would first
    sort them by key, and then copy all their bytes into one envelope and out of it again.
    """

    sketch: Any

    def __sizeof__(self) -> int:
        return int(self.sketch.nbytes)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"sketch": _raw(self.sketch)}


class _Raw:
    """Unpickles as a sketch of this class with these attributes."""

    def __init__(self, cls: type, attributes: dict[str, Any]) -> None:
        self._arguments = cls, attributes

    def __reduce__(self) -> tuple[Any, ...]:
        return _assembled, self._arguments


def _raw(sketch: Any) -> Any:
    if isinstance(sketch, Composite) and sketch._built_in:
        members = {name: _raw(member) for name, member in sketch._members.items()}
        return _Raw(type(sketch), vars(sketch) | {"_members": members})
    flat = (
        part._built_in and isinstance(part, Grouped | Composite | OneGroup) for part in walk(sketch)
    )
    return _Raw(Grouped, vars(sketch)) if isinstance(sketch, Grouped) and all(flat) else sketch


def _assembled(cls: Any, attributes: dict[str, Any]) -> Any:
    sketch = cls.__new__(cls)
    vars(sketch).update(attributes)
    return sketch
