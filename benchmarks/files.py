"""Sketching files by path, on one thread, in a warm process; and the command's memory."""

import io
import os
import subprocess
import sys
from collections.abc import Callable
from contextlib import redirect_stdout, suppress
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import dask
import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

import mergeable as mg
from benchmarks import data, peers
from benchmarks.harness import Figure, Peers, Race, Row
from mergeable.cli import main
from mergeable.dask import sketch

SCANS = {".parquet": pl.scan_parquet, ".csv": pl.scan_csv, ".jsonl": pl.scan_ndjson}
EVENT_COLUMNS = "time", "session", "url", "user", "country", "latency"
FLOATS = {"latency", "price"}  # DataFusion's `approx_distinct` refuses these.


class Source(NamedTuple):
    label: str
    rows: int
    path: Callable[[], str]  # The first call writes the file.

    def scan(self):
        return SCANS[Path(self.path()).suffix](self.path())


def events(suffix, millions):
    return Source(suffix, millions * 10**6, partial(data.event_file, suffix, millions))


def written(label, rows, name, write):
    def path():
        if not (target := data.scratch() / name).exists():
            write(target)
        return str(target)

    return Source(label, rows, path)


def orders(seed, size=10**6):
    """A table whose columns all have few enough values for pyarrow's dictionaries."""
    random = np.random.default_rng(seed)
    skewed = data.draw("zipf", size, seed)
    days = 19_000 + 30 * seed + 30 * np.arange(size) // size
    return pa.table(
        {
            "page": data.urls(skewed % 10_000),
            "shop": random.integers(0, 1000, size),
            "product": pa.array(skewed % 50_000, mask=random.random(size) < 0.1),
            "price": random.integers(1, 20_000, size) / 100,
            "day": pa.array(days.astype(np.int32), pa.date32()),
        }
    )


def write_parquet(table_of, target, **options):
    with pq.ParquetWriter(target, table_of(0).schema, **options) as writer:
        for seed in range(10):
            writer.write_table(table_of(seed))


def rewrite_by_duckdb(target):
    with duckdb.connect(config={"threads": 1}) as connection:
        connection.read_parquet(ORDERS.path()).write_parquet(str(target))


def write_quoted(target):
    """Many exports have every field in quotes."""
    pl.scan_csv(CSV.path(), infer_schema=False).sink_csv(target, quote_style="always")


PARQUET = events(".parquet", 10)
CSV = events(".csv", 3)
JSON = events(".jsonl", 3)
QUOTED = written(".quoted.csv", CSV.rows, "events.quoted.csv", write_quoted)
ORDERS = written(".parquet", 10**7, "orders.parquet", partial(write_parquet, orders))
BY_DUCKDB = written("DuckDB's .parquet", 10**7, "orders.duckdb.parquet", rewrite_by_duckdb)
PLAIN = written(
    ".parquet",
    10**7,
    "events.plain.parquet",
    partial(write_parquet, partial(data.events, 10**6), use_dictionary=False),
)

# These say what pages some columns have, and their target. By default pyarrow starts each column of
# a row group with a dictionary, and goes on with plain pages once that has a megabyte.
PAGES = [
    ("dictionary pages", PARQUET, ["country"], 2),
    ("dictionary pages", ORDERS, ["page", "shop", "product", "price", "day"], 2),
    ("dictionary pages", BY_DUCKDB, ["page", "shop"], 2),
    ("dictionary pages, then a few plain", PARQUET, ["latency"], 1),
    ("a few dictionary pages, then plain", PARQUET, ["time", "session", "url", "user"], 1),
    ("plain pages", PLAIN, ["time", "session", "user", "country", "latency"], 1),
]


@cache
def engine(name):
    return peers.ENGINES[name]()


def ask(name, source, answers, rest=""):
    table = f"file('{source.path()}')" if name == "ClickHouse" else f"'{source.path()}'"
    return engine(name)(f"select {answers} from {table} {rest}")


