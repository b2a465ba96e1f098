from collections.abc import Sequence
from typing import Self, final

from mergeable.files.csv.reader import Dialect
from mergeable.files.text.strings import StringColumns

@final
class Records(StringColumns):
    def __new__(
        cls,
        data: bytes | memoryview,
        dialect: Dialect,
        places: Sequence[int],
        is_last: bool,
        only_regular: bool = False,
    ) -> Self: ...
    @property
    def used(self) -> int: ...
    @property
    def newlines(self) -> int: ...
    @property
    def are_regular(self) -> bool: ...
    @property
    def doubtful(self) -> bytes | None: ...
