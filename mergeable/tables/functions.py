"""The public functions."""

from typing import Any

import numpy as np
import pyarrow as pa

from mergeable.core import checks
from mergeable.core.errors import BadTypeError, LengthError
from mergeable.core.warning import holding_warnings
from mergeable.ingest.batches import Reader
from mergeable.ingest.containers import open_source
from mergeable.ingest.table import Table
from mergeable.interop.formats import cell_format
from mergeable.protocol.sketch import Sketch
from mergeable.tables.building import Builder, as_plan, blank_cells
from mergeable.tables.cells import Cells
from mergeable.tables.combining import combine_cells
from mergeable.tables.keys import KeyColumns
from mergeable.tables.measures import note_measures
from mergeable.tables.packing import cells_to_arrow, sketch_cells
from mergeable.tables.reading import SheetReader, key_types
from mergeable.tables.sheet import (
    column_formats,
    column_names,
    require_distinct,
    require_formatted,
)
from mergeable.tables.writing import to_table
from mergeable.values.keys import Keys
from mergeable.values.kinds import Kind


@holding_warnings()
def aggregate(table: Any, plan: Sketch, by: Any) -> pa.Table:
    """One row for each key, in their order, with a cell for each member of the plan.

    Args:
        table: Any table or stream of rows that `update` takes.
        plan: An empty `Bundle` of bound sketches. A lone sketch gives one column, "sketch".
        by: The name of a key column, or a list of them. Null keys form a group.
    """
    by = column_names("by", by)
    return aggregate_rows(table, as_plan(plan, by), by)


def aggregate_rows(table: Any, plan: Any, by: list[Any]) -> pa.Table:
    """As `aggregate`, for a plan that has been checked, with its random streams as they are."""
    builder = Builder(plan, KeyColumns(tuple(by)))
    types = [None] * len(by)
    for block in builder.blocks(Reader(table, {}, builder.columns, builder.fields)):
        builder.add(block)
        types = key_types(block, by)
    sheet = builder.sheet()
    return to_table(sheet if by else sheet.or_one_row(blank_cells(plan)), by, types)


@holding_warnings()
def rollup(table: Any, by: Any = None, columns: Any = None, *, formats: Any = None) -> pa.Table:
    """Merge the cells of the rows that have equal keys, or without `by`, of all rows.

    `columns` names the cells; by default, every binary column, or if there is none, those that hold
    cells as text. Others are left out, with a note if they look like measures: keep those as
    `Moments`. Null cells are skipped. A cell that is damaged or does not merge is an error that
    names its column and row.

    Theta and HLL cells from other systems are recognised. For other foreign cells, `formats` says
    what each column has, as in `{"latency": "kll:float64"}`. The result's cells are ours.
    """
    by, names = column_names("by", by), column_names("columns", columns)
    require_distinct(by, names)
    reader = SheetReader(KeyColumns(tuple(by)), names, column_formats(formats))
    sheet = reader.rolled_up(table)
    if reader.absent:
        raise next(iter(reader.absent.values()))
    if reader.absent is not None:
        require_formatted(reader.formats, list(sheet.cells))
    note_measures(reader.dtypes, by, sheet.cells)
    return to_table(sheet if by else sheet.or_one_row({}), by, reader.key_types)


@holding_warnings()
def query(cells: Any, name: str, *arguments: Any) -> pa.Array:
    """For each cell, the answer of its sketch's method or property of this name.

    An answer with parts, such as bounds, is a struct, and one with many entries is a list. It is
    null for a null cell, and where the sketch has none, as an empty `KLL` has no median.
    """
    from mergeable.tables.answers import answer_cells  # That module needs pandas.

    return answer_cells(Cells(_column(cells), "row {}".format), name, arguments)


@holding_warnings()
def combine(a: Any, b: Any, operator: str) -> pa.Array:
    """The cells of `a | b`, `a & b` or `a - b`, row by row. Either may be one sketch, for all rows.

    "|" merges any sketches; the others need ones that have them, such as `KMV`. A null cell stands
    for an empty sketch, as after an outer join, and only two nulls give a null. For `DDSketch`, "-"
    gives what `a` has gained since `b`, which is nothing where `a` is null.
    """
    checks.choice("operator", operator, ("|", "&", "-"))
    first, second = _column(a), _column(b)
    if _is_one(a) != _is_one(b):
        everywhere = np.zeros(second.size if _is_one(a) else first.size, np.int64)
        first = first.take(everywhere) if _is_one(a) else first
        second = second.take(everywhere) if _is_one(b) else second
    if first.size != second.size:
        raise LengthError(f"the columns differ in length: {first.size} and {second.size}")
    return cells_to_arrow(combine_cells(first, second, operator))


def import_cells(cells: Any, format: str) -> pa.Array:
    """Another system's sketches as cells. Nulls, and cells that are ours already, stay.

    `format` is one of those in docs/exchange.md, such as "hll", "kll:float64" or "otlp".

    >>> import mergeable as mg
    >>> theirs = export_cells([mg.KLL().update([3, 1, 4]).serialize(), None], "kll:int64")
    >>> query(import_cells(theirs, "kll:int64"), "max").to_pylist()
    [4, None]
    """
    foreign = cell_format(format)
    return cells_to_arrow(
        Cells(_column(cells, foreign.in_struct), "row {}".format, foreign).imported()
    )


def export_cells(cells: Any, format: str) -> pa.Array:
    """Cells in another system's `format`, which is as in `import_cells`. Nulls stay."""
    foreign = cell_format(format)
    return cells_to_arrow(Cells(_column(cells), "row {}".format).written(foreign))


def _is_one(cells: Any) -> bool:
    return isinstance(cells, Sketch | bytes)


def _column(cells: Any, in_struct: bool = False) -> Keys:
    if _is_one(cells):
        return (
            Keys.of_pairs([(Kind.BYTES, cells)]) if type(cells) is bytes else sketch_cells([cells])
        )
    column = open_source(cells).read(2**62)
    is_struct = in_struct and isinstance(column, Table) and len(column.fields) > 1
    if isinstance(column, Table) and not is_struct:  # A DuckDB result is a table of one column.
        if len(column.fields) != 1:
            raise BadTypeError(f"expected one column of cells, not a table of {len(column.fields)}")
        column = column.fields[0]
    return column.keys() if len(column) else Keys.of_nulls(0)
