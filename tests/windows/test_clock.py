"""A wrong time must not empty a window in silence."""

import pickle
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from support import refused

import mergeable as mg
from mergeable.dask import sketch

GOOD = pd.date_range("2024-01-01", periods=60, freq="min")
WRONG = pd.Timestamp("2242-01-01")
TIMED = {
    "Windowed": lambda **limit: mg.Windowed(mg.KMV(), "2h", "5min", **limit),
    "Decayed": lambda **limit: mg.Decayed(mg.MisraGries(), "1h", **limit),
    "PrioritySample": lambda **limit: mg.PrioritySample(99, "2h", 0, **limit),
}
each_kind = pytest.mark.parametrize("make", TIMED.values(), ids=TIMED)
pytestmark = pytest.mark.filterwarnings("error::mergeable.ClockWarning")


def held(timed):
    now = timed.current() if hasattr(timed, "current") else timed
    if isinstance(now, mg.MisraGries):
        return sum(hitter.lower > 1e-9 for hitter in now.top(None))
    return now.estimate() if isinstance(now, mg.KMV) else len(now.sample())


@each_kind
def test_rows_behind_a_wrong_time_are_counted_and_warned_of(make):
    with pytest.warns(mg.ClockWarning, match="2242.*future"):
        timed = make().add(-1, at=WRONG)
    with pytest.warns(mg.ClockWarning, match="dropped.*max_leap") as caught:
        timed.update(range(60), at=GOOD)
    assert caught[0].filename == __file__
    assert (held(timed), timed.dropped, pickle.loads(pickle.dumps(timed)).dropped) == (1, 60, 60)
    with pytest.raises(mg.ClockWarning):
        timed.add(5, at=GOOD[0])
    assert (timed.n, timed.dropped) == (61, 60)


@each_kind
@pytest.mark.parametrize("place", [0, 30, 60])
def test_max_leap_keeps_the_clock_with_the_good_rows(make, place):
    timed = make(max_leap="1d")
    with pytest.warns(mg.ClockWarning, match="max_leap=1d"):
        timed.update(range(61), at=GOOD.insert(place, WRONG))
    assert (held(timed), timed.dropped, timed.now) == (60, 1, GOOD[-1])
    assert mg.deserialize(timed.serialize()).max_leap == timed.max_leap


@each_kind
def test_steady_time_and_mild_disorder_raise_no_alarm(make):
    times = pd.date_range("2024-01-01", periods=5000, freq="min")
    order = np.argsort(np.arange(5000) + np.random.default_rng(0).uniform(0, 30, 5000))
    timed = make(max_leap="1h").update(range(5000), at=times[order])
    assert (timed.dropped, timed.now) == (0, times[-1])


@each_kind
def test_one_key_with_a_wrong_time_does_not_silence_the_others(make):
    times, keys = GOOD.insert(0, WRONG), ["bad", *"ab" * 30]
    with pytest.warns(mg.ClockWarning):
        unguarded = mg.Grouped(make()).update(range(61), at=times, by=keys)
    with pytest.warns(mg.ClockWarning):
        guarded = mg.Grouped(make(max_leap="1d")).update(range(61), at=times, by=keys)
    assert (held(unguarded["a"]), unguarded.dropped) == (0, 60)
    assert (held(guarded["a"]), guarded.dropped) == (30, 1)


@each_kind
def test_a_part_that_a_merge_leaves_behind_is_counted(make):
    ahead, behind = make().spawn(2)
    with warnings.catch_warnings(action="ignore"):
        ahead.add(-1, at=WRONG)
    with pytest.warns(mg.ClockWarning):
        assert (ahead + behind.update(range(60), at=GOOD)).dropped == 60


def test_the_client_of_a_cluster_is_warned(cluster):
    frame = pd.DataFrame({"x": range(61), "t": GOOD.insert(7, WRONG)})
    plan = TIMED["Windowed"](max_leap="1d").on("x", at="t")
    with pytest.warns(mg.ClockWarning, match="1 rows were dropped"):
        result = cluster.compute(sketch(dd.from_pandas(frame, 3), plan)).result()
        cluster.submit(abs, 1, pure=False).result()  # the warning travels apart from the result
    assert (held(result), result.dropped) == (60, 1)


def test_max_leap_is_of_the_windows_kind():
    with refused(mg.KMV(), ValueError, "max_leap must be a duration"):
        TIMED["Windowed"](max_leap=5)


def test_a_counting_window_stays_small_through_merges():
    blank = mg.Windowed(mg.CountMin(), 10_000, 1000)
    merged = mg.merge(blank.copy().update(range(i, i + 10)) for i in range(0, 10_000, 10))
    assert merged.nbytes < 1.25 * blank.copy().update(range(10_000)).nbytes
    assert merged.current().n == 10_000
