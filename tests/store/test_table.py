"""A store's table has one row for each key, as it went in, and reads no more than it must."""

import datetime as dt
import uuid
from decimal import Decimal

import dask
import dask.dataframe as dd
import deltalake
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from visits import BY, PLAN, cells, cells_of, files_in, visits, write

import mergeable as mg
from mergeable.store import Store, parts

USERS = mg.Bundle(users=mg.KMV().on("user"))
KEYS = [
    pa.array([1_700_000_000_123_456_789, -1], pa.timestamp("ns")),
    pa.array([1_700_000_000_123_456_789, -1], pa.timestamp("ns", "America/Sao_Paulo")),
    pa.array([1_700_000_000_123_456, -1], pa.timestamp("us", "Asia/Kolkata")),
    pa.array([1_700_000_000_123_456, 2**58], pa.timestamp("us")),
    pa.array([1_700_000_000_001, 0], pa.timestamp("ms", "+01:00")),
    pa.array([1_700_000_000, 0], pa.timestamp("s")),
    pa.array([19_000, -800_000], pa.date32()),
    pa.array([86_400_000, 0], pa.date64()),
    pa.array([-5, 2**62], pa.duration("ns")),
    pa.array([5, 6], pa.time32("s")),
    pa.array([5, 6], pa.time64("ns")),
    pa.array([2**64 - 1, 0], pa.uint64()),
    pa.array([255, 0], pa.uint8()),
    pa.array([2**63 - 1, -(2**63)]),
    pa.array([1.5, float("inf")], pa.float32()),
    pa.array([True, False]),
    pa.array(["", "é" * 300]),
    pa.array(["1", "1.0"], pa.large_string()),
    pa.array([b"\xff", b""]),
    pa.array([b"ab", b"cd"], pa.binary(2)),
    pa.array([Decimal("1.50"), Decimal("-3")], pa.decimal128(5, 2)),
    pa.array([Decimal(10**45), Decimal(1)], pa.decimal256(50, 1)),
    pa.array([uuid.UUID(int=1).bytes, uuid.UUID(int=2**127).bytes], pa.uuid()),
    pa.array([(1, 2), (3, 4)], pa.struct({"a": pa.uint64(), "b": pa.duration("s")})),
]


@pytest.mark.parametrize("keys", KEYS, ids=lambda keys: str(keys.type))
def test_a_key_comes_back_as_it_went_in(tmp_path, keys):
    rows = pa.table({"a key": keys.take([0, 1, None, 0]), "user": [1, 2, 3, 4]})
    store = Store.create(tmp_path, USERS, "a key")
    store.put("no keys", pa.table({"a key": [None], "user": [9]}))
    store.put("a", rows)
    store.put("b", rows)
    everything = pa.concat_tables([rows, rows, rows.take([2]).set_column(1, "user", [[9]])])
    expected = mg.tables.aggregate(everything, USERS, "a key")
    for _ in range(2):
        table = Store(tmp_path).table()
        assert table.dtypes["a key"] == pd.ArrowDtype(keys.type)
        assert pa.Table.from_pandas(table.compute(), preserve_index=False).equals(expected)
        store.compact()


def test_keys_of_other_types_are_taken_if_they_fit(store, logs):
    store.put("a", visits(1).assign(country="7"))
    store.put("b", visits(1).astype({"day": "int8", "country": "category"}))
    visits(1).assign(country=7).to_csv(logs / "a.csv", index=False)
    store.refresh(logs)
    assert cells(store.table()) == cells_of(visits(1), *[visits(1).assign(country="7")] * 2)


def test_a_store_without_keys_has_one_row(tmp_path, small_partitions):
    store = Store.create(tmp_path, PLAN)
    assert len(store.table().compute()) == 1
    for day in range(9):
        store.put(str(day), visits(day))
    assert cells(store.table(), []) == cells_of(*map(visits, range(9)), by=[])


def filled(store, days=12):
    frames = [visits(day) for day in range(days)]
    frames[3] = frames[3].astype({"day": "Int64"})
    frames[3].loc[:4, "day"] = None
    for day, rows in enumerate(frames):
        store.put(str(day), rows)
    return frames


def has_shuffle(table):
    return any("shuffle" in str(key).lower() for key in table.optimize().dask)


def test_days_are_divided_by_range_without_a_shuffle(store, small_partitions, readings):
    frames = filled(store)
    table = store.table()
    assert table.npartitions > 3 and not has_shuffle(table)
    assert cells(table) == cells_of(*frames)
    assert max(len(paths) for paths, _ in readings) <= 5


def test_sources_with_the_same_keys_are_shuffled(tmp_path, small_partitions):
    store = Store.create(tmp_path, PLAN, "user")
    frames = filled(store)
    table = store.table()
    assert has_shuffle(table)
    assert max(table.map_partitions(len).compute()) < 100
    assert cells(table, ["user"]) == cells_of(*frames, by=["user"])

    store.compact()
    assert not has_shuffle(store.table())
    assert cells(store.table(), ["user"]) == cells_of(*frames, by=["user"])
    store.forget("2")
    assert cells(store.table(), ["user"]) == cells_of(*frames[:2], *frames[3:], by=["user"])


