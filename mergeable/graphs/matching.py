"""Greedy matching."""

from typing import Any, Self

import numpy as np

from mergeable.codec.fields import Fields
from mergeable.core import checks
from mergeable.core.arrays import Array, grown
from mergeable.core.interval import Interval, estimated
from mergeable.core.jit import kernel, u64
from mergeable.core.turns import in_turn
from mergeable.engine.ordering import canonical_order
from mergeable.graphs.graph import GraphSketch

_FREE, _COVERING, _MATCHED = 0, 1, 2  # a covering vertex was matched in a part, but is not now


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
        super().__init__()
        self._marks = np.zeros(0, np.uint8)

    def _make_room(self) -> None:
        self._marks = grown(self._marks, self.n_vertices)

    def _offer(self, sources: Array, targets: Array) -> Array:
        kept = np.empty(len(sources), np.int64)
        return kept[: _match(self._marks, sources, targets, kept)]

    def _merge(self, other: Self) -> None:
        numbers = self._take_vertices(other._vertices.keys())
        self._take_edges(*(numbers[ends] for ends in other._ends()))
        self._cover(numbers[other._marks[: other.n_vertices] != _FREE])

    def _cover(self, vertices: Array) -> None:
        self._marks[vertices] = np.maximum(self._marks[vertices], _COVERING)

    def _restarted(self) -> Self:
        """A copy that has seen only its own edges, to be offered the whole graph again."""
        twin = self.copy()
        twin._marks[twin._marks == _COVERING] = _FREE
        twin._n, twin._nulls = self._size, 0
        return twin

    @property
    @in_turn
    def size(self) -> int:
        """The number of edges in the matching."""
        return self._size

    @in_turn
    def is_maximal(self) -> bool:
        """Whether every edge seen, loops aside, is known to touch a matched vertex."""
        return not (self._marks == _COVERING).any()

    @in_turn
    def bounds(self, confidence: float = 0.95) -> Interval:
        """Bounds on the size of the largest matching. They always hold, whatever the `confidence`.

        Every edge touches a vertex that some part matched, and no matching has more edges than
        such a cover has vertices.
        """
        checks.fraction("confidence", confidence, closed=True)
        return Interval(
            self._size, min(int(np.count_nonzero(self._marks)), self.n_vertices // 2, self._n)
        )

    def _agrees(self, other: Self) -> bool:
        return self.n_vertices == other.n_vertices and max(self._size, other._size) <= min(
            self.bounds().upper, other.bounds().upper
        )

    def _headline(self) -> str:
        return f"{self._size:,} edges on {self.n_vertices:,} vertices"

    def _summary(self) -> dict[str, Any]:
        return {
            "vertices": self.n_vertices,
            "largest matching": estimated(self._size, self.bounds()),
        }

    def _dump(self) -> dict[str, Any]:
        marks = self._marks[canonical_order(self._vertices.keys())]
        return super()._dump() | {"covering": np.flatnonzero(marks == _COVERING)}

    def _load(self, state: Fields) -> None:
        self._take_edges(*(ends := self._load_graph(state)))
        state.require(self._size == len(ends[0]), "two edges share a vertex")
        covering = state.array("covering", np.int32)
        state.require(((covering >= 0) & (covering < self.n_vertices)).all(), "an unknown vertex")
        self._cover(covering)


@kernel
def _match(marks: Array, sources: Array, targets: Array, kept: Array) -> int:
    count = 0
    for i in range(len(sources)):
        u, v = u64(sources[i]), u64(targets[i])
        if max(marks[u], marks[v]) != _MATCHED and u != v:
            marks[u] = marks[v] = _MATCHED
            kept[count] = i
            count += 1
    return count
