"""`rolling`: each row's cells, merged with those of the time before it."""

from functools import partial

import pyarrow as pa

from mergeable.core.warning import holding_warnings
from mergeable.tables.lengths import Length, LengthLike
from mergeable.tables.series import Name, Names, SeriesTable
from mergeable.tables.sliding import merge_windows
from mergeable.tables.timeline import Timeline
from mergeable.tables.writing import with_cells


@holding_warnings()
def rolling(
    table: object, on: Name, window: LengthLike, by: Names = None, columns: Names = None
) -> pa.Table:
    """For each row's key, the merge of the cells in (`on` - `window`, `on`].

    The window goes by time and not by rows, so days may be missing. The result has a row for each
    key of `by` and `on`, in their order; other keys are rolled up. A row whose time is null keeps
    its own cells.

    Args:
        table: A sketch table. A dask DataFrame, such as a store's, is computed first.
        on: The name of a key of dates, times or integers.
        window: Text such as "28d", "1w", "6h" or "1mo", a timedelta, or for integers, an integer.
            With a time zone, days, weeks and months follow its calendar, and hours are elapsed.
        by: The keys whose values each have a series of their own. Null keys form one too.
        columns: The columns of cells; by default, every binary column.

    >>> import mergeable as mg
    >>> from mergeable.tables import aggregate, query
    >>> visits = {"day": [1, 2, 2, 5], "user": ["ann", "ann", "bo", "cy"]}
    >>> cube = aggregate(visits, mg.Bundle(users=mg.KMV().on("user")), by="day")
    >>> query(rolling(cube, on="day", window=3)["users"], "estimate").to_pylist()
    [1.0, 2.0, 1.0]
    """
    length = Length.of("window", window)
    return rolling_series(length, SeriesTable.read(table, on, by, columns))


def rolling_series(window: Length, series: SeriesTable) -> pa.Table:
    timeline = Timeline.of(series)
    firsts = timeline.window_starts(window)
    sheet = timeline.table.sheet
    cells = {
        name: merge_windows(column, partial(sheet.place, name), firsts)
        for name, column in sheet.cells.items()
    }
    return with_cells(timeline.table.keys, cells)
