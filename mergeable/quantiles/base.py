"""What `KLL` and `DDSketch` share. Each states its own guarantee for a quantile or a rank."""

from typing import Any

from mergeable.core.turns import in_turn
from mergeable.ingest.blocks import Takes
from mergeable.protocol.groupable import OneGroup


class QuantileSketch(OneGroup):
    """Its `Flat` has the column `totals`, and the queries `min` and `max`."""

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

    def _awaits_type(self) -> bool:
        return not self._flat.totals.at(0)
