"""Sketches inside dask's own `groupby().agg(...)`."""

import secrets
from dataclasses import dataclass
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd

from mergeable.compose.combinator import blank_like
from mergeable.core.errors import NotMergeableError
from mergeable.ingest.containers import open_source
from mergeable.ingest.numpy import NumpyColumn
from mergeable.ingest.table import Table
from mergeable.protocol.parts import leaves
from mergeable.protocol.sketch import Sketch
from mergeable.tables import query as query_cells
from mergeable.tables.arrow import to_series
from mergeable.tables.building import Builder, as_plan
from mergeable.tables.keys import KeyColumns
from mergeable.tables.packing import cells_to_arrow, placed
from mergeable.tables.sheet import Sheet
from mergeable.values.keys import Keys
from mergeable.values.kinds import Kind


def aggregation(
    sketch: Sketch, query: str | None = None, *arguments: Any, name: str | None = None
) -> Any:
    """A `dask.dataframe.Aggregation`, to stand beside "sum" and "mean" in `groupby().agg(...)`.

    It gives each group the answer to a query of a sketch of its column, or without a query, the
    sketch as a cell. `name` labels it in a list of aggregations; by default, it is the query.

    >>> import mergeable as mg
    >>> visits = dd.from_dict({"page": ["/", "/", "/"], "user": [1, 1, 2], "ms": [3, 4, 5]}, 2)
    >>> distinct = aggregation(mg.HyperLogLog(), "estimate")
    >>> visits.groupby("page").agg({"user": distinct, "ms": "sum"}).compute().to_dict("list")
    {'user': [2.0], 'ms': [12]}
    """
    steps = _Steps(blank_like(sketch), query, arguments)
    if sketch.merge_kind != "commutative":
        raise NotMergeableError(
            f"groupby merges in any order, and this sketch is {sketch.merge_kind}; "
            "use mergeable.dask.aggregate"
        )
    return dd.Aggregation(name or query or "sketch", steps.sketch, steps.merge, steps.answer)


@dataclass(frozen=True)
class _Steps:
    blank: Sketch
    query: str | None
    arguments: tuple[Any, ...]

    def sketch(self, groups: Any) -> Any:
        rows, numbers, values = _numbered(groups)
        plan = as_plan(self.blank._child(self._stream(groups.obj)).on("value"), ["group"])
        builder = Builder(plan, KeyColumns(("group",)))
        builder.add(Table(len(rows), [NumpyColumn(numbers), values], ["group", "value"]))
        return _by_group(builder.sheet(), groups)

    def merge(self, groups: Any) -> Any:
        rows, numbers, values = _numbered(groups)
        sheet = Sheet(Keys.of_words(Kind.INT, numbers), {"sketch": values.keys()}, rows)
        return _by_group(sheet.rolled_up(), groups)

    def answer(self, cells: Any) -> Any:
        if self.query is None:
            return cells
        return to_series(query_cells(cells, self.query, *self.arguments), cells.index)

    def _stream(self, values: Any) -> int:
        """dask does not say which partition this is, so a seeded one goes by its rows."""
        if self.blank._child(0) == self.blank._child(1):
            return 0
        if any(getattr(leaf, "seed", 0) is None for leaf in leaves(self.blank)):
            return secrets.randbits(63)
        return int(pd.util.hash_pandas_object(values).to_numpy().sum()) >> 1


def _numbered(groups: Any) -> tuple[Any, Any, Any]:
    """The rows that are in a group, their groups' numbers, and their values."""
    numbers = groups.ngroup().fillna(-1).to_numpy(np.int64)
    rows = np.flatnonzero(numbers >= 0)
    values = open_source(groups.obj).read(len(numbers))
    return rows, numbers[rows], values if len(rows) == len(numbers) else values.take(rows)


def _by_group(sheet: Sheet, groups: Any) -> Any:
    """`ngroup` numbers only the groups that have rows. The others get null cells."""
    sizes = groups.size()
    order = np.argsort(sheet.keys.words())
    cells = placed(len(sizes), [(np.flatnonzero(sizes), sheet.cells["sketch"].take(order))])
    return to_series(cells_to_arrow(cells), sizes.index)
