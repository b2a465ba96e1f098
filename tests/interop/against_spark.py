"""Against a real local Spark, and so against DataSketches' Java. `make spark` runs these.

`python tests/interop/against_spark.py` writes the small table that test_foreign_cells.py reads.
"""

import runpy
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import mergeable as mg
from mergeable import tables
from mergeable.interop import from_hll, read_puffin, to_hll, write_puffin

HERE = Path(__file__).parent
EXAMPLE = runpy.run_path(str(HERE.parent.parent / "examples" / "spark_exchange.py"))
SIZES = [0, 1, 2, 7, 8, 200, 201, 384, 385, 600, 5000, 300_000]
SKETCHES = """
    SELECT size, hll_sketch_agg(x) AS hll, hll_sketch_agg(string(x)) AS hll_text,
           theta_sketch_agg(x) AS theta, kll_sketch_agg_bigint(x) AS int64,
           kll_sketch_agg_float(float(x)) AS float32, kll_sketch_agg_double(double(x)) AS float64,
           approx_top_k_accumulate(x % 50, 100) AS top,
           approx_top_k_accumulate(string(x % 50), 100).sketch AS top_text
    FROM {rows} GROUP BY size ORDER BY size
"""


@pytest.fixture(scope="module")
def spark(tmp_path_factory):
    with EXAMPLE["local_spark"](tmp_path_factory.mktemp("spark")) as session:
        yield session


def rows_of(sizes):
    """For each size, a null and the integers from 1 to it."""
    xs = [x for size in sizes for x in [None, *range(1, size + 1)]]
    return pa.table({"size": np.repeat(sizes, np.add(sizes, 1)), "x": pa.array(xs, pa.int64())})


def frame(spark, table, folder):
    pq.write_table(table, path := folder / f"{len(list(folder.iterdir()))}.parquet")
    return spark.read.parquet(str(path))


def exported(plan, format):
    ours = tables.aggregate(rows_of(SIZES), plan, "size")
    return pa.table({"size": ours["size"], "ours": tables.export_cells(ours["sketch"], format)})


@pytest.fixture(scope="module")
def ask(spark, tmp_path_factory):
    """Evaluates expressions of Spark's sketches and of `ours`, for each size."""
    folder = tmp_path_factory.mktemp("tables")
    spark.sql(SKETCHES, rows=frame(spark, rows_of(SIZES), folder)).write.parquet(f"{folder}/theirs")

    def ask(ours, *expressions):
        both = frame(spark, ours, folder).join(spark.read.parquet(f"{folder}/theirs"), "size")
        return [
            tuple(row) for row in both.selectExpr("size", *expressions).orderBy("size").collect()
        ]

    return ask


def test_the_example(spark, tmp_path):
    answers, exact = EXAMPLE["exchange"](spark, tmp_path).sort_index(), EXAMPLE["exact"]()
    assert answers.loc["is"].tolist() == exact.loc["is"].tolist()
    assert np.allclose(answers, exact, rtol=0.05)


def test_hll(ask):
    ours = exported(mg.HyperLogLog(12, hash="datasketches").on("x"), "hll")
    answers = ask(ours, "hll_sketch_estimate(ours)", "hll_union(ours, hll)", "hll")
    for (size, estimate, union, theirs), own in zip(answers, ours["ours"].to_pylist(), strict=True):
        assert estimate == pytest.approx(size, rel=0.04 * (size > 384))
        assert to_hll(from_hll(union)) == to_hll(from_hll(theirs)) == own


def test_theta(ask):
    ours = exported(mg.KMV(hash="datasketches").on("x"), "theta")
    sizes = [f"theta_sketch_estimate({s})" for s in ("ours", "theta_union(ours, theta)")]
    answers = ask(ours, *sizes, "theta_sketch_estimate(theta_difference(ours, theta))")
    for size, alone, united, left in answers:
        assert alone == united == pytest.approx(size, rel=0.04 * (size > 4095)) and left == 0


