"""What the samplers of rows share: packed rows, and the columns that they came from."""

from typing import Any, Self

import numpy as np

from mergeable.core.arrays import Array
from mergeable.core.turns import in_turn
from mergeable.ingest.blocks import Block, Takes
from mergeable.ingest.columns import Column
from mergeable.ingest.schema import Schema
from mergeable.protocol.sketch import Sketch


class RowSampler(Sketch):
    """A subclass's `_check`, `_fold`, `_check_other` and `_merge` call these too."""

    _takes = Takes.ROWS
    _schema = Schema()
    _rows: Array = np.zeros(0, object)  # of bytes, which are immutable, so copies may share them

    @property
    @in_turn
    def nbytes(self) -> int:
        return super().nbytes + sum(map(bytes.__sizeof__, filter(None, self._rows.tolist())))

    def _check(self, block: Block) -> None:
        self._schema.join(Schema.of(block.values))

    def _fold(self, block: Block) -> None:
        self._schema = self._schema.join(Schema.of(block.values))

    def _see_no_rows(self, values: Column) -> None:
        self._schema = self._schema if self._schema.names else Schema.of(values)

    def _check_other(self, other: Self) -> None:
        self._schema.join(other._schema)

    def _merge(self, other: Self) -> None:
        self._schema = self._schema.join(other._schema)


def objects(items: list[Any]) -> Array:
    return np.fromiter(items, object, len(items))
