"""A sketch bound to columns: the result of `sketch.on(...)`."""

from numbers import Integral
from typing import Any, Self

from mergeable.codec.fields import Fields
from mergeable.compose.combinator import Combinator, blank_like
from mergeable.compose.composite import Composite, unbound
from mergeable.compose.grouped import Grouped
from mergeable.compose.wrapper import Wrapper
from mergeable.core.arrays import Array
from mergeable.core.errors import BadTypeError, BadValueError, naming
from mergeable.core.turns import in_turn
from mergeable.ingest.batches import Batch
from mergeable.ingest.blocks import Takes
from mergeable.ingest.columns import Column
from mergeable.ingest.exploding import explode
from mergeable.ingest.sources import Names
from mergeable.ingest.weights import Weights
from mergeable.protocol.parts import parts
from mergeable.protocol.showing import overview
from mergeable.protocol.sketch import Sketch
from mergeable.windows.timed import Timed, Timing

Name = str | int


class Bound(Composite):
    """A sketch that picks its own columns out of each table, or fields out of each record.

    `sketch.on(...)` makes one. Queries go to the sketch inside, which is `bound.sketch`.

    >>> from mergeable import MisraGries
    >>> spend = MisraGries().on("shop", weights="price")
    >>> spend.update([{"shop": "a", "price": 3}, {"shop": "a", "price": 4}]).estimate("a")
    7
    """

    _is_binding = True

    def __init__(
        self, sketch: Sketch, columns: Any = (), sides: Any = None, explode: bool = False
    ) -> None:
        self._members = {"sketch": blank_like(sketch)}
        self._bind(columns, sides or {}, explode)

    def _bind(self, columns: Any, sides: dict[str, Any], explode: bool) -> None:
        if not isinstance(explode, bool):
            raise BadTypeError(f"explode is True or False, not {explode!r}")
        self._explodes = explode
        self._format = 3 if explode else 1
        self._value_names = _names(columns[0] if len(columns) == 1 else columns)
        self._side_names = {role: _names(names) for role, names in sides.items()}
        for role, names in self._side_names.items():
            if (
                role not in ("weights", "at", "by")
                or not names
                or (role != "by" and len(names) > 1)
            ):
                raise BadValueError(f"{role}= must name one column, not {names}")

    def _check_fit(self, sketch: Sketch) -> None:
        name = type(sketch).__name__
        if "weights" in self._side_names and Weights(sketch._weights) is Weights.NONE:
            raise BadValueError(f"{name} takes no weights")
        if "at" in self._side_names and not isinstance(sketch, Timed):
            raise BadValueError(f"{name} takes no at=")
        if sketch._takes is Takes.PAIRS and len(self._value_names) > 2:
            raise BadValueError(f"{name} takes two columns, not {len(self._value_names)}")

    @property
    def sketch(self) -> Any:
        """The sketch itself, without the binding."""
        return self._members["sketch"]

    @property
    def n(self) -> int:
        return self._members["sketch"].n

    @property
    def nulls(self) -> int:
        return self._members["sketch"].nulls

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.sketch, name)

    def __getitem__(self, key: Any) -> Any:
        return self.sketch[key]

    def __or__(self, other: Sketch) -> Any:
        return self.sketch | unbound(other)

    def __and__(self, other: Sketch) -> Any:
        return self.sketch & unbound(other)

    def __sub__(self, other: Sketch) -> Any:
        return self.sketch - unbound(other)

    def __iter__(self) -> Any:
        return iter(self.sketch)

    def __contains__(self, item: Any) -> bool:
        return item in self.sketch

    def __len__(self) -> int:
        return len(self.sketch)

    def __bool__(self) -> bool:
        return True  # Python would otherwise ask for the length, which most sketches lack.

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *(name for name in dir(self.sketch) if name[0] != "_")]

    @in_turn
    def __repr__(self) -> str:
        return f"{self.sketch!r}.on({self._arguments()})"

    def _overview(self) -> dict[str, Any]:
        return overview(self.sketch) | {"on": self._arguments()}

    def _timing(self, timing: Timing) -> Timing:
        return "given" if "at" in self._side_names else timing

    def _read_columns(self) -> Names:
        return self._named_columns() if self._value_names else super()._read_columns()

    def _named_columns(self) -> list[Any]:
        sides = (name for names in self._side_names.values() for name in names)
        return list(dict.fromkeys([*(self._value_names or super()._named_columns()), *sides]))

    def _pass_on(self, batch: Batch) -> Batch:
        sides = dict(batch.sides)
        for role, names in self._side_names.items():
            if role in sides:
                raise BadValueError(f"{role} is already bound to column {names[0]!r}")
            sides[role] = _pick(batch.values, names)
        values = _pick(batch.values, self._value_names) if self._value_names else batch.values
        return Batch(values, sides)

    def _spread(self, batch: Batch) -> tuple[Batch, Array | None]:
        if not self._explodes:
            return batch, None
        with naming(self._place("")):
            elements, rows = explode(batch.values)
        return Batch(elements, {role: side.take(rows) for role, side in batch.sides.items()}), rows

    def _takes_long_blocks(self, batch: Batch) -> bool:
        return not self._explodes and super()._takes_long_blocks(batch)

    def _place(self, name: str) -> str:
        if not self._value_names:
            return f"on({self._arguments()})"
        return f"{'columns' if len(self._value_names) > 1 else 'column'} {self._arguments()}"

    def _arguments(self) -> str:
        sides = [f"{role}={n[0] if len(n) == 1 else n!r}" for role, n in self._side_names.items()]
        return ", ".join(
            [*map(repr, self._value_names), *sides, *["explode=True"] * self._explodes]
        )

    def _parameters(self) -> dict[str, Any]:
        sides = {role: self._side_names.get(role) for role in ("weights", "at", "by")}
        parameters = {"columns": self._value_names, **sides}
        return parameters | {"explode": True} if self._explodes else parameters

    @classmethod
    def _blank(cls, document: Fields) -> Self:
        parameters, bound = document.child("parameters"), cls.__new__(cls)
        roles = filter(parameters.has, ("weights", "at", "by"))
        sides = {role: parameters.get(role, list) for role in roles}
        explodes = parameters.has("explode") and parameters.get("explode", bool)
        bound._bind([parameters.get("columns", list)], sides, explodes)
        return bound

    def _load(self, state: Fields) -> None:
        super()._load(state)
        state.require(list(self._members) == ["sketch"], "a binding holds one sketch")
        state.require(not self._n and not self._nulls, "a binding has no counts of its own")


