"""The base of sketches that are made of others, and what can be asked of any tree of sketches."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

from mergeable.codec.fields import Fields
from mergeable.core.errors import SketchError
from mergeable.ingest.batches import Reader
from mergeable.ingest.blocks import Block
from mergeable.ingest.sources import Names
from mergeable.protocol.sketch import MergeKind, Sketch, require_sketch
from mergeable.protocol.state import walk
from mergeable.windows.planned import PlannedSampler
from mergeable.windows.timed import Timed, Timing

_STRICTEST_FIRST: tuple[MergeKind, ...] = ("sequential", "ordered", "commutative")


class Combinator(Sketch):
    @property
    def merge_kind(self) -> MergeKind:
        """How the sketch merges: in any order, in stream order only, or not at all."""
        return merge_kind(self, "arrivals")

    @abstractmethod
    def _parts(self) -> list[Any]: ...

    def _paired(self, other: Any) -> list[tuple[Any, Any]]:
        """Each part, with its counterpart in a compatible sketch."""
        return list(zip(self._parts(), other._parts(), strict=True))

    def _columns(self) -> Names:
        """The columns that it reads from a table; None for all."""
        whole_rows = any(columns(part) is None for part in self._parts())
        return None if whole_rows else self._fields()

    def _fields(self) -> list[Any]:
        """The columns that it names, whether or not it reads whole rows too."""
        return list(dict.fromkeys(name for part in self._parts() for name in fields(part)))

    def _timing(self, timing: Timing) -> Timing:
        """What the clocks of its parts go by, given what its own would."""
        return timing

    def _reader(self, values: Any, sides: dict[str, Any]) -> Reader:
        return Reader(values, sides, self._columns(), self._fields())

    def _fold(self, block: Block) -> None:
        raise AssertionError("a combinator stages its parts instead")

    def _may_wait(self) -> bool:
        return False


def blank_like(sketch: Any) -> Any:
    """A private empty sketch for dask or a combinator to start from.

    An unseeded sampler's entropy is fixed here, so that a retried task repeats itself.
    """
    return require_sketch(sketch)._template().empty()


def leaves(sketch: Sketch) -> list[Sketch]:
    """The sketches that finally get the values."""
    return [part for part in walk(sketch) if not isinstance(part, Combinator)]


def columns(sketch: Sketch) -> Names:
    return sketch._columns() if isinstance(sketch, Combinator) else None


def fields(sketch: Sketch) -> list[Any]:
    return sketch._fields() if isinstance(sketch, Combinator) else []


def merge_kind(sketch: Sketch, timing: Timing) -> MergeKind:
    """How a sketch merges if its clocks go by `timing`."""
    if isinstance(sketch, Timed):
        return sketch._merge_kind(timing)
    if not isinstance(sketch, Combinator):
        return sketch._merges
    kinds = {merge_kind(part, sketch._timing(timing)) for part in sketch._parts()}
    return next(kind for kind in _STRICTEST_FIRST if kind in kinds)


def numbered_parts(sketch: Sketch) -> Iterator[PlannedSampler]:
    """The samplers inside a sketch that merge only once they know how many rows came before."""
    if isinstance(sketch, PlannedSampler):
        yield sketch
    elif isinstance(sketch, Combinator) and sketch._timing("offsets") == "offsets":
        for part in sketch._parts():
            yield from numbered_parts(part)


def require_alike(template: Sketch, other: Sketch) -> None:
    """Raise unless two sketches have one shape, even in what their own merge would let differ."""
    template._check_compatible(
        other, tuple({"seed", "max_leap"}.intersection(template._may_differ))
    )
    if isinstance(template, Combinator):
        for ours, theirs in template._paired(other):
            require_alike(ours, theirs)


def with_state(template: Sketch, state: Fields) -> Any:
    """A sketch like a template, with a stored state. A combinator's state names its own parts."""
    sketch = template.copy()
    sketch._set_state(state)
    try:
        require_alike(template, sketch)
    except SketchError as error:
        state.require(False, str(error))
    return sketch
