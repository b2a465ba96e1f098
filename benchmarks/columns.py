"""The kinds of column that people have, in the containers that they have them in, on one thread."""

from collections import deque
from functools import lru_cache, partial

import datasketches
import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa

import mergeable as mg
from benchmarks import data
from benchmarks.harness import Row

N = 10_000_000
LISTED = 1_000_000  # DataSketches takes one value a call, so it is timed on fewer
PLAIN = "int64", "int64, skewed", "int32", "zoned timestamps"  # words without nulls


@lru_cache(1)
def column(name):
    return data.column(name, N)


def to_pandas(values):
    if isinstance(values, pa.Table):
        return values.to_pandas()
    if pa.types.is_decimal(values.type):
        return pd.Series(pd.arrays.ArrowExtensionArray(values))
    return values.to_pandas(
        types_mapper={pa.int64(): pd.Int64Dtype()}.get if values.null_count else None
    )


CONTAINERS = {"Arrow": lambda values: values, "pandas": to_pandas, "Polars": pl.from_arrow}


@lru_cache(2)
def held(name, container):
    return CONTAINERS[container](column(name))


def ours(blank, name, container):
    sketch = blank.empty().update(held(name, container))
    if isinstance(sketch, mg.MisraGries):
        return sketch.top(100)
    return sketch.estimate(0) if isinstance(sketch, mg.CountMin) else sketch.estimate()


def polars_distinct(name):
    values = held(name, "Polars")
    if isinstance(values, pl.DataFrame):
        return values.select(pl.struct(pl.all()).hash().approx_n_unique())
    return values.to_frame().select(pl.all().to_physical().approx_n_unique())


@lru_cache(1)
def duckdb_table(name):
    connection, values = duckdb.connect(config={"threads": 1}), column(name)
    connection.from_arrow(
        values if isinstance(values, pa.Table) else pa.table({"x": values})
    ).create("t")
    return connection


def duckdb_top(name):
    item = "t" if name == "pairs" else "x"
    return duckdb_table(name).sql(f"select approx_top_k({item}, 100) from t").to_arrow_table()


@lru_cache(1)
def listed(name):
    return column(name)[:LISTED].drop_null().to_pylist()


def datasketches_count_min(name):
    # It has no array update. map() over a ready list is the quickest way to call it.
    deque(map(datasketches.count_min_sketch(5, 2719).update, listed(name)), 0)


def distinct_target(name):
    if name in PLAIN:
        return 1.3
    return 1 / 3 if name == "decimals" else 1


def rows():
    for name in data.COLUMNS:
        contests = [
            (mg.HyperLogLog(), "Polars approx_n_unique", polars_distinct, distinct_target(name)),
            (mg.KMV(), "Polars approx_n_unique", polars_distinct, distinct_target(name)),
            (mg.MisraGries(), "DuckDB approx_top_k", duckdb_top, 2.5),
        ]
        if name not in ("float ids", "zoned timestamps", "decimals", "pairs"):
            contests.append((mg.CountMin(), "DataSketches", datasketches_count_min, 15))
        for container in CONTAINERS:
            for blank, peer_name, peer, target in contests:
                label = f"{type(blank).__name__}, {name}, {container}"
                sides = partial(ours, blank, name, container), partial(peer, name)
                fewer = LISTED if peer is datasketches_count_min else None
                yield Row(label, peer_name, *sides, N, target, peer_items=fewer)
