"""Foreign cells in tables, on dask and from the command line. Spark wrote spark.parquet: a row
for each `size`, with sketches of a null and the integers from 1 to that.
"""

import json
from pathlib import Path

import dask.dataframe as dd
import datasketches as ds
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import mergeable as mg
import mergeable.dask
from mergeable import tables
from mergeable.cli import main
from mergeable.interop import from_kll, from_otlp, read_puffin, to_hll, to_otlp
from mergeable.interop.formats import cell_format

PATH = Path(__file__).with_name("spark.parquet")
SPARK = pq.read_table(PATH)
SIZES = [0, 1, 30, 5000]
FORMATS = {
    **{name: f"kll:{name}" for name in ("int64", "float32", "float64")},
    "top": "spark-top-k:int64",
    "top_text": "spark-top-k:str",
}
PLANS = {
    "hll": mg.HyperLogLog(8, hash="datasketches").on("x"),
    "hll:hash=datasketches-utf16": mg.HyperLogLog(5, hash="datasketches-utf16").on("text"),
    "theta:k=16": mg.KMV(16, hash="datasketches").on("x"),
    "iceberg:long:k=16": mg.KMV(16, hash="iceberg").on("x"),
    "kll:int64": mg.KLL(8).on("x"),
    "kll:int32": mg.KLL(8).on("x"),
    "kll:float32": mg.KLL().on("x"),
    "frequent-items:str:k=9": mg.MisraGries(9).on("text"),
    "spark-top-k:int64": mg.MisraGries(6).on("x"),
    "otlp": mg.DDSketch().on("x"),
}


def answers(cells, *question):
    return tables.query(cells, *question).to_pylist()


def test_sparks_cells_answer():
    for name in "hll", "hll_text", "theta":
        assert answers(SPARK[name], "estimate") == pytest.approx(SIZES, rel=0.03)
    for name in "int64", "float32", "float64":
        cells = tables.import_cells(SPARK[name], FORMATS[name])
        assert answers(cells, "n") == SIZES and answers(cells, "max") == [None, *SIZES[1:]]
    for name, item in ("top", 1), ("top_text", "1"):
        cells = tables.import_cells(SPARK[name], FORMATS[name])
        assert answers(cells, "estimate", item) == [0, 1, 1, 100]
        assert answers(cells, "nulls") == [1] * 4


def test_sparks_structs_of_top_items(run):
    format, structs = (
        FORMATS["top"],
        pa.concat_arrays([*SPARK["top"].chunks, pa.nulls(1, SPARK["top"].type)]),
    )
    assert answers(tables.import_cells(structs, format), "total") == [*SIZES, None]
    assert structs.to_pandas().sketch.import_cells(format).sketch.query("total")[3] == 5000
    total = tables.rollup(SPARK.select(["top"]), formats={"top": format})
    assert answers(total["top"], "total") == [sum(SIZES)]
    run(f"rollup SPARK --column top --from top={format} -o total.parquet")
    assert pq.read_table("total.parquet")["top"] == total["top"]
    rows = run(f"answer SPARK --from top={format} -q top.total")
    assert [row["top.total"] for row in rows] == SIZES


def test_integers_that_one_partition_has_as_floats(tmp_path):
    pq.write_table(pa.table({"id": range(999)}), tmp_path / "a.parquet")
    pq.write_table(pa.table({"id": [None, *range(999)]}), tmp_path / "b.parquet")
    frame = dd.read_parquet(tmp_path)
    for blank in mg.KMV(hash="datasketches"), mg.KMV(hash="iceberg"):
        for data, plan in (frame["id"], blank), (frame, blank.on("id")):
            total = mergeable.dask.sketch(data, plan).compute()
            assert (total | blank.copy().update(range(999))).estimate() == 999


def test_a_files_strings_stay_strings_with_no_note(tmp_path, caplog):
    pq.write_table(pa.table({"zip": ["10001"]}), path := tmp_path / "a.parquet")
    blank = mg.HyperLogLog(hash="datasketches")
    assert mergeable.dask.sketch(path, blank.on("zip")).compute() == blank.update(["10001"])
    assert not caplog.records


