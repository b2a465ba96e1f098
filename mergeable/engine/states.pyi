from typing import Any

from mergeable.engine.pergroup import Numbers, PerGroup

class States(PerGroup):
    @property
    def parameters(self) -> tuple[Any, ...]: ...
    def __len__(self) -> int: ...

class Counted(PerGroup):
    n: Numbers
    nulls: Numbers
    states: Any
    def __init__(self, states: States | None = None) -> None: ...
    def __len__(self) -> int: ...
