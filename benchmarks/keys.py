"""An answer for each key, on one thread: the accessor beside the exact answers and the engines."""

from functools import lru_cache, partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

import mergeable as mg
import mergeable.dask  # This registers the accessor.
from benchmarks import data, peers
from benchmarks.harness import Peers, Race

N = 2_000_000
TOP = 10
KEYS = [(30, "int"), (30, "string"), (1000, "int"), (1000, "string")]
KEYS += [(100_000, kind) for kind in ("int", "string", "composite", "skewed")]


@lru_cache(2)
def frame(groups, keys="int"):
    """Ids from a million, skewed items and floats, under keys of several kinds."""
    random = np.random.default_rng(groups)
    key = random.zipf(1.2, N) % groups if keys == "skewed" else random.integers(0, groups, N)
    columns = {"id": random.integers(0, 10**6, N), "item": data.draw("zipf", N)}
    columns |= {"x": random.lognormal(size=N), "g": key}
    if keys in ("string", "composite"):
        names = data.as_strings(key if keys == "string" else key // 100).to_pandas()
        columns |= {"g": names} if keys == "string" else {"g": names, "h": key % 100}
    return pd.DataFrame(columns)


class Case:
    """One table of rows, in the form that each side reads fastest, and its exact answers."""

    def __init__(self, groups, keys):
        self.place = groups, keys
        self.label = f"{groups:,} {keys} keys"
        self.by = ["g", "h"] if keys == "composite" else ["g"]

    @property
    def frame(self):
        return frame(*self.place)

    def grouped(self):
        return self.frame.groupby(self.by)

    def in_polars(self, answer):
        return loaded("Polars", *self.place).group_by(self.by).agg(answer.alias("answer"))

    def in_engines(self, aggregates, column):
        return {
            peers.label(engine, aggregate): partial(self._ask, engine, aggregate.format(column))
            for engine, aggregate in aggregates
        }

    def _ask(self, engine, aggregate):
        keys = ", ".join(self.by)
        query = f"select {keys}, {aggregate} as answer from t group by {keys}"
        return loaded(engine, *self.place)(query)

    def as_polars(self, answers):
        """Any side's answers as the keys, and a last column that is called `answer`."""
        if isinstance(answers, pd.Series | pd.DataFrame):
            answers = pl.from_pandas(answers.reset_index())
        answers = pl.DataFrame(answers)
        name = next(name for name in answers.columns if name not in self.by)
        return answers.select(*self.by, answer=name)

    def relative_error(self, exact, answers):
        """The mean, over the keys."""
        both = self.as_polars(answers).join(self.in_polars(exact), on=self.by, suffix="_exact")
        return (both["answer"] / both["answer_exact"] - 1).abs().mean()

    def top_error(self, answers):
        """The share of the rows of each key's true top that these items fall short of."""
        if isinstance(answers, pd.DataFrame):
            answers = answers.reset_index()[[*self.by, "item"]].set_index(self.by)
        found = self.as_polars(answers).rename({"answer": "item"})
        found = found.explode("item") if found["item"].dtype == pl.List else found
        counts = loaded("Polars", *self.place).group_by(*self.by, "item").len()
        most = counts.group_by(self.by).agg(pl.col("len").top_k(TOP).sum())["len"].sum()
        return 1 - counts.join(found, on=[*self.by, "item"])["len"].sum() / most


@lru_cache(len(peers.ENGINES) + 1)
def loaded(engine, groups, keys):
    rows = pa.Table.from_pandas(frame(groups, keys))
    return pl.from_arrow(rows) if engine == "Polars" else peers.ENGINES[engine](rows)


def distinct(case):
    exact = pl.col("id").n_unique()
    ways = case.in_engines(peers.DISTINCT, "id") | {
        "pandas, exact": lambda: case.grouped()["id"].nunique(),
        "Polars, exact": partial(case.in_polars, exact),
        "Polars approx_n_unique": partial(case.in_polars, pl.col("id").approx_n_unique()),
    }
    ours = partial(case_call, case, "distinct", "id")
    return ours, Peers(ways, partial(case.relative_error, exact))


def quantile(q, case):
    """The error is from the smallest value whose rank reaches q. Most peers interpolate, so in a
    group of a few rows their error is largely a matter of that definition.
    """
    exact = pl.col("x").sort().get((pl.len() * q).ceil().cast(int) - 1)
    ways = case.in_engines(peers.quantile(q), "x") | {
        "pandas, exact": lambda: case.grouped()["x"].quantile(q),
        "Polars, exact": partial(case.in_polars, pl.col("x").quantile(q, "equiprobable")),
        "Polars approx_quantile": partial(case.in_polars, pl.col("x").approx_quantile(q)),
    }
    ours = partial(case_call, case, "quantiles", q, "x")
    return ours, Peers(ways, partial(case.relative_error, exact))


def sketched_quantile(blank, q, case):
    """The accessor selects a pandas frame's quantiles exactly. This is the way that dask takes."""
    keys = case.by if len(case.by) > 1 else case.by[0]
    answers = blank.on("x", by=keys).update(case.frame).to_pandas("quantile", q)
    return answers.rename_axis(case.by)


def top(case):
    def in_pandas():
        return case.grouped()["item"].value_counts().groupby(level=case.by).head(TOP)

    def in_polars():
        counts = loaded("Polars", *case.place).group_by(*case.by, "item").len()
        return counts.group_by(case.by).agg(pl.col("item").top_k_by("len", TOP))

    exact = {"pandas, exact": in_pandas, "Polars, exact": in_polars}
    ways = case.in_engines(peers.top(TOP), "item") | exact
    return partial(case_call, case, "top", TOP, "item"), Peers(ways, case.top_error)


def sample(case):
    ways = {"pandas, exact": lambda: case.frame.sample(frac=1).groupby(case.by).head(3)}
    if case.place[1] == "int":  # This refuses a group of fewer than three rows.
        ways["pandas groupby.sample"] = lambda: case.grouped().sample(3)
    return partial(case_call, case, "sample", 3), Peers(ways)


def case_call(case, query, *arguments):
    return getattr(case.frame.sketch, query)(*arguments, by=case.by)


JOBS = {
    "distinct": distinct,
    "median": partial(quantile, 0.5),
    "p99.9": partial(quantile, 0.999),
    "top": top,
    "sample": sample,
}
SKETCHED = {"median": (mg.KLL(), 0.5), "p99.9": (mg.DDSketch(), 0.999)}


def rows():
    for case in (Case(*keys) for keys in KEYS):
        for job, sides in JOBS.items():
            ours, others = sides(case)
            yield Race(f"{job}, {case.label}", ours, others, N, 1 if job == "sample" else 2)
            if job in SKETCHED:
                blank, q = SKETCHED[job]
                name = f"{job} by {type(blank).__name__}, {case.label}"
                yield Race(name, partial(sketched_quantile, blank, q, case), others, N, 2)
