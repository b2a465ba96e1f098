"""Columnar files, nested fields, logs, and columns that come and go."""

import gzip
import json
import os
import pickle
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import feather, orc
from support import counts, python

import mergeable as mg
from mergeable.dask import sketch
from mergeable.files.opening import open_files
from mergeable.files.options import Options
from mergeable.files.parquet import reader as parquet
from mergeable.files.paths import find_files
from mergeable.files.reader import Request

TOP = mg.MisraGries()
RECORDS = [{"actor": {"login": "a", "org": {"id": 1}}, "n": 1}, {"actor": None, "n": 2}] * 3
TABLE = pa.Table.from_pylist(RECORDS)


def write_stream(path):
    with pa.ipc.new_stream(path, TABLE.schema) as writer:
        writer.write_table(TABLE, 2)


WRITERS = {
    "a.parquet": lambda path: pq.write_table(TABLE, path, 2),
    "a.feather": lambda path: feather.write_feather(TABLE, path, chunksize=2),
    "a.arrows": write_stream,
    "a.orc": lambda path: orc.write_table(TABLE, path),
    "a.jsonl": lambda path: path.write_text("\n".join(map(json.dumps, RECORDS))),
    "array.json": lambda path: path.write_text(json.dumps(RECORDS)),
    "indented.json": lambda path: path.write_text(json.dumps(RECORDS, indent=2), "utf-16"),
    "objects.json": lambda path: path.write_text(
        "\n".join(json.dumps(r, indent=1) for r in RECORDS)
    ),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("packed", [False, True])
def test_nested_fields_in_every_format(tmp_path, name, packed):
    WRITERS[name](path := tmp_path / name)
    if packed:
        path.write_bytes(gzip.compress(path.read_bytes()))
    result = sketch(path, TOP.on("actor.login", "Actor.org.ID", "n"), block_size=1).compute()
    assert counts(result) == {("a", 1, 1): 3, (None, None, 2): 3}
    with pytest.raises(KeyError, match=r"no column 'actor\.name'"):
        sketch(path, TOP.on("actor.name")).compute()


@pytest.mark.parametrize("write", [pq.write_table, feather.write_feather, orc.write_table])
def test_a_file_of_no_rows_states_its_types(tmp_path, write):
    (folder := tmp_path / "day=1").mkdir()
    write(TABLE[:0], str(folder / "a"))
    (folder / "b.csv").write_text("n,late\n1,2\n")
    request = Request(["N", "actor.login", "day", "late"])
    columnar, text = open_files(find_files([folder]), Options(), request)
    for reader in (columnar, pickle.loads(pickle.dumps(columnar))):
        assert reader.stated_types() == {"N": pa.int64(), "actor.login": pa.string()}
        assert reader.stated_schema() == TABLE.schema
    assert text.stated_types() is None and text.stated_schema() is None


def test_a_parquet_schema_has_all_the_metadata(tmp_path):
    with pq.ParquetWriter(tmp_path / "a.pq", TABLE.schema.with_metadata({"early": "1"})) as writer:
        writer.add_key_value_metadata({"late": "2"})
    (reader,) = open_files(find_files([tmp_path]), Options(), Request(["n"]))
    assert reader.stated_schema().metadata == {b"early": b"1", b"late": b"2"}


def test_a_large_json_array_is_read_in_blocks(read):
    content = json.dumps([{"a": i % 3, "s": '],\n"{'} for i in range(600_000)])
    assert counts(read(content, TOP.on("a"), "a.json")) == dict.fromkeys(range(3), 200_000)
    with pytest.raises(ValueError, match="cut short"):
        read(content[:-1], TOP.on("a"), "a.json")
    with pytest.raises(ValueError, match="record 2: expected one JSON object"):
        read('[{"a": 1}, 7]', TOP.on("a"), "a.json")


@pytest.mark.parametrize("fine", [[], [pd.Timestamp("2020-01-01 00:00:00.000000001")]])
def test_sparks_timestamps(tmp_path, fine):
    times = [datetime(9999, 12, 31), datetime(1, 1, 2), datetime(2020, 1, 1), None]
    for name, some in (("a", pa.array(times)), ("b", pa.array(fine, pa.timestamp("ns")))):
        pq.write_table(pa.table({"t": some}), tmp_path / name, use_deprecated_int96_timestamps=True)
    assert sketch(tmp_path, mg.KMV().on("t")).compute() == mg.KMV().update(times + fine)


def test_times_of_both_kinds_in_one_block():
    near = pd.Timestamp("2020-01-01 00:00:00.000000001")
    coarse = pa.array([near.floor("us"), datetime(9999, 12, 31)], pa.timestamp("us"))
    fine = pa.array([near.value, 5], pa.timestamp("ns"))
    assert parquet._finest(coarse, fine).to_list() == [near, datetime(9999, 12, 31)]


def test_periods_in_a_process_that_has_not_met_any(tmp_path):
    pd.DataFrame({"p": pd.period_range("2024-01", periods=1, freq="M")}).to_parquet(tmp_path / "a")
    code = "import sys, mergeable as mg; top = mg.dask.sketch(sys.argv[1], mg.MisraGries().on('p'))"
    assert (
        python(
            f"{code}; print(top.compute().top()[0].item)".replace(
                "sys.argv[1]", repr(str(tmp_path))
            )
        ).strip()
        == "2024-01"
    )


def test_a_job_does_not_import_polars(tmp_path):
    pq.write_table(pa.table({"n": range(60_000)}), tmp_path / "a")
    job = f"mg.dask.sketch({str(tmp_path)!r}, mg.KMV().on('n')).compute()"
    assert python(
        f"import sys, mergeable as mg; print({job}.n, 'polars' in sys.modules)"
    ).split() == [
        "60000",
        "False",
    ]


def edit_footer(path, old, new):
    """Make a file as another writer would, by replacing the first of some bytes in its footer."""
    data = path.read_bytes()
    start = len(data) - 8 - int.from_bytes(data[-8:-4], "little")
    assert old in data[start:-8]
    footer = data[start:-8].replace(old, new, 1)
    path.write_bytes(data[:start] + footer + len(footer).to_bytes(4, "little") + b"PAR1")


@pytest.mark.parametrize("store_schema", [True, False])
def test_a_value_is_one_item_in_large_and_small_row_groups(tmp_path, store_schema):
    kinds = [pa.date64(), pa.uint64(), pa.duration("s"), pa.time64("us")]
    kinds += [pa.timestamp(unit, zone) for unit in ("s", "ns") for zone in (None, "UTC", "+01:00")]
    columns = {str(kind): pa.array(np.full(50_001, 86_400_000)).cast(kind) for kind in kinds}
    columns["coded dates"] = columns["date64[ms]"].dictionary_encode()
    pq.write_table(pa.table(columns), tmp_path / "a", 50_000, store_schema=store_schema)
    plan = mg.Bundle(**{name: TOP.on(name) for name in columns})
    result = sketch(tmp_path, plan).compute()
    for name, truth in plan.update(pq.read_table(tmp_path / "a")).items():
        assert counts(result[name]) == counts(truth), name
        assert list(counts(truth).values()) == [50_001]


def test_a_legacy_timestamp_is_an_instant_in_every_row_group(tmp_path):
    table = pa.table({"t": pa.array(np.zeros(50_001, np.int64), pa.timestamp("us", "UTC"))})
    pq.write_table(table, path := tmp_path / "a", 50_000, store_schema=False)
    converted_type, logical_type = bytes.fromhex("2514"), bytes.fromhex("4c8c111c2c00000000")
    edit_footer(path, converted_type + logical_type, converted_type)
    assert counts(sketch(path, TOP).compute()) == {datetime(1970, 1, 1, tzinfo=UTC): 50_001}


def test_the_row_groups_count_where_the_footers_total_is_wrong(tmp_path):
    pq.write_table(pa.table({"a": np.arange(100_000) // 50_000}), path := tmp_path / "a", 50_000)
    edit_footer(path, bytes.fromhex("16c09a0c"), bytes.fromhex("16a08d06"))
    assert pq.read_metadata(path).num_rows == 50_000
    assert counts(sketch(path, TOP).compute()) == {0: 50_000, 1: 50_000}


@pytest.mark.parametrize("name", ["a.parquet", "a.jsonl"])
@pytest.mark.parametrize("zips", [["10001", "02134"], ["10001", 5], ["02134", "x"]])
def test_a_note_says_where_strings_count_as_numbers(tmp_path, caplog, name, zips):
    if name == "a.jsonl":
        (tmp_path / name).write_text("\n".join(json.dumps({"zip": each}) for each in zips))
    else:
        pq.write_table(pa.table({"zip": list(map(str, zips))}), tmp_path / name)
    sketch(tmp_path, mg.KMV().on("zip"), types={"zip": "text"}).compute()
    assert not caplog.text
    sketch(tmp_path, mg.KMV().on("zip")).compute()
    assert ("types={'zip': 'text'}" in caplog.text) == ("10001" in zips)


@pytest.mark.parametrize("method", ["to_parquet", "to_csv", "to_json"])
def test_a_column_that_comes_later_is_null_before(tmp_path, caplog, method):
    options = {"orient": "records", "lines": True} if method == "to_json" else {"index": False}
    for day, frame in enumerate([{"a": [1], "b": [2]}, {"c": ["x"], "a": [3], "b": [4]}]):
        getattr(pd.DataFrame(frame), method)(tmp_path / f"{day}.{method[3:]}", **options)
    result = sketch(tmp_path, TOP.on("c"), types={"c": "text"}).compute()
    assert (counts(result), result.nulls) == ({"x": 1}, 1)
    assert "column 'c' is missing from 1 of 2 files" in caplog.text
    assert counts(sketch(tmp_path, TOP).compute()) == {(1, 2, None): 1, (3, 4, "x"): 1}
    with pytest.raises(KeyError, match="no column 'd'"):
        sketch(tmp_path, TOP.on("a", "d")).compute()


LOG = (
    '192.0.2.1 - - [17/May/2015:10:05:03 +0000] "GET /a?b HTTP/1.1" 200 20 "-" "curl/7 \\"x\\""\n'
    '192.0.2.2 - ann lee [17/May/2015:12:05:04 +0200] "-" 408 -\n'
)


def test_an_access_log(read):
    fields = counts(read(LOG, TOP.on("user", "path", "status", "bytes", "agent"), "access.log"))
    assert set(fields) == {
        (None, "/a?b", 200, 20, r"curl/7 \"x\""),
        ("ann lee", None, 408, None, None),
    }
    assert read(LOG, mg.KLL().on("time"), "log").max == datetime(2015, 5, 17, 10, 5, 4, tzinfo=UTC)
    assert set(counts(read(LOG, TOP.on("line"), "access.log"))) == set(LOG.splitlines())
    with pytest.raises(ValueError, match="line 3: 'oops' is no entry"):
        read(LOG + "oops\n", TOP.on("ip"), "access.log")


@pytest.mark.parametrize("method", ["to_parquet", "to_csv"])
def test_a_file_that_changes_after_the_graph_is_built(tmp_path, method):
    def write(frame, **options):
        getattr(pd.DataFrame(frame), method)(tmp_path / f"a.{method[3:]}", index=False, **options)

    write({"a": range(200), "b": 0}, **({"row_group_size": 50} if method == "to_parquet" else {}))
    whole, divided = (sketch(tmp_path, mg.KMV().on("a"), block_size=size) for size in (2**20, 100))
    write({"b": 0, "a": range(1000)})
    assert whole.compute().estimate() == 1000
    with pytest.raises(ValueError, match=rf"a\.{method[3:]}: the file has changed"):
        divided.compute()


def test_a_log_may_grow_meanwhile(tmp_path):
    (path := tmp_path / "a.txt").write_text("word\n" * 100)
    divided = sketch(path, TOP, block_size=100)
    with path.open("a") as file:
        file.write("more\n")
    os.utime(path, (1, 1))
    assert counts(divided.compute()) == {"word": 100}


def test_a_field_that_is_like_a_missing_columns_name_is_no_header(tmp_path):
    (tmp_path / "1.csv").write_text("id,status\n1,ok\n2,error\n3,ok\n")
    (tmp_path / "2.csv").write_text("id,status,error\n5,error,boom\n")
    result = sketch(tmp_path, TOP.on("error")).compute()
    assert (counts(result), result.nulls) == ({"boom": 1}, 3)


def test_files_with_no_rows_or_no_columns(tmp_path):
    pq.write_table(pa.table({"a": [1]}), tmp_path / "a.parquet")
    pq.write_table(pa.table({}), tmp_path / "b.parquet")
    (tmp_path / "c.csv").write_text("a,c\n")
    (tmp_path / "d.csv").touch()
    lazy = sketch(tmp_path, TOP.on("a", "c"))
    assert counts(lazy.compute()) == {(1, None): 1}
    (tmp_path / "d.csv").write_text("a\n2\n")
    assert counts(lazy.compute()) == {(1, None): 1, (2, None): 1}
