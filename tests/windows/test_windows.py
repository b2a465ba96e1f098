import itertools
import math
import random as plain_random
from collections import Counter

import dask
import dask.bag as db
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import example, fits, merge_randomly, refused, split_randomly

import mergeable as mg
from mergeable.dask import sketch
from mergeable.testing import check_sketch

SAMPLERS = [mg.PrioritySample, mg.BackingSample, mg.ChainSample, mg.ReplaceSample]
WINDOW = 8
pytestmark = pytest.mark.filterwarnings("ignore::mergeable.ClockWarning")  # times come in any order


def is_uniform(ages, rows, window=WINDOW):
    counts = np.bincount(ages, minlength=min(rows, window))
    return len(counts) == min(rows, window) and fits(counts, np.ones(len(counts)))


@pytest.mark.parametrize("cls", SAMPLERS)
@pytest.mark.parametrize("rows", [5, 10, 75])
@pytest.mark.parametrize("part", [100, 3, 20])
def test_uniform_by_age(cls, rows, part):
    """Before the window fills, just after and long after; from one, short and long partitions."""
    options = {"c": 0.5} if cls is mg.BackingSample else {}
    k = 40 if cls is mg.ChainSample else 2  # chains are independent, so each is a trial
    parts, ages = np.split(np.arange(rows), range(part, rows, part)), []
    for seed in range(30 if cls is mg.ChainSample else 120):
        children = cls(k, WINDOW, seed, **options).spawn(len(parts))
        live = [(child, p) for child, p in zip(children, parts, strict=True)][-5:]
        total = mg.merge(child.update(p, at=p + seed % 2) for child, p in live)
        assert cls is mg.BackingSample or len(total.sample()) == k
        ages += [rows - 1 - row for row in total.sample()]
    assert is_uniform(ages, rows)


@pytest.mark.parametrize("cls", [mg.PrioritySample, mg.BackingSample])
def test_uniform_when_counted_parts_merge_in_order(cls):
    ages = []
    for seed in range(300):
        a, b, c = cls(2, WINDOW, seed).spawn(3)
        ages += [
            19 - row
            for row in (a.update(range(14)) + b.update([14, 15]))
            .merge(c.update(range(16, 19)))
            .add(19)
            .sample()
        ]
    assert is_uniform(ages, 20)


def textbook_chain(rows, window, restart, successors, draw):
    """The age of one chain's pick, run row by row."""
    chain, due = [], None
    for t in range(1, rows + 1):
        if draw.random() < restart(t):
            chain, due = [t], t + draw.randint(1, successors)
        elif t == due:
            chain, due = [*chain, t], t + draw.randint(1, successors)
        chain = [row for row in chain if row > t - window]
    return rows - chain[0]


@pytest.mark.parametrize(
    ("restart", "successors", "uniform"),
    [
        (lambda t: 1 / min(t, 4), 3, True),
        (lambda t: 1 / min(t, 4), 4, False),
        (lambda t: 1 / t, 4, False),
    ],
)
def test_the_uniformity_test_tells_the_biased_chains_apart(restart, successors, uniform):
    draw = plain_random.Random(0)
    assert (
        is_uniform([textbook_chain(40, 4, restart, successors, draw) for _ in range(6000)], 40, 4)
        == uniform
    )
    assert is_uniform(
        [39 - row for row in mg.ChainSample(6000, 4, 0).update(range(40)).sample()], 40, 4
    )


@pytest.mark.parametrize("cls", SAMPLERS)
@given(st.lists(st.integers(0, 90), max_size=40), st.integers(0, 15))
def test_no_expired_row_is_returned(cls, times, later):
    times = times if cls is mg.PrioritySample else list(dict.fromkeys(times))
    random, now = np.random.default_rng(later), max(times, default=0) + later
    parts = split_randomly(list(enumerate(times)), 3, random)
    children = zip(cls(3, 10, seed=1).spawn(3), parts, strict=True)
    sample = merge_randomly(
        [c.update(p, at=[t for _, t in p]) for c, p in children], random
    ).sample(now)
    live = {(i, time) for i, time in enumerate(times) if time > now - 10}
    assert set(sample) <= live
    assert cls is not mg.PrioritySample or len(set(sample)) == min(3, len(live))


@pytest.mark.parametrize("order", list(itertools.permutations([0, 5, 10])))
def test_the_window_edge(order):
    for sampler in (
        mg.PrioritySample(10, 10),
        mg.BackingSample(10, 10),
        mg.ReplaceSample(10, 10),
        mg.ChainSample(300, 10, 0),
    ):
        sampler.update(list(order), at=order)
        assert (set(sampler.sample(10)), sampler.sample(21)) == ({5, 10}, [])
    panes = mg.Windowed(mg.DistinctSample(), 10, 5).update(list(order), at=order)
    assert (set(panes.current(10).sample()), panes.current(21).n) == ({5, 10}, 0)


