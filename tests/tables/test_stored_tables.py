"""Sketch tables that have been stored, exported, or built in several partitions."""

import base64
import json
import re
from datetime import datetime

import dask
import dask.bag as db
import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import mergeable as mg
from mergeable import tables
from mergeable.dask import aggregate, rollup

USERS = mg.Bundle(u=mg.KMV().on("u"))


def lazy(**columns):
    return dd.from_dict(columns, npartitions=2)


def cell(*values):
    return mg.KMV().update(list(values)).serialize()


def estimates(table, key="k", column="u", query="estimate"):
    if isinstance(table, dd.DataFrame):
        table = pa.Table.from_pandas(table.compute())
    keys = table[key].to_pylist()
    assert len(set(keys)) == len(keys)
    return dict(zip(keys, tables.query(table[column], query).to_pylist(), strict=True))


def store(folder, *parts):
    for index, part in enumerate(parts):
        pq.write_table(pa.table(part), folder / f"{index:02}.parquet")
    return str(folder)


@pytest.mark.filterwarnings("ignore::mergeable.ClockWarning")
@pytest.mark.parametrize("split_out", [1, 2, 8])
@pytest.mark.parametrize("repeats", [1, 50], ids=["rows are sent", "sketches are sent"])
@pytest.mark.parametrize(
    ("sketch", "query", "early"),
    [
        (mg.Windowed(mg.HyperLogLog(), 60, 10), "current.estimate", 0),
        (mg.Decayed(mg.CountMin(), 100), "total", 0.5**10 + 0.5**9.99),
        (mg.PrioritySample(3, 60), "sample", []),
    ],
    ids=["window", "decay", "sampler"],
)
def test_a_key_ages_with_the_whole_table(sketch, query, early, repeats, split_out):
    rows = pd.DataFrame({"k": list("aabb"), "u": [1, 2, 3, 4], "t": [1, 2, 1000, 1001]})
    rows = rows.loc[rows.index.repeat(repeats)].reset_index(drop=True)
    cube = aggregate(dd.from_pandas(rows, 2), sketch.on("u", at="t"), "k", split_out=split_out)
    assert estimates(cube, "k", "sketch", query)["a"] == pytest.approx(early * repeats)


def test_windows_that_count_rows_keep_their_own_clocks():
    plan = mg.Windowed(mg.KMV(), 4, 2).on("u")
    cube = aggregate(lazy(k=["a"] * 2 + ["b"] * 20, u=range(22)), plan, "k", split_out=2)
    assert estimates(cube, "k", "sketch", "now") == {"a": 2, "b": 20}


@pytest.mark.parametrize("split_out", [1, 8])
@pytest.mark.parametrize("keys", [["1", 1], [1, "1"]])
def test_a_number_never_turns_into_a_second_row_of_the_same_text(keys, split_out):
    records = db.from_sequence([{"k": key, "u": 1} for key in keys], npartitions=2)
    with pytest.raises(TypeError, match="'k' has values that do not fit"):
        aggregate(records, USERS, "k", split_out=split_out).compute()


@pytest.mark.parametrize("split_out", [1, 8])
def test_a_key_that_is_text_in_one_file_is_text_in_all(tmp_path, split_out):
    store(tmp_path, {"k": [1, 2], "u": [1, 2]}, {"k": ["1", "1.0"], "u": [3, 4]})
    (tmp_path / "more.csv").write_text("k,u\n1.0,5\nx,6\n")
    cube = aggregate(str(tmp_path), USERS, "k", split_out=split_out)
    assert estimates(cube) == {"1": 2, "1.0": 2, "2": 1, "x": 1}


def test_stored_keys_are_not_guessed_again(tmp_path):
    aggregate(lazy(k=["1", "1.0", "2.0"], u=[1, 2, 3]), USERS, "k").to_parquet(tmp_path)
    assert estimates(rollup(str(tmp_path), "k")) == {"1": 1, "1.0": 1, "2.0": 1}


def test_folders_that_are_not_all_numbers_are_text(tmp_path):
    cube = aggregate(lazy(k=["1", "1.0", "x"], u=[1, 2, 3]), USERS, "k")
    cube.to_parquet(tmp_path, partition_on="k")
    assert estimates(rollup(str(tmp_path), "k")) == {"1": 1, "1.0": 1, "x": 1}


def test_a_key_is_as_wide_as_its_widest_file(tmp_path):
    narrow = {"k": pa.array([1], pa.int8()), "u": [cell(1)]}
    empty = {"k": pa.array([], pa.string()), "u": pa.array([], pa.binary())}
    folder = store(tmp_path, empty, narrow, {"k": [2**40], "u": [cell(2)]})
    assert estimates(rollup(folder, "k")) == {1: 1, 2**40: 1}


