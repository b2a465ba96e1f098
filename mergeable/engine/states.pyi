from collections.abc import Callable
from typing import Any, Self, TypeVar

from typing_extensions import disjoint_base

from mergeable.core.arrays import Array
from mergeable.engine.pergroup import Numbers, PerGroup

_T = TypeVar("_T")

@disjoint_base
class States(PerGroup):
    def read_in_place(self, groups: Array, reader: Callable[[Self], _T]) -> _T: ...
    @property
    def parameters(self) -> tuple[Any, ...]: ...
    def __len__(self) -> int: ...

@disjoint_base
class Counted(PerGroup):
    n: Numbers
    nulls: Numbers
    states: Any
    def __init__(self, states: States | None = None) -> None: ...
    def __len__(self) -> int: ...
