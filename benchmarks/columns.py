"""The kinds of column that people have, in the containers that they have them in, on one thread."""

from collections import deque
from functools import lru_cache, partial

import datasketches
import pandas as pd
import polars as pl
import pyarrow as pa

import mergeable as mg
from benchmarks import data, peers
from benchmarks.harness import Peers, Race, Row

N = 10_000_000
LISTED = 1_000_000  # DataSketches takes one value a call, so it is timed on fewer
TOP = 100

FLOATS = "floats", "float ids"
TIMES = "zoned timestamps", "nullable timestamps"
WORDS = "int64", "int64, skewed", "int32", "nullable integers", *FLOATS, *TIMES
NOT_IN_DATAFUSION = *FLOATS, "200 categories", "pairs"
NOT_IN_DATASKETCHES = *FLOATS, *TIMES, "decimals", "pairs"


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


def our_distinct(blank, name, container):
    return blank.empty().update(held(name, container)).estimate()


def our_top(name, container):
    return [hitter.item for hitter in mg.MisraGries().update(held(name, container)).top(TOP)]


def our_count(name, container):
    return mg.CountMin().update(held(name, container)).estimate(0)


def polars_distinct(name):
    values = held(name, "Polars")
    if isinstance(values, pl.DataFrame):
        return values.select(pl.struct(pl.all()).hash().approx_n_unique()).item()
    return values.to_frame().select(pl.all().to_physical().approx_n_unique()).item()


def table(name):
    values = column(name)
    return values if isinstance(values, pa.Table) else pa.table({"x": values})


@lru_cache(len(peers.ENGINES))
def loaded(engine, name):
    return peers.ENGINES[engine](table(name))


def ask(engine, aggregate, name):
    item = "(a, b)" if name == "pairs" else "x"
    return loaded(engine, name)(f"select {aggregate.format(item)} from t")[0][0].as_py()


def in_engines(aggregates, name):
    return {
        peers.label(engine, aggregate): partial(ask, engine, aggregate, name)
        for engine, aggregate in aggregates
        if not (engine == "DataFusion" and name in NOT_IN_DATAFUSION)
    }


@lru_cache(1)
def exact_counts(name):
    """How often each item comes, with the commonest first."""
    rows = pl.from_arrow(table(name)).drop_nulls().drop_nans()
    return rows.group_by(pl.all()).len().sort("len", descending=True)


def distinct_error(name, estimate):
    return abs(estimate / len(exact_counts(name)) - 1)


def top_error(name, items):
    """The share of the true top's rows that these items fall short of."""
    if name == "pairs":
        return None
    counts = exact_counts(name)
    found = pl.Series([item for item in items if item is not None]).cast(counts["x"].dtype)
    rows = counts.filter(pl.col("x").is_in(found.implode()))["len"].sum()
    return 1 - rows / counts["len"][:TOP].sum()


@lru_cache(1)
def listed(name):
    return column(name)[:LISTED].drop_null().to_pylist()


def datasketches_count_min(name):
    # It has no array update. map() over a ready list is the quickest way to call it.
    deque(map(datasketches.count_min_sketch(5, 2719).update, listed(name)), 0)


def rows():
    for name in data.COLUMNS:
        ways = in_engines(peers.DISTINCT, name)
        ways["Polars approx_n_unique"] = partial(polars_distinct, name)
        counters = Peers(ways, partial(distinct_error, name))
        tops = Peers(in_engines(peers.top(TOP), name), partial(top_error, name))
        target = 1.5 if name in WORDS else 1.1
        for container in CONTAINERS:
            place = name, container
            label = f"{name}, {container}"
            for blank in mg.HyperLogLog(), mg.KMV():
                ours = partial(our_distinct, blank, *place)
                yield Race(f"{type(blank).__name__}, {label}", ours, counters, N, target)
            yield Race(f"MisraGries, {label}", partial(our_top, *place), tops, N, 1.5)
            if name not in NOT_IN_DATASKETCHES:
                sides = partial(our_count, *place), partial(datasketches_count_min, name)
                yield Row(f"CountMin, {label}", "DataSketches", *sides, N, 15, peer_items=LISTED)
