"""Spanning forest: exact connectivity in memory proportional to the vertices."""

from typing import Any, Self

import numpy as np

from mergeable.codec.fields import Fields
from mergeable.core.arrays import Array
from mergeable.core.turns import in_turn
from mergeable.engine.ordering import canonical_order
from mergeable.graphs.graph import GraphSketch
from mergeable.graphs.subgraphs import Forest
from mergeable.ingest.batches import answer
from mergeable.values.keys import Keys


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

    _kept: Forest

    def __init__(self) -> None:
        super().__init__(Forest())

    @property
    @in_turn
    def n_components(self) -> int:
        """The number of connected components."""
        return self.n_vertices - self._kept.n_edges

    @in_turn
    def is_connected(self) -> bool:
        """Whether there is exactly one component."""
        return self.n_components == 1

    @in_turn
    def connected(self, u: object, v: object) -> Any:
        """Whether a path joins two vertices; False if either is unknown. Takes batches too."""
        us, vs, many = self._find_pairs(u, v)
        return answer((us >= 0) & (self._kept.roots(us) == self._kept.roots(vs)), many)

    @in_turn
    def labels(self) -> dict[Any, Any]:
        """Each vertex's label: the first vertex of its component, whatever order edges came in.

        For numbers, text and times, the first is the smallest.
        """
        keys, leaders = labelled_vertices(self)
        vertices = keys.to_list()
        return dict(zip(vertices, map(vertices.__getitem__, leaders.tolist()), strict=True))

    @in_turn
    def components(self) -> list[list[Any]]:
        """The vertices of each component in a fixed order, the largest component first."""
        keys, leaders = labelled_vertices(self)
        sizes = np.bincount(leaders)
        vertices = keys.take(np.lexsort((leaders, -sizes[leaders]))).to_list()
        ends = np.cumsum(np.sort(sizes[sizes > 0])[::-1]).tolist()
        return list(map(vertices.__getitem__, map(slice, [0, *ends], ends)))

    def _agrees(self, other: Self) -> bool:
        return self.labels() == other.labels()

    def _headline(self) -> str:
        return f"{self.n_vertices:,} vertices in {self.n_components:,} components"

    def _summary(self) -> dict[str, Any]:
        return {
            "vertices": self.n_vertices,
            "components": self.n_components,
            "largest": int(component_sizes(self).max(initial=0)),
        }

    def _load(self, state: Fields) -> None:
        self._load_graph(state, "the edges form a cycle")


def component_sizes(forest: SpanningForest) -> Array:
    sizes = np.bincount(forest._kept.roots(np.arange(forest.n_vertices)))
    return sizes[sizes > 0]


def labelled_vertices(forest: SpanningForest) -> tuple[Keys, Array]:
    """The vertices in canonical order, and for each the place of its component's first."""
    vertices = forest._vertices.keys()
    order = canonical_order(vertices)
    return vertices.take(order), first_places(forest._kept.roots(order))


def first_places(classes: Array) -> Array:
    """For each entry, the place of the first that equals it. Entries are below their number."""
    firsts = np.full(len(classes), len(classes), np.int32)
    np.minimum.at(firsts, classes, np.arange(len(classes), dtype=np.int32))
    return firsts[classes]
