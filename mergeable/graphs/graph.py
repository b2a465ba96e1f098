"""What the graph sketches share: numbered vertices, and a list of the edges that were kept."""

from abc import abstractmethod
from typing import Any, Self

import numpy as np

from mergeable.codec.fields import Fields
from mergeable.core.arrays import Array, grown
from mergeable.core.errors import LengthError
from mergeable.core.turns import in_turn
from mergeable.engine.keytable import KeyTable
from mergeable.engine.ordering import canonical_order
from mergeable.engine.stored import dump_keys
from mergeable.ingest.batches import Reader, query_keys
from mergeable.ingest.blocks import Block, Takes
from mergeable.ingest.columns import lone_field
from mergeable.protocol.sketch import Sketch
from mergeable.values.keys import Keys


class GraphSketch(Sketch):
    """A sketch that keeps some of the edges it is offered."""

    _takes = Takes.PAIRS

    def __init__(self) -> None:
        self._vertices = KeyTable()
        self._edges = np.zeros((0, 2), np.int32)
        self._size = 0  # how many rows of `_edges` are in use

    @in_turn
    def add_vertices(self, vertices: Any) -> Self:
        """Make a batch of vertices known, with or without edges. They do not count in `n`."""
        blocks = [lone_field(batch.values).keys() for batch in Reader(vertices, {}).batches()]
        for keys in blocks:
            missing = keys.missing()
            self._take_vertices(keys if missing is None else keys.take(np.flatnonzero(~missing)))
        return self

    @abstractmethod
    def _make_room(self) -> None:
        """Extend what is kept for each vertex to all that are known."""

    @abstractmethod
    def _offer(self, sources: Array, targets: Array) -> Array:
        """Consider edges between numbered vertices, and return the positions of those to keep."""

    def _fold(self, block: Block) -> None:
        self._take_edges(*map(self._take_vertices, block.pairs()))

    def _merge(self, other: Self) -> None:
        numbers = self._take_vertices(other._vertices.keys())
        self._take_edges(*(numbers[ends] for ends in other._ends()))

    def _take_vertices(self, keys: Keys) -> Array:
        numbers = self._vertices.intern(keys)
        self._make_room()
        return numbers

    def _take_edges(self, sources: Array, targets: Array) -> None:
        kept = self._offer(sources, targets)
        self._append(sources[kept], targets[kept])

    def _append(self, sources: Array, targets: Array) -> None:
        start, self._size = self._size, self._size + len(sources)
        self._edges = grown(self._edges, self._size)
        self._edges[start : self._size, 0], self._edges[start : self._size, 1] = sources, targets

    @property
    @in_turn
    def n_vertices(self) -> int:
        """The number of vertices seen."""
        return len(self._vertices)

    @in_turn
    def edges(self) -> list[tuple[Any, Any]]:
        """The edges that were kept, each as it was given."""
        vertices = self._vertices.keys()
        return list(zip(*(vertices.take(ends).to_list() for ends in self._ends()), strict=True))

    def _ends(self) -> tuple[Array, Array]:
        return self._edges[: self._size, 0], self._edges[: self._size, 1]

    def _find_pairs(self, u: Any, v: Any) -> tuple[Array, Array, bool]:
        """The numbers of two vertices or batches, -1 if unknown, and whether either is a batch."""
        (us, many_u), (vs, many_v) = query_keys(u), query_keys(v)
        if many_u and many_v and us.size != vs.size:
            raise LengthError(f"u and v differ in length: {us.size} and {vs.size}")
        sources, targets = np.broadcast_arrays(self._vertices.find(us), self._vertices.find(vs))
        return sources.copy(), targets.copy(), many_u or many_v

    def _may_wait(self) -> bool:
        return self._built_in

    def _holds_data(self) -> bool:
        return super()._holds_data() or bool(self.n_vertices)

    def _dump(self) -> dict[str, Any]:
        order = canonical_order(self._vertices.keys())
        places = np.empty_like(order)
        places[order] = np.arange(len(order))
        sources, targets = (places[ends] for ends in self._ends())
        vertices = dump_keys(self._vertices.keys().take(order))
        return {"vertices": vertices, "sources": sources, "targets": targets}

    def _load_graph(self, state: Fields) -> tuple[Array, Array]:
        """Load the vertices, and return the edges. A subclass offers them again: all must stay."""
        self._vertices = KeyTable.load(state.child("vertices"))
        sources = state.array("sources", np.int32)
        targets = state.array("targets", np.int32, len(sources))
        state.require(len(sources) <= self._n, "more edges than were seen")
        for ends in (sources, targets):
            state.require(((ends >= 0) & (ends < self.n_vertices)).all(), "an unknown vertex")
        self._make_room()
        return sources, targets
