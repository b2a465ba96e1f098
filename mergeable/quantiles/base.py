"""What `KLL` and `DDSketch` share. Each states its own guarantee for a quantile or a rank."""

from abc import abstractmethod
from typing import Any

import numpy as np

from mergeable.core.arrays import Array
from mergeable.core.turns import in_turn
from mergeable.engine.flat import Flat
from mergeable.engine.states import States
from mergeable.engine.tags import Tags
from mergeable.ingest.batches import query_column
from mergeable.ingest.blocks import Takes
from mergeable.ingest.columns import Column
from mergeable.ingest.ordinals import Scale
from mergeable.protocol.arguments import Values
from mergeable.protocol.groupable import OneGroup
from mergeable.values.kinds import Kind


class QuantileSketch(OneGroup):
    """Its `Flat` is a `QuantileGroups`, which also has the queries `min` and `max`."""

    _takes = Takes.ORDINALS

    @property
    @in_turn
    def min(self) -> Any:
        """The smallest value, exactly; NaN when empty."""
        return self._flat.min().of_first()

    @property
    @in_turn
    def max(self) -> Any:
        """The largest value, exactly; NaN when empty."""
        return self._flat.max().of_first()

    @abstractmethod
    def rank(self, x: Any) -> Any: ...

    @in_turn
    def cdf(self, xs: Values) -> Array:
        """The rank of each of `xs`, as an array."""
        return self.rank(list(xs) if isinstance(xs, tuple) else xs)

    def _awaits_type(self) -> bool:
        return self._is_vacant()


class QuantileGroups(Flat):
    """Values are held as int64 codes, and each group's `Scale` says what its codes stand for."""

    UNSET = Scale()  # This is the scale of a group without values.
    INTEGERS = Scale(Kind.INT)
    FLOATS = Scale(Kind.FLOAT)

    def __init__(self, states: States) -> None:
        super().__init__(states)
        self.scales: Tags[Scale] = Tags(self.UNSET, Scale.join)

    @abstractmethod
    def total(self) -> Array:
        """The sum of each group's weights."""

    @abstractmethod
    def ranks_of(self, points: Column) -> Array:
        """A row of ranks for each group, for points that are not null."""

    def filled(self) -> Array:
        return self.total() > 0

    def rank(self, x: Any) -> Array:
        column, many = query_column(x)
        missing = column.missing()
        rows = np.arange(len(column)) if missing is None else np.flatnonzero(~missing)
        ranks = np.full((len(self), len(column)), np.nan)
        if len(rows):
            with np.errstate(invalid="ignore"):  # The ranks in an empty group are 0 / 0.
                ranks[:, rows] = self.ranks_of(column.take(rows))
        return ranks if many else ranks[:, 0]
