"""Series whose key `on` is a time, with their rows in its order."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mergeable.core.arrays import Array
from mergeable.tables.axis import Axis
from mergeable.tables.lengths import Length
from mergeable.tables.series import SeriesTable
from mergeable.values.arrow import arrow_numbers


@dataclass(frozen=True)
class Timeline:
    """The rows are sorted by series and then by time. A row whose time is null ends its series."""

    table: SeriesTable
    axis: Axis
    timed: Array  # These are the rows whose time is not null.
    ticks: Array  # Each of those has its time here.

    @staticmethod
    def of(table: SeriesTable) -> "Timeline":
        times = table.keys[table.on]
        axis = Axis(table.on, times.type)
        ticks = axis.ticks(times)
        is_null = arrow_numbers(times.is_null()) > 0
        order = np.lexsort((ticks, is_null, table.series))
        timed = np.flatnonzero(~is_null[order])
        return Timeline(table.take(order), axis, timed, ticks[order[timed]])

    def window_starts(self, window: Length) -> Array:
        """For each row, the first row of its series that lies in (time - window, time].

        As in SQL, a row without a time has only itself in its window.
        """
        known, ranks = np.unique(self.ticks, return_inverse=True)
        first_ranks = np.searchsorted(known, self.axis.window_starts(known, window))[ranks]
        bases = self.table.series[self.timed] * len(known)
        starts = np.arange(len(self.table))
        starts[self.timed] = self.timed[np.searchsorted(bases + ranks, bases + first_ranks)]
        return starts

    def steps(self, step: Length | None) -> tuple[Array, int]:
        """The number of the step of each `timed` row, and that of the whole table's last step.

        The numbers are uint64, and only their differences have a meaning.
        """
        every = self.axis.ticks(self.table.every_on.drop_null())
        last = int(self.axis.steps(every, step)[0].max(initial=0))
        return self.axis.steps(self.ticks, step)[0], last


def step_starts(on: str, step: Length | None, times: pa.Array) -> pa.Array:
    """Each time as the start of its step. Given its first two arguments, this is a `Rekey`."""
    axis = Axis(on, times.type)
    if times.null_count == len(times):
        return times
    known = times.drop_null().unique()
    return axis.steps(axis.ticks(known), step)[1].take(pc.index_in(times, known))
