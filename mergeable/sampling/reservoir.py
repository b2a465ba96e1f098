"""Reservoir: a sample of exactly k rows, uniform or weighted."""

import math
from typing import Any, Self

import numpy as np

from mergeable.core import checks
from mergeable.core.arrays import Array, exact_sum, grown
from mergeable.core.fields import Fields
from mergeable.core.heap import heap_push, heap_replace
from mergeable.core.jit import inline, kernel, u64
from mergeable.core.random import Stream, random_exponential, random_uniform
from mergeable.core.turns import in_turn
from mergeable.ingest.blocks import NEGLIGIBLE, Block
from mergeable.ingest.rows import dump_rows, load_rows, pack_rows, unpack_row
from mergeable.ingest.schema import Schema
from mergeable.ingest.weights import Weights
from mergeable.sampling.rowsampler import RowSampler, objects

_NO_WEIGHTS = np.zeros(0)
_NO_WEIGHTS.flags.writeable = False


class Reservoir(RowSampler):
    """Samples `k` rows without replacement, uniformly or in proportion to their weights.

    The sample has exactly min(k, rows of positive weight) rows. A merged sample is distributed
    as one drawn from a single stream, however uneven the parts, provided that each part drew its
    own random numbers: take the parts from `spawn`.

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

    _weights = Weights.REALS
    _random: Stream

    def __init__(self, k: int = 1000, seed: int | None = None) -> None:
        self.k = checks.integer("k", k, 1)
        self._random = Stream.start(seed)
        # The k + 1 smallest keys: the extra one is the threshold that adjusts the weights.
        self._size = 0
        self._keys = np.zeros(0)  # logarithms, so that any weight works; a heap, largest first
        self._slots = np.zeros(0, np.int64)  # beside each key, the place of its weight and row
        self._row_weights = np.zeros(0)
        self._jump = math.nan  # the weight to pass over before the next row enters, once drawn
        self._total = 0.0
        self._uniform = True  # whether every weight so far was 1

    @property
    def seed(self) -> int | None:
        return self._random.seed

    def _check(self, block: Block) -> None:
        if self._total + block.reach() > 1e307:
            checks.fits("the total weight", self._total + block.total())
        super()._check(block)

    def _fold(self, block: Block) -> None:
        capacity = min(self.k + 1, self._size + len(block))
        self._keys, self._slots = grown(self._keys, capacity), grown(self._slots, capacity)
        self._row_weights = grown(self._row_weights, capacity)
        weights = _NO_WEIGHTS if block.weights is None else block.weights
        entered = np.full(capacity, -1)  # for each slot, the row of this block that now fills it
        self._size, self._jump, self._total, position = _offer(
            (self._keys, self._slots, self._row_weights, entered),
            (self._size, self._jump, self._total, self._random.position),
            self.k + 1,
            u64(self._random.key),
            len(block),
            weights,
        )
        self._random = self._random.advance(position)
        self._uniform = self._uniform and bool((weights == 1).all())
        super()._fold(block)
        slots = np.flatnonzero(entered >= 0)
        self._rows = grown(self._rows, capacity)
        self._rows[slots] = objects(pack_rows(block.values, entered[slots]))

    def _check_other(self, other: Self) -> None:
        checks.fits("the total weight", self._total + other._total)
        super()._check_other(other)

    def _merge(self, other: Self) -> None:
        if other._size:  # the threshold moves, so the jump must be drawn again
            self._jump = math.nan if self._size else other._jump
            self._unite(other._ascending())
        self._total += other._total
        self._uniform &= other._uniform
        super()._merge(other)

    def _fade(self, half_lives: float) -> None:
        # Keys are logarithms, so rows keep their order even once their weights are too small for
        # a float. Such a weight is held as `NEGLIGIBLE`.
        if half_lives and self._size:
            self._keys += min(half_lives, 1e300) * math.log(2)
            self._row_weights = np.maximum(self._row_weights * 2.0**-half_lives, NEGLIGIBLE)
            self._set_faded_total(self._total * 2.0**-half_lives)

    def _fold_faded(self, block: Block, ages: Array) -> None:
        super()._fold(block)
        weights = np.ones(len(block)) if block.weights is None else block.weights
        rows = np.flatnonzero(weights)
        keys = np.empty(len(block))
        _exponentials(keys, u64(self._random.key), self._random.position)
        self._random = self._random.advance(self._random.position + len(block))
        keys = (
            np.log(keys[rows]) - np.log(weights[rows]) + np.minimum(ages[rows], 1e300) * math.log(2)
        )
        best = np.argpartition(keys, self.k)[: self.k + 1] if len(keys) > self.k else slice(None)
        faded: Any = block.faded(ages)
        rows = rows[best]
        new = (
            keys[best],
            np.maximum(faded.weights[rows], NEGLIGIBLE),
            objects(pack_rows(block.values, rows)),
        )
        self._unite(new)
        self._set_faded_total(self._total + faded.total())

    def _set_faded_total(self, total: float) -> None:
        self._total = max(total, float(self._ascending()[1].sum()))
        self._jump, self._uniform = math.nan, False

    def _unite(self, more: tuple[Array, Array, Array]) -> None:
        keys, weights, rows = map(np.concatenate, zip(self._ascending(), more, strict=True))
        smallest = np.argsort(keys, kind="stable")[: self.k + 1]
        self._hold(keys[smallest], weights[smallest], rows[smallest].tolist())

    @property
    @in_turn
    def total(self) -> float:
        """The sum of all weights."""
        return self._total

    @in_turn
    def sample(self) -> list[Any]:
        """The sampled rows, in the order of a draw: any first n of them are a sample too."""
        return list(map(unpack_row, self._ascending()[2][: self.k]))

    @in_turn
    def adjusted_weights(self) -> Array:
        """A weight for each row of `sample()`, such that the sum over any subset of the sample
        is an unbiased estimate of that subset's weight in all the data.
        """
        keys, weights, _ = self._ascending()
        if self._size <= self.k:
            return weights
        if self._uniform:
            return np.full(self.k, self._total / self.k)
        with np.errstate(over="ignore"):
            chance = -np.expm1(-np.exp(np.log(weights[:-1]) + keys[-1]))
        adjusted: Array = weights[:-1] / chance
        return adjusted

    @in_turn
    def to_pandas(self) -> Any:
        """The sample as a DataFrame with its table's columns and dtypes, or as a Series."""
        return self._schema.to_pandas(self.sample())

    def _ascending(self) -> tuple[Array, Array, Array]:
        """The keys, weights and packed rows, by ascending key."""
        order = np.argsort(self._keys[: self._size], kind="stable")
        slots = self._slots[order]
        return self._keys[order], self._row_weights[slots], self._rows[slots]

    def _hold(self, ascending_keys: Array, weights: Array, rows: list[bytes]) -> None:
        self._size = len(rows)
        self._keys, self._slots = ascending_keys[::-1].copy(), np.arange(len(rows))[::-1].copy()
        self._row_weights, self._rows = weights, objects(rows)

    def _agrees(self, other: Self) -> bool:
        return self.sample() == other.sample() and math.isclose(self._total, other._total)

    def _headline(self) -> str:
        return f"{min(self._size, self.k):,} sampled"

    def _summary(self) -> dict[str, Any]:
        return {"total": self._total, "sampled": min(self._size, self.k)}

    def _dump(self) -> dict[str, Any]:
        keys, weights, rows = self._ascending()
        return {
            "total": self._total,
            "jump": None if math.isnan(self._jump) else self._jump,
            "keys": keys,
            "weights": None if self._uniform else weights,
            "rows": dump_rows(rows.tolist()),
            "schema": self._schema.dump(),
        }

    def _load(self, state: Fields) -> None:
        self._total = state.counter("total", "float64")
        self._jump = state.real("jump", 0.0) if state.has("jump") else math.nan
        self._uniform = not state.has("weights")
        self._schema = Schema.load(state.child("schema"))
        keys = state.array("keys", np.float64)
        size, most = len(keys), min(self.k + 1, self._n)
        weights = np.ones(size) if self._uniform else state.array("weights", np.float64, size)
        state.require(size == most if self._uniform else size <= most, "a wrong number of rows")
        state.require(not self._uniform or math.isclose(self._total, self._n), "total is not n")
        state.require(np.isfinite(keys).all() and (np.diff(keys) >= 0).all(), "keys out of order")
        state.require(((weights > 0) & (weights <= self._total)).all(), "a weight is out of range")
        share = exact_sum(weights / self._total) if size else float(not self._total)
        state.require(share < 1.000001 and (size > self.k or share > 0.999999), "a wrong total")
        state.require(bool(size) <= bool(self._random.used), "rows without draws")
        state.require(size > self.k or not state.has("jump"), "a jump without a threshold")
        self._hold(keys, weights, load_rows(state.child("rows"), size))


