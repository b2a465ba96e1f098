"""The accessor against pandas, on data small enough for every sketch to be exact."""

import itertools
from collections import Counter
from datetime import date
from decimal import Decimal

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import assume, given, note, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal, assert_series_equal

import mergeable as mg
import mergeable.dask

DAYS = ["2024-03-31", "1999-01-01", "2024-01-15", None]
# Four values of each dtype, in no order; the last is null where the dtype has nulls.
POOLS = {
    "int64": pd.Series([2**53 + 1, -1, 2**53, 0]),
    "uint8": pd.Series([200, 1, 3, 0], dtype="uint8"),
    "Int64": pd.Series([2**53 + 1, -1, 2**53, None], dtype="Int64"),
    "float64": pd.Series([2.0, -0.5, 1e300, None]),
    "float32": pd.Series([2.0, -0.1, 7.0, None], dtype="float32"),
    "bool": pd.Series([True, False, True, False]),
    "boolean": pd.Series([True, False, True, None], dtype="boolean"),
    "str": pd.Series(["é", "", "b" * 20, None]),
    "arrow int": pd.Series([5, -1, 2**62, None], dtype="int64[pyarrow]"),
    "ordered": pd.Series(pd.Categorical(["lo", "hi", "mid", None], ["lo", "mid", "x", "hi"], True)),
    "timestamp": pd.Series(pd.to_datetime(DAYS)),
    "zoned": pd.Series(pd.to_datetime(DAYS).tz_localize("Europe/Paris").as_unit("ns")),
    "duration": pd.Series(pd.to_timedelta([5, -1, 90, None], "s")),
    "period": pd.Series(pd.PeriodIndex(DAYS, freq="M")),
    "cut": pd.cut(pd.Series([9, 1, 4, None]), [0, 2, 5, 7, 10]),
    "interval": pd.Series(pd.IntervalIndex.from_tuples([(3, 4.5), (0, 1), (0, 2), None])),
    "decimal": pd.Series([Decimal("1.10"), Decimal("-2.25"), Decimal("0.01"), None]),
    "date": pd.Series([date(2024, 1, 2), date(1999, 1, 1), date(2024, 1, 1), None]),
}
QUANTITIES = ["int64", "uint8", "Int64", "float64", "float32", "timestamp", "zoned", "duration"]
INDEXES = {
    "range": lambda n: pd.RangeIndex(n, name="i"),
    "repeats": lambda n: pd.Index(np.arange(n) // 3, name="i"),
    "times": lambda n: pd.date_range("2024-01-30", periods=n, freq="13h", name="i"),
    "text": lambda n: pd.Index([f"r{i // 2:02}" for i in range(n)], name="i"),
    "categories": lambda n: pd.CategoricalIndex([f"r{i // 2:02}" for i in range(n)], name="i"),
}
FORMS = {
    "a name": lambda f: {"by": "a"},
    "a list of one": lambda f: {"by": ["a"]},
    "two names": lambda f: {"by": ["a", "b"]},
    "the index's name": lambda f: {"by": "i"},
    "a column and the index": lambda f: {"by": ["b", "i"]},
    "a level": lambda f: {"level": 0},
    "a column as a Series": lambda f: {"by": f["a"]},
    "another Series": lambda f: {"by": f["a"].isna()},
    "a name and a Series": lambda f: {"by": ["b", f["a"].isna().rename("gap")]},
    "a function": lambda f: {"by": lambda label: str(label)[-1]},
    "a Grouper": lambda f: {"by": pd.Grouper(key="b")},
}


# dask names a frame by its values as floats, and would mistake one case for an earlier one.
SERIALS = itertools.count()


@st.composite
def cases(draw, values=tuple(POOLS)):
    """A frame, the same through `ask`, and the keywords for grouping either."""
    size = draw(st.integers(1, 14))

    def column(kinds):
        rows = draw(st.lists(st.integers(0, 3), min_size=size, max_size=size))
        return POOLS[draw(st.sampled_from(kinds))].take(rows).reset_index(drop=True)

    frame = pd.DataFrame({"a": column(list(POOLS)), "b": column(list(POOLS)), "x": column(values)})
    frame = frame.assign(row=range(size), serial=next(SERIALS)).set_axis(
        draw(st.sampled_from(list(INDEXES.values())))(size)
    )
    name, parts = draw(st.sampled_from(list(FORMS))), draw(st.integers(0, 3))
    form, options = FORMS[name], {"dropna": draw(st.booleans())}
    assume(name != "a function" or frame.index.dtype != "category")  # pandas loses the name
    note(f"{frame}\n{frame.dtypes.tolist()}\nby {name}, {options}, in {parts} partitions")

    def ask(question):
        if not parts:
            return question(frame.sketch, form(frame) | options)
        with dask.config.set({"dataframe.convert-string": False}):  # it would spell out decimals
            lazy = dd.from_pandas(frame, npartitions=parts, sort=False)
            return question(lazy.sketch, form(lazy) | options).compute(scheduler="sync")

    return frame.groupby(**form(frame), **options, observed=True), ask


many = settings(max_examples=150)


@many
@given(cases())
def test_distinct(case):
    groups, ask = case
    ours = ask(lambda s, by: s.distinct("x", **by))
    assert_series_equal(ours, groups["x"].nunique(), check_freq=False)


@many
@given(cases(QUANTITIES))
def test_quantiles(case):
    groups, ask = case
    ours = ask(lambda s, by: s.quantiles([0, 1], "x", **by))
    assert ours.index.names == [*groups.size().index.names, None]
    for q, exact in enumerate([groups["x"].min(), groups["x"].max()]):
        assert_series_equal(
            ours.iloc[q::2].droplevel(-1).isna(),
            exact.isna(),
            check_freq=False,
            check_index_type=False,
        )
        assert ours.iloc[q::2].dropna().tolist() == exact.dropna().tolist()


def parts(index):
    """Each label as a list, with None for a null of any kind."""
    rows = index.to_frame().astype(object).itertuples(index=False)
    return [[None if pd.isna(part) else part for part in row] for row in rows]


@many
@given(cases())
def test_top(case):
    groups, ask = case
    ours = ask(lambda s, by: s.top(9, "x", **by))
    labels, items = groups.size().index, ours.index.get_level_values(-1)
    exact = pd.DataFrame({"group": groups.ngroup(), "x": groups.obj["x"]}).dropna()
    numbers = [parts(labels).index(label) for label in parts(ours.index.droplevel(-1))]
    found = dict(zip(zip(numbers, items, strict=True), ours["estimate"], strict=True))
    assert found == Counter(exact.itertuples(index=False, name=None))
    assert ours.index.names == [*labels.names, "x"]
    assert (np.diff(numbers) >= 0).all()
    assert not len(ours) or items.dtype == groups.obj["x"].dtype


@many
@given(cases())
def test_sample(case):
    groups, ask = case
    ours = ask(lambda s, by: s.sample(2, seed=0, **by))
    assert_frame_equal(ours, groups.obj.take(ours["row"]), check_freq=False)
    numbers = groups.ngroup().to_numpy()[ours["row"]]
    assert numbers.tolist() == np.repeat(range(groups.ngroups), groups.size().clip(0, 2)).tolist()


@pytest.fixture(params=["pandas", "dask"])
def ask(request):
    if request.param == "pandas":
        return lambda frame, question: question(frame)
    return lambda frame, question: question(dd.from_pandas(frame, 2, sort=False)).compute()


def test_categories_that_dask_does_not_know():
    lazy = dd.from_dict({"k": list("wxyz"), "v": range(4)}, 2).astype({"k": "category"})
    assert sorted(lazy.set_index("k").sketch.sample(9).compute().index) == list("wxyz")
    assert lazy.sketch.distinct("v", by="k").compute().to_dict() == dict.fromkeys("wxyz", 1)


@pytest.mark.parametrize(
    "options",
    [
        {"by": "c", "observed": False},
        {"by": ["c", "n"], "observed": False},
        {"by": pd.Grouper(key="t", freq="D")},
        {"by": pd.Grouper(key="t", freq="6h")},
        {"by": {0: "even", 1: "odd", 2: "even", 3: "odd"}},
    ],
    ids=str,
)
def test_other_ways_to_group(ask, options):
    times = pd.to_datetime(["2024-01-01 01:00", "2024-01-04 02:00"] * 2)
    frame = pd.DataFrame({"c": POOLS["ordered"].fillna("hi"), "n": 1, "t": times, "x": range(4)})
    ours = ask(frame, lambda f: f.sketch.distinct("x", **options))
    assert_series_equal(ours, frame.groupby(**options)["x"].nunique(), check_freq=False)


def test_forms_that_only_pandas_has():
    index = pd.MultiIndex.from_product([["u", "v"], [2, 1]], names=["p", "q"])
    frame = pd.DataFrame({"x": [1, 1, 2, 3]}, index)
    arrays = [np.array([3, 3, 0, 3]), list("abab"), pd.Index(list("aabb"), name="n")]
    for options in [{"level": ["q", "p"]}, {"by": "q"}, *({"by": keys} for keys in arrays)]:
        for sort in (True, False):
            expected = frame.groupby(**options, sort=sort).nunique()
            assert_frame_equal(frame.sketch.distinct(**options, sort=sort), expected)
            assert_series_equal(frame.x.sketch.distinct(**options, sort=sort), expected.x)


def test_quantiles_of_awkward_columns(ask):
    money = pd.Series(POOLS["decimal"], dtype=pd.ArrowDtype(pa.decimal128(9, 2)))
    frame = pd.DataFrame({"money": money, "none": np.nan, "name": "a"})
    medians = ask(frame, lambda f: f.sketch.quantiles(0.5))
    assert list(medians.index) == ["money", "none"]
    assert float(medians["money"]) == 0.01
    assert np.isnan(medians["none"])
    assert np.isnan(ask(frame, lambda f: f["none"].sketch.quantiles(0.5)))
    assert ask(frame, lambda f: f["none"].sketch.quantiles([0.5])).dtype == float
    assert list(frame.assign(money=POOLS["decimal"]).sketch.quantiles().index) == ["money", "none"]


def test_two_columns_of_one_name():
    frame = pd.DataFrame([[1, 2]], columns=["x", "x"])
    for question in (frame.sketch.quantiles, frame.sketch.distinct, frame.sketch.top):
        with pytest.raises(mg.SketchError, match="2 columns are named 'x'"):
            question()


def test_lists_and_structs_count_as_in_polars(tmp_path):
    table = pa.table(
        {
            "list": [[1, 2], [2, 1], [], [1, 2], None, [None], [1]],
            "struct": [{"a": i % 2, "b": ["x", None][i % 3 == 0]} for i in range(6)] + [None],
        }
    )
    pq.write_table(table, path := tmp_path / "nested.parquet", row_group_size=3)
    for name in table.column_names:
        expected = pl.from_arrow(table)[name].drop_nulls().n_unique()
        routes = [table[name], pl.from_arrow(table)[name], pd.read_parquet(path)[name]]
        sketches = [mg.KMV().update(column) for column in [*routes, table[name].to_pylist()]]
        sketches.append(mergeable.dask.sketch(path, mg.KMV().on(name)).compute())
        assert all(each == sketches[0] for each in sketches)
        assert (sketches[0].estimate(), sketches[0].nulls) == (expected, 1)
        assert dd.read_parquet(path)[name].sketch.distinct().compute() == expected


def test_a_view_of_a_column_is_not_the_column():
    frame = pd.DataFrame({"a": [0, 0, 1, 1], "b": [5, 6, 7, 8], "v": [1, 2, 3, 4]})
    for by in (frame.a.rename("b"), frame.a[:2]):
        expected = frame.groupby(by, dropna=False)["v"].nunique()
        assert_series_equal(frame.sketch.distinct("v", by=by), expected)


def test_by_an_expression_of_the_index(ask):
    frame = pd.DataFrame({"v": range(70)}, pd.date_range("2024-01-01", periods=70))
    ours = ask(frame, lambda f: f.sketch.distinct("v", by=f.index.month))
    assert ours.to_dict() == {1: 31, 2: 29, 3: 10}


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2024-03-29", periods=120, freq="h", tz="Europe/Berlin"),
        pd.to_timedelta(range(0, 1200, 10), "h"),
    ],
    ids=["daylight saving", "durations"],
)
def test_bins_that_would_differ_by_partition_are_refused(times):
    frame, by = pd.DataFrame({"t": times, "x": range(120)}), pd.Grouper(key="t", freq="6h")
    assert frame.sketch.distinct("x", by=by).equals(frame.groupby(by)["x"].nunique())
    with pytest.raises(ValueError, match="differs between partitions"):
        dd.from_pandas(frame, 5).sketch.distinct("x", by=by)