def test_sparks_cells_and_ours_count_a_value_once():
    xs = {"size": np.repeat(SIZES, SIZES), "x": np.concatenate([np.arange(n) + 1 for n in SIZES])}
    plan = mg.Bundle(
        hll=mg.HyperLogLog(12, hash="datasketches").on("x"),
        theta=mg.KMV(hash="datasketches").on("x"),
        int64=mg.KLL().on("x"),
    )
    ours = tables.aggregate(xs, plan, "size")
    stacked = pa.concat_tables([SPARK.select(ours.column_names).cast(ours.schema), ours])
    both = tables.rollup(stacked, "size", formats={"int64": "kll:int64"})[1:]
    assert tables.export_cells(both["hll"], "hll") == tables.export_cells(ours["hll"], "hll")
    assert answers(both["theta"], "estimate") == pytest.approx(
        answers(ours["theta"], "estimate"), 1e-3
    )
    assert answers(both["int64"], "n") == [2, 60, 10_000]
    assert answers(tables.combine(SPARK["theta"][1:], ours["theta"], "-"), "estimate") == [0] * 3


@pytest.mark.filterwarnings("ignore:a MisraGries has no item")
@pytest.mark.parametrize("format", PLANS)
def test_a_column_is_as_each_of_its_cells(format, monkeypatch):
    monkeypatch.setattr("mergeable.tables.cells.MOST_CELLS", 7)
    random = np.random.default_rng(0)
    x = pd.array(random.zipf(1.1, 4000) % 999 - 9, "Int64")
    x[(keys := np.minimum(random.zipf(1.4, 4000), 40)) % 9 == 0] = None
    rows = {"key": keys, "x": x, "text": x.astype("string")}
    cells = [None, *tables.aggregate(rows, PLANS[format], "key")["sketch"].to_pylist(), None]
    foreign, lone = tables.export_cells(cells, format), cell_format(format)
    assert foreign.to_pylist() == [cell and lone.dump(mg.deserialize(cell)) for cell in cells]
    mixed = [*foreign.to_pylist(), cells[1], mg.deserialize(cells[2]).serialize()]
    back = [
        cell and mg.deserialize(cell) for cell in tables.import_cells(mixed, format).to_pylist()
    ]
    assert back[:-2] == [blob if blob is None else lone.load(blob) for blob in mixed[:-2]]
    assert back[-2:] == list(map(mg.deserialize, cells[1:3]))
    for before, after in zip(map(mg.deserialize, cells[1:-1]), back[1:-3], strict=True):
        assert (before + after).n >= before.n  # so the parameters came back too
    for nothing in pa.array([], pa.binary()), pa.nulls(2, pa.binary()):
        assert (
            tables.export_cells(nothing, format) == tables.import_cells(nothing, format) == nothing
        )


def test_cells_of_unequal_parameters_in_one_column():
    sketches = [mg.HyperLogLog(p, hash="datasketches").update(range(99)) for p in (12, 5, 12, 9)]
    blobs = tables.export_cells([sketch.serialize() for sketch in sketches], "hll")
    assert blobs.to_pylist() == list(map(to_hll, sketches))
    assert answers(blobs, "precision") == [12, 5, 12, 9]


