"""The HyperLogLogs of any number of groups: their answers, and their stored columns."""

import math
from typing import Any, Self

import numpy as np

from mergeable.codec.fields import Fields, present
from mergeable.core import checks
from mergeable.core.arrays import Array
from mergeable.core.interval import Interval, normal_quantile
from mergeable.core.special import poisson_quantile
from mergeable.distinct.counter import DistinctCounters
from mergeable.distinct.dialects import OURS
from mergeable.distinct.dialects.dialect import Encoded
from mergeable.distinct.hashsets import Hashed, arranged_hashes
from mergeable.distinct.hyperloglog.state import HyperLogLogStates
from mergeable.engine import cells
from mergeable.engine.lists import dump_lists, load_lists
from mergeable.engine.runs import Runs
from mergeable.ingest.blocks import Block
from mergeable.values.hashing import OPEN, Sieve
from mergeable.values.murmur import murmur_coupons

_NO_COUPON = 2**64 - 1  # This marks a value that DataSketches does not count.
_SAME_COUPON = 1 / (3 * 2**26)  # This is the chance that two values have the same coupon.
# Groups are updated in place if a block has so many rows for each, if at most one row in so many
# goes to a sparse group, and if the registers of the others take no more than so many bytes.
_FEWEST_ROWS_IN_PLACE = 8
_RARELY_SPARSE = 8
_CACHED_BYTES = 2**22
_FIRST_PART = 16  # One row in so many is sorted, before empty groups are updated in place.


