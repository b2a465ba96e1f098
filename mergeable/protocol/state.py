"""What every sketch does with its state: parameters, copies, equality and bytes."""

import copy
import inspect
import sys
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from typing import Any, ClassVar, Self

import numpy as np

from mergeable.codec import envelope
from mergeable.codec.exported import bytes_of
from mergeable.codec.fields import Budget, Fields
from mergeable.core import checks, storage
from mergeable.core.display import as_html
from mergeable.core.errors import BadValueError, FormatError, SketchError
from mergeable.core.locks import Shared
from mergeable.core.turns import in_turn
from mergeable.engine.cells import open_cell
from mergeable.hashing.random import Stream

MAX_BYTES = 2**30

# Every sketch class that has been defined, by its stored name. Loading looks nowhere else.
TYPES: dict[str, type["State"]] = {}


class State(Shared, ABC):
    """The half of `Sketch` that knows nothing about input data."""

    _type_name: ClassVar[str]
    _built_in: ClassVar[bool] = True
    _edition: ClassVar[int]  # how many classes had this name before, as when a notebook is rerun
    _hash_name = "xxh3-64"
    _format = 1  # the version of the byte format that first had this sketch's fields
    _optional: ClassVar[dict[str, Any]] = {}  # last parameters, not stored while they are so

    _n = 0
    _nulls = 0
    _dropped = 0  # by a clock. It depends on the order of arrival, so it is not stored.
    _random: Stream | None = None  # set by sketches that draw random numbers

    def __init__(self) -> None:
        pass  # a subclass's arguments are its parameters

    def __init_subclass__(cls) -> None:
        cls._built_in = cls.__module__.startswith("mergeable.")
        if "_type_name" not in vars(cls):
            cls._type_name = cls.__name__ if cls._built_in else f"user.{cls.__name__}"
        earlier = TYPES.get(cls._type_name)
        cls._edition = 0 if earlier is None else earlier._edition + 1
        TYPES[cls._type_name] = cls

    def __setattr__(self, name: str, value: Any) -> None:
        if name[0] != "_" and self._built_in and self._is_set_parameter(name):
            self._change_parameter(name, value)
        else:
            object.__setattr__(self, name, value)

    def _is_set_parameter(self, name: str) -> bool:
        return name in vars(self) and name in self._parameter_names()

    @in_turn
    def _change_parameter(self, name: str, value: Any) -> None:
        """Kernels trust the state to fit the parameters, so a new value makes a new sketch."""
        if value == vars(self)[name]:
            return
        if self._holds_data():
            raise BadValueError(f"{name} cannot change once a sketch holds data; make a new one")
        remade = self._remade(**{name: value})
        remade._random = self._random
        vars(self).update(vars(remade))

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

    @in_turn
    def copy(self) -> Self:
        """An equal sketch that shares no memory with this one."""
        twin = type(self).__new__(type(self))
        vars(twin).update({name: _copied(value) for name, value in vars(self).items()})
        return twin

    @in_turn
    def empty(self) -> Self:
        """A sketch with the same parameters and no data."""
        blank = self._remade()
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
        return envelope.seal(self._document(), max(part._format for part in walk(self)))

    def save(self, path: storage.Location, *, storage_options: storage.Options = None) -> None:
        """Write the sketch to a local path, replacing it atomically, or to an fsspec URL.

        `storage_options`, such as credentials or an endpoint, go to the URL's file system.
        """
        storage.write(path, self.serialize(), storage_options)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, State):
            return NotImplemented
        return self.serialize() == other.serialize()

    @in_turn
    def __repr__(self) -> str:
        facts = [f"n={self.n:,}", f"nulls={self.nulls:,}" if self.nulls else "", self._headline()]
        return f"<{type(self).__name__}({self._arguments()}): {', '.join(filter(None, facts))}>"

    @in_turn
    def _repr_html_(self) -> str:
        return as_html(self._overview())

    def _overview(self) -> dict[str, Any]:
        """What a notebook shows."""
        facts = {"n": self.n} | ({"nulls": self.nulls} if self.nulls else {})
        return {type(self).__name__: self._arguments() or "-", **facts, **self._summary()}

    def __copy__(self) -> Self:
        return self.copy()

    def __deepcopy__(self, memo: object) -> Self:
        return self.copy()

    @in_turn
    def __reduce__(self) -> tuple[Any, ...]:
        # The classes travel too, so that a worker learns of a user's own sketch.
        classes: tuple[Any, ...] = tuple(dict.fromkeys(map(type, walk(self))))
        names = [cls._type_name for cls in classes]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise BadValueError(f"two classes here are both stored as {repeated[0]!r}; rename one")
        dropped = [part._dropped for part in walk(self)]
        return _unpickle, (classes, self.serialize(), *([dropped] if any(dropped) else []))

    def __dask_tokenize__(self) -> Any:
        import cloudpickle  # type: ignore[import-untyped]

        users = [type(part) for part in walk(self) if not part._built_in]
        identity: list[Any] = [self.serialize(), *((cls.__module__, cls._edition) for cls in users)]
        with suppress(Exception):  # the editions alone tell classes apart within one process
            identity += map(cloudpickle.dumps, users)
        return identity

    # Hooks for subclasses: docs/extending.md describes them.

    @abstractmethod
    def _dump(self) -> dict[str, Any]:
        """The state, as msgpack types and NumPy arrays, in an order that depends on it alone."""

    @abstractmethod
    def _load(self, state: Fields) -> None:
        """Take on a dumped state, checking everything that the sketch's code relies on."""

    def _headline(self) -> str:
        """The main answer, for `repr`."""
        return ""

    def _summary(self) -> dict[str, Any]:
        """The headline answers by name: plain values, `estimated` ones, or lists of dict rows."""
        return {"answer": headline} if (headline := self._headline()) else {}

    # Machinery, which combinators extend to their members.

    def _parameters(self) -> dict[str, Any]:
        given = {name: getattr(self, name) for name in self._parameter_names()}
        optional = self._optional
        return {k: value for k, value in given.items() if k not in optional or value != optional[k]}

    @classmethod
    @cache
    def _parameter_names(cls) -> tuple[str, ...]:
        return tuple(inspect.signature(cls.__init__).parameters)[1:]

    def _remade(self, **changes: Any) -> Self:
        """A new sketch with these parameters, but for the changes."""
        return type(self)(**self._parameters() | changes)

    def _narrow(self, **parameters: Any) -> None:
        """Change parameters along with the state, as a merge of unequal sketches does."""
        vars(self).update(parameters)

    def _arguments(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self._parameters().items())

    def _child(self, index: int) -> Self:
        """A copy of this empty sketch on branch `index` of its random stream."""
        child = self.copy()
        if self._random is not None:
            child._random = self._random.branch(index)
        return child

    def _holds_data(self) -> bool:
        return bool(self.n or self.nulls)

    @in_turn
    def _template(self) -> Self:
        """A private copy for dask or a combinator to start from."""
        if self._holds_data():
            raise BadValueError(
                f"a template must be empty, but this {type(self).__name__} already holds data; "
                "pass its empty(), and merge the result with it afterwards"
            )
        return self.copy()

    def _become(self, other: Self) -> None:
        """Take over the state of a copy that will not be used again."""
        self.__dict__ = other.__dict__

    def _parts(self) -> list[Any]:
        """What a combinator is made of; of sketches that it makes many of, the template."""
        return []

    def _state(self) -> dict[str, Any]:
        state: dict[str, Any] = {"n": self._n, "nulls": self._nulls}
        if self._random is not None:
            state["random"] = self._random.dump()
        return state | self._dump()

    def _set_state(self, state: Fields) -> None:
        self._n, self._nulls = state.integer("n"), state.integer("nulls")
        if self._random is not None:
            self._random = self._random.load(state.child("random"))
        self._load(state)

    def _document(self) -> dict[str, Any]:
        return {
            "type": self._type_name,
            "hash": self._hash_name,
            "parameters": self._parameters(),
            "state": self._state(),
        }

    @classmethod
    def _blank(cls, document: Fields) -> Self:
        """The sketch that a stored document describes, before its state is loaded."""
        return cls(**cls._stored_parameters(document))

    @classmethod
    def _stored_parameters(cls, document: Fields) -> dict[str, Any]:
        names = set(cls._parameter_names())
        parameters = {name: value for name, value in cls._optional.items() if name in names}
        parameters |= document.get("parameters", dict)
        document.require(set(parameters) == names, "wrong parameters")
        return parameters


