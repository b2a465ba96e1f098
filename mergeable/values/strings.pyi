from typing import Final, final

import pyarrow as pa

from mergeable.core.arrays import Array
from mergeable.values.layouts import FixedWidth, InPlace

@final
class Strings(InPlace):
    kind: Final[int]
    offsets: Final[Array]
    data: Final[Array]
    def __init__(self, offsets: Array, data: Array, valid: Array, kind: int) -> None: ...

@final
class Views(FixedWidth):
    def __init__(
        self, views: Array, valid: Array, kind: int, buffers: list[pa.Buffer | None]
    ) -> None: ...
    def end_to_end(self) -> tuple[Array, Array]: ...
