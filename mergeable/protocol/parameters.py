"""A sketch's parameters, which are the arguments of its constructor."""

from __future__ import annotations

import inspect
from functools import cache
from typing import TYPE_CHECKING, Any, TypeVar, cast

from mergeable.core.errors import BadValueError
from mergeable.core.turns import in_turn
from mergeable.protocol.parts import HasParts

if TYPE_CHECKING:
    from mergeable.protocol.sketch import Sketch

S = TypeVar("S", bound="Sketch")


@cache
def parameter_names(cls: type[Sketch]) -> tuple[str, ...]:
    """The sketch that a combinator is given is one of its parts, and no parameter."""
    names = tuple(inspect.signature(cls.__init__).parameters)[1:]
    return tuple(name for name in names if not (name == "sketch" and issubclass(cls, HasParts)))


def remade(sketch: S, **changes: Any) -> S:
    """An empty sketch with the parameters of another, but for the changes."""
    if isinstance(sketch, HasParts):
        return cast(S, sketch._remade(**changes))
    return type(sketch)(**sketch._parameters() | changes)


def overwrite(sketch: Sketch, **parameters: Any) -> None:
    """Change parameters along with the state, as a merge of unequal sketches does."""
    vars(sketch).update(parameters)


@in_turn
def change_parameter(sketch: Sketch, name: str, value: Any) -> None:
    """Kernels trust the state to fit the parameters, so a new value makes a new state."""
    if value == vars(sketch)[name]:
        return
    if sketch._holds_data():
        raise BadValueError(f"{name} cannot change once a sketch holds data; make a new one")
    changed = remade(sketch, **{name: value})
    changed._random = sketch._random
    vars(sketch).update(vars(changed))
