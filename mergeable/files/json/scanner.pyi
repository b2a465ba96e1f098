from collections.abc import Sequence
from enum import IntFlag
from typing import Self, final

from mergeable.files.text.parser import Parser

TOO_DEEP: str

class Token(IntFlag):
    NONE = 0
    STRING = 1
    INTEGER = 2
    REAL = 3
    BOOLEAN = 4
    OBJECT = 5
    OTHER = 6
    BROKEN_STRING = 7

@final
class Records(Parser):
    def __new__(cls, data: bytes | memoryview, names: Sequence[str], listed_depth: int) -> Self: ...
    def other_fields(self) -> list[tuple[str, bool, int]]: ...

@final
class Unwrapping:
    def __call__(self, data: bytes, is_last: bool) -> bytes: ...
