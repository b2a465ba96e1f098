"""Many partitions, and many groups, on a cluster of two processes."""

import logging
import time
from functools import cache

import dask.bag as db
import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
from distributed import Client

import mergeable as mg
from benchmarks.harness import Figure, Row
from mergeable.dask import sketch


def cluster():
    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    logging.getLogger("distributed.shuffle").setLevel(logging.ERROR)  # it reports every start
    return Client(n_workers=2, threads_per_worker=1, memory_limit="1GiB", **addresses)


@cache
def reduction(partitions):
    """Seconds, and the megabytes by which the process with the client and scheduler grew."""
    with cluster() as client:
        sketch(db.range(50, 50), mg.HyperLogLog()).compute()
        process, start = psutil.Process(), time.perf_counter()
        before = peak = process.memory_info().rss
        future = client.compute(sketch(db.range(100 * partitions, partitions), mg.HyperLogLog()))
        while not future.done():
            peak = max(peak, process.memory_info().rss)
            time.sleep(0.05)
        return time.perf_counter() - start, (peak - before) / 1e6


def visits(index, rows=1_000_000, groups=1_000_000):
    random = np.random.default_rng(index)
    return pd.DataFrame(
        {"g": random.integers(0, groups, rows), "id": random.integers(0, 10**9, rows)}
    )


class ManyGroups:
    """A million groups of ten rows, scattered over ten partitions, on workers of 1 GiB."""

    name = "distinct(by=), a million groups, two 1 GiB workers"

    def measure(self):
        frame = dd.from_map(visits, range(10))
        ours, exact = frame.sketch.distinct("id", by="g"), frame.groupby("g")["id"].nunique()
        with cluster():
            by_hand = sketch(frame, mg.HyperLogLog().on("id", by="g"))
            assert by_hand.n.compute() == 10**7
            assert ours.compute().equals(exact.compute().sort_index())
            return Row(self.name, "dask, exact", ours.compute, exact.compute, 10**7).measure()


def rows():
    yield ManyGroups()
    for count in (2500, 10_000):
        yield Figure(
            f"{count:,} partitions, time", "ms each", lambda n=count: reduction(n)[0] / n * 1e3
        )
        yield Figure(
            f"{count:,} partitions, scheduler memory",
            "kB each",
            lambda n=count: reduction(n)[1] / n * 1e3,
        )
