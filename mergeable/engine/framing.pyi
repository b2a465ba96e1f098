from typing import NamedTuple, final

from mergeable.core.arrays import Array
from mergeable.values.keyview import KeyView

class Spans(NamedTuple):
    data: Array
    places: Array

@final
class Contents:
    headers: list[bytes]
    count: int
    codes: Array
    places: Array
    def __new__(cls, values: KeyView) -> Contents: ...

@final
class Numbering: ...

def open_cell(cell: bytes) -> tuple[bytes, Spans]: ...
