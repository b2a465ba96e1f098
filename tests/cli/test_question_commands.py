"""`rolling`, `grouping-sets`, `retention` and `funnel`, each beside what sets of users give."""

import shutil
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from support import python

import mergeable as mg
from mergeable import tables
from mergeable.store import Store

RANDOM = np.random.default_rng(0)
MONDAY = date(2024, 3, 4)
DAYS = [MONDAY + timedelta(days) for days in (0, 1, 2, 5, 7, 8, 15)]
ROWS = pd.DataFrame(
    {
        "day": RANDOM.choice(DAYS, 1500),
        "country": RANDOM.choice(["de", "fr"], 1500),
        "level": RANDOM.integers(1, 4, 1500),
        "user": RANDOM.integers(0, 400, 1500),
    }
)
PLAN = mg.Bundle(**{"users": mg.KMV().on("user"), "v1.2": mg.HyperLogLog().on("user")})
KEYS = ["day", "country", "level"]
COUNTRIES = ["de", "fr"]

# Each takes another route: in memory, on dask's threads, and through its shuffle.
every_route = pytest.mark.parametrize("table", ["t.parquet", "cube", "t.parquet --split-out 2"])


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    tables.aggregate(ROWS, PLAN, KEYS).to_pandas().to_parquet(folder / "t.parquet")
    store = Store.create(folder / "cube", PLAN, KEYS)
    store.put("early", ROWS[:700])
    store.put("late", ROWS[700:])
    return folder


@pytest.fixture(autouse=True)
def copies(inputs, run, tmp_path):
    shutil.copytree(inputs, tmp_path, dirs_exist_ok=True)


def users(first=date.min, days=10**6, **keys):
    rows = ROWS[(ROWS["day"] >= first) & (ROWS["day"] < first + timedelta(days))]
    for key, value in keys.items():
        rows = rows[rows[key] == value]
    return set(rows["user"])


def exactly(items):
    return dict.fromkeys(["estimate", "lower", "upper"], len(items))


WEEKLY = [
    {"day": str(day), "country": name, "n": len(users(day - timedelta(6), 7, country=name))}
    for name in COUNTRIES
    for day in DAYS
]
ROLLING = "--on day --window 7d --by country"


@every_route
def test_rolling(ask, table):
    assert ask(f"rolling {table} {ROLLING} -q n=users.estimate") == WEEKLY


@pytest.mark.parametrize("rest", ["cube -o w.parquet", "t.parquet --split-out 2 -o w"])
def test_rolling_sketches_are_saved(ask, rest):
    saved = ask(f"rolling {ROLLING} --column users {rest}")
    assert saved["keys"] == len(WEEKLY)
    assert ask(f"rollup {saved['output']} --by country --by day -q n=users.estimate") == WEEKLY


def test_rolling_over_integers_and_an_earlier_version(ask):
    version = Store("cube").version - 1
    found = ask(f"rolling cube --on level --window 2 -q n=v1.2.n --at-version {version}")
    early = ROWS[:700]["level"]
    assert found == [{"level": n, "n": early.between(n - 1, n).sum()} for n in (1, 2, 3)]


def test_without_a_question_the_usual_ones_are_answered(run):
    header = run(f"rolling t.parquet {ROLLING}").splitlines()[0]
    assert header.split() == ["country", "day", "users.estimate", "v1.2.estimate"]


@every_route
def test_grouping_sets(ask, table):
    found = ask(
        f"grouping-sets {table} --set country,level --set level --set '' -q n=users.estimate"
    )
    finest = [
        {"country": name, "level": n, "grouping": 0, "n": len(users(country=name, level=n))}
        for name in COUNTRIES
        for n in (1, 2, 3)
    ]
    levels = [
        {"country": None, "level": n, "grouping": 2, "n": len(users(level=n))} for n in (1, 2, 3)
    ]
    total = {"country": None, "level": None, "grouping": 3, "n": len(users())}
    assert found == [*finest, *levels, total]


