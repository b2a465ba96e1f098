"""The lazy `retention` and `funnel` give what those of `mergeable.tables` give."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import mergeable as mg
from mergeable import tables
from mergeable.dask import funnel, retention
from mergeable.store import Store

PLAN = mg.Bundle(users=mg.KMV(32).on("user"))
KEYS = ["day", "country", "event"]


@pytest.fixture(scope="module")
def events():
    """Only "de" has the last weeks, and only "de" buys."""
    random = np.random.default_rng(0)
    days = pd.date_range("2024-03-01", periods=60, tz="Europe/Berlin")
    frame = pd.DataFrame(
        {
            "day": days[random.integers(0, 60, 6000)],
            "country": pd.array(random.choice(["de", "fr", "se", "no", None], 6000), "string"),
            "event": pd.Categorical(random.choice(["view", "cart", "buy"], 6000)),
            "user": random.integers(0, 400, 6000),
        }
    )
    is_common = (frame["day"] < days[40]) & (frame["event"] != "buy")
    return frame[is_common | (frame["country"] == "de").fillna(False)]


@pytest.fixture(scope="module")
def cube(events):
    return tables.aggregate(events, PLAN, KEYS).to_pandas()


def assert_same(lazy, table):
    found = lazy.compute()
    assert found.dtypes.to_dict() == lazy.dtypes.to_dict()
    expected = table.to_pandas().astype(found.dtypes)
    if "country" in found:  # The partitions are in no order, but the rows of a series are.
        found = found.sort_values("country", kind="stable")
    pd.testing.assert_frame_equal(found.reset_index(drop=True), expected)


@pytest.mark.filterwarnings("error:no row has")
@pytest.mark.parametrize(
    ("by", "split_out"), [(None, 1), (None, 2), ("country", 1), ("country", 7)]
)
def test_any_partitioning_gives_the_same_answers(cube, by, split_out):
    lazy = dd.from_pandas(cube, npartitions=5)
    asked = "day", "users", 6, by, "7d"
    result = retention(lazy, *asked, new=True, confidence=0.8, split_out=split_out)
    assert result.npartitions == split_out
    assert_same(result, tables.retention(cube, *asked, new=True, confidence=0.8))
    asked = "event", ["view", "cart", "buy"], "users", by
    result = funnel(lazy, *asked, confidence=0.8, split_out=split_out)
    assert_same(result, tables.funnel(cube, *asked, confidence=0.8))


def test_a_store_and_a_path(events, cube, tmp_path):
    store = Store.create(tmp_path / "store", PLAN, by=KEYS)
    store.put("first", events[:1000])
    store.put("second", events[1000:])
    cube.to_parquet(tmp_path / "cube.parquet")
    asked = "day", "users", [0, 1], "country", "1mo"
    expected = tables.retention(cube, *asked)
    assert_same(retention(store.table(), *asked), expected)
    assert_same(retention(str(tmp_path / "cube.parquet"), *asked), expected)
    assert tables.retention(store.table(), *asked)["upper"] == expected["upper"]


def test_mistakes_are_reported(cube):
    lazy = dd.from_pandas(cube, npartitions=2)
    with pytest.raises(TypeError, match="needs a unit"):
        retention(lazy, "day", "users", 3, step=7)
    with pytest.raises(TypeError, match="does not fit the steps"):
        funnel(lazy, "event", [1, 2], "users")
    with pytest.warns(UserWarning, match="did you mean 'buy'"):
        funnel(lazy, "event", ["view", "bye", "buyy"], "users", "country", split_out=2).compute()
