"""Finds a table's columns by name, or says why it cannot."""

from collections.abc import Mapping, Sequence
from typing import Any

from mergeable.core.errors import BadTypeError, MissingError


def find_columns(wanted: Sequence[Any], available: Sequence[Any]) -> list[int]:
    """The position of each wanted name."""
    names = list(available)
    for name in wanted:
        if name not in names:
            raise no_such_column(name, names)
        if names.count(name) > 1:
            raise MissingError(f"{names.count(name)} columns are named {name!r}")
    return [names.index(name) for name in wanted]


def no_such_column(name: Any, available: Sequence[Any] | Mapping[Any, Any]) -> MissingError:
    listed = ", ".join(map(repr, list(available)[:30])) + (", ..." if len(available) > 30 else "")
    return MissingError(f"no column {name!r}; the columns are {listed or 'none'}")


def not_a_table(names: Sequence[Any]) -> BadTypeError:
    return BadTypeError(
        f"cannot find column {', '.join(map(repr, names))}: the data is not a table, dict "
        "records or tuples of one length"
    )
