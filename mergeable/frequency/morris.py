"""Morris's approximate counter."""

import math
from typing import Any, ClassVar, Self

from mergeable.codec.fields import Fields
from mergeable.core import checks
from mergeable.core.errors import BadValueError
from mergeable.core.turns import in_turn
from mergeable.frequency.climbing import climb, uniform
from mergeable.hashing.random import Stream
from mergeable.ingest.blocks import Block, Takes
from mergeable.ingest.weights import Weights
from mergeable.protocol.sketch import Sketch


class Morris(Sketch):
    """Counts approximately, in a counter of about log log n bits.

    The counter x goes up with probability base^-x at each event, and (base^x - 1) / (base - 1) is
    unbiased, before and after merging, with a relative error of about sqrt((base - 1) / 2). A whole
    weight is that many events. It is here as the textbook's first sketch: every sketch, this one
    too, also knows its exact `n`. Parts that will be merged come from `spawn`.

    Args:
        base: From 1.0001 to 16. The nearer to 1, the more accurate and the more bits.
            Counters of unequal base merge to the larger.
        seed: An integer for a repeatable count, or None for a fresh one.

    >>> 900_000 < Morris(base=1.001, seed=0).add("visit", weight=10**6).estimate() < 1_100_000
    True

    Morris, "Counting large numbers of events in small registers", 1978.
    """

    _takes = Takes.ROWS
    _weights = Weights.COUNTS
    _shrinks: ClassVar = {"base": max}
    _random: Stream

    def __init__(self, base: float = 2.0, seed: int | None = None) -> None:
        self.base = checks.positive("base", base)
        self._random = Stream.start(seed)
        if not 1.0001 <= self.base <= 16:
            raise BadValueError(f"base must be from 1.0001 to 16, not {base}")
        self._level = 0

    @property
    def seed(self) -> int | None:
        """The seed that it was made with."""
        return self._random.seed

    def _fold(self, block: Block) -> None:
        key, position = self._random.key, self._random.position
        self._level, position = climb(self.base, self._level, float(block.total()), key, position)
        self._random = self._random.advance(position)

    def _merge(self, other: Self) -> None:
        if not (self._level and other._level):
            self._level += other._level
            return
        self._round_to_level(self.estimate() + other.estimate())

    def _shrink_to(self, model: Self) -> None:
        events = self.estimate()
        super()._shrink_to(model)
        if events:
            self._round_to_level(events)

    def _round_to_level(self, total: float) -> None:
        """Take the level just below or just above a count, at random, which keeps it unbiased."""
        position = self._random.position
        level = max(int(math.log1p(total * (self.base - 1)) / math.log(self.base)), 1)
        chance = (total - self._value(level)) / self.base**level
        self._level = level + (uniform(self._random.key, position) < chance)
        self._random = self._random.advance(position + 1)

    @in_turn
    def estimate(self) -> float:
        """The number of events."""
        return self._value(self._level)

    def _value(self, level: int) -> float:
        return float((self.base**level - 1) / (self.base - 1))

    def _agrees(self, other: Self) -> bool:
        # This is the standard deviation of the difference between two counters' levels.
        deviation = 1 / math.sqrt(math.log(self.base))
        return abs(self._level - other._level) <= 6 * deviation

    def _headline(self) -> str:
        return f"about {self.estimate():,.0f} events"

    def _summary(self) -> dict[str, Any]:
        return {"events": self.estimate()}

    def _dump(self) -> dict[str, Any]:
        return {"level": self._level}

    def _load(self, state: Fields) -> None:
        self._level = state.integer("level", 0, int(200 / math.log(self.base)) if self._n else 0)
        state.require(bool(self._level) <= bool(self._random.used), "a count without draws")