@pytest.mark.parametrize(
    ("item_type", "name"), [("int64", "bigint"), ("float32", "float"), ("float64", "double")]
)
def test_kll(ask, item_type, name):
    ours = exported(mg.KLL().on("x"), f"kll:{item_type}")
    both = (
        f"kll_sketch_merge_{name}(ours, {item_type})",
        f"kll_sketch_merge_{name}({item_type}, ours)",
    )
    medians = [
        f"if(size > 0, kll_sketch_get_quantile_{name}({s}, 0.5), 0)" for s in ("ours", *both)
    ]
    for size, n, *answers in ask(ours, f"kll_sketch_get_n_{name}({both[0]})", *medians):
        assert n == 2 * size
        assert answers == pytest.approx([(size + 1) // 2] * 3, abs=0.02 * size)


@pytest.mark.parametrize(("item_type", "name"), [("int64", "BIGINT"), ("str", "STRING")])
def test_top_k(spark, tmp_path, item_type, name):
    values = pa.array([7, 7, 7, None, None, 8]).cast(
        pa.int64() if name == "BIGINT" else pa.string()
    )
    cell = tables.export_cells(mg.MisraGries(100).update(values), f"spark-top-k:{item_type}")
    (row,) = spark.sql(
        """WITH theirs AS (SELECT approx_top_k_accumulate(x, 100) AS s FROM {rows})
           SELECT approx_top_k_estimate(approx_top_k_combine(s, 100), 3) FROM (
               SELECT s FROM theirs UNION ALL
               SELECT named_struct('sketch', cell, 'maxItemsTracked', 100,
                   'itemDataType', CAST(NULL AS NAME), 'itemDataTypeDDL', 'item NAME')
               FROM {ours})""".replace("NAME", name),
        rows=frame(spark, pa.table({"x": values}), tmp_path),
        ours=frame(spark, pa.table({"cell": cell}), tmp_path),
    ).collect()
    assert [tuple(entry) for entry in row[0]] == [
        (values[0].as_py(), 6),
        (None, 4),
        (values[5].as_py(), 2),
    ]


def test_java_hashes_characters_as_utf16(spark):
    java, texts = spark._jvm, ["a", "Zürich", "日本語" * 9]
    sketch = java.org.apache.datasketches.hll.HllSketch(12)
    for text in texts:
        characters = spark.sparkContext._gateway.new_array(java.char, len(text))
        for place, character in enumerate(text):
            characters[place] = character
        sketch.update(characters)
    theirs = from_hll(bytes(sketch.toCompactByteArray()), hash="datasketches-utf16")
    assert (theirs | mg.HyperLogLog(12, hash="datasketches-utf16").update(texts)).estimate() == 3


def test_an_alpha_sketch_as_iceberg_builds_it(spark, tmp_path):
    """Iceberg feeds each value's bytes to a sketch of the Alpha family."""
    library, values = spark._jvm.org.apache.datasketches, np.arange(6000, dtype=np.int32)
    alpha = library.theta.UpdateSketch.builder().setFamily(library.common.Family.ALPHA).build()
    for value in values:
        alpha.update(bytearray(value.tobytes()))
    (cell,) = tables.import_cells(bytes(alpha.compact().toByteArray()), "iceberg:int").to_pylist()
    write_puffin(tmp_path / "stats", {1: cell}, snapshot_id=1, sequence_number=1)
    theirs = read_puffin(tmp_path / "stats")[1]
    assert theirs.estimate() == pytest.approx(alpha.compact().getEstimate())
    assert (theirs - mg.KMV(8192, hash="iceberg").update(values)).estimate() == 0


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name, EXAMPLE["local_spark"](Path(name)) as session:
        table = session.sql(SKETCHES, rows=frame(session, rows_of([0, 1, 30, 5000]), Path(name)))
        table.coalesce(1).write.parquet(f"{name}/out")
        shutil.copy(next(Path(name, "out").glob("*.parquet")), HERE / "spark.parquet")
