"""Connected components with no worker holding all vertices.

The edges stay where they were read, as pieces that union-find has made into stars. In each round,
every vertex takes the least name that any piece connects it to. Names are random, so the graph
shrinks by a constant factor, and the rounds grow as log n. Then each round's names are traced back.

A piece asks about each of its vertices once, however many edges it has, so hubs cause no skew.
Each step's result is fixed by the set of its inputs, so a lost one can be computed again.

This is a form of local contraction (arXiv 1807.10727).
"""

import math
from collections.abc import Callable, Sequence
from operator import getitem
from typing import Any, NamedTuple

import numpy as np
from dask.base import compute, persist
from dask.delayed import Delayed

from mergeable.compose.groups.keyed import key_hashes
from mergeable.core.arrays import Array, starts
from mergeable.core.errors import naming
from mergeable.dask.shuffling import exchanged, later
from mergeable.engine.keytable import KeyTable
from mergeable.engine.ordering import canonical_order
from mergeable.graphs.forest import first_places, labelled_vertices
from mergeable.graphs.subgraphs import Forest, scrambled
from mergeable.jobs.parcels import rows_by_target
from mergeable.protocol.arguments import Values
from mergeable.values.keys import Keys

_SMALL_PIECE = 2**16  # Pieces are joined up to so many vertices, even if none began so large.


class Stars(NamedTuple):
    """A piece of the graph: ascending names, and for each the place of its component's first."""

    names: Array
    centres: Array


class Table(NamedTuple):
    """An owner's ascending names, with a number for each."""

    names: Array
    values: Array


def label_vertices(batches: Sequence[Delayed], template: Any, count: int) -> list[Delayed]:
    """Computes `count` parts, each of some vertices and their labels.

    `template` is an empty `SpanningForest`, bound to the two columns of the batches.
    """
    read = [later(_ask_for_names, *numbered, template, count) for numbered in enumerate(batches)]
    kept, vertices, names = _round_trip(read, count, _give_names)
    pieces, vertices = persist(_each(_named, kept, names), vertices)
    sizes = _sizes(pieces)
    most = max(*sizes, _SMALL_PIECE)
    levels: list[list[Delayed]] = []  # Each round leaves its owners' tables of new names here.
    while sum(sizes) or not levels:
        owners = min(count, math.ceil(sum(sizes) / most)) if levels else count
        asking = [later(_offer, owners, *some) for some in _joined(pieces, sizes, most)]
        kept, tables, least = _round_trip(asking, owners, _choose_least)
        pieces, tables = persist(_each(_contracted, kept, least), tables)
        sizes = _sizes(pieces)
        levels.append(tables)

    components: list[Any] = [Table(np.zeros(0, np.uint64), np.zeros(0, np.uint64))]
    while levels:
        asking = [later(_ask_for_components, table, len(components)) for table in levels.pop()]
        own = [(table, len(levels)) for table in components]
        kept, _, found = _round_trip(asking, len(components), _look_up, own)
        (components,) = persist(_each(_traced, kept, found))
        _sizes(components)  # This waits, so that one level at a time is in flight.

    asking = [later(_nominate, *own, count) for own in zip(vertices, components, strict=True)]
    kept, _, labels = _round_trip(asking, count, _choose_label)
    return persist(_each(_labelled, vertices, kept, labels))[0]


def _round_trip(
    asking: list[Delayed], count: int, answer: Callable[..., Any], own: Sequence[Any] = ()
) -> tuple[list[Delayed], list[Delayed], list[Delayed]]:
    """Send a question from each asking task to each of `count` owners, and bring the answers back.

    An asking task returns what it keeps, and its questions. `answer` is called with the questions
    to one owner, its number, `count`, and its entry of `own`. It returns what the owner keeps, and
    its answers. The result is what the askers keep, what the owners keep, and each asker's answers.
    """
    questions = exchanged(_halves(asking, 1), count)
    answering = [
        later(answer, asked, owner, count, *(own[owner] if own else ()))
        for owner, asked in enumerate(questions)
    ]
    return _halves(asking, 0), _halves(answering, 0), exchanged(_halves(answering, 1), len(asking))


def _halves(pairs: list[Delayed], index: int) -> list[Delayed]:
    return [later(getitem, pair, index) for pair in pairs]


def _each(function: Callable[..., object], *columns: list[Delayed]) -> list[Delayed]:
    """A task for each row of the columns."""
    return [later(function, *row) for row in zip(*columns, strict=True)]


def _sizes(parts: list[Delayed]) -> list[int]:
    return list(compute(*_each(_size, parts)))


def _size(part: Stars | Table) -> int:
    return len(part.names)


def _joined(pieces: list[Delayed], sizes: list[int], most: int) -> list[list[Delayed]]:
    """Neighbouring pieces, as many together as have `most` vertices."""
    groups: list[list[Delayed]] = []
    room = -1
    for piece, size in zip(pieces, sizes, strict=True):
        if size > room:
            groups.append([])
            room = most
        groups[-1].append(piece)
        room -= size
    return groups


# Naming: the owner of a vertex's hash numbers it, within that owner's own range of names.