@pytest.mark.parametrize("columns", [None, "u"])
def test_a_table_that_is_mostly_empty_files(tmp_path, columns):
    aggregate(lazy(k=[5, 5], u=[1, 2]), USERS, "k", split_out=32).to_parquet(tmp_path)
    assert estimates(rollup(str(tmp_path), "k", columns)) == {5: 2}


def test_a_key_that_is_null_in_many_partitions_keeps_its_type():
    records = db.from_sequence([{"k": None, "u": 1}] * 20 + [{"k": 5, "u": 2}], npartitions=21)
    assert estimates(aggregate(records, USERS, "k")) == {None: 1, 5: 1}


OLD, NEW = {"k": [1], "u": [cell(1)]}, {"k": [2], "u": [cell(2)], "v": [cell(1, 2)]}


@pytest.mark.parametrize("split_out", [1, 3])
def test_a_column_that_a_later_file_adds(tmp_path, split_out):
    table = rollup(store(tmp_path, *[OLD] * 12, NEW), "k", split_out=split_out)
    assert estimates(table, column="v") == {1: None, 2: 2}


def test_a_column_that_some_batches_lack(caplog):
    batches = [dask.delayed(pa.table)(part) for part in (OLD, NEW)]
    assert estimates(rollup(batches[::-1], "k"), column="v") == {1: None, 2: 2}
    assert estimates(rollup(batches, "k", ["u", "v"]), column="v") == {1: None, 2: 2}
    assert not caplog.text
    assert list(rollup(batches, "k").compute()) == ["k", "u"]
    assert "'v' is left out" in caplog.text
    with pytest.raises(KeyError, match="no column 'w'"):
        rollup(batches, "k", ["u", "w"], split_out=2).compute()


def test_a_field_that_late_records_add():
    old, new = ({name: values[0] for name, values in part.items()} for part in (OLD, NEW))
    records = iter([old | {"u": None}] * 2**18 + [new])
    assert estimates(tables.rollup(records, "k", ["u", "v"]), column="v") == {1: None, 2: 2}
    assert estimates(tables.rollup([old, new], "k"), column="v") == {1: None, 2: 2}


@pytest.mark.parametrize("read", [str, dd.read_parquet])
def test_the_parts_of_an_earlier_run_are_noticed(tmp_path, read):
    def write(split_out, **options):
        rows = lazy(k=range(50), u=range(50))
        aggregate(rows, USERS, "k", split_out=split_out).to_parquet(tmp_path, **options)

    def total():
        return rollup(read(tmp_path))["u"].sketch.query("n").compute().item()

    write(8)
    write(2)
    with pytest.raises(ValueError, match="overwrite=True"):
        total()
    write(2, overwrite=True)
    assert total() == 50
    write(8)
    assert total() == 50
    write(3, append=True, ignore_divisions=True)
    assert total() == 100


def test_no_rows_without_keys_make_one_row():
    none = tables.aggregate({"k": [1], "u": [1]}, USERS, "k")[:0]
    frame = dd.from_pandas(none.to_pandas(), 1)
    for table in (none, none.to_reader(), duckdb.from_arrow(none)):
        assert tables.rollup(table).to_pylist() == [{"u": None}]
    assert tables.rollup(none.to_reader(), "k").schema.types == none.schema.types
    assert tables.query(tables.aggregate({"u": []}, USERS, None)["u"], "n").to_pylist() == [0]
    for split_out in (1, 3):
        table = rollup(frame, split_out=split_out)
        assert table.npartitions == split_out
        assert table.compute()["u"].isna().tolist() == [True]
        counts = aggregate(frame, USERS, None, split_out=split_out)["u"].sketch.query("n")
        assert counts.compute().tolist() == [0]


def test_a_cell_of_no_bytes_is_a_null():
    table = {"k": [1, 1, 2], "u": [b"", cell(1, 2), b""]}
    assert estimates(tables.rollup(table, "k")) == {1: 2, 2: None}
    assert tables.query(["", None], "n").to_pylist() == [None, None]
    assert tables.query(tables.combine([b""], [cell(1)], "|"), "n").to_pylist() == [1]
    assert tables.import_cells([b""], "kll:float64").to_pylist() == [None]


NOTATIONS = {
    "base64": lambda data: base64.b64encode(data).decode(),
    "base64 as bytes": base64.b64encode,
    "wrapped": lambda data: base64.encodebytes(data).decode(),
    "for URLs": lambda data: base64.urlsafe_b64encode(data).decode().rstrip("="),
    "hexadecimal": lambda data: data.hex().upper(),
    "PostgreSQL": lambda data: "\\x" + data.hex(),
    "DuckDB": lambda data: duckdb.sql("select ?::varchar", params=[data]).fetchall()[0][0],
}


