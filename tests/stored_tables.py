"""The golden sketch tables, with the rows and the plan that they were made from."""

import os
import tempfile
from pathlib import Path
from unittest import mock

import dask.dataframe as dd
import pandas as pd
import pyarrow.parquet as pq

import mergeable as mg
from mergeable import dask as lazy
from mergeable.store import Store

FOLDER = Path(__file__).parent / "golden" / "tables"
STORE = FOLDER.with_name("store")
KEYS = ["shop", "till", "day"]


def sales(start=0):
    """600 rows from a row number on. The keys repeat every 12 rows, and the values do not."""
    numbers = range(start, start + 600)
    days = pd.date_range("2013-03-30", periods=2, tz="Europe/Paris", unit="us")
    return pd.DataFrame(
        {
            "shop": pd.array([["1", "1.0", None][i % 3] for i in numbers], "string"),
            "till": [i % 2 for i in numbers],
            "day": [days[i // 2 % 2] for i in numbers],
            "user": [None if i % 17 == 0 else f"u{i * i % 47 + i // 600}" for i in numbers],
            "price": [i * 37 % 101 / 4 + i // 600 for i in numbers],
        }
    )


def plan(seed=0):
    """Each type of compact cell, and one other. For one key, only the small ones are inexact."""
    return mg.Bundle(
        kmv=mg.KMV().on("user"),
        small_kmv=mg.KMV(8).on("user"),
        hll=mg.HyperLogLog().on("user"),
        small_hll=mg.HyperLogLog(5).on("user"),
        count_min=mg.CountMin().on("user"),
        bloom=mg.BloomFilter(200).on("user"),
        ddsketch=mg.DDSketch().on("price"),
        kll=mg.KLL().on("price"),
        small_kll=mg.KLL(8).on("price"),
        top=mg.MisraGries().on("user"),
        sample=mg.Reservoir(100, seed).on("price"),
        small_sample=mg.Reservoir(3, seed).on("price"),
    )


def write_missing():
    FOLDER.mkdir(exist_ok=True)
    if not (FOLDER / "arrow.parquet").exists():
        pq.write_table(mg.tables.aggregate(sales(), plan(), KEYS), FOLDER / "arrow.parquet")
    if not (FOLDER / "dask").exists():
        table = lazy.aggregate(dd.from_pandas(sales(), 3), plan(), KEYS, split_out=2)
        table.to_parquet(FOLDER / "dask")
    if not STORE.exists():
        _write_store()


def _write_store():
    """Its rows are those of `sales()`: a pack of a file and a batch, and another batch."""
    rows = sales().astype({"till": "uint64"})
    store = Store.create(STORE, plan(), KEYS, null="-", types={"shop": "text"})
    store.put("late", sales(600).astype({"till": "uint64"})[:12])
    with tempfile.TemporaryDirectory() as folder:
        rows[:200].to_parquet(path := os.path.join(folder, "1.parquet"))
        real = os.path.realpath  # The store must not keep the name of a temporary folder.
        with mock.patch("os.path.realpath", lambda p, **_: real(p).replace(real(folder), "/logs")):
            store.refresh(path)
    store.put("second", rows[200:400])
    store.put("late", rows[400:])
    store.forget("late")
    store.compact()
    store.put("late", rows[400:])
    first = STORE / "_delta_log" / f"{0:020}.json"  # Delta notes where the table was made.
    first.write_text(first.read_text().replace(str(STORE.resolve()), "/store"))