def in_engines(aggregates, source, columns, by=None):
    """For each engine's aggregate, a way to get it for all the columns."""
    ways = {}
    for name, aggregate in aggregates:
        is_refused = aggregate.startswith("approx_distinct") and FLOATS.intersection(columns)
        if not (is_refused or (name == "DataFusion" and source is JSON)):  # It wants `.json`.
            answers = ", ".join(aggregate.format(f'"{column}"') for column in columns)
            rest = f"group by {by}" if by else ""
            ways[peers.label(name, aggregate)] = partial(ask, name, source, answers, rest)
    return ways


def computed(source, plan):
    return sketch(source.path(), plan).compute(scheduler="sync")


def distinct(name, source, columns, target):
    plan = mg.Bundle(**{column: mg.HyperLogLog().on(column) for column in columns})

    def ours():
        return [each.estimate() for each in computed(source, plan).values()]

    def in_polars():
        return source.scan().select(pl.col(columns).to_physical().approx_n_unique()).collect()

    @cache
    def exact():
        return source.scan().select(pl.col(columns).drop_nulls().n_unique()).collect().row(0)

    def error_of(answers):
        """The mean, over the columns."""
        if not isinstance(answers, list):
            answers = pl.DataFrame(answers).row(0)
        return np.abs(np.divide(answers, exact()) - 1).mean()

    ways = in_engines(peers.DISTINCT, source, columns) | {"Polars": in_polars}
    return Race(
        f"distinct, {source.label}, {name}", ours, Peers(ways, error_of), source.rows, target
    )


def top(source, column):
    def ours():
        return computed(source, mg.MisraGries(1000).on(column)).top(100)

    def in_polars():
        return source.scan().group_by(column).len().top_k(100, by="len").collect()

    ways = in_engines(peers.top(100), source, [column]) | {"Polars, exact": in_polars}
    return Race(f"top items, {source.label}, {column}", ours, ways, source.rows)


def distinct_by_key(source, column, by):
    def ours():
        return computed(source, mg.Grouped(mg.HyperLogLog()).on(column, by=by)).to_pandas(
            "estimate"
        )

    def in_polars():
        return source.scan().group_by(by).agg(pl.col(column).approx_n_unique()).collect()

    ways = in_engines(peers.DISTINCT, source, [column], by) | {"Polars": in_polars}
    return Race(f"by key, {source.label}, distinct {column} by {by}", ours, ways, source.rows)


def our_profile(source):
    with dask.config.set(num_workers=1), redirect_stdout(io.StringIO()), suppress(SystemExit):
        main(["profile", source.path(), "--json"])


def summarize(source):
    return engine("DuckDB")(f"summarize from '{source.path()}'")


def peak_memory(suffix, millions):
    code = (
        "import atexit; from mergeable.cli import main; "
        "status = lambda: open('/proc/self/status').read(); "
        "atexit.register(lambda: print(status().split('VmHWM:')[1].split()[0])); main()"
    )
    command = [sys.executable, "-c", code, "profile", data.event_file(suffix, millions)]
    return int(
        subprocess.check_output(command, env=os.environ | {"DASK_NUM_WORKERS": "1"}).split()[-1]
    )


def memory_growth(suffix):
    peak_memory(suffix, 1)  # A first run may fill caches, and so does not count.
    return peak_memory(suffix, 10) / peak_memory(suffix, 1)


def rows():
    for pages, source, columns, target in PAGES:
        for column in columns:
            yield distinct(f"{column} ({pages})", source, [column], target)
    for source in CSV, QUOTED, JSON:
        for column in "session", "user":
            yield distinct(column, source, [column], 1)
    for source in PARQUET, CSV, QUOTED, JSON:
        yield distinct("all columns", source, EVENT_COLUMNS, 1)
    for source, column in (PARQUET, "country"), (ORDERS, "page"), (PARQUET, "url"):
        yield top(source, column)
    yield distinct_by_key(PARQUET, "user", "country")
    yield distinct_by_key(ORDERS, "product", "shop")
    for source, target in (PARQUET, 2), (CSV, 1):
        sides = partial(our_profile, source), partial(summarize, source)
        yield Row(f"profile, {source.label}", "DuckDB SUMMARIZE", *sides, source.rows, target)
        growth = partial(memory_growth, source.label)
        yield Figure(f"memory at ten times the rows, {source.label}", "times", growth, 1.5)