def _ask_for_names(
    index: int, batch: Values, template: Any, count: int
) -> tuple[tuple[Array, Array], list[Keys]]:
    # A forest is several times the size of its edges, so it never outlives this task.
    with naming(f"partition {index}"):
        forest = template.copy().update(batch).sketch
    vertices, leaders = labelled_vertices(forest)
    del forest
    parts = rows_by_target(key_hashes(vertices), count)
    kept = np.concatenate(parts).astype(np.int32), leaders
    return kept, [vertices.take(rows).compact() for rows in parts]


def _give_names(asked: list[Keys], owner: int, count: int) -> tuple[Keys, list[Array]]:
    table = KeyTable()
    numbers = [table.intern(vertices) for vertices in asked]
    order = canonical_order(table.keys())
    names = np.empty(len(table), np.uint64)
    names[order] = _ranges(count)[owner] + np.arange(len(table), dtype=np.uint64)
    return table.keys().take(order).compact(), [names[some] for some in numbers]


def _named(kept: tuple[Array, Array], answers: list[Array]) -> Stars:
    rows, leaders = kept
    names = np.concatenate(answers)  # They ascend, since the owners' ranges do.
    return Stars(names, first_places(leaders[rows]))


# A round of contraction.


def _offer(owners: int, *pieces: Stars) -> tuple[Array, list[Table]]:
    stars = pieces[0]
    if len(pieces) > 1:
        names = np.concatenate([piece.names for piece in pieces])
        stars = _stars(names, np.concatenate([piece.names[piece.centres] for piece in pieces]))
    cuts = np.searchsorted(stars.names, _ranges(owners)[1:])
    parts = (np.split(column, cuts) for column in (stars.names, stars.names[stars.centres]))
    return stars.centres, list(map(Table, *parts))


def _choose_least(offers: list[Table], owner: int, count: int) -> tuple[Table, list[Array]]:
    names, places = _distinct([offer.names for offer in offers])
    least = names.copy()
    for offer, own in zip(offers, places, strict=True):
        least[own] = np.minimum(least[own], offer.values)
    least = scrambled(least)
    return Table(names, least), [least[own] for own in places]


def _contracted(centres: Array, answers: list[Array]) -> Stars:
    names = np.concatenate(answers)
    apart = names != names[centres]
    return _stars(names[apart], names[centres[apart]])


# Tracing back: a name that has no edges left is a whole component, and gets a number of its own.


def _ask_for_components(table: Table, owners: int) -> tuple[Table, list[Array]]:
    wanted, places = np.unique(table.values, return_inverse=True)
    cuts = np.searchsorted(wanted, _ranges(owners)[1:])
    return Table(table.names, places.astype(np.int32)), np.split(wanted, cuts)


def _look_up(
    asked: list[Array], owner: int, count: int, known: Table, level: int
) -> tuple[None, list[Array]]:
    names, places = _distinct([*asked, known.names])
    components = (np.arange(len(names), dtype=np.uint64) * count + owner) << 8 | level
    components[places.pop()] = known.values
    return None, [components[own] for own in places]


def _traced(kept: Table, answers: list[Array]) -> Table:
    return Table(kept.names, np.concatenate(answers)[kept.values])


# Labels: each owner of vertices nominates its first of each component.


def _nominate(vertices: Keys, table: Table, count: int) -> tuple[Array, list[tuple[Array, Keys]]]:
    components = scrambled(table.values)
    components, firsts, places = np.unique(components, return_index=True, return_inverse=True)
    cuts = np.searchsorted(components, _ranges(count)[1:])
    nominees = [vertices.take(some).compact() for some in np.split(firsts, cuts)]
    return places.astype(np.int32), list(zip(np.split(components, cuts), nominees, strict=True))


def _choose_label(
    asked: list[tuple[Array, Keys]], owner: int, count: int
) -> tuple[None, list[Keys]]:
    components, places = _distinct([components for components, _ in asked])
    nominees = Keys.concatenate([keys for _, keys in asked])
    numbers = np.concatenate(places)
    order = canonical_order(nominees, ranks=numbers)
    labels = order[starts(np.bincount(numbers, minlength=len(components)))[:-1]]
    return None, [nominees.take(labels[own]).compact() for own in places]


def _labelled(vertices: Keys, places: Array, answers: list[Keys]) -> tuple[Keys, Keys]:
    return vertices, Keys.concatenate(answers).take(places)


def _ranges(count: int) -> Array:
    """Where each owner's names start."""
    return np.array([2**64 * owner // count for owner in range(count)], np.uint64)


def _distinct(parts: list[Array]) -> tuple[Array, list[Array]]:
    """The distinct names in order, and where each part's are among them."""
    names, places = np.unique(np.concatenate(parts), return_inverse=True)
    return names, np.split(places, np.cumsum(list(map(len, parts)))[:-1])


def _stars(sources: Array, targets: Array) -> Stars:
    names, ends = _distinct([sources, targets])
    forest = Forest()
    forest.extend(len(names))
    forest.offer(*ends)
    return Stars(names, first_places(forest.roots(np.arange(len(names)))))
