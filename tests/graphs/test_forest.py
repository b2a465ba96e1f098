import itertools

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from support import build, merge_randomly, refused, split_randomly

import mergeable as mg


@pytest.mark.parametrize("name", [int, str, lambda v: v * 10**12, lambda v: (v % 3, str(v))])
def test_any_partitioning_and_tree_match_networkx(name):
    random = np.random.default_rng(0)
    edges = [(name(u), name(v)) for u, v in random.integers(0, 3000, (2000, 2)).tolist()]
    whole, graph = mg.SpanningForest().update(edges), nx.Graph(edges)
    assert set(map(frozenset, whole.components())) == set(
        map(frozenset, nx.connected_components(graph))
    )
    for parts in (2, 30):
        merged = merge_randomly(
            build(mg.SpanningForest(), split_randomly(edges, parts, random)), random
        )
        assert merged.labels() == whole.labels()
        assert set(merged.edges()) <= set(edges)
        assert len(merged.edges()) == len(graph) - nx.number_connected_components(graph)
        assert nx.is_forest(nx.Graph(merged.edges()))


def test_labels_do_not_depend_on_order():
    for order in itertools.permutations([("a", "b"), ("c", "d"), ("b", "c")]):
        forest = sum(mg.SpanningForest().add(edge) for edge in order)
        assert forest.is_connected()
        assert forest.labels() == dict.fromkeys("abcd", "a")


def test_loops_nulls_lone_and_unknown_vertices():
    forest = (
        mg.SpanningForest().update([(1, 2.0), (3, 3), (4, None), None]).add_vertices([5, None, 1])
    )
    assert (forest.n, forest.nulls, forest.components()) == (2, 2, [[1, 2], [3], [5]])
    assert forest.connected(1, [2, 3, 99, None]).tolist() == [True, False, False, False]
    assert (forest.connected(5, 5), forest.connected(99, 99)) == (True, False)
    assert (mg.SpanningForest().n_components, mg.SpanningForest().components()) == (0, [])


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (([1, 2],), TypeError, "pairs"),
        (([(1, 2), (1, 2, 3)],), TypeError, "pairs"),
        ((np.ones((2, 3)),), ValueError, "3 fields"),
        (([(1, 2)], [3]), ValueError, "no weights"),
    ],
)
def test_bad_edges(arguments, error, message):
    with refused(forest := mg.SpanningForest().add((0, 1)), error, message):
        forest.update(*arguments)


def test_real_graphs(coauthors, public_data):
    def summary(edges):
        forest = sum(build(mg.SpanningForest(), np.array_split(edges, 5)))
        return forest.n_vertices, forest.n_components, len(forest.components()[0])

    routes = pd.read_csv(public_data / "routes.dat", header=None, keep_default_na=False)
    assert summary(coauthors) == (5242, 355, 4158)
    assert summary(routes[[2, 4]].to_numpy()) == (3425, 8, 3397)
