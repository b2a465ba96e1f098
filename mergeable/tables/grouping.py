"""`grouping_sets`: several roll-ups of one table, as one table."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from mergeable.core.errors import BadTypeError, BadValueError
from mergeable.core.warning import holding_warnings
from mergeable.tables.keys import KeyColumns
from mergeable.tables.series import Name, Names, read_rolled_up
from mergeable.tables.sheet import Sheet, column_names
from mergeable.tables.writing import to_table
from mergeable.values.keys import Keys
from mergeable.values.kinds import Kind

GROUPING = "grouping"
_MOST_KEYS = 63  # Each has a bit in an int64.


@holding_warnings()
def grouping_sets(table: object, sets: Iterable[Names], columns: Names = None) -> pa.Table:
    """Several roll-ups at once, each made from the smallest finer one.

    As in SQL, a key that is rolled up is null, and the column "grouping" tells that from a null
    key. It has a bit for each key, set where that is rolled up. The keys come in the order in which
    `sets` first names them, and the last has the lowest bit. Totals follow their parts.

    Args:
        table: A sketch table. A dask DataFrame, such as a store's, is computed first.
        sets: The keys of each roll-up, as in `[["day", "page"], ["day"], []]`.
        columns: The columns of cells; by default, every binary column.

    >>> import mergeable as mg
    >>> from mergeable.tables import aggregate, query
    >>> visits = {"page": ["/", "/", "/help"], "user": ["ann", "bo", "ann"]}
    >>> cube = aggregate(visits, mg.Bundle(users=mg.KMV().on("user")), by="page")
    >>> totals = grouping_sets(cube, [["page"], []])
    >>> totals["page"].to_pylist(), totals["grouping"].to_pylist()
    (['/', '/help', None], [0, 0, 1])
    >>> query(totals["users"], "estimate").to_pylist()
    [2.0, 1.0, 2.0]
    """
    wanted = GroupingSets.of(sets)
    sheet, types = read_rolled_up(table, KeyColumns(wanted.keys), column_names("columns", columns))
    names = wanted.result_keys(sheet.cells)
    return to_table(wanted.stacked(sheet), names, [*types, pa.int64()])


@dataclass(frozen=True)
class GroupingSets:
    keys: tuple[Name, ...]  # These are in any of the sets.
    groupings: tuple[int, ...]  # Each set has its value of the column "grouping" here.

    @staticmethod
    def of(given: Iterable[Names]) -> "GroupingSets":
        if isinstance(given, str) or not isinstance(given, Iterable):
            raise BadTypeError("sets is a list of lists of keys, such as [['day'], ['page'], []]")
        sets = [column_names("a set", each) for each in given]
        keys = tuple(dict.fromkeys(name for names in sets for name in names))
        if not sets:
            raise BadValueError("sets is empty; for the total alone, give [[]]")
        if len(keys) > _MOST_KEYS:
            raise BadValueError(f"sets names {len(keys)} keys, and may name {_MOST_KEYS} at most")
        groupings: list[int] = []
        for names in sets:
            grouping = sum(2**bit for bit, key in enumerate(reversed(keys)) if key not in names)
            if grouping in groupings:
                raise BadValueError(f"sets has the set {names} twice")
            groupings.append(grouping)
        return GroupingSets(keys, tuple(groupings))

    def result_keys(self, columns: Iterable[Name]) -> tuple[Name, ...]:
        """The keys of the result, for a table with these columns of cells."""
        if GROUPING in (*self.keys, *columns):
            raise BadValueError(f"the result has its own column {GROUPING!r}; rename the table's")
        return (*self.keys, GROUPING)

    def stacked(self, finest: Sheet) -> Sheet:
        """The rows of all sets, from a sheet with one row for each value of all the keys."""
        count = len(self.keys)
        done = {0: self._labelled(finest, finest.key_fields(count) if count else [], 0)}
        for grouping in sorted(filter(None, self.groupings)):  # A finer set has a lower number.
            finer = min((done[other] for other in done if not other & ~grouping), key=len)
            fields = finer.key_fields(count + 1)[:count]
            done[grouping] = self._labelled(finer, fields, grouping).rolled_up()
        total = 2**count - 1
        if total in self.groupings and not len(finest):  # As in SQL, even no rows have a total.
            nulls = [Keys.of_nulls(1)] * count
            done[total] = self._labelled(finest.or_one_row({}), nulls, total)
        stacked = Sheet.concatenate([done[grouping] for grouping in self.groupings])
        return replace(stacked, clocks=finest.clocks)

    def _labelled(self, sheet: Sheet, fields: list[Keys], grouping: int) -> Sheet:
        """The sheet's rows under the keys that they have in one set."""
        size = len(sheet)
        kept = [
            Keys.of_nulls(size) if grouping >> bit & 1 else field
            for bit, field in zip(reversed(range(len(fields))), fields, strict=True)
        ]
        label = Keys.of_words(Kind.INT, np.full(size, grouping, np.int64))
        return replace(sheet, keys=Keys.of_tuples(size, [*kept, label]) if kept else label)
