"""`retention` and `funnel`, beside DuckDB's exact answers."""

from datetime import date, datetime, timedelta

import datasketches
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import mergeable as mg
from mergeable.tables import aggregate, cohorts, combine, funnel, query, retention, rollup

USERS = mg.Bundle(users=mg.KMV().on("user"))
STEPS = ["view", "cart", "buy"]


def visits(count=4000, days=150, seed=0):
    """Some days are missing, "se" ends early, and some keys are null."""
    random = np.random.default_rng(seed)
    known_days = random.choice(days, days * 4 // 5, replace=False)
    frame = pd.DataFrame(
        {
            "day": pd.Timestamp("1969-11-20")
            + pd.to_timedelta(random.choice(known_days, count), "D"),
            "country": random.choice(np.array(["de", "fr", "se", None]), count),
            "event": random.choice(np.array([*STEPS, "help", None]), count),
            "user": random.integers(0, 300, count),
        }
    )
    frame.loc[::97, "day"] = None
    frame = frame[~((frame["country"] == "se") & (frame["day"] > "1970-01-10"))]
    table = pa.Table.from_pandas(frame, preserve_index=False)
    return table.set_column(0, "day", table["day"].cast(pa.date32()))


def exact_retention(events, step, periods, by, new):
    key = by or "0"
    return duckdb.sql(f"""
        with active as (
            select distinct {key} as series, "user",
                time_bucket(interval '{step}', day, date '2001-01-01') as start
            from events where day is not null),
        members as (
            select * from active
            qualify not {new} or start = min(start) over (partition by series, "user")),
        grid as (
            select distinct series, start, period, start + period * interval '{step}' as later
            from active, (select unnest({list(periods)}) as period)
            where later <= (select max(start) from active)),
        found as (
            select m.series, m.start, a.start as later, count(*) as users
            from members m join active a
            on a.user = m.user and a.series is not distinct from m.series group by all)
        select g.series, g.start, period, coalesce(users, 0) from grid g left join found f
        on f.series is not distinct from g.series and f.start = g.start and f.later = g.later
        order by all""").fetchall()


def exact_rows(result, *keys):
    assert result["lower"] == result["estimate"] == result["upper"]
    return list(zip(*(result[name].to_pylist() for name in (*keys, "estimate")), strict=True))


def table_of(sets, on="day"):
    """A sketch table from a dict of keys and sketches, or their items."""
    sketches = (s if isinstance(s, mg.Sketch | None) else mg.KMV().update(s) for s in sets.values())
    cells = [None if sketch is None else sketch.serialize() for sketch in sketches]
    return pa.table({on: list(sets), "users": pa.array(cells, pa.binary())})


@pytest.mark.parametrize("new", [False, True])
@pytest.mark.parametrize("by", [None, "country"])
@pytest.mark.parametrize(
    ("step", "interval", "periods"),
    [
        (None, "1 day", 70),
        ("7d", "7 days", 52),
        ("3d", "3 days", [30, 1, 7]),
        ("1mo", "1 month", 3),
    ],
)
def test_retention_of_small_sets_is_exact(step, interval, periods, by, new):
    events = visits()
    cube = aggregate(events, USERS, ["day", "country", "event"])
    result = retention(cube, "day", "users", periods, by, step, new=new)
    listed = periods if isinstance(periods, list) else range(periods + 1)
    truth = exact_retention(events, interval, listed, by, new)
    assert result["day"].type == pa.date32()
    assert exact_rows(result, *filter(None, [by]), "day", "period") == [
        row if by else row[1:] for row in truth
    ]


def test_series_are_answered_alike_in_pieces(monkeypatch):
    cube = aggregate(visits(), mg.Bundle(users=mg.KMV(8).on("user")), ["day", "country", "event"])

    def answers():
        matrix = retention(cube, "day", "users", 9, ["country", "event"], "7d", new=True)
        return matrix, funnel(cube, "event", STEPS, "users", ["day", "country"])

    whole = answers()
    monkeypatch.setattr(cohorts, "MOST_BYTES", 3000)
    assert answers() == whole


def test_a_gap_is_zero_and_the_future_has_no_row():
    table = table_of({1: [1, 2], 3: [2], 4: None, 5: [1, 2, 3]})
    assert exact_rows(retention(table, "day", "users", 10**9), "day", "period") == [
        *[(1, 0, 2), (1, 1, 0), (1, 2, 1), (1, 3, 0), (1, 4, 2)],
        *[(3, 0, 1), (3, 1, 0), (3, 2, 1)],
        *[(4, 0, 0), (4, 1, 0)],
        (5, 0, 3),
    ]


def test_large_sets_that_are_whole_are_counted_exactly():
    table = table_of({day: range(500 * day, 500 * day + 3000) for day in range(3)})
    counts = retention(table, "day", "users", 2)["estimate"].to_pylist()
    assert counts == [3000, 2500, 2000, 3000, 2500, 3000]


@pytest.mark.parametrize(
    ("keys", "step", "starts"),
    [
        ([date(2024, 1, 7), date(2024, 1, 8)], "7d", [date(2024, 1, 1), date(2024, 1, 8)]),
        ([date(2024, 3, 31), date(2024, 4, 1)], "3mo", [date(2024, 1, 1), date(2024, 4, 1)]),
        ([datetime(2024, 1, 1, 7, 30)], timedelta(hours=6), [datetime(2024, 1, 1, 6)]),
        ([datetime(2024, 1, 2, 3)], None, [datetime(2024, 1, 2)]),
        ([-1, 0, 6, 7], 7, [-7, 0, 7]),
        ([-(2**63), 2**63 - 1], None, [-(2**63), 2**63 - 1]),
    ],
)
def test_where_steps_start(keys, step, starts):
    result = retention(table_of({key: [1] for key in keys}), "day", "users", 0, step=step)
    assert result["day"].to_pylist() == starts


@pytest.mark.parametrize(
    ("zone", "first"),
    [
        ("Europe/Berlin", "2024-03-29"),
        ("Europe/Berlin", "2024-10-25"),
        ("America/Sao_Paulo", "2018-11-02"),  # One day has no midnight.
        ("America/Havana", "2023-11-03"),  # One day has two.
        ("Asia/Kolkata", "2024-01-01"),
    ],
)
def test_days_and_hours_are_those_of_the_zone(zone, first):
    times = pd.date_range(first, periods=240, freq="30min", tz=zone)
    events = pd.DataFrame({"time": times, "user": np.random.default_rng(0).integers(0, 40, 240)})
    cube = aggregate(events, USERS, "time")
    for step, groups in (None, times.date), ("1h", np.arange(240) // 2):
        sets = events.groupby(groups).agg(start=("time", "min"), users=("user", set))
        following = zip(sets["start"], sets["users"], sets["users"][1:], strict=False)
        result = retention(cube, "time", "users", [1], step=step)
        assert result["time"].type == cube["time"].type
        found = zip(result["time"].to_pandas(), result["estimate"].to_pylist(), strict=True)
        assert [(t.value, n) for t, n in found] == [(t.value, len(a & b)) for t, a, b in following]


@pytest.mark.parametrize("by", [None, "country"])
def test_a_funnel_of_small_sets_is_exact(by):
    events = visits(900)
    result = funnel(
        aggregate(events, USERS, ["day", "country", "event"]), "event", STEPS, "users", by
    )
    seen = duckdb.sql(f"""
        select series, {", ".join(f"count_if(list_has_all(seen, {STEPS[:n]}))" for n in (1, 2, 3))}
        from (select {by or 0} as series, "user", list(event) as seen from events group by all)
        group by all order by all""").fetchall()
    truth = [(key, *pair) for key, *counts in seen for pair in zip(STEPS, counts, strict=True)]
    assert exact_rows(result, *filter(None, [by]), "event") == [r if by else r[1:] for r in truth]


def test_a_step_that_one_series_lacks_ends_its_funnel():
    events = {"shop": [1, 1, 1, 2, 2], "event": [*STEPS, "view", "buy"], "user": [7] * 5}
    result = funnel(aggregate(events, USERS, ["shop", "event"]), "event", STEPS, "users", "shop")
    assert result["estimate"].to_pylist() == [1, 1, 1, 1, 0, 0]


def test_a_step_that_no_row_has_gets_a_warning():
    table = table_of({"view": [1, 2], "cart": [2]}, "event")
    with pytest.warns(UserWarning, match="no row has 'crat' in 'event'.*; did you mean 'cart'"):
        result = funnel(table, "event", ["view", "crat", "cart"], "users")
    assert exact_rows(result, "event") == [("view", 2), ("crat", 0), ("cart", 0)]


def test_steps_may_be_of_any_type_of_key():
    days = [date(2024, 1, 2), date(2024, 1, 1)]
    result = funnel(table_of({days[1]: [1], days[0]: [1, 2]}), "day", days, "users")
    assert exact_rows(result, "day") == [(days[0], 2), (days[1], 1)]
    with pytest.raises(TypeError, match="steps"):
        funnel(table_of({1: [1]}), "day", ["1"], "users")


def test_other_kinds_of_cells_and_tables():
    sets = {1: range(100), 2: range(60, 200), 3: range(90, 300)}

    def theta(items, lg_k):
        sketch = datasketches.update_theta_sketch(lg_k)
        for item in items:
            sketch.update(item)
        return sketch.compact().serialize()

    sizes = {1: 12, 2: 14, 3: 12}
    foreign = pa.table({"day": list(sets), "users": [theta(sets[day], sizes[day]) for day in sets]})
    mixed = table_of({day: mg.KMV(2 ** sizes[day]).update(sets[day]) for day in sets})
    tuples = table_of({day: mg.TupleSketch().update(s, [2.5] * len(s)) for day, s in sets.items()})
    frames = mixed.to_pandas(), pl.from_arrow(mixed), duckdb.from_arrow(mixed)
    for table in foreign, mixed, tuples, *frames:
        counts = retention(table, "day", "users", 2, new=True)["estimate"].to_pylist()
        assert counts == [100, 40, 10, 100, 100, 100]
        assert funnel(table, "day", [2, 1, 3], "users")["estimate"].to_pylist() == [140, 40, 10]


def test_a_table_without_rows_keeps_its_columns():
    cube = aggregate(visits(50), USERS, ["day", "country", "event"])
    full = retention(cube, "day", "users", 3, "country")
    for empty in cube.slice(0, 0), cube.filter(cube["day"].is_null()):
        assert retention(empty, "day", "users", 3, "country") == full.slice(0, 0)
    assert len(funnel(cube.slice(0, 0), "event", STEPS, "users", "country")) == 0
    assert funnel(cube.slice(0, 0), "event", STEPS, "users")["upper"].to_pylist() == [0] * 3


@pytest.mark.parametrize(
    ("sketches", "problem"),
    [
        ([mg.HyperLogLog(), mg.HyperLogLog()], "column 'users', row 0: a HyperLogLog .* KMV"),
        ([mg.KMV(), mg.BloomFilter()], "row 1: a BloomFilter .* KMV"),
        ([mg.KMV(), mg.KMV(seed=5)], "row 1: .*seed differs"),
        ([mg.KMV(hash="iceberg").add("a"), mg.KMV(hash="iceberg").add(1)], "type"),
    ],
)
def test_cells_that_cannot_be_compared(sketches, problem):
    table = table_of(dict(enumerate(sketches)))
    with pytest.raises(mg.SketchError, match=problem):
        retention(table, "day", "users", 1)
    with pytest.raises(mg.SketchError, match=problem):
        funnel(table, "day", [0, 1], "users")


@pytest.mark.parametrize(
    ("change", "problem"),
    [
        ({"periods": -1}, "periods"),
        ({"periods": "7d"}, "periods"),
        ({"periods": []}, "periods"),
        ({"confidence": 95}, "confidence"),
        ({"step": "7d"}, "step"),
        ({"step": 0}, "step"),
        ({"step": "1mo"}, "step"),
        ({"by": "day"}, "day"),
        ({"by": "period"}, "'period' is also a column of the result"),
        ({"on": "dya"}, "no column 'dya'"),
        ({"on": "name"}, "dates, times or integers"),
        ({"column": "user"}, "no column 'user'"),
        ({"column": ["users", "users"]}, "column"),
    ],
)
def test_bad_arguments_of_retention(change, problem):
    table = table_of({1: [1]}).append_column("name", [["a"]]).append_column("period", [[1]])
    with pytest.raises(mg.SketchError, match=problem):
        retention(table, **{"on": "day", "column": "users", "periods": 1} | change)


@pytest.mark.parametrize("steps", ["view", [], ["view", "view"], {"view", "cart"}])
def test_bad_steps(steps):
    with pytest.raises(mg.SketchError, match="steps"):
        funnel(table_of({"view": [1]}, "event"), "event", steps, "users")


TRIALS = 600


def trials(*sets, repeats=2):
    """A table with a day for each set of integers. Each series has other items, so other hashes.

    Items that come only once leave a `KMV` a little low: it never passes its number of values.
    """
    sets = [np.tile(items, repeats) for items in sets]
    days = np.repeat(np.arange(len(sets)), list(map(len, sets)))
    trial = np.repeat(np.arange(TRIALS), len(days))
    users = np.tile(np.concatenate(sets), TRIALS) + 10**6 * trial
    events = {"trial": trial, "day": np.tile(days, TRIALS), "user": users}
    return aggregate(events, mg.Bundle(users=mg.KMV(64).on("user")), ["trial", "day"])


def check_bounds(rows, truth):
    """At a confidence of 90%, each end may miss in one trial of twenty."""
    assert len(rows) == TRIALS
    allowed = 0.05 + 3 * np.sqrt(0.05 * 0.95 / TRIALS)
    assert (rows["lower"] > truth).mean() < allowed and (rows["upper"] < truth).mean() < allowed
    assert ((rows["lower"] <= rows["estimate"]) & (rows["estimate"] <= rows["upper"])).all()


def check_trials(rows, truth):
    check_bounds(rows, truth)
    assert abs(rows["estimate"].mean() - truth) <= 3.5 * rows["estimate"].sem()
    if truth >= 200:  # The bounds span 3.3 standard errors, and more where nearly all return.
        assert (rows["upper"] - rows["lower"]).mean() < 6.5 * rows["estimate"].std()


SHAPES = {
    "large overlaps": [range(1000), range(400, 1400), range(700, 1900)],
    "small overlaps": [range(1000), range(990, 2000), range(1997, 3000)],
    "no overlap": [range(500), range(500, 1000), range(1000, 1500)],
    "growth": [range(50), range(20, 400), range(30, 600)],
    "decline": [range(1500), range(1200, 1700), range(1400, 1600)],
    "nearly all return": [range(500), range(5, 800), range(10, 1500)],
}


@pytest.mark.parametrize("shape", SHAPES)
def test_estimates_are_unbiased_and_bounds_hold(shape):
    table = trials(*SHAPES[shape])
    sets = list(map(set, SHAPES[shape]))
    for new in False, True:
        result = retention(table, "day", "users", 2, "trial", new=new, confidence=0.9).to_pandas()
        for (day, period), rows in result.groupby(["day", "period"]):
            cohort = sets[day].difference(*sets[: day * new])
            check_trials(rows, len(cohort & sets[day + period]))
        sizes = result.groupby(["trial", "day"])["estimate"].transform("first")
        assert (result["estimate"] <= sizes).all()
    result = funnel(table, "day", [0, 1, 2], "users", "trial", confidence=0.9).to_pandas()
    for day, rows in result.groupby("day"):
        check_trials(rows, len(set.intersection(*sets[: day + 1])))
    assert not (result.groupby("trial")["estimate"].diff() > 0).any()


def test_bounds_hold_where_each_item_comes_once():
    table = trials(range(300), range(10, 320), repeats=1)
    result = retention(table, "day", "users", [1], "trial", confidence=0.9).to_pandas()
    check_bounds(result, 290)
    assert result["upper"].max() <= 300


def test_period_zero_is_the_answer_of_the_cohorts_own_sketch():
    table = trials(range(65), range(1000))
    result = retention(table, "day", "users", 0, "trial", confidence=0.8)
    bounds = query(table["users"], "bounds", 0.8)
    assert result["estimate"].to_pylist() == query(table["users"], "estimate").to_pylist()
    assert [result[end].to_pylist() for end in ("lower", "upper")] == [
        end.to_pylist() for end in bounds.flatten()
    ]


def test_newcomers_are_judged_by_all_earlier_hashes_and_not_by_their_union():
    table = trials(*(range(200 * day, 200 * day + 300) for day in range(10)))
    rows = retention(table, "day", "users", 0, "trial", new=True, confidence=0.9).to_pandas()
    check_trials(rows[rows["day"] == 9], 200)
    is_last = np.asarray(table["day"]) == 9
    earlier = rollup(table.filter(~is_last), "trial")["users"]
    by_union = query(combine(table.filter(is_last)["users"], earlier, "-"), "estimate")
    assert rows[rows["day"] == 9]["estimate"].std() < 0.6 * np.std(by_union.to_pylist())
