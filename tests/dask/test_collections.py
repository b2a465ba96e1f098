"""What we return behaves as dask's own collections do."""

import gc
import time

import dask
import dask.array as da
import dask.bag as db
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask.utils import key_split
from distributed import get_worker, wait

import mergeable as mg
from mergeable.dask import connected_components, exact_heavy_hitters, moment, sketch

FRAME = pd.DataFrame({"x": [1, 2, 3, 3], "y": [7, 7, 7, 7]})


def mixed_results():
    frame = dd.from_pandas(FRAME, npartitions=2)
    return [
        (frame.x.sketch.distinct(), 3),
        (dask.delayed(int)(100), 100),
        (frame.y.sketch.distinct(), 1),
        (sketch(frame.x, mg.KLL()).max, 3),
        (dask.delayed(abs)(-5), 5),
        (exact_heavy_hitters(frame.y, 0.5), {7: 4}),
        (moment(frame.x, 2), 6),
    ]


def test_results_keep_their_order_beside_other_delayed_ones():
    lazy, expected = zip(*mixed_results(), strict=True)
    assert dask.compute(*lazy) == expected
    assert tuple(each.compute() for each in dask.persist(*lazy)) == expected
    assert tuple(each.compute() for each in dask.optimize(*lazy)) == expected
    assert dask.compute(dict(enumerate(lazy))) == (dict(enumerate(expected)),)


def test_results_keep_their_order_on_a_cluster(cluster):
    lazy, expected = zip(*mixed_results(), strict=True)
    assert tuple(cluster.gather(cluster.compute(list(lazy)))) == expected
    assert dask.compute(*cluster.persist(list(lazy)), scheduler=cluster) == expected


def generated_bag():
    return db.range(10, npartitions=3).map_partitions(lambda part: (x for x in part))


def generated_batches():
    def count(start):
        yield from range(start, start + 5)

    return [dask.delayed(count)(0), dask.delayed(iter)(range(5, 10))]


@pytest.mark.parametrize("annotations", [{}, {"retries": 2}])
@pytest.mark.parametrize("make", [generated_bag, generated_batches])
def test_generator_partitions_serve_every_sketch(make, annotations):
    with dask.annotate(**annotations):
        data = make()
        a, b = sketch(data, mg.KMV()), sketch(data, mg.HyperLogLog())
        twice = exact_heavy_hitters(data, 0.05)
    assert dask.compute(a.estimate(), b.estimate()) == (10, 10)
    assert [len(found) for found in dask.compute(twice, a.n * [0], b.n * [0])] == [10, 10, 10]


@pytest.mark.parametrize("kind", ["delayed", "bag", "array"])
def test_annotations_hold_in_every_pass(cluster, tmp_path, kind):
    def load(index):
        with (tmp_path / "log").open("a") as log:
            print(get_worker().address, file=log)
        return np.array([index, 0, 0])

    chosen = max(cluster.nthreads())
    with dask.annotate(workers=[chosen]):
        data = [dask.delayed(load)(index) for index in range(8)]
        if kind == "bag":
            data = db.range(8, 8).map_partitions(lambda part: load(part[0]).tolist())
        elif kind == "array":
            blocks = da.arange(8, chunks=1)
            data = blocks.map_blocks(lambda b: load(b[0]), chunks=(3,), meta=np.zeros(0, int))
    assert cluster.compute(exact_heavy_hitters(data, 0.5)).result() == {0: 17}
    assert (tmp_path / "log").read_text().split() == [chosen] * 16


@pytest.mark.parametrize(
    ("make", "ask", "expected"),
    [
        (lambda: da.arange(99, chunks=9), lambda data: sketch(data, mg.KMV()).estimate(), 99),
        (lambda: db.range(99, 9), lambda data: sketch(data, mg.KMV()).estimate(), 99),
        (lambda: db.from_sequence("aab", 1), lambda d: exact_heavy_hitters(d, 0.5), {"a": 2}),
        (lambda: dask.delayed(range)(9), lambda data: sketch([data], mg.KMV()).estimate(), 9),
        (lambda: dd.from_pandas(FRAME, 2), lambda data: data.x.sketch.distinct(), 3),
        (
            lambda: dd.from_pandas(FRAME, 2),
            lambda data: connected_components(data, "x", "y").component.sum(),
            4,
        ),
    ],
    ids=["array", "bag", "two passes", "delayed", "accessor", "components"],
)
def test_a_result_keeps_its_persisted_input_alive(cluster, make, ask, expected):
    with cluster.as_current():
        held = cluster.persist(make())
        wait(held)
        lazy = ask(held)
    del held
    gc.collect()
    cluster.submit(time.sleep, 0.1, pure=False).result()  # any release has reached the scheduler
    assert cluster.compute(lazy).result() == expected


def counter(step):
    class Counter(mg.Sketch):
        def __init__(self):
            self.count = 0

        def _fold(self, block):
            self.count += step * len(block)

        def _merge(self, other):
            self.count += other.count

        def _dump(self):
            return {"count": self.count}

        def _load(self, state):
            self.count = state.integer("count")

    return Counter


def test_two_classes_of_one_name_give_a_result_each(cluster):
    lazy = [sketch(db.range(10, 3), counter(step)()) for step in (1, 2)]
    for scheduler in ("sync", cluster):
        assert [each.count for each in dask.compute(*lazy, scheduler=scheduler)] == [10, 20]


@pytest.mark.parametrize("kind", ["delayed", "frame", "array", "bag"])
def test_partitions_stay_on_the_worker_that_made_them(cluster, kind):
    def load(index):
        return pd.DataFrame({"x": np.arange(500_000) + index})

    parts = [dask.delayed(load)(index) for index in range(24)]
    data = {
        "delayed": parts,
        "frame": dd.from_map(load, range(24), meta={"x": int}).x,
        "array": da.arange(24 * 500_000, chunks=500_000) % 500_023,
        "bag": db.range(24, 24).map_partitions(lambda part: load(part[0]).x.to_numpy()),
    }[kind]
    cluster.compute(sketch(data, mg.HyperLogLog(5))).result()  # the workers load their kernels
    cluster.run(lambda dask_worker: dask_worker.transfer_incoming_log.clear())
    assert 500_023 in cluster.compute(sketch(data, mg.HyperLogLog())).result().bounds(0.999)
    logs = cluster.run(lambda dask_worker: list(dask_worker.transfer_incoming_log))
    moved = [key for log in logs.values() for transfer in log for key in transfer["keys"]]
    partitions = [key for key in moved if not key_split(key).startswith(("sketch", "merge"))]
    assert moved
    assert len(partitions) <= 2  # a worker that falls idle at the end may take one over
