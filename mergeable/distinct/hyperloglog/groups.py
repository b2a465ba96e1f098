"""The HyperLogLogs of any number of groups: their answers, and their stored columns."""

import math
from typing import Any

import numpy as np

from mergeable.codec.fields import Fields, present
from mergeable.core import checks
from mergeable.core.arrays import Array
from mergeable.core.interval import Interval, normal_quantile
from mergeable.core.special import poisson_quantile
from mergeable.distinct.counter import DistinctCounters
from mergeable.distinct.dialects import OURS
from mergeable.distinct.dialects.dialect import Encoded
from mergeable.distinct.hyperloglog.state import HyperLogLogStates
from mergeable.engine import cells
from mergeable.engine.lists import dump_lists, load_lists
from mergeable.engine.runs import Runs
from mergeable.values.hashing import OPEN, Sieve
from mergeable.values.murmur import murmur_coupons

_NO_COUPON = 2**64 - 1  # This marks a value that DataSketches does not count.
_SAME_COUPON = 1 / (3 * 2**26)  # This is the chance that two values have the same coupon.
# Groups are updated in place if a block has so many rows for each, if at most one row in so many
# goes to a sparse group, and if the registers of the others take no more than so many bytes.
_FEWEST_ROWS_IN_PLACE = 8
_RARELY_SPARSE = 8
_CACHED_BYTES = 2**22


class HyperLogLogs(DistinctCounters):
    states: HyperLogLogStates

    def _fold_runs(self, runs: Runs, hashes: Array) -> None:
        """A dense group takes a hash at once, so only the rows of sparse ones need sorting."""
        if not runs.in_order and len(self) <= len(hashes) // _FEWEST_ROWS_IN_PLACE:
            is_sparse = ~self.states.is_dense()
            dense_sizes = runs.sizes[~is_sparse[runs.groups]]
            sparse_rows = len(hashes) - dense_sizes.sum()
            fits_cache = len(dense_sizes) << self.states.precision <= _CACHED_BYTES
            if fits_cache and sparse_rows <= len(hashes) // _RARELY_SPARSE:
                self.states.insert_if_dense(runs.numbers, hashes)
                if not sparse_rows:
                    return
                rows = np.flatnonzero(is_sparse.take(runs.numbers))
                runs, hashes = runs.keep(rows), hashes[rows]
        super()._fold_runs(runs, hashes)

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
