"""`retention` and `funnel`, lazily."""

from collections.abc import Iterable
from typing import Any

import dask.dataframe as dd

from mergeable.dask.series import ask_each_series
from mergeable.tables.cohorts import Funnel, Retention
from mergeable.tables.lengths import LengthLike
from mergeable.tables.series import Name, Names


def retention(
    data: object,
    on: Name,
    column: Name,
    periods: int | Iterable[int],
    by: Names = None,
    step: LengthLike | None = None,
    *,
    new: bool = False,
    confidence: float = 0.95,
    split_out: int = 1,
    **options: Any,
) -> dd.DataFrame:
    """Of the items of each step of `on`, how many are there `period` steps later.

    This is `mergeable.tables.retention` as a lazy DataFrame, of anything that `rollup` takes. With
    `split_out` above 1, each partition has whole series, and no worker holds them all.
    """
    question = Retention.of(on, column, periods, by, step, new, confidence)
    return ask_each_series(data, question, on, by, column, split_out, options, question.rekey(on))


def funnel(
    data: object,
    on: Name,
    steps: Iterable[object],
    column: Name,
    by: Names = None,
    *,
    confidence: float = 0.95,
    split_out: int = 1,
    **options: Any,
) -> dd.DataFrame:
    """For each of the `steps`, how many items are in that step and in all before it.

    It knows nothing of the order in which an item came to them. This is `mergeable.tables.funnel`
    as a lazy DataFrame, and takes `data` and `split_out` as `retention` does.
    """
    question = Funnel.of(on, steps, column, by, confidence)
    return ask_each_series(data, question, on, by, column, split_out, options)
