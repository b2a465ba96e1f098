"""What the lazy questions share: each series comes to one partition, and is asked there."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.dataframe as dd
import pandas as pd

from mergeable.compose.groups.keyed import key_hashes
from mergeable.core import checks
from mergeable.dask import shuffling
from mergeable.dask.frames import as_frame
from mergeable.dask.graph import Graph
from mergeable.dask.leftovers import refuse_leftovers
from mergeable.dask.schema import DaskInput, Dtypes, empty_frame, to_frame
from mergeable.dask.specimens import Specimens
from mergeable.files.parquet.parts import stamp
from mergeable.jobs.parcels import Parcel, rows_by_target
from mergeable.jobs.tables import FAN_IN, Rollup, plan_rollup
from mergeable.tables.arrow import is_binary
from mergeable.tables.lengths import Length, LengthLike
from mergeable.tables.series import (
    Name,
    Names,
    Question,
    Rekey,
    SeriesKeys,
    SeriesTable,
    distinct,
    series_key_names,
    split_keys,
)
from mergeable.tables.sheet import Sheet
from mergeable.tables.windows import rolling_series
from mergeable.values.keys import Keys


def rolling(
    data: object,
    on: Name,
    window: LengthLike,
    by: Names = None,
    columns: Names = None,
    *,
    split_out: int = 1,
    **options: Any,
) -> dd.DataFrame:
    """Lazily, as `mergeable.tables.rolling`. `data` and `options` are as in `aggregate`.

    The result has `split_out` partitions. Each series lies in one of them, in the order of time.
    """
    question = partial(rolling_series, Length.of("window", window))
    return ask_each_series(data, question, on, by, columns, split_out, options)


def ask_each_series(
    data: object,
    question: Question,
    on: Name,
    by: Names,
    columns: Names,
    split_out: int,
    options: Mapping[str, Any],
    rekey: Rekey | None = None,
) -> dd.DataFrame:
    """A question's result as a lazy DataFrame of `split_out` partitions.

    The question must pickle. It is first asked of no rows and no `every_on`, which gives the
    result's columns and raises any error in its arguments at once.
    """
    split_out = checks.integer("split_out", split_out, 1)
    if isinstance(data, dd.DataFrame):
        refuse_leftovers(data)
    source = DaskInput(data, options)
    job, parts = plan_rollup(source, series_key_names(on, by), columns, None)
    schema = job.schema
    keys = SeriesKeys(schema.by.names, schema.by.as_text, rekey, schema.key_types[-1])
    job = replace(job, schema=replace(schema, by=keys))
    steps = _Steps(job, question, {})
    steps = replace(steps, dtypes=steps.result_dtypes(source.dtypes(job.schema)))
    meta = Specimens.of_table(data, parts, {}).attached_to(empty_frame(steps.dtypes))
    graph = Graph(parts.batches, "series", steps, split_out)
    run = graph.name("run").rpartition("-")[2]
    if split_out == 1 or not parts.batches or len(keys.names) == 1:
        last = graph.add(graph.name("ask"), steps.finished, run, *job.add_tree(graph, FAN_IN))
        result = as_frame([graph.result(last)], meta)
        return result if split_out == 1 else result.repartition(npartitions=split_out)
    sources = graph.each("send", steps.sent, graph.partitions, split_out)
    received = shuffling.shuffled(graph.results(sources), split_out)
    result = received.map_partitions(steps.received, run, meta=meta, enforce_metadata=False)
    return result.clear_divisions()


@dataclass(frozen=True)
class _Steps:
    job: Rollup
    question: Question
    dtypes: Dtypes

    def result_dtypes(self, table: Dtypes) -> Dtypes:
        """Those of the question's result, given those of the table. Keys keep theirs."""
        on = self.job.schema.by.names[-1]
        if isinstance(table[on], pd.CategoricalDtype):  # The start of a step may be no category.
            table = table | {on: table[on].categories.dtype}
        names = {str(name): name for name in table}
        dtypes = {}
        for field in self.question(self._table(self.job.nothing().sheet, None)).schema:
            name = names.get(field.name, field.name)
            if name in self.job.schema.by.names:
                dtypes[name] = table[name]
            elif is_binary(field.type):
                dtypes[name] = pd.ArrowDtype(field.type)
            else:
                dtypes[name] = field.type.to_pandas_dtype()
        return dtypes

    def sent(self, batch: Any, index: int, count: int) -> pd.DataFrame:
        """A parcel for each target. Every target also hears of all values of `on`."""
        sheet, parcels = self.job.read(batch, index, count)
        series, on = split_keys(sheet, len(self.job.schema.by.names))
        for parcel, rows in zip(parcels, rows_by_target(key_hashes(series), count), strict=True):
            parcel.sheet = Sheet.concatenate([sheet.take(rows)])
        every_on = Keys.concatenate([distinct(on)])
        return shuffling.addressed([(parcel, every_on) for parcel in parcels], index)

    def received(self, partition: Any, run: str, partition_info: Any = None) -> pd.DataFrame:
        parcels, every_on = zip(*shuffling.opened(partition), strict=True)
        return self._asked(parcels, Keys.concatenate(every_on), run, partition_info["number"])

    def finished(self, run: str, *parcels: Parcel) -> pd.DataFrame:
        return self._asked(parcels, None, run, 0)

    def _asked(
        self, parcels: Sequence[Parcel], every_on: Keys | None, run: str, target: int
    ) -> pd.DataFrame:
        total = self.job.join([self.job.nothing(), *parcels])
        if total.absent:
            raise next(iter(total.absent.values()))
        frame = to_frame(self.question(self._table(total.sheet, every_on)), self.dtypes)
        frame.attrs = stamp(run, target)
        return frame

    def _table(self, sheet: Sheet, every_on: Keys | None) -> SeriesTable:
        schema = self.job.schema
        return SeriesTable.of(sheet, schema.by.names, schema.key_types, every_on)