class HyperLogLogs(DistinctCounters):
    states: HyperLogLogStates

    def _fold_runs(self, runs: Runs, block: Block) -> None:
        """A dense group takes a hash at once, so only the rows of sparse ones need sorting."""
        if runs.in_order or len(self) > len(block) // _FEWEST_ROWS_IN_PLACE:
            return super()._fold_runs(runs, block)
        dense_sizes = runs.sizes[self.states.is_dense()[runs.groups]]
        sparse_rows = len(block) - dense_sizes.sum()
        is_mostly_dense = sparse_rows <= len(block) // _RARELY_SPARSE
        if not (is_mostly_dense and self._registers_fit_cache(len(dense_sizes))):
            return super()._fold_runs(runs, block)
        values = block.values.in_place() or Hashed(block.hashes(self.seed))
        groups, hashes = self.states.insert_if_dense(runs.numbers, values, sparse_rows)
        if sparse_rows:
            rest = Runs.of(groups, len(self))
            self._fold_hashes(rest.groups, rest.bounds, rest.arrange(hashes))

    def _registers_fit_cache(self, dense_groups: int) -> bool:
        return dense_groups << self.states.precision <= _CACHED_BYTES

    def _fold_encoded(self, runs: Runs, values: Encoded) -> None:
        coupons = murmur_coupons(values.keys, self.seed)
        if coupons.max() == _NO_COUPON:
            counted = np.flatnonzero(coupons != _NO_COUPON)
            runs, coupons = runs.keep(counted), coupons[counted]
        self._fold_hashes(runs.groups, runs.bounds, runs.arrange(coupons))

    def _sieve(self, group: int) -> Sieve:
        """A hash changes nothing unless its rank is above that of the lowest register."""
        lowest = self.states.lowest_register(group)
        if lowest <= 1:  # Too few hashes would be stopped to be worth the test.
            return OPEN
        rank_bits = 64 - self.states.precision
        return Sieve(2**rank_bits - 1, 2**rank_bits >> lowest)

    def filled(self) -> Array:
        return (self.states.sizes() > 0) | self.states.is_dense()

    def estimate(self) -> Array:
        estimate, least = self.states.estimates()
        if self.hash != OURS:
            estimate += np.rint(self._hidden_values())
        return np.clip(estimate, least, self._most())

    def estimate_runs(self, runs: Runs, block: Block) -> Array:
        """What an empty group would estimate after each run, under our own hash."""
        if (few := self._filled_in_place(runs, block)) is not None:
            estimate, least = few.states.estimates()[:, runs.groups]
        else:
            hashes = self._hashes_by_run(runs, block)
            estimate, least = self.states.estimates_of(runs.bounds, hashes)
        return np.clip(estimate, least, runs.sizes)

    def _filled_in_place(self, runs: Runs, block: Block) -> Self | None:
        """New groups with the hashes of these runs, if they are so few that this is quicker.

        The first rows are sorted, and make most groups dense. Then all rows are taken in place,
        which does no harm to those that come twice.
        """
        count = int(runs.groups[-1]) + 1
        values = block.values.in_place()
        if values is None or runs.in_order or not self._registers_fit_cache(count):
            return None
        first = Runs.of(runs.numbers[: len(block) // _FIRST_PART], count)
        if first.in_order:
            return None
        few = self.without_groups()
        few.resize(count)
        few._fold_hashes(first.groups, first.bounds, arranged_hashes(first, values, self.seed))
        few._fold_runs(runs, block)
        return few

    def bounds(self, confidence: float = 0.95) -> Interval:
        tail = (1 - checks.fraction("confidence", confidence)) / 2
        m = 2**self.states.precision
        factor = math.exp(normal_quantile(1 - tail) * 1.04 / math.sqrt(m) * (1 + 1 / m))
        estimate, least = self.states.estimates()
        lower, upper = np.floor(estimate / factor), np.ceil(estimate * factor)
        if self.hash != OURS:  # The number of hidden values has a Poisson distribution.
            sparse = ~self.states.is_dense()
            means, which = np.unique(self._hidden_values()[sparse], return_inverse=True)
            lower[sparse] = estimate[sparse] + np.ceil(poisson_quantile(means, tail))[which]
            upper[sparse] = estimate[sparse] + np.ceil(poisson_quantile(means, 1 - tail))[which]
        most = self._most()
        return Interval(np.clip(lower, least, most), np.clip(upper, least, most))

    def _hidden_values(self) -> Array:
        """How many of a sparse group's values are expected to have had another's coupon."""
        sizes = self.states.sizes()
        return sizes * (sizes - 1) / 2 * _SAME_COUPON

    def _most(self) -> Array:
        """How many distinct values each group has at most."""
        seen = self.n[self.everyone()]
        if self.hash == OURS:  # A sparse group's count is exact.
            return np.where(self.states.is_dense(), seen, self.states.sizes())
        return np.where(self.uncounted[self.everyone()], np.inf, seen)

    def cell_fields(self) -> list[cells.Field]:
        return [
            *super().cell_fields(),
            cells.List("hashes", np.uint64),
            cells.List("registers", np.uint8),
            cells.Extras((cells.Number("uncounted"),)),
        ]

    def dump(self) -> dict[str, Any]:
        return super().dump() | present(
            hashes=dump_lists(self.states.sizes(), self.states.hashes()),
            registers=dump_lists(*self.states.pack_registers()),
            uncounted=self.uncounted.dump(),
        )

    def load(self, state: Fields) -> None:
        super().load(state)
        self.uncounted.load(state, "uncounted", 0, int(self.hash != OURS))
        sizes, hashes = load_lists(state, "hashes", np.uint64, len(self))
        are_in_range = self.states.load_hashes(state, self.n, sizes, hashes)
        state.require(are_in_range, "a hash is out of range")
        state.reserve(2**self.states.precision, later=True)
        if state.has("registers"):
            lengths, data = load_lists(state, "registers", np.uint8, len(self))
            state.reserve(int(np.count_nonzero(lengths)) << self.states.precision)
            self.states.unpack_registers(state, self.n, lengths, data)


def packed_registers(dense: Array, words: Array, precision: int) -> tuple[Array, Array]:
    """The `registers` column, from the ranks of the groups that `dense` marks, eight to a word."""
    states = HyperLogLogStates(precision, 0, OURS)
    states.resize(len(dense))
    states.import_registers(np.flatnonzero(dense), words.view(np.uint8).reshape(-1, 2**precision))
    return states.pack_registers()
