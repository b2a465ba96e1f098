"""Decayed: weights that halve with age."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any, Self

import numpy as np

from mergeable.codec.fields import Fields
from mergeable.compose.combinator import blank_like
from mergeable.compose.fading import Fading, fade, fold_faded
from mergeable.compose.wrapper import Wrapper
from mergeable.core.errors import BadTypeError
from mergeable.core.locks import Turn
from mergeable.core.turns import in_turn
from mergeable.engine.flat import FIRST
from mergeable.ingest.batches import Batch
from mergeable.ingest.blocks import Block
from mergeable.protocol.documents import document_of
from mergeable.protocol.parameters import remade
from mergeable.protocol.sketch import Sketch
from mergeable.protocol.steps import Staged
from mergeable.protocol.updating import add_counts
from mergeable.sampling.reservoir import Reservoir
from mergeable.windows.clock import Clock
from mergeable.windows.spans import Span
from mergeable.windows.timed import Timed

_QUERIES = ("estimate", "bounds", "top", "heavy_hitters", "sample", "adjusted_weights", "to_pandas")
_PROPERTIES = ("total", "max_error")
_HORIZON = 53  # After so many half-lives, a row is lost in the rounding of a new one.


class Decayed(Wrapper, Timed):
    """A `CountMin`, `MisraGries` or `Reservoir` in which a row's weight halves every `half_life`.

    It has the wrapped sketch's queries and guarantees, over the decayed weights. Each query takes
    `now=`, by default the latest time seen. Weights are held as of that latest time, so they only
    ever shrink, and nothing overflows however many half-lives go by. Integer counters become
    float64.

    Args:
        sketch: An empty sketch.
        half_life: A number of rows or of the times' own units, or a duration such as "10min".
            Beside a duration, times that are plain numbers are seconds.
        max_leap: How far one step may move the clock. A row further ahead is skipped.

    >>> from mergeable import MisraGries
    >>> trending = Decayed(MisraGries(), half_life=10).update(["old", "old", "new"], at=[0, 0, 20])
    >>> trending.estimate(["new", "old"]).tolist(), trending.estimate("new", now=30)
    ([1.0, 0.5], 0.5)

    Cormode, Shkapenyuk, Srivastava and Xu, "Forward decay", 2009.
    """

    _inner: Any
    _holds_template = False

    def __init__(self, sketch: Sketch, half_life: Any, *, max_leap: Any = None) -> None:
        inner = blank_like(sketch)
        if not isinstance(inner, Fading):
            raise BadTypeError(
                "Decayed takes a CountMin, MisraGries or Reservoir, with any on() outside it, "
                f"not {type(sketch).__name__}"
            )
        if hasattr(inner, "dtype"):
            inner = remade(inner, dtype="float64")
        self._inner = inner
        self._takes = inner._takes
        self._weights = inner._weights
        self._half_life = Span.of("half_life", half_life)
        self.half_life = self._half_life.parameter
        self._watch(
            self._half_life,
            replace(self._half_life, amount=_HORIZON * self._half_life.amount),
            max_leap,
        )

    def _stage_rows(self, batch: Batch) -> Staged:
        staged = super()._stage_rows(batch)
        if isinstance(self._inner, Reservoir):
            return staged.then(lambda: self._inner._flat.skip(FIRST, batch.values))
        return staged

    def _check(self, block: Block) -> None:
        self._clock.after(block.at, len(block), self._half_life)
        self._inner._check(block)

    def _fold(self, block: Block) -> None:
        clock = self._clock.after(block.at, len(block), self._half_life)
        self._advance(clock)
        ages = clock.ages(clock.times(block.at, len(block)), self._half_life)
        fold_faded(self._inner, block, ages)
        add_counts(self._inner, len(block), 0)

    def _settle(self) -> None:
        self._inner._settle()

    def _check_other(self, other: Self) -> None:
        self._clock.join(other._clock)
        self._inner._plan_merge(other._inner)

    def _merge(self, other: Self) -> None:
        clock = self._clock.join(other._clock)
        theirs = other._inner.copy()
        fade(theirs, 0.0 if clock.counts else other._age(clock))
        self._advance(clock)
        self._inner.merge(theirs)

    def _advance(self, clock: Clock) -> None:
        fade(self._inner, self._age(clock))
        self._clock = clock

    def _age(self, later: Clock) -> float:
        """How many half-lives the latest time here is behind another clock's."""
        if not self._clock.started:
            return 0.0
        return float(later.ages(np.array([self._clock.on(later.scale)]), self._half_life)[0])

    @in_turn
    def current(self, now: Any = None) -> Any:
        """A copy of the wrapped sketch with its weights as of `now`."""
        sketch = self._inner.copy()
        fade(sketch, self._age(self._clock.at(now)))
        return sketch

    @in_turn
    def inner(self, other: Self, now: Any = None) -> Any:
        """For Count-Min: the inner product of two sketches' weights, as of one time."""
        self._check_compatible(other, self._may_differ)
        if not hasattr(self._inner, "inner"):
            raise BadTypeError(f"{type(self._inner).__name__} has no inner product")
        if now is None and not self._clock.counts:
            clock = self._clock.join(other._clock)
            now = clock.scale.value(clock.latest)
        return self.current(now).inner(other.current(now))

    def __getattr__(self, name: str) -> Any:
        if name not in (*_QUERIES, *_PROPERTIES) or not hasattr(self._inner, name):
            raise AttributeError(f"this Decayed has no attribute {name!r}")
        with Turn(self):
            return getattr(self._inner, name) if name in _PROPERTIES else self._at_a_time(name)

    def __dir__(self) -> list[str]:
        return [
            *super().__dir__(),
            *(n for n in (*_QUERIES, *_PROPERTIES) if hasattr(self._inner, n)),
        ]

    def _at_a_time(self, name: str) -> Callable[..., Any]:
        @wraps(getattr(self._inner, name))
        def query(*arguments: Any, now: Any = None, **keywords: Any) -> Any:
            with Turn(self):
                sketch = self._inner if now is None else self.current(now)
                return getattr(sketch, name)(*arguments, **keywords)

        return query

    def _agrees(self, other: Self) -> bool:
        return self.now == other.now and bool(self._inner._agrees(other._inner))

    def _headline(self) -> str:
        return str(self._inner._headline())

    def _summary(self) -> dict[str, Any]:
        return {"now": self.now, **self._inner._summary()}

    def _dump(self) -> dict[str, Any]:
        return {"template": document_of(self._inner), "clock": self._clock.dump()}

    def _load(self, state: Fields) -> None:
        super()._load(state)
        self._clock = Clock.load(state.child("clock"), self._half_life)
        state.require(self._inner._weights is self._weights, "the counters are not floats")
        state.require(
            self._inner.n == self._n and self._clock.started == bool(self._n), "a wrong count"
        )
