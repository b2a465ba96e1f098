"""Questions of a store, beside DuckDB's exact queries of the raw files. All run on one thread."""

import shutil
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from itertools import count

import dask
import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import mergeable as mg
from benchmarks.data import scratch
from benchmarks.harness import Result, fastest, timed
from mergeable import tables
from mergeable.store import Store

EVENTS, USERS, COUNTRIES, DAYS = 20_000_000, 2_000_000, 100, 365
FIRST_DAY = np.datetime64("2024-01-01")  # This is a Monday.
MANY_FILES = 1000
SKETCHES = {
    "HyperLogLog(14), the default": mg.HyperLogLog(),
    "HyperLogLog(12)": mg.HyperLogLog(12),
    "KMV(4096), the default": mg.KMV(),
    "KMV(1024)": mg.KMV(1024),
}
_stores = count()


@cache
def event_files():
    """A Parquet file for each day of a year, as a pattern.

    Each user has a country, whose sizes follow Zipf's law, and a first day. Some users are far more
    active than others. Most visits come within weeks of the first, and the rest at any later time.
    """
    folder = scratch() / "events"
    if not folder.exists():
        random = np.random.default_rng(0)
        shares = 1 / np.arange(1, COUNTRIES + 1)
        countries = random.choice(COUNTRIES, USERS, p=shares / shares.sum())
        first_days = np.maximum(random.integers(-DAYS // 4, DAYS, USERS), 0)
        activity = random.lognormal(0, 1.2, USERS) * (DAYS - first_days)
        returns = random.multinomial(EVENTS - USERS, activity / activity.sum())
        users = np.repeat(np.arange(USERS), returns)
        left = DAYS - first_days[users]
        waits = random.exponential(np.where(random.random(len(users)) < 0.6, 20, 10 * DAYS))
        users = np.hstack([np.arange(USERS), users])
        days = first_days[users] + np.hstack([np.zeros(USERS, int), waits.astype(int) % left])
        ids = random.integers(0, 2**62, USERS)
        names = pa.array([f"c{number:02}" for number in range(COUNTRIES)])
        by_day = users[np.argsort(days.astype(np.int16), kind="stable")]
        folder.mkdir()
        for day, own in enumerate(np.split(by_day, np.cumsum(np.bincount(days))[:-1])):
            random.shuffle(own)
            columns = {
                "day": np.full(len(own), FIRST_DAY + day),
                "country": names.take(countries[own]),
                "user": ids[own],
            }
            pq.write_table(pa.table(columns), folder / f"{FIRST_DAY + day}.parquet")
    return str(folder / "*.parquet")


def new_store(sketch, by=("day", "country")):
    plan = mg.Bundle(users=sketch.on("user"))
    return Store.create(scratch() / f"store-{next(_stores)}", plan, by=list(by))


@cache
def built(name, *by):
    """A store of the events, and the seconds that building it took."""
    files = event_files()
    store = new_store(SKETCHES[name], by or ("day", "country"))
    return store, timed(lambda: store.refresh(files))


@cache
def exact(query):
    """DuckDB's answer to a query of `events`, and its seconds."""
    connection = duckdb.connect(config={"threads": 1})
    connection.sql(f"create view events as from '{event_files()}'")
    answers = []
    seconds = timed(lambda: answers.append(connection.sql(query).to_arrow_table()))
    return answers[0], seconds


# This is the query that people write. A join of each event with its 28 days is slower.
BY_WINDOW = """
    select distinct country, day, count(distinct "user") over (
        partition by country order by day range interval 27 days preceding
    ) as users from events
"""
# This one takes more thought. Each visit adds a user for 28 days, or until that user's next visit.
BY_GAPS = """
    with visits as (
        select country, day,
            least(day + 28, lead(day) over (partition by country, "user" order by day)) as until
        from events
    ), spans as materialized (
        select country, day, until, count(*) as n from visits group by all
    ), changes as (
        select country, day, sum(n) as n, bool_or(is_key) as is_key from (
            select country, day, n, true as is_key from spans
            union all select country, until, -n, false from spans
        ) group by all
    )
    select country, day, (sum(n) over (partition by country order by day))::bigint as users
    from changes qualify is_key order by country, day
"""


def our_users(name, days):
    windows = tables.rolling(built(name)[0].table(), "day", f"{days}d", by="country")
    return tables.query(windows["users"], "estimate").to_numpy()


def typical_error(estimates, truth):
    """The root of the mean square of the relative errors."""
    return float(np.sqrt(np.mean((estimates / truth - 1) ** 2)))


def active_users(name, peer="DuckDB, count(distinct)", query=BY_WINDOW, target=30):
    error = typical_error(our_users(name, 28), exact(BY_GAPS)[0]["users"].to_numpy())
    ours = fastest(partial(our_users, name, 28))
    return Result("", "s", ours, peer, exact(query)[1], target, our_error=error)


def longer_window(name):
    built(name)
    short, long = (fastest(partial(our_users, name, days), 2) for days in (7, 90))
    return Result("", "times", long / short, limit=1.5)


RETENTION = """
    with weeks as materialized (
        select distinct {series} as series, date_trunc('week', day)::date as week, "user"
        from events
    )
    select a.series, a.week as day, (b.week - a.week) // 7 as period, count(*) as users
    from weeks a join weeks b using (series, "user") where b.week >= a.week group by all
"""


def retention(keys, by=None, target=100):
    """`keys` are those of the store, if they are not the usual ones."""
    store, _ = built("KMV(4096), the default", *keys)

    def matrix():
        return tables.retention(store.table(), "day", "users", 52, by, step="7d")

    truth, seconds = exact(RETENTION.format(series=by or 0))
    both = truth.to_pandas().rename(columns={"series": "country"}).merge(matrix().to_pandas())
    error = typical_error(both["estimate"], both["users"])
    return Result("", "s", fastest(matrix), "DuckDB, a self-join", seconds, target, our_error=error)


def building(name):
    query = 'select day, country, count(distinct "user") from events group by all'
    return Result("", "s", built(name)[1], "DuckDB, exact counts", exact(query)[1])


def nothing_new(name):
    store, _ = built(name)
    return Result("", "s", fastest(lambda: store.refresh(event_files())))


def one_new_file(name):
    """The 1,000 files that the store has are small, since a refresh does not open them."""
    folder = scratch() / "arrivals"
    folder.mkdir()
    days = sorted(scratch().glob("events/*.parquet"))
    for number in range(MANY_FILES):
        if not number % 100:
            rows = pq.read_table(days[number // 100])[:1000]
        pq.write_table(rows, folder / f"{number}.parquet")
    store = new_store(SKETCHES[name])
    store.refresh(folder / "*.parquet")
    among = []
    alone = []
    for day in days[-3:]:
        path = shutil.copy(day, folder)
        among.append(timed(partial(store.refresh, folder / "*.parquet")))
        alone.append(timed(partial(new_store(SKETCHES[name]).refresh, path)))
    return Result("", "s", min(among), "that file in a new store", min(alone))


@dataclass
class Trial:
    name: str
    run: Callable[[], Result]

    def measure(self):
        pa.set_cpu_count(1)
        with dask.config.set(scheduler="sync"):
            result = self.run()
        result.name = self.name
        return result


def rows():
    for name in SKETCHES:
        yield Trial(f"28-day users by day and country, {name}", partial(active_users, name))
        yield Trial(f"A window of 90 days against 7, {name}", partial(longer_window, name))
    for name in (name for name in SKETCHES if "default" in name):
        yield Trial(f"Build a store of 365 files, {name}", partial(building, name))
    name = next(iter(SKETCHES))
    by_gaps = partial(active_users, name, "DuckDB, by the gaps between visits", BY_GAPS, None)
    yield Trial(f"28-day users against a cleverer query, {name}", by_gaps)
    yield Trial("52-week retention, from a store by day", partial(retention, ["day"]))
    yield Trial("52-week retention, from a store by day and country", partial(retention, []))
    yield Trial("52-week retention of each country", partial(retention, [], "country", None))
    yield Trial("Refresh 365 files, none new", partial(nothing_new, name))
    yield Trial("Refresh with one new file among 1,000", partial(one_new_file, name))
