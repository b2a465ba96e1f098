"""A release's sketch tables and stores still open, answer, and roll up with new ones."""

import shutil

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from stored_tables import FOLDER, KEYS, STORE, plan, sales

import mergeable as mg
from mergeable import dask as lazy
from mergeable.store import Store
from mergeable.store.sources import LocalStamp

PERMANENT_COLUMNS = ["kmv", "small_kmv", "hll", "small_hll", "count_min", "bloom", "ddsketch"]

each_table = pytest.mark.parametrize("name", ["arrow.parquet", "dask"])


def stored(name):
    return pq.read_table(FOLDER / name, columns=[*KEYS, *plan().keys()])


def by_key(table, columns):
    return {
        tuple(row[key] for key in KEYS): [row[column] for column in columns]
        for row in table.to_pylist()
    }


def check_answers(table, rows):
    """Each row of the sketch table must answer as pandas does for that key's rows."""
    groups = {
        (None if pd.isna(shop) else shop, till, day): group
        for (shop, till, day), group in rows.groupby(KEYS, dropna=False)
    }
    names = list(plan().keys())
    cells_by_key = by_key(table, names)
    assert len(table) == len(groups) == 12
    assert cells_by_key.keys() == groups.keys()
    for key, cells in cells_by_key.items():
        sketches = dict(zip(names, map(mg.deserialize, cells), strict=True))
        check_group(sketches, groups[key])


def check_group(sketches, rows):
    counts = rows["user"].value_counts().to_dict()
    prices = sorted(rows["price"])
    median = np.quantile(prices, 0.5, method="inverted_cdf")
    assert {sketch.n + sketch.nulls for sketch in sketches.values()} == {len(rows)}
    assert sketches["kmv"].estimate() == sketches["hll"].estimate() == len(counts)
    assert sketches["count_min"].estimate(list(counts)).tolist() == list(counts.values())
    assert {hitter.item: hitter.estimate for hitter in sketches["top"].top(None)} == counts
    assert sketches["bloom"].contains(list(counts)).all()
    assert sketches["kll"].quantile(0.5) == median
    assert sketches["ddsketch"].quantile(0.5) == pytest.approx(median, rel=0.01)
    assert (sketches["small_kll"].min, sketches["small_kll"].max) == (prices[0], prices[-1])
    assert sorted(sketches["sample"].sample()) == prices
    assert len(sketches["small_sample"].sample()) == 3
    assert set(sketches["small_sample"].sample()) <= set(prices)


@each_table
def test_a_stored_table_answers_as_its_rows_do(name):
    check_answers(stored(name), sales())


@pytest.mark.parametrize("read", [dd.read_parquet, str], ids=["dask reads it", "by path"])
@each_table
def test_a_stored_table_rolls_up_on_dask(name, read):
    rolled = lazy.rollup(read(FOLDER / name), by=KEYS).compute()
    check_answers(pa.Table.from_pandas(rolled), sales())


@each_table
def test_a_stored_table_has_the_cells_that_are_written_today(name):
    new = mg.tables.aggregate(sales(), plan(), KEYS)
    assert by_key(stored(name), PERMANENT_COLUMNS) == by_key(new, PERMANENT_COLUMNS)


@each_table
def test_a_stored_table_rolls_up_with_a_new_one(name):
    old = stored(name)
    new = mg.tables.aggregate(sales(600), plan(seed=1), KEYS).cast(old.schema)
    rolled = mg.tables.rollup(pa.concat_tables([old, new]), KEYS)
    rows = pd.concat([sales(), sales(600)])
    check_answers(rolled, rows)
    at_once = mg.tables.aggregate(rows, plan(), KEYS)
    assert by_key(rolled, PERMANENT_COLUMNS) == by_key(at_once, PERMANENT_COLUMNS)


def test_a_stored_store_opens_and_goes_on(tmp_path):
    def rows_of(table):
        return pa.Table.from_pandas(table.compute())

    store = Store.create(shutil.copytree(STORE, tmp_path / "store"), plan(), KEYS, null="-")
    assert store.sources() == ["/logs/1.parquet", "late", "second"]
    assert LocalStamp.parse(store._log.read().sources["/logs/1.parquet"].stamp).size > 0
    assert rows_of(store.table()).schema.types[1:3] == [
        pa.uint64(),
        pa.timestamp("us", "Europe/Paris"),
    ]
    check_answers(rows_of(store.table()), sales())
    check_answers(rows_of(store.table(4)), pd.concat([sales()[:400], sales(600)[:12]]))

    store.put("second", sales(600)[:200])
    store.compact()
    store.forget("/logs/1.parquet")
    store.vacuum(0)
    check_answers(rows_of(store.table()), pd.concat([sales()[400:], sales(600)[:200]]))
