"""Matchings and spanners, against networkx."""

import math
from collections import defaultdict

import dask
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy.sparse import coo_array, csgraph
from support import PARTS, example, in_parts

import mergeable as mg
from mergeable.dask import matching as rounds
from mergeable.dask import maximal_matching

DENSE = np.random.default_rng(0).integers(0, 120, (3000, 2))


@pytest.fixture(params=["coauthors", "dense"])
def case(request):
    """Edges, their graph without loops, and the size of its largest matching."""
    edges = DENSE if request.param == "dense" else request.getfixturevalue("coauthors")
    graph = nx.Graph(edges.tolist())
    graph.remove_edges_from(list(nx.selfloop_edges(graph)))
    return edges, graph, len(nx.max_weight_matching(graph)) if edges is DENSE else 2329


@PARTS
def test_matchings_are_valid_and_bracket_the_largest(case, parts):
    edges, graph, largest = case
    matching = in_parts(mg.Matching(), edges, parts)
    assert nx.is_matching(graph, set(matching.edges()))
    assert largest in matching.bounds()
    assert matching.is_maximal() <= nx.is_maximal_matching(graph, set(matching.edges()))
    assert parts > 1 or matching.is_maximal()


@PARTS
def test_rounds_make_a_matching_maximal(case, parts):
    edges, graph, largest = case
    matching = maximal_matching([dask.delayed(part) for part in np.array_split(edges, parts)])
    assert nx.is_maximal_matching(graph, set(matching.edges()))
    assert matching.size <= largest <= matching.bounds().upper <= 2 * matching.size
    assert matching.n == len(edges)


def test_a_sequential_pass_finishes_when_rounds_run_out(monkeypatch):
    monkeypatch.setattr(rounds, "_PARALLEL_ROUNDS", 1)
    parts = [dask.delayed({"u": [u] * 9, "v": list(range(10, 19)), "w": [0] * 9}) for u in range(9)]
    assert maximal_matching(parts, "u", "v").size == 9


@PARTS
@pytest.mark.parametrize("t", [2, 3])
def test_spanner_distances_are_within_the_stretch(case, parts, t):
    edges, graph, _ = case
    spanner, sources = in_parts(mg.Spanner(t), edges, parts), list(graph)[::1500]
    assert spanner.stretch == t
    for each in (spanner, spanner.copy().compact()):
        for source in sources:
            exact = nx.single_source_shortest_path_length(graph, source)
            truth, found = (
                np.array([exact.get(v, math.inf) for v in graph]),
                each.distance(source, list(graph)),
            )
            assert ((truth <= found) & (found <= each.stretch * truth)).all()
    assert each.stretch == (t if len(each.edges()) == len(spanner.edges()) else t * t)


def greedy_spanner(edges, t):
    kept = nx.Graph()
    for u, v in edges.tolist():
        kept.add_nodes_from((u, v))
        if v not in nx.single_source_shortest_path_length(kept, u, cutoff=t):
            kept.add_edge(u, v)
    return kept


@pytest.mark.parametrize("t", [2, 3, 5])
@pytest.mark.parametrize("shape", ["sparse", "dense", "hubs", "two kinds of hub"])
def test_a_one_stream_spanner_is_the_greedy_one(shape, t):
    random = np.random.default_rng(t)
    users = np.repeat(np.arange(100, 700), 3)
    edges = {
        "sparse": random.integers(0, 600, (1500, 2)),
        "dense": random.integers(0, 60, (1500, 2)),
        "hubs": np.column_stack([users, random.integers(0, 10, 1800)]),
        "two kinds of hub": random.zipf(1.3, (2500, 2)) % 900,
    }[shape]
    kept = nx.Graph(mg.Spanner(t).update(edges).edges())
    assert nx.utils.edges_equal(kept.edges, greedy_spanner(edges, t).edges)
    assert nx.girth(kept) >= t + 2
    assert kept.number_of_edges() < nx.Graph(edges.tolist()).number_of_edges() or t == 2


