"""Sketch tables and components: a roll-up on one thread, and large jobs on two workers of 1 GiB."""

import os
import signal
import threading
import time
from functools import cache, partial
from itertools import product
from unittest import mock

import dask.dataframe as dd
import datasketches
import numpy as np
import pandas as pd
import pyarrow as pa
import xxhash
from scipy.sparse import coo_array, csgraph

import mergeable as mg
from benchmarks.harness import Figure, Row, timed
from benchmarks.scale import cluster, visits
from mergeable import tables
from mergeable.dask import aggregate, connected_components, contraction

CELLS, ROWS, EDGES, PARTITION = 1_000_000, 20_000_000, 30_000_000, 1_000_000
GROUPS = 1000, 100_000


@cache
def small_sets():
    return np.random.default_rng(0).integers(0, 10**9, (CELLS, 5))


@cache
def our_cells(name):
    keys = np.repeat(np.arange(CELLS), 5)
    rows = {"key": keys, "x": small_sets().ravel()} | {str(n): keys % n for n in GROUPS}
    blank = mg.HyperLogLog(12) if name == "HyperLogLog" else getattr(mg, name)()
    return tables.aggregate(rows, blank.on("x"), ["key", *map(str, GROUPS)])


@cache
def their_cells(name):
    cells = []
    for values in small_sets().tolist():
        hll = name == "HyperLogLog"
        sketch = datasketches.hll_sketch(12) if hll else datasketches.update_theta_sketch(12)
        for value in values:
            sketch.update(value)
        cells.append(sketch.serialize_compact() if hll else sketch.compact().serialize())
    return cells


def their_rollup(name, groups):
    union, read = datasketches.theta_union, datasketches.compact_theta_sketch.deserialize
    write = datasketches.compact_theta_sketch.serialize
    if name == "HyperLogLog":
        union, read = datasketches.hll_union, datasketches.hll_sketch.deserialize
        write = datasketches.hll_sketch.serialize_compact
    unions = [union(12) for _ in range(groups)]
    for index, cell in enumerate(their_cells(name)):
        unions[index % groups].update(read(cell))
    return [write(each.get_result()) for each in unions]


def our_rollup(name, groups):
    return tables.rollup(our_cells(name), str(groups))


def distinct_by_key(frame, split_out):
    cube = aggregate(frame, mg.HyperLogLog().on("id"), "g", split_out=split_out)
    return cube["sketch"].sketch.query("estimate").sum().compute()


