"""Makes `add` quick, by gathering single values into a batch."""

from typing import Any, Self

from mergeable.core.arrays import INT64_MAX
from mergeable.core.errors import SketchError
from mergeable.core.turns import Turn
from mergeable.core.warning import holding_warnings
from mergeable.protocol.sketch import Sketch

_BATCH = 2**16
_ONE = 1


class Buffered(Sketch):
    """Once `add` has taken an int, float or str, more of that type only wait in a list.

    Every turn with the sketch starts by taking them in, so the waiting cannot be observed. The
    list is appended to without a turn, and so is never replaced, only cut from the front.
    """

    __slots__ = ("_waiting", "_waiting_type")
    _waiting_type: type | None
    _waiting: list[Any]

    def __new__(cls, /, *arguments: Any, **keywords: Any) -> Self:
        sketch = super().__new__(cls)
        sketch._waiting_type, sketch._waiting = None, []
        return sketch

    def add(self, value: Any, weight: Any = 1) -> Self:
        """Fold in one value, and return the sketch."""
        if type(value) is self._waiting_type and weight is _ONE:
            self._waiting.append(value)
            if len(self._waiting) < _BATCH:
                return self
            with Turn(self):
                return self
        return self._add_now(value, weight)

    def _add_now(self, value: Any, weight: Any) -> Self:
        with Turn(self):
            before = self._n
            super().add(value, weight)
            # A value that went in shows that the others of its type will.
            if self._n > before and self._may_buffer(type(value)):
                self._waiting_type = type(value)
        return self

    def _may_buffer(self, cls: type) -> bool:
        """Whether a batch of values of this type is sure to be accepted."""
        total = getattr(self, "total", 0)
        if isinstance(total, float):  # it would round differently in a batch
            return False
        largest = max(self._n, self._nulls, abs(total))
        # A user's subclass may refuse anything.
        return self._built_in and cls in (int, float, str) and largest < INT64_MAX // 4

    def _catch_up(self) -> None:
        if self._waiting_type is not None:
            self._waiting_type = None  # this turn may change what the sketch accepts
        if self._waiting:
            self._take_waiting()

    @holding_warnings()
    def _take_waiting(self) -> None:
        values = self._waiting[:]
        try:
            self._add_each(values)
        except SketchError:  # only if they raced with an update that filled a counter
            del self._waiting[: len(values)]
            raise
        del self._waiting[: len(values)]

    def _add_each(self, values: list[Any]) -> None:
        """The same as an update of each value in turn."""
        self._feed(values)