def test_no_task_writes_all_keys_of_a_large_source(tmp_path, small_partitions, monkeypatch):
    rows = visits(1, size=2000).assign(user=lambda rows: rows.index % 1000)
    written = []
    write_table = pq.write_table
    monkeypatch.setattr(
        parts.pq,
        "write_table",
        lambda t, *a, **k: written.append(len(t)) or write_table(t, *a, **k),
    )
    store = Store.create(tmp_path, PLAN, "user")
    store.put("large", dd.from_pandas(rows, npartitions=20))
    assert max(written) <= 400
    assert cells(store.table(), ["user"]) == cells_of(rows, by=["user"])
    assert sum(pq.read_metadata(path).num_rows for path in files_in(tmp_path / "_cells")) == 1000


FILTERS = {
    "equal": (lambda t: t["day"] == 5, 2),
    "above": (lambda t: t["day"] > 9, 3),
    "reflected": (lambda t: 1 >= t.day, 3),  # noqa: SIM300
    "a fraction": (lambda t: t["day"] < 1.5, 12),
    "both": (lambda t: (t["day"] >= 4) & (t["day"] < 6) & (t["country"] == "de"), 4),
    "either": (lambda t: (t["day"] == 0) | (t["day"] == 11), 3),
    "between": (lambda t: t["day"].between(7, 8), 3),
    "one of": (lambda t: t["day"].isin([0, 11]), 3),
    "one of none": (lambda t: t["day"].isin([]), 12),
    "one of, with a null": (lambda t: t["day"].isin([0, None]), 12),
    "none": (lambda t: t["country"] == "us", 0),
    "with a cell": (lambda t: (t["day"] == 5) & t["users"].notnull(), 2),
    "or a null": (lambda t: (t["day"] == 5) | t["day"].isna(), 12),
    "not": (lambda t: ~(t["day"] == 5), 12),
    "unequal": (lambda t: t["day"] != 5, 12),
    "another column": (lambda t: t["day"] + 1 == 5, 12),
    "the whole column": (lambda t: (t["day"] < 3) & (t["day"] + 9 <= t["day"].max()), 12),
}


@pytest.fixture(scope="module")
def twelve_days(tmp_path_factory):
    filled(store := Store.create(tmp_path_factory.mktemp("cube"), PLAN, BY))
    return store


@pytest.mark.parametrize(("predicate", "most_files"), FILTERS.values(), ids=FILTERS)
def test_a_filter_on_keys_skips_files(
    twelve_days, small_partitions, readings, predicate, most_files
):
    table = twelve_days.table()
    whole = table.compute()
    expected = whole[predicate(whole)].reset_index(drop=True)
    for select in lambda t: t, lambda t: t[["users", "day"]], lambda t: t["ms"]:
        readings.clear()
        found = select(table[predicate(table)]).compute()
        assert found.reset_index(drop=True).equals(select(expected))
        assert len(set().union(*(paths for paths, _ in readings))) <= most_files


def test_filters_and_columns_reach_the_files_through_a_rollup(twelve_days, readings):
    table = twelve_days.table()
    recent = table[table["day"] >= 6]
    rolled = mg.dask.rollup(recent[recent["day"] <= 7], "country", "users").compute()
    ((paths, columns),) = readings
    assert (len(paths), columns) == (3, [*BY, "users"])
    rows = pd.concat(map(visits, [6, 7, 8])).query("6 <= day <= 7")
    assert rolled["users"].sketch.query("n").sum() == len(rows)

    readings.clear()
    some, all_rows = dask.compute(len(recent), table["users"].sketch.query("n").sum())
    assert (some, all_rows) == (18, 12 * 60)


TIMES = pd.date_range("2024-03-30 00:00:00.000001", periods=4, tz="Europe/Paris", unit="us")


@pytest.mark.parametrize(
    ("keys", "limit"),
    [
        (TIMES, TIMES[2]),
        (TIMES, TIMES[2].tz_convert("Asia/Tokyo")),
        (TIMES.as_unit("ns"), TIMES[2]),
        (TIMES.tz_localize(None), TIMES[2].tz_localize(None).to_pydatetime()),
        (TIMES.date, dt.date(2024, 4, 1)),
        (list("abcd"), "c"),
    ],
)
def test_times_dates_and_text_skip_files(tmp_path, readings, keys, limit):
    store = Store.create(tmp_path, USERS, "key")
    rows = pd.DataFrame({"key": keys, "user": 1})
    for number in range(4):
        store.put(str(number), rows[number : number + 1])
    table = store.table()
    assert len(table[table["key"] >= limit].compute()) == 2
    assert len(table[table["key"] == limit].compute()) == 1
    assert [len(paths) for paths, _ in readings] == [2, 1]


