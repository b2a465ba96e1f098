"""The sketches whose state is a `Flat`, so that many of them can be handled at once."""

from typing import Any, Self, TypeVar

import numpy as np

from mergeable.codec import envelope
from mergeable.codec.fields import Budget, Fields
from mergeable.engine import cells
from mergeable.engine.flat import Flat
from mergeable.engine.framing import Spans
from mergeable.engine.runs import Runs
from mergeable.ingest.blocks import Block
from mergeable.protocol.quick import QuickGroup
from mergeable.protocol.sketch import Sketch

_ALONE = Runs.one(1)
_CELL_FORMAT = 2  # This version of the byte format was the first to have compact cells.

G = TypeVar("G", bound="OneGroup")


class OneGroup(QuickGroup, Sketch):
    """A sketch whose state is a `Flat` of one group.

    `Grouped` and sketch tables hold many such sketches in one `Flat`, so the algorithm is written
    once.
    """

    _flat: Any

    def _hold(self, flat: Flat) -> None:
        self._flat = flat
        flat.resize(1)

    def _check(self, block: Block) -> None:
        self._flat.check(Runs.one(len(block)), block)

    def _fold(self, block: Block) -> None:
        self._flat.fold(Runs.one(len(block)), block)

    def _settle(self) -> None:
        self._flat.settle()

    def _check_other(self, other: Self) -> None:
        self._flat.check_other(_ALONE, other._flat)

    def _merge(self, other: Self) -> None:
        self._flat.merge(_ALONE, other._flat)

    def _shrink_to(self, model: Self) -> None:
        self._flat.shrink_to(model._flat)
        super()._shrink_to(model)

    def _is_vacant(self) -> bool:
        return not self._flat.filled().item()

    def _cell_header(self) -> bytes:
        version = max(self._format, _CELL_FORMAT)
        return envelope.pack([version, self._type_name, *self._parameters().values()])

    def _of_cell(self, fields: Spans, budget: Budget) -> Self:
        flat = self._flat.without_groups()
        cells.read_cells(flat, fields, budget)
        return with_flat(self, flat)

    def _dump(self) -> dict[str, Any]:
        return {"columns": self._flat.dump()}

    def _load(self, state: Fields) -> None:
        counts = self._n, self._nulls
        self._load_flat(state.child("columns"))
        state.require(counts == (self._n, self._nulls), "the counts do not add up")

    def _load_columns(self, state: Fields, **columns: Any) -> None:
        """Load a lone sketch's own fields as the columns of one group, to share their checks."""
        counts = {"n": np.array([self._n]), "nulls": np.array([self._nulls])}
        self._load_flat(state.instead(counts | columns))

    def _load_flat(self, columns: Fields) -> None:
        self._hold(self._flat.without_groups())
        self._flat.load(columns)


def flat_of(sketch: OneGroup) -> Any:
    """A sketch's state, which the caller must not change."""
    return sketch._flat


def with_flat(template: G, flat: Flat) -> G:
    """A sketch like an empty one, which takes over a `Flat` of one group."""
    sketch = type(template).__new__(type(template))
    vars(sketch).update(vars(template), _flat=flat)
    return sketch


def blank_groups(template: OneGroup, count: int) -> Any:
    """A `Flat` of so many empty groups, with a sketch's parameters."""
    flat = template._flat.without_groups()
    flat.resize(count)
    return flat
