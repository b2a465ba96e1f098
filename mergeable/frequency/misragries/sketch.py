"""The sketch that users see. Its state is a `MisraGriesGroups` of one group."""

import math
from typing import Any, ClassVar, Self, overload

import numpy as np
from numpy.typing import DTypeLike

from mergeable.codec.fields import Fields, present
from mergeable.core import checks
from mergeable.core.arrays import Array
from mergeable.core.interval import Interval
from mergeable.core.turns import in_turn
from mergeable.engine.flat import first_answer
from mergeable.engine.lists import one_list
from mergeable.engine.stored import dump_keys
from mergeable.frequency.heavy import HeavyHitter
from mergeable.frequency.misragries.groups import MisraGriesGroups
from mergeable.ingest.batches import Batch
from mergeable.ingest.weights import Weights
from mergeable.protocol.arguments import Values
from mergeable.protocol.groupable import OneGroup


class MisraGries(OneGroup):
    """Finds the heaviest items and their weights.

    With N the total weight and f an item's true weight, f - N / (k + 1) <= estimate <= f,
    always, and after any tree of merges. With at most `k` distinct items it is exact. Sketches
    of unequal `k` merge to the smaller, and have its bound.

    An estimate is the exact weight that the item has had since it last got a counter. So it is
    exact for an item that never lost its counter, as the heaviest seldom do.

    Args:
        k: The most counters that are stored.
        dtype: "int64" for whole weights, or "float64" for real ones.

    >>> words = MisraGries(k=2).update("to be or not to be to".split())
    >>> words.top(1)
    [HeavyHitter(item='to', estimate=3, lower=3, upper=3)]

    Misra and Gries, "Finding repeated elements", 1982; the merge is from Agarwal, Cormode, Huang,
    Phillips, Wei and Yi, "Mergeable summaries", 2012.
    """

    _format = 3
    _usual_query = "top(3)"
    _shrinks: ClassVar = {"k": min}
    _flat: MisraGriesGroups

    def __init__(self, k: int = 1000, dtype: DTypeLike = "int64") -> None:
        self.k = checks.integer("k", k, 1, 2**28)
        self.dtype = checks.counter_dtype(dtype)
        self._weights = Weights.COUNTS if self.dtype == "int64" else Weights.REALS
        self._hold(MisraGriesGroups(self.k, self.dtype))

    @classmethod
    def from_error(cls, epsilon: float, delta: float = 0.0, *, dtype: DTypeLike = "int64") -> Self:
        """A sketch that underestimates by at most `epsilon` * N, whatever `delta` is."""
        checks.fraction("delta", delta, closed=True)
        return cls(max(math.ceil(1 / checks.fraction("epsilon", epsilon)) - 1, 1), dtype)

    @property
    @in_turn
    def total(self) -> float:
        """The sum of all weights, N."""
        return self._flat.totals.at(0)

    @property
    @in_turn
    def max_error(self) -> float:
        """The most by which any estimate is too low. At most N / (k + 1), and often far less.

        A sketch from DataSketches brings its own error, which may be up to three times that.
        """
        return self._flat.errors.at(0)

    @overload
    def estimate(self, item: str | bytes | tuple[object, ...]) -> float: ...  # type: ignore[overload-overlap]
    @overload
    def estimate(self, item: Values) -> Array: ...  # type: ignore[overload-overlap]
    @overload
    def estimate(self, item: object) -> float: ...
    @in_turn
    def estimate(self, item: object) -> float | Array:
        """An item's weight, never too high; for a batch of items, an array."""
        return first_answer(self._flat.estimate(item))

    @in_turn
    def bounds(self, item: object, confidence: float = 0.95) -> Interval:
        """Bounds on an item's weight. They always hold, whatever the `confidence`."""
        return Interval(*map(first_answer, self._flat.bounds(item, confidence)))

    @in_turn
    def top(self, n: int | None = 10) -> list[HeavyHitter]:
        """The `n` items with the highest estimates, highest first; all stored ones for None."""
        return self._flat.top(n).to_list()

    @in_turn
    def heavy_hitters(self, phi: float, guaranteed: bool = False) -> list[HeavyHitter]:
        """Every item that may weigh more than `phi` * N, highest first.

        Nothing above that weight is missed; if `k` is too small to promise that, the call
        raises. With `guaranteed`, only the items that are certainly above it are listed.
        """
        return self._flat.heavy_hitters(phi, guaranteed).to_list()

    def _takes_long_blocks(self, batch: Batch) -> bool:
        return not batch.sides and batch.values.is_light()

    def _scale(self, factor: float) -> None:
        """Multiply every real weight so far."""
        self._flat.scale(0, factor)

    def _agrees(self, other: Self) -> bool:
        items = [hitter.item for sketch in (self, other) for hitter in sketch.top(None)]
        ours, theirs = self.bounds(items), other.bounds(items)
        rounding = 1e-9 * self.total
        overlap = (ours.lower <= theirs.upper + rounding) & (theirs.lower <= ours.upper + rounding)
        return bool(overlap.all()) and math.isclose(self.total, other.total)

    def _headline(self) -> str:
        listed = ", ".join(f"{h.item!r:.40} ({round(h.estimate, 2):,})" for h in self.top(3))
        return listed and f"top: {listed}"

    def _summary(self) -> dict[str, Any]:
        return {"total": self.total, "top": [hitter._asdict() for hitter in self.top(10)]}

    def _dump(self) -> dict[str, Any]:
        held = self._flat.in_order()
        held.items.styles = self._flat.styles.at(0)
        return {
            "total": self.total,
            "error": self.max_error,
            "items": dump_keys(held.items),
            "counts": held.counts,
        } | present(trimmed=held.stored_trimmed())

    def _load(self, state: Fields) -> None:
        numbers = {name: np.array([state.counter(name, self.dtype)]) for name in ("total", "error")}
        if state.has("trimmed"):
            numbers["trimmed"] = state.get("trimmed", np.ndarray)
        items = state.get("items", dict)
        counts = one_list(state.get("counts", np.ndarray))
        self._load_columns(state, **numbers, counts=counts, items=items, styles={"tags": [items]})
