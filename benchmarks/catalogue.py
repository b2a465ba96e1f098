"""The other sketches, each beside an exact way to get its answer, on one thread."""

from bisect import bisect_left
from functools import cache

import networkx as nx
import numpy as np
import pandas as pd
from scipy import stats

import mergeable as mg
from benchmarks import data
from benchmarks.harness import Row

N = 1_000_000


@cache
def inputs():
    random = np.random.default_rng(3)
    return {
        "zipf": data.draw("zipf", N),
        "ids": random.permutation(N),
        "floats": random.normal(size=N),
        "pairs": np.column_stack([data.draw("zipf", N, 1) % 1000, random.integers(0, 100, N)]),
        "rows": random.normal(size=(N, 9)),
        "sparse graph": random.integers(0, 100_000, (500_000, 2)),
        "dense graph": random.integers(0, 2000, (200_000, 2)),
    }


def counts(values):
    return pd.Series(values).value_counts(sort=False)


def patience(values):
    piles = []
    for value in values.tolist():
        place = bisect_left(piles, value)
        piles[place : place + 1] = [value]
    return len(piles)


def blocked_histogram(values, buckets=10, blocks=2000):
    """Exact dynamic programming is quadratic, so this gets the means of 2,000 blocks."""
    means = values.reshape(blocks, -1).mean(axis=1)
    sums, squares = (np.append(0, np.cumsum(means**power)) for power in (1, 2))
    lengths = np.arange(blocks + 1) - np.arange(blocks + 1)[:, None]
    cost = squares - squares[:, None] - (sums - sums[:, None]) ** 2 / np.maximum(lengths, 1)
    cost[lengths < 0] = np.inf
    best = cost[0]
    for _ in range(buckets - 1):
        best = (best[:, None] + cost).min(axis=0)
    return best[-1]


CONTESTS = [
    (
        mg.Matching(),
        "size",
        "sparse graph",
        "networkx maximal_matching",
        lambda e: nx.maximal_matching(nx.Graph(e.tolist())),
        10,
    ),
    (
        mg.Spanner(3),
        "stretch",
        "dense graph",
        "networkx spanner",
        lambda e: nx.spanner(nx.Graph(e[e[:, 0] != e[:, 1]].tolist()), 3, seed=0),
        1,
    ),
    (mg.CountSketch(), "total", "zipf", "pandas value_counts", counts, None),
    (
        mg.DyadicCountMin(24),
        "total",
        "zipf",
        "pandas sorted cumulative counts",
        lambda x: counts(x).sort_index().cumsum(),
        None,
    ),
    (
        mg.SparseRecovery(),
        "total",
        "ids",
        "NumPy setxor1d",
        lambda x: np.setxor1d(x, x[100:], assume_unique=True),
        None,
    ),
    (mg.StableSketch(1), "total", "zipf", "pandas value_counts", counts, None),
    (
        mg.Independence(),
        "total",
        "pairs",
        "pandas value_counts of rows",
        lambda x: pd.DataFrame(x).value_counts(sort=False),
        None,
    ),
    (
        mg.LeastSquares(),
        "intercept",
        "rows",
        "NumPy lstsq",
        lambda x: np.linalg.lstsq(x[:, :-1], x[:, -1]),
        None,
    ),
    (
        mg.Inversions(),
        "n",
        "floats",
        "scipy kendalltau",
        lambda x: stats.kendalltau(np.arange(N), x),
        None,
    ),
    (mg.IncreasingSubsequence(), "n", "floats", "patience sorting with bisect", patience, None),
    (
        mg.VOptimalHistogram(),
        "sse",
        "floats",
        "NumPy dynamic programming on 2,000 blocks",
        blocked_histogram,
        None,
    ),
    (
        mg.Moments(),
        "sum",
        "floats",
        "pandas agg",
        lambda x: pd.Series(x).agg(["count", "sum", "mean", "var", "min", "max"]),
        1,
    ),
    (mg.TupleSketch(), "total", "zipf", "pandas value_counts", counts, None),
    (mg.Tidemark(), "n", "zipf", "pandas nunique", lambda x: pd.Series(x).nunique(), None),
    (mg.Morris(), "n", "floats", "pandas count", lambda x: pd.Series(x).count(), None),
]


def row(template, query, shape, peer_name, peer, target):
    values = inputs()[shape]
    return Row(
        f"{type(template).__name__}, {shape}",
        peer_name,
        lambda: getattr(template.empty().update(values), query),
        lambda: peer(values),
        len(values),
        target,
    )


def rows():
    return (row(*contest) for contest in CONTESTS)
