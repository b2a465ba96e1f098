"""Sketching files by path, on one thread, in a warm process; and the command's memory."""

import io
import os
import subprocess
import sys
from contextlib import redirect_stdout, suppress
from functools import partial

import dask
import duckdb
import polars as pl

import mergeable as mg
from benchmarks import data
from benchmarks.harness import Figure, Race, Row
from mergeable.cli import main
from mergeable.dask import sketch

QUOTED = ".quoted.csv"
MILLIONS = {".parquet": 10, ".csv": 3, ".jsonl": 3}
SCANS = {".parquet": pl.scan_parquet, ".jsonl": pl.scan_ndjson}
SCANS |= dict.fromkeys([".csv", QUOTED], pl.scan_csv)
COLUMNS = "time", "session", "url", "user", "country", "latency"


def path(suffix):
    return quoted_file() if suffix == QUOTED else data.event_file(suffix, MILLIONS[suffix])


def quoted_file():
    """The CSV file with every field in quotes, as many exports have it."""
    target = data.scratch() / f"events{QUOTED}"
    if not target.exists():
        pl.scan_csv(path(".csv"), infer_schema=False).sink_csv(target, quote_style="always")
    return str(target)


def ours(suffix, columns):
    plan = mg.Bundle(**{name: mg.HyperLogLog().on(name) for name in columns})
    return [
        each.estimate() for each in sketch(path(suffix), plan).compute(scheduler="sync").values()
    ]


def polars_distinct(suffix, columns):
    return (
        SCANS[suffix](path(suffix))
        .select(pl.col(columns).to_physical().approx_n_unique())
        .collect()
    )


def duckdb_query(query):
    with duckdb.connect(config={"threads": 1}) as connection:
        return connection.sql(query).fetchall()


def duckdb_distinct(suffix, columns):
    counts = ", ".join(f'approx_count_distinct("{name}")' for name in columns)
    return duckdb_query(f"select {counts} from '{path(suffix)}'")


def our_profile(suffix):
    with dask.config.set(num_workers=1), redirect_stdout(io.StringIO()), suppress(SystemExit):
        main(["profile", path(suffix), "--json"])


def summarize(suffix):
    return duckdb_query(f"summarize from '{path(suffix)}'")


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
    peers = {"Polars": polars_distinct, "DuckDB": duckdb_distinct}
    for columns in [*zip(COLUMNS), COLUMNS]:
        name, target = (columns[0], 0.9) if len(columns) == 1 else ("all columns", 1)
        sides = {peer: partial(count, ".parquet", columns) for peer, count in peers.items()}
        yield Race(
            f"distinct, .parquet, {name}", partial(ours, ".parquet", columns), sides, 10**7, target
        )
    for suffix in (".csv", QUOTED, ".jsonl"):
        for columns in (("session",), ("user",), COLUMNS):
            name = f"distinct, {suffix}, {columns[0] if len(columns) == 1 else 'all columns'}"
            for (peer, count), target in zip(peers.items(), (0.6, 1), strict=True):
                sides = partial(ours, suffix, columns), partial(count, suffix, columns)
                yield Row(name, peer, *sides, 3 * 10**6, target)
    for suffix, target in ((".parquet", 2), (".csv", 1)):
        sides = partial(our_profile, suffix), partial(summarize, suffix)
        yield Row(
            f"profile, {suffix}", "DuckDB SUMMARIZE", *sides, MILLIONS[suffix] * 10**6, target
        )
        yield Figure(
            f"memory at ten times the rows, {suffix}", "times", partial(memory_growth, suffix), 1.5
        )
