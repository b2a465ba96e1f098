"""`Sketch`, the base class: the protocol that every sketch follows, written once."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, Literal, NamedTuple, Self, TypeVar, cast

from mergeable.core import checks
from mergeable.core.errors import BadTypeError, BadValueError, IncompatibleError, NotMergeableError
from mergeable.core.turns import in_turn
from mergeable.core.warning import holding_warnings
from mergeable.ingest.batches import BLOCK_ROWS, Batch, Reader
from mergeable.ingest.blocks import Block, Takes, make_block
from mergeable.ingest.uuids import Forms, joined_forms
from mergeable.ingest.weights import Weights
from mergeable.protocol.feeding import feed
from mergeable.protocol.sizes import ITSELF, Models, Path, at_one_size, sizes_of
from mergeable.protocol.state import State

MergeKind = Literal["commutative", "ordered", "sequential"]
Commit = Callable[[], None]
S = TypeVar("S", bound="Sketch")


class Staged(NamedTuple):
    """A batch that has been checked: what it will add to the counts, and the step that takes it in,
    which cannot fail. A combinator stages all its members before it commits any.
    """

    n: int
    nulls: int
    commit: Commit
    dropped: int = 0  # rows that a clock turned away

    def then(self, step: Commit) -> "Staged":
        """With one more step after the commit."""
        return self._replace(commit=in_sequence([self.commit, step]))


def in_sequence(steps: list[Commit]) -> Commit:
    def commit() -> None:
        for step in steps:
            step()

    return commit


class Sketch(State):
    """A small summary of a stream, which merges with the summaries of other streams.

    A call that raises leaves the sketch as it was. The exception is an iterator that fails
    midway: what it yielded cannot be read again, so it stays in, and `n` says how much that is.
    Threads that share a sketch take turns with it.

    Most sketches of unequal size merge to the coarser size, unless that one is empty;
    docs/choosing.md lists them.

    docs/extending.md shows how to write a subclass.
    """

    _merges: MergeKind = "commutative"
    _takes = Takes.ITEMS
    _weights = Weights.NONE
    _timed = False  # whether it takes `at=`
    _uuid_forms: Forms = frozenset()  # It has met these. They are not stored.
    _usual_query = "n"  # what `mergeable answer` asks of a column of these
    _may_differ: ClassVar[tuple[str, ...]] = ()  # parameters that need not match in a merge
    # The sizes that a merge can reduce, each with what picks the coarsest of a list: min or max.
    _shrinks: ClassVar[Mapping[str, Callable[[list[Any]], Any]]] = {}

    @property
    def merge_kind(self) -> MergeKind:
        """How the sketch merges: in any order, in stream order only, or not at all."""
        return self._merges

    def update(self, values: Any, weights: Any = None) -> Self:
        """Fold in a batch of values, and return the sketch.

        Nulls, and values whose weight is null, are skipped and counted in `nulls`.
        """
        return self._feed(values, weights=weights)

    def add(self, value: Any, weight: Any = 1) -> Self:
        """Fold in one value, and return the sketch."""
        return self._feed([value], **one_row(weight))

    @in_turn
    @holding_warnings()
    def merge(self, *others: Self) -> Self:
        """Fold other sketches into this one, and return it. The others do not change."""
        target = self.copy() if len(others) > 1 else self  # so that a failure changes nothing
        for other in others:
            try:
                target._plan_merge(other.copy() if other is target else other)()
            finally:
                target._settle()
        if target is not self:
            self._become(target)
        return self

    def on(
        self,
        *columns: Any,
        weights: Any = None,
        at: Any = None,
        by: Any = None,
        explode: bool = False,
    ) -> Any:
        """Bind an empty sketch to columns of a table, or to fields of dict records.

        One column gives its values, several give rows, and none gives the whole row. With
        `explode`, a column of lists gives their elements, each with its row's weight, time and key.
        """
        from mergeable.compose.bound import bind  # the one import that points upwards

        return bind(self, columns, explode, weights=weights, at=at, by=by)

    @in_turn
    def __add__(self, other: Self) -> Self:
        if not isinstance(other, Sketch):
            return NotImplemented
        return self.copy().merge(other)

    def __radd__(self, other: int) -> Self:
        return self.copy() if type(other) is int and other == 0 else NotImplemented  # for sum()

    # Hooks for subclasses: docs/extending.md describes them.

    def _check(self, block: Block) -> None:
        """Raise if `_fold` could not take this block. Changes nothing."""

    @abstractmethod
    def _fold(self, block: Block) -> None:
        """Take in a block. Never raises."""

    def _settle(self) -> None:
        """Tidy up after the last block of an update, or after a merge."""

    def _check_other(self, other: Self) -> None:
        """Raise if `_merge` could not take this sketch. Changes nothing."""

    def _merge(self, other: Self) -> None:
        """Take in another sketch's state, sharing no memory with it. Never raises."""
        raise NotImplementedError(f"{type(self).__name__} must define _merge or be sequential")

    def _agrees(self, other: Self) -> bool:
        """Whether two sketches could both describe the same data; used by `check_sketch`."""
        return self == other

    def _may_wait(self) -> bool:
        """Whether rows that an empty sketch accepts may be held back and folded in with others.

        They must be sure to be accepted then, unless their weights are huge, and it must make no
        difference how they are batched.
        """
        return type(self)._check is Sketch._check and type(self)._agrees is Sketch._agrees

    # An update and a merge, each in two steps: one that may raise, and one that cannot.

    def _feed(self, values: Any, **sides: Any) -> Self:
        feed(self, self._reader(values, {k: side for k, side in sides.items() if side is not None}))
        return self

    def _reader(self, values: Any, sides: dict[str, Any]) -> Reader:
        return Reader(values, sides)

    def _block_rows(self) -> int:
        # An update of several blocks first copies the state, to have something to go back to.
        # Blocks grow with the state, so that the copy stays cheap beside them.
        return max(BLOCK_ROWS, self.nbytes // 64)

    def _awaits_type(self) -> bool:
        """Whether its next values will fix what type it takes."""
        return False

    def _takes_long_blocks(self, batch: Batch) -> bool:
        """Whether such rows cost so little time and memory that a block's own cost would show."""
        return False

    def _stage(self, batch: Batch) -> Staged:
        block = block_for(self, batch)
        n = 0 if block is None else len(block)
        checks.fits("the number of values", self._n + n, self._nulls + len(batch) - n)
        if block is not None:
            self._check(block)

        def commit() -> None:
            if block is not None:
                self._fold(block)
            self._add_counts(n, len(batch) - n)

        return Staged(n, len(batch) - n, commit)

    def _check_compatible(self, other: Any, may_differ: tuple[str, ...] = ()) -> None:
        """Raise unless `other` has this sketch's type and parameters."""
        name = type(self).__name__
        if not isinstance(other, Sketch) or other._type_name != self._type_name:
            names = name, type(other).__name__
            hint = "; a binding's sketch is its .sketch" if "Bound" in names else ""
            raise IncompatibleError(f"cannot combine {name} with {names[1]}: type differs{hint}")
        ours, theirs = self._parameters(), other._parameters()
        for key in ours | theirs:
            own_stream = key == "seed" and self._random is not None
            if ours.get(key) != theirs.get(key) and key not in may_differ and not own_stream:
                raise IncompatibleError(
                    f"cannot combine {name} sketches: {key} differs, "
                    f"{ours.get(key)!r} and {theirs.get(key)!r}"
                )

    def _check_mergeable(self, other: Any) -> None:
        """Raise unless `other` differs from this sketch only in what a merge allows."""
        self._check_compatible(other, (*self._may_differ, *self._shrinks))

    def _plan_merge(self, other: Self) -> Commit:
        if self._merges == "sequential":
            raise NotMergeableError(
                f"{type(self).__name__} cannot be merged: update one sketch with all the data in "
                "order, as mergeable.dask.sketch does for it"
            )
        self._check_mergeable(other)
        checks.fits("the number of values", self._n + other._n, self._nulls + other._nulls)
        if self._random is not None and other._random is not None:
            self._random.require_independent(other._random)
        forms = joined_forms(self._uuid_forms, other._uuid_forms)
        ours, theirs = self._at_one_size(other)
        merge_states = ours._plan_states(theirs)

        def commit() -> None:
            if ours._random is not None and theirs._random is not None:
                ours._random = ours._random.join(theirs._random)
            merge_states()
            ours._add_counts(theirs._n, theirs._nulls)
            if ours is not self:
                self._become(ours)
            if forms:
                self._uuid_forms = forms

        return commit

    def _plan_states(self, other: Self) -> Commit:
        self._check_other(other)
        return lambda: self._merge(other)

    def _add_counts(self, n: int, nulls: int) -> None:
        if n:
            self._n += n
        if nulls:
            self._nulls += nulls

    def _resume(self) -> None:
        self._settle()

    # Merging sketches of unequal size; `protocol/sizes.py` has the rules. A sketch that can shrink
    # lists its sizes in `_shrinks` and extends `_shrink_to`. Combinators override the rest.

    def _shrink_to(self, model: Self) -> None:
        """Take the sizes of an empty sketch, which are no finer unless this one is vacant.

        It is only called on a private copy, so it may raise at any step.
        """
        self._narrow(**sizes_of(model))

    def _common_sizes(self, sizes: list[dict[str, Any]]) -> dict[str, Any]:
        """The finest sizes that sketches like this one, with these sizes, can all shrink to.

        It raises `IncompatibleError` if there are none.
        """
        return {name: self._shrinks[name]([each[name] for each in sizes]) for name in sizes[0]}

    def _is_vacant(self) -> bool:
        """Whether it holds no values, although it may have counted nulls."""
        return not self._n

    def _at_one_size(self, other: Self) -> tuple[Self, Self]:
        return at_one_size(self, other)

    def _leaves(self) -> dict[Path, "Sketch"]:
        """The sketches that finally get the values; where there are many, their template."""
        return {ITSELF: self}

    def _filled_leaves(self) -> set[Path]:
        """The leaves that are not vacant, in some group or pane."""
        return set() if self._is_vacant() else {ITSELF}

    def _resize(self, models: Models) -> None:
        """Give each leaf that has a model that model's sizes."""
        if ITSELF in models:
            self._shrink_to(cast(Self, models[ITSELF]))


@holding_warnings()
def merge(sketches: Iterable[S]) -> S:
    """A new sketch of all the given ones, which are read one at a time and left unchanged."""
    if isinstance(sketches, Sketch) or not isinstance(sketches, Iterable):
        raise BadTypeError("merge takes an iterable of sketches, such as merge([a, b])")
    total = None
    for sketch in sketches:
        total = require_sketch(sketch).copy() if total is None else total.merge(sketch)
    if total is None:
        raise BadValueError("merge needs at least one sketch")
    return total


def require_sketch(value: S) -> S:
    if isinstance(value, Sketch):
        return value
    if isinstance(value, type) and issubclass(value, Sketch):
        raise BadTypeError(f"expected a sketch, not its class: write {value.__name__}()")
    raise BadTypeError(f"expected a sketch, not {type(value).__name__}")


def block_for(sketch: Sketch, batch: Batch) -> Block | None:
    """The rows of a batch that a sketch can use, or None if all are null."""
    weights = Weights(sketch._weights)
    if sketch._hash_name != Sketch._hash_name:  # to other systems, a file's strings are strings
        batch = Batch(batch.values.as_written(), batch.sides)
    return make_block(batch, sketch._takes, weights, sketch._timed, type(sketch).__name__)


def one_row(weight: Any, at: Any = None, by: Any = ...) -> dict[str, Any]:
    """The arguments of an `add`, as those of an update. None is a key, so `...` stands for none."""
    sides = {} if type(weight) is int and weight == 1 else {"weights": [weight]}
    return sides | ({} if at is None else {"at": [at]}) | ({} if by is ... else {"by": [by]})
