"""What the combinators around one template share: Grouped, Windowed and Decayed."""

from typing import Any, ClassVar, Self

from mergeable.codec.fields import Fields
from mergeable.compose.combinator import Combinator
from mergeable.core.errors import SketchError
from mergeable.core.turns import in_turn
from mergeable.protocol.documents import restore, stored_parameters
from mergeable.protocol.showing import arguments, counts_and_summary, listed_parameters
from mergeable.protocol.sizes import Models, Path, filled_leaves, leaves_by_path, resize
from mergeable.protocol.sketch import Sketch
from mergeable.protocol.steps import Commit
from mergeable.protocol.updating import block_rows


class Wrapper(Combinator):
    """The constructor's first argument is `sketch`. It is stored in the state, as `template`."""

    _inner: Sketch
    _holds_template: ClassVar[bool] = True  # This says whether `_inner` stays empty.

    @in_turn
    def empty(self) -> Self:
        return self._around(self._inner.empty())

    def _child(self, index: int) -> Self:
        return self._around(self._inner._child(index))

    def _remade(self, **changes: Any) -> Self:
        return self._around(self._inner.empty(), **changes)

    def _around(self, inner: Sketch, **changes: Any) -> Self:
        """An empty combinator like this one, around a sketch with its random stream as it is."""
        twin = type(self)(inner.empty(), **self._parameters() | changes)  # type: ignore[call-arg]
        twin._set_inner(inner)
        return twin

    def _set_inner(self, inner: Sketch) -> None:
        self._inner = inner

    def _parts(self) -> list[Any]:
        return [self._inner]

    def _leaves_by_path(self) -> dict[Path, Sketch]:
        return leaves_by_path(self._inner)

    def _filled_leaves(self) -> set[Path]:
        return filled_leaves(self._inner)

    def _resize(self, models: Models) -> None:
        resize(self._inner, models)

    def _either_template(self, other: Self) -> Sketch:
        """Templates differ only in their random streams. Either will do; choose symmetrically."""
        used = [wrapper._inner for wrapper in (self, other) if wrapper._holds_data()]
        return min(used, key=Sketch.serialize, default=self._inner).copy()

    def _arguments(self) -> str:
        inner = f"{type(self._inner).__name__}({arguments(self._inner)})"
        return ", ".join(filter(None, [inner, listed_parameters(self)]))

    def _overview(self) -> dict[str, Any]:
        return counts_and_summary(self)

    def _become(self, copy: Self) -> None:
        self.__dict__ = copy.__dict__

    def _block_rows(self) -> int:
        return block_rows(self._inner)

    def _plan_states(self, other: Self) -> Commit:
        self._check_other(other)
        return lambda: self._merge(other)

    @classmethod
    def _blank(cls, document: Fields) -> Self:
        wrapper = cls.__new__(cls)  # `_load` finishes it, once it has read the template.
        vars(wrapper).update(stored_parameters(cls, document))
        return wrapper

    def _load(self, state: Fields) -> None:
        inner = restore(state.child("template"))
        state.require(not (self._holds_template and inner._holds_data()), "the template holds data")
        try:
            vars(self).update(vars(self._around(inner)))
        except (SketchError, TypeError, ValueError) as error:
            state.require(False, f"bad parameters: {error}")