def walk(sketch: Any) -> list[Any]:
    """A sketch, its parts, and theirs in turn. This is the one way to look inside a combinator."""
    return [sketch, *(each for part in sketch._parts() for each in walk(part))]


def restore(document: Fields) -> Any:
    """The sketch in a document that `_document` wrote."""
    name = document.get("type", str)
    cls = document.known_class(name) or _latest_class(name)
    if cls is None or inspect.isabstract(cls):
        raise FormatError(
            f"unknown sketch type {name!r}: import the module that defines it, or upgrade mergeable"
        )
    try:
        sketch = cls._blank(document)
    except FormatError:
        raise
    except (SketchError, TypeError, ValueError) as error:
        raise FormatError(f"the stored {name} has bad parameters: {error}") from None
    if (hash_name := document.get("hash", str)) != sketch._hash_name:
        raise FormatError(f"the stored {name} uses an unknown hash, {hash_name!r}")
    sketch._set_state(document.child("state"))
    return sketch


def _latest_class(name: str) -> type[State] | None:
    """Unpickling registers classes too, such as one that has since been redefined. What the class's
    module now holds under its name comes first.
    """
    if (cls := TYPES.get(name)) is None:
        return None
    current = getattr(sys.modules.get(cls.__module__), cls.__name__, None)
    is_sketch = isinstance(current, type) and issubclass(current, State)
    return current if is_sketch and current._type_name == name else cls  # type: ignore[union-attr]


