"""Single values, small batches, merging, bytes and threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import NamedTuple

import dask.bag as db
import datasketches as ds
import numpy as np
from dask import delayed

import mergeable as mg
from benchmarks import data
from benchmarks.harness import Figure, Race, Row
from mergeable.dask import sketch

N = 500_000
PARTS, PART_ROWS = 100, 20_000  # So many sketches of so many values are merged and stored.


class Twin(NamedTuple):
    """A sketch of ours, and each form of the one in DataSketches that has about the same error."""

    ours: mg.Sketch
    theirs: dict[str, Callable[[], object]]
    kinds: tuple[
        str, ...
    ]  # These are the types of value that are tried. Stored ones have the first.


HLL_FORMS = {
    f"DataSketches {form}": partial(ds.hll_sketch, 14, getattr(ds.tgt_hll_type, form))
    for form in ("HLL_4", "HLL_8")
}
TWINS = {
    "HyperLogLog": Twin(mg.HyperLogLog(14), HLL_FORMS, ("int", "str")),
    "KMV": Twin(
        mg.KMV(4096), {"DataSketches": partial(ds.update_theta_sketch, 12)}, ("int", "str")
    ),
    "KLL": Twin(mg.KLL(200), {"DataSketches": partial(ds.kll_doubles_sketch, 200)}, ("float",)),
    # A table of 1,024 slots holds up to 768 items.
    "MisraGries": Twin(
        mg.MisraGries(768), {"DataSketches": partial(ds.frequent_strings_sketch, 10)}, ("str",)
    ),
    "CountMin": Twin(
        mg.CountMin(2719, 5),
        {"DataSketches": partial(ds.count_min_sketch, 5, 2719)},
        ("int", "str"),
    ),
}


@cache
def items(kind, seed=0, count=N):
    numbers = data.draw("zipf", count, seed)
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


def in_batches(template, batches):
    mine = template.empty()
    for batch in batches:
        mine.update(batch)
    return mine.n


def update_rows(name, kind):
    template, values = TWINS[name].ours, items(kind)
    peers = {form: partial(their_loop, make, values) for form, make in TWINS[name].theirs.items()}
    yield Race(f"{name}, one add, {kind}", partial(our_loop, template, values), peers, N, 1)
    arrays = list(np.array(values, object if kind == "str" else None).reshape(-1, 100))
    yield Race(f"{name}, arrays of 100, {kind}", partial(in_batches, template, arrays), peers, N, 2)
    yield Race(f"{name}, one list, {kind}", partial(in_batches, template, [values]), peers, N, 2)


@cache
def our_parts(name):
    twin = TWINS[name]
    blanks = enumerate(twin.ours.spawn(PARTS))
    return [blank.update(items(twin.kinds[0], seed, PART_ROWS)) for seed, blank in blanks]


@cache
def their_parts(name, form):
    twin = TWINS[name]
    inputs = (items(twin.kinds[0], seed, PART_ROWS) for seed in range(PARTS))
    parts = [their_loop(twin.theirs[form], values) for values in inputs]
    if name != "KMV":
        return parts
    for part in parts:  # They then have our 4,096 hashes, in the order that merges fastest.
        part.trim()
    return [part.compact() for part in parts]


def our_merges(name):
    total = TWINS[name].ours.empty()
    for part in our_parts(name):
        total.merge(part)
    return total.n


def their_merges(name, form):
    unions = {"KMV": partial(ds.theta_union, 12), "HyperLogLog": partial(ds.hll_union, 14)}
    total = unions.get(name, TWINS[name].theirs[form])()
    merge = total.update if name in unions else total.merge
    for part in their_parts(name, form):
        merge(part)
    return total


def our_bytes(name):
    return [part.serialize() for part in our_parts(name)]


def their_bytes(name, form):
    parts = their_parts(name, form)
    write = ds.hll_sketch.serialize_compact if name == "HyperLogLog" else type(parts[0]).serialize
    return list(map(write, parts))


our_stored, their_stored = cache(our_bytes), cache(their_bytes)


def our_loads(name):
    return list(map(mg.deserialize, our_stored(name)))


def their_loads(name, form):
    return list(map(type(their_parts(name, form)[0]).deserialize, their_stored(name, form)))


def stored_rows(name):
    calls = {
        "merge": (our_merges, their_merges, 1),
        "serialize": (our_bytes, their_bytes, 0.1),
        "deserialize": (our_loads, their_loads, 0.1),
    }
    for call, (ours, theirs, target) in calls.items():
        peers = {form: partial(theirs, name, form) for form in TWINS[name].theirs}
        yield Race(f"{name}, one {call}", partial(ours, name), peers, PARTS, target)

    def size():
        smallest = min(len(their_stored(name, form)[0]) for form in TWINS[name].theirs)
        return len(our_stored(name)[0]) / smallest

    yield Figure(f"{name}, bytes stored", "times DataSketches'", size)


def on_threads(count, template, values):
    with ThreadPoolExecutor(count) as pool:
        return list(
            pool.map(
                lambda part: template.empty().update(part),
                [values[: data.N // 2], values[data.N // 2 :]],
            )
        )


def rows():
    for name, twin in TWINS.items():
        for kind in twin.kinds:
            yield from update_rows(name, kind)
        yield from stored_rows(name)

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
