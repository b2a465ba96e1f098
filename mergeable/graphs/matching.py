"""Greedy matching."""

from typing import Any, Self

import numpy as np

from mergeable.codec.fields import Fields
from mergeable.core import checks
from mergeable.core.arrays import Array, grown
from mergeable.core.interval import Interval, estimated
from mergeable.core.turns import in_turn
from mergeable.engine.ordering import canonical_order
from mergeable.graphs.graph import GraphSketch
from mergeable.graphs.subgraphs import Pairs


class Matching(GraphSketch):
    """Finds edges that share no vertex, by keeping each edge whose ends are both still free.

    On one stream the matching is maximal, and so at least half the size of the largest. A merge
    of matchings is a matching, but no longer a maximal one, and `bounds` widens to say so.
    `mergeable.dask.maximal_matching` restores the factor of two. Loops are never matched.

    >>> pairs = Matching().update([("b", "c"), ("a", "b"), ("c", "d")])
    >>> pairs.edges(), pairs.bounds()
    ([('b', 'c')], Interval(lower=1, upper=2))

    Feigenbaum, Kannan, McGregor, Suri and Zhang, "On graph problems in a semi-streaming model",
    2005.
    """

    def __init__(self) -> None:
        super().__init__(Pairs())
        # This says for each vertex so far whether a part that was merged in had matched it.
        self._was_matched = np.zeros(0, bool)

    def _merge(self, other: Self) -> None:
        numbers = self._take_vertices(other._vertices.keys())
        ends = numbers[other._kept.ends()]
        self._kept.offer(*ends)
        self._note_matched(np.append(ends, numbers[other._covering()]))

    def _note_matched(self, vertices: Array) -> None:
        self._was_matched = grown(self._was_matched, self.n_vertices)
        self._was_matched[vertices] = True

    def _covering(self) -> Array:
        """The vertices that a part had matched, but that are free now."""
        is_covering = grown(self._was_matched.copy(), self.n_vertices)
        is_covering[self._kept.ends()] = False
        return np.flatnonzero(is_covering)

    @property
    @in_turn
    def size(self) -> int:
        """The number of edges in the matching."""
        return self._kept.n_edges

    @in_turn
    def is_maximal(self) -> bool:
        """Whether every edge seen, loops aside, is known to touch a matched vertex."""
        return not len(self._covering())

    @in_turn
    def bounds(self, confidence: float = 0.95) -> Interval:
        """Bounds on the size of the largest matching. They always hold, whatever the `confidence`.

        Every edge touches a vertex that some part matched, and no matching has more edges than
        such a cover has vertices.
        """
        checks.fraction("confidence", confidence, closed=True)
        cover = 2 * self.size + len(self._covering())
        return Interval(self.size, min(cover, self.n_vertices // 2, self._n))

    def _agrees(self, other: Self) -> bool:
        upper = min(self.bounds().upper, other.bounds().upper)
        return self.n_vertices == other.n_vertices and max(self.size, other.size) <= upper

    def _headline(self) -> str:
        return f"{self.size:,} edges on {self.n_vertices:,} vertices"

    def _summary(self) -> dict[str, Any]:
        return {
            "vertices": self.n_vertices,
            "largest matching": estimated(self.size, self.bounds()),
        }

    def _dump(self) -> dict[str, Any]:
        is_covering = np.isin(canonical_order(self._vertices.keys()), self._covering())
        return super()._dump() | {"covering": np.flatnonzero(is_covering)}

    def _load(self, state: Fields) -> None:
        self._load_graph(state, "two edges share a vertex")
        covering = state.array("covering", np.int32)
        self._require_known(state, covering)
        self._note_matched(covering)


def restarted(matching: Matching) -> Matching:
    """A copy that has seen only its own edges, to be offered the whole graph again."""
    twin = matching.copy()
    twin._was_matched.fill(False)
    return recounted(twin, twin.size, 0)


def recounted(matching: Matching, n: int, nulls: int) -> Matching:
    """The matching, made to say that it has seen so many edges and nulls."""
    matching._n = n
    matching._nulls = nulls
    return matching
