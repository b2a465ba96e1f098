"""`Sketch`, the base class: the public methods of every sketch, and the hooks that each defines.

The work behind the methods is in `updating`, `merging`, `documents` and `storing`.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self, TypeVar, overload

import numpy as np

from mergeable.codec.fields import Fields
from mergeable.core import checks, storage
from mergeable.core.display import as_html
from mergeable.core.errors import BadTypeError, BadValueError
from mergeable.core.locks import Shared
from mergeable.core.turns import in_turn
from mergeable.core.warning import holding_warnings
from mergeable.hashing.random import Stream
from mergeable.ingest.batches import Batch
from mergeable.ingest.blocks import Block, Takes
from mergeable.ingest.uuids import Forms
from mergeable.ingest.weights import Weights
from mergeable.protocol import documents, merging, showing, storing, updating
from mergeable.protocol.arguments import ColumnName, ColumnNames, Values
from mergeable.protocol.parameters import given_parameters, overwrite, remade, set_attribute
from mergeable.protocol.sizes import sizes_of
from mergeable.protocol.steps import Commit, Staged

if TYPE_CHECKING:
    from mergeable.compose.grouped import Grouped

MergeKind = Literal["commutative", "ordered", "sequential"]
S = TypeVar("S", bound="Sketch")


class Sketch(Shared, ABC):
    """A small summary of a stream, which merges with the summaries of other streams.

    A call that raises leaves the sketch as it was. The exception is an iterator that fails
    midway: what it yielded cannot be read again, so it stays in, and `n` says how much that is.
    Threads that share a sketch take turns with it.

    Most sketches of unequal size merge to the coarser size, unless that one is empty;
    docs/choosing.md lists them.

    docs/extending.md shows how to write a subclass.
    """

    # A subclass declares what it is with these.
    _type_name: ClassVar[str]  # The stored bytes have this name.
    _merges: MergeKind = "commutative"
    _weights = Weights.NONE
    _takes = Takes.ITEMS
    _timed = False  # This says whether it takes `at=`.
    _hash_name = updating.OUR_HASH
    _format = 1  # This version of the byte format was the first to have its fields.
    _usual_query = "n"  # `mergeable answer` asks this by default.
    _may_differ: ClassVar[tuple[str, ...]] = ()  # These parameters need not match in a merge.
    # These last parameters are not stored while they have these defaults.
    _optional: ClassVar[dict[str, Any]] = {}
    # The sizes that a merge can reduce, each with what picks the coarsest of a list: min or max.
    _shrinks: ClassVar[Mapping[str, Callable[[list[Any]], Any]]] = {}

    # Every class is given these.
    _built_in: ClassVar[bool] = True
    _edition: ClassVar[int]  # So many classes had its name before, as when a notebook is rerun.

    # Every sketch has this state, beside its own.
    _n = 0
    _nulls = 0
    _random: Stream | None = None  # A sketch that draws random numbers sets this.
    _dropped = 0  # A clock turned so many rows away. This is not stored.
    _uuid_forms: Forms = frozenset()  # It has met UUIDs in these forms. This is not stored.

    def __init__(self) -> None:
        pass  # A subclass's arguments are its parameters.

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls._built_in = cls.__module__.startswith("mergeable.")
        if "_type_name" not in vars(cls):
            cls._type_name = cls.__name__ if cls._built_in else f"user.{cls.__name__}"
        earlier = documents.TYPES.get(cls._type_name)
        cls._edition = 0 if earlier is None else earlier._edition + 1
        documents.TYPES[cls._type_name] = cls

    if not TYPE_CHECKING:  # A type checker would take this to mean that any attribute exists.
        __setattr__ = set_attribute

    @property
    @in_turn
    def n(self) -> int:
        """How many values have been folded in."""
        return self._n

    @property
    @in_turn
    def nulls(self) -> int:
        """How many nulls have been skipped."""
        return self._nulls

    @property
    @in_turn
    def nbytes(self) -> int:
        """The memory that the sketch's data takes."""
        return sum(int(getattr(value, "nbytes", 8)) for value in vars(self).values())

    @property
    def merge_kind(self) -> MergeKind:
        """How the sketch merges: in any order, in stream order only, or not at all."""
        return self._merges

    def update(self, values: Values, weights: Values | None = None) -> Self:
        """Fold in a batch of values, and return the sketch.

        Nulls, and values whose weight is null, are skipped and counted in `nulls`.
        """
        return updating.update(self, values, weights=weights)

    def add(self, value: object, weight: float | None = 1) -> Self:
        """Fold in one value, and return the sketch."""
        return updating.update(self, [value], **updating.one_row(weight))

    @in_turn
    def merge(self, *others: Self) -> Self:
        """Fold other sketches into this one, and return it. The others do not change."""
        merging.merge_into(self, others)
        return self

    @overload
    def on(
        self,
        *columns: ColumnNames,
        weights: ColumnName | None = None,
        at: ColumnName | None = None,
        by: None = None,
        explode: bool = False,
    ) -> Self: ...

    @overload
    def on(
        self,
        *columns: ColumnNames,
        weights: ColumnName | None = None,
        at: ColumnName | None = None,
        by: ColumnNames,
        explode: bool = False,
    ) -> Grouped[Self]: ...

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
        from mergeable.compose.bound import bind  # Only this method needs a higher layer.

        return bind(self, columns, explode, weights=weights, at=at, by=by)

    @in_turn
    def copy(self) -> Self:
        """An equal sketch that shares no memory with this one."""
        twin = type(self).__new__(type(self))
        vars(twin).update({name: _copied(value) for name, value in vars(self).items()})
        return twin

    @in_turn
    def empty(self) -> Self:
        """A sketch with the same parameters and no data."""
        blank = remade(self)
        if self._random is not None:
            blank._random = self._random.restart()
        return blank

    @in_turn
    def spawn(self, count: int) -> list[Self]:
        """`count` empty sketches with independent random streams, one for each worker.

        With an integer seed, every call returns the same streams.
        """
        root = self.empty()
        return [root._child(index) for index in range(checks.integer("count", count, 0))]

    @in_turn
    def serialize(self) -> bytes:
        """The sketch as bytes for `mergeable.deserialize`. Equal sketches give equal bytes."""
        return documents.sealed(self)

    def save(self, path: storage.Location, *, storage_options: storage.Options = None) -> None:
        """Write the sketch to a local path, replacing it atomically, or to an fsspec URL.

        `storage_options`, such as credentials or an endpoint, go to the URL's file system.
        """
        storage.write(path, self.serialize(), storage_options)

    @in_turn
    def __add__(self, other: Self) -> Self:
        if not isinstance(other, Sketch):
            return NotImplemented
        return self.copy().merge(other)

    def __radd__(self, other: int) -> Self:
        is_start_of_sum = type(other) is int and other == 0
        return self.copy() if is_start_of_sum else NotImplemented

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Sketch):
            return NotImplemented
        return self.serialize() == other.serialize()

    @in_turn
    def __repr__(self) -> str:
        return showing.one_line(self)

    @in_turn
    def _repr_html_(self) -> str:
        return as_html(showing.overview(self))

    def __copy__(self) -> Self:
        return self.copy()

    def __deepcopy__(self, memo: object) -> Self:
        return self.copy()

    @in_turn
    def __reduce__(self) -> tuple[Any, ...]:
        return storing.pickled(self)

    def __dask_tokenize__(self) -> list[object]:
        return storing.dask_token(self)

    # These are the hooks for any subclass. docs/extending.md describes them.

    def _check(self, block: Block) -> None:
        """Raise if `_fold` could not take this block. Changes nothing."""

    @abstractmethod
    def _fold(self, block: Block) -> None:
        """Take in a block. Never raises."""

    def _check_other(self, other: Self) -> None:
        """Raise if `_merge` could not take this sketch. Changes nothing."""

    def _merge(self, other: Self) -> None:
        """Take in another sketch's state, sharing no memory with it. Never raises."""
        raise NotImplementedError(f"{type(self).__name__} must define _merge or be sequential")

    @abstractmethod
    def _dump(self) -> dict[str, Any]:
        """The state, as msgpack types and NumPy arrays, in an order that depends on it alone."""

    @abstractmethod
    def _load(self, state: Fields) -> None:
        """Take on a dumped state, checking everything that the sketch's code relies on."""

    def _headline(self) -> str:
        """The main answer, for `repr`."""
        return ""

    def _agrees(self, other: Self) -> bool:
        """Whether two sketches could both describe the same data; used by `check_sketch`."""
        return self == other

    def _may_wait(self) -> bool:
        """Whether rows that an empty sketch accepts may be held back and folded in with others.

        They must be sure to be accepted then, unless their weights are huge, and it must make no
        difference how they are batched.
        """
        return type(self)._check is Sketch._check and type(self)._agrees is Sketch._agrees

    # These are further hooks, for the sketches of this package.

    def _settle(self) -> None:
        """Tidy up after the last block of an update, or after a merge."""

    def _summary(self) -> dict[str, Any]:
        """The headline answers by name: plain values, `estimated` ones, or lists of dict rows."""
        return {"answer": headline} if (headline := self._headline()) else {}

    def _stage(self, batch: Batch) -> Staged:
        """The first step of an update; see `steps`."""
        return updating.stage(self, batch)

    def _plan_merge(self, other: Self) -> Commit:
        """The first step of a merge."""
        return merging.plan_merge(self, other)

    def _check_compatible(self, other: Any, may_differ: tuple[str, ...] = ()) -> None:
        """Raise unless `other` has this sketch's type and parameters."""
        merging.require_equal_parameters(self, other, may_differ)

    def _parameters(self) -> dict[str, Any]:
        """The parameters, as they are stored."""
        return given_parameters(self)

    def _child(self, index: int) -> Self:
        """A copy of this empty sketch on branch `index` of its random stream."""
        child = self.copy()
        if self._random is not None:
            child._random = self._random.branch(index)
        return child

    def _holds_data(self) -> bool:
        """Whether it differs from an empty sketch."""
        return bool(self.n or self.nulls)

    def _awaits_type(self) -> bool:
        """Whether its next values will fix what type it takes."""
        return False

    def _takes_long_blocks(self, batch: Batch) -> bool:
        """Whether such rows cost so little time and memory that a block's own cost would show."""
        return False

    def _shrink_to(self, model: Self) -> None:
        """Take the sizes of an empty sketch, which are no finer unless this one is vacant.

        It is only called on a private copy, so it may raise at any step.
        """
        overwrite(self, **sizes_of(model))

    def _common_sizes(self, sizes: list[dict[str, Any]]) -> dict[str, Any]:
        """The finest sizes that sketches like this one, with these sizes, can all shrink to.

        It raises `IncompatibleError` if there are none.
        """
        return {name: self._shrinks[name]([each[name] for each in sizes]) for name in sizes[0]}

    def _is_vacant(self) -> bool:
        """Whether it holds no values, although it may have counted nulls."""
        return not self._n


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


def _copied(value: Any) -> Any:
    if value is None or isinstance(value, int | float | str):
        return value
    return value.copy() if type(value) is np.ndarray else copy.deepcopy(value)
