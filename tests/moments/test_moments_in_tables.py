"""`Moments` for many groups at once, on dask and in the command, and the note that names it."""

import json
import sys
from datetime import date, time, timedelta
from decimal import Decimal
from unittest import mock

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import mergeable as mg
from mergeable import dask as lazy
from mergeable import tables
from mergeable.cli import main

QUERIES = ["count", "sum", "mean", "variance", "std", "min", "max"]
CENTS = pa.decimal128(38, 2)
PARIS = pa.timestamp("us", "Europe/Paris")
FLOAT = pa.float64()

# Each has two values, their type, and the types of the sum, the mean, the std and the extremes.
TYPES = [
    ([1, 2], pa.int8(), pa.int64(), FLOAT, FLOAT, pa.int64()),
    ([True, False], pa.bool_(), pa.int64(), FLOAT, FLOAT, pa.int64()),
    ([1, 2], pa.float32(), FLOAT, FLOAT, FLOAT, FLOAT),
    ([1, 2], pa.decimal128(9, 2), CENTS, FLOAT, FLOAT, CENTS),
    ([1, 2], *[pa.duration("ns")] * 5),
    ([1, 2], pa.duration("s"), *[pa.duration("us")] * 4),
    ([1, 2], PARIS, None, PARIS, pa.duration("us"), PARIS),
    ([date.min, date.max], pa.date32(), None, pa.timestamp("us"), pa.duration("us"), pa.date32()),
    (
        [time(1), time(2)],
        pa.time64("us"),
        None,
        pa.time64("us"),
        pa.duration("us"),
        pa.time64("us"),
    ),
]


def command(*words):
    arguments = ["mergeable", *map(str, words)]
    with mock.patch.object(sys, "argv", arguments), pytest.raises(SystemExit) as stop:
        main()
    assert not stop.value.code


@pytest.mark.parametrize("dtype", ["float64", "Int64"])
def test_groups_answer_as_pandas_does(dtype):
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"k": random.zipf(1.5, 200_000) % 5000})
    rows["x"] = pd.Series(random.integers(-999, 999, len(rows)), dtype=dtype)
    rows["x"] = rows["x"].mask(random.random(len(rows)) < 0.3)
    grouped = mg.Moments().on("x", by="k").update(rows)
    cells = tables.aggregate(rows, mg.Moments().on("x"), "k")["sketch"]
    for query in QUERIES:
        exact = rows.groupby("k")["x"].agg("var" if query == "variance" else query).astype(float)
        np.testing.assert_allclose(grouped.to_pandas(query), exact, 1e-9, 1e-12)
        np.testing.assert_allclose(tables.query(cells, query).to_pandas(), exact, 1e-9, 1e-12)


@pytest.mark.parametrize("case", TYPES, ids=lambda case: str(case[1]))
def test_each_answer_has_its_type_even_beside_an_empty_group(case):
    values, kind, total, mean, std, extreme = case
    rows = pa.table({"k": [1, 1, 2], "x": pa.array([*values, None], kind)})
    cells = tables.aggregate(rows, mg.Moments().on("x"), "k")["sketch"]
    expected = {"count": pa.int64(), "sum": total, "mean": mean, "std": std, "min": extreme}
    full = mg.deserialize(cells[0].as_py())
    for query, wanted in expected.items():
        if wanted is not None:
            answers = tables.query(cells, query)
            assert answers.type == wanted
            assert answers[0].as_py() == (full.std() if query == "std" else getattr(full, query))
            assert answers[1].is_valid == (query in ("count", "sum"))
    assert tables.query(cells, "max")[0].as_py() == max(rows["x"][:2].to_pylist())


@pytest.mark.parametrize("case", TYPES[2:6], ids=lambda case: str(case[1]))
def test_lazy_answers_have_the_promised_dtype(case, tmp_path):
    """One partition has only a group without values."""
    values, kind, total, *_ = case
    rows = pa.table({"k": [1, 1, 2], "x": pa.array([*values, None], kind)})
    frame = dd.from_pandas(rows.to_pandas(types_mapper=pd.ArrowDtype), 1)
    cells = lazy.aggregate(frame, mg.Moments().on("x"), "k")["sketch"]
    cells = dd.concat([cells.loc[:0], cells.loc[1:]])
    answers = {query: cells.sketch.query(query) for query in ("count", "sum", "mean", "max")}
    parts = dd.compute(*(each.to_delayed() for each in answers.values()), scheduler="sync")
    for promised, found in zip(answers.values(), parts, strict=True):
        assert [part.dtype for part in found] == [promised.dtype] * 2
    answers["sum"].to_frame().to_parquet(tmp_path, compute_kwargs={"scheduler": "sync"})
    assert pq.read_table(tmp_path)["sketch"].type == total


def test_sums_of_several_types_in_one_column(monkeypatch):
    def sums(*groups):
        cells = [mg.Moments().update(values).serialize() for values in groups]
        return tables.query(cells, "sum").to_pylist()

    for most_cells in 1, 10:
        monkeypatch.setattr("mergeable.tables.cells.MOST_CELLS", most_cells)
        assert sums([2**64 - 1] * 2, [-1], []) == [2**65 - 2, -1, 0]
        assert sums([Decimal("0.1")], [Decimal("0.25")], [3]) == [Decimal("0.1"), 0.25, 3]
        assert sums([10**50], [1]) == [10**50, 1]
        assert sums([0.5], [2**60 + 1], [Decimal("0.25")]) == [0.5, 2**60, 0.25]
        assert sums([], [timedelta(1)]) == [timedelta(0), timedelta(1)]
        with pytest.raises(TypeError):
            sums([1], [timedelta(1)])