def test_a_one_stream_spanner_is_sparse_and_has_no_short_cycle(coauthors):
    upper = np.column_stack(np.triu_indices(2000, 1))
    dense = np.random.default_rng(0).permutation(upper)[:500_000]
    for edges in (coauthors, dense):
        kept = np.array(mg.Spanner(3).update(edges).edges())
        adjacency = coo_array((np.ones(len(kept)), kept.T), shape=(kept.max() + 1,) * 2).tocsr()
        adjacency += adjacency.T
        paths = (adjacency @ adjacency).tolil()
        paths.setdiag(0)
        assert paths.tocsr().max() == 1  # no square
        assert not adjacency.multiply(paths).count_nonzero()  # no triangle
    assert len(kept) < 50_000
    assert csgraph.connected_components(adjacency)[0] == 1


def test_loops_repeats_strings_and_unknown_vertices():
    edges = [("a", "a"), ("a", "b"), ("b", "a"), ("a", "b"), ("c", "c"), ("d", None)]
    assert mg.Matching().update(edges).edges() == [("a", "b")]
    spanner = mg.Spanner().update(edges) + mg.Spanner().update(edges[::-1])
    assert spanner.edges() == [("a", "b")]
    assert spanner.distance("a", ["a", "b", "c", "z"]).tolist() == [0, 1, math.inf, math.inf]


def test_the_route_network_example(public_data):
    kept, hops, pairs = example("route_network.py", public_data / "routes.dat").splitlines()
    assert kept.endswith("of 67,663 routes")
    routes = pd.read_csv(public_data / "routes.dat", header=None, keep_default_na=False)
    exact = nx.shortest_path_length(nx.from_pandas_edgelist(routes, 2, 4), "GKA", "YZF")
    assert int(hops.split()[-4]) <= exact <= int(hops.split()[-2])
    assert pairs.endswith("can be twinned")


def greedy_by_sets(edges, t):
    """The greedy spanner's edges, in order, for a t of 2 or more."""
    neighbours, kept = defaultdict(set), []

    def ball(vertex, radius):
        inner = ball(vertex, radius - 1) if radius > 1 else {vertex}
        return inner.union(*map(neighbours.__getitem__, inner))

    for u, v in edges.tolist():
        if ball(u, t // 2).isdisjoint(ball(v, t - t // 2)):
            neighbours[u].add(v)
            neighbours[v].add(u)
            kept.append((u, v))
    return kept


@pytest.mark.parametrize("t", [2, 3, 4])
@pytest.mark.parametrize("shape", ["skewed", "shifting", "more hubs than landmarks"])
def test_shortcuts_and_landmarks_never_change_a_spanner(shape, t):
    random = np.random.default_rng(t)
    skewed = random.zipf(1.3, (6000, 2)) % 1500
    edges = {
        "skewed": skewed,
        "shifting": (skewed + 300 * (np.arange(6000)[:, None] // 1500)) % 1500,
        "more hubs than landmarks": np.column_stack(
            [100 + np.arange(6000) // 3, random.integers(0, 80, 6000)]
        ),
    }[shape]
    whole, resumed = mg.Spanner(t).update(edges), mg.Spanner(t)
    for part in np.array_split(edges, 5):
        resumed = resumed.copy().update(part)
    assert whole.edges() == resumed.edges() == greedy_by_sets(edges, t)
    us, vs = edges[::60, 0].tolist(), edges[::-60, 1].tolist()
    graph = nx.Graph(whole.edges())
    graph.add_nodes_from(us + vs)
    assert whole.distance(us, vs).tolist() == [
        nx.shortest_path_length(graph, u, v) if nx.has_path(graph, u, v) else math.inf
        for u, v in zip(us, vs, strict=True)
    ]


@pytest.mark.parametrize("kind", [mg.SpanningForest, mg.Matching, mg.Spanner])
def test_a_copy_of_a_graph_sketch_shares_nothing(kind):
    original = kind().update(DENSE[:40]) + kind().update(DENSE[40:80])
    stored = original.serialize()
    twin = original.copy().update(DENSE[80:] + 60)
    assert original.serialize() == stored
    assert twin == original.update(DENSE[80:] + 60)
