from collections.abc import Sequence
from typing import Self, final

from mergeable.files.csv.reader import Dialect
from mergeable.files.text.parser import Parser

@final
class Records(Parser):
    def __new__(
        cls,
        data: bytes | memoryview,
        dialect: Dialect,
        places: Sequence[int],
        is_last: bool,
        only_regular: bool = False,
    ) -> Self: ...
    @property
    def are_regular(self) -> bool: ...
    @property
    def doubtful(self) -> bytes | None: ...
