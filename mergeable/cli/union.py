"""Merging two kept profiles whose columns differ."""

from typing import Any

from mergeable.cli.output import note
from mergeable.compose.bundle import Bundle, bound_members, filled_bundle
from mergeable.compose.composite import unbound
from mergeable.core.errors import SketchError
from mergeable.files.names import loosely
from mergeable.protocol.updating import add_counts

_MEMBERS = {"distinct": "HyperLogLog", "top": "MisraGries", "quantiles": "KLL", "tails": "DDSketch"}


def are_profiles(*stored: Any) -> bool:
    shapes = [dict(list(_MEMBERS.items())[:count]) for count in (2, 3, 4)]
    return all(
        isinstance(profile, Bundle) and all(_shape(column) in shapes for column in profile.values())
        for profile in stored
    )


def unite(a: Bundle, b: Bundle) -> Bundle:
    """A column is null in the rows of a profile that lacks it."""
    own = dict(a.items())
    their_names = set(b)
    spelled = {loosely(name): name for name in own if name not in their_names}
    others = {name if name in own else spelled.pop(loosely(name), name): b[name] for name in b}
    columns = {}
    for name in own | others:
        ours = own[name] if name in own else _nulls(others[name], a.n)
        theirs = others[name] if name in others else _nulls(own[name], b.n)
        if name not in own or name not in others:
            note(f"column {name!r} is not in every profile, and is null in the others' rows")
        columns[name] = _united_column(name, ours, theirs)
    return filled_bundle(columns, a.n + b.n)


def _united_column(name: str, a: Bundle, b: Bundle) -> Bundle:
    members = {}
    for role in dict.fromkeys([*a, *b]):
        some = [column[role] for column in map(bound_members, (a, b)) if role in column]
        try:
            members[role] = some[0].copy()
            unbound(members[role]).merge(*map(unbound, some[1:]))
        except SketchError:
            if role != "quantiles":
                raise
            members[role] = max(some, key=lambda sketch: sketch.n)
            note(f"column {name!r} has changed type; its quantiles are those of the commoner one")
    if "tails" in members and members["tails"].n != members["quantiles"].n:
        del members["tails"]  # One profile had none, so they would describe only some rows.
    return filled_bundle(members, a.n + b.n)


def _nulls(like: Bundle, rows: int) -> Bundle:
    column = like.empty()
    add_counts(column, rows, 0)
    for sketch in column.values():
        add_counts(sketch, 0, rows)
    return column


def _shape(column: Any) -> Any:
    return isinstance(column, Bundle) and {role: type(s).__name__ for role, s in column.items()}
