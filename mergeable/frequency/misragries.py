"""Misra-Gries: the heaviest items, with bounds that always hold."""

import math
from typing import Any, ClassVar, Self

import numpy as np

from mergeable.codec.fields import Fields, present
from mergeable.core import checks
from mergeable.core.arrays import Array, ranges, run_sums, starts
from mergeable.core.errors import BadValueError
from mergeable.core.interval import Interval, with_rounding
from mergeable.core.turns import in_turn
from mergeable.engine import cells
from mergeable.engine.flat import (
    Flat,
    check_merged_totals,
    check_totals,
    first_answer,
    run_totals,
    weighted,
)
from mergeable.engine.keytable import KeyTable
from mergeable.engine.lists import dump_lists, load_lists, one_list
from mergeable.engine.ordering import canonical_order
from mergeable.engine.pergroup import Numbers
from mergeable.engine.records import Records
from mergeable.engine.runs import Runs
from mergeable.engine.stored import dump_keys, load_keys
from mergeable.engine.tags import Tags
from mergeable.frequency.counting import Items, count, trim
from mergeable.frequency.heavy import HeavyHitter, HeavyHitters, thresholds
from mergeable.ingest.batches import query_keys
from mergeable.ingest.blocks import Block
from mergeable.ingest.columns import KeyColumn
from mergeable.ingest.weights import Weights
from mergeable.protocol.groupable import OneGroup
from mergeable.protocol.lookups import in_both_forms
from mergeable.values import styles
from mergeable.values.keys import Keys


class MisraGries(OneGroup):
    """Finds the heaviest items and their weights.

    With N the total weight and f an item's true weight, f - N / (k + 1) <= estimate <= f,
    always, and after any tree of merges. With at most `k` distinct items it is exact. Sketches
    of unequal `k` merge to the smaller, and have its bound.

    Args:
        k: The most counters that are stored.
        dtype: "int64" for whole weights, or "float64" for real ones.

    >>> words = MisraGries(k=2).update("to be or not to be to".split())
    >>> words.top(1)
    [HeavyHitter(item='to', estimate=2, lower=2, upper=3)]

    Misra and Gries, "Finding repeated elements", 1982; the merge is from Agarwal, Cormode, Huang,
    Phillips, Wei and Yi, "Mergeable summaries", 2012.
    """

    _usual_query = "top(3)"
    _shrinks: ClassVar = {"k": min}

    def __init__(self, k: int = 1000, dtype: Any = "int64") -> None:
        self.k = checks.integer("k", k, 1, 2**28)
        self.dtype = checks.counter_dtype(dtype)
        self._weights = Weights.COUNTS if self.dtype == "int64" else Weights.REALS
        self._hold(Counters(self.k, self.dtype))

    @classmethod
    def from_error(cls, epsilon: float, delta: float = 0.0, *, dtype: Any = "int64") -> Self:
        """A sketch that underestimates by at most `epsilon` * N, whatever `delta` is."""
        checks.fraction("delta", delta, closed=True)
        return cls(max(math.ceil(1 / checks.fraction("epsilon", epsilon)) - 1, 1), dtype)

    @property
    @in_turn
    def total(self) -> Any:
        """The sum of all weights, N."""
        return self._flat.totals.at(0)

    @property
    @in_turn
    def max_error(self) -> Any:
        """The most by which any estimate is too low. At most N / (k + 1), and often far less.

        A sketch from DataSketches brings its own error, which may be up to three times that.
        """
        return self._flat.errors.at(0)

    @in_turn
    def estimate(self, item: Any) -> Any:
        """An item's weight, never too high; for a batch of items, an array."""
        return first_answer(self._flat.estimate(item))

    @in_turn
    def bounds(self, item: Any, confidence: float = 0.95) -> Interval:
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

    def _agrees(self, other: Self) -> bool:
        items = [hitter.item for sketch in (self, other) for hitter in sketch.top(None)]
        ours, theirs, rounding = self.bounds(items), other.bounds(items), 1e-9 * self.total
        overlap = (ours.lower <= theirs.upper + rounding) & (theirs.lower <= ours.upper + rounding)
        return bool(overlap.all()) and math.isclose(self.total, other.total)

    def _headline(self) -> str:
        listed = ", ".join(f"{h.item!r:.40} ({round(h.estimate, 2):,})" for h in self.top(3))
        return listed and f"top: {listed}"

    def _summary(self) -> dict[str, Any]:
        return {"total": self.total, "top": [hitter._asdict() for hitter in self.top(10)]}

    def _dump(self) -> dict[str, Any]:
        _, counts, items = self._flat.in_order()
        items.styles = self._flat.styles.at(0)
        return {
            "total": self.total,
            "error": self.max_error,
            "items": dump_keys(items),
            "counts": counts,
        }

    def _load(self, state: Fields) -> None:
        numbers = {name: np.array([state.counter(name, self.dtype)]) for name in ("total", "error")}
        items, counts = state.get("items", dict), one_list(state.get("counts", np.ndarray))
        self._load_columns(state, **numbers, counts=counts, items=items, styles={"tags": [items]})


