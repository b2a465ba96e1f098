"""`rolling`, against `rollup` of each window's rows and against exact answers."""

from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import mergeable as mg
import mergeable.dask as lazy
from mergeable.tables import aggregate, query, rolling, rollup, sliding


def events(size=6000, days=60, seed=0):
    """Three series, one with a null key. Some days are missing, and some are far busier."""
    rng = np.random.default_rng(seed)
    shares = rng.random(days) ** 4 * (rng.random(days) < 0.8)
    return pa.table(
        {
            "day": rng.choice(days, size, p=shares / shares.sum()),
            "site": rng.choice(np.array(["a", "b", None]), size, p=[0.8, 0.15, 0.05]),
            "page": rng.integers(0, 2, size),
            "user": rng.integers(0, 2000, size),
        }
    )


def cube_of(rows, sketch, by=("site", "day")):
    return aggregate(rows, mg.Bundle(cell=sketch.on("user")), list(by))


def window_rows(table, window):
    """The rows of each key's window, with that key as `site` and `day`."""
    return duckdb.sql(f"""
        select k.site, k.day, t.* exclude (site, day)
        from (select distinct site, day from "table") k join "table" t
        on k.site is not distinct from t.site and t.day <= k.day and t.day > k.day - {window}
        order by t.day
    """).to_arrow_table()


def assert_as_rollup(cube, window):
    expected = rollup(window_rows(cube, window), ["site", "day"])
    assert rolling(cube, "day", window, "site").to_pydict() == expected.to_pydict()


def members(times, window):
    """For each time in order, the places of the times in its window."""
    cube = cube_of(pa.table({"at": times, "user": range(len(times))}), mg.MisraGries(999), ["at"])
    tops = query(rolling(cube, "at", window)["cell"], "top", 999).to_pylist()
    return [sorted(entry["item"] for entry in top) for top in tops]


def counts(times, window):
    cube = cube_of(pa.table({"at": times, "user": range(len(times))}), mg.KMV(), ["at"])
    return query(rolling(cube, "at", window)["cell"], "n").to_pylist()


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(sliding, "_PIECE_BYTES", 1)
    monkeypatch.setattr(sliding, "_ENOUGH_WINDOWS", 4)


@pytest.mark.parametrize("window", [1, 2, 7, 28, 1000])
@pytest.mark.parametrize("sketch", [mg.HyperLogLog(8), mg.KMV(32), mg.CountMin(16, 2)], ids=repr)
def test_windows_have_the_bytes_of_rollup(sketch, window):
    assert_as_rollup(cube_of(events(), sketch, ["day", "page", "site"]), window)


@pytest.mark.parametrize("window", [3, 40, 1000])
def test_long_windows_in_small_pieces(small_pieces, window):
    assert_as_rollup(cube_of(events(days=150), mg.KMV(32)), window)


@pytest.mark.parametrize("window", [1, 2, 9])
def test_null_cells(window):
    cube = cube_of(events(), mg.HyperLogLog(8))
    kept = np.random.default_rng(1).random(len(cube)) < 0.4
    cells = [cell if keep else None for cell, keep in zip(cube[2].to_pylist(), kept, strict=True)]
    cube = cube.set_column(2, "cell", pa.array(cells))
    assert_as_rollup(cube.append_column("none", pa.nulls(len(cube), pa.binary())), window)


@pytest.mark.parametrize(("family", "sizes"), [(mg.HyperLogLog, (6, 8, 9)), (mg.KMV, (16, 32, 64))])
def test_a_coarse_cell_coarsens_only_its_own_windows(family, sizes):
    rng = np.random.default_rng(2)
    cells = [
        family(int(size)).update(rng.integers(0, 999, rng.choice([0, 5, 300]))).serialize()
        for size in rng.choice(sizes, 80, p=[0.1, 0.2, 0.7])
    ]
    assert_as_rollup(pa.table({"site": ["a"] * 80, "day": range(80), "cell": cells}), 5)


def test_sketches_without_flat_state():
    assert_as_rollup(cube_of(events(500, 20), mg.CountSketch(16, 3)), 6)


@pytest.mark.parametrize(
    "sketch", [mg.KLL(16), mg.DDSketch(), mg.MisraGries(8), mg.Reservoir(5)], ids=repr
)
def test_every_row_of_a_window_counts_once(sketch):
    rows = events()
    result = rolling(cube_of(rows, sketch), "day", 11, "site")
    exact = cube_of(window_rows(rows, 11), sketch)
    assert query(result["cell"], "n") == query(exact["cell"], "n")


def test_moments_are_exact():
    rows = events()
    result = rolling(cube_of(rows, mg.Moments()), "day", 9, "site")
    sums = window_rows(rows, 9).group_by(["site", "day"]).aggregate([("user", "sum")])
    exact = sums.sort_by([("site", "ascending"), ("day", "ascending")])["user_sum"]
    assert query(result["cell"], "sum").to_pylist() == exact.to_pylist()


