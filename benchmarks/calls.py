"""Single values, Python lists, merging, bytes, threads and start-up."""

import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial

import dask.bag as db
import datasketches as ds
from dask import delayed

import mergeable as mg
from benchmarks import data
from benchmarks.harness import Figure, Row, timed
from mergeable.dask import sketch

N, REPEATS = 500_000, 200

# Ours, and the DataSketches sketch with about the same error.
TWINS = {
    "KMV": (mg.KMV(4096), lambda: ds.update_theta_sketch(12)),
    "HyperLogLog": (mg.HyperLogLog(14), lambda: ds.hll_sketch(14, ds.tgt_hll_type.HLL_4)),
    "CountMin": (mg.CountMin(2719, 5), lambda: ds.count_min_sketch(5, 2719)),
    "KLL": (mg.KLL(200), lambda: ds.kll_doubles_sketch(200)),
}


@cache
def items(kind, seed=0):
    numbers = data.draw("zipf", N, seed)
    return {"int": numbers, "float": numbers + 0.5, "str": data.as_strings(numbers)}[kind].tolist()


def our_loop(template, values):
    mine = template.empty()
    for value in values:
        mine.add(value)
    return mine.n


def their_loop(make, values):
    theirs = make()
    for value in values:
        theirs.update(value)
    return theirs


def their_merge(name, a, b):
    if name in ("KMV", "HyperLogLog"):
        union = ds.theta_union(12) if name == "KMV" else ds.hll_union(14)
        union.update(a)
        union.update(b)
        return union.get_result()
    total = TWINS[name][1]()
    total.merge(a)
    total.merge(b)
    return total


def their_bytes(theirs):
    return theirs.serialize_compact() if isinstance(theirs, ds.hll_sketch) else theirs.serialize()


def repeated(function, *arguments):
    return lambda: [function(*arguments) for _ in range(REPEATS)]


def stored_rows(name, kind):
    template, make = TWINS[name]
    a, b = (template.empty().update(items(kind, seed)) for seed in (0, 1))
    x, y = (their_loop(make, items(kind, seed)) for seed in (0, 1))
    if name == "KMV":  # trimmed to the same 4,096 hashes, and so to the same error
        x, y = (their_merge(name, each, each) for each in (x, y))
    calls = {
        "merge": ((mg.merge, [a, b]), (their_merge, name, x, y)),
        "serialize": ((a.serialize,), (their_bytes, x)),
        "deserialize": ((mg.deserialize, a.serialize()), (type(x).deserialize, their_bytes(x))),
    }
    for call, (mine, theirs) in calls.items():
        yield Row(
            f"{name}, one {call}", "DataSketches", repeated(*mine), repeated(*theirs), REPEATS
        )
    size = len(a.serialize())
    yield Figure(
        f"{name}, {size:,} bytes stored", "times DataSketches'", lambda: size / len(their_bytes(x))
    )


def on_threads(count, template, values):
    with ThreadPoolExecutor(count) as pool:
        return list(
            pool.map(
                lambda part: template.empty().update(part),
                [values[: data.N // 2], values[data.N // 2 :]],
            )
        )


def start_up(cold):
    """The least of a few runs of a new interpreter that imports and makes a first update."""
    code = "import mergeable, numpy; mergeable.KMV().update(numpy.arange(1000))"
    seconds = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            environment = os.environ | ({"NUMBA_CACHE_DIR": folder} if cold else {})
            seconds.append(
                timed(
                    partial(
                        subprocess.run, [sys.executable, "-c", code], env=environment, check=True
                    )
                )
            )
    return min(seconds)


def rows():
    for name, kind in [
        ("KMV", "int"),
        ("KMV", "str"),
        ("HyperLogLog", "int"),
        ("CountMin", "str"),
        ("KLL", "float"),
    ]:
        (template, make), values = TWINS[name], items(kind)
        peer = partial(their_loop, make, values)
        yield Row(
            f"{name}.add, {kind}",
            "DataSketches update",
            partial(our_loop, template, values),
            peer,
            N,
            0.4,
        )
        listed = partial(lambda template, values: template.empty().update(values), template, values)
        yield Row(f"{name}, list of {kind}", "DataSketches loop", listed, peer, N, 2)
    for name in TWINS:
        yield from stored_rows(name, "float" if name == "KLL" else "int")

    words = db.from_delayed([delayed(items("str", seed), traverse=False) for seed in range(4)])
    yield Row(
        "MisraGries, Bag of strings",
        "bag.frequencies()",
        lambda: sketch(words, mg.MisraGries()).compute(scheduler="sync"),
        lambda: words.frequencies().compute(scheduler="sync"),
        4 * N,
        1,
    )
    for template in (mg.HyperLogLog(), mg.CountMin(), mg.MisraGries()):
        sides = (
            partial(lambda n, t: on_threads(n, t, data.values("zipf", "string")), n, template)
            for n in (2, 1)
        )
        yield Row(
            f"{type(template).__name__}, strings on two threads", "one thread", *sides, data.N, 1.8
        )
    yield Figure("import and first update, warm cache", "s", partial(start_up, False), 1)
    yield Figure("import and first update, cold cache", "s", partial(start_up, True), 5)
