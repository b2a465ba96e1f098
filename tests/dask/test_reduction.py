import dask
import dask.array as da
import dask.bag as db
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask.utils import key_split
from support import example

import mergeable as mg
from mergeable.dask import sketch

VALUES = np.random.default_rng(0).zipf(1.3, 1000)
FRAME = pd.DataFrame({"a": VALUES, "b": VALUES[::-1] % 50, "c": VALUES.astype(str)})
PLAN = mg.Bundle(
    distinct=mg.KMV(64).on("c"),
    counts=mg.CountMin().on("a", weights="b"),
    top=mg.MisraGries(9).on("c"),
    sample=mg.Reservoir(9, seed=1).on("a", "c"),
    network=mg.SpanningForest().on("a", "b"),
)


@pytest.mark.parametrize(
    "data",
    [
        db.from_sequence(VALUES.tolist(), npartitions=20),
        db.from_sequence([[], VALUES.tolist()], npartitions=2).map_partitions(lambda p: iter(p[0])),
        dd.from_pandas(FRAME, npartitions=20)["a"],
        da.from_array(VALUES, chunks=70),
        [dask.delayed(part) for part in np.array_split(VALUES, 9)],
    ],
    ids=["bag", "iterators", "series", "array", "delayed"],
)
def test_every_collection(data):
    result = sketch(data, mg.CountMin(), split_every=3).compute(scheduler="sync")
    assert result == mg.CountMin().update(VALUES)


def test_rows_from_frames_arrays_and_records():
    expected = mg.KMV().update(FRAME[["a", "b"]])
    assert sketch(dd.from_pandas(FRAME, npartitions=3), mg.KMV().on("a", "b")).compute() == expected
    assert (
        sketch(da.from_array(FRAME[["a", "b"]].to_numpy(), (300, 1)), mg.KMV()).compute()
        == expected
    )
    records = db.from_sequence(FRAME.to_dict("records"), npartitions=3)
    assert sketch(records, mg.KMV().on("a", "b")).compute() == expected
    assert sketch([], mg.KMV()).compute() == mg.KMV()


def test_every_scheduler_gives_the_same_bytes(cluster):
    lazy = sketch(dd.from_pandas(FRAME, npartitions=10), PLAN, split_every=2)
    expected = lazy.compute(scheduler="sync")
    assert expected.n == 1000
    for scheduler in ("threads", "processes", cluster):
        assert lazy.compute(scheduler=scheduler, num_workers=2) == expected


def test_data_that_the_cluster_already_holds(cluster):
    held = cluster.persist(dd.from_pandas(FRAME, npartitions=4))
    assert cluster.compute(sketch(held["c"], mg.KMV())).result() == mg.KMV().update(FRAME["c"])


def test_a_shared_partition_is_made_once():
    calls = []
    part = dask.delayed(lambda: calls.append(1) or [1, 2])()
    a, b = dask.compute(sketch([part], mg.KMV()), sketch([part], mg.CountMin()), scheduler="sync")
    assert (a.n, b.n, len(calls)) == (2, 2, 1)


@pytest.mark.parametrize("sequential", [False, True])
def test_a_field_may_be_absent_from_whole_partitions_but_not_from_all(sequential):
    records = db.from_sequence([{"a": 1}] * 5 + [{"a": 1, "b": 2}] + [{"a": 1}], npartitions=7)
    result = sketch(records, mg.KMV().on("b"), 2, sequential=sequential).compute()
    assert (result.n, result.nulls) == (1, 6)
    with pytest.raises(KeyError, match="no column 'c'"):
        sketch(records, mg.KMV().on("b", "c"), 2, sequential=sequential).compute()


def test_the_graph_is_lazy_and_a_tree_with_readable_keys():
    parts = [dask.delayed(pytest.fail)("ran", dask_key_name=f"load-{i}") for i in range(27)]
    lazy = sketch(parts, mg.KMV(), split_every=3)
    tasks = {key: task for key, task in lazy.dask.items() if key_split(key) != "load"}
    assert set(map(key_split, tasks)) == {"sketch-kmv", "merge-kmv", "finish-kmv"}
    assert len(tasks) == 27 + 9 + 3 + 1
    assert max(len(task.dependencies) for task in tasks.values()) == 3
    assert lazy.key == sketch(parts, mg.KMV(), split_every=3).key != sketch(parts, mg.KMV(9), 3).key


def test_samplers_repeat_within_a_graph_and_only_with_a_seed_across_graphs():
    data = db.range(1000, 10)
    first, second = (sketch(data, blank) for blank in [mg.Reservoir(10)] * 2)
    assert first.compute() == first.compute()
    assert first.compute().sample() != second.compute().sample()
    seeded = sketch(data, mg.Reservoir(100, seed=3)).compute()
    assert seeded == sketch(data, mg.Reservoir(100, seed=3), split_every=2).compute()
    assert len({value % 100 for value in seeded.sample()}) > 50


def test_sequential_is_one_stream():
    edges = FRAME[["a", "b"]]
    result = sketch(dd.from_pandas(edges, npartitions=7), mg.SpanningForest(), sequential=True)
    assert result.compute() == mg.SpanningForest().update(edges)


def test_only_the_needed_parquet_columns_are_read(tmp_path):
    import pyarrow.parquet as pq

    FRAME.to_parquet(path := tmp_path / "part.parquet")
    chunk = pq.read_metadata(path).row_group(0).column(2)
    with path.open("r+b") as file:  # ruin column c
        file.seek(chunk.dictionary_page_offset)
        file.write(b"\xff" * chunk.total_compressed_size)
    frame = dd.read_parquet(path)
    assert sketch(frame, mg.Bundle(x=mg.KMV().on("a"), y=mg.KMV().on("b"))).compute().n == 1000
    with pytest.raises(OSError, match="thrift"):
        sketch(frame, mg.KMV().on("c")).compute()


def test_mistakes_fail_when_the_graph_is_built():
    frame = dd.from_pandas(FRAME, npartitions=2)
    with pytest.raises(KeyError, match="no column 'z'"):
        sketch(frame, mg.Bundle(x=mg.KMV().on("a", weights="z")))
    with pytest.raises(ValueError, match="already holds data"):
        sketch(frame, mg.KMV().add(1))
    with pytest.raises(ValueError, match="split_every"):
        sketch(frame, mg.KMV(), split_every=1)
    with pytest.raises(TypeError, match="update"):
        sketch(FRAME, mg.KMV())


def test_the_demo():
    lines = example("flights.py").splitlines()
    assert lines[0].startswith("336,776 flights")
    bounded = [line.replace(",", "").split()[-4:] for line in lines[3:] if line.split()[-3] == "to"]
    assert len(bounded) == 6
    assert all(int(lower) <= int(exact) <= int(upper) for lower, _, upper, exact in bounded)
