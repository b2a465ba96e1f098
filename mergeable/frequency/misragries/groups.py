"""The Misra-Gries sketches of any number of groups. `summaries.pyx` has their counters."""

from typing import Any, NamedTuple, Self

import numpy as np

from mergeable.codec.fields import Fields, present
from mergeable.core import checks
from mergeable.core.arrays import Array, ranges, starts
from mergeable.core.errors import BadValueError
from mergeable.core.interval import Interval, with_rounding
from mergeable.engine import cells
from mergeable.engine.flat import Flat, check_merged_totals, check_totals, run_totals, weighted
from mergeable.engine.lists import dump_lists, load_lists
from mergeable.engine.ordering import canonical_order
from mergeable.engine.pergroup import Numbers
from mergeable.engine.runs import Runs
from mergeable.engine.stored import dump_keys, load_keys
from mergeable.engine.tags import Tags
from mergeable.frequency.heavy import HeavyHitters, thresholds
from mergeable.frequency.misragries.summaries import Summaries
from mergeable.frequency.misragries.tokens import AllRows, Arranged, PickedRows, Tokens
from mergeable.ingest.batches import query_keys
from mergeable.ingest.blocks import Block
from mergeable.ingest.columns import Column, Taken
from mergeable.protocol.lookups import in_both_forms
from mergeable.values import inplace, styles
from mergeable.values.keys import Keys
from mergeable.values.keyview import KeyView


class Counters(NamedTuple):
    """Counters of many groups. Group r's lie from `bounds[r]` to `bounds[r + 1]`."""

    bounds: Array
    items: Keys
    counts: Array
    trimmed: Array  # Each count has lost so much since its item entered.

    def take(self, places: Array, bounds: Array) -> "Counters":
        return Counters(bounds, self.items.take(places), self.counts[places], self.trimmed[places])

    def stored_trimmed(self) -> Array | None:
        return self.trimmed if self.trimmed.any() else None


