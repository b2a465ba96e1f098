"""`aggregate`, `rollup` and `answer`."""

import base64
import json
import subprocess
import sys
import time
import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import mergeable as mg
from mergeable.cli import main

RANDOM = np.random.default_rng(0)
ROWS = pd.DataFrame(
    {
        "day": RANDOM.integers(1, 9, 900),
        "zip": RANDOM.choice(["10001", "SW1", "02134"], 900),
        "user": RANDOM.integers(0, 200, 900),
        "ms": RANDOM.integers(0, 999, 900),
    }
)
BUILD = "aggregate rows.csv -s users=hll(user) -s ms=kll(ms) --by day --by zip"


@pytest.fixture(autouse=True)
def rows(run):
    ROWS.to_csv("rows.csv", index=False)


@pytest.mark.parametrize(
    "out", ["cube.parquet", "cube --split-out 3", "cube --split-out 2 --workers 2"]
)
def test_build_roll_up_and_answer(run, out):
    assert json.loads(run(f"{BUILD} --json -o {out}"))["keys"] == 24
    run(f"rollup {out.split()[0]} --by zip -o zips")
    answers = json.loads(run("answer zips -q users.estimate -q worst=ms.quantile(1) --json"))
    exact = ROWS.groupby("zip").agg(
        **{"users.estimate": ("user", "nunique"), "worst": ("ms", "max")}
    )
    assert answers == exact.reset_index().to_dict("records")


def test_answers_are_printed_or_saved(run):
    run(f"{BUILD} -o cube")
    run("rollup cube -o all.parquet")
    header, _, row = run("answer all.parquet").splitlines()
    assert header.split() == ["users.estimate", "ms.quantile(0.5)"]
    assert float(row.split()[0]) == ROWS.user.nunique()
    for name, read in (("a.csv", pd.read_csv), ("a.parquet", pd.read_parquet)):
        run(f"answer cube -q n=users.bounds -o {name}")
        assert list(read(name)) == ["day", "zip", "n.lower", "n.upper"]
        assert read(name)["n.upper"].sum() == len(ROWS.drop_duplicates(["day", "zip", "user"]))


def test_a_rerun_replaces_the_table_and_a_failure_leaves_it(run, tmp_path):
    run(f"{BUILD} -o cube --split-out 3")
    run(f"{BUILD} -o cube --split-out 2")
    before = {path: path.read_bytes() for path in tmp_path.glob("cube/*")}
    assert sorted(path.name for path in before) == ["part.0.parquet", "part.1.parquet"]
    assert "'zip'" in run("aggregate rows.csv -s x=kll(zip) --by day -o cube --split-out 2", True)
    assert {path: path.read_bytes() for path in tmp_path.glob("cube/*")} == before
    assert sorted(path.name for path in tmp_path.iterdir()) == ["cube", "rows.csv"]


def test_a_killed_job_leaves_nothing_that_reads_as_a_table(run, tmp_path):
    code = """
import sys, time, mergeable.cli.tables as tables
write = tables.write_part
tables.write_part = lambda part, place: time.sleep(99) if "part.1" in place else write(part, place)
import dask; dask.config.set(num_workers=3)
import mergeable as mg
from mergeable.cli import main; main()
"""
    job = subprocess.Popen([sys.executable, "-c", code, *f"{BUILD} -o cube --split-out 3".split()])
    while job.poll() is None and not list(tmp_path.rglob("part.0.tmp")):
        time.sleep(0.05)
    assert job.poll() is None
    job.kill()
    job.wait()
    assert not list(tmp_path.rglob("*.parquet"))
    assert "no such file" in run("answer cube", True)
    assert json.loads(run(f"{BUILD} -o cube --json"))["keys"] == 24


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("rollup cube -o cube", "one of the inputs"),
        (f"{BUILD} -o other", "no part of a table"),
        (f"{BUILD} -o a.parquet --split-out 2", "name a folder"),
        ("rollup rows.csv -o b", "holds sketches"),
        ("answer cube -q users", "is no question"),
        ("answer cube -q usr.estimate", "no column 'usr'"),
        ("answer cube -q ms.quantile([0,1]) -o a.csv", "use Parquet"),
    ],
)
def test_mistakes_are_named(run, tmp_path, line, message):
    run(f"{BUILD} -o cube")
    (tmp_path / "other").mkdir()
    (tmp_path / "other" / "thesis.txt").touch()
    assert message in run(line, True)


def test_text_in_a_csv_file_is_not_run_by_a_spreadsheet(run, capsys):
    keys = ["=1+1", "@SUM(1)", "+cmd|x", " -2+3", "-5", "a=b"]
    pd.DataFrame({"=k": keys, "x": -1.5}).to_parquet("keys.parquet")
    run("aggregate keys.parquet -s x=kll(x) --by =k -o cube")
    run("answer cube -q x.max -o raw.csv --raw")
    assert sorted(pd.read_csv("raw.csv")["=k"]) == sorted(keys)
    sys.argv[1:] = ["answer", "cube", "-q", "x.max", "-o", "safe.csv"]
    with pytest.raises(SystemExit):
        main()
    assert "before 5 texts" in capsys.readouterr().err
    safe = pd.read_csv("safe.csv")
    assert set(safe["'=k"]) == {"'=1+1", "'@SUM(1)", "'+cmd|x", "' -2+3", "-5", "a=b"}
    assert safe["x.max"].tolist() == [-1.5] * 6


def test_answers_from_files_whose_columns_differ(run, tmp_path):
    cell = mg.KMV().update([1, 2]).serialize()
    (tmp_path / "cube").mkdir()
    pd.DataFrame({"k": [1], "u": [cell]}).to_parquet("cube/a.parquet")
    pd.DataFrame({"k": ["1.0"], "u": [b""], "v": [cell]}).to_parquet("cube/b.parquet")
    pd.DataFrame({"k": ["x"], "u": [base64.b64encode(cell).decode()]}).to_csv(
        "cube/c.csv", index=False
    )
    assert json.loads(run("answer cube --json")) == [
        {"k": "1", "u.estimate": 2, "v.estimate": None},
        {"k": "1.0", "u.estimate": None, "v.estimate": 2},
        {"k": "x", "u.estimate": 2, "v.estimate": None},
    ]
    assert [row["v.n"] for row in json.loads(run("answer cube -q v.n --json"))] == [None, 2, None]


def test_keys_that_are_bytes_or_uuids_stay_beside_their_answers(run):
    keys = {"digest": [b"\xff"], "id": pa.array([bytes(16)], pa.uuid())}
    pq.write_table(pa.table(keys | {"u": [mg.KMV().add(1).serialize()]}), "cube.parquet")
    run("answer cube.parquet -o out.csv")
    assert pd.read_csv("out.csv").values.tolist() == [["\\xff", str(uuid.UUID(int=0)), 1]]