def test_errors_name_the_place_and_the_remedy():
    good, own = SPARK["hll"][2].as_py(), mg.HyperLogLog(12).update([1]).serialize()
    for attempt, error, message in [
        (lambda: tables.rollup(SPARK), mg.FormatError, "column 'int64', row 0: .*kll:int64"),
        (lambda: answers(SPARK["top_text"], "top"), mg.FormatError, "row 0: .*frequent-items:str"),
        (lambda: answers([good, good[:-1]], "n"), mg.FormatError, "row 1: .*cut short"),
        (lambda: tables.rollup({"c": [good, own]}), mg.IncompatibleError, "row 1: .*hash differs"),
        (lambda: tables.export_cells([good, own], "hll"), mg.IncompatibleError, "row 1: hash"),
        (
            lambda: tables.export_cells([mg.Morris().serialize()], "hll"),
            TypeError,
            "row 0: .*Morris",
        ),
        (
            lambda: tables.import_cells(SPARK["int64"], "kll:float64"),
            ValueError,
            "row 1: .*integers",
        ),
        (lambda: tables.import_cells(SPARK["hll"], "theta"), mg.FormatError, "row 0"),
        (lambda: tables.import_cells(SPARK["theta"], "iceberg"), ValueError, "iceberg:int"),
        (lambda: tables.import_cells([], "kll"), ValueError, "item_type must"),
        (lambda: tables.import_cells([], "hl"), ValueError, "the formats are hll"),
        (lambda: tables.import_cells([], "theta:size=3"), ValueError, "it takes k, seed"),
        (lambda: tables.import_cells([], "theta:k=1"), ValueError, "k must be"),
        (lambda: tables.export_cells(SPARK["theta"], "theta:seed=5"), ValueError, "seed differs"),
        (lambda: tables.import_cells([], "puffin"), ValueError, "whole file"),
        (lambda: tables.rollup(SPARK, formats={"ms": "hll"}), ValueError, "no column 'ms'"),
    ]:
        with pytest.raises(error, match=message):
            attempt()


@pytest.mark.parametrize("split_out", [1, 2])
def test_on_dask(split_out, tmp_path):
    for source in str(PATH), dd.read_parquet(PATH).repartition(npartitions=3):
        total = mergeable.dask.rollup(source, "size", formats=FORMATS, split_out=split_out)
        total["float64"] = total["float64"].sketch.export_cells("kll:float64")
        assert sorted(total["top"].sketch.query("total").compute()) == SIZES
        total.to_parquet(tmp_path / "out", write_index=False, overwrite=True)
        back = dd.read_parquet(tmp_path / "out")["float64"]
        assert sorted(ds.kll_doubles_sketch.deserialize(c).n for c in back.compute()) == SIZES
        assert sorted(back.sketch.import_cells("kll:float64").sketch.query("n").compute()) == SIZES


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rows = {"size": [30] * 40, "x": pa.array(range(1, 41), pa.int32()), "zip": ["10001"] * 40}
    pq.write_table(pa.table(rows), "rows.parquet")

    def run(line, fails=False):
        with pytest.raises(SystemExit) as stop:
            main([*line.replace("SPARK", str(PATH)).split(), "--json"])
        printed = capsys.readouterr()
        assert bool(stop.value.code) == fails, printed.err
        return printed.err if fails else json.loads(printed.out)

    return run


def test_the_commands_on_tables(run):
    specs = "-s hll=hll(x,precision=12,hash=datasketches) -s int64=kll(x)"
    run(f"aggregate rows.parquet {specs} --by size --to hll=hll -o ours.parquet")
    assert (
        ds.hll_sketch.deserialize(pq.read_table("ours.parquet")["hll"][0].as_py()).lg_config_k == 12
    )
    rollup = "rollup SPARK ours.parquet --by size --column hll --column int64 -o both.parquet"
    assert "--from" in run(rollup, fails=True)
    assert "no column 'ms'" in run(f"{rollup} --from int64=kll:int64 --to ms=hll", fails=True)
    run(f"{rollup} --from int64=kll:int64 --to int64=kll:float64")
    assert from_kll(pq.read_table("both.parquet")["int64"][2].as_py(), "float64").n == 70
    assert "--from" in run("answer both.parquet", fails=True)
    row = run("answer both.parquet --from int64=kll:float64")[2]
    assert row == {"size": 30, "hll.estimate": 40, "int64.quantile(0.5)": 18}
    wrong = "aggregate rows.parquet -s u=hll(x) --by size --to u=hll -o no.parquet"
    assert "hash differs" in run(wrong, fails=True)


