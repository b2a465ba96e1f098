"""Faults and scale, on worker processes."""

import os
import pickle
import shutil
import signal
import tracemalloc
import weakref
from pathlib import Path

import dask
import dask.bag as db
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from support import ROOT, python

import mergeable as mg
from mergeable.dask import sketch
from mergeable.jobs.transit import InTransit

PLAN = mg.Bundle(
    distinct=mg.HyperLogLog().on("x", by="g"),
    sample=mg.Reservoir(20, seed=0).on("x", weights="g"),
    top=mg.MisraGries(9).on("x"),
    ranks=mg.KLL().on("x"),
)


@pytest.mark.parametrize("fault", ["kill", "raise"])
def test_a_fault_in_mid_run_changes_no_byte(cluster, tmp_path, fault):
    def load(index, marker):
        if index == 17 and not marker.exists():
            marker.touch()
            if fault == "kill":
                os.kill(os.getpid(), signal.SIGKILL)
            raise OSError("once")
        random = np.random.default_rng(index)
        return {"x": random.zipf(1.2, 2000), "g": random.integers(0, 5, 2000)}

    marker = tmp_path / "struck"
    lazy = sketch([dask.delayed(load)(i, marker) for i in range(30)], PLAN, split_every=3)
    disturbed = cluster.compute(lazy, retries=int(fault == "raise")).result()
    assert marker.exists()
    assert disturbed == lazy.compute(scheduler="sync")
    cluster.wait_for_workers(2)


def test_a_worker_with_no_writable_folder(tmp_path):
    # Permissions do not stop root, so a plain file stands wherever a cache folder would go.
    package = tmp_path / "mergeable"
    shutil.copytree(ROOT / "mergeable", package, ignore=shutil.ignore_patterns("__pycache__"))
    for source in package.rglob("__init__.py"):
        (source.parent / "__pycache__").touch()
    (blocked := tmp_path / "blocked").touch()
    code = """
import sys; sys.path.insert(0, sys.argv[1])
import dask.bag, distributed, mergeable as mg, mergeable.dask
with distributed.Client(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as client:
    print(mg.dask.sketch(dask.bag.range(99, 2), mg.KMV()).compute().estimate())
    print(client.submit(lambda: mg.__file__).result())
"""
    nowhere = dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(blocked))
    estimate, source = python(code, tmp_path, **nowhere).splitlines()
    assert (estimate, Path(source).parent) == ("99.0", package)


def test_the_graph_grows_linearly():
    def cost(count):
        tracemalloc.start()
        (lazy,) = dask.optimize(sketch(db.range(count, count), mg.KMV()))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return len(lazy.dask), peak

    (_, small), (tasks, large) = cost(1000), cost(10_000)
    assert tasks < 3.15 * 10_000  # a source, its list, a sketch and a seventh of a merge
    assert large < 13 * small


def test_ten_thousand_partitions_keep_few_sketches_alive():
    alive, most = weakref.WeakValueDictionary(), [0]

    class Watched(mg.HyperLogLog):
        def copy(self):
            twin = super().copy()
            alive[id(twin)] = twin
            most[0] = max(most[0], len(alive))
            return twin

    result = sketch(db.range(10_000, 10_000), Watched()).compute(scheduler="threads", num_workers=2)
    assert 10_000 in result.bounds(0.999)
    assert most[0] < 80


def test_a_bad_value_names_its_partition_column_and_cause(cluster):
    frame = dd.from_pandas(pd.DataFrame({"x": [1, 2, 3, 4], "w": [1, 1, -2, 1]}), npartitions=2)
    with pytest.raises(ValueError, match=r"partition 1.*column 'x', weights='w'.*negative"):
        sketch(frame, mg.MisraGries().on("x", weights="w")).compute(scheduler=cluster)
    with pytest.raises(TypeError, match=r"partition 0, column 'x'.*numbers.*not str"):
        sketch(frame["x"].astype(str)[frame["x"] < 2], mg.KLL()).compute(scheduler=cluster)


@pytest.mark.parametrize(
    "blank",
    [mg.KMV(8), mg.KLL(8), mg.MisraGries(3), mg.Reservoir(2, 0), mg.CountMin(9), mg.Tidemark()],
    ids=repr,
)
def test_groups_move_between_workers_unchanged(cluster, blank):
    frame = pd.DataFrame({"x": np.arange(9000) ** 2 % 977, "g": np.arange(9000) ** 3 % 301})
    lazy = sketch(dd.from_pandas(frame, 12), mg.Bundle(a=blank.on("x")).on(by="g"))
    assert lazy.compute(scheduler=cluster) == lazy.compute(scheduler="sync")


def test_flat_groups_travel_without_copies():
    grouped, buffers = mg.KMV().on(0, by=0).update(np.arange(99_999)[:, None]), []
    rest = pickle.dumps(InTransit(grouped), 5, buffer_callback=buffers.append)
    assert len(rest) < 5000
    assert pickle.loads(rest, buffers=buffers).sketch == grouped
