from typing import final

from mergeable.core.arrays import Array
from mergeable.graphs.subgraphs import Subgraph

@final
class Network(Subgraph):
    def offer_distant(self, sources: Array, targets: Array, reach: int) -> None: ...
    def distances(self, us: Array, vs: Array) -> Array: ...
