"""Exact second passes and the accessor, against pandas and networkx."""

import itertools
from collections import Counter

import dask
import dask.bag as db
import dask.dataframe as dd
import networkx as nx
import numpy as np
import pandas as pd
import pytest

from mergeable.dask import connected_components, exact_heavy_hitters

RANDOM = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "g": RANDOM.choice(["a", "b", "c"], 300),
        "h": RANDOM.integers(0, 2, 300),
        "x": RANDOM.zipf(1.5, 300),
        "y": RANDOM.normal(size=300).astype("float32"),
    },
    index=pd.date_range("2020", periods=300, name="day"),
)


@pytest.fixture(params=["pandas", "dask"])
def ask(request):
    if request.param == "pandas":
        return lambda question: question(FRAME)
    return lambda question: question(dd.from_pandas(FRAME, npartitions=4)).compute()


@pytest.mark.parametrize("phi", [0.001, 0.01, 0.5])
def test_exact_heavy_hitters_of_a_novel(words, phi):
    series = dd.from_pandas(pd.Series([*words, None]), npartitions=9)
    expected = {word: count for word, count in Counter(words).items() if count > phi * len(words)}
    assert exact_heavy_hitters(series, phi).compute() == expected


def test_exact_heavy_hitters_on_a_cluster(cluster):
    frame = dd.from_pandas(FRAME, npartitions=4)[["g", "h"]]
    expected = {key: count for key, count in FRAME[["g", "h"]].value_counts().items() if count > 48}
    with dask.config.set(scheduler=cluster):
        for data in (frame, cluster.persist(frame), frame.shuffle("g")):
            assert exact_heavy_hitters(data, 0.16).compute() == expected


def test_the_second_pass_reads_again_and_notices_a_change():
    sizes = itertools.count(1)
    with pytest.raises(ValueError, match="changed between"):
        exact_heavy_hitters([dask.delayed(lambda: ["a"] * next(sizes))()], 0.5).compute()
    assert exact_heavy_hitters(db.from_sequence("aabb", npartitions=2), 0.5).compute() == {}


@pytest.mark.parametrize("dtype", ["int64", "str", "category"])
def test_connected_components(coauthors, dtype):
    edges = pd.DataFrame(coauthors, columns=["u", "v"]).astype(dtype)
    lazy = connected_components(dd.from_pandas(edges, npartitions=7), "u", "v")
    result = lazy.compute()
    assert lazy.dtypes.equals(result.dtypes)
    components = nx.connected_components(nx.from_pandas_edgelist(edges, "u", "v"))
    assert dict(result.itertuples(index=False)) == {v: min(c) for c in components for v in c}


def test_distinct(ask):
    assert ask(lambda f: f["x"].sketch.distinct()) == FRAME["x"].nunique()
    pd.testing.assert_series_equal(ask(lambda f: f.sketch.distinct()), FRAME.nunique())
    pd.testing.assert_frame_equal(
        ask(lambda f: f.sketch.distinct(by="g")), FRAME.groupby("g").nunique()
    )
    by_two = ask(lambda f: f.sketch.distinct("x", by=["g", "h"]))
    pd.testing.assert_series_equal(by_two, FRAME.groupby(["g", "h"])["x"].nunique())


def test_top(ask):
    top = ask(lambda f: f["x"].sketch.top(2))
    pd.testing.assert_series_equal(top["upper"], FRAME["x"].value_counts()[:2], check_names=False)
    best = ask(lambda f: f.sketch.top(1, "x", by="g"))["estimate"]
    assert best.to_dict() == FRAME.groupby("g")["x"].value_counts().groupby("g").head(1).to_dict()
    assert best.index.names == ["g", "x"]


def test_quantiles(ask):
    def exact(values, q):
        return np.quantile(values, q, method="inverted_cdf")

    assert ask(lambda f: f["x"].sketch.quantiles(0.9)) == exact(FRAME["x"], 0.9)
    both = ask(lambda f: f.sketch.quantiles([0.1, 0.9]))
    assert both.to_dict("list") == {c: list(exact(FRAME[c], [0.1, 0.9])) for c in "hxy"}
    grouped = ask(lambda f: f.sketch.quantiles([0.5], "y", by="g"))
    assert grouped.to_dict() == {(g, 0.5): exact(y, 0.5) for g, y in FRAME.groupby("g")["y"]}


def test_sample(ask):
    sample = ask(lambda f: f.sketch.sample(20, seed=1))
    assert sample.index.nunique() == 20
    pd.testing.assert_frame_equal(
        sample, FRAME.loc[sample.index], check_dtype=False, check_freq=False
    )
    assert sample.dtypes[1:].equals(FRAME.dtypes[1:])
    assert ask(lambda f: f.sketch.sample(20, seed=1)).equals(sample)
    assert (
        ask(lambda f: f.sketch.sample(5, weights="h", by="g")).groupby("g")["h"].sum().tolist()
        == [5] * 3
    )
    series = ask(lambda f: f["x"].sketch.sample(1000, weights=f["h"]))
    assert series.sort_index().equals(FRAME["x"][FRAME["h"] > 0])
    assert list(ask(lambda f: f[f["h"] > 5].sketch.sample(3)).columns) == list(FRAME.columns)