def deserialize(data: bytes | bytearray | memoryview | str, *, max_bytes: int = MAX_BYTES) -> Any:
    """The sketch that `serialize` turned into `data`, which may since have become base64 or
    hexadecimal text.

    Raises `FormatError` if the data is damaged or inconsistent, or if the sketch would take
    more than `max_bytes` of memory. No code is ever imported or unpickled.
    """
    budget = Budget(checks.integer("max_bytes", max_bytes, 0, 2**64))
    stored: Any = bytes_of(data) if isinstance(data, str | bytes) else data
    is_bytes = isinstance(stored, bytes | bytearray | memoryview)
    if is_bytes and bytes(stored[: len(envelope.CELL)]) == envelope.CELL:
        header, fields = open_cell(bytes(stored))
        return cell_template(header)._of_cell(fields, budget)
    return restore(Fields(envelope.unseal(stored), budget))


def cell_template(header: bytes) -> Any:
    """The empty sketch that a compact cell's header describes."""
    content = envelope.unpack(header)
    if not isinstance(content, list) or len(content) < 2 or not isinstance(content[1], str):
        raise FormatError("the cell's header is malformed")
    version, name, *parameters = content
    envelope.require_readable(version)
    cls = TYPES.get(name)
    if cls is None or not cls._built_in or not hasattr(cls, "_of_cell") or inspect.isabstract(cls):
        raise FormatError(f"unknown type of cell {name!r}: upgrade mergeable")
    try:
        names = cls._parameter_names()
        names = names[: max(len(parameters), len(names) - len(cls._optional))]
        return cls(**dict(zip(names, parameters, strict=True)))
    except (SketchError, TypeError, ValueError) as error:
        raise FormatError(f"the stored {name} has bad parameters: {error}") from None


def _unpickle(classes: tuple[type[State], ...], data: bytes, dropped: Sequence[int] = ()) -> Any:
    """Released pickles name this function. The sketch is of the very classes that it was."""
    own = {cls._type_name: cls for cls in classes}
    TYPES.update(own)
    sketch = restore(Fields(envelope.unseal(data), Budget(classes=own)))
    for part, count in zip(walk(sketch), dropped, strict=False):
        part._dropped = count
    return sketch


def _copied(value: Any) -> Any:
    if value is None or isinstance(value, int | float | str):
        return value
    return value.copy() if type(value) is np.ndarray else copy.deepcopy(value)
