"""Two passes: a sketch chooses some items, and a second pass counts those exactly."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from dask.delayed import Delayed

from mergeable.core import checks
from mergeable.core.arrays import Array
from mergeable.core.errors import BadValueError
from mergeable.dask.reduction import sketch_graph
from mergeable.engine.keytable import KeyTable
from mergeable.frequency.heavy import threshold
from mergeable.frequency.misragries import MisraGries
from mergeable.ingest.batches import Reader, query_keys
from mergeable.protocol.sketch import Sketch
from mergeable.sampling.ams import Function, as_function
from mergeable.sampling.reservoir import Reservoir


def exact_heavy_hitters(data: Any, phi: float, split_every: int = 8, **options: Any) -> Delayed:
    """Exactly the items that make up more than a share `phi` of the values, with exact counts.

    Misra-Gries finds the candidates, and a second pass over the data counts them, so the data
    must read the same twice. Returns a `Delayed` of `{item: count}`, most frequent first. Nulls
    do not count, and a table's items are its rows. `options` are for files, as in `sketch`.

    >>> import dask.bag
    >>> letters = dask.bag.from_sequence("abracadabra", npartitions=3)
    >>> exact_heavy_hitters(letters, 0.15).compute()
    {'a': 5, 'b': 2, 'r': 2}
    """
    phi = checks.fraction("phi", phi)
    return _recount(data, MisraGries(math.ceil(1 / phi)), split_every, options, _select, phi)


def moment(
    data: Any,
    g: Function,
    k: int = 1000,
    seed: int | None = None,
    split_every: int = 8,
    **options: Any,
) -> Delayed:
    """An unbiased estimate of the sum of g(f) over the items' frequencies f, as a `Delayed`.

    `g` is a power, or a function of a count. One parallel pass samples `k` positions, and a second
    counts their items exactly; with m values in all, the estimate is the mean of m g(f) / f. Its
    variance is no more than `AMSSample`'s, and it is exact for at most `k` values.

    >>> import dask.bag
    >>> moment(dask.bag.from_sequence("abracadabra", npartitions=3), 2).compute()
    35.0
    """
    as_function(g)
    return _recount(data, Reservoir(k, seed), split_every, options, _average, g)


def _recount(
    data: Any,
    chooser: Sketch,
    split_every: int,
    options: Any,
    conclude: Callable[..., Any],
    detail: Any,
) -> Delayed:
    graph, chosen = sketch_graph(data, chooser, split_every, **options)
    counts = graph.each("count", _count, graph.partitions_after(chosen), chosen)
    level = graph.tree(_add, counts, split_every)
    last = graph.add(graph.name("conclude", detail), _finish, conclude, detail, chosen, *level)
    return graph.result(last)


def _items(chosen: Any) -> list[Any]:
    return chosen.sample() if isinstance(chosen, Reservoir) else [h.item for h in chosen.top(None)]


def _count(batch: Any, index: int, chosen: Sketch) -> Array:
    """How often each chosen item occurs, followed by the number of rows."""
    table = KeyTable()
    numbers = table.intern(query_keys(_items(chosen))[0])
    counts = np.zeros(len(table) + 1, np.int64)
    for block in Reader(batch, {}).batches():
        counts += np.bincount(table.find(block.values.keys()) + 1, minlength=len(counts))
    return np.append(counts[numbers + 1], counts.sum())


def _add(*counts: Array) -> Any:
    return sum(counts)


def _finish(conclude: Callable[..., Any], detail: Any, chosen: Sketch, *parts: Array) -> Any:
    *counts, rows = _add(*parts).tolist() if parts else [0]
    if rows != chosen.n + chosen.nulls or not all(counts):
        raise BadValueError("the data changed between the two passes; persist it first")
    return conclude(chosen, counts, detail)


def _select(candidates: MisraGries, counts: list[int], phi: float) -> dict[Any, int]:
    cutoff = threshold(phi, candidates.total)
    found = zip(_items(candidates), counts, strict=True)
    return dict(sorted((pair for pair in found if pair[1] > cutoff), key=lambda pair: -pair[1]))


def _average(sample: Reservoir, counts: list[int], g: Function) -> float:
    function = as_function(g)
    return math.fsum(function(f) / f for f in counts) * (sample.n / max(len(counts), 1))
