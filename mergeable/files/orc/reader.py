"""Arrow reads an ORC file a whole stripe at a time."""

from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from mergeable.files.columnar import ColumnarReader, Path, columns_of, in_blocks
from mergeable.files.reader import Arrays


class OrcReader(ColumnarReader):
    def _look(self, source: Any) -> pa.Schema:
        from pyarrow import orc

        self._in_equal_parts((opened := orc.ORCFile(source)).nstripes)
        return opened.schema

    def _blocks(self, source: Any, span: range, paths: list[Path]) -> Iterator[Arrays]:
        from pyarrow import orc

        opened = orc.ORCFile(source)
        for part in span:
            yield from in_blocks(opened.read_stripe(part, columns_of(paths, self.names)), paths)