class MisraGriesGroups(Flat):
    """For each group, at most k items with a counter each.

    An item's weight is at least its count plus what trimming took from that, which is the estimate.
    It is at most the count plus the group's error.
    """

    queries = ("total", "max_error", "estimate", "bounds", "top", "heavy_hitters")
    states: Summaries

    def __init__(self, k: int, dtype: str) -> None:
        super().__init__(Summaries(k, dtype))
        self.dtype = dtype
        self.totals = Numbers(dtype)
        self.errors = Numbers(dtype)  # This is the most that trimming has taken from any item.
        self.styles: Tags[styles.Styles] = Tags(styles.NONE, frozenset.union)

    @property
    def k(self) -> int:
        return self.states.k

    def check(self, runs: Runs, block: Block) -> None:
        check_totals(self.totals[runs.groups], runs, block.weights, block.reach())

    def fold(self, runs: Runs, block: Block) -> None:
        runs, block = weighted(runs, block)
        if not len(runs):
            return
        if len(runs) == 1:  # Then a dictionary's entries can be counted once each.
            block = block.tallied(self.dtype)
            runs = Runs(runs.groups, np.array([len(block)]))
        tokens = _tokens_of(block.values)
        if not runs.in_order:
            tokens = Arranged(tokens, runs)
        weights = None if block.weights is None else runs.arrange(block.weights)
        self._note_trimming(runs.groups, self.states.fold(runs, tokens, weights))
        self.totals.add(runs.groups, run_totals(runs, block.weights))
        self.styles.join(runs.groups, block.values.styles())

    def check_other(self, runs: Runs, other: Self) -> None:
        check_merged_totals(self.totals, runs, other.totals)

    def merge(self, runs: Runs, other: Self) -> None:
        self._note_trimming(runs.groups, self.states.merge(runs, other.states))
        self.totals.merge(runs, other.totals)
        self.errors.merge(runs, other.errors)
        self.styles.merge(runs, other.styles)

    def _note_trimming(self, groups: Array, errors: Array) -> None:
        self.errors.add(groups, errors)
        self._overfill(groups[self.states.sizes(groups) > self.k])

    def _cut_back(self, groups: Array) -> None:
        self.errors.add(groups, self.states.cut_back(groups, self.k))

    def filled(self) -> Array:
        return self.total() > 0

    def shrink_to(self, model: Self) -> None:
        """The bound holds for the smaller k, since each trim lowered more than k counters."""
        everyone = self.everyone()
        self.errors.add(everyone, self.states.cut_back(everyone, model.k))
        larger = self.states
        self.states = Summaries(model.k, self.dtype)
        self.states.resize(len(self))
        self.states.merge(Runs.of(everyone, len(self)), larger)

    def scale(self, group: int, factor: float) -> None:
        """Multiply all of a group's real weights."""
        self.states.scale(group, factor)
        for numbers in (self.totals, self.errors):
            numbers[np.array([group])] = numbers.at(group) * factor

    def total(self) -> Array:
        return self.totals[self.everyone()]

    def max_error(self) -> Array:
        return self.errors[self.everyone()]

    @in_both_forms
    def estimate(self, item: object) -> Array:
        wanted, many = query_keys(item)
        estimates = self.states.counts_of(KeyView(wanted), with_trimmed=True)
        return estimates if many else estimates[:, 0]

    @in_both_forms
    def bounds(self, item: object, confidence: float = 0.95) -> Interval:
        checks.fraction("confidence", confidence, closed=True)
        wanted, many = query_keys(item)
        estimates = self.states.counts_of(KeyView(wanted), with_trimmed=True)
        counts = self.states.counts_of(KeyView(wanted), with_trimmed=False)
        ends = self._around(estimates.T, counts.T, self.everyone())
        return Interval(*(end.T if many else end[0] for end in ends))

    def _around(self, estimates: Array, counts: Array, groups: Array) -> Interval:
        """Bounds on the weights behind some counters, given the group of each."""
        bounds = Interval(estimates, counts + self.errors[groups])
        return with_rounding(bounds, self.n[groups]) if self.dtype == "float64" else bounds

    def top(self, n: int | None = 10) -> HeavyHitters:
        most = self.k if n is None else min(checks.integer("n", n, 0, 2**63), self.k)
        return self._heaviest(Counters(*self.states.read(most)), most)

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
        held = Counters(*self.states.read(self.states.limit))
        sizes = np.diff(held.bounds)
        weights = held.counts + (held.trimmed if guaranteed else np.repeat(errors, sizes))
        heavy = np.flatnonzero(weights > np.repeat(cutoffs, sizes))
        return self._heaviest(held.take(heavy, np.searchsorted(heavy, held.bounds)), self.k)

    def _heaviest(self, held: Counters, most: int) -> HeavyHitters:
        """Up to so many of each group's counters, from the highest estimate down."""
        estimates = held.counts + held.trimmed
        sizes = np.minimum(np.diff(held.bounds), most)
        order = canonical_order(held.items, held.bounds, -estimates.view(np.int64))
        chosen = order[ranges(held.bounds[:-1], sizes)]
        items = held.items.take(chosen)
        items.styles = styles.NONE.union(*(met for met, _ in self.styles.classes(self.everyone())))
        estimates = estimates[chosen]
        ends = self._around(estimates, held.counts[chosen], np.repeat(self.everyone(), sizes))
        return HeavyHitters(starts(sizes), items, estimates, *ends)

    def in_order(self) -> Counters:
        """All counters, in an order that depends on the state alone."""
        held = Counters(*self.states.read(self.states.limit))
        return held.take(canonical_order(held.items, held.bounds), held.bounds)

    def cell_fields(self) -> list[cells.Field]:
        return [
            *super().cell_fields(),
            cells.Number("total", self.dtype),
            cells.Number("error", self.dtype),
            cells.Tag("styles"),
            cells.List("counts", self.dtype, small=True),
            cells.Items("items", beside="counts"),
            cells.ExtraList("trimmed", beside="counts"),
        ]

    def dump(self) -> dict[str, Any]:
        held = self.in_order()
        return super().dump() | present(
            total=self.totals.dump(),
            error=self.errors.dump(),
            counts=dump_lists(np.diff(held.bounds), held.counts),
            trimmed=held.stored_trimmed(),
            items=dump_keys(held.items) if held.items.size else None,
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
        self.states.check_stored(self, sizes, counts, state)
        state.reserve(40 * items.size + len(items.data))
        filled = np.flatnonzero(sizes)
        runs = Runs(filled, sizes[filled])
        self.states.fold(runs, AllRows(inplace.of_keys(items)), counts)
        state.require(self.states.sizes(filled).sum() == items.size, "a value is listed twice")
        if state.has("trimmed"):
            self.states.load_trimmed(self, state.array("trimmed", self.dtype, len(counts)), state)


def _tokens_of(column: Column) -> Tokens:
    if column.in_place() is None and isinstance(column, Taken):
        base, rows, _ = column.resolve(slice(None))  # type: ignore[arg-type]
        return PickedRows(base.in_place() or inplace.of_keys(base.keys()), rows)
    return AllRows(column.in_place() or inplace.of_keys(column.keys()))