def bind(sketch: Sketch, columns: tuple[Any, ...], explode: bool, **sides: Any) -> Bound:
    """`sketch.on(...)`."""
    given = {role: names for role, names in sides.items() if names is not None}
    if isinstance(sketch, Bound):
        raise BadValueError(f"this sketch is already bound to {sketch._place('')}")
    takes_keys = isinstance(sketch, Grouped) or (
        isinstance(sketch, Wrapper) and isinstance(parts(sketch)[0], Grouped)
    )
    inner = Grouped(sketch) if "by" in given and not takes_keys else sketch
    bound = Bound(inner, columns, given, explode)
    if not isinstance(sketch, Combinator):
        bound._check_fit(sketch)
    return bound


def binding(sketch: Sketch) -> dict[str, Any]:
    """The columns that a sketch is bound to, by their role; nothing if it is not bound."""
    return sketch._parameters() if isinstance(sketch, Bound) else {}


def _names(given: Any) -> list[Name]:
    names = list(given) if isinstance(given, list | tuple) else [given]
    for name in names:
        if isinstance(name, bool) or not isinstance(name, str | Integral):
            raise BadTypeError(
                f"on() takes column names, which are str or int, not {type(name).__name__}"
            )
    return [str(name) if isinstance(name, str) else int(name) for name in names]


def _pick(values: Column, names: list[Name]) -> Column:
    table = values.select(names)
    return table.fields[0] if len(names) == 1 else table