def test_samples_are_uniform_and_know_their_streams():
    days = np.repeat(np.arange(6), [1, 8, 2, 5, 1, 4])
    sites = 3000
    rows = {
        "site": np.repeat(np.arange(sites), len(days)),
        "day": np.tile(days, sites),
        "user": np.tile(np.arange(len(days)), sites),
    }
    cells = rolling(cube_of(rows, mg.Reservoir(2, seed=3)), "day", 3, "site")["cell"].to_pylist()
    for day in range(2, 6):
        inside = (days <= day) & (days > day - 3)
        drawn = np.ravel(query(cells[day::6], "sample").to_pylist())
        seen = np.bincount(drawn, minlength=len(days))
        expected = inside * len(drawn) / inside.sum()
        assert (np.abs(seen - expected) <= 4 * np.sqrt(expected)).all()
    assert mg.deserialize(cells[2]).merge(mg.deserialize(cells[5])).n == len(days)
    with pytest.raises(mg.IncompatibleError):
        mg.deserialize(cells[2]).merge(mg.deserialize(cells[3]))


def test_merges_for_each_row_do_not_grow_with_the_window(monkeypatch):
    from mergeable.distinct.kmv.groups import KMVs

    cube = cube_of({"day": range(20_000), "user": range(20_000)}, mg.KMV(16), ["day"])
    merged = []
    merge = KMVs.merge
    monkeypatch.setattr(KMVs, "merge", lambda *all: (merged.append(len(all[2])), merge(*all)))
    for window in 7, 500, 3000, 10**6:
        merged.clear()
        result = rolling(cube, "day", window)
        assert sum(merged) < 9 * len(cube)
        assert len(merged) < len(cube) / 20
        n = query(result["cell"], "n").to_numpy()
        assert (n == np.minimum(np.arange(len(cube)) + 1, window)).all()


def test_an_error_names_its_row_and_only_windows_must_merge():
    cells = [mg.KMV(seed=seed).add(1).serialize() for seed in (1, 1, 2)]
    with pytest.raises(mg.IncompatibleError, match="column 'cell', row 2"):
        rolling({"day": [1, 2, 3], "cell": cells}, "day", 2)
    assert len(rolling({"day": [1, 2, 4], "cell": cells}, "day", 2)) == 3
    cells = [mg.KLL().add(value).serialize() for value in (1, date(2024, 1, 1))]
    with pytest.raises(mg.SketchError, match="column 'cell', row 1"):
        rolling({"day": [1, 2], "cell": cells}, "day", 2)


def test_null_times_keep_their_own_cells():
    assert members([1, None, 2, None], 5) == [[0], [0, 2], [1, 3]]
    assert members(pd.Series([1, None, 2]).to_numpy(), 5) == [[0], [0, 2], [1]]
    assert members(pa.nulls(2), "7d") == [[0, 1]]


def test_no_rows():
    cube = cube_of(events(), mg.KMV())[:0]
    assert rolling(cube, "day", 7, "site").schema == cube.schema


ZONES = [
    ("America/New_York", "2024-03-08"),
    ("America/New_York", "2024-11-01"),
    ("America/New_York", "2060-03-12"),
    ("America/Sao_Paulo", "2018-11-02"),  # The 4th has no midnight.
    ("America/Sao_Paulo", "2019-02-14"),
    ("America/Havana", "2023-11-03"),  # The 5th has two.
    ("Australia/Lord_Howe", "2024-10-04"),
]


@pytest.mark.parametrize(("zone", "start"), ZONES)
def test_days_follow_the_local_calendar(zone, start):
    midnights = pd.date_range(start, periods=12).to_pydatetime()
    for fold in 0, 1:
        days = [day.replace(tzinfo=ZoneInfo(zone)) for day in midnights]
        days = [max(day.astimezone(UTC), day.replace(fold=fold).astimezone(UTC)) for day in days]
        times = pa.array(days, pa.timestamp("us", zone))
        for window, size in ("1d", 1), ("2d", 2), ("1w", 7), (timedelta(3), 3):
            assert counts(times, window) == [min(row + 1, size) for row in range(12)]


@pytest.mark.parametrize(("zone", "start"), ZONES)
def test_windows_of_short_rows_agree_with_duckdb(zone, start):
    times = pa.array(pd.date_range(start, periods=300, freq="20min", tz="UTC").tz_convert(zone))
    connection = duckdb.connect(config={"autoinstall_known_extensions": False})
    connection.register("times", pa.table({"t": times}))
    connection.sql(f"set TimeZone = '{zone}'")
    for window, days, minutes in ("1d", 1, 0), ("24h", 0, 1440), ("1d90min", 1, 90):
        exact = connection.sql(f"""
            select count(*) from times a join times b
            on b.t <= a.t and epoch(b.t) > epoch(a.t - to_days({days})) - 60 * {minutes}
            group by a.t order by a.t
        """).fetchall()
        assert counts(times, window) == [count for (count,) in exact]