def test_windows_share_the_latest_time_of_all_sources(tmp_path, small_partitions):
    plan = mg.Bundle(recent=mg.Windowed(mg.KMV(), 3, 1).on("user", at="day"))
    store = Store.create(tmp_path, plan, "day")
    for day in range(9):
        store.put(str(day), visits(day, size=200))
    table = store.table()
    counts = table[table["day"] <= 6]["recent"].sketch.query("current.n").compute()
    assert sorted(counts) == [0] * 7 + [200]


def test_compacting_keeps_every_source_replaceable(store, logs, small_partitions, readings):
    frames = [write(logs / f"{day:02}.parquet", visits(day)) for day in range(12)]
    store.refresh(logs)
    result = store.compact()
    assert result.files_before == 12 and 3 <= result.files_after <= 4
    assert 3 <= result.replacement_files <= 4 and result.replacement_bytes <= 6800
    assert f"will merge up to {result.replacement_files} stored files again" in str(result)
    assert cells(store.table()) == cells_of(*frames)
    readings.clear()
    table = store.table()
    table[table["day"] == 10].compute()
    assert [len(paths) for paths, _ in readings] == [1]

    for path in logs.iterdir():
        path.unlink()
    deltalake.DeltaTable(logs.parent / "cube").vacuum(0, False, False, full=True)
    store.vacuum(0)
    frames[4] = write(logs / "04.parquet", visits(4, seed=1))
    readings.clear()
    assert store.refresh(logs).replaced
    ((paths, _),) = readings
    assert 0 < len(paths) < result.replacement_files
    store.forget([logs / "07.parquet", logs / "0[012].parquet"])
    assert cells(store.table()) == cells_of(*frames[3:7], *frames[8:])


def test_compacting_again_makes_no_version(store):
    filled(store, 4)
    first = store.compact()
    version = store.version
    assert store.compact() == first._replace(files_before=1)
    assert store.version == version


def test_vacuum_deletes_only_what_no_kept_version_needs(store, tmp_path):
    store.put("a", visits(1))
    earlier = store.version
    (old,) = files_in(tmp_path / "cube" / "_cells")
    size = old.stat().st_size
    store.put("a", visits(2))
    assert store.vacuum() == 0
    assert cells(store.table(earlier)) == cells_of(visits(1))
    assert store.vacuum(0) == size
    assert not old.exists()
    assert cells(store.table()) == cells_of(visits(2))
    with pytest.raises(FileNotFoundError, match="as after vacuum"):
        store.table(earlier).compute()


def test_a_damaged_part_is_named(store, tmp_path):
    filled(store, 4)
    path = sorted(files_in(tmp_path / "cube" / "_cells"))[2]
    data = bytearray(path.read_bytes())
    data[len(data) // 3] ^= 1
    path.write_bytes(data)
    with pytest.raises(mg.FormatError, match=path.name):
        store.table().compute()


def test_other_readers_of_delta_see_the_same_cells(store, tmp_path):
    frames = filled(store, 5)
    store.compact()
    store.put("1", replacement := visits(9))
    expected = cells_of(frames[0], *frames[2:], replacement)
    assert cells(mg.tables.rollup(pl.read_delta(tmp_path / "cube"), BY)) == expected
    recent = pl.scan_delta(tmp_path / "cube").filter(pl.col("day") >= 8).collect()
    assert cells(mg.tables.rollup(recent, BY)) == cells_of(replacement)


def test_a_checkpoint_keeps_the_sources_and_the_ranges(store, tmp_path, readings):
    frames = filled(store, 5)
    deltalake.DeltaTable(tmp_path / "cube").create_checkpoint()
    assert store.sources() == list("01234")
    table = store.table()
    assert cells(table[table["day"] == 4]) == cells_of(frames[4].query("day == 4"))
    assert [len(paths) for paths, _ in readings] == [1]


def test_rows_that_another_program_has_added_are_refused(store, tmp_path):
    store.put("a", visits(1))
    deltalake.write_deltalake(tmp_path / "cube", pl.read_delta(tmp_path / "cube"), mode="append")
    with pytest.raises(mg.FormatError, match="another program"):
        store.table()
    deltalake.write_deltalake(tmp_path / "other", visits(1))
    with pytest.raises(mg.FormatError, match="not a store"):
        Store(tmp_path / "other")


def test_on_a_cluster(store, logs, cluster):
    frames = [write(logs / f"{day}.parquet", visits(day)) for day in range(3)]
    with dask.config.set(scheduler=cluster):
        store.refresh(logs)
        store.put("more", dd.from_pandas(visits(4), npartitions=3))
        store.compact()
        table = store.table()
        rows = pd.concat([*frames, visits(4)]).query("day >= 1")
        assert cells(table[table["day"] >= 1]) == cells_of(rows)