@pytest.mark.parametrize("kind", ["period", "ordered"])
def test_quantiles_follow_pandas_own_order(ask, kind):
    frame = pd.DataFrame({"x": POOLS[kind], "g": [0, 0, 0, 1]})
    assert ask(frame, lambda f: f.x.sketch.quantiles(0.5)) == frame.x.dropna().sort_values().iloc[1]
    ours = ask(frame, lambda f: f.sketch.quantiles(1, "x", by="g"))
    assert_series_equal(ours, frame.groupby("g")["x"].max())


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("freq", ["D", "W", "MS", "h", "B"])
@pytest.mark.parametrize(
    ("zone", "day"),
    [
        ("America/Sao_Paulo", "2018-11-04"),  # This day had no midnight.
        ("America/Havana", "2018-11-04"),  # This day had two.
        ("America/Asuncion", "2017-10-01"),  # This month began without one.
    ],
)
@pytest.mark.parametrize("hours", [[-40, -10, 12, 70], [-60, 60], [12, 70], [-60, 12]], ids=str)
def test_bins_over_a_change_of_the_clocks_at_midnight(hours, zone, day, freq, lazy):
    times = (pd.Timestamp(day, tz="UTC") + pd.to_timedelta(hours, "h")).tz_convert(zone)
    frame = pd.DataFrame({"t": times, "u": range(len(times))})
    # pandas itself fails if such a midnight is its first or last edge, so it is given wider data.
    far = pd.DataFrame({"t": times[[0, 0]] + pd.to_timedelta([-75, 75], "D")})
    expected = pd.concat([frame, far]).groupby(pd.Grouper(key="t", freq=freq))["u"].nunique()
    expected = expected[expected.ne(0).cummax() & expected.ne(0)[::-1].cummax()[::-1]]
    data = dd.from_pandas(frame, 2) if lazy else frame
    found = data.sketch.distinct("u", by=pd.Grouper(key="t", freq=freq))
    pd.testing.assert_series_equal(found.compute() if lazy else found, expected, check_freq=False)
