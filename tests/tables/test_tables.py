"""Sketch tables in memory, against sketches of the raw rows and against exact answers."""

from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from itertools import product

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xxhash
from support import fits

import mergeable as mg
from mergeable.tables import aggregate, cells, combine, packing, query, rollup

RANDOM = np.random.default_rng(0)
N = 20_000
EVENTS = pd.DataFrame(
    {
        "day": RANDOM.integers(0, 30, N),
        "country": RANDOM.choice(["de", "fr", "us", None], N),
        "user": pd.array(RANDOM.zipf(1.1, N) % 3000, "Int64"),
        "page": [f"/p/{n}" for n in RANDOM.zipf(1.5, N) % 40],
        "ms": RANDOM.lognormal(size=N),
    }
)
EVENTS.loc[::17, "user"] = None
EXACT = {
    "hll": mg.HyperLogLog(8).on("user"),
    "kmv": mg.KMV(64).on("user"),
    "counts": mg.CountMin(50, 3).on("page"),
    "marks": mg.Tidemark().on("user"),
}
PLAN = mg.Bundle(
    **EXACT,
    ms=mg.KLL().on("ms"),
    top=mg.MisraGries(50).on("page"),
    rows=mg.Reservoir(5, seed=0).on("page", "ms"),
)


@pytest.fixture(scope="module")
def cube():
    return aggregate(EVENTS, PLAN, by=["day", "country"])


def opened(column):
    return [None if cell is None else mg.deserialize(cell) for cell in column.to_pylist()]


def test_each_cell_is_the_sketch_of_its_rows(cube):
    groups = EVENTS.groupby(["day", "country"], dropna=False)
    assert cube.column_names == ["day", "country", *PLAN]
    assert {cube[name].type for name in PLAN} == {pa.binary()}
    keys = cube.select(["day", "country"]).to_pandas()
    pd.testing.assert_frame_equal(keys, groups.size().index.to_frame(index=False))
    for name, plan in PLAN._members.items():
        for cell, (_, rows) in zip(opened(cube[name]), groups, strict=True):
            whole = plan.empty().update(rows).sketch
            if name == "rows":
                assert (cell.n, list(cell.to_pandas())) == (len(rows), ["page", "ms"])
                assert set(cell.sample()) <= set(zip(rows.page, rows.ms, strict=True))
            else:
                assert cell == whole


@pytest.mark.parametrize(
    "convert",
    [
        pa.table,
        lambda frame: pl.from_arrow(pa.table(frame)),
        lambda frame: duckdb.from_arrow(pa.table(frame)),
        lambda frame: pa.table(frame).to_reader(777),
        lambda frame: pa.table(frame).to_pylist(),
    ],
    ids=["arrow", "polars", "duckdb", "stream", "records"],
)
def test_any_container_gives_the_same_cells(convert, cube):
    table = aggregate(convert(EVENTS), mg.Bundle(**EXACT), ["day", "country"])
    assert table.to_pylist() == cube.select(table.column_names).to_pylist()
    rolled = rollup(convert(cube.to_pandas()), "country").select(["country", *EXACT])
    assert rolled.to_pylist() == aggregate(EVENTS, mg.Bundle(**EXACT), "country").to_pylist()


@pytest.mark.parametrize("engine", ["duckdb", "polars"])
def test_a_table_that_another_engine_rewrote_rolls_up_as_the_raw_rows(cube, tmp_path, engine):
    pq.write_table(cube, first := tmp_path / "cube.parquet")
    second = tmp_path / "week.parquet"
    if engine == "duckdb":
        duckdb.sql(f"copy (from '{first}' where day < 7 order by hash(hll)) to '{second}'")
    else:
        pl.read_parquet(first).filter(pl.col("day") < 7).reverse().write_parquet(second)
    week = EVENTS[EVENTS.day < 7]
    direct, groups = aggregate(week, PLAN, "country"), week.groupby("country", dropna=False)
    for read in (pq.read_table, pd.read_parquet, pl.read_parquet):
        rolled = rollup(read(second), by="country")
        assert all(rolled[name] == direct[name] for name in [*EXACT, "top"])
        assert query(rolled["rows"], "n").to_pylist() == groups.size().tolist()
        medians = query(rolled["ms"], "quantile", 0.5).to_pylist()
        ranks = [np.mean(ms <= x) for (_, ms), x in zip(groups["ms"], medians, strict=True)]
        assert ranks == pytest.approx([0.5] * 4, abs=0.015)


