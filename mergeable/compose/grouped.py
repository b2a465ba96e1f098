"""Grouped: one sketch for each key."""

from collections.abc import Callable, Iterator, Mapping
from itertools import islice
from typing import TYPE_CHECKING, Any, Self, cast

from mergeable.codec.fields import Fields
from mergeable.compose.combinator import blank_like, require_alike
from mergeable.compose.composite import unbound
from mergeable.compose.groups.choice import groups_of
from mergeable.compose.groups.format1 import load_format1
from mergeable.compose.groups.keyed import Keyed
from mergeable.compose.groups.keying import group_keys
from mergeable.compose.wrapper import Wrapper
from mergeable.core import checks
from mergeable.core.arrays import INT64_MAX, Array, exact_sum
from mergeable.core.errors import BadValueError, MissingError, SketchError, naming
from mergeable.core.turns import in_turn
from mergeable.engine.keytable import KeyTable
from mergeable.engine.ordering import canonical_order
from mergeable.engine.stored import dump_keys
from mergeable.ingest.batches import Batch
from mergeable.ingest.objects import ObjectColumn
from mergeable.protocol.arguments import ColumnName, ColumnNames, Values
from mergeable.protocol.documents import document_of
from mergeable.protocol.groupable import OneGroup
from mergeable.protocol.parts import leaves
from mergeable.protocol.sizes import Models, Path
from mergeable.protocol.sketch import S, Sketch
from mergeable.protocol.steps import Commit, Staged, in_sequence
from mergeable.protocol.updating import add_counts, one_row, update
from mergeable.windows.guard import warn_of_late_part
from mergeable.windows.timed import Timing

_SHOWN = 20
# A block is large enough to give each group a long run, for as long as its scratch stays small.
_RUN_ROWS = 4096
_FEWEST_RUN_ROWS = 8
_FEWEST_ROWS = 2**19
_MOST_ROWS = 2**21
_FIRST_ROWS = 2**14  # The first block is short, since it shows how many groups there are.
_GROWTH = 8  # An early block has so many times the rows that came before it.


