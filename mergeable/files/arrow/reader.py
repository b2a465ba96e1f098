"""Arrow reads these formats a whole batch at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyarrow as pa

from mergeable.files.columnar import ColumnarReader, Path, columns_of, in_blocks
from mergeable.files.reader import Arrays


class IpcReader(ColumnarReader):
    """Arrow's own file format, which is also Feather's since its second version."""

    def _look(self, source: Any) -> pa.Schema:
        opened = pa.ipc.open_file(source)
        self._in_equal_parts(opened.num_record_batches)
        return opened.schema

    def _blocks(self, source: Any, span: range, paths: list[Path]) -> Iterator[Arrays]:
        wanted = set(columns_of(paths, self.names))
        places = [place for place, name in enumerate(self.names) if name in wanted]
        options = pa.ipc.IpcReadOptions(use_threads=False, included_fields=places)
        opened = pa.ipc.open_file(source, options=options)
        for part in span:
            yield from in_blocks(_validated(opened.get_batch(part)), paths)


class StreamReader(ColumnarReader):
    """Arrow's stream format, which can come through a pipe."""

    @contextmanager
    def _open(self) -> Iterator[Any]:
        yield None

    def _look(self, source: Any) -> pa.Schema:
        with self.file.open() as (stream, _):
            return pa.ipc.open_stream(stream).schema

    def _blocks(self, source: Any, span: range, paths: list[Path]) -> Iterator[Arrays]:
        with self.file.open(at_length=True) as (stream, _):
            for batch in pa.ipc.open_stream(stream):
                yield from in_blocks(_validated(batch.select(columns_of(paths, self.names))), paths)


class FeatherReader(ColumnarReader):
    """Feather's first version, which has no parts."""

    def _look(self, source: Any) -> pa.Schema:
        return self._read(source, None).schema

    def _blocks(self, source: Any, span: range, paths: list[Path]) -> Iterator[Arrays]:
        for batch in self._read(source, columns_of(paths, self.names)).to_batches():
            yield from in_blocks(_validated(batch), paths)

    def _read(self, source: Any, columns: list[str] | None) -> pa.Table:
        from pyarrow import feather

        return feather.read_table(source, columns)


def _validated(batch: pa.RecordBatch) -> pa.RecordBatch:
    """These formats store offsets as they lie in memory, and kernels trust them."""
    batch.validate(full=True)
    return batch
