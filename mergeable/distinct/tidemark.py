"""The tidemark algorithm: the textbook's first distinct counter."""

import math
from typing import Any, ClassVar, Self

import numpy as np

from mergeable.codec.fields import Fields
from mergeable.core import checks
from mergeable.core.turns import in_turn
from mergeable.distinct.trailing import raise_marks
from mergeable.ingest.blocks import Block
from mergeable.ingest.weights import Weights
from mergeable.protocol.sketch import Sketch


class Tidemark(Sketch):
    """Counts distinct values to within a constant factor only. Use `HyperLogLog` or `KMV`.

    Each copy hashes the values its own way and keeps z, the most trailing zeros it has seen. Its
    2^(z + 1/2) is over t times too high with probability at most sqrt(2) / t, and likewise too low.
    The estimate is the median of the copies: more of them make a large error rarer, but it is
    always a power of two times sqrt(2), unless the number of values seen is less.

    Args:
        copies: How many, at a byte each. An odd number is best. A merge keeps the fewer.
        seed: The hash's seed. Only sketches with the same seed merge.

    >>> 10_000 / 3 < Tidemark().update(list(range(10_000)) * 5).estimate() < 10_000 * 3
    True

    Alon, Matias and Szegedy, "The space complexity of approximating the frequency moments", 1996.
    """

    _weights = Weights.REALS
    _shrinks: ClassVar = {"copies": min}

    def __init__(self, copies: int = 15, *, seed: int = 0) -> None:
        self.copies = checks.integer("copies", copies, 1, 4096)
        self.seed = checks.seed(seed)
        self._marks = np.zeros(self.copies, np.uint8)  # A mark is z + 1, or 0 before any value.

    def _fold(self, block: Block) -> None:
        raise_marks(self._marks, block.tallied().present().hashes(self.seed))

    def _merge(self, other: Self) -> None:
        self._marks = np.maximum(self._marks, other._marks)

    def _shrink_to(self, model: Self) -> None:
        marks = model._marks if self._is_vacant() else self._marks[: model.copies]
        self._marks = marks.copy()
        super()._shrink_to(model)

    @in_turn
    def estimate(self) -> float:
        """The number of distinct values, roughly."""
        mark = int(np.sort(self._marks)[(self.copies - 1) // 2])
        return min(2 ** (mark - 1) * math.sqrt(2), float(self._n)) if mark else 0.0

    def _headline(self) -> str:
        return f"roughly {self.estimate():,.0f} distinct"

    def _summary(self) -> dict[str, Any]:
        return {"distinct": self.estimate()}

    def _dump(self) -> dict[str, Any]:
        return {"marks": self._marks}

    def _load(self, state: Fields) -> None:
        self._marks = state.array("marks", np.uint8, self.copies)
        state.require(self._marks.max() <= 64 * bool(self._n), "a mark is out of range")
