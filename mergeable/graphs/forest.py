"""Spanning forest: exact connectivity in memory proportional to the vertices."""

from typing import Any, Self

import numpy as np

from mergeable.codec.fields import Fields
from mergeable.core.arrays import Array, grown
from mergeable.core.jit import inline, kernel, u64
from mergeable.core.turns import in_turn
from mergeable.engine.ordering import canonical_order
from mergeable.graphs.graph import GraphSketch
from mergeable.ingest.batches import answer


class SpanningForest(GraphSketch):
    """Answers connectivity questions about an undirected graph, exactly.

    It keeps only the edges that join two components, so its memory is O(vertices) however many
    edges go by. Any value can be a vertex. An edge with a null end is skipped.

    >>> network = SpanningForest().update([("JFK", "LAX"), ("SFO", "LAX"), ("CDG", "ORY")])
    >>> network.connected("JFK", "SFO"), network.n_components
    (True, 2)
    >>> network.components()
    [['JFK', 'LAX', 'SFO'], ['CDG', 'ORY']]

    Feigenbaum, Kannan, McGregor, Suri and Zhang, "On graph problems in a semi-streaming model",
    2005.
    """

    def __init__(self) -> None:
        super().__init__()
        self._links = np.zeros(0, np.int32)  # a parent's number plus one, or minus a root's rank

    def _make_room(self) -> None:
        self._links = grown(self._links, self.n_vertices)

    def _offer(self, sources: Array, targets: Array) -> Array:
        joining = np.empty(len(sources), np.int64)
        return joining[: _unite(self._links, sources, targets, joining)]

    @property
    @in_turn
    def n_components(self) -> int:
        """The number of connected components."""
        return self.n_vertices - self._size

    @in_turn
    def is_connected(self) -> bool:
        """Whether there is exactly one component."""
        return self.n_components == 1

    @in_turn
    def connected(self, u: Any, v: Any) -> Any:
        """Whether a path joins two vertices; False if either is unknown. Takes batches too."""
        us, vs, many = self._find_pairs(u, v)
        known = (us >= 0) & (vs >= 0)
        known[known] = self._roots(us[known]) == self._roots(vs[known])
        return answer(known, many)

    @in_turn
    def labels(self) -> dict[Any, Any]:
        """Each vertex's label: the first vertex of its component, whatever order edges came in.

        For numbers, text and times, the first is the smallest.
        """
        order, leaders = self._leaders()
        vertices = self._vertices.keys().take(order).to_list()
        return dict(zip(vertices, map(vertices.__getitem__, leaders.tolist()), strict=True))

    @in_turn
    def components(self) -> list[list[Any]]:
        """The vertices of each component in a fixed order, the largest component first."""
        order, leaders = self._leaders()
        sizes = np.bincount(leaders)
        grouped = order[np.lexsort((leaders, -sizes[leaders]))]
        vertices = self._vertices.keys().take(grouped).to_list()
        ends = np.cumsum(np.sort(sizes[sizes > 0])[::-1]).tolist()
        return list(map(vertices.__getitem__, map(slice, [0, *ends], ends)))

    def _roots(self, numbers: Array) -> Array:
        roots = numbers.astype(np.int32)
        _climb(self._links, roots)
        return roots

    def _sizes(self) -> Array:
        """The size of each component."""
        sizes = np.bincount(self._roots(np.arange(self.n_vertices)))
        return sizes[sizes > 0]

    def _leaders(self) -> tuple[Array, Array]:
        """The vertices in canonical order, and for each the place of its component's first."""
        order = canonical_order(self._vertices.keys())
        roots = self._roots(order)
        first = np.full(len(order), len(order))
        np.minimum.at(first, roots, np.arange(len(order)))
        return order, first[roots]

    def _agrees(self, other: Self) -> bool:
        return self.labels() == other.labels()

    def _headline(self) -> str:
        return f"{self.n_vertices:,} vertices in {self.n_components:,} components"

    def _summary(self) -> dict[str, Any]:
        return {
            "vertices": self.n_vertices,
            "components": self.n_components,
            "largest": int(self._sizes().max(initial=0)),
        }

    def _load(self, state: Fields) -> None:
        self._take_edges(*(ends := self._load_graph(state)))
        state.require(self._size == len(ends[0]), "the edges form a cycle")


def component_roots(size: int, sources: Array, targets: Array) -> Array:
    """For vertices that are numbered from zero: one vertex of each one's component."""
    links, roots = np.zeros(size, np.int32), np.arange(size, dtype=np.int32)
    _unite(links, sources, targets, np.empty(len(sources), np.int64))
    _climb(links, roots)
    return roots


@inline
def _root(links: Array, vertex: Any) -> Any:
    """Find a vertex's root, halving the path to it on the way."""
    while links[vertex] > 0:
        parent = u64(links[vertex] - 1)
        if links[parent] <= 0:
            return parent
        links[vertex] = links[parent]
        vertex = u64(links[parent] - 1)
    return vertex


@kernel
def _unite(links: Array, sources: Array, targets: Array, joining: Array) -> int:
    """Union by rank. Lists the edges that joined two components, and returns how many."""
    count = 0
    for i in range(len(sources)):
        a, b = _root(links, u64(sources[i])), _root(links, u64(targets[i]))
        if a != b:
            if links[a] > links[b]:
                a, b = b, a
            links[a] -= links[a] == links[b]
            links[b] = a + u64(1)
            joining[count] = i
            count += 1
    return count


@kernel
def _climb(links: Array, vertices: Array) -> None:
    for i in range(len(vertices)):
        vertices[i] = _root(links, u64(vertices[i]))
