"""Bringing two sketches of unequal size to one size, so that they can merge.

A sketch's sizes are the parameters that it lists in `_shrinks`, such as KLL's `k`. Two sketches
meet at the coarser value of each. A vacant sketch, which holds no values, has no say: it takes the
other's sizes, even if they are finer. Two vacant sketches meet at the coarser values again, so the
sizes that many sketches end up with do not depend on the order of their merges. Sizes that could
never meet are refused even for a vacant sketch, so that the error does not wait for data.

In a combinator this is decided for each leaf, that is, each sketch that finally gets the values.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeVar

from mergeable.protocol.parameters import remade
from mergeable.protocol.parts import HasParts

if TYPE_CHECKING:
    from mergeable.protocol.sketch import Sketch

S = TypeVar("S", bound="Sketch")

# The names of the members that lead to a leaf. A lone sketch is its own leaf, at `ITSELF`.
Path = tuple[str, ...]
ITSELF: Path = ()

# For each leaf that must change its sizes, an empty sketch that has the new ones.
Models = Mapping[Path, "Sketch"]


def sizes_of(leaf: Sketch) -> dict[str, Any]:
    """The parameters in which a leaf may differ from one that it merges with, by shrinking."""
    if not leaf._shrinks:
        return {}
    return {name: value for name, value in leaf._parameters().items() if name in leaf._shrinks}


def leaves_by_path(sketch: Sketch) -> dict[Path, Sketch]:
    """The sketches that finally get the values. Where there are many, their template stands in."""
    return sketch._leaves_by_path() if isinstance(sketch, HasParts) else {ITSELF: sketch}


def filled_leaves(sketch: Sketch) -> set[Path]:
    """The leaves that are not vacant, in some group or pane."""
    if isinstance(sketch, HasParts):
        return sketch._filled_leaves()
    return set() if sketch._is_vacant() else {ITSELF}


def resize(sketch: Sketch, models: Models) -> None:
    """Give each leaf that has a model that model's sizes."""
    if isinstance(sketch, HasParts):
        sketch._resize(models)
    elif ITSELF in models:
        sketch._shrink_to(models[ITSELF])


def at_one_size(first: S, second: S) -> tuple[S, S]:
    """The two sketches at their common sizes. One that has to change is a copy."""
    if isinstance(first, HasParts) and first._parts_merge_alone:
        return first, second
    unequal = _unequal_leaves(first, second)
    if not unequal:
        return first, second
    first_filled = filled_leaves(first)
    second_filled = filled_leaves(second)
    first_models: dict[Path, Sketch] = {}
    second_models: dict[Path, Sketch] = {}
    for path, (ours, theirs) in unequal.items():
        ours._check_compatible(theirs, (*ours._may_differ, *sizes_of(ours)))
        model = coarsest([ours, theirs])
        if (path in first_filled) != (path in second_filled):
            model = coarsest([ours if path in first_filled else theirs])
        if sizes_of(ours) != sizes_of(model):
            first_models[path] = model
        if sizes_of(theirs) != sizes_of(model):
            second_models[path] = model
    return resized(first, first_models), resized(second, second_models)


def coarsest(alike: list[S]) -> S:
    """An empty sketch with the sizes that some leaves of one type can all shrink to."""
    first = alike[0]
    return remade(first, **first._common_sizes([sizes_of(leaf) for leaf in alike]))


def resized(sketch: S, models: Models) -> S:
    """A copy of a sketch with the models' sizes, or the sketch itself if there are no models."""
    if not models:
        return sketch
    twin = sketch.copy()
    resize(twin, models)
    return twin


def models_of_member(models: Models, name: str) -> Models:
    """The models for the leaves inside one member, by their paths from that member."""
    return {path[1:]: model for path, model in models.items() if path[0] == name}


def _unequal_leaves(first: Sketch, second: Sketch) -> dict[Path, tuple[Sketch, Sketch]]:
    """Leaves that only one sketch has are left out, since the merge itself refuses those."""
    theirs = leaves_by_path(second)
    return {
        path: (ours, theirs[path])
        for path, ours in leaves_by_path(first).items()
        if path in theirs and sizes_of(ours) != sizes_of(theirs[path])
    }
