"""The keys that rows are grouped by. A composite key is built only once for each group."""

from contextlib import suppress

import numpy as np

from mergeable.core.arrays import Array
from mergeable.core.errors import SketchError
from mergeable.engine.dealing import first_rows
from mergeable.engine.keytable import KeyTable
from mergeable.ingest.columns import Column
from mergeable.ingest.table import Table
from mergeable.values.keys import Keys
from mergeable.values.kinds import Kind

_TRIAL_ROWS = 2**15  # So many rows show whether keys repeat often enough.
_MOST_DISTINCT = 0.93  # So large a share of those differ if there are about 200,000 keys.


def group_keys(column: Column) -> Keys:
    """The same values as `column.keys()`."""
    if not isinstance(column, Table) or len(column.fields) < 2 or column.mask is not None:
        return column.keys()
    if len(column) >= 4 * _TRIAL_ROWS:
        with suppress(SketchError):  # The usual way says which field is at fault.
            fields = [field.keys() for field in column.fields]
            trial = [field.take(np.arange(_TRIAL_ROWS)) for field in fields]
            if _numbered(trial)[1] <= _MOST_DISTINCT * _TRIAL_ROWS:
                numbers, count = _numbered(fields)
                rows = first_rows(numbers, count)
                return Keys.of_tuples(count, [field.take(rows) for field in fields]).take(numbers)
    return column.keys()


def _numbered(fields: list[Keys]) -> tuple[Array, int]:
    """A number for each row, in order of arrival and equal for equal rows, and how many differ."""
    numbers, count = _interned(fields[0])
    for field in fields[1:]:
        more, more_count = _interned(field)
        pairs = np.multiply(numbers, more_count, dtype=np.int64)
        pairs += more
        numbers, count = _interned(Keys.of_words(Kind.INT, pairs))
    return numbers, count


def _interned(keys: Keys) -> tuple[Array, int]:
    table = KeyTable()
    return table.intern(keys), len(table)
