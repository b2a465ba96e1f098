"""What each foreign format does: it reads and writes many sketches at once, or just one."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mergeable.compose.composite import unbound
from mergeable.core.arrays import Array
from mergeable.core.errors import BadTypeError, BadValueError, IncompatibleError
from mergeable.core.warning import warn
from mergeable.engine.flat import Flat
from mergeable.interop.blobs import Blobs
from mergeable.protocol.groupable import OneGroup, blank_groups, flat_of, with_flat
from mergeable.protocol.sketch import require_sketch

Bytes = bytes | bytearray | memoryview


class Doubt(NamedTuple):
    """Blobs that were read although something is wrong with them."""

    rows: Array  # There is at least one.
    problem: str  # This is the problem of the first row.


class Format(ABC):
    """A subclass is a dataclass of what its bytes do not say. `formats.py` lists them by name."""

    what: ClassVar[str]  # Messages call a sketch of this format so.
    ours: ClassVar[type[OneGroup]]
    # This says whether a table may have it as a struct's first field.
    in_struct: ClassVar[bool] = False

    @abstractmethod
    def sizes(self, blobs: Blobs) -> Array:
        """Check the preambles, and give the parameter in which the sketches may differ."""

    @abstractmethod
    def template(self, size: int) -> Any:
        """The empty sketch of ours for blobs of that size."""

    @abstractmethod
    def fill(self, template: Any, flat: Any, blobs: Blobs) -> Doubt | None:
        """Give each empty group the content of a blob whose preamble has been checked."""

    @abstractmethod
    def write(self, template: Any, flat: Any) -> tuple[Array, Array]:
        """The bounds and the bytes of a blob for each group."""

    def read(self, template: OneGroup, blobs: Blobs) -> tuple[Flat, Doubt | None]:
        flat = blank_groups(template, len(blobs))
        return flat, self.fill(template, flat, blobs)

    def warn(self, problem: str) -> None:
        """Tell the user of a `Doubt`."""
        warn(problem)

    def warn_of_rows(self, doubts: list[Doubt], place: Callable[[int], str]) -> None:
        """Give one warning for the doubts about a column. It names one row, and counts all."""
        if not doubts:
            return
        first = min(doubts, key=lambda doubt: doubt.rows[0])
        count = len(np.unique(np.concatenate([doubt.rows for doubt in doubts])))
        others = f"At least {count:,} are like this" if count > 1 else "Others may be like this"
        self.warn(f"{place(first.rows[0])}: {first.problem}. {others}; only one is reported")

    def write_checked(self, template: Any, flat: Flat) -> tuple[Array, Array]:
        self.require_ours(template)
        return self.write(template, flat)

    def require_ours(self, sketch: Any) -> None:
        if not isinstance(sketch, self.ours):
            ours, found = self.ours.__name__, type(sketch).__name__
            raise BadTypeError(f"only a {ours} can be written as {self.what} bytes, not {found}")

    def require_hash(self, template: Any, wanted: str) -> None:
        if template.hash != wanted:
            raise IncompatibleError(
                f"hash differs: this {self.what} needs {self.ours.__name__}(hash={wanted!r}), "
                f"not {template.hash!r}; a sketch cannot change its hash, so build it with that one"
            )

    def require_item_type(self, item_type: Any, choices: tuple[str, ...]) -> None:
        if item_type not in choices:
            raise BadValueError(
                f"the bytes of a {self.what} do not say what its items are, so item_type must: "
                f"it is one of {', '.join(map(repr, choices))}, not {item_type!r}"
            )

    def load(self, data: Bytes, name: str = "") -> Any:
        """One sketch. A warning starts with the `name` of its file, if it has one."""
        flat, template, doubt = self._read_one(data)
        if doubt is not None:
            warn(f"{name}: {doubt.problem}" if name else doubt.problem)
        return with_flat(template, flat)

    def _read_one(self, data: Bytes) -> tuple[Flat, Any, Doubt | None]:
        if not isinstance(data, Bytes):
            raise BadTypeError(f"expected the bytes of one {self.what}, not {type(data).__name__}")
        blobs = Blobs.one(self.what, bytes(data))
        template = self.template(self.sizes(blobs).item())
        flat, doubt = self.read(template, blobs)
        return flat, template, doubt

    def dump(self, sketch: Any) -> bytes:
        self.require_ours(sketch := unbound(require_sketch(sketch)))
        sketch = sketch.copy()  # No other thread can change the copy.
        return self.write(sketch, flat_of(sketch))[1].tobytes()


def slots_for(items: Any, least: int) -> Array:
    """The logarithm of the smallest of DataSketches' hash tables that so many items fill to three
    quarters at most. It is never below `least`.
    """
    return np.maximum(np.frexp((4 * items - 1) // 3)[1], least)
