"""`Sketch`, the base class: the protocol that every sketch follows, written once."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar, Literal, Self, TypeVar

from mergeable.core import checks
from mergeable.core.errors import (
    BadTypeError,
    BadValueError,
    IncompatibleError,
    LengthError,
    NotMergeableError,
    SketchError,
)
from mergeable.core.fields import Fields
from mergeable.core.state import State
from mergeable.core.turns import in_turn, lent
from mergeable.ingest.batches import BLOCK_ROWS, Batch, Reader
from mergeable.ingest.blocks import Block, Takes, make_block
from mergeable.ingest.columns import Column
from mergeable.ingest.sources import Names
from mergeable.ingest.weights import Weights

MergeKind = Literal["commutative", "ordered", "sequential"]
# What a clock goes by: arrivals, arrivals with the count of those in earlier parts, or `at=`.
Timing = Literal["arrivals", "offsets", "given"]
Commit = Callable[[], None]
S = TypeVar("S", bound="Sketch")


class Sketch(State):
    """A small summary of a stream, which merges with the summaries of other streams.

    A call that raises leaves the sketch as it was. The exception is an iterator that fails
    midway: what it yielded cannot be read again, so it stays in, and `n` says how much that is.

    docs/extending.md shows how to write a subclass.
    """

    _merges: MergeKind = "commutative"
    _takes = Takes.ITEMS
    _weights = Weights.NONE
    _timed = False  # whether it takes `at=`
    _may_differ: ClassVar[tuple[str, ...]] = ()  # parameters that need not match in a merge

    @property
    def merge_kind(self) -> MergeKind:
        """How the sketch merges: in any order, in stream order only, or not at all."""
        return self._merge_kind("arrivals")

    def update(self, values: Any, weights: Any = None) -> Self:
        """Fold in a batch of values, and return the sketch.

        Nulls, and values whose weight is null, are skipped and counted in `nulls`.
        """
        return self._feed(values, weights=weights)

    def add(self, value: Any, weight: Any = 1) -> Self:
        """Fold in one value, and return the sketch."""
        return self._feed([value], weights=one_weight(weight))

    @in_turn
    def merge(self, *others: Self) -> Self:
        """Fold other sketches into this one, and return it. The others do not change."""
        target = self.copy() if len(others) > 1 else self  # so that a failure changes nothing
        for other in others:
            target._check_merge(other)
            target._absorb(other.copy() if other is target else other)
        if target is not self:
            self._become(target)
        return self

    def on(self, *columns: Any, weights: Any = None, at: Any = None, by: Any = None) -> Any:
        """Bind an empty sketch to columns of a table, or to fields of dict records.

        One column gives its values, several give rows, and none gives the whole row.
        """
        from mergeable.compose.bound import Bound  # the one import that points upwards

        return Bound._of(self, columns, weights=weights, at=at, by=by)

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
        """Tidy up after the last block of an update."""

    def _check_other(self, other: Self) -> None:
        """Raise if `_merge` could not take this sketch. Changes nothing."""

    def _merge(self, other: Self) -> None:
        """Take in another sketch's state, sharing no memory with it. Never raises."""
        raise NotImplementedError(f"{type(self).__name__} must define _merge or be sequential")

    def _agrees(self, other: Self) -> bool:
        """Whether two sketches could both describe the same data; used by `check_sketch`."""
        return self == other

    # Machinery, which combinators extend to their members.

    def _merge_kind(self, timing: Timing) -> MergeKind:
        return self._merges

    def _start_after(self, counts: Iterator[int]) -> None:
        """Tell an empty sketch how many values earlier parts had: one count for each leaf."""
        for _ in self._leaves():
            next(counts)

    def _columns(self) -> Names:
        """The columns that the sketch reads from a table; None for all."""
        return None

    def _fields(self) -> list[Any]:
        """The columns that the sketch names, whether or not it reads whole rows too."""
        return []

    def _block_rows(self) -> int:
        # An update of several blocks first copies the state, to have something to go back to.
        # Blocks grow with the state, so that the copy stays cheap beside them.
        return max(BLOCK_ROWS, self.nbytes // 64)

    def _resume(self) -> None:
        self._settle()

    @in_turn
    def _feed(self, values: Any, **sides: Any) -> Self:
        sides = {name: side for name, side in sides.items() if side is not None}
        return self._consume(Reader(values, sides, self._columns(), self._fields()))

    @in_turn
    def _consume(self, reader: Reader) -> Self:
        few = reader.length is not None and reader.length <= BLOCK_ROWS
        backup = None
        try:
            batches = reader.batches(BLOCK_ROWS if few else self._block_rows())
            for index, batch in enumerate(self._lending(batches) if reader.runs_code else batches):
                if (
                    index == 0
                    and len(batch) != reader.length
                    and (reader.has_sides or not reader.one_shot)
                ):
                    backup = self.copy()
                self._stage(batch)()
        except BaseException as error:
            if backup is not None and (not reader.one_shot or isinstance(error, LengthError)):
                self._become(backup)
            raise
        finally:
            self._settle()
        return self

    def _lending(self, batches: Iterator[Batch]) -> Iterator[Batch]:
        """The batches of a user's iterator, which may itself query or save this sketch."""
        while True:
            with lent(self):
                batch = next(batches, None)
            if batch is None:
                return
            yield batch

    def _stage(self, batch: Batch) -> Commit:
        """Check a batch, and return the step that takes it in and cannot fail."""
        block = self._block(batch)
        taken = 0 if block is None else len(block)
        checks.fits("the number of values", self._n + taken, self._nulls + len(batch) - taken)
        if block is not None:
            self._check(block)

        def commit() -> None:
            if block is not None:
                self._fold(block)
            elif not self._n:
                self._see_no_rows(batch.values)
            self._n += taken
            self._nulls += len(batch) - taken

        return commit

    def _block(self, batch: Batch) -> Block | None:
        return make_block(
            batch, self._takes, Weights(self._weights), self._timed, type(self).__name__
        )

    def _see_no_rows(self, values: Column) -> None:
        """Lets an empty sampler learn the columns of an empty table."""

    def _timers(self) -> list[Any]:
        """This sketch, or those of its fixed members, that have a clock."""
        return [self] if self._timed else []

    def _leaves(self) -> list["Sketch"]:
        """The sketches that finally get the values, through any combinators."""
        return [self]

    def _check_compatible(self, other: Any, may_differ: tuple[str, ...] = ()) -> None:
        """Raise unless `other` has this sketch's type and parameters."""
        name = type(self).__name__
        if not isinstance(other, Sketch) or other._type_name != self._type_name:
            theirs_name = type(other).__name__
            hint = "; a binding's sketch is its .sketch" * ("Bound" in (name, theirs_name))
            raise IncompatibleError(f"cannot combine {name} with {theirs_name}: type differs{hint}")
        theirs = other._parameters()
        for key, ours in self._parameters().items():
            own_stream = key == "seed" and self._random is not None
            if ours != theirs[key] and key not in may_differ and not own_stream:
                raise IncompatibleError(
                    f"cannot combine {name} sketches: {key} differs, {ours!r} and {theirs[key]!r}"
                )

    def _with_state(self, state: Fields) -> Self:
        """A sketch like this template, with a stored state that is checked to be of its kind."""
        sketch = self.copy()
        sketch._set_state(state)
        try:  # a combinator's state names its members, which must be the template's
            if self._leaves()[0] is not self and self._merge_kind("given") != "sequential":
                self._check_merge(sketch)
        except SketchError as error:
            state.require(False, str(error))
        return sketch

    def _check_merge(self, other: Self) -> None:
        if self._merges == "sequential":
            raise NotMergeableError(
                f"{type(self).__name__} cannot be merged: update one sketch with all the data in "
                "order, as mergeable.dask.sketch does for it"
            )
        self._check_compatible(other, self._may_differ)
        checks.fits("the number of values", self._n + other._n, self._nulls + other._nulls)
        if self._random is not None and other._random is not None:
            self._random.require_independent(other._random)
        self._check_other(other)

    def _absorb(self, other: Self) -> None:
        if self._random is not None and other._random is not None:
            self._random = self._random.join(other._random)
        self._merge(other)
        self._n += other._n
        self._nulls += other._nulls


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


def one_weight(weight: Any) -> list[Any] | None:
    """The `weights` of an update that matches `add(value, weight)`."""
    return None if type(weight) is int and weight == 1 else [weight]