def test_time_zones_units_nulls_and_mistakes():
    noon = pd.Timestamp("2024-03-31 12:00", tz="UTC")
    sampler = mg.PrioritySample(9, "1h").add("gone", at=noon - pd.Timedelta("1h"))
    sampler.update(["paris", "none"], at=pd.Series([noon.tz_convert("Europe/Paris"), None]))
    assert (sampler.sample(), sampler.nulls, sampler.now) == (["paris"], 1, noon)
    assert sampler.sample("2024-03-31T22:00+09:00") == []
    assert mg.PrioritySample(9, "1min").update(["a", "b"], at=[0.5, 60.25]).sample(60.5) == ["b"]
    with refused(sampler, TypeError, "naive"):
        sampler.add("x", at=pd.Timestamp("2024-03-31"))
    with refused(sampler, ValueError, "needs at="):
        sampler.add("x")
    with refused(sampler, ValueError, "before the latest"):
        sampler.sample(noon - pd.Timedelta("1s"))
    with pytest.raises(TypeError, match="row numbers"):
        mg.ChainSample().add(1, at=noon)
    with pytest.raises(mg.NotMergeableError, match="at="):
        mg.ChainSample(seed=0).add(1) + mg.ChainSample(seed=0).add(2)


def test_a_backing_sample_reports_its_shortfall():
    sampler = mg.BackingSample(10, 10**6, seed=0).update(range(1000))
    assert sampler.shortfall() == 10 - len(sampler.sample()) > 5
    assert sampler.update(range(10**6)).shortfall() == 0