def test_a_large_integer_beside_an_empty_group_keeps_its_digits():
    grouped = mg.Grouped(mg.Moments()).update([2**60 + 1, None], by=["a", "b"])
    assert int(grouped.to_pandas("max")["a"]) == grouped.to_pandas("sum")["a"] == 2**60 + 1


def test_a_store_refuses_values_of_another_kind(tmp_path):
    store = mg.store.Store.create(tmp_path / "cube", mg.Bundle(x=mg.Moments().on("x")), by="k")
    store.put("integers", pa.table({"k": [1], "x": [2]}))
    store.put("floats", pa.table({"k": [1], "x": [0.5]}))
    with pytest.raises(mg.IncompatibleError, match="numbers together with durations"):
        store.put("durations", pa.table({"k": [2], "x": [timedelta(1)]}))
    assert store.table()["x"].sketch.query("sum").compute().tolist() == [2.5]


def test_the_command(tmp_path, capsys):
    def printed(*words):
        command(*words, "--json")
        return json.loads(capsys.readouterr().out)

    (rows := tmp_path / "rows.csv").write_text("k,x,w\na,1,1\na,4,2\nb,,1\n")
    stored = tmp_path / "x.sketch"
    printed("build", rows, "-s", "x=moments(x, weights=w)", "-o", stored)
    assert printed("show", stored)["x"].items() >= {"count": 3, "sum": 9, "max": 4}.items()
    assert printed("query", stored, "x", "count") == 3
    assert printed("query", stored, "x", "variance", "0") == pytest.approx(2)
    printed("aggregate", rows, "-s", "x=moments(x)", "--by", "k", "-o", tmp_path / "cube")
    assert printed("answer", tmp_path / "cube") == [{"k": "a", "x.sum": 5}, {"k": "b", "x.sum": 0}]
    times = tables.aggregate({"k": [1], "t": [date(2024, 1, 2)]}, mg.Moments().on("t"), "k")
    pq.write_table(times, tmp_path / "times.parquet")
    assert printed("answer", tmp_path / "times.parquet") == [{"k": 1, "sketch.max": "2024-01-02"}]
    spreads = printed("answer", tmp_path / "cube", "-q", "std=x.std(0)")
    assert [row["std"] for row in spreads] == [1.5, None]


def cube(before, after):
    """A table by shop and country, with more columns before and after its cells."""
    keys = {"shop": [1, 2], "country": ["de", "de"]}
    return pa.table(keys | before | {"users": [mg.KMV().add(1).serialize()] * 2} | after)


def notes_by_route(table, folder, caplog, capsys, columns=None):
    """What each way to roll a table up says."""
    pq.write_table(table, path := folder / "cube.parquet", row_group_size=1)
    frame = dd.from_pandas(table.to_pandas(types_mapper=pd.ArrowDtype), 2)
    for roll_up in [
        lambda: tables.rollup(table, "country", columns),
        lambda: tables.rollup(table.to_pandas(), "country", columns),
        lambda: tables.rollup(table.to_pylist(), "country", columns),
        lambda: lazy.rollup(frame, "country", columns).compute(scheduler="sync"),
        lambda: lazy.rollup(str(path), "country", columns).compute(scheduler="sync"),
    ]:
        caplog.clear()
        roll_up()
        yield caplog.messages
    flags = ["--column", columns] if columns else []
    command("rollup", path, "--by", "country", *flags, "-o", folder / "out.parquet")
    yield capsys.readouterr().err.splitlines()


def test_measures_that_a_roll_up_drops_get_one_note(tmp_path, caplog, capsys):
    table = cube({"spend": [0.5, 1.0], "row_count": [3, 4]}, {"clicks": [1, 2], "note": ["1", "2"]})
    for (note,) in notes_by_route(table, tmp_path, caplog, capsys):
        assert "leaves out 'spend', 'row_count', 'clicks'. " in note and "Moments()" in note
    assert not any(notes_by_route(table, tmp_path, caplog, capsys, columns="users"))


def test_keys_that_are_rolled_up_get_no_note(tmp_path, caplog, capsys):
    table = cube({"userId": [1.0, None], "paid": [True, False]}, {"month": [1, 2]})
    assert not any(notes_by_route(table, tmp_path, caplog, capsys))
    pq.write_to_dataset(table, folder := tmp_path / "shops", partition_cols=["shop"])
    lazy.rollup(str(folder), "country")
    lazy.rollup(dd.read_parquet(folder, dtype_backend="pyarrow"), "country")
    tables.rollup(pq.read_table(folder), "country")
    assert not caplog.messages


def test_answers_by_key_follow_later_updates_and_share_no_name():
    grouped = mg.Grouped(mg.Moments()).update([1], by=["b"])
    grouped.to_pandas("sum").index.name = "renamed"
    assert grouped.to_pandas("sum").index.name is None
    assert grouped.update([2], by=["a"]).to_pandas("sum").to_dict() == {"a": 2, "b": 1}
    grouped.merge(grouped.empty().update([3], by=["c"]))
    assert grouped.to_pandas("max").to_dict() == {"a": 2, "b": 1, "c": 3}