def test_small_pieces_change_no_byte(cube, monkeypatch):
    whole = rollup(cube, "day", list(EXACT))
    monkeypatch.setattr(cells, "MOST_CELLS", 7)
    monkeypatch.setattr(packing, "MOST_CELLS", 7)
    assert rollup(cube, "day", list(EXACT)) == whole


@pytest.mark.parametrize("weights", [None, "w"])
def test_samples_stay_unbiased_through_a_rollup(weights):
    x = np.tile(np.arange(10), 20_000)
    frame = pd.DataFrame({"trial": np.arange(len(x)) // 10, "x": x, "w": x + 1.0})
    frame["part"] = np.searchsorted([1, 3], x, "right")  # of one, two and seven rows
    fine = aggregate(frame, mg.Reservoir(2, seed=0).on("x", weights=weights), ["trial", "part"])
    samples = query(rollup(fine, "trial")["sketch"], "sample").to_pylist()
    assert {len(set(sample)) for sample in samples} == {2}
    assert fits(np.bincount([s[0] for s in samples]), np.arange(1, 11) if weights else np.ones(10))


@pytest.mark.parametrize(
    "keys",
    [
        pa.array([2**53 + 1, None, 2**53]),
        pa.array([3, None, 1], pa.uint8()),
        pa.array([2.0, None, 0.1], pa.float32()),
        pa.array([True, None, False]),
        pa.array([b"\xff", None, b""]),
        pa.array([date(2024, 1, 2), None, date(1, 1, 1)]),
        pa.array([5, None, 1], pa.timestamp("ms", "Asia/Tokyo")),
        pa.array([5, None, 1], pa.duration("s")),
        pa.array([Decimal("1.50"), None, Decimal("-2.00")]),
        pa.array([[2, 1], None, []]),
    ],
    ids=lambda keys: str(keys.type),
)
def test_keys_keep_their_types(keys):
    rows = pa.table({"k": pa.concat_arrays([keys] * 2), "j": [0] * 6, "x": range(6)})
    fine = aggregate(rows, mg.KMV().on("x"), ["k", "j"])
    for table in (fine, rollup(fine, "k")):
        assert table["k"].type == keys.type
        assert sorted(map(repr, table["k"].to_pylist())) == sorted(map(repr, keys.to_pylist()))
        assert query(table["sketch"], "estimate").to_pylist() == [2, 2, 2]


def test_no_rows_and_no_keys(cube):
    assert aggregate(EVENTS[:0], PLAN, "day").schema == aggregate(EVENTS, PLAN, "day").schema
    assert rollup(cube[:0], "day").schema == rollup(cube, "day").schema
    total = rollup(cube, columns="hll")
    assert opened(total["hll"]) == [mg.HyperLogLog(8).update(EVENTS.user)]
    assert total == aggregate(EVENTS, mg.Bundle(hll=EXACT["hll"]), None)


def test_serialized_sketches_nulls_and_other_sizes_are_cells_too():
    def hll(precision, values):
        return mg.HyperLogLog(precision).update(values)

    compact = aggregate({"k": [1] * 500, "x": range(500)}, mg.HyperLogLog(9).on("x"), "k")
    column = [compact["sketch"][0].as_py(), hll(6, range(400, 900)).serialize(), None, None]
    table = rollup({"k": [1, 1, 1, 2, 3], "c": [*column, hll(9, [1]).serialize()]}, "k")
    assert opened(table["c"]) == [hll(6, [*range(500), *range(400, 900)]), None, hll(9, [1])]
    assert query(table["c"], "estimate").to_pylist()[1:] == [None, 1]


def test_cells_stay_binary_in_pandas(cube):
    assert cube.to_pandas()["hll"].dtype == pd.ArrowDtype(pa.binary())


@pytest.mark.parametrize(
    ("name", "question"),
    [
        ("hll", ["estimate"]),
        ("kmv", ["bounds", 0.9]),
        ("counts", ["estimate", ["/p/1", "/p/2"]]),
        ("counts", ["bounds", "/p/1"]),
        ("marks", ["estimate"]),
        ("ms", ["quantile", [0.1, 0.9]]),
        ("ms", ["bounds", 0.5]),
        ("ms", ["k"]),
        ("top", ["top", 2]),
        ("rows", ["adjusted_weights"]),
        ("hll", ["nulls"]),
    ],
    ids=str,
)
def test_a_query_answers_as_each_sketch_does(cube, name, question):
    def plain(answer):
        if hasattr(answer, "_asdict"):
            return answer._asdict()
        return list(map(plain, answer)) if isinstance(answer, list | np.ndarray) else answer

    members = [getattr(sketch, question[0]) for sketch in opened(cube[name])]
    expected = [plain(each(*question[1:]) if callable(each) else each) for each in members]
    assert query(cube[name], *question).to_pylist() == expected


def test_answers_keep_their_digits_and_their_gaps():
    table = aggregate({"k": [1, 2], "x": [2**62 + 1, None]}, mg.KLL().on("x"), "k")
    assert query(table["sketch"], "max").to_pylist() == [2**62 + 1, None]


@pytest.mark.parametrize("operator", "|&-")
@pytest.mark.parametrize("size", [16, 4096])
def test_combine_is_the_operator_row_by_row(operator, size):
    def sketches(days, k):
        return aggregate(EVENTS[EVENTS.day.isin(days)], mg.KMV(k).on("user"), "country")["sketch"]

    a, b = sketches([1, 2], size).to_pylist(), sketches([2, 3], 4096).to_pylist()
    a[0] = b[1] = a[2] = b[2] = None
    ours = opened(combine(a, b, operator))
    x, y = opened(pa.array(a)), opened(pa.array(b))
    apply = {"|": mg.KMV.__or__, "&": mg.KMV.__and__, "-": mg.KMV.__sub__}[operator]
    assert ours == [apply(y[0].empty(), y[0]), apply(x[1], x[1].empty()), None, apply(x[3], y[3])]
    assert opened(combine(a, y[3], operator))[3] == ours[3]


def test_combine_takes_other_sketches_that_have_the_operator(cube):
    assert set(query(combine(cube["counts"], cube["counts"], "-"), "total").to_pylist()) == {0}
    with pytest.raises(TypeError, match=r"HyperLogLog has no &.*KMV"):
        combine(cube["hll"], cube["hll"], "&")
    with pytest.raises(ValueError, match="differ in length"):
        combine(cube["kmv"], cube["kmv"][1:], "|")


def cell(sketch, value=1, weight=1):
    return packing.sketch_cells([sketch.update([value], [weight])]).data.tobytes()


@pytest.mark.parametrize(
    ("good", "bad", "error", "cause"),
    [
        (mg.KMV, lambda: cell(mg.KMV())[:-1], mg.FormatError, "checksum"),
        (mg.KMV, lambda: b"\0", mg.FormatError, "not a sketch"),
        (mg.KMV, lambda: "text", TypeError, "bytes, not str"),
        (mg.KMV, lambda: cell(mg.KMV(seed=1)), mg.IncompatibleError, "seed differs"),
        (mg.KMV, lambda: cell(mg.KLL()), mg.IncompatibleError, "type differs"),
        (mg.KMV, lambda: cell(mg.Tidemark()), mg.IncompatibleError, "type differs"),
        (mg.KLL, lambda: cell(mg.KLL(), date.min), mg.IncompatibleError, "cannot order"),
        (mg.CountMin, lambda: cell(mg.CountMin(), 1, 2**63 - 2), OverflowError, "overflow|range"),
    ],
)
def test_an_error_names_the_column_the_row_and_the_cause(good, bad, error, cause):
    column = [cell(good()) for _ in range(9)]
    column[6] = bad()
    with pytest.raises(error, match=f"column 'c', row 6: .*({cause})"):
        rollup({"k": [0, 1] * 4 + [1], "c": column}, "k", "c")


def test_a_sample_does_not_merge_with_itself(cube):
    with pytest.raises(mg.IncompatibleError, match=r"column 'rows', row 3: .*random stream"):
        rollup(cube.take([0, 1, 2, 1]), columns="rows")


def test_mistakes_are_named(cube):
    for call, message in [
        (lambda: aggregate(EVENTS, PLAN, "dya"), "no column 'dya'"),
        (lambda: aggregate(EVENTS, PLAN, "ms"), "both a key and"),
        (lambda: aggregate({"k": [1, "a"]}, mg.KMV(), "k"), "the key 'k'.*one type"),
        (lambda: rollup(EVENTS, "day"), "no column .* holds sketches"),
        (lambda: query(cube["hll"], "median"), "no query 'median'"),
        (lambda: query(cube["ms"], "quantile"), "KLL.quantile: missing"),
        (lambda: query(cube, "n"), "one column"),
    ]:
        with pytest.raises(mg.SketchError, match=message):
            call()


def sealed(body):
    return body + xxhash.xxh3_64_intdigest(body).to_bytes(8, "little")


@pytest.mark.parametrize("blank", [mg.HyperLogLog(6), mg.KMV(5)], ids=repr)
def test_small_sets_roll_up_as_they_deserialize_whichever_byte_is_changed(blank):
    body = aggregate({"x": [1, 2, 3, 3, None]}, blank.on("x"), [])["sketch"][0].as_py()[:-8]
    outcomes = set()
    for place, byte in product(range(len(body) - 32, len(body)), (0, 1, 4, 5, 127, 128, 255)):
        changed = sealed(body[:place] + bytes([byte]) + body[place + 1 :])
        try:
            expected = mg.deserialize(changed)
        except mg.FormatError:
            outcomes.add("refused")
            with pytest.raises(mg.FormatError, match="row 0"):
                rollup({"x": [changed]})
        else:
            outcomes.add("read")
            assert opened(rollup({"x": [changed]})["x"]) == [expected.empty() + expected]
    assert outcomes == {"read", "refused"}


def test_a_rollup_never_wraps_the_number_of_values():
    huge = mg.KMV().add(1)
    for _ in range(62):
        huge += huge
    with pytest.raises(OverflowError, match=r"row 1.*number of values"):
        rollup({"x": [huge.serialize()] * 2})


@pytest.mark.parametrize(
    "keys",
    [
        [date(2020, 1, 1), datetime(2020, 1, 1, 5)],
        [datetime(2020, 1, 1, tzinfo=UTC), datetime(2020, 1, 1)],
    ],
)
def test_keys_that_no_type_keeps_apart_are_refused(keys):
    with pytest.raises(TypeError, match="'k' has values that do not fit one type"):
        aggregate([{"k": key, "x": 1} for key in keys], mg.KMV().on("x"), "k")


def test_bins_and_periods_are_keys():
    rows = pd.DataFrame({"k": pd.cut([1, 99], [0, 2, 6]), "x": 1})
    rows["p"] = pd.PeriodIndex(["2024-02", "2024-01"], freq="M")
    assert aggregate(rows, mg.KMV().on("x"), "k")["k"].null_count == 1
    assert aggregate(rows, mg.KMV().on("x"), "p").to_pandas()["p"].is_monotonic_increasing


@pytest.mark.parametrize(
    "pair",
    [
        (datetime(2024, 1, 1), 1704153600),
        (timedelta(2), 1500),
        (date(2024, 1, 1), datetime(2024, 1, 2, 15, 30)),
        (datetime(2024, 1, 1, tzinfo=UTC), datetime(2024, 1, 2)),
        (1704153600123456789, 0.5),
        (-1, 2**63 + 1),
    ],
)
def test_answers_of_two_kinds_are_never_bent_to_one(pair):
    for values in pair, pair[::-1]:
        for blank, question in (mg.KLL(), "max"), (mg.DistinctSample(), "sample"):
            column = [blank.copy().add(value).serialize() for value in values]
            with pytest.raises(mg.SketchError, match="type"):
                query(column, question)


def test_answers_in_two_zones_are_the_same_instants():
    values = [
        pd.Timestamp("2024-01-01 00:00:00.000000001", tz=zone) for zone in ("Asia/Tokyo", "UTC")
    ]
    column = [mg.KLL().add(value).serialize() for value in values]
    assert query([*column, mg.KLL().serialize()], "max").to_pylist() == [*values, None]
