"""The steps that build a sketch for each partition, and merge those in a tree."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mergeable.compose.combinator import merge_kind, numbered_parts
from mergeable.compose.composite import unbound
from mergeable.compose.grouped import Grouped
from mergeable.core import checks
from mergeable.core.arrays import Array
from mergeable.core.errors import ClockWarning, MissingError, naming
from mergeable.core.warning import warn_the_client
from mergeable.ingest.batches import Reader
from mergeable.jobs.graph import Ref, TaskGraph
from mergeable.jobs.inputs import origin
from mergeable.jobs.transit import InTransit
from mergeable.protocol.parts import named_columns, read_columns, walk
from mergeable.protocol.sketch import Sketch, merge
from mergeable.protocol.updating import feed


def add_sketching(
    graph: TaskGraph[Ref],
    root: Sketch,
    split_every: int | None = None,
    sequential: bool = False,
    column: Any = None,
) -> Ref:
    """Add the tasks that sketch all the graph's partitions, and return the last of them."""
    given = fan_in(root) if split_every is None else split_every
    split_every = checks.integer("split_every", given, 2)
    fold = _Fold(root, column)
    if sequential or merge_kind(root, "offsets") == "sequential":
        name = graph.name("sketch")
        level: list[Any] = []
        for index, part in enumerate(graph.partitions):
            level = [graph.add((name, index), fold, part, index, *level)]
    elif root.merge_kind == "sequential":  # It can merge once a first pass has numbered the rows.
        counts = graph.each("count", fold.arrivals, graph.partitions)
        totals = graph.add(graph.name("number"), _running_totals, *counts)
        parts = graph.each("sketch", fold.numbered, graph.partitions_after(totals), totals)
        level = graph.tree(_merge, parts, split_every)
    else:
        level = graph.tree(_merge, graph.each("sketch", fold, graph.partitions), split_every)
    return graph.add(graph.name("finish"), _finish, *(level or [_Part(root, {})]))


def fan_in(template: Sketch) -> int:
    """A merge holds all its inputs in memory, and with groups each can be a partition's size."""
    return 2 if any(isinstance(part, Grouped) for part in walk(template)) else 8


@dataclass
class _Part(InTransit):
    # All its records lack these fields. That is an error if all the data does.
    absent: dict[Any, MissingError]


class _Fold:
    """Sketches one partition, on a random stream that depends only on the partition's number."""

    def __init__(self, root: Sketch, column: Any) -> None:
        self._root = root
        self._column = "" if column is None else f", column {column!r}"

    def __call__(self, batch: Any, index: int, previous: _Part | None = None) -> _Part:
        start = self._root._child(index) if previous is None else previous.sketch.copy()
        return self._feed(start, batch, index, previous)

    def arrivals(self, batch: Any, index: int) -> list[int]:
        """How many values of a partition reach each sampler that needs its rows numbered."""
        return [part.n for part in numbered_parts(self(batch, index).sketch)]

    def numbered(self, batch: Any, index: int, totals: Array) -> _Part:
        start = self._root._child(index)
        for part, arrivals in zip(numbered_parts(start), totals[index].tolist(), strict=True):
            part._start_after(arrivals)
        return self._feed(start, batch, index, None)

    def _feed(self, start: Sketch, batch: Any, index: int, previous: _Part | None) -> _Part:
        with naming(origin(batch, index) + self._column):
            reader = Reader(batch, {}, read_columns(start), named_columns(start), patient=True)
            before = start.n + start.nulls
            feed(start, reader)
        parts = [] if previous is None else [previous]
        if start.n + start.nulls > before:
            parts.append(_Part(start, reader.absent))
        return _with_absent_fields(start, parts)


def _running_totals(*counts: list[int]) -> Array:
    return np.cumsum(counts, axis=0) - counts


def _with_absent_fields(total: Sketch, parts: Sequence[_Part]) -> _Part:
    """`total`, with the fields that every part with any data lacks."""
    lacks = [part.absent for part in parts if part.sketch._holds_data()]
    return _Part(total, common_absences(lacks or [{}]))


def common_absences(lacks: list[dict[Any, MissingError]]) -> dict[Any, MissingError]:
    return {name: error for name, error in lacks[0].items() if all(name in each for each in lacks)}


def _merge(*parts: _Part) -> _Part:
    return _with_absent_fields(merge(part.sketch for part in parts), parts)


def _finish(*parts: _Part) -> Any:
    merged = _merge(*parts)
    if merged.absent:
        raise next(iter(merged.absent.values()))
    total = merged.sketch
    if dropped := sum(part._dropped for part in walk(total)):
        warn_the_client(
            f"{dropped:,} rows were dropped for their times; see the sketch's `dropped` and `now`",
            ClockWarning,
        )
    return unbound(total)
