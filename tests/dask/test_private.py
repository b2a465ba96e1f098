"""What mergeable/dask/private.py relies on. A failure here means that dask has changed it."""

import re

import dask
import dask.dataframe as dd
import pandas as pd
from dask.task_spec import DataNode, Task, TaskRef
from support import ROOT

from mergeable.dask import private


def test_tuples_become_tasks():
    tasks = private.as_tasks({"a": 1, "b": (abs, "a"), "c": Task("c", abs, TaskRef("b"))})
    assert isinstance(tasks["a"], DataNode)
    assert [tasks[key].dependencies for key in "bc"] == [{"a"}, {"b"}]
    assert [private.is_repeatable(tasks[key]) for key in "abc"] == [False, True, True]


def test_a_renamed_task_reads_its_new_input():
    task = private.renamed(Task("b", abs, TaskRef("a")), "b2", {"a": "a2"})
    assert (task.key, task.dependencies) == ("b2", {"a2"})
    assert dask.get({"a2": DataNode("a2", -4), "b2": task}, "b2") == 4


def test_a_future_is_not_repeated(cluster):
    future = cluster.submit(abs, -1)
    assert not private.is_repeatable(private.as_tasks({future.key: future}).get(future.key))


def test_the_results_of_a_shuffle_are_not_repeated():
    frame = dd.from_pandas(pd.DataFrame({"k": range(9)}), npartitions=3)
    parts = frame.shuffle("k", shuffle_method="p2p").to_delayed()
    tasks = private.as_tasks(parts[0].dask)
    assert not any(private.is_repeatable(tasks[part.key]) for part in parts)


def test_the_empty_frame():
    frame = pd.DataFrame({"k": [1.5]}, pd.Index([3], name="i"))
    pd.testing.assert_frame_equal(private.empty_like(dd.from_pandas(frame)), frame[:0])


def test_no_other_file_uses_dasks_private_names():
    pattern = r"(?:from|import) (?:dask|distributed)[\w.]*(?:\._| import _)|\._meta\b|\._expr\b"
    sources = (ROOT / "mergeable").rglob("*.py")
    assert [path.name for path in sources if re.search(pattern, path.read_text())] == ["private.py"]


def test_the_files_that_a_frame_is_read_from(tmp_path):
    frame = dd.from_dict({"k": [1, 2]}, npartitions=2)
    frame.to_parquet(tmp_path)
    assert private.parquet_sources(frame) == []
    assert private.parquet_sources(dd.read_parquet(str(tmp_path)) + 1) == [([str(tmp_path)], {})]
