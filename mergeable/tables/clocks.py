"""The one clock that the windows and decays of a column share, as those of a `Grouped` do.

A key whose rows all came early must still age with the rest of the table, wherever those rows are.
"""

from collections.abc import Iterable, Iterator
from typing import Any

from mergeable.compose.composite import Composite
from mergeable.compose.groups.timed import joined_clock
from mergeable.compose.windowed import Windowed
from mergeable.protocol.sizes import Path
from mergeable.windows.clock import Clock
from mergeable.windows.timed import Timed

# A cell can be a bundle, so a clock is found by the names of the members that lead to it. It is
# None where the cells have times that cannot be compared; then each keeps its own.
Clocks = dict[Path, Clock | None]


def timed_parts(sketch: Any, path: Path = ()) -> Iterator[tuple[Path, Timed]]:
    """The windows and decays in a sketch, each with its path."""
    if isinstance(sketch, Timed):
        yield path, sketch
    elif isinstance(sketch, Composite):
        for name, member in sketch._members.items():
            yield from timed_parts(member, (*path, name))


def latest(several: Iterable[Clocks]) -> Clocks:
    """For each path, the clock that is furthest ahead."""
    joined: Clocks = {}
    for clocks in several:
        for path, clock in clocks.items():
            joined[path] = joined_clock(joined.get(path, Clock()), clock)
    return joined


def synchronise(sketches: list[Any], column: Any, known: Clocks) -> Clocks:
    """Move a column's sketches on to the latest time that they or `known` have, and return that.

    Clocks that count arrivals belong to their own key, and stay as they are.
    """
    parts = [
        (path, part)
        for sketch in sketches
        for path, part in timed_parts(sketch, (column,))
        if not part._clock.counts
    ]
    own: list[Clocks] = [{path: part._clock} for path, part in parts if part._clock.started]
    clocks = latest([known, *own])
    for path, part in parts:
        clock = clocks.get(path)
        if clock is not None and (part._clock.started or isinstance(part, Windowed)):
            part._advance(clock)
    return clocks