class Grouped(Wrapper, Mapping[Any, S]):
    """Keeps one sketch for each key, with no shuffle. It is a read-only mapping of them.

    Rows are composite keys, and null keys form the group None. Looking a group up gives a copy
    of its sketch; a window or decay that follows times is moved on to the latest time of any
    group. `sketch.on(..., by=...)` makes a Grouped.

    `HyperLogLog`, `KMV`, `TupleSketch`, `KLL`, `DDSketch`, `Moments`, `MisraGries`, `Reservoir`
    and `CountMin` handle all groups at once, and each group takes only the memory of what it holds.
    Other sketches are an object a group.

    Args:
        sketch: An empty sketch, which every group starts from.

    >>> from mergeable import HyperLogLog
    >>> visitors = Grouped(HyperLogLog()).update(["ann", "bo", "ann"], by=["/", "/", "/help"])
    >>> visitors["/"].estimate()
    2.0
    >>> visitors.to_pandas("estimate").to_dict()
    {'/': 2.0, '/help': 1.0}
    """

    _format = 2

    def __init__(self, sketch: S) -> None:
        if isinstance(sketch, Grouped):
            raise BadValueError("to group by several keys, give them as rows: by=[(a, b), ...]")
        self._set_inner(blank_like(sketch))

    def update(
        self,
        values: Values,
        weights: Values | None = None,
        *,
        by: Values | None = None,
        at: Values | None = None,
    ) -> Self:
        """Fold each value into the sketch of its key in `by`, and return this Grouped."""
        return update(self, values, weights=weights, by=by, at=at)

    def add(
        self, value: object, weight: float | None = 1, *, by: object = ..., at: object = None
    ) -> Self:
        """Fold one value into the sketch of the key `by`, and return this Grouped."""
        return update(self, [value], **one_row(weight, at, by))

    if TYPE_CHECKING:  # It has its groups already, so `by` leaves its type as it is.

        def on(  # type: ignore[override]
            self,
            *columns: ColumnNames,
            weights: ColumnName | None = None,
            at: ColumnName | None = None,
            by: ColumnNames | None = None,
            explode: bool = False,
        ) -> Self: ...

    def _stage(self, batch: Batch) -> Staged:
        sides = dict(batch.sides)
        if "by" not in sides:
            raise BadValueError("Grouped needs the keys: update(values, by=keys)")
        with naming("by"):
            keys = group_keys(sides.pop("by"))
        checks.fits("the number of values", self._n + len(batch), self._nulls + len(batch))
        staged = self._keyed.stage(keys, Batch(batch.values, sides))

        def count() -> None:
            add_counts(self, staged.n, staged.nulls)
            self._dropped += staged.dropped

        return staged.then(count)

    def _settle(self) -> None:
        self._keyed.settle()

    def _plan_states(self, other: Self) -> Commit:
        require_alike(self._inner, other._inner)
        self._inner._plan_merge(other._inner)  # This raises if the sketch is sequential.
        ours = self._keyed
        theirs = other._keyed
        template = self._either_template(other)
        commit = ours.plan_merge(theirs.table.keys(), theirs.groups)
        if late := ours.groups.late_rows(theirs.groups):
            warn_of_late_part()

        def finish() -> None:
            ours.groups.template = template
            self._dropped += max(late, other._dropped)

        return in_sequence([commit, finish])

    def _filled_leaves(self) -> set[Path]:
        return self._keyed.groups.filled_leaves()

    def _resize(self, models: Models) -> None:
        self._keyed.groups.shrink_to(models)

    @in_turn
    def __getitem__(self, key: object) -> S:
        if (group := self._find(key)) < 0:
            raise MissingError(f"no group {key!r}")
        return cast(S, unbound(self._keyed.groups.sketch(group)))

    @in_turn
    def __contains__(self, key: object) -> bool:
        try:
            return self._find(key) >= 0
        except SketchError:
            return False

    @in_turn
    def __iter__(self) -> Iterator[Any]:
        return iter(self._keyed.table.keys().take(self._order()).to_list())

    @in_turn
    def __len__(self) -> int:
        return len(self._keyed)

    @property
    @in_turn
    def dropped(self) -> int:
        """How many rows a window or a decay has turned away; see `Windowed.dropped`."""
        return self._dropped

    @property
    @in_turn
    def nbytes(self) -> int:
        return self._keyed.nbytes

    @in_turn
    def to_pandas(self, query: str | Callable[[S], object], *arguments: object) -> Any:
        """One answer for each group, indexed by key.

        `query` is the name of a method or property, which is given any `arguments`, or a function
        of a group's sketch. In a bundle, the name is "member.method", and in a window,
        "current.method". Names are far quicker: most are answered for all groups at once. Answers
        with several parts, such as an `Interval`, a dict or an array, give a DataFrame.
        """
        from mergeable.compose.frames import answers_by_key

        return answers_by_key(self._keyed, query, arguments)

    def _find(self, key: Any) -> int:
        if type(key) is int and abs(key) <= INT64_MAX:
            return self._keyed.table.find_integer(key)
        return int(self._keyed.table.find(ObjectColumn([key]).keys())[0])

    def _order(self) -> Array:
        return canonical_order(self._keyed.table.keys())

    @property
    def _inner(self) -> Sketch:  # type: ignore[override]
        return self._keyed.groups.template

    def _set_inner(self, inner: Sketch) -> None:
        self._keyed = Keyed(groups_of(inner))

    def _timing(self, timing: Timing) -> Timing:
        # dask does not count each group's rows, so a group has no offsets.
        return "arrivals" if timing == "offsets" else timing

    def _block_rows(self) -> int:
        if all(isinstance(leaf, OneGroup) for leaf in leaves(self)):
            return _flat_block_rows(len(self), self._n)
        return grouped_block_rows(len(self))  # Other sketches pay for each group in each block.

    def _holds_data(self) -> bool:
        return bool(len(self))

    def _agrees(self, other: Self) -> bool:
        pairs = zip(group_sketches(self), group_sketches(other), strict=False)
        return list(self) == list(other) and all(a._agrees(b) for a, b in pairs)

    def _headline(self) -> str:
        return f"{len(self):,} groups"

    def _summary(self) -> dict[str, Any]:
        keys = self._keyed.table.keys().take(self._order()[:_SHOWN]).to_list()
        shown = zip(keys, islice(group_sketches(self), _SHOWN), strict=True)
        rows = [{"group": key, "n": s.n} | _briefly(s._summary()) for key, s in shown]
        return {"groups": len(self), "first groups" if len(self) > _SHOWN else "by group": rows}

    def _dump(self) -> dict[str, Any]:
        order = self._order()
        return {
            "template": document_of(self._inner),
            "keys": dump_keys(self._keyed.table.keys().take(order)),
            "columns": self._keyed.groups.dump(order),
        }

    def _load(self, state: Fields) -> None:
        super()._load(state)
        table = KeyTable.load(state.child("keys"), allow_null=True)
        self._keyed = Keyed(groups := self._keyed.groups, table)
        if state.has("groups"):
            load_format1(groups, state.child("groups"))
        else:
            groups.load(state.child("columns"))
        counts = tuple(map(exact_sum, groups.counts()))
        state.require(counts == (self._n, self._nulls), "the counts do not add up")


def group_sketches(grouped: Grouped[Any]) -> Iterator[Sketch]:
    """A copy of each group's sketch, in the order of the keys."""
    return map(grouped._keyed.groups.sketch, grouped._order().tolist())


def grouped_block_rows(groups: int) -> int:
    """How many rows are best taken in at a time, once there are so many groups."""
    return max(_FEWEST_ROWS, _rows_for_long_runs(groups)) if groups else _FIRST_ROWS


def _flat_block_rows(groups: int, seen: int) -> int:
    """The same for sketches with a flat state, which have seen so many values.

    Some are quicker once their groups have filled up, so their early blocks are shorter.
    """
    early = max(_GROWTH * max(seen, _FIRST_ROWS), _rows_for_long_runs(groups))
    return min(early, grouped_block_rows(groups))


def _rows_for_long_runs(groups: int) -> int:
    return max(min(_RUN_ROWS * groups, _MOST_ROWS), _FEWEST_RUN_ROWS * groups)


def _briefly(summary: dict[str, Any]) -> dict[str, Any]:
    """A summary as the values of one row: of a table, only the first row is kept."""
    values = {
        name: value[0] if isinstance(value, list) and value else value
        for name, value in summary.items()
    }
    return {
        name: value for name, value in values.items() if name not in ("min", "max", "quantiles")
    }
