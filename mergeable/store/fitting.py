"""Whether the cells of new sources will merge with those that a store has.

A `KLL` of times does not merge with one of numbers. Such a source must be refused when it comes,
or every later reading would fail. One cell of each source's column, its witness, stands for all.
"""

import warnings
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from mergeable.compose.composite import unbound
from mergeable.core.errors import naming
from mergeable.protocol.parts import walk
from mergeable.protocol.storing import deserialize
from mergeable.store.keytypes import KeyTypes
from mergeable.store.layout import filled_parts
from mergeable.store.parts import read_parts
from mergeable.store.snapshot import Holding, Snapshot
from mergeable.tables.functions import query
from mergeable.windows.timed import Timed

_FIRST_LOOK = 16  # A column's first cells nearly always have values.

Witnesses = dict[str, bytes]


class Sketched(NamedTuple):
    """A source whose parts are written, but not committed."""

    holding: Holding
    types: KeyTypes  # These are the keys that it has values for.
    witnesses: Witnesses

    def has_types_of(self, known: KeyTypes) -> bool:
        return all(known.get(key, kind) == kind for key, kind in self.types.items())


def witnesses_of(table: pa.Table, plan: Any) -> Witnesses:
    """Those of the columns whose sketches depend on the type of their values or times."""
    typed = [
        str(name)
        for name, member in unbound(plan).items()
        if any(part._awaits_type() or isinstance(part, Timed) for part in walk(member))
    ]
    found = {name: _with_values(table[name]) for name in typed}
    return {name: cell for name, cell in found.items() if cell is not None}


def _with_values(cells: pa.ChunkedArray) -> bytes | None:
    for some in cells[:_FIRST_LOOK], cells[_FIRST_LOOK:]:
        if len(some) and (row := pc.index(pc.greater(query(some, "n"), 0), True).as_py()) >= 0:
            return bytes(some[row].as_py())
    return None


def require_fit(base: Snapshot, gone: Collection[str], new: Sequence[Sketched]) -> None:
    """Raise unless the new sources merge with each other, and with those that stay."""
    staying = [holding for name, holding in base.sources.items() if name not in gone]
    for column in base.definition.columns:
        witnesses = [
            (each.holding.source, each.witnesses[column])
            for each in new
            if column in each.witnesses
        ]
        if not witnesses:
            continue
        first, cell = _stored_witness(base, staying, column) or witnesses.pop(0)
        total = deserialize(cell)
        for name, cell in witnesses:
            place = f"{name} does not fit {first}: column {column!r}"
            with naming(place), warnings.catch_warnings(action="ignore"):
                total.merge(deserialize(cell))


def _stored_witness(
    base: Snapshot, holdings: list[Holding], column: str
) -> tuple[str | None, bytes] | None:
    schema = pa.schema({column: pa.binary()})
    for holding in reversed(holdings):
        for part in filled_parts([holding.parts]):
            for most_rows in _FIRST_LOOK, None:
                cells = read_parts(base.folder, [part], schema, most_rows=most_rows)[column]
                if (cell := _with_values(cells)) is not None:
                    return holding.source, cell
    return None
