"""The engine behind the sketches that people group by: the state of many, in flat buffers.

Each step is done for all groups at once, with no Python call or object for each. A lone sketch is
the case of one group.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from mergeable.codec.fields import Budget, Fields, present
from mergeable.core import checks
from mergeable.core.arrays import INT64_MAX, Array, exact_sum
from mergeable.engine import cells
from mergeable.engine.pergroup import Numbers
from mergeable.engine.runs import FIRST as FIRST
from mergeable.engine.runs import Runs
from mergeable.engine.states import Counted
from mergeable.ingest.blocks import Block
from mergeable.ingest.columns import Column

T = TypeVar("T")

_TOTAL = "the total weight"


class Flat(Counted, ABC):
    """A subclass holds its state in `PerGroup` attributes. Its caller counts `n` and `nulls`.

    In an update, the rows of `runs` are a block's. In a merge they are the other's groups, so that
    any number of those can go into one group here.
    """

    # The methods that answer a sketch's query of the same name, for every group.
    queries: ClassVar[tuple[str, ...]] = ()
    _touched: tuple[Array, ...] = ()

    def without_groups(self) -> Self:
        """A state with these parameters."""
        return self.take(FIRST[:0])

    def start(self, groups: Array, model: Self, identities: Array) -> None:
        """Give new groups random streams, which follow from an empty sketch's and their keys."""

    def check(self, runs: Runs, block: Block) -> None:
        """Raise if `fold` could not take this block."""

    @abstractmethod
    def fold(self, runs: Runs, block: Block) -> None: ...

    def skip(self, groups: Array, values: Column) -> None:
        """Take note of values that went to these groups, although none may have been of use."""

    def settle(self) -> None:
        """Tidy up after the last block of an update, or after a merge."""
        touched = self._touched
        self._touched = ()
        if touched:
            self._cut_back(touched[0] if len(touched) == 1 else np.unique(np.concatenate(touched)))
        self.trim()

    def check_other(self, runs: Runs, other: Self) -> None:
        """Raise if `merge` could not take this state."""

    @abstractmethod
    def merge(self, runs: Runs, other: Self) -> None:
        """Take in another's groups. It must not change, move, free or keep their memory."""

    def filled(self) -> Array:
        """Whether each group holds values. One that does not is vacant, and fits any size."""
        return self.n[self.everyone()] > 0

    def shrink_to(self, model: Self) -> None:
        """Take another state's sizes, which are no finer unless all groups here are vacant.

        It is only called on a private copy, so it may raise at any step.
        """
        raise NotImplementedError(f"{type(self).__name__} must define shrink_to")

    def dump(self) -> dict[str, Any]:
        """The columns that are stored. Equal states give equal columns.

        It must not change, move or free a group's memory, since `dump_of` runs it on shared memory.
        """
        return present(n=self.n.dump(), nulls=self.nulls.dump())

    def dump_of(self, groups: Array) -> dict[str, Any]:
        """The `dump` of some groups, in the given order."""
        return self.read_in_place(groups, type(self).dump)

    def read_in_place(self, groups: Array, reader: Callable[[Self], T]) -> T:
        """As `reader(self.take(groups))`, for a reader that neither changes nor keeps them."""
        if self.states is None:
            return reader(self.take(groups))
        others = {name: part for name, part in self.parts().items() if part is not self.states}
        taken = {name: part.take(groups) for name, part in others.items()}
        result: T = self.states.read_in_place(
            groups, lambda states: reader(self.with_parts(taken | {"states": states}))
        )
        return result

    def load(self, state: Fields) -> None:
        """Fill empty groups from `dump`'s columns, checking all that the kernels rely on."""
        self.n.load(state, "n", 0, INT64_MAX)
        self.nulls.load(state, "nulls", 0, INT64_MAX)

    def cell_fields(self) -> list[cells.Field]:
        """How `dump`'s columns lie in a compact cell. This is part of the format."""
        return [cells.Number("n"), cells.Number("nulls")]

    def __reduce__(self) -> Any:
        """dask sends groups between workers in this form. It is never stored."""
        if self.states is None or not len(self):
            return super().__reduce__()
        return _loaded, (self.without_groups(), len(self), self.dump())

    def _overfill(self, groups: Array) -> None:
        """Have `_cut_back` called for these groups when the state settles."""
        if len(groups):
            self._touched = (*self._touched, groups)

    def _cut_back(self, groups: Array) -> None:
        """Bring groups back within their capacity."""


def _loaded(flat: Flat, count: int, columns: dict[str, Any]) -> Flat:
    flat.resize(count)
    flat.load(Fields(columns, Budget()))
    return flat


def first_answer(answers: Array) -> Any:
    """A lone sketch's answer: a plain Python value, or an array for a batch of queries."""
    return answers[0].item() if answers.ndim == 1 else answers[0]


def weighted(runs: Runs, block: Block) -> tuple[Runs, Block]:
    """The rows whose weight is not zero, which may be none."""
    if block.weights is None or block.weights.all():
        return runs, block
    return runs.keep(np.flatnonzero(block.weights)), block.present()


def run_totals(runs: Runs, weights: Array | None) -> Array:
    """The weight of each run."""
    return runs.sizes if weights is None else runs.reduce(np.add, weights)


def check_totals(
    held: Array, runs: Runs, weights: Array | None, reach: float, what: str = _TOTAL
) -> None:
    """Raise if a group's total weight would overflow.

    `held` has the total so far of each of `runs.groups`. `reach` bounds the sum of all new weights.
    """
    safe = 1e307 if held.dtype.kind == "f" else 2.0**62
    if not len(held) or _largest(held) + float(reach) < safe:
        return
    sizes = np.abs(held.astype(np.float64))
    weights = np.ones(runs.bounds[-1], np.int64) if weights is None else weights
    with np.errstate(over="ignore"):
        sizes += runs.reduce(np.add, np.abs(weights.astype(np.float64)))
    arranged = runs.arrange(weights)
    for r in np.flatnonzero(sizes >= safe):
        more = exact_sum(arranged[runs.bounds[r] : runs.bounds[r + 1]])
        checks.fits(what, held[r].item() + more)


def check_merged_totals(totals: Numbers, runs: Runs, others: Numbers, what: str = _TOTAL) -> None:
    if (theirs := others.dump()) is not None:
        check_totals(totals[runs.groups], runs, theirs, _largest(theirs) * len(theirs), what)


def _largest(numbers: Array) -> float:
    """How far from zero the furthest is."""
    return max(float(numbers.max(initial=0)), -float(numbers.min(initial=0)))