def test_the_commands_on_files(run):
    for name in "hll", "int64":
        Path(name).write_bytes(SPARK[name][2].as_py())
    Path("top").write_bytes(SPARK["top"][2]["sketch"].as_py())
    specs = "-s u=hll(x,hash=datasketches) -s q=kll(x) -s t=misra-gries(x) -s d=dd-sketch(x)"
    run(f"build rows.parquet {specs} -o ours")
    assert "--only" in run("merge ours --to hll -o out", fails=True)
    run("merge hll ours --only u --to hll -o out")
    assert round(ds.hll_sketch.deserialize(Path("out").read_bytes()).get_estimate()) == 40
    assert "kll:int64" in run("show int64", fails=True)
    run("merge int64 ours --only q --from kll:int64 --to kll:float32 -o out")
    assert run("query out . n --from kll:float32") == 70
    formats = "--from frequent-items:int64:k=1000 --to frequent-items:int64"
    run(f"merge top ours --only t {formats} -o out")
    assert run("show out --from frequent-items:int64")["."]["top"][0]["estimate"] == 2
    Path("point.json").write_text('{"count": "2", "zeroCount": "2"}')
    run("merge point.json ours --only d --from otlp --to otlp -o out")
    assert to_otlp(from_otlp(Path("out").read_bytes())).count == 42


def test_the_commands_on_their_sketch_of_32_bit_integers(run):
    theirs = ds.kll_ints_sketch()
    theirs.update(1_700_000_000)
    Path("ints").write_bytes(theirs.serialize())
    assert "kll:int32" in run("show ints", fails=True)
    assert run("query ints . max --from kll:int32") == 1_700_000_000
    pq.write_table(pa.table({"t": [theirs.serialize()] * 2}), "cells.parquet")
    run("rollup cells.parquet --from t=kll:int32 --to t=kll:int32 -o all.parquet")
    total = ds.kll_ints_sketch.deserialize(pq.read_table("all.parquet")["t"][0].as_py())
    assert (total.n, total.get_max_value()) == (2, 1_700_000_000)


def test_the_commands_on_puffin_files(run):
    build = "build rows.parquet -s 1=kmv(x,hash=iceberg) -s 2=kmv(zip,hash=iceberg)"
    assert "snapshot-id" in run(f"{build} --to puffin -o stats", fails=True)
    run(f"{build} --to puffin:snapshot-id=5:sequence-number=1:1=int:2=string -o stats")
    run(f"{build} -o ours")
    run("merge stats ours --to puffin:snapshot-id=6:sequence-number=2 -o stats")
    sketches = read_puffin("stats", {1: "int", 2: "string"})
    assert [sketch.estimate() for sketch in sketches.values()] == [40, 1]
    assert run("query stats 1 distinct")["estimate"] == 40
    assert run("compare stats ours").keys() == {"1", "2"}
    assert "hash differs" in run("show stats --from puffin:1=long", fails=True)


def test_foreign_cells_beside_ones_that_are_opened_one_by_one():
    cells = [mg.Morris().serialize(), SPARK["hll"][2].as_py(), None, SPARK["theta"][1].as_py()]
    assert answers(cells, "estimate") == [0, 30, None, 1]
    assert answers(tables.import_cells(cells[:3], "hll"), "estimate") == [0, 30, None]
    assert answers(tables.rollup({"k": range(4), "c": cells}, "k")["c"], "n") == [0, 30, None, 1]


def test_the_lazy_accessor_names_the_partition():
    good = SPARK["hll"][2].as_py()
    column = pd.Series([good] * 7 + [good[:-1], good], name="c", dtype=pd.ArrowDtype(pa.binary()))
    lazy = dd.from_pandas(column, 3).sketch
    for result in lazy.query("n"), lazy.import_cells("hll"), lazy.combine(good, "|"):
        with pytest.raises(mg.FormatError, match=r"column 'c', partition 2: (a, )?row 1"):
            result.compute()
