"""One merge from start to end: what must match, and the steps that follow."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeVar

from mergeable.core import checks
from mergeable.core.errors import IncompatibleError, NotMergeableError
from mergeable.core.warning import holding_warnings
from mergeable.ingest.uuids import joined_forms
from mergeable.protocol.parts import HasParts, become
from mergeable.protocol.sizes import at_one_size, sizes_of
from mergeable.protocol.steps import Commit
from mergeable.protocol.updating import add_counts

if TYPE_CHECKING:
    from mergeable.protocol.sketch import Sketch

S = TypeVar("S", bound="Sketch")


@holding_warnings()
def merge_into(sketch: S, others: tuple[S, ...]) -> None:
    """Several are merged into a copy, so that a failure of a later one changes nothing."""
    target = sketch.copy() if len(others) > 1 else sketch
    for other in others:
        if target is not sketch and sketch._built_in:
            target.merge(other)  # This may take the short way.
        else:
            _merge_one(target, other)
    if target is not sketch:
        become(sketch, target)


def _merge_one(sketch: S, other: S) -> None:
    try:
        commit = sketch._plan_merge(other.copy() if other is sketch else other)
        commit()
    finally:
        sketch._settle()


def plan_merge(sketch: S, other: S) -> Commit:
    """Check a merge, and return the step that makes it."""
    if sketch._merges == "sequential":
        raise NotMergeableError(
            f"{type(sketch).__name__} cannot be merged: update one sketch with all the data in "
            "order, as mergeable.dask.sketch does for it"
        )
    require_mergeable(sketch, other)
    checks.fits("the number of values", sketch._n + other._n, sketch._nulls + other._nulls)
    if sketch._random is not None and other._random is not None:
        sketch._random.require_independent(other._random)
    forms = joined_forms(sketch._uuid_forms, other._uuid_forms)
    ours, theirs = at_one_size(sketch, other)
    merge_states = _plan_states(ours, theirs)

    def commit() -> None:
        if ours._random is not None and theirs._random is not None:
            ours._random = ours._random.join(theirs._random)
        merge_states()
        add_counts(ours, theirs._n, theirs._nulls)
        if ours is not sketch:
            become(sketch, ours)
        if forms:
            sketch._uuid_forms = forms

    return commit


def _plan_states(ours: Sketch, theirs: Sketch) -> Commit:
    if isinstance(ours, HasParts):
        return ours._plan_states(theirs)  # type: ignore[arg-type]
    ours._check_other(theirs)
    return lambda: ours._merge(theirs)


def require_mergeable(sketch: Sketch, other: object) -> None:
    """Raise unless `other` differs from the sketch only in what a merge allows."""
    sketch._check_compatible(other, (*sketch._may_differ, *sizes_of(sketch)))


def require_equal_parameters(sketch: Sketch, other: Sketch, may_differ: tuple[str, ...]) -> None:
    """Raise unless `other` has the sketch's type and parameters."""
    name = type(sketch).__name__
    if isinstance(other, type) or getattr(other, "_type_name", None) != sketch._type_name:
        names = name, type(other).__name__
        hint = "; a binding's sketch is its .sketch" if "Bound" in names else ""
        raise IncompatibleError(f"cannot combine {name} with {names[1]}: type differs{hint}")
    ours = sketch._parameters()
    theirs = other._parameters()
    for key in ours | theirs:
        is_own_stream = key == "seed" and sketch._random is not None
        if ours.get(key) != theirs.get(key) and key not in may_differ and not is_own_stream:
            raise IncompatibleError(
                f"cannot combine {name} sketches: {key} differs, "
                f"{ours.get(key)!r} and {theirs.get(key)!r}"
            )