@every_route
def test_retention(ask, table):
    found = ask(f"retention {table} --on day --column users --periods 2 --step 7d --by country")
    weeks = [MONDAY + timedelta(7 * week) for week in range(3)]
    assert found == [
        {"day": str(start), "country": name, "period": period}
        | exactly(users(start, 7, country=name) & users(later, 7, country=name))
        for name in COUNTRIES
        for place, start in enumerate(weeks)
        for period, later in enumerate(weeks[place:])
    ]


def test_retention_of_new_items_is_saved(run):
    flags = "--periods 0,1 --step 7d --new"
    run(f"retention cube --on day --column users {flags} -o r.csv")
    first, second, third = (users(MONDAY + timedelta(7 * n), 7) for n in range(3))
    cohorts = (
        first,
        first & second,
        second - first,
        (second - first) & third,
        third - second - first,
    )
    assert pd.read_csv("r.csv")["estimate"].tolist() == list(map(len, cohorts))


@every_route
def test_funnel(ask, table):
    found = ask(f"funnel {table} --on level --step 3 --step 1 --column users --by country")
    assert found == [
        {"level": level, "country": name}
        | exactly(users(country=name, level=3) & users(country=name, level=level))
        for name in COUNTRIES
        for level in (3, 1)
    ]


def test_a_step_is_read_as_its_key_and_bounds_follow_the_confidence(run, ask):
    hours = pd.to_datetime(["2024-03-04 09:00", "2024-03-04 10:00"]).tz_localize("Europe/Berlin")
    rows = pd.DataFrame({"t": hours.repeat(5000), "user": [*range(5000), *range(2000, 7000)]})
    tables.aggregate(rows, mg.KMV(64).on("user"), "t").to_pandas().to_parquet("z.parquet")
    line = (
        "funnel z.parquet --on t --column sketch --step 2024-03-04T09:00 --step 2024-03-04T09:00Z"
    )
    usual, sure = ask(line)[1], ask(f"{line} --confidence 0.999")[1]
    assert sure["lower"] < usual["lower"] < 3000 < usual["upper"] < sure["upper"]
    assert run(line).split()[-1] == f"{usual['upper']:,.0f}"


def test_a_table_in_files_needs_neither_dask_nor_deltalake():
    lines = [
        f"rolling t.parquet {ROLLING} -q users.estimate",
        "grouping-sets t.parquet --set day -o g",
        "retention t.parquet --on day --column users --periods 1",
        "funnel t.parquet --on country --step de --column users",
        "answer t.parquet",
    ]
    python(f"""
import sys
from mergeable.cli import main
for line in {lines}:
    try:
        main(line.split())
    except SystemExit as done:
        assert not done.code and not sys.modules.keys() & {{"dask", "deltalake"}}, line
""")


@pytest.mark.parametrize("table", ["t.parquet", "cube"])
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("rolling --on dy --window 7d", "'dy'"),
        ("rolling --on day --window 7", "needs a unit"),
        ("rolling --on country --window 7d", "holds text"),
        ("rolling --on day --window 7d -q usr.n", "no column 'usr'"),
        ("rolling --on day --window 7d -o a.csv", "give -q"),
        ("grouping-sets --set day,city", "'city'"),
        ("retention --on day --column users --periods many", "--periods takes"),
        ("retention --on day --column v1.2 --periods 1", "KMV"),
        ("funnel --on level --step one --column users", "--step takes"),
        ("funnel --on level --step 1 --column users -o f", ".parquet or .csv"),
    ],
)
def test_mistakes_are_named(run, tmp_path, table, line, message):
    assert message in run(f"{line} {table}", fails=True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["cube", "t.parquet"]


def test_grouping_sets_are_saved_in_parts(ask):
    assert ask("grouping-sets cube --set level --set '' --split-out 2 -o g")["keys"] == 4
    found = {row["level"]: row["n"] for row in ask("answer g -q n=users.estimate")}
    assert found == {None: len(users())} | {n: len(users(level=n)) for n in (1, 2, 3)}
