"""What the graph sketches share: numbered vertices, and a list of the edges that were kept."""

from typing import Any, Self

import numpy as np

from mergeable.codec.fields import Fields
from mergeable.core.arrays import Array
from mergeable.core.errors import LengthError
from mergeable.core.turns import in_turn
from mergeable.engine.keytable import KeyTable
from mergeable.engine.ordering import canonical_order
from mergeable.engine.stored import dump_keys
from mergeable.graphs.subgraphs import Subgraph
from mergeable.ingest.batches import Reader, query_keys
from mergeable.ingest.blocks import Block, Takes
from mergeable.ingest.table import lone_field
from mergeable.protocol.arguments import Values
from mergeable.protocol.sketch import Sketch
from mergeable.values.keys import Keys


class GraphSketch(Sketch):
    """A sketch that keeps some of the edges it is offered."""

    _takes = Takes.PAIRS

    def __init__(self, kept: Subgraph) -> None:
        self._vertices = KeyTable()
        self._kept = kept

    @in_turn
    def add_vertices(self, vertices: Values) -> Self:
        """Make a batch of vertices known, with or without edges. They do not count in `n`."""
        blocks = [lone_field(batch.values).keys() for batch in Reader(vertices, {}).batches()]
        for keys in blocks:
            missing = keys.missing()
            self._take_vertices(keys if missing is None else keys.take(np.flatnonzero(~missing)))
        return self

    def _fold(self, block: Block) -> None:
        self._kept.offer(*map(self._take_vertices, block.pairs()))

    def _merge(self, other: Self) -> None:
        numbers = self._take_vertices(other._vertices.keys())
        self._kept.offer(*numbers[other._kept.ends()])

    def _take_vertices(self, keys: Keys) -> Array:
        """The number of each vertex, after adding those that are new."""
        numbers = self._vertices.intern(keys)
        self._kept.extend(len(self._vertices))
        return numbers

    @property
    @in_turn
    def n_vertices(self) -> int:
        """The number of vertices seen."""
        return len(self._vertices)

    @in_turn
    def edges(self) -> list[tuple[Any, Any]]:
        """The edges that were kept, each as it was given."""
        vertices = self._vertices.keys()
        sources, targets = (vertices.take(ends).to_list() for ends in self._kept.ends())
        return list(zip(sources, targets, strict=True))

    def _find_pairs(self, u: object, v: object) -> tuple[Array, Array, bool]:
        """The numbers of two vertices or batches, -1 if unknown, and whether either is a batch."""
        us, many_u = query_keys(u)
        vs, many_v = query_keys(v)
        if many_u and many_v and us.size != vs.size:
            raise LengthError(f"u and v differ in length: {us.size} and {vs.size}")
        sources, targets = np.broadcast_arrays(self._vertices.find(us), self._vertices.find(vs))
        return sources, targets, many_u or many_v

    def _may_wait(self) -> bool:
        return self._built_in

    def _holds_data(self) -> bool:
        return super()._holds_data() or bool(self.n_vertices)

    def _dump(self) -> dict[str, Any]:
        order = canonical_order(self._vertices.keys())
        places = np.empty_like(order)
        places[order] = np.arange(len(order))
        sources, targets = (places[ends] for ends in self._kept.ends())
        vertices = dump_keys(self._vertices.keys().take(order))
        return {"vertices": vertices, "sources": sources, "targets": targets}

    def _load_graph(self, state: Fields, complaint: str) -> None:
        """The stored edges are offered again. If any is refused, the complaint says why."""
        self._vertices = KeyTable.load(state.child("vertices"))
        sources = state.array("sources", np.int32)
        targets = state.array("targets", np.int32, len(sources))
        state.require(len(sources) <= self._n, "more edges than were seen")
        self._require_known(state, sources)
        self._require_known(state, targets)
        self._kept.extend(self.n_vertices)
        self._kept.offer(sources, targets)
        state.require(self._kept.n_edges == len(sources), complaint)

    def _require_known(self, state: Fields, numbers: Array) -> None:
        state.require(((numbers >= 0) & (numbers < self.n_vertices)).all(), "an unknown vertex")
