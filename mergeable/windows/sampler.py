"""The interface that the four window samplers share."""

from abc import abstractmethod
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from mergeable.codec.fields import Fields
from mergeable.core import checks
from mergeable.core.arrays import Array, is_increasing, objects
from mergeable.core.errors import BadTypeError, naming
from mergeable.core.turns import in_turn
from mergeable.ingest.batches import Batch
from mergeable.ingest.blocks import Block, Takes
from mergeable.ingest.objects import ObjectColumn
from mergeable.ingest.ordinals import Ordinals, Scale
from mergeable.protocol.steps import Staged
from mergeable.sampling.packing import PackedRows
from mergeable.sampling.rows import pack_each, unpack_row
from mergeable.sampling.schema import Schema
from mergeable.values.kinds import Kind
from mergeable.windows.clock import Clock, Time
from mergeable.windows.spans import Length, Span
from mergeable.windows.timed import Timed

if TYPE_CHECKING:
    import pandas as pd


class WindowSampler(Timed):
    """Holds some rows of the window (now - window, now], each with its time and a random rank.

    A subclass says which rows are worth holding, and which of those make the sample.
    """

    _takes = Takes.ROWS
    _rows_only = True  # If this is true, times must be row numbers.

    def __init__(self, k: int, window: Length, max_leap: Length | None = None) -> None:
        self.k = checks.integer("k", k, 1, 2**24)
        self._window = Span.of("window", window)
        self.window: Any = self._window.parameter
        if self._rows_only and not isinstance(self.window, int):
            raise BadTypeError(
                f"{type(self).__name__}'s window is a whole number of rows, not {window!r}; "
                "PrioritySample takes durations"
            )
        self._times = np.zeros(0, np.int64)  # These ascend, and are codes on the clock's scale.
        self._ranks = np.zeros(0, np.uint64)
        self._rows = np.zeros(0, object)  # Each is packed as `bytes`, so copies may share it.
        self._schema = Schema()
        self._watch(self._window, self._window, max_leap)

    @property
    @in_turn
    def nbytes(self) -> int:
        return super().nbytes + sum(map(bytes.__sizeof__, filter(None, self._rows.tolist())))

    @abstractmethod
    def _candidates(self, times: Array) -> tuple[Array, Array]:
        """The places of the new rows that may be worth holding, and their ranks."""

    @abstractmethod
    def _worth_holding(self, times: Array, ranks: Array) -> Array:
        """Of rows in the window, by ascending time, the places of those that a sample may need."""

    @abstractmethod
    def _choose(self, clock: Clock) -> Array:
        """The places of the held rows that are the sample at a time."""

    @in_turn
    def sample(self, now: Time | None = None) -> list[Any]:
        """A sample of the rows in (now - window, now]. By default, now is the latest time."""
        return list(map(unpack_row, self._rows[self._choose(self._clock.at(now))]))

    @in_turn
    def to_pandas(self, now: Time | None = None) -> "pd.DataFrame | pd.Series":
        """The sample as a DataFrame with its table's columns and dtypes, or as a Series."""
        return self._schema.to_pandas(self.sample(now))

    def _stage_rows(self, batch: Batch) -> Staged:
        def learn_columns() -> None:  # Even an empty sample knows the columns of its table.
            if not self._n and not self._schema.names:
                self._schema = Schema.of(batch.values)

        return super()._stage_rows(batch).then(learn_columns)

    def _check(self, block: Block) -> None:
        self._schema.join(Schema.of(block.values))
        self._clock.after(self._times_of(block), len(block), self._window)

    def _fold(self, block: Block) -> None:
        self._schema = self._schema.join(Schema.of(block.values))
        at = self._times_of(block)
        self._move_to(self._clock.after(at, len(block), self._window))
        times = self._clock.times(at, len(block))
        places, ranks = self._candidates(times)
        # Only the new rows that turn out to be worth holding are packed.
        old = len(self._times)
        kept = self._hold(times[places], ranks, np.zeros(len(places), object))
        values = block.values.values_at(places[kept[kept >= old] - old])
        self._rows[kept >= old] = objects(pack_each(values))

    def _check_other(self, other: Self) -> None:
        self._schema.join(other._schema)
        self._clock.join(other._clock)

    def _merge(self, other: Self) -> None:
        self._schema = self._schema.join(other._schema)
        shift = self._clock.latest if self._clock.counts else 0
        self._move_to(self._clock.join(other._clock))
        self._hold(other._times_on(self._clock) + shift, other._ranks, other._rows)

    def _shrink_to(self, model: Self) -> None:
        super()._shrink_to(model)
        if self._holds_rows():
            self._advance(self._clock)  # This drops the rows that are no longer worth holding.

    def _times_of(self, block: Block) -> Ordinals | None:
        if block.at is None or not self._rows_only:
            return block.at
        with naming(f"{type(self).__name__} takes row numbers as at= (PrioritySample takes times)"):
            return Ordinals(block.at.integers("they", 0, 2**62 - 1), Scale(Kind.INT))

    def _advance(self, clock: Clock) -> None:
        self._move_to(clock)
        self._hold(self._times[:0], self._ranks[:0], self._rows[:0])

    def _move_to(self, clock: Clock) -> None:
        self._times = self._times_on(clock)
        self._clock = clock

    def _times_on(self, clock: Clock) -> Array:
        return self._clock.scale.convert(self._times, clock.scale)

    def _hold(self, times: Array, ranks: Array, rows: Array) -> Array:
        """Add rows and drop those not worth holding. Returns the kept rows' places among all."""
        times = np.concatenate([self._times, times])
        ranks = np.concatenate([self._ranks, ranks])
        order = np.arange(len(times)) if is_increasing(times) else np.lexsort((~ranks, times))
        order = order[times[order] > self._clock.cutoff(self._window)]
        kept = order[self._worth_holding(times[order], ranks[order])]
        self._times = times[kept]
        self._ranks = ranks[kept]
        self._rows = np.concatenate([self._rows, rows])[kept]
        return kept

    def _takes_long_blocks(self, batch: Batch) -> bool:
        return not batch.sides and not isinstance(batch.values, ObjectColumn)

    def _holds_rows(self) -> bool:
        return bool(len(self._rows))

    def _agrees(self, other: Self) -> bool:
        return self.now == other.now and self.sample() == other.sample()

    def _headline(self) -> str:
        return f"{len(self._choose(self._clock)):,} sampled"

    def _summary(self) -> dict[str, Any]:
        return {"now": self.now, "sampled": len(self._choose(self._clock))}

    def _dump(self) -> dict[str, Any]:
        return {
            "clock": self._clock.dump(),
            "times": self._times,
            "ranks": self._ranks,
            "rows": PackedRows.of(self._rows.tolist()).dump(),
            "schema": self._schema.dump(),
        }

    def _load(self, state: Fields) -> None:
        self._clock = clock = Clock.load(state.child("clock"), self._window)
        self._schema = Schema.load(state.child("schema"))
        self._times = times = state.array("times", np.int64)
        self._ranks = state.array("ranks", np.uint64, len(times))
        self._rows = objects(PackedRows.load(state.child("rows"), len(times)).split())
        state.require(len(times) <= self._n and clock.started >= bool(self._n), "a wrong count")
        state.require((times[1:] >= times[:-1]).all(), "the times are out of order")
        inside = (times > clock.cutoff(self._window)) & (times <= clock.latest)
        state.require(inside.all(), "a row is outside the window")
        numbered = clock.scale.kind <= Kind.INT and 0 <= clock.latest < 2**62
        state.require(numbered or not self._rows_only, "the times are not row numbers")