def test_a_day_that_was_skipped():
    days = pd.to_datetime(["2011-12-28", "2011-12-29", "2011-12-31", "2012-01-01", "2012-01-02"])
    times = pa.array(days.tz_localize("Pacific/Apia"))
    assert counts(times, "1d") == [1, 1, 1, 1, 1]
    assert counts(times, "2d") == [1, 2, 1, 2, 2]


@pytest.mark.parametrize(
    ("window", "months"), [("1mo", 1), ("1q", 3), (np.timedelta64(1, "Y"), 12)]
)
def test_months(small_pieces, window, months):
    times = pd.date_range("2023-01-20", "2024-04-05", freq="41h")
    exact = [((times <= t) & (times > t - pd.DateOffset(months=months))).sum() for t in times]
    assert counts(pa.array(times), window) == exact


def test_extreme_times():
    top = 2**63 - 1
    assert counts(pa.array([-top - 1, -top, 0, top - 1, top]), top) == [1, 2, 1, 2, 2]
    assert counts(pa.array([0, 2**63, 2**64 - 2, 2**64 - 1], pa.uint64()), 2) == [1, 1, 1, 2]
    assert counts(pa.array([-128, -127, 127], pa.int8()), 1000) == [1, 2, 3]
    for zone in None, "Europe/Berlin":
        times = pa.array([-top, -top + 1, top - 2, top - 1, top], pa.timestamp("ns", zone))
        assert counts(times, "2ns") == [1, 2, 1, 2, 2]
        assert counts(times, "200y") == counts(times, "1d") == [1, 2, 1, 2, 3]
    assert counts([date.min, date(1, 1, 2), date.max], "1mo") == [1, 2, 1]
    assert counts(pa.array([0, 1, 2], pa.timestamp("s")), "1500ms") == [1, 2, 2]
    assert counts([timedelta(hours=hours) for hours in (0, 23, 24)], "1d") == [1, 2, 2]


@pytest.mark.parametrize(
    ("day", "window", "message"),
    [
        ("2024-01-31", "7d", r"holds text.*to_datetime.*--type at=date"),
        (date(2024, 1, 31), 7, "needs a unit, as in '7d'"),
        (3, "7d", "must be an integer too"),
        (1.5, 2, "dates, times or integers"),
        (True, 2, "dates, times or integers, not bool"),
        (timedelta(1), "1mo", "has no months"),
        (3, 0, "window must be from 1"),
        (3, 2.5, "window must be text such as '28d'"),
        *[(datetime(2024, 1, 1), text, "not a length") for text in ("", "0d", "-1d", "1M", "300y")],
    ],
)
def test_errors_name_their_cause(day, window, message):
    with pytest.raises(mg.SketchError, match=message):
        counts([day], window)


def test_names_are_checked():
    cube = cube_of(events(), mg.KMV())
    for function, table in (rolling, cube), (lazy.rolling, dd.from_pandas(cube.to_pandas(), 2)):
        with pytest.raises(mg.SketchError, match="both on and by"):
            function(table, "day", 7, "day")
        with pytest.raises(mg.SketchError, match="dya"):
            function(table, "dya", 7)
        with pytest.raises(mg.SketchError, match="holds text"):
            function(table, "site", 7)


def test_any_container(tmp_path):
    cube = cube_of(events(), mg.KMV(32), ["page", "day", "site"])
    expected = rolling(cube, "day", 7, "site").to_pydict()
    frame = dd.from_pandas(cube.to_pandas(), 3)
    for table in cube.to_pandas(), pl.from_arrow(cube), duckdb.from_arrow(cube), frame:
        assert rolling(table, "day", 7, "site").to_pydict() == expected
    frame.to_parquet(tmp_path)
    for data, split_out in (frame, 1), (frame, 4), (str(tmp_path), 2):
        result = lazy.rolling(data, "day", 7, "site", split_out=split_out)
        assert result.npartitions == split_out
        computed = result.compute().sort_values(["site", "day"])
        assert computed.dtypes.equals(result.dtypes)
        assert pa.Table.from_pandas(computed, preserve_index=False).to_pydict() == expected
    alone = lazy.rolling(frame, "day", 7, split_out=2).compute()
    assert alone["cell"].tolist() == rolling(cube, "day", 7)["cell"].to_pylist()
    with pytest.raises(mg.SketchError, match=r"mergeable\.dask"):
        rolling(frame.to_bag(), "day", 7)
