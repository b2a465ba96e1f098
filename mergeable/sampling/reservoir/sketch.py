"""A lone reservoir: its guarantee, its queries and its stored form."""

import math
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from mergeable.codec.fields import Fields, present
from mergeable.core import checks
from mergeable.core.arrays import Array, add_up_exactly
from mergeable.core.interval import Interval, with_rounding
from mergeable.core.turns import in_turn
from mergeable.engine.flat import FIRST
from mergeable.engine.lists import one_list
from mergeable.hashing.random import Stream
from mergeable.ingest.batches import Batch
from mergeable.ingest.blocks import Takes
from mergeable.ingest.objects import ObjectColumn
from mergeable.ingest.weights import Weights
from mergeable.protocol.groupable import OneGroup
from mergeable.protocol.parameters import overwrite
from mergeable.protocol.steps import Staged
from mergeable.sampling.reservoir.groups import ReservoirGroups
from mergeable.sampling.reservoir.subset import Chosen, Subset
from mergeable.sampling.schema import Schema

if TYPE_CHECKING:
    import pandas as pd


class Reservoir(OneGroup):
    """Samples `k` rows without replacement, uniformly or in proportion to their weights.

    The sample has exactly min(k, rows of positive weight) rows. A merged sample is distributed
    as one drawn from a single stream, however uneven the parts, provided that each part drew its
    own random numbers: take the parts from `spawn`. Samples of unequal `k` merge to the smaller.

    Each row gets the key (exponential draw) / weight, and the k smallest keys are the sample.

    Args:
        k: The size of the sample.
        seed: An integer for a repeatable sample, or None for a fresh one.

    >>> left, right = Reservoir(k=3, seed=1).spawn(2)
    >>> both = left.update(range(10)) + right.update(range(10, 1000))
    >>> len(both.sample()), both.adjusted_weights().sum().round().item()
    (3, 1000.0)

    Efraimidis and Spirakis, "Weighted random sampling with a reservoir", 2006; the adjusted
    weights are from Cohen and Kaplan, "Tighter estimation using bottom-k sketches", 2008.
    """

    _takes = Takes.ROWS
    _weights = Weights.REALS
    _usual_query = "sample"
    _may_differ = ("seed",)  # A merge asks instead that the random streams differ.
    _shrinks: ClassVar = {"k": min}
    _flat: ReservoirGroups

    def __init__(self, k: int = 1000, seed: int | None = None) -> None:
        self.k = checks.integer("k", k, 1)
        stream = Stream.start(seed)
        self.seed = stream.seed
        self._hold(ReservoirGroups(self.k))
        self._flat.states.lone_key = stream.key

    @property
    @in_turn
    def total(self) -> float:
        """The sum of all weights."""
        return self._flat.totals.at(0)

    @in_turn
    def sample(self) -> list[Any]:
        """The sampled rows, in the order of a draw: any first n of them are a sample too."""
        return self._flat.sample().to_list()

    @in_turn
    def adjusted_weights(self) -> Array:
        """A weight for each row of `sample()`, such that the sum over any subset of the sample
        is an unbiased estimate of that subset's weight in all the data.
        """
        _, keys, weights, _ = self._flat.entries()  # The last key may be the threshold.
        if len(keys) <= self.k:
            return weights
        if not self._flat.weighted.at(0):
            return np.full(self.k, self.total / self.k)
        with np.errstate(over="ignore"):
            chance = -np.expm1(-np.exp(np.log(weights[:-1]) + keys[-1]))
        return weights[:-1] / chance

    @in_turn
    def subset_sum(self, chosen: Chosen) -> float:
        """The weight of a subset of all the rows; without weights, its size.

        `chosen` says which rows belong: a function of a row, or a bool for each of `sample()`.

        >>> orders = Reservoir(200, seed=0).update(range(10_000))
        >>> 5000 in orders.subset_bounds(lambda row: row % 2 == 0, 0.99)
        True
        """
        return self._subset(chosen).estimate

    @in_turn
    def subset_bounds(self, chosen: Chosen, confidence: float = 0.95) -> Interval:
        """Bounds that hold `subset_sum`'s true value with probability `confidence`."""
        bounds = self._subset(chosen).bounds(checks.fraction("confidence", confidence))
        weights = self._flat.entries().weights
        all_known = len(weights) <= self.k or not self._flat.weighted.at(0)
        return bounds if all_known and add_up_exactly(weights) else with_rounding(bounds, self._n)

    def _subset(self, chosen: Chosen) -> Subset:
        if callable(chosen):
            chosen = [bool(chosen(row)) for row in self.sample()]
        weights = self._flat.entries().weights
        total = self.total if len(weights) > self.k else None
        return Subset(chosen, weights[: self.k], self.adjusted_weights(), total)

    @in_turn
    def to_pandas(self) -> "pd.DataFrame | pd.Series":
        """The sample as a DataFrame with its table's columns and dtypes, or as a Series."""
        return self._schema.to_pandas(self.sample())

    @property
    def _schema(self) -> Schema:
        return self._flat.schemas.at(0)

    @in_turn
    def empty(self) -> Self:
        blank = super().empty()
        if self.seed is not None:  # This sketch may be on a branch of the seed's stream.
            blank._flat.states.lone_key = self._flat.states.lone_key
        return blank

    def _child(self, index: int) -> Self:
        child = self.copy()
        child._flat.start(FIRST, self._flat, np.array([index], np.uint64))
        return child

    def _stage(self, batch: Batch) -> Staged:
        return super()._stage(batch).then(lambda: self._flat.skip(FIRST, batch.values))

    def _merge(self, other: Self) -> None:
        key = self._flat.states.lone_key
        super()._merge(other)
        if self._flat.states.lone_key != key:  # It now goes on with the other's stream.
            overwrite(self, seed=other.seed)

    def _size(self) -> int:
        return min(self._flat.states.counts(FIRST).item(), self.k)

    def _agrees(self, other: Self) -> bool:
        return self.sample() == other.sample() and math.isclose(self.total, other.total)

    def _takes_long_blocks(self, batch: Batch) -> bool:
        return not isinstance(batch.values, ObjectColumn)  # Only rows that enter are encoded.

    def _headline(self) -> str:
        return f"{self._size():,} sampled"

    def _summary(self) -> dict[str, Any]:
        return {"total": self.total, "sampled": self._size()}

    def _dump(self) -> dict[str, Any]:
        flat = self._flat
        _, keys, weights, rows = flat.entries()
        (key,), (position,), _, others = (column.tolist() for column in flat.states.streams())
        return {
            "random": Stream(self.seed, key, position, (key, *others) if position else ()).dump(),
            "total": self.total,
            "jump": None if flat.jumps.at(0) < 0 else flat.jumps.at(0),
            "keys": keys,
            "weights": weights if flat.weighted.at(0) else None,
            "rows": rows.dump(),
            "schema": self._schema.dump(),
        }

    def _load(self, state: Fields) -> None:
        stream = Stream(None, 0).load(state.child("random"))
        columns = present(
            key=np.array([stream.key], np.uint64),
            position=np.array([stream.position]),
            used=one_list(np.array([key for key in stream.used if key != stream.key], np.uint64)),
            total=np.array([state.counter("total", "float64")]),
            jump=np.array([state.real("jump", 0.0)]) if state.has("jump") else None,
            weighted=np.array([state.has("weights")], np.uint8),
            keys=one_list(state.get("keys", np.ndarray)),
            weights=one_list(state.get("weights", np.ndarray)) if state.has("weights") else None,
            rows=state.get("rows", dict),
            schemas={"tags": [state.get("schema", dict)]},
        )
        self._load_columns(state, **columns)