class Counters(Flat):
    """For each group, at most k items with a count each."""

    queries = ("total", "max_error", "estimate", "bounds", "top", "heavy_hitters")

    def __init__(self, k: int, dtype: str) -> None:
        super().__init__()
        self.k, self.dtype, self.items = k, dtype, Records(1)
        self.totals = Numbers(dtype)
        self.errors = Numbers(dtype)  # all that has been subtracted from any one counter
        self.styles: Tags[styles.Styles] = Tags(styles.NONE, frozenset.union)

    def check(self, runs: Runs, block: Block) -> None:
        check_totals(self.totals, runs, block.weights, block.reach())

    def fold(self, runs: Runs, block: Block) -> None:
        runs, block = weighted(runs, block)
        if not len(runs):
            return
        if len(runs) == 1 and self._fit_untrimmed(
            runs.groups, tallied := block.tallied(self.dtype)
        ):
            runs, block = Runs(runs.groups, np.array([len(tallied)])), tallied
        weights = None if block.weights is None else runs.arrange(block.weights)
        rows = None if runs.in_order else runs.rows
        self._count(runs.groups, Items(runs.bounds, weights, block.values, rows))
        self.totals.add(runs.groups, run_totals(runs, block.weights))
        self.styles.join(runs.groups, block.values.styles())

    def _fit_untrimmed(self, groups: Array, block: Block) -> bool:
        """If so, the order of the items makes no difference."""
        return bool(self.items.counts(groups).item() + len(block) < self._limit())

    def _limit(self) -> int:
        """Counters may pile up within an update, so that trimming is rare."""
        return max(4 * self.k, 8192)

    def check_other(self, runs: Runs, other: Self) -> None:
        check_merged_totals(self.totals, runs, other.totals)

    def merge(self, runs: Runs, other: Self) -> None:
        """The other's counters go in as a stream of weighted items, and the errors add up."""
        bounds, counts, items = other.read(runs.rows)
        self._count(runs.groups, Items(bounds[runs.bounds], counts, KeyColumn(items)))
        self.totals.merge(runs, other.totals)
        self.errors.merge(runs, other.errors)
        self.styles.merge(runs, other.styles)

    def filled(self) -> Array:
        return self.total() > 0

    def shrink_to(self, model: Self) -> None:
        """Each cut took its amount from over k counters, and so from over any smaller k too."""
        self.k = model.k
        if len(overfull := np.flatnonzero(self.items.counts(self.everyone()) > self.k)):
            self._cut_back(overfull)

    def _count(self, groups: Array, new: Items) -> None:
        tally = count(held := self.read(groups), new, self.k, self._limit())
        self._write(groups, tally.bounds, tally.counts, tally.picks, held[2], tally.fresh)
        self.errors.add(groups, tally.errors)
        self._overfill(groups[np.diff(tally.bounds) > self.k])

    def _cut_back(self, groups: Array) -> None:
        (bounds, counts, items), errors = self.read(groups), self.errors[groups]
        trim(bounds, counts, self.k, errors)
        self.replace(groups, bounds, counts, items)
        self.errors[groups] = errors

    def read(self, groups: Array) -> tuple[Array, Array, Keys]:
        """Where each group's counters start, and all the counts and items."""
        bounds, numbers, items = self.items.read(groups)
        return bounds, numbers[0].view(self.dtype), items

    def replace(self, groups: Array, bounds: Array, counts: Array, items: Keys) -> None:
        """The inverse of `read`. Counters that are not above zero are dropped."""
        kept = np.flatnonzero(counts > 0)
        self._write(groups, np.searchsorted(kept, bounds), counts[kept], kept, items)

    def _write(
        self, groups: Array, bounds: Array, counts: Array, picks: Array, *items: Keys
    ) -> None:
        self.items.write(groups, bounds, counts[None], picks[: bounds[-1]], *items)

    def total(self) -> Array:
        return self.totals[self.everyone()]

    def max_error(self) -> Array:
        return self.errors[self.everyone()]

    @in_both_forms
    def estimate(self, item: Any) -> Array:
        (wanted, many), table = query_keys(item), KeyTable()
        (bounds, counts, items), places = self.read(self.everyone()), table.intern(wanted)
        found = table.find(items)
        held = np.flatnonzero(found >= 0)
        estimates = np.zeros((len(self), len(table)), self.dtype)
        estimates[np.searchsorted(bounds, held, "right") - 1, found[held]] = counts[held]
        return estimates[:, places if many else 0]

    @in_both_forms
    def bounds(self, item: Any, confidence: float = 0.95) -> Interval:
        checks.fraction("confidence", confidence, closed=True)
        lower, upper = self._around(self.estimate(item).T, self.everyone())
        return Interval(lower.T, upper.T)

    def _around(self, counts: Array, groups: Array) -> Interval:
        """Bounds on the weights behind some counts, given the group of each."""
        bounds = Interval(counts, counts + self.errors[groups])
        return with_rounding(bounds, self.n[groups]) if self.dtype == "float64" else bounds

    def top(self, n: int | None = 10) -> HeavyHitters:
        bounds, counts, items = self.read(self.everyone())
        most = self.k if n is None else min(checks.integer("n", n, 0, 2**63), self.k)
        return self._first(bounds, counts, items, np.minimum(np.diff(bounds), most))

    def heavy_hitters(self, phi: float, guaranteed: bool = False) -> HeavyHitters:
        totals, errors = self.total(), self.max_error()
        cutoffs = thresholds(phi, totals)
        if not guaranteed and (errors > cutoffs).any():
            worst = np.argmax(errors / np.where(totals, totals, 1))
            raise BadValueError(
                f"k={self.k} is too small for phi={phi}: an item of weight up to {errors[worst]:,} "
                f"may be missing. Use phi >= {errors[worst] / totals[worst]:.3g}, k >= 1/phi, "
                "or guaranteed=True"
            )
        bounds, counts, items = self.read(self.everyone())
        slack = 0 if guaranteed else np.repeat(errors, np.diff(bounds))
        heavy = counts + slack > np.repeat(cutoffs, np.diff(bounds))
        return self._first(bounds, counts, items, run_sums(heavy.astype(np.int64), bounds))

    def _first(self, bounds: Array, counts: Array, items: Keys, sizes: Array) -> HeavyHitters:
        """So many of each group's heaviest items."""
        chosen = canonical_order(items, bounds, -counts.view(np.int64))[ranges(bounds[:-1], sizes)]
        items.styles = styles.NONE.union(*(met for met, _ in self.styles.classes(self.everyone())))
        ends = self._around(counts[chosen], np.repeat(self.everyone(), sizes))
        return HeavyHitters(starts(sizes), items.take(chosen), counts[chosen], *ends)

    def in_order(self) -> tuple[Array, Array, Keys]:
        """As `read`, for all groups, in an order that depends on the state alone."""
        bounds, counts, items = self.read(self.everyone())
        order = canonical_order(items, bounds)
        return bounds, counts[order], items.take(order)

    def cell_fields(self) -> list[cells.Field]:
        return [
            *super().cell_fields(),
            cells.Number("total", self.dtype),
            cells.Number("error", self.dtype),
            cells.Tag("styles"),
            cells.List("counts", self.dtype, small=True),
            cells.Items("items", beside="counts"),
        ]

    def dump(self) -> dict[str, Any]:
        bounds, counts, items = self.in_order()
        return super().dump() | present(
            total=self.totals.dump(),
            error=self.errors.dump(),
            counts=dump_lists(np.diff(bounds), counts),
            items=dump_keys(items) if items.size else None,
            styles=self.styles.dump(lambda met: {"styles": styles.dump(met)}),
        )

    def load(self, state: Fields) -> None:
        super().load(state)
        self.totals.load(state, "total")
        self.errors.load(state, "error")
        self.styles.load(state.child("styles"), styles.load)
        sizes, counts = load_lists(state, "counts", self.dtype, len(self))
        items = load_keys(state.child("items")) if state.has("items") else Keys.of_nulls(0)
        state.require(items.size == len(counts), "counts has the wrong length")
        everyone, totals, errors = self.everyone(), self.total(), self.max_error()
        state.require((sizes <= np.minimum(self.n[everyone], self.k)).all(), "too many items")
        state.require((counts > 0).all(), "a count is not positive")
        state.require(self.n[everyone][totals > 0].all(), "weight without values")
        with np.errstate(over="ignore"):  # in floats first, since integers could wrap
            roughly = run_sums(counts.astype(float), starts(sizes)) + errors
            state.require((roughly / 1.000001 <= totals).all(), "counts and error exceed the total")
        unaccounted = totals - run_sums(counts, starts(sizes)) - errors
        rounding = 1e-6 * totals if self.dtype == "float64" else 0
        state.require((unaccounted >= -rounding).all(), "counts and error exceed the total")
        state.require(((errors > 0) | (unaccounted <= rounding)).all(), "weight is unaccounted for")
        state.reserve(32 * items.size + len(items.data))
        self._count(everyone, Items(starts(sizes), counts, KeyColumn(items)))
        state.require((self.items.counts(everyone) == sizes).all(), "a value is listed twice")
