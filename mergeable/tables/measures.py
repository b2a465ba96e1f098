"""The note for a plain column of numbers, such as a revenue, that a roll-up leaves out.

Keys are left out too, and should get no note. Only names, types and places can tell the two apart,
since a lazy table has no rows to look at yet.
"""

import logging
import re
from collections.abc import Container, Mapping
from typing import Any

import pyarrow as pa

from mergeable.tables.arrow import arrow_type

# The last word of a column's name may say what it is.
_KEY_WORDS = {"minute", "hour", "day", "weekday", "week", "month", "quarter", "year", "date"}
_KEY_WORDS |= {"id", "key", "code", "version", "grouping"}
_MEASURE_WORDS = {"n", "count", "rows", "sum", "total"}


def note_measures(dtypes: Mapping[Any, Any], by: Container[Any], cells: Container[Any]) -> None:
    """Say which of a table's columns, given in order, seem to be measures.

    `aggregate` puts the keys first, so integers after the cells were added later. Those before the
    cells are taken for keys.
    """
    measures = []
    is_after_cells = False
    for name, dtype in dtypes.items():
        is_after_cells |= name in cells
        if name not in by and name not in cells and _is_measure(name, dtype, is_after_cells):
            measures.append(name)
    if measures:
        logging.getLogger("mergeable").warning(
            "plain numbers do not roll up, so this leaves out %s. To keep such a column, aggregate "
            "it as Moments().on(%r), or -s 'moments(%s)'. Name the columns of cells to hide this",
            ", ".join(map(repr, measures)),
            measures[0],
            measures[0],
        )


def _is_measure(name: Any, dtype: Any, is_after_cells: bool) -> bool:
    words = re.findall("[A-Z]?[a-z]+|[A-Z]+", str(name)) or [""]
    word = words[-1].lower()
    is_categorical = hasattr(dtype, "categories") or isinstance(dtype, pa.DictionaryType)
    if word in _KEY_WORDS or is_categorical or (kind := arrow_type(dtype)) is None:
        return False
    if pa.types.is_integer(kind) or pa.types.is_duration(kind):
        return is_after_cells or word in _MEASURE_WORDS
    return bool(pa.types.is_floating(kind) or pa.types.is_decimal(kind))
