"""Spanners: approximate distances from a sparse subgraph."""

import math
from typing import Any, ClassVar, Self

import numpy as np

from mergeable.codec.fields import Fields
from mergeable.core import checks
from mergeable.core.arrays import Array
from mergeable.core.interval import Interval
from mergeable.core.turns import in_turn
from mergeable.graphs.graph import GraphSketch
from mergeable.graphs.search import Network
from mergeable.ingest.batches import answer
from mergeable.ingest.blocks import Block


class Spanner(GraphSketch):
    """Estimates distances, in edges, in an undirected graph: d <= distance <= stretch * d.

    It keeps an edge only when its ends are more than `t` apart. On one stream the kept graph has
    no cycle shorter than t + 2, and so O(n^(1 + 2 / (t + 1))) edges on n vertices for odd t. A
    merge is a union, which keeps the stretch but grows with the number of parts. `compact` prunes
    it and multiplies the stretch; `sequential=True` in dask avoids both. Each edge costs a
    search of its ends' surroundings, which steps over hubs where it can.

    Args:
        t: The stretch, before any `compact`. A merge keeps the larger.

    >>> ring = Spanner(t=3).update([(1, 2), (2, 3), (3, 4), (4, 1)])
    >>> len(ring.edges()), ring.distance(1, 4), ring.bounds(1, 4)
    (3, 3, Interval(lower=1, upper=3))

    Althöfer, Das, Dobkin, Joseph and Soares, "On sparse spanners of weighted graphs", 1993.
    """

    _shrinks: ClassVar = {"t": max}
    _kept: Network

    def __init__(self, t: int = 3) -> None:
        super().__init__(Network())
        self.t = self._stretch = checks.integer("t", t, 1)

    def _fold(self, block: Block) -> None:
        sources, targets = map(self._take_vertices, block.pairs())
        self._kept.offer_distant(sources, targets, self.t)

    def _merge(self, other: Self) -> None:
        super()._merge(other)
        self._stretch = max(self._stretch, other._stretch)

    def _shrink_to(self, model: Self) -> None:
        self._stretch = model.t if self._is_vacant() else max(self._stretch, model.t)
        super()._shrink_to(model)

    @in_turn
    def compact(self, t: int | None = None) -> Self:
        """Drop the edges whose ends other edges join within `t`, by default the sketch's own.

        If any goes, `stretch` is multiplied by `t`. Returns the sketch.
        """
        reach = self.t if t is None else checks.integer("t", t, 1)
        checks.fits("the stretch", self._stretch * reach)
        sources, targets = self._kept.ends()
        pruned = Network()
        pruned.extend(self.n_vertices)
        pruned.offer_distant(sources, targets, reach)
        if pruned.n_edges < self._kept.n_edges:
            self._kept = pruned
            self._stretch *= reach
        return self

    @property
    @in_turn
    def stretch(self) -> int:
        """The most by which a distance is too long, as a factor."""
        return self._stretch

    @in_turn
    def distance(self, u: object, v: object) -> Any:
        """The number of edges on a path; infinite if there is none or a vertex is unknown.

        Takes batches too, and then gives an array of floats.
        """
        us, vs, many = self._find_pairs(u, v)
        return _as_answer(self._kept.distances(us, vs), many)

    @in_turn
    def bounds(self, u: object, v: object, confidence: float = 0.95) -> Interval:
        """Bounds on the true distance. They always hold, whatever the `confidence`."""
        checks.fraction("confidence", confidence, closed=True)
        us, vs, many = self._find_pairs(u, v)
        upper = self._kept.distances(us, vs)
        return Interval(_as_answer(np.ceil(upper / self._stretch), many), _as_answer(upper, many))

    def _agrees(self, other: Self) -> bool:
        def spans(a: Self, b: Self) -> bool:
            ends = [list(each) for each in zip(*b.edges(), strict=True)] or [[], []]
            return bool((a.distance(*ends) <= a.stretch).all())

        return self.n_vertices == other.n_vertices and spans(self, other) and spans(other, self)

    def _headline(self) -> str:
        edges = self._kept.n_edges
        return f"{edges:,} edges on {self.n_vertices:,} vertices, stretch {self._stretch}"

    def _summary(self) -> dict[str, Any]:
        edges = self._kept.n_edges
        return {"vertices": self.n_vertices, "edges kept": edges, "stretch": self._stretch}

    def _dump(self) -> dict[str, Any]:
        return super()._dump() | {"stretch": self._stretch}

    def _load(self, state: Fields) -> None:
        self._stretch = state.integer("stretch", self.t)
        self._load_graph(state, "an edge is a loop or is listed twice")


def _as_answer(distances: Array, many: bool) -> Any:
    result = answer(distances, many)
    return result if many or math.isinf(result) else int(result)
