"""Checked reading of a stored document, which may come from anywhere."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from mergeable.core.arrays import INT64_MAX, Array, is_increasing
from mergeable.core.errors import FormatError

T = TypeVar("T")

_MAX_DEPTH = 48


@dataclass
class Budget:
    """How much memory a load may take, and how much it has claimed."""

    limit: float = math.inf
    claimed: int = 0
    classes: dict[str, Any] = field(default_factory=dict)  # a pickle's own, by their stored names


class Fields:
    """One map of a stored document. Each reader raises `FormatError` unless the field fits."""

    def __init__(self, content: Any, budget: Budget, path: tuple[str, ...] = ()) -> None:
        self._content, self._budget, self._path = content, budget, path
        self.require(isinstance(content, dict), "expected a map")
        self.require(len(path) <= _MAX_DEPTH, "nested too deeply")

    def require(self, condition: Any, problem: str) -> None:
        """Raise `FormatError` about `problem` unless `condition` holds."""
        if not condition:
            raise FormatError(f"inconsistent {'.'.join(self._path) or 'document'}: {problem}")

    def reserve(self, nbytes: int, *, later: bool = False) -> None:
        """Claim memory before allocating it; raises if the load would pass `max_bytes`.

        With `later`, the memory must be available but is not taken by the load itself.
        """
        needed = self._budget.claimed + nbytes
        if not later:
            self._budget.claimed = needed
        if needed > self._budget.limit:
            raise FormatError(
                f"the sketch needs at least {needed:,} bytes of memory, more than "
                f"max_bytes={self._budget.limit:,}; raise max_bytes if you trust its source"
            )

    @contextmanager
    def briefly(self) -> Iterator[None]:
        """Give back, afterwards, the memory that is claimed inside."""
        claimed = self._budget.claimed
        yield
        self._budget.claimed = claimed

    def known_class(self, name: str) -> Any:
        """The class of a stored name, if it came along with the document."""
        return self._budget.classes.get(name)

    def has(self, name: str) -> bool:
        """Whether the field is there and not nil."""
        return self._content.get(name) is not None

    def get(self, name: str, kind: type[T]) -> T:
        """A field of exactly the given type."""
        value = self._content.get(name)
        if type(value) is not kind:
            self.require(False, f"{name} is missing or is not of type {kind.__name__}")
        return value

    def integer(self, name: str, low: int = 0, high: int = INT64_MAX) -> int:
        """An integer from `low` to `high`."""
        value = self.get(name, int)
        self.require(low <= value <= high, f"{name} is out of range")
        return value

    def real(self, name: str, low: float = -math.inf, high: float = math.inf) -> float:
        """A float from `low` to `high`, never NaN."""
        value = self.get(name, float)
        self.require(low <= value <= high, f"{name} is out of range")
        return value

    def counter(self, name: str, dtype: str, *, signed: bool = False) -> Any:
        """A finite number of a counter's type, "int64" or "float64"."""
        if dtype == "int64":
            return self.integer(name, -INT64_MAX - 1 if signed else 0)
        largest = float(np.finfo(np.float64).max)
        return self.real(name, -largest if signed else 0.0, largest)

    def array(self, name: str, dtype: DTypeLike, length: int | None = None) -> Array:
        """A new flat array of `dtype`, with `length` elements if that is given."""
        stored = self.get(name, np.ndarray)
        wanted: Any = np.dtype(dtype)
        self.require(length in (None, len(stored)), f"{name} has the wrong length")
        self.require((stored.dtype.kind == "f") == (wanted.kind == "f"), f"{name} has a wrong type")
        if wanted.kind != "f" and len(stored) and not np.can_cast(stored.dtype, wanted):
            low, high = (
                (0, 1) if wanted.kind == "b" else (np.iinfo(wanted).min, np.iinfo(wanted).max)
            )
            inside = low <= int(stored.min()) and int(stored.max()) <= high
            self.require(inside, f"{name} is out of range")
        self.reserve(len(stored) * wanted.itemsize)
        return stored.astype(wanted)

    def sparse(self, name: str, dtype: DTypeLike, length: int) -> Array:
        """An array of `length` elements that was stored through `sparse`."""
        stored = self.child(name)
        if not stored.has("at"):
            return stored.array("values", dtype, length)
        at = stored.array("at", np.int64)
        inside = not len(at) or (at[0] >= 0 and at[-1] < length)
        stored.require(inside and is_increasing(at), "positions are out of order or range")
        self.reserve(length * np.dtype(dtype).itemsize)
        array = np.zeros(length, dtype)
        array[at] = stored.array("values", dtype, len(at))
        return array

    def child(self, name: str) -> "Fields":
        """A field that is itself a map."""
        return self.nested(name, self._content.get(name))

    def instead(self, content: dict[str, Any]) -> "Fields":
        """This map with other content, such as its own in another shape."""
        return Fields(content, self._budget, self._path)

    def nested(self, name: str, content: Any) -> "Fields":
        """A map found somewhere inside the field `name`."""
        return Fields(content, self._budget, (*self._path, name))


def present(**fields: Any) -> dict[str, Any]:
    """Optional fields for storing: those that are None are left out."""
    return {name: value for name, value in fields.items() if value is not None}


def sparse(array: Array) -> dict[str, Array]:
    """An array for storing: only its non-zero elements, if those are under a quarter of it."""
    flat = array.ravel()
    at = np.flatnonzero(flat != 0)
    return {"at": at, "values": flat[at]} if 4 * len(at) < len(flat) else {"values": flat}
