"""The type of a lazy query's answers, which dask must know before anything runs.

The type depends on the cells: the median of a column of times is a time. So a few cells are asked
first. These are the specimens. A table from `aggregate` or `rollup` can make them without being
computed itself, and it carries the means in the `attrs` of its empty pandas frame.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import dask.dataframe as dd
import numpy as np
import pyarrow as pa
from dask.dataframe.dispatch import meta_nonempty
from dask.delayed import Delayed, delayed

from mergeable import tables
from mergeable.core.errors import SketchError
from mergeable.dask.private import empty_like
from mergeable.ingest.batches import Reader
from mergeable.ingest.containers import is_batch
from mergeable.jobs.describing import common_type
from mergeable.jobs.inputs import Partitions
from mergeable.protocol.parts import named_columns, read_columns
from mergeable.tables.arrow import arrow_type
from mergeable.tables.building import Builder
from mergeable.tables.cells import Cells
from mergeable.tables.keys import KeyColumns
from mergeable.tables.packing import cells_to_arrow
from mergeable.tables.sheet import Formats
from mergeable.values.keys import Keys

_ATTRIBUTE = "mergeable"
_ROWS = 2**14  # So many rows of a partition go into a specimen.
_CELLS = 256  # So many cells of a partition are asked.
_PARTITIONS = 8  # So many partitions are looked at, at most.


class Specimens(dict[Any, Any]):
    """Gives, for the name of a column, arrays of cells like those that the column will hold.

    Arrow writes a frame's `attrs` as JSON, and dask sends them to workers. To both, this is an
    empty dict.
    """

    def __init__(self, find: Callable[[Any], Iterator[pa.Array]]) -> None:
        self.find = find

    def __deepcopy__(self, memo: object) -> "Specimens":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, ()

    def attached_to(self, meta: Any) -> Any:
        meta.attrs = {_ATTRIBUTE: self}
        return meta

    @staticmethod
    def of_plan(plan: Any, data: Any, parts: Partitions) -> "Specimens":
        """The plan's sketches of made-up rows, or else of real rows of the first partitions."""

        def find(name: Any) -> Iterator[pa.Array]:
            if isinstance(data, dd.DataFrame):
                wanted = data if read_columns(plan) is None else data[named_columns(plan)]
                rows = meta_nonempty(empty_like(wanted))
                if all(map(_tells_its_values, rows.dtypes)):
                    with suppress(SketchError):
                        yield _built(_with_nanoseconds(rows[:1]), plan, name)
            yield from _in_first(parts.batches, _built, plan, name)

        return Specimens(find)

    @staticmethod
    def of_table(data: Any, parts: Partitions, formats: Formats) -> "Specimens":
        """The specimens of a table that is rolled up, or else its first cells."""

        def find(name: Any) -> Iterator[pa.Array]:
            if isinstance(data, dd.DataFrame):
                yield from _carried(data, name)
            yield from _in_first(parts.batches, _first_cells, name, formats)

        return Specimens(find)


def answer_type(cells: Any, query: str, arguments: tuple[Any, ...]) -> pa.DataType:
    """The Arrow type of a query's answers for a dask Series of cells."""
    if query in ("n", "nulls"):
        return pa.int64()
    if query == "estimate" and not arguments:
        return pa.float64()
    kind = pa.null()
    # If the cells or the query are at fault, the error comes when they are computed, with its row.
    with suppress(SketchError), warnings.catch_warnings(action="ignore"):
        for specimen in _specimens(cells):
            kind = common_type(kind, tables.query(specimen, query, *arguments).type) or kind
            if _is_complete(kind):
                break
    if pa.types.is_null(kind):
        return pa.list_(pa.float64()) if any(map(is_batch, arguments)) else pa.float64()
    return kind


def widened(answers: pa.Array, kind: pa.DataType) -> pa.Array:
    """A partition's answers in the expected type, if that holds all that their own type does."""
    if answers.type != kind and common_type(kind, answers.type) == kind:
        with suppress(pa.ArrowException):
            return answers.cast(kind)
    return answers


def _specimens(cells: Any) -> Iterator[pa.Array]:
    has_own = False
    for specimen in _carried(cells, cells.name):
        has_own = True
        yield specimen
    if not has_own:
        yield from _in_first(cells.to_frame("cells").to_delayed(), _first_cells, "cells", {})


def _carried(frame: Any, name: Any) -> Iterator[pa.Array]:
    specimens = empty_like(frame).attrs.get(_ATTRIBUTE)
    if isinstance(specimens, Specimens):
        with suppress(KeyError):  # The column has been renamed.
            yield from specimens.find(name)


def _in_first(batches: list[Delayed], make: Callable[..., Any], *shared: Any) -> Iterator[pa.Array]:
    for batch in batches[:_PARTITIONS]:
        yield delayed(make)(batch, *shared).compute()


def _built(batch: Any, plan: Any, name: Any) -> pa.Array:
    builder = Builder(plan, KeyColumns(()))
    reader = Reader(batch, {}, builder.columns, builder.fields, patient=True)
    if (first := next(reader.batches(lambda: _ROWS), None)) is not None:
        builder.add(first.values)
    return cells_to_arrow(builder.sheet().cells[name])


def _first_cells(batch: Any, name: Any, formats: Formats) -> pa.Array:
    values = Keys.of_nulls(0)
    if (first := next(Reader(batch, {}, [name]).batches(), None)) is not None:
        values = first.values.select([name]).fields[0].as_text().keys()
        values = values.take(np.flatnonzero(values.all_kinds())[:_CELLS])
    return cells_to_arrow(Cells(values, "row {}".format, formats.get(name)).imported())


def _with_nanoseconds(rows: Any) -> Any:
    """Answers have nanoseconds only if some value does, and dask makes up whole days."""
    rows = rows.copy()
    for place, dtype in enumerate(rows.dtypes):
        if dtype.kind in "Mm" and getattr(arrow_type(dtype), "unit", None) == "ns":
            rows.isetitem(place, rows.iloc[:, place] + np.timedelta64(1, "ns"))
    return rows


def _tells_its_values(dtype: Any) -> bool:
    """Objects can be anything, and dask calls unknown categories text whatever they are."""
    return not hasattr(dtype, "categories") and arrow_type(dtype) is not None


def _is_complete(kind: pa.DataType) -> bool:
    """Whether a type has no part that is unknown, as the items of an empty list are."""
    parts = (kind.field(index).type for index in range(kind.num_fields))
    return not pa.types.is_null(kind) and all(map(_is_complete, parts))
