"""What `Grouped` costs for each group and each row, on one thread."""

import tracemalloc
from functools import cache, partial

import numpy as np

import mergeable as mg
from benchmarks.harness import Figure, Race, fastest
from benchmarks.keys import N, frame

MANY = 1_000_000
FLAT = {
    "HyperLogLog": mg.HyperLogLog(),
    "KMV": mg.KMV(),
    "TupleSketch": mg.TupleSketch(),
    "KLL": mg.KLL(),
    "Moments": mg.Moments(),
    "MisraGries": mg.MisraGries(),
    "Reservoir": mg.Reservoir(),
    "CountMin": mg.CountMin(),
}


def bundle_race(groups):
    plan = mg.Bundle(ids=mg.HyperLogLog().on("id"), x=mg.KLL().on("x")).on(by="g")

    def ours():
        grouped = plan.empty().update(frame(groups))
        return grouped.to_pandas("ids.estimate"), grouped.to_pandas("x.quantile", 0.5)

    def exact():
        grouped = frame(groups).groupby("g")
        return grouped["id"].nunique(), grouped["x"].quantile(0.5)

    return Race(f"Bundle and to_pandas, {groups:,} keys", ours, {"pandas, exact": exact}, N, 1)


def moments_race(column, groups):
    plan = mg.Moments().on(column, by="g")
    queries = ["count", "sum", "mean", "variance", "std", "min", "max"]

    def ours():
        grouped = plan.empty().update(frame(groups))
        return [grouped.to_pandas(query) for query in queries]

    def exact():
        names = ["var" if query == "variance" else query for query in queries]
        return frame(groups).groupby("g")[column].agg(names)

    kind = "floats" if column == "x" else "integers"
    name = f"Moments of {kind}, all seven answers, {groups:,} keys"
    return Race(name, ours, {"pandas, exact": exact}, N, 1)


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
    yield from map(bundle_race, (1000, 100_000))
    yield from (moments_race(column, groups) for column in ("x", "id") for groups in (1000, MANY))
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
