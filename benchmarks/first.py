"""First runs: a new install, an empty home, and the processor time of every process."""

import compileall
import os
import re
import resource
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import mergeable as mg
from benchmarks import data
from benchmarks.harness import Result


def processor_seconds(arguments, install):
    """Run Python in a new folder, with a copy of the package that has never been run."""
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(install, Path(folder, "site"))
        settings = {"PATH": os.defpath, "HOME": folder, "PYTHONPATH": f"{folder}/site"}
        settings |= {name: os.environ[name] for name in ["MERGEABLE_CPU"] if name in os.environ}
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        command = [sys.executable, *arguments]
        subprocess.run(command, cwd=folder, env=settings, check=True, stdout=subprocess.DEVNULL)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def new_install():
    """The package as pip leaves it, with bytecode and nothing else that a run could have made."""
    site = data.scratch() / "site"
    if not site.exists():
        ignored = shutil.ignore_patterns("__pycache__")
        shutil.copytree(Path(mg.__file__).parent, site / "mergeable", ignore=ignored)
        compileall.compile_dir(site, quiet=1)
    return site


@dataclass
class FirstRun:
    """`commands` makes the inputs, and gives Python's arguments for our side and for the peer's."""

    name: str
    peer_name: str
    commands: object
    target: float
    runs: int = 3

    def measure(self):
        sides = self.commands()
        install = new_install()
        runs = [[processor_seconds(side, install) for side in sides] for _ in range(self.runs)]
        ours, theirs = map(min, zip(*runs, strict=True))
        return Result(self.name, "s", ours, self.peer_name, theirs, self.target)


EXACT_README = """
import dask
import dask.dataframe as dd

flights = dd.from_dict(
    {"plane": ["N1", "N2", "N1"], "carrier": ["UA", "UA", "AA"], "delay": [4, 30, -2]}, 2
)
print(dask.compute(
    flights["plane"].nunique(),
    flights["carrier"].value_counts().nlargest(1),
    flights.groupby("carrier")["delay"].median(),
))
"""


def readme():
    page = (Path(__file__).parent.parent / "README.md").read_text()
    return ["-c", re.search(r"```python\n(.*?)```", page, re.DOTALL)[1]], ["-c", EXACT_README]


def stored_sketch():
    path = data.scratch() / "day.sketch"
    mg.HyperLogLog().update(range(100_000)).save(path)
    code = f"import mergeable as mg; print(mg.load('{path}').merge(mg.load('{path}')).estimate())"
    return ["-c", code], ["-c", "import pandas"]


ON_TWO_WORKERS = """
import dask
import dask.dataframe as dd
from distributed import Client

if __name__ == "__main__":
    local = {{"host": "127.0.0.1", "dashboard_address": None}}
    with Client(n_workers=2, threads_per_worker=1, silence_logs=40, **local):
        events = dd.read_parquet({path!r}, split_row_groups=True)
{work}
"""
FOUR_SKETCHES = """
        import mergeable as mg
        from mergeable.dask import sketch

        plan = mg.Bundle(
            sessions=mg.HyperLogLog().on("session"),
            users=mg.KMV().on("user"),
            urls=mg.MisraGries().on("url"),
            latency=mg.KLL().on("latency", by="country"),
        )
        found = sketch(events, plan).compute()
        print(found["sessions"].estimate(), found["users"].estimate(), found["urls"].top(10))
        print(found["latency"].to_pandas("quantile", 0.5))
"""
FOUR_EXACT_ANSWERS = """
        print(dask.compute(
            events["session"].nunique(),
            events["user"].nunique(),
            events["url"].value_counts().nlargest(10),
            events.groupby("country")["latency"].median(),
        ))
"""


def two_workers():
    path = data.event_file(".parquet", 10)
    works = FOUR_SKETCHES, FOUR_EXACT_ANSWERS
    return [["-c", ON_TWO_WORKERS.format(path=path, work=work)] for work in works]


def in_duckdb(query):
    return ["-c", f"import duckdb; print(duckdb.sql({query!r}).fetchall())"]


def profile():
    path = data.event_file(".csv", 1)
    return ["-m", "mergeable", "profile", path], in_duckdb(f"summarize from '{path}'")


def aggregate(suffix):
    path = data.event_file(suffix, 10)
    sketches = "-s", "users=hll(user)", "-s", "latency=kll(latency)"
    exact = f"select country, count(distinct \"user\"), median(latency) from '{path}' group by all"
    ours = [
        "-m",
        "mergeable",
        "aggregate",
        path,
        *sketches,
        "--by",
        "country",
        "-o",
        "cube.parquet",
    ]
    return ours, in_duckdb(exact)


def rows():
    yield FirstRun("the README's example", "dask, exact", readme, 0.8)
    yield FirstRun("load, merge and estimate", "import pandas", stored_sketch, 2, runs=9)
    yield FirstRun("four sketches on two new workers", "dask, exact", two_workers, 2.5)
    yield FirstRun("profile, a million rows of CSV", "DuckDB SUMMARIZE", profile, 0.6)
    for suffix in (".csv", ".parquet"):
        name = f"aggregate, ten million rows of {suffix}"
        yield FirstRun(name, "DuckDB GROUP BY", lambda suffix=suffix: aggregate(suffix), 0.8)
