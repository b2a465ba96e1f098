"""Grouped: one sketch for each key."""

from collections.abc import Callable, Iterator, Mapping
from itertools import islice
from operator import attrgetter
from typing import Any, Self

import numpy as np

from mergeable.compose.composite import unbound
from mergeable.compose.shelves import shelf_for
from mergeable.compose.wrapper import Wrapper
from mergeable.core import checks
from mergeable.core.errors import BadValueError, MissingError, SketchError, naming
from mergeable.core.fields import Fields
from mergeable.core.turns import in_turn
from mergeable.ingest.batches import BLOCK_ROWS, Batch
from mergeable.ingest.clock import Clock, latest_of
from mergeable.ingest.keytable import KeyTable
from mergeable.ingest.objects import ObjectColumn
from mergeable.ingest.stored import canonical_order, dump_keys
from mergeable.protocol.sketch import Commit, MergeKind, Sketch, Timing, one_weight, require_sketch

_SHOWN = 20


class Grouped(Wrapper, Mapping[Any, Any]):
    """Keeps one sketch for each key, with no shuffle. It is a read-only mapping of them.

    Rows are composite keys, and null keys form the group None. Looking a group up gives a copy
    of its sketch; a window or decay that follows times is moved on to the latest time of any
    group. `sketch.on(..., by=...)` makes a Grouped.

    Args:
        sketch: An empty sketch, which every group starts from.

    >>> from mergeable import HyperLogLog
    >>> visitors = Grouped(HyperLogLog()).update(["ann", "bo", "ann"], by=["/", "/", "/help"])
    >>> visitors["/"].estimate()
    2.0
    >>> visitors.to_pandas("estimate").to_dict()
    {'/': 2.0, '/help': 1.0}
    """

    _clocks: list[Clock] | None = None  # the latest of the groups' clocks, once asked for

    def __init__(self, sketch: Sketch) -> None:
        if isinstance(sketch, Grouped):
            raise BadValueError("to group by several keys, give them as rows: by=[(a, b), ...]")
        self._shelf = shelf_for(require_sketch(sketch)._template().empty())

    def update(self, values: Any, weights: Any = None, *, by: Any = None, at: Any = None) -> Self:
        """Fold each value into the sketch of its key in `by`, and return this Grouped."""
        return self._feed(values, weights=weights, by=by, at=at)

    def add(self, value: Any, weight: Any = 1, *, by: Any = ..., at: Any = None) -> Self:
        """Fold one value into the sketch of the key `by`, and return this Grouped."""
        sides = {"by": None if by is ... else [by], "at": None if at is None else [at]}
        return self._feed([value], weights=one_weight(weight), **sides)

    def _stage(self, batch: Batch) -> Commit:
        sides = dict(batch.sides)
        if "by" not in sides:
            raise BadValueError("Grouped needs the keys: update(values, by=keys)")
        with naming("by"):
            keys = sides.pop("by").keys()
        checks.fits("the number of values", self._n + len(batch), self._nulls + len(batch))
        step = self._shelf.stage(keys, Batch(batch.values, sides))

        def commit() -> None:
            (n, nulls), self._clocks = step(), None
            self._n, self._nulls = self._n + n, self._nulls + nulls

        return commit

    def _settle(self) -> None:
        self._shelf.settle()

    def _check_other(self, other: Self) -> None:
        self._check_templates(other)
        self._shelf.check_other(other._shelf)

    def _merge(self, other: Self) -> None:
        self._shelf.template = self._either_template(other)
        self._shelf.merge(other._shelf)
        self._clocks = None

    @in_turn
    def __getitem__(self, key: Any) -> Any:
        if (group := self._find(key)) < 0:
            raise MissingError(f"no group {key!r}")
        return unbound(self._sketch(group))

    @in_turn
    def __contains__(self, key: Any) -> bool:
        try:
            return self._find(key) >= 0
        except SketchError:
            return False

    @in_turn
    def __iter__(self) -> Iterator[Any]:
        keys = self._shelf.keys.keys()
        return iter(keys.take(canonical_order(keys)).to_list())

    @in_turn
    def __len__(self) -> int:
        return len(self._shelf.keys)

    @in_turn
    def to_pandas(self, query: str | Callable[[Any], Any]) -> Any:
        """One answer for each group, indexed by key.

        `query` is a function of a group's sketch, or the name of a method or property. Answers
        with several parts, such as an `Interval`, a dict or an array, give a DataFrame.
        """
        import pandas as pd

        answers = [
            (attrgetter(query) if isinstance(query, str) else query)(unbound(s))
            for s in self._sketches()
        ]
        answers = [
            answer() if isinstance(query, str) and callable(answer) else answer
            for answer in answers
        ]
        index = key_index(list(self))
        if answers and isinstance(answers[0], tuple | dict | np.ndarray | pd.Series):
            return in_key_order(pd.DataFrame(answers).set_axis(index))
        name = query if isinstance(query, str) else None
        return in_key_order(pd.Series(answers, index, None if answers else object, name))

    def _find(self, key: Any) -> int:
        return int(self._shelf.keys.find(ObjectColumn([key]).keys())[0])

    def _sketch(self, group: int) -> Sketch:
        """A copy of a group's sketch, as of the latest time that any group has seen."""
        sketch = self._shelf.sketch(group)
        if timers := sketch._timers():
            if self._clocks is None:
                every = [self._shelf.sketch(other)._timers() for other in range(len(self))]
                self._clocks = [
                    latest_of([t._clock for t in same]) for same in zip(*every, strict=True)
                ]
            for timer, clock in zip(timers, self._clocks, strict=True):
                if timer._clock.started and not timer._clock.counts and clock.started:
                    timer._advance(clock)
        return sketch

    def _sketches(self) -> Iterator[Sketch]:
        """A copy of each group's sketch, in the order of the keys."""
        return map(self._sketch, canonical_order(self._shelf.keys.keys()).tolist())

    @property
    @in_turn
    def nbytes(self) -> int:
        return self._shelf.nbytes

    def _summary(self) -> dict[str, Any]:
        shown = zip(self, islice(self._sketches(), _SHOWN), strict=False)
        rows = [{"group": key, "n": s.n} | _briefly(s._summary()) for key, s in shown]
        return {"groups": len(self), "first groups" if len(self) > _SHOWN else "by group": rows}

    def _headline(self) -> str:
        return f"{len(self):,} groups"

    def _merge_kind(self, timing: Timing) -> MergeKind:
        return self._inner._merge_kind("arrivals" if timing == "offsets" else timing)

    @property
    def _inner(self) -> Sketch:  # type: ignore[override]
        return self._shelf.template

    def _set_inner(self, inner: Sketch) -> None:
        self._shelf, self._clocks = shelf_for(inner), None

    def _block_rows(self) -> int:
        return max(2 * BLOCK_ROWS, 8 * len(self))

    def _holds_data(self) -> bool:
        return bool(len(self))

    def _agrees(self, other: Self) -> bool:
        pairs = zip(self._sketches(), other._sketches(), strict=False)
        return list(self) == list(other) and all(a._agrees(b) for a, b in pairs)

    def _dump(self) -> dict[str, Any]:
        keys = self._shelf.keys.keys()
        order = canonical_order(keys)
        return {
            "template": self._shelf.template._document(),
            "keys": dump_keys(keys.take(order)),
            "groups": self._shelf.dump(order),
        }

    def _load(self, state: Fields) -> None:
        super()._load(state)
        self._shelf.keys = KeyTable.load(state.child("keys"), allow_null=True)
        self._shelf.load(state.child("groups"), self._n, self._nulls)


def _briefly(summary: dict[str, Any]) -> dict[str, Any]:
    """A summary as cells of one row: of a table, only the first row is kept."""
    cells = {
        name: value[0] if isinstance(value, list) and value else value
        for name, value in summary.items()
    }
    return {name: cell for name, cell in cells.items() if name not in ("min", "max", "quantiles")}


def in_key_order(answers: Any) -> Any:
    """A Series or DataFrame sorted by its index, where pandas can compare the keys."""
    try:
        return answers.sort_index(kind="stable")
    except TypeError:
        return answers


def key_index(keys: list[Any], names: Any = None) -> Any:
    """A pandas index of keys: a MultiIndex if they are tuples of one length."""
    import pandas as pd

    widths = {len(key) if isinstance(key, tuple) else 0 for key in keys} or {len(names or [0])}
    if len(widths) == 1 and 1 < (width := widths.pop()) == len(names or range(width)):
        return pd.MultiIndex.from_tuples(keys, names=names)
    whole = None in keys and any(type(key) is int for key in keys)  # keep integers from rounding
    return pd.Index(keys, object if whole else None, name=names and names[0], tupleize_cols=False)
