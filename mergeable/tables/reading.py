"""From a sketch table in any container to a sheet."""

from collections.abc import Container, Iterator, Sequence
from typing import Any

from mergeable.core.errors import BadTypeError, BadValueError
from mergeable.ingest.batches import Reader
from mergeable.ingest.columns import Column, Table
from mergeable.ingest.objects import ObjectColumn
from mergeable.tables.arrow import holds_cells
from mergeable.tables.sheet import Formats, Sheet, origin_of

_WHOLE = 2**40  # rows


def blocks(table: Any, names: Sequence[Any] | None) -> Iterator[Column]:
    """A table that is in memory as one block, and a stream as several."""
    return (batch.values for batch in Reader(table, {}, names, names or ()).batches(lambda: _WHOLE))


def named_fields(block: Column) -> Table:
    if isinstance(block, ObjectColumn):  # records, which need not all have every field
        records = [record for record in block.to_list() if isinstance(record, dict)]
        return block.select(list(dict.fromkeys(name for record in records for name in record)))
    if (table := block.table()) is None or table.names is None:
        raise BadTypeError("expected a table with named columns")
    return table


def cell_columns(block: Column, by: Sequence[Any], foreign: Container[Any] = ()) -> list[Any]:
    """The names of the binary columns that are no keys, and of those known to be foreign."""
    table = named_fields(block)
    described = zip(table.names or (), table.fields, table.dtypes, strict=True)
    names = [
        name
        for name, f, dtype in described
        if name not in by and (name in foreign or holds_cells(f, dtype))
    ]
    if not names:
        raise BadValueError(f"no column of {list(table.names or ())} holds sketches, as bytes")
    return names


def rolled_blocks(
    blocks: Iterator[Column],
    by: Sequence[Any],
    columns: Sequence[Any],
    partition: int | None = None,
    formats: Formats | None = None,
) -> Iterator[Sheet]:
    """Each block rolled up by itself, or one empty sheet if there are no rows."""
    done = 0
    for block in filter(len, blocks):
        yield Sheet.read(block, by, columns, origin_of(partition, done)).rolled_up(formats)
        done += len(block)
    if not done:
        yield Sheet.empty(columns)
