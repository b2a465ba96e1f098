"""The base of sketches that are made of others, and what can be asked of any tree of sketches."""

from collections.abc import Iterator
from typing import Any

from mergeable.codec.fields import Fields
from mergeable.core.errors import BadValueError, SketchError
from mergeable.core.turns import in_turn
from mergeable.ingest.blocks import Block
from mergeable.protocol.documents import set_state
from mergeable.protocol.parts import HasParts, parts, walk
from mergeable.protocol.sketch import MergeKind, S, Sketch, require_sketch
from mergeable.windows.planned import PlannedSampler
from mergeable.windows.timed import Timed, Timing

_STRICTEST_FIRST: tuple[MergeKind, ...] = ("sequential", "ordered", "commutative")


class Combinator(HasParts, Sketch):
    @property
    def merge_kind(self) -> MergeKind:
        """How the sketch merges: in any order, in stream order only, or not at all."""
        return merge_kind(self, "arrivals")

    def _paired(self, other: Any) -> list[tuple[Any, Any]]:
        """Each part, with its counterpart in a compatible sketch."""
        return list(zip(self._parts(), parts(other), strict=True))

    def _timing(self, timing: Timing) -> Timing:
        """What the clocks of its parts go by, given what its own would."""
        return timing

    def _fold(self, block: Block) -> None:
        raise AssertionError("a combinator stages its parts instead")

    def _may_wait(self) -> bool:
        return False


@in_turn
def blank_like(sketch: S) -> S:
    """A private empty sketch for dask or a combinator to start from.

    An unseeded sampler's entropy is fixed here, so that a retried task repeats itself.
    """
    return _require_empty(sketch).empty()


@in_turn
def as_template(sketch: S) -> S:
    """A copy of a sketch, which must be empty."""
    return _require_empty(sketch).copy()


def _require_empty(sketch: S) -> S:
    if require_sketch(sketch)._holds_data():
        raise BadValueError(
            f"a template must be empty, but this {type(sketch).__name__} already holds data; "
            "pass its empty(), and merge the result with it afterwards"
        )
    return sketch


def merge_kind(sketch: Sketch, timing: Timing) -> MergeKind:
    """How a sketch merges if its clocks go by `timing`."""
    if isinstance(sketch, Timed):
        return sketch._merge_kind(timing)
    if not isinstance(sketch, Combinator):
        return sketch._merges
    kinds = {merge_kind(part, sketch._timing(timing)) for part in parts(sketch)}
    return next(kind for kind in _STRICTEST_FIRST if kind in kinds)


def numbered_parts(sketch: Sketch) -> Iterator[PlannedSampler]:
    """The samplers inside a sketch that merge only once they know how many rows came before."""
    if isinstance(sketch, PlannedSampler):
        yield sketch
    elif isinstance(sketch, Combinator) and sketch._timing("offsets") == "offsets":
        for part in parts(sketch):
            yield from numbered_parts(part)


def require_alike(template: Sketch, other: Sketch) -> None:
    """Raise unless two sketches have one shape, even in what their own merge would let differ."""
    template._check_compatible(
        other, tuple({"seed", "max_leap"}.intersection(template._may_differ))
    )
    if isinstance(template, Combinator):
        for ours, theirs in template._paired(other):
            require_alike(ours, theirs)


def require_comparable(first: Sketch, second: Sketch) -> None:
    """Raise unless two sketches are made of the same types, whatever their parameters are."""
    for ours, theirs in zip(walk(first), walk(second), strict=False):
        ours._check_compatible(theirs, tuple(ours._parameters() | theirs._parameters()))


def with_state(template: Sketch, state: Fields) -> Any:
    """A sketch like a template, with a stored state. A combinator's state names its own parts."""
    sketch = template.copy()
    set_state(sketch, state)
    try:
        require_alike(template, sketch)
    except SketchError as error:
        state.require(False, str(error))
    return sketch
