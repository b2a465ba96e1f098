"""Quantiles, samples and components of ten million values in memory, on one thread."""

import tracemalloc
from collections import deque
from functools import cache, partial

import abloom
import datasketches
import fastdigest
import numpy as np
import polars as pl
import pyarrow as pa
import rbloom
from scipy.sparse import coo_array, csgraph

import mergeable as mg
from benchmarks import data, peers
from benchmarks.harness import Figure, Peers, Race, Row

VERTICES = 1_000_000


@cache
def weight_list():
    return data.weights().tolist()


def datasketches_var_opt():
    update = datasketches.var_opt_sketch(1000).update
    deque(map(update, data.as_list("uniform", "int64"), weight_list()), 0)


@cache
def edges():
    return np.random.default_rng(2).integers(0, VERTICES, (2, data.N))


def scipy_components():
    matrix = coo_array((np.ones(data.N, bool), edges()), shape=(VERTICES, VERTICES))
    return csgraph.connected_components(matrix.tocsr(), directed=False)[0]


@cache
def floats(shape):
    return data.values(shape, "int64").astype(np.float64)


def datasketches_kll(shape):
    sketch = datasketches.kll_doubles_sketch(200)
    sketch.update(floats(shape))
    return sketch


def rank_error_ratio():
    """Our root-mean-square rank error over DataSketches', at 99 ranks in five runs."""
    ordered, qs = np.sort(floats("uniform")), np.linspace(0.01, 0.99, 99)
    ours = [mg.KLL(seed=seed).update(floats("uniform")).quantile(qs) for seed in range(5)]
    peer = [datasketches_kll("uniform").get_quantiles(list(qs)) for _ in range(5)]
    errors = [np.searchsorted(ordered, answers) / data.N - qs for answers in (ours, peer)]
    return np.linalg.norm(errors[0]) / np.linalg.norm(errors[1])


@cache
def latencies():
    return np.random.default_rng(3).lognormal(3, 1, data.N)


@cache
def latencies_in(engine):
    return peers.ENGINES[engine](pa.table({"x": latencies()}))


def ask(engine, aggregate):
    return latencies_in(engine)(f"select {aggregate.format('x')} from t")[0][0].as_py()


def quantile_race(blank, q):
    def exact():
        return np.quantile(latencies(), q, method="inverted_cdf")

    def in_polars():
        return pl.select(pl.lit(pl.Series(latencies())).approx_quantile(q)).item()

    ways = {peers.label(*each): partial(ask, *each) for each in peers.quantile(q)}
    ways["Polars approx_quantile"] = in_polars
    ways["fastdigest"] = lambda: fastdigest.TDigest.from_values(latencies()).quantile(q)
    ways["NumPy, exact"] = exact
    others = Peers(ways, lambda answer: abs(answer / exact() - 1))
    name = f"{type(blank).__name__}, p{100 * q:g} of lognormal floats"
    return Race(name, lambda: blank.empty().update(latencies()).quantile(q), others, data.N, 1)


@cache
def members():
    return data.values("uniform", "int64")


@cache
def bloom_filter(make):
    made = make(data.N, 0.01)
    made.update(members() if make is mg.BloomFilter else data.as_list("uniform", "int64"))
    return made


def probe(make):
    if make is mg.BloomFilter:
        return bloom_filter(make).contains(members())
    return list(map(bloom_filter(make).__contains__, data.as_list("uniform", "int64")))


def small_groups():
    keys = np.arange(100_000)
    mg.Grouped(mg.HyperLogLog()).update(keys, by=keys)
    tracemalloc.start()
    mg.Grouped(mg.HyperLogLog()).update(keys, by=keys)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def rows():
    for shape in data.SHAPES:
        sides = (
            partial(lambda s: mg.KLL().update(floats(s)), shape),
            partial(datasketches_kll, shape),
        )
        yield Row(f"KLL(200), {shape} float64", "DataSketches kll_doubles", *sides, data.N, 4)
    yield quantile_race(mg.KLL(), 0.5)
    yield quantile_race(mg.DDSketch(), 0.999)
    for name, make in ("abloom", abloom.BloomFilter), ("rbloom", rbloom.Bloom):
        for step, run in ("update", bloom_filter.__wrapped__), ("probe", probe):
            sides = partial(run, mg.BloomFilter), partial(run, make)
            yield Row(f"BloomFilter, {step}", name, *sides, data.N, 3)
    yield Figure("KLL(200), rank error", "times DataSketches'", rank_error_ratio, 1)
    yield Figure(
        "Grouped(HyperLogLog()), 100,000 groups of one value", "MB at peak", small_groups, 64
    )
    yield Row(
        "Reservoir(1000), weighted",
        "DataSketches var_opt",
        lambda: mg.Reservoir(1000).update(data.values("uniform", "int64"), data.weights()),
        datasketches_var_opt,
        data.N,
        30,
    )
    yield Row(
        "SpanningForest, 10^7 edges on 10^6 vertices",
        "scipy connected_components",
        lambda: mg.SpanningForest().update(edges().T).n_components,
        scipy_components,
        data.N,
        3,
    )