@pytest.mark.parametrize("written", NOTATIONS.values(), ids=NOTATIONS)
def test_cells_as_text(written):
    cube = tables.aggregate({"k": np.arange(90) ** 2 % 31, "u": np.arange(90)}, USERS, "k")
    texts = [written(data) for data in cube["u"].to_pylist()]
    assert tables.rollup({"k": cube["k"], "u": texts}, "k") == cube
    assert mg.deserialize(texts[0]) == mg.deserialize(cube["u"][0].as_py())
    theirs = tables.export_cells([mg.KLL().update([1.5]).serialize()], "kll:float64")
    ours = tables.import_cells([written(theirs[0].as_py()), None], "kll:float64")
    assert tables.query(ours, "max").to_pylist() == [1.5, None]


@pytest.mark.parametrize("name", ["cube.csv", "cube.json"])
@pytest.mark.parametrize("column", ["to_base64(u)", "u"])
def test_a_table_that_duckdb_has_exported(tmp_path, name, column):
    cube = pa.table({"k": ["a", "a", "b"], "u": [None, cell(1, 2), cell(3)]})
    duckdb.register("exported", cube)
    duckdb.sql(f"copy (select k, {column} as u from exported) to '{tmp_path / name}'")
    assert estimates(rollup(str(tmp_path / name), "k")) == {"a": 2, "b": 1}


def test_text_that_is_no_cell_is_named():
    with pytest.raises(TypeError, match=r"row 1: .*not str 'a, b'"):
        tables.query([cell(1), "a, b"], "n")
    with pytest.raises(mg.FormatError, match=r"row 0.*checksum"):
        tables.query([base64.b64encode(cell(1)[:-1])], "n")


ASKED = mg.Bundle(
    u=mg.KMV().on("u"),
    top=mg.MisraGries().on("page"),
    ms=mg.KLL().on("u"),
    when=mg.KLL().on("t"),
    counts=mg.CountMin().on("page"),
    rows=mg.Reservoir(1, seed=0).on("u"),
)
QUESTIONS = [
    ("u", "bounds"),
    ("top", "top", 2),
    ("top", "bounds", "/"),
    ("ms", "quantile", [0.5, 0.9]),
    ("ms", "quantile", 0.5),
    ("when", "max"),
    ("counts", "estimate", ["/", "/x"]),
    ("rows", "sample"),
]


def visits():
    times = [datetime(2024, 1, day) for day in (1, 2, 3)]
    return lazy(k=[1, 1, 2], u=[1, 2, 3], page=["/", "/", None], t=times)


@pytest.mark.parametrize("question", QUESTIONS, ids=str)
@pytest.mark.parametrize("source", ["aggregate", "rollup", "read_parquet", "path", "records"])
def test_lazy_answers_know_their_type(tmp_path, source, question):
    rows = visits().to_bag(format="dict") if source == "records" else visits()
    cube = aggregate(rows, ASKED, "k", split_out=4)
    if source in ("read_parquet", "path"):
        cube.to_parquet(tmp_path / "cube")
        cube = rollup(tmp_path / "cube", "k") if source == "path" else dd.read_parquet(tmp_path)
    cube = rollup(cube, "k", split_out=3) if source == "rollup" else cube
    column, *query = question
    cube[column].sketch.query(*query).to_frame().to_parquet(tmp_path / "out", write_index=False)
    expected = tables.query(cube[column].compute(), *query)
    assert pq.read_table(tmp_path / "out")[column].to_pylist() == expected.to_pylist()


@pytest.mark.parametrize("question", QUESTIONS, ids=str)
def test_a_question_for_a_lazy_table_computes_nothing(question):
    def refuse(*arguments, **options):
        raise AssertionError("something was computed")

    column, *query = question
    with dask.config.set(scheduler=refuse):
        cube = rollup(aggregate(visits(), ASKED, ["k", "t"]), "k")
        answers = cube[cube["k"] > 0][column].sketch.query(*query)
    assert answers.dtype == answers.compute().dtype


def test_what_a_lazy_table_carries_is_not_stored(tmp_path):
    aggregate(visits(), ASKED, "k").to_parquet(tmp_path)
    attributes = pq.read_schema(tmp_path / "part.0.parquet").pandas_metadata["attributes"]
    assert re.fullmatch(r'{"mergeable": {"run": "\w+", "part": 0}}', json.dumps(attributes))
