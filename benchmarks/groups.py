"""Answers per key, on one thread: the accessor beside pandas and DuckDB, and the engine's costs."""

import tracemalloc
from functools import cache, partial

import duckdb
import numpy as np
import pandas as pd

import mergeable as mg
import mergeable.dask
from benchmarks import data
from benchmarks.harness import Figure, Race, fastest

N, MANY = 2_000_000, 1_000_000
FLAT = {
    "HyperLogLog": mg.HyperLogLog(),
    "KMV": mg.KMV(),
    "KLL": mg.KLL(),
    "MisraGries": mg.MisraGries(),
    "Reservoir": mg.Reservoir(),
    "CountMin": mg.CountMin(),
}


@cache
def frame(groups, keys="int"):
    """Ids from a million, skewed items and floats, under keys of several kinds."""
    random = np.random.default_rng(groups)
    key = random.zipf(1.2, N) % groups if keys == "skewed" else random.integers(0, groups, N)
    columns = {"id": random.integers(0, 10**6, N), "item": data.draw("zipf", N)}
    columns |= {"x": random.lognormal(size=N), "g": key}
    if keys in ("string", "composite"):
        names = data.as_strings(key if keys == "string" else key // 100).to_pandas()
        columns |= {"g": names} if keys == "string" else {"g": names, "h": key % 100}
    return pd.DataFrame(columns)


@cache
def database(groups, keys):
    """The rows in a table of DuckDB's own, which is how it reads them fastest."""
    connection = duckdb.connect(config={"threads": 1})
    connection.from_df(frame(groups, keys)).create("t")
    return connection


def top_ten(grouped, by):
    return grouped["item"].value_counts().groupby(level=by).head(10)


def three_each(grouped, by):
    shuffled = grouped.obj.sample(frac=1)
    return shuffled.groupby(by).head(3)


# Each call: ours, the exact answer, and DuckDB's approximate one.
CALLS = {
    "distinct": (
        lambda f, by: f.sketch.distinct("id", by=by),
        lambda g, by: g["id"].nunique(),
        "approx_count_distinct(id)",
    ),
    "quantiles": (
        lambda f, by: f.sketch.quantiles(0.5, "x", by=by),
        lambda g, by: g["x"].quantile(0.5),
        "approx_quantile(x, 0.5)",
    ),
    "tails": (
        lambda f, by: f.sketch.quantiles(0.999, "x", by=by),
        lambda g, by: g["x"].quantile(0.999),
        "approx_quantile(x, 0.999)",
    ),
    "top": (lambda f, by: f.sketch.top(10, "item", by=by), top_ten, "approx_top_k(item, 10)"),
    "sample": (lambda f, by: f.sketch.sample(3, by=by), three_each, None),
}


def race(call, groups, keys):
    ours, exact, aggregate = CALLS[call]
    by = ["g", "h"] if keys == "composite" else ["g"]
    peers = {"pandas, exact": lambda: exact(frame(groups, keys).groupby(by), by)}
    if call == "sample" and keys == "int":
        peers["pandas groupby.sample"] = lambda: frame(groups, keys).groupby(by).sample(3)
    if aggregate:
        query = f"select {', '.join(by)}, {aggregate} from t group by all"
        peers["DuckDB"] = lambda: database(groups, keys).execute(query).df()
    name = f"{call}(by=), {groups:,} {keys} keys"
    return Race(name, lambda: ours(frame(groups, keys), by), peers, N, 1 if keys == "int" else None)


def bundle_race(groups):
    plan = mg.Bundle(ids=mg.HyperLogLog().on("id"), x=mg.KLL().on("x")).on(by="g")

    def ours():
        grouped = plan.empty().update(frame(groups))
        return grouped.to_pandas("ids.estimate"), grouped.to_pandas("x.quantile", 0.5)

    def exact():
        grouped = frame(groups).groupby("g")
        return grouped["id"].nunique(), grouped["x"].quantile(0.5)

    return Race(f"Bundle and to_pandas, {groups:,} keys", ours, {"pandas, exact": exact}, N, 1)


@cache
def five_each(seed):
    random = np.random.default_rng(seed)
    return random.integers(0, 10**9, 5 * MANY), random.permutation(5 * MANY) // 5


@cache
def engine_costs(name):
    """For a million groups of five values: bytes, and microseconds for each step, a group."""

    def build(seed=0):
        values, keys = five_each(seed)
        return mg.Grouped(FLAT[name]).update(values, by=keys)

    def merge(copies):
        return copies.pop().merge(other)

    other, _ = build(1), five_each(0)
    tracemalloc.start()
    grouped = build()
    memory = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    stored = grouped.serialize()
    steps = {
        "update": build,
        "merge": partial(merge, [grouped.copy() for _ in range(3)]),
        "serialize": grouped.serialize,
        "load": partial(mg.deserialize, stored),
    }
    return {"memory": memory / MANY} | {
        step: fastest(function) * 1e6 / MANY for step, function in steps.items()
    }


class Parity(mg.Sketch):
    """A user's own sketch."""

    def __init__(self):
        self.odd = 0

    def _fold(self, block):
        self.odd += int((block.hashes(0) & 1).sum())

    def _merge(self, other):
        self.odd += other.odd

    def _dump(self):
        return {"odd": self.odd}

    def _load(self, state):
        self.odd = state.integer("odd")


def adapter_cost(template, batch):
    """Nanoseconds a row at 1,000 groups, for rows that come in batches of some size."""
    table = frame(1000).assign(t=np.arange(N))

    def feed():
        grouped = template.empty()
        for start in range(0, N, batch):
            grouped.update(table[start : start + batch])
        return grouped.to_pandas("n")

    return fastest(feed) * 1e9 / N


def lookup_cost(groups):
    window = mg.Windowed(mg.HyperLogLog(), N, N // 10).on("id", at="t", by="g")
    grouped = window.update(frame(groups).assign(t=np.arange(N))).sketch
    return fastest(lambda: grouped.add(1, by=0, at=N) and grouped[1].current().estimate()) * 1e3


ADAPTED = {
    "a user's own sketch": (Parity().on("id", by="g"), (N, 10_000)),
    "CountSketch": (mg.CountSketch(400).on("item", by="g"), (N, 10_000)),
    "DistinctSample": (mg.DistinctSample(100).on("item", by="g"), (N, 10_000)),
    "SpanningForest": (mg.SpanningForest().on("id", "item", by="g"), (N,)),
    "LeastSquares": (mg.LeastSquares().on("t", "x", by="g"), (N,)),
    "PrioritySample": (mg.PrioritySample(10, N // 4).on("x", at="t", by="g"), (N,)),
    "Decayed(MisraGries)": (mg.Decayed(mg.MisraGries(100), N).on("item", at="t", by="g"), (N,)),
    "Windowed(HyperLogLog)": (
        mg.Windowed(mg.HyperLogLog(), N // 2, N // 120).on("id", at="t", by="g"),
        (N, 10_000),
    ),
}


def rows():
    for call in CALLS:
        yield from (race(call, groups, "int") for groups in (10, 1000, 100_000))
    for call in CALLS:
        yield from (race(call, 100_000, keys) for keys in ("string", "composite", "skewed"))
    yield from map(bundle_race, (1000, 100_000))
    for name in FLAT:
        limit = 150 if name in ("HyperLogLog", "KMV") else 300
        cost = partial(lambda name, step: engine_costs(name)[step], name)
        yield Figure(
            f"{name}, a million groups, memory", "bytes each", partial(cost, "memory"), limit
        )
        for step in ("update", "merge", "serialize", "load"):
            yield Figure(f"{name}, a million groups, {step}", "µs each", partial(cost, step), 1)
    for name, (template, batches) in ADAPTED.items():
        for batch in batches:
            label = f"{name}, 1,000 groups, batches of {batch:,}"
            yield Figure(label, "ns a row", partial(adapter_cost, template, batch), 1000)
    for groups in (1000, 100_000):
        yield Figure(
            f"Windowed, {groups:,} groups, an add and a lookup", "ms", partial(lookup_cost, groups)
        )