@pytest.mark.parametrize("window", [10**4, 10**7])
def test_memory_follows_the_stated_bound(window):
    expected = [100 * (1 + math.log(window / 100)), 200 * math.log(window), 172, 100]
    for cls, rows in zip(SAMPLERS, expected, strict=True):
        sampler = cls(100, window, seed=0).update(range(window * 3 // 2))
        assert len(sampler._rows) == pytest.approx(rows, rel=0.25)
        assert sampler.nbytes < 100 * rows


@pytest.mark.parametrize("cls", SAMPLERS)
def test_the_laws_hold_with_times(cls):
    check_sketch(cls(5, 40, seed=0).on("x", at="t"), [{"x": i, "t": i * 7 % 60} for i in range(60)])


@pytest.mark.parametrize("cls", [mg.ChainSample, mg.ReplaceSample])
def test_dask_numbers_the_rows_so_that_parts_merge(cls, cluster):
    values = [None if i % 7 == 0 else i for i in range(500)]
    parts = [dask.delayed(p) for p in ([], values[:7], values[7:8], values[8:480], values[480:])]
    lazy = sketch(parts, mg.Bundle(n=mg.KMV(), recent=cls(20, 100, seed=1)), split_every=2)
    assert any(key[0].startswith("merge") for key in lazy.dask)
    expected = cls(20, 100, seed=1).update(values)
    assert lazy.compute(scheduler=cluster)["recent"] == expected
    assert sketch(parts, cls(20, 100, seed=1), sequential=True).compute() == expected


def test_dask_keeps_the_order_of_counted_windows():
    assert sorted(
        sketch(db.range(1000, 30), mg.PrioritySample(99, 50), 3).compute().sample()
    ) == list(range(950, 1000))


@pytest.mark.parametrize("minutes_later", [0, 3, 35, 60])
def test_windowed_equals_a_sketch_of_its_panes(minutes_later):
    random, noon = np.random.default_rng(0), pd.Timestamp("2024-01-01 12:00", tz="Asia/Kolkata")
    ages = pd.to_timedelta(random.integers(0, 180, 30_000), "min")
    log = pd.DataFrame({"user": random.integers(0, 9000, 30_000), "time": noon - ages})
    blank = mg.Windowed(mg.HyperLogLog(), "1h", "5min").on("user", at="time")
    parts = [blank.empty().update(part) for part in split_randomly(log, 6, random)]
    now = noon + pd.Timedelta(minutes=minutes_later)
    rows = log[log["time"] > (now - pd.Timedelta("1h")).ceil("5min")]
    merged = mg.deserialize(merge_randomly(parts, random).serialize())
    assert merged.current(now) == mg.HyperLogLog().update(rows["user"])
    assert merged.n == len(log)


def test_windowed_refuses_what_it_cannot_merge():
    with pytest.raises(ValueError, match="commutative"):
        mg.Windowed(mg.AMSSample(), 10, 1)


@pytest.mark.parametrize(
    "inner", [mg.CountMin(), mg.MisraGries(30)], ids=["CountMin", "MisraGries"]
)
@pytest.mark.parametrize("half_lives", [5, 10_000])
def test_decayed_counts_are_within_the_bound(inner, half_lives):
    random = np.random.default_rng(0)
    items, times = (
        random.zipf(1.4, 40_000) % 500,
        1.7e9 + np.sort(random.random(40_000)) * 60 * half_lives,
    )
    exact = np.bincount(items, 0.5 ** ((times[-1] + 30 - times) / 60), 500)
    totals = []
    for _ in range(2):
        parts = split_randomly(np.arange(40_000), 7, random)
        merged = merge_randomly(
            [mg.Decayed(inner, "1min").update(items[p], at=times[p]) for p in parts], random
        )
        lower, upper = mg.deserialize(merged.serialize()).bounds(
            np.arange(500), 0.9999, now=times[-1] + 30
        )
        assert ((lower - 1e-6 <= exact) & (exact <= upper + 1e-6)).all()
        assert (upper - lower).max() <= exact.sum() / 30
        totals.append(merged.current(times[-1] + 30).total)
    assert totals == pytest.approx([exact.sum()] * 2)


def test_a_decayed_reservoir_favours_recent_rows_and_outlives_floats():
    picks = Counter()
    for seed in range(600):
        a, b = mg.Decayed(mg.Reservoir(2, seed), 1).spawn(2)
        both = a.update([0, 2], at=[0, 2]) + b.update(["new", 1], at=[10_000, 1])
        first, second = mg.deserialize(both.serialize()).sample()
        assert first == "new"
        picks[second] += 1
    assert fits([picks[0], picks[1], picks[2]], [1, 2, 4])


@pytest.mark.parametrize(
    "inner", [mg.CountMin(), mg.Reservoir(5, seed=0)], ids=["CountMin", "Reservoir"]
)
def test_decayed_obeys_the_laws(inner):
    check_sketch(mg.Decayed(inner, 50).on("x", at="t"))


def test_the_last_hour_example():
    users, top, *_ = example("last_hour.py").replace(",", "").splitlines()
    lower, _, upper, _, exact = users.strip(")").split()[-5:]
    assert int(lower) <= int(exact) <= int(upper)
    assert top.startswith("trending: item 777")


def test_groups_are_all_as_of_the_latest_time():
    rows = {"x": ["old", "new"], "t": [0, 1000], "g": ["a", "b"]}
    plan = mg.Bundle(
        recent=mg.PrioritySample(3, 10).on("x", at="t"),
        faded=mg.Decayed(mg.CountMin(), 500).on("x", at="t"),
    )
    idle = plan.on(by="g").update(rows)["a"]
    assert (idle["recent"].sample(), idle["faded"].total) == ([], 0.25)
    assert mg.deserialize(idle.serialize()) == idle


def test_nested_samplers_keep_their_streams():
    blank = mg.Windowed(mg.Reservoir(2, seed=0), 100, 10)
    for nested in (mg.Grouped(blank), mg.Windowed(mg.Grouped(mg.Reservoir(2, seed=0)), 100, 10)):
        nested.update([1, 2], by=["a", "b"], at=[1, 1])
        assert mg.deserialize(nested.serialize()) == nested
    for seed in range(6):
        a, b = mg.Windowed(mg.Reservoir(5, seed), 100, 10).spawn(2)
        assert (a.update(range(5)) + b.update(range(12))).add(99).current().n == 18


def test_a_batch_must_suit_the_other_panes_too():
    with refused(panes := mg.Windowed(mg.KLL(), 10, 1).add(1, at=1), TypeError):
        panes.add(pd.Timestamp(0), at=2)


def test_parts_numbered_from_their_own_start_are_refused():
    a, b = (part.update(range(50), at=range(50)) for part in mg.ChainSample().spawn(2))
    with refused(a, mg.IncompatibleError, "overlap"):
        a.merge(b)


@pytest.mark.parametrize("blank", [mg.KLL(), mg.DDSketch(), mg.KMV(hash="iceberg")])
def test_a_second_type_is_refused_though_the_oldest_pane_has_no_weight(blank):
    window = mg.Windowed(blank, 10, 1).update([1, 2, 3], [0, 1, 1])
    other = ["a"] if isinstance(blank, mg.KMV) else np.array([1], "m8[s]")
    with refused(window, mg.SketchError):
        window.update(other)


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("window", [1000, 500_000])
def test_long_blocks_give_the_state_that_short_ones_do(sampler, window):
    rows, apart = np.arange(700_000), sampler(5, window, seed=1)
    for part in np.split(rows, 10):
        apart.update(part)
    assert sampler(5, window, seed=1).update(rows) == apart
