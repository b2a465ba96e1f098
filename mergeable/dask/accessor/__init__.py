"""The `.sketch` accessor on pandas and dask Series and DataFrames."""

from typing import Any

import pandas as pd
from dask.dataframe import extensions

from mergeable.core import checks
from mergeable.core.errors import BadValueError
from mergeable.dask.accessor import cells
from mergeable.dask.accessor.jobs import Distinct, Sample, Top
from mergeable.dask.accessor.quantiles import Quantiles
from mergeable.dask.accessor.selection import Selection
from mergeable.distinct.hyperloglog import HyperLogLog
from mergeable.frequency.misragries import MisraGries
from mergeable.ingest.batches import query_fractions
from mergeable.quantiles.kll import KLL
from mergeable.quantiles.tails import reach_a_tail
from mergeable.sampling.reservoir import Reservoir


class SketchAccessor:
    """Approximate answers shaped like pandas' exact ones. On dask data, each is a `Delayed`,
    but for the calls on cells, which give dask Series.

    On a DataFrame, `columns` chooses one column or a list. `by` gives an answer for each group, and
    takes what `groupby` takes, as do the keywords `level`, `sort`, `observed` and `dropna`. Unlike
    there, `dropna` is False by default, so that null keys form a group.

    >>> visits = pd.DataFrame({"page": ["/", "/", "/help"], "user": [1, 2, 1]})
    >>> visits["user"].sketch.distinct()
    2
    >>> visits.sketch.distinct("user", by="page").to_dict()
    {'/': 2, '/help': 1}
    """

    def __init__(self, data: Any) -> None:
        self._data = data

    def distinct(
        self, columns: Any = None, *, by: Any = None, precision: int = 14, **grouping: Any
    ) -> Any:
        """The number of distinct values in each column, as `nunique` gives it, by HyperLogLog."""
        chosen = Selection(self._data, columns, by, grouping)
        return Distinct(chosen.layout, HyperLogLog(precision)).run(chosen.frame)

    def top(
        self,
        n: int = 10,
        columns: Any = None,
        *,
        by: Any = None,
        k: int | None = None,
        **grouping: Any,
    ) -> Any:
        """The `n` most frequent values, or rows of `columns`, by Misra-Gries with `k` counters.

        Returns a DataFrame of `estimate`, `lower` and `upper`, indexed by item.
        """
        chosen = Selection(self._data, columns, by, grouping)
        n = checks.integer("n", n, 0)
        sketch = MisraGries(max(1000, 10 * n) if k is None else k)
        return Top(chosen.layout, sketch, n).run(chosen.frame)

    def quantiles(
        self, qs: Any = 0.5, columns: Any = None, *, by: Any = None, k: int = 200, **grouping: Any
    ) -> Any:
        """Quantiles of each column of numbers or times, as `quantile` gives them, by KLL.

        Each is a value of the column, never one between two, unless some of `qs` is in the outer
        tenths. Then a `DDSketch` keeps those of numbers and durations within 1.1% of the truth.
        By key, a pandas object of up to 2^25 rows needs no sketch, and its answers are exact.
        """
        chosen = Selection(self._data, columns, by, grouping, quantities=True)
        fractions, many = query_fractions("qs", qs)
        if many and not len(fractions):
            raise BadValueError("qs is empty")
        wanted = tuple(fractions.tolist())
        job = Quantiles(chosen.layout, KLL(k), wanted, many, reach_a_tail(wanted))
        return job.run(chosen.frame)

    def sample(
        self,
        n: int,
        weights: Any = None,
        seed: int | None = None,
        *,
        by: Any = None,
        **grouping: Any,
    ) -> Any:
        """Exactly `n` rows, or `n` of each group, or all if there are fewer, with their index.

        `weights` is a column's name, or a Series with the same index.
        """
        chosen = Selection(self._data, None, by, grouping, whole_rows=True, weights=weights)
        return Sample(chosen.layout, Reservoir(checks.integer("n", n, 1), seed)).run(chosen.frame)

    def query(self, name: str, *arguments: Any, dtype: Any = None) -> Any:
        """For a Series of cells: a Series of their answers, as `mergeable.tables.query` gives them.

        dask must know the dtype beforehand. Where that depends on the cells, and they are not from
        `aggregate` or `rollup`, the first partition is computed at once. `dtype` spares that.
        """
        return cells.query(self._data, name, arguments, dtype)

    def combine(self, other: Any, operator: str) -> Any:
        """For a Series of cells: `|`, `&` or `-` with those of equal index, or with one sketch."""
        return cells.combine(self._data, other, operator)

    def import_cells(self, format: str) -> Any:
        """For a Series of another system's sketches, in a format such as "kll:float64": cells."""
        return cells.convert(self._data, "import_cells", format)

    def export_cells(self, format: str) -> Any:
        """For a Series of cells: sketches in another system's format, such as "hll"."""
        return cells.convert(self._data, "export_cells", format)


for _register in (
    pd.api.extensions.register_series_accessor,
    pd.api.extensions.register_dataframe_accessor,
    extensions.register_series_accessor,
    extensions.register_dataframe_accessor,
):
    _register("sketch")(SketchAccessor)