@kernel
def _exponentials(draws: Array, stream: Any, position: int) -> None:
    for i in range(len(draws)):
        draws[i] = random_exponential(stream, position + i)


@kernel
def _offer(
    heap: Any, state: Any, capacity: int, stream: Any, count: int, weights: Array
) -> tuple[int, float, float, int]:
    """Offer `count` rows to the heap, and return its new size, jump, total and stream position."""
    keys, slots, row_weights, entered = heap
    size, jump, total, position = state
    if not len(weights):
        total += count
    i = 0
    while i < count:
        if size == capacity:
            if math.isnan(jump):
                jump = math.exp(math.log(random_exponential(stream, position)) - keys[0])
                position += 1
            i, jump, total = _pass_over(weights, i, count, jump, total)
            if i == count:
                break
        weight = weights[i] if len(weights) else 1.0
        total += weight if len(weights) else 0.0
        if size == capacity:  # the row enters, so its key is drawn from below the threshold
            chance = -math.expm1(-math.exp(math.log(weight) + keys[0]))
            draw = -math.log1p(-random_uniform(stream, position) * chance)
            slot, jump = slots[0], math.nan
            heap_replace(keys, slots, size, math.log(max(draw, 5e-324)) - math.log(weight), slot)
        elif weight > 0:
            slot, size = size, size + 1
            heap_push(
                keys,
                slots,
                slot,
                math.log(random_exponential(stream, position)) - math.log(weight),
                slot,
            )
        else:
            i += 1
            continue
        row_weights[slot], entered[slot] = weight, i
        position += 1
        i += 1
    return size, jump, total, position


@inline
def _pass_over(weights: Array, i: int, count: int, jump: float, total: float) -> Any:
    """Skip rows until their weight would exceed the jump."""
    if not len(weights):
        skipped = int(min(jump, float(count - i)))
        return i + skipped, jump - skipped, total
    while i < count and weights[u64(i)] <= jump:
        jump -= weights[u64(i)]
        total += weights[u64(i)]
        i += 1
    return i, jump, total
