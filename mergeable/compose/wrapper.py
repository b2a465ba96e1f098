"""What the combinators around one template share: Grouped, Windowed and Decayed."""

from typing import Any, Self

from mergeable.core.fields import Fields
from mergeable.core.state import State, restore
from mergeable.core.turns import in_turn
from mergeable.ingest.blocks import Block
from mergeable.ingest.sources import Names
from mergeable.protocol.sketch import Sketch


class Wrapper(Sketch):
    """The constructor's first argument is `sketch`. It is stored in the state, as `template`."""

    _inner: Sketch
    _holds_template = True  # whether `_inner` stays empty

    @in_turn
    def empty(self) -> Self:
        return self._around(self._inner.empty())

    def _remade(self, **changes: Any) -> Self:
        return type(self)(self._inner.empty(), **self._parameters() | changes)  # type: ignore[call-arg]

    def _arguments(self) -> str:
        inner = f"{type(self._inner).__name__}({self._inner._arguments()})"
        return ", ".join(filter(None, [inner, super()._arguments()]))

    def _child(self, index: int) -> Self:
        return self._around(self._inner._child(index))

    def _around(self, inner: Sketch) -> Self:
        """An empty combinator with these parameters, around a sketch with its stream as it is."""
        twin = type(self)(inner, **self._parameters())  # type: ignore[call-arg]
        twin._set_inner(inner)
        return twin

    def _set_inner(self, inner: Sketch) -> None:
        self._inner = inner

    def _fold(self, block: Block) -> None:
        raise AssertionError("a combinator stages its members instead")

    def _check_templates(self, other: Self) -> None:
        """The templates must be alike, even in what their own merge would let differ."""
        self._inner._check_merge(other._inner)
        for ours, theirs in zip(self._leaves(), other._leaves(), strict=False):
            ours._check_compatible(theirs, tuple({"seed"}.intersection(ours._may_differ)))

    def _either_template(self, other: Self) -> Sketch:
        """Templates differ only in their random streams. Either will do; choose symmetrically."""
        used = [wrapper._inner for wrapper in (self, other) if wrapper._holds_data()]
        return min(used, key=Sketch.serialize, default=self._inner).copy()

    def _columns(self) -> Names:
        return self._inner._columns()

    def _fields(self) -> list[Any]:
        return self._inner._fields()

    def _leaves(self) -> list[Sketch]:
        return self._inner._leaves()

    def _classes(self) -> tuple[type[State], ...]:
        return type(self), *self._inner._classes()

    def _parameters(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._parameter_names() if name != "sketch"}

    @classmethod
    def _blank(cls, document: Fields) -> Self:
        parameters, inner = (
            document.get("parameters", dict),
            restore(document.child("state").child("template")),
        )
        document.require({"sketch", *parameters} == set(cls._parameter_names()), "wrong parameters")
        wrapper = cls(inner if cls._holds_template else inner.empty(), **parameters)  # type: ignore[call-arg]
        wrapper._set_inner(inner)
        vars(wrapper)["_inner_is_stored"] = True
        return wrapper

    def _load(self, state: Fields) -> None:
        """Take the stored sketch in place of the template, whose random stream may be another."""
        if vars(self).pop("_inner_is_stored", False):
            return self._set_inner(self._inner)
        inner = restore(state.child("template"))
        state.require(inner._type_name == self._inner._type_name, "the template is of another type")
        state.require(not (self._holds_template and inner._holds_data()), "the template holds data")
        self._set_inner(inner)
