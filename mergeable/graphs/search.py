"""A growing graph, and a search for short paths in it that hub vertices do not slow down."""

import math
from typing import Any

import numpy as np

from mergeable.core.arrays import Array, grown, power_of_two
from mergeable.core.jit import i64, inline, kernel, u64
from mergeable.hashing.random import random_bits

_FAR = 2**31 - 1
_HUB = 16  # a vertex with more arcs is a hub
_FEW_HUBS = 8  # how many are noted on each side of a search


class Network:
    """Each vertex's arcs form a linked list, which arc 0 ends.

    Two tables of pairs of vertices spare a search from walking a hub's list. `_edges` has every
    edge. `_shortcuts` has, until it is overwritten, the length of a path found between two hubs.
    """

    def __init__(self) -> None:
        self._first = np.zeros((0, 2), np.int32)  # a vertex's first arc, and how many it has
        self._arcs = np.zeros((1, 2), np.int32)  # the vertex it leads to, and the next arc
        self._edges = np.zeros(0, u64)
        self._shortcuts = np.zeros((0, 2), u64)
        self._size = 0

    @property
    def nbytes(self) -> int:
        return self._first.nbytes + self._arcs.nbytes + self._edges.nbytes + self._shortcuts.nbytes

    def extend(self, vertices: int) -> None:
        self._first = grown(self._first, vertices)

    def add_distant(self, sources: Array, targets: Array, reach: int) -> Array:
        """Add the edges whose ends are more than `reach` apart, and return their positions."""
        kept, count, done, search = np.empty(len(sources), np.int64), 0, 0, self._search()
        while done < len(sources):
            if 2 * self._size + 3 > len(self._arcs):
                self._enlarge()
            self._size, count, done = _grow(
                self._graph(), self._size, reach, sources, targets, search, kept, count, done
            )
        return kept[:count]

    def distances(self, us: Array, vs: Array) -> Array:
        """The number of edges between vertices, as floats; infinite for a vertex numbered -1."""
        distances = np.empty(len(us))
        if not len(self._edges):
            self._enlarge()
        _measure(self._graph(), us, vs, self._search(), distances)
        return distances

    def _enlarge(self) -> None:
        self._arcs = grown(self._arcs, 2 * self._size + 3)
        self._edges = np.zeros(power_of_two(len(self._arcs)), u64)
        self._shortcuts = np.zeros((max(len(self._edges) // 8, 1), 2), u64)
        _index(self._edges, self._arcs, self._size)

    def _graph(self) -> tuple[Array, ...]:
        return self._first, self._arcs, self._edges, self._shortcuts

    def _search(self) -> tuple[Array, ...]:
        """Room for a search from two ends. For each vertex: a mark, the first hub on the way to
        it, and how deep that lies. For each end: a queue, and the first hubs that were reached.
        """
        size = len(self._first)
        marks, ways = np.zeros(size, np.int64), np.empty((size, 2), np.int32)
        return marks, ways, np.empty((2, size), np.int32), np.empty((2, _FEW_HUBS + 1), np.int32)


@inline
def _pair(u: Any, v: Any) -> Any:
    return (u64(min(u, v)) << u64(32) | u64(max(u, v))) + u64(1)


@inline
def _slot(table: Array, pair: Any) -> Any:
    return random_bits(pair, 0) & u64(len(table) - 1)


@inline
def _edge_slot(edges: Array, u: Any, v: Any) -> Any:
    """Where an edge is, or would go."""
    slot = _slot(edges, _pair(u, v))
    while edges[slot] and edges[slot] != _pair(u, v):
        slot = (slot + u64(1)) & u64(len(edges) - 1)
    return slot


@kernel
def _index(edges: Array, arcs: Array, size: int) -> None:
    for arc in range(1, 2 * size, 2):
        u, v = arcs[arc, 0], arcs[arc + 1, 0]
        edges[_edge_slot(edges, u, v)] = _pair(u, v)


@inline
def _arrive(first: Array, search: Any, side: int, vertex: Any, parent: Any, depth: int) -> None:
    """Note the way to a vertex: its parent's first hub if there is one, and otherwise itself."""
    _, ways, _, hubs = search
    if depth and first[ways[parent, 0], 1] > _HUB:
        ways[vertex, 0], ways[vertex, 1] = ways[parent, 0], ways[parent, 1]
        return
    ways[vertex, 0], ways[vertex, 1] = vertex, depth
    if first[vertex, 1] > _HUB and hubs[side, 0] < _FEW_HUBS:
        hubs[side, 0] += 1
        hubs[side, hubs[side, 0]] = vertex


@inline
def _shortcut(shortcuts: Array, search: Any) -> int:
    """The length of the best known path through a hub of each side."""
    _, ways, _, hubs = search
    best = _FAR
    for a in hubs[0, 1 : hubs[0, 0] + 1]:
        for b in hubs[1, 1 : hubs[1, 0] + 1]:
            known = shortcuts[_slot(shortcuts, _pair(a, b))]
            if known[0] == _pair(a, b):
                best = min(best, ways[a, 1] + ways[b, 1] + i64(known[1]))
    return best


@inline
def _remember(graph: Any, ways: Array, p: Any, q: Any, length: int) -> None:
    """Note the stretch between hubs of a path whose two sides met at p and q."""
    first, _, _, shortcuts = graph
    a, b = ways[p, 0], ways[q, 0]
    if min(first[a, 1], first[b, 1]) > _HUB:
        known = shortcuts[_slot(shortcuts, _pair(a, b))]
        known[0], known[1] = _pair(a, b), length - ways[p, 1] - ways[q, 1]


@inline
def _distance(graph: Any, u: int, v: int, reach: int, search: Any, stamp: int) -> int:
    """Breadth first from whichever end has fewer arcs to follow; `_FAR` if over `reach`.

    With a `reach` below `_FAR`, any path within it will do.
    """
    (first, arcs, edges, shortcuts), (marks, ways, queues, hubs) = graph, search
    if u == v:
        return 0
    for side, end_vertex in enumerate((u, v)):
        marks[end_vertex], queues[side, 0], hubs[side, 0] = 2 * stamp + side, end_vertex, 0
        _arrive(first, search, side, end_vertex, end_vertex, 0)
    # The frontier of the side that moves next, how deep it is and its arcs; then the other's.
    side, start, stop, level, work = 0, 0, 1, 0, i64(first[u, 1])
    waiting = 0, 1, 0, i64(first[v, 1])
    for depth in range(1, reach + 1):
        if work > waiting[3]:
            (start, stop, level, work), waiting = waiting, (start, stop, level, work)
            side = 1 - side
        if work > _HUB and reach < _FAR and _shortcut(shortcuts, search) <= reach:
            return reach
        frontier, opposite = queues[side, start:stop], queues[1 - side, waiting[0] : waiting[1]]
        if 4 * len(frontier) * len(opposite) < work:  # asking for each pair is the shorter way
            for p in frontier:
                for q in opposite:
                    if edges[_edge_slot(edges, p, q)]:
                        _remember(graph, ways, p, q, depth)
                        return depth
            if depth == reach:
                break
        mine, end, level, work = 2 * stamp + side, stop, level + 1, i64(0)
        for parent in frontier:
            arc = u64(first[u64(parent), 0])
            while arc:
                vertex, arc = u64(arcs[arc, 0]), u64(arcs[arc, 1])
                if marks[vertex] == mine ^ 1:
                    _remember(graph, ways, parent, vertex, depth)
                    return depth
                if depth < reach and marks[vertex] != mine:
                    marks[vertex], queues[side, end] = mine, vertex
                    _arrive(first, search, side, vertex, parent, level)
                    end, work = end + 1, work + first[vertex, 1]
        if end == stop:
            break
        start, stop = stop, end
    return _FAR


@kernel
def _grow(
    graph: Any,
    size: int,
    reach: int,
    sources: Array,
    targets: Array,
    search: Any,
    kept: Array,
    count: int,
    start: int,
) -> tuple[int, int, int]:
    """Add the edges whose ends are more than `reach` apart, until the arcs are full."""
    first, arcs, edges, _ = graph
    for i in range(start, len(sources)):
        u, v, arc = sources[i], targets[i], 2 * size + 1
        if arc + 2 > len(arcs):
            return size, count, i
        if _distance(graph, u, v, min(reach, _FAR - 1), search, i + 1) == _FAR:
            for start_at, end_at, place in ((u, v, arc), (v, u, arc + 1)):
                arcs[place, 0], arcs[place, 1] = end_at, first[start_at, 0]
                first[start_at, 0] = place
                first[start_at, 1] += 1
            edges[_edge_slot(edges, u, v)] = _pair(u, v)
            kept[count] = i
            size, count = size + 1, count + 1
    return size, count, len(sources)


@kernel
def _measure(graph: Any, us: Array, vs: Array, search: Any, distances: Array) -> None:
    for i in range(len(us)):
        known = us[i] >= 0 and vs[i] >= 0
        distance = _distance(graph, us[i], vs[i], _FAR, search, i + 1) if known else _FAR
        distances[i] = math.inf if distance == _FAR else distance
