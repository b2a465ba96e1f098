from typing import BinaryIO, Self, final

from pyarrow.parquet import ColumnChunkMetaData

CODECS: tuple[str, ...]

@final
class Pages:
    def __new__(
        cls, source: BinaryIO, chunk: ColumnChunkMetaData, is_optional: bool, is_remote: bool
    ) -> Self: ...