class OnCluster:
    """Distinct values for each key. Both sides add up their answers on the workers."""

    def __init__(self, keys, split_out, target):
        self.name = f"aggregate, {keys:,} keys, split_out={split_out}"
        self.keys, self.split_out, self.target = keys, split_out, target

    def measure(self):
        frame = dd.from_map(visits, range(ROWS // PARTITION), groups=self.keys)
        exact = frame.groupby("g")["id"].nunique(split_out=16).sum()
        with cluster():
            ours = partial(distinct_by_key, frame, self.split_out)
            assert abs(ours() / exact.compute() - 1) < 0.005
            return Row(self.name, "dask, exact", ours, exact.compute, ROWS, self.target).measure()


def kill_a_worker(client, seconds):
    victim = min(client.run(os.getpid).values())
    threading.Timer(seconds, os.kill, [victim, signal.SIGKILL]).start()
    return victim


class Interrupted:
    """A table's bytes must be the same when a worker dies in the middle of its shuffle."""

    name = "aggregate, 10,000,000 keys, a worker killed"

    def measure(self):
        frame = dd.from_map(visits, range(ROWS // PARTITION), groups=10**7)
        cube = aggregate(frame, mg.HyperLogLog().on("id"), "g", split_out=16)
        digests = cube.map_partitions(digest, meta=("digest", "uint64"))
        with cluster() as client:
            expected = digests.compute().tolist()
            usual = timed(digests.compute)
            victim, start = kill_a_worker(client, usual / 2), time.perf_counter()
            assert digests.compute().tolist() == expected
            seconds = time.perf_counter() - start
            assert victim not in client.run(os.getpid).values()
        return Figure(self.name, "times the usual time", lambda: seconds / usual).measure()


def digest(part):
    """A checksum of a partition's keys and cells, in their order."""
    cells = pa.array(part["sketch"].array)
    data = part["g"].to_numpy().tobytes() + cells.buffers()[2].to_pybytes()
    return pd.Series([xxhash.xxh3_64_intdigest(data)], dtype="uint64")


def edges(index, shape, total):
    random, steps = (
        np.random.default_rng(index),
        np.arange(PARTITION) * (total // PARTITION) + index,
    )
    ends = {
        "path": lambda: (steps, steps + 1),  # no two edges of a partition touch
        "star": lambda: (np.full(PARTITION, total // 2), steps),
    }.get(shape, lambda: random.integers(0, total, (2, PARTITION)))()
    frame = pd.DataFrame(dict(zip("uv", ends, strict=True)))
    return frame.astype(str).apply(lambda c: c.str.zfill(9)) if shape == "strings" else frame


def scipys_labels(shape, total):
    plain = "random" if shape == "strings" else shape
    ends = pd.concat(edges(i, plain, total) for i in range(total // PARTITION)).to_numpy(np.int32)
    graph = coo_array((np.ones(total, bool), ends.T), (total + 1,) * 2)
    labels = csgraph.connected_components(graph, directed=False)[1]
    present = np.zeros(total + 1, bool)
    present[ends] = True
    return np.where(present, np.unique(labels, return_index=True)[1][labels], -1)


class Components:
    """Checked against scipy. With `kill`, one worker dies in the second round's shuffles."""

    def __init__(self, shape, total, kill=False):
        self.shape, self.total, self.kill = shape, total, kill
        self.name = f"components, {total:,} edges, {shape}"
        if kill:
            self.name += ", a worker killed"

    def measure(self):
        frame = dd.from_map(edges, range(self.total // PARTITION), args=[self.shape, self.total])
        found, rounds, joined = np.full(self.total + 1, -1), [], contraction._joined

        victims = []

        def count_round(*arguments):
            rounds.append(1)
            if self.kill and len(rounds) == 2:
                victims.append(kill_a_worker(client, 0.5))
            return joined(*arguments)

        with cluster() as client, mock.patch.object(contraction, "_joined", count_round):
            workers, start = set(client.run(os.getpid).values()), time.perf_counter()
            labels = connected_components(frame, "u", "v", split_out=32)
            len(labels)
            seconds = time.perf_counter() - start
            assert workers - set(client.run(os.getpid).values()) == set(victims)
            for part in labels.to_delayed():
                vertices, components = part.compute().astype(int).to_numpy().T
                found[vertices] = components
        assert np.array_equal(found, scipys_labels(self.shape, self.total))
        return Figure(self.name, f"s, in {len(rounds)} rounds", lambda: seconds).measure()


def rows():
    for name, groups in product(("HyperLogLog", "KMV"), GROUPS):
        sides = partial(our_rollup, name, groups), partial(their_rollup, name, groups)
        label = f"rollup, a million {name} cells into {groups:,}"
        yield Row(label, "DataSketches loop", *sides, CELLS, 5)
    for name in ("HyperLogLog", "KMV", "KLL", "MisraGries", "Reservoir", "CountMin"):
        size = partial(lambda name: our_cells(name)["sketch"].nbytes / CELLS, name)
        yield Figure(f"a {name} cell of five values", "bytes", size)
    yield from (
        OnCluster(10**7, 16, 1.5),
        OnCluster(1000, 1, 5),
        OnCluster(1000, 16, 5),
        Interrupted(),
    )
    yield Components("random", EDGES)
    yield from (Components(shape, EDGES // 5) for shape in ("path", "star", "strings"))
    yield Components("random", EDGES // 5, kill=True)
