"""The key columns of a table."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pyarrow as pa

from mergeable.compose.groups.keying import group_keys
from mergeable.core.errors import BadTypeError, naming
from mergeable.engine.runs import alike
from mergeable.ingest.arrow import from_arrow
from mergeable.ingest.columns import Column, KeyColumn
from mergeable.ingest.table import Table
from mergeable.tables.arrow import to_array
from mergeable.values.keys import Keys
from mergeable.values.kinds import Kind


@dataclass(frozen=True)
class KeyColumns:
    """Rows are grouped and sent to partitions by their keys, so a key must by then be the value
    that the result will hold.
    """

    names: tuple[Any, ...]
    # These are text in some file. So they are text in every file, even where they spell numbers.
    as_text: tuple[Any, ...] = ()
    # Whether a later step will open the cells. If so, a roll-up that has nothing to merge need not.
    is_interim: ClassVar[bool] = False

    def of(self, table: Column) -> Keys:
        """Each row's key. Without key columns, all rows have the same."""
        if not self.names:
            return Keys.of_nulls(len(table))
        with naming("by"):
            chosen = table.select(self.names)
            fields = [
                KeyColumn(text_keys(field)) if name in self.as_text else field
                for name, field in zip(self.names, chosen.fields, strict=True)
            ]
            whole = fields[0] if len(fields) == 1 else Table(len(table), fields, self.names)
            return group_keys(whole)


def text_keys(column: Column) -> Keys:
    """A file's column as text, with any value of another type written out."""
    values = column.as_text().keys()
    kinds = values.all_kinds()
    if np.isin(kinds, (Kind.NULL, Kind.TEXT)).all():
        return values
    parts = [(rows, _written(values.take(rows), kind)) for kind, rows in alike(kinds)]
    return Keys.scatter(values.size, parts)


def _written(values: Keys, kind: int) -> Keys:
    if kind in (Kind.NULL, Kind.TEXT):
        return values
    try:
        return from_arrow(to_array(values, None, "a key").cast(pa.large_string())).keys()
    except pa.ArrowException as error:
        raise BadTypeError(f"text and values that cannot be written as text ({error})") from None
