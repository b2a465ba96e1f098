"""Jobs on the command's own threads: what they import, and that they give what dask gives."""

import weakref

import numpy as np
import pandas as pd
import pytest
from support import python

import mergeable as mg
import mergeable.dask
from mergeable.cli import main
from mergeable.cli.specs import parse_plan
from mergeable.jobs.threads import ThreadGraph


@pytest.fixture(autouse=True)
def rows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)
    numbers = pd.array(random.integers(0, 9, 3000), "Int64")
    numbers[::7] = None
    frame = pd.DataFrame({"n": numbers, "x": random.random(3000)})
    frame["word"] = [f"w{i % 13}, é" for i in range(3000)]
    frame["t"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(3000), "h")
    frame.to_csv("a.csv", index=False)
    frame.to_parquet("a.parquet")


def run(line):
    with pytest.raises(SystemExit) as done:
        main(line.split())
    assert not done.value.code


def test_usual_jobs_import_neither_dask_nor_pandas():
    lines = [
        "profile a.csv",
        "build a.csv -s n=hll(n) -s x=kll(x,by=word) -o kept",
        "show kept",
        "aggregate a.csv -s u=hll(n) -s x=kll(x) --by word --by n -o cube",
        "aggregate a.parquet -s u=hll(n) -s x=kll(x) --by word -o other",
        "rollup cube --by n -o less.parquet",
    ]
    code = f"""
import contextlib, sys
from mergeable.cli import main
for line in {lines}:
    try:
        main(line.split())
    except SystemExit as done:
        loaded = sys.modules.keys() & {{"dask", "deltalake", "distributed", "pandas", "polars"}}
        assert not done.code and not loaded, (line, loaded)
"""
    python(code)


@pytest.mark.parametrize("sequential", [False, True])
@pytest.mark.parametrize(
    "spec", ["s=kll(x,k=16,seed=1)", "s=kll(x,k=16,seed=1,by=word)", "s=inversions(x)"]
)
def test_a_sketch_has_the_bytes_that_dask_gives(spec, sequential):
    run(f"build a.csv -s {spec} -o kept --block-size 4000" + " --sequential" * sequential)
    lazy = mergeable.dask.sketch(
        "a.csv", parse_plan([spec]), sequential=sequential, block_size=4000
    )
    assert mg.load("kept").serialize() == lazy.compute().serialize()


@pytest.mark.parametrize("name", ["a.csv", "a.parquet"])
@pytest.mark.parametrize("spec", ["s=kll(x,k=16,seed=1)", "s=inversions(x)"])
def test_a_table_is_the_one_that_dask_gives(name, spec):
    run(f"aggregate {name} -s {spec} --by n --by word -o cube.parquet --block-size 4000")
    lazy = mergeable.dask.aggregate(name, parse_plan([spec]), ["n", "word"], block_size=4000)
    lazy.compute().to_parquet("expected.parquet")
    ours, expected = (
        pd.read_parquet(f"{each}.parquet").sort_values(["n", "word"], ignore_index=True)
        for each in ("cube", "expected")
    )
    pd.testing.assert_frame_equal(ours, expected)


def test_results_are_merged_and_freed_as_they_come(monkeypatch):
    class Result:
        pass

    def step(*inputs):
        alive.add(result := Result())
        counts.append(len(alive))
        return result

    monkeypatch.setattr("mergeable.jobs.threads.thread_count", lambda: 1)
    alive, counts = weakref.WeakSet(), []
    graph = ThreadGraph(list(range(256)))
    last = graph.add(
        "finish", step, *graph.tree(step, graph.each("sketch", step, graph.partitions), 2)
    )
    graph.compute(last, lambda done, total: None)
    assert len(counts) == 511 and max(counts) <= 10
