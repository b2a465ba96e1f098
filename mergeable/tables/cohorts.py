"""`retention` and `funnel`: how many of the items of one row are in other rows of its series."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import partial
from itertools import pairwise

import numpy as np
import pyarrow as pa

from mergeable.core import checks
from mergeable.core.arrays import Array, ranges, starts
from mergeable.core.errors import BadTypeError, BadValueError, naming
from mergeable.core.warning import holding_warnings, warn_afterwards
from mergeable.engine.keytable import KeyTable
from mergeable.ingest.arrow import from_arrow
from mergeable.tables.arrow import from_integers, to_array
from mergeable.tables.lengths import Length, LengthLike
from mergeable.tables.pieces import MOST_BYTES
from mergeable.tables.series import Name, Names, Rekey, SeriesTable, series_key_names
from mergeable.tables.sets import Sets, Sizes, require_sets
from mergeable.tables.timeline import Timeline, step_starts
from mergeable.values.keys import Keys

_ANSWER_BYTES = 128  # Working out one row of a result takes about so much memory.
_ANSWERS = ("estimate", "lower", "upper")


@holding_warnings()
def retention(
    table: object,
    on: Name,
    column: Name,
    periods: int | Iterable[int],
    by: Names = None,
    step: LengthLike | None = None,
    *,
    new: bool = False,
    confidence: float = 0.95,
) -> pa.Table:
    """Of the items of each step of `on`, a cohort, how many are there `period` steps later.

    The columns are `by`, `on`, `period`, `estimate`, `lower` and `upper`. `on` is where the
    cohort's step starts, and period 0 is the cohort's size. A later step that has no row counts 0.
    One beyond the end of the whole table is not known, so its row is left out.

    Args:
        table: A sketch table. Keys that are in neither `on` nor `by` are rolled up.
        on: A key of dates, times or integers. Rows where it is null are left out.
        column: Cells of `KMV` or `TupleSketch`, or another system's Theta sketches.
        periods: The last period, or a list of those that are wanted, such as `[0, 1, 7, 30]`.
        by: The keys of a series. Items are followed only within their own.
        step: A day, or 1, by default. The rows of a step are merged, so "7d" makes weekly
            cohorts, which start on Mondays, and "1mo" monthly ones.
        new: Whether a cohort has only the items that no earlier row of its series has.
        confidence: The chance that `lower` and `upper` hold a row's true count.

    >>> import mergeable as mg
    >>> from mergeable.tables import aggregate
    >>> visits = {"day": [1, 1, 2, 2, 3], "user": ["ann", "bo", "ann", "cy", "bo"]}
    >>> cube = aggregate(visits, mg.Bundle(users=mg.KMV().on("user")), by="day")
    >>> retention(cube, "day", "users", 2, new=True).to_pandas()
       day  period  estimate  lower  upper
    0    1       0       2.0    2.0    2.0
    1    1       1       1.0    1.0    1.0
    2    1       2       1.0    1.0    1.0
    3    2       0       1.0    1.0    1.0
    4    2       1       0.0    0.0    0.0
    5    3       0       0.0    0.0    0.0
    """
    question = Retention.of(on, column, periods, by, step, new, confidence)
    return question(SeriesTable.read(table, on, by, column, question.rekey(on)))


@holding_warnings()
def funnel(
    table: object,
    on: Name,
    steps: Iterable[object],
    column: Name,
    by: Names = None,
    *,
    confidence: float = 0.95,
) -> pa.Table:
    """For each of the `steps`, how many items are in that step and in all before it.

    It knows nothing of order: a user who bought on Monday and looked on Friday has both looked and
    bought. The columns are `by`, `on`, `estimate`, `lower` and `upper`.

    `on` is the key whose values are the steps, such as an event's name. A step without a row in
    some series has no items there. If it has no row at all, it may be misspelt, so it also gets a
    warning. The other arguments are as in `retention`.

    >>> import mergeable as mg
    >>> from mergeable.tables import aggregate
    >>> events = {"event": ["view", "view", "buy", "buy"], "user": ["ann", "bo", "ann", "cy"]}
    >>> cube = aggregate(events, mg.Bundle(users=mg.KMV().on("user")), by="event")
    >>> funnel(cube, "event", ["view", "buy"], "users")["estimate"].to_pylist()
    [2.0, 1.0]
    """
    question = Funnel.of(on, steps, column, by, confidence)
    return question(SeriesTable.read(table, on, by, column))


@dataclass(frozen=True)
class Retention:
    """The question that `retention` asks of a table whose rows have been merged into steps."""

    column: Name
    periods: int | tuple[int, ...]  # This is the last period, or else all of them, ascending.
    step: Length | None
    new: bool
    confidence: float

    @staticmethod
    def of(
        on: Name,
        column: Name,
        periods: int | Iterable[int],
        by: Names,
        step: LengthLike | None,
        new: bool,
        confidence: float,
    ) -> "Retention":
        _check_names(on, column, by, ("period", *_ANSWERS))
        wanted: int | tuple[int, ...]
        if isinstance(periods, str) or not isinstance(periods, Iterable):
            wanted = checks.integer("periods", periods, 0)
        elif not (wanted := tuple(sorted({checks.integer("periods", p, 0) for p in periods}))):
            raise BadValueError("periods is an empty list")
        length = None if step is None else Length.of("step", step)
        confidence = checks.fraction("confidence", confidence)
        return Retention(column, wanted, length, bool(new), confidence)

    def rekey(self, on: Name) -> Rekey:
        return partial(step_starts, str(on), self.step)

    @holding_warnings()
    def __call__(self, table: SeriesTable) -> pa.Table:
        timeline = Timeline.of(table)
        rows = timeline.timed
        series = timeline.table.series[rows]
        steps, last_step = timeline.steps(self.step)
        counts, periods = self._known_periods(last_step - steps)
        bounds = starts(counts)
        cells = timeline.table.cells(self.column)
        require_sets(cells)
        costs = timeline.table.sheet.cells[self.column].lengths()[rows] + _ANSWER_BYTES * counts
        answers = np.zeros((len(_ANSWERS), len(periods)))
        for start, stop in _pieces(series, costs):
            own = slice(start, stop)
            numbers = series[own] - series[start]
            ours = np.repeat(np.arange(stop - start), counts[own])
            theirs = _later_rows(numbers, steps[own], ours, periods[bounds[start] : bounds[stop]])
            found = np.flatnonzero(theirs >= 0)
            active = Sets.open(cells, rows[own], numbers)
            cohorts = active.newcomers(numbers) if self.new else active
            sizes = cohorts.shared_with(active, ours[found], theirs[found])
            in_period_0 = np.flatnonzero((ours == theirs)[found])
            sizes.put(in_period_0, cohorts.sizes.take(ours[found[in_period_0]]))
            answers[:, bounds[start] + found] = sizes.answers(self.confidence)
        keys = timeline.table.keys_at(np.repeat(rows, counts))
        return _result(keys | {"period": from_integers(periods)}, answers)

    def _known_periods(self, steps_left: Array) -> tuple[Array, Array]:
        """How many periods of each cohort lie within the table, and all those periods."""
        last = self.periods if isinstance(self.periods, int) else self.periods[-1]
        reach = np.minimum(steps_left, last).astype(np.int64)
        if isinstance(self.periods, int):
            return reach + 1, ranges(np.zeros_like(reach), reach + 1)
        counts = np.searchsorted(self.periods, reach, "right")
        return counts, np.array(self.periods)[ranges(np.zeros_like(counts), counts)]


def _later_rows(series: Array, steps: Array, rows: Array, periods: Array) -> Array:
    """The row that is so many steps after each of the `rows` in its series, or else -1."""
    wanted = steps[rows] + periods.astype(np.uint64)
    known, ranks = np.unique(steps, return_inverse=True)
    bases = series * len(known)
    found = np.searchsorted(bases + ranks, bases[rows] + np.searchsorted(known, wanted))
    found = np.minimum(found, len(steps) - 1)
    return np.where((series[found] == series[rows]) & (steps[found] == wanted), found, -1)


@dataclass(frozen=True)
class Funnel:
    """The question that `funnel` asks."""

    column: Name
    steps: tuple[object, ...]
    confidence: float

    @staticmethod
    def of(
        on: Name, steps: Iterable[object], column: Name, by: Names, confidence: float
    ) -> "Funnel":
        _check_names(on, column, by, _ANSWERS)
        if isinstance(steps, str | bytes | set | frozenset) or not isinstance(steps, Iterable):
            raise BadTypeError(f"steps takes a list of values of {on!r}, not {steps!r}")
        question = Funnel(column, tuple(steps), checks.fraction("confidence", confidence))
        if not question.steps:
            raise BadValueError("steps is an empty list")
        if len(question._numbered_steps()) < len(question.steps):
            raise BadValueError(
                f"steps has a value twice: {list(question.steps)}; a sketch cannot tell whether "
                "an item came more than once"
            )
        return question

    @holding_warnings()
    def __call__(self, table: SeriesTable) -> pa.Table:
        *by, on = table.keys
        numbered = self._numbered_steps()
        values = self._values(numbered.keys(), table)
        self._warn_of_unknown_steps(numbered, table)
        cells = table.cells(self.column)
        require_sets(cells)

        firsts = np.unique(table.series, return_index=True)[1]
        count = len(firsts) if by else 1  # As in SQL, a table without keys is always one series.
        width = len(self.steps)
        grid = np.full(count * width, -1)  # This has the row of each step of each series.
        costs = np.full(len(grid), _ANSWER_BYTES)
        steps = numbered.find(from_arrow(table.keys[on]).keys())
        rows = np.flatnonzero(steps >= 0)
        places = table.series[rows] * width + steps[rows]
        grid[places] = rows
        costs[places] += table.sheet.cells[self.column].lengths()[rows]
        series = np.arange(len(grid)) // width
        answers = np.zeros((len(_ANSWERS), len(grid)))
        for start, stop in _pieces(series, costs):
            sets = Sets.open(cells, grid[start:stop], series[start:stop] - series[start])
            for step, sizes in enumerate(_narrowing(sets, width)):
                answers[:, start + step : stop : width] = sizes.answers(self.confidence)
        keys = table.keys_at(firsts[series]) if by else {}
        return _result(
            keys | {on: values.take(from_integers(np.arange(len(grid)) % width))}, answers
        )

    def _numbered_steps(self) -> KeyTable:
        numbered = KeyTable()
        with naming("steps"):
            numbered.intern(Keys.of_objects(list(self.steps)))
        return numbered

    def _values(self, steps: Keys, table: SeriesTable) -> pa.Array:
        """The steps in the type of `on`."""
        kind = table.keys[table.on].type
        try:
            return to_array(steps, None if pa.types.is_null(kind) else kind, "steps")
        except BadTypeError:
            raise BadTypeError(
                f"on={table.on!r} holds {kind}, which does not fit the steps {list(self.steps)}"
            ) from None

    def _warn_of_unknown_steps(self, numbered: KeyTable, table: SeriesTable) -> None:
        if not len(table.every_on):
            return
        known = numbered.find(from_arrow(table.every_on).keys())
        for number in np.setdiff1d(np.arange(len(self.steps)), known):
            step = self.steps[number]
            hint = ""
            if isinstance(step, str):
                names = table.every_on.drop_null()[:1000].to_pylist()
                hint = "".join(f"; did you mean {n!r}?" for n in get_close_matches(step, names, 1))
            problem = f"no row has {step!r} in {table.on!r}, so the funnel is 0 from there on{hint}"
            warn_afterwards(problem, UserWarning)


def _narrowing(sets: Sets, width: int) -> Iterator[Sizes]:
    """For each step, how many items get that far. Each series has `width` sets, one for a step."""
    firsts = np.arange(0, len(sets), width)
    remaining = sets.take(firsts)
    yield remaining.sizes
    for step in range(1, width):
        remaining = remaining.within(sets.take(firsts + step))
        yield remaining.sizes


def _pieces(series: Array, costs: Array) -> Iterator[tuple[int, int]]:
    """Ranges of rows that have whole series, given each row's series and its cost in bytes."""
    firsts = np.flatnonzero(np.diff(series, prepend=-1))
    cuts = np.unique(starts(costs)[firsts] // MOST_BYTES, return_index=True)[1]
    return pairwise([*firsts[cuts].tolist(), len(series)])


def _check_names(on: Name, column: Name, by: Names, taken: Sequence[str]) -> None:
    if not isinstance(column, Name):
        raise BadTypeError(f"column takes the name of one column of cells, not {column!r}")
    for name in series_key_names(on, by):
        if name in taken:
            raise BadValueError(f"the key {name!r} is also a column of the result; rename it")


def _result(keys: dict[str, pa.Array], answers: Array) -> pa.Table:
    """`pa.array` would import pandas."""
    buffers = ([None, pa.py_buffer(row)] for row in answers)
    columns = (pa.Array.from_buffers(pa.float64(), answers.shape[1], each) for each in buffers)
    return pa.Table.from_pydict(keys | dict(zip(_ANSWERS, columns, strict=True)))
