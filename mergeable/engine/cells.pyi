from typing import Any, final

import numpy as np
from numpy.typing import DTypeLike
from typing_extensions import disjoint_base

from mergeable.codec.fields import Budget
from mergeable.core.arrays import Array
from mergeable.engine.flat import Flat
from mergeable.engine.framing import Spans

@disjoint_base
class Field:
    @property
    def name(self) -> str: ...

@final
class Number(Field):
    def __init__(self, name: str, dtype: DTypeLike = np.int64, default: float = 0) -> None: ...

@final
class Extras(Field):
    def __init__(self, numbers: tuple[Number, ...]) -> None: ...

@final
class List(Field):
    def __init__(self, name: str, dtype: DTypeLike, small: bool = False) -> None: ...

@final
class ExtraList(Field):
    def __init__(self, name: str, beside: str) -> None: ...

@disjoint_base
class Rows(Field):
    def __init__(self, name: str, beside: str) -> None: ...

@final
class Items(Rows): ...

@final
class Tag(Field):
    def __init__(self, name: str) -> None: ...

@final
class CellWriter:
    def __new__(cls, header: bytes) -> CellWriter: ...
    def write(self, fields: list[Field], columns: dict[str, Any], count: int) -> None: ...
    def finish(self) -> tuple[Array, Array]: ...

def read_cells(flat: Flat, spans: Spans, budget: Budget) -> None: ...
