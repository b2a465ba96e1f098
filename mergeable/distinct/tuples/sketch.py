"""The class `TupleSketch`."""

from typing import Any, Self

import numpy as np

from mergeable.codec.fields import Fields
from mergeable.core import checks
from mergeable.core.arrays import INT64_MAX
from mergeable.core.interval import Interval, estimated
from mergeable.core.turns import in_turn
from mergeable.distinct.kmv import KMV
from mergeable.distinct.tuples.groups import MODES, TupleSketches
from mergeable.distinct.tuples.state import TupleStates
from mergeable.ingest.batches import Batch
from mergeable.ingest.weights import Weights
from mergeable.protocol import updating
from mergeable.protocol.groupable import OneGroup
from mergeable.protocol.steps import Staged


class TupleSketch(KMV):
    """A `KMV` that keeps a number for each item, to say what the items of a set add up to.

    A row's weight is its number, and is 1 if there are no weights. The numbers of one item are
    joined by `mode`, in `|` and `&` too, while `a - b` keeps those of `a`. So `a & b` has what the
    users of both spent in both, and `a - (a - b)` has what they spent in `a`.

    Numbers are float64, of either sign. An item whose number is zero is counted like any other. A
    row whose number is null or NaN is skipped, and an infinite number is refused.

    All answers are exact below `k` items. From there on, a share θ of the items is kept, and the
    unbiased `total` is Σv / θ over their numbers v, with the variance (1 - θ) Σv² / θ². Sketches
    of unequal `k` merge to the smaller.

    Args:
        k: How many items to keep, at 16 bytes each.
        mode: "sum", "min" or "max". Only sketches with the same mode combine.
        seed: The hash's seed: 0 by default, or 9001 for DataSketches' hash. Only sketches with the
            same seed and hash combine.
        hash: "xxh3"; or "datasketches", to keep the items that its tuple sketches keep.

    >>> web = TupleSketch().update(["ann", "bo", "ann"], [5, 0, 2])
    >>> app = TupleSketch().update(["ann", "cy"], [10, 1])
    >>> (web | app).estimate(), (web | app).total, (web | app).mean
    (3.0, 18.0, 6.0)
    >>> (web & app).total, (web - app).total
    (17.0, 0.0)
    >>> 200_000 in TupleSketch(k=1024).update([*range(100_000)] * 2).total_bounds(0.99)
    True
    """

    _flat: TupleSketches
    _weights = Weights.SIGNED_REALS

    def __init__(
        self, k: int = 4096, mode: str = "sum", *, seed: int | None = None, hash: str = "xxh3"
    ) -> None:
        self.k = checks.integer("k", k, 2)
        self.mode: str = checks.choice("mode", mode, tuple(MODES))
        self._use_hash(hash, seed, ("datasketches",))
        self._hold(TupleSketches(TupleStates(self.k, self.seed, self.hash, self.mode)))

    @classmethod
    def from_error(
        cls,
        epsilon: float,
        delta: float = 0.05,
        *,
        mode: str = "sum",
        seed: int | None = None,
        hash: str = "xxh3",
    ) -> Self:
        """A sketch whose `estimate` is within a factor 1 +- `epsilon` with probability 1 - `delta`.

        The error of `total` is sqrt(1 + c²) times as large, where c is the numbers' standard
        deviation over their mean.
        """
        return cls(KMV.from_error(epsilon, delta).k, mode, seed=seed, hash=hash)

    @in_turn
    def add(self, value: object, weight: float | None = 1) -> Self:
        """Fold in one value with its number, and return the sketch."""
        is_plain = type(weight) is float or (type(weight) is int and abs(weight) <= INT64_MAX)
        has_short_way = is_plain and self._built_in and self._n < INT64_MAX
        if has_short_way and self._flat.states.add(value, weight):  # type: ignore[arg-type]
            self._n += 1
            return self
        return super().add(value, weight)

    @property
    @in_turn
    def total(self) -> float:
        """The sum of the items' numbers, which is an estimate from `k` items on."""
        return self._flat.total().item()

    @property
    @in_turn
    def mean(self) -> float:
        """The mean of the items' numbers, or NaN if no item was kept."""
        return self._flat.mean().item()

    @in_turn
    def total_bounds(self, confidence: float = 0.95) -> Interval:
        """Bounds that hold the total with probability `confidence`.

        They allow for skewed numbers and for small intersections. But no sample shows a few items
        that are far larger than all it kept, so under a heavy tail the upper bound is too low more
        often; docs/choosing.md has figures. They are infinite if a sample has seen only zeros.
        """
        return Interval(*(end.item() for end in self._flat.total_bounds(confidence)))

    def _stage(self, batch: Batch) -> Staged:
        """A distinct counter's way for long columns would drop the repeats."""
        return updating.stage(self, batch)

    def _takes_long_blocks(self, batch: Batch) -> bool:
        return False

    def _agrees(self, other: Self) -> bool:
        """A sum of floats depends on the order of the merges, in its last digits."""
        ours = self._flat.states
        theirs = other._flat.states
        if ours.theta(0) != theirs.theta(0) or not np.array_equal(ours.hashes(), theirs.hashes()):
            return False
        rounding = 1e-9 * ours.largest() if self.mode == "sum" else 0
        return np.allclose(ours.numbers(), theirs.numbers(), rtol=0, atol=rounding)

    def _headline(self) -> str:
        return f"{super()._headline()}, total {self.total:,.6g}"

    def _summary(self) -> dict[str, Any]:
        total = estimated(self.total, self.total_bounds())
        return super()._summary() | {"total": total, "mean": self.mean}

    # It is stored as the columns of one group, and not as a lone `KMV` is.

    def _dump(self) -> dict[str, Any]:
        return OneGroup._dump(self)

    def _load(self, state: Fields) -> None:
        OneGroup._load(self, state)
