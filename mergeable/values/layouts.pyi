from typing import Final, Self, final

from typing_extensions import disjoint_base

from mergeable.core.arrays import Array
from mergeable.values.keys import Keys

@final
class RepeatFilter:
    def __new__(cls, rows: int) -> Self: ...

@disjoint_base
class InPlace:
    size: Final[int]
    def __init__(self, size: int, valid: Array) -> None: ...
    @property
    def valid(self) -> Array: ...
    @property
    def is_screened(self) -> bool: ...
    def count_nulls(self) -> int: ...
    def hashes(self, seed: int) -> Array: ...
    def lowest(self, seed: int, highest: int) -> tuple[Array, Array]: ...
    def sift_into(
        self,
        hashes: Array,
        start: int,
        stop: int,
        seed: int,
        sieve: tuple[int, int],
        cache: RepeatFilter | None,
    ) -> tuple[int, int]: ...

@disjoint_base
class FixedWidth(InPlace):
    array: Final[Array]
    def __init__(self, array: Array, valid: Array) -> None: ...
    def with_sentinels(self) -> Self: ...

@final
class Integers(FixedWidth):
    kind: Final[int]
    def __init__(self, array: Array, valid: Array, kind: int) -> None: ...

@final
class Unsigned(FixedWidth): ...

@final
class Ticks(FixedWidth):
    kind: Final[int]
    scale: Final[int]
    def __init__(self, counts: Array, valid: Array, kind: int, scale: int) -> None: ...

@final
class Floats(FixedWidth): ...

@final
class Decimals(FixedWidth):
    def __init__(self, words: Array, valid: Array, places: int) -> None: ...

@final
class Mixed(InPlace):
    def __init__(self, keys: Keys, valid: Array) -> None: ...
