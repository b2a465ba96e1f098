"""A maximal matching in a few passes."""

from typing import Any

from mergeable.dask.reduction import sketch_graph
from mergeable.graphs.matching import Matching, recounted, restarted
from mergeable.protocol.arguments import ColumnName
from mergeable.protocol.sketch import Sketch

_PARALLEL_ROUNDS = 8


def maximal_matching(
    edges: object,
    source: ColumnName | None = None,
    target: ColumnName | None = None,
    split_every: int = 8,
    **options: Any,
) -> Matching:
    """A maximal `Matching`, so at least half the largest, of any data that `sketch` takes.

    In each round every partition extends the matching so far with its own edges, and the results
    merge; only matchings move. Few rounds are usual, and if eight are not enough, one sequential
    pass finishes. Each round reads the data again, and their number depends on it, so this
    computes at once. `source` and `target` name the columns, if there are more than two.

    >>> import dask.bag
    >>> path = dask.bag.from_sequence([(1, 2), (2, 3), (3, 4)], npartitions=3)
    >>> maximal_matching(path).edges()
    [(1, 2), (3, 4)]
    """
    columns = [name for name in (source, target) if name is not None]
    template: Sketch = Matching().on(*columns) if columns else Matching()

    def round_from(start: Matching | None, sequential: bool = False) -> Matching:
        graph, last = sketch_graph(
            edges, template, split_every, sequential=sequential, start=start, **options
        )
        return graph.result(last).compute()

    first = matching = round_from(None)
    for number in range(1, _PARALLEL_ROUNDS + 1):
        if not matching.is_maximal():
            matching = round_from(restarted(matching), sequential=number == _PARALLEL_ROUNDS)
    return recounted(matching, first.n, first.nulls)
