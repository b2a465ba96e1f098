import itertools
import math
from datetime import UTC, date, datetime

import datasketches
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import build, merge_randomly, refused, split_randomly

import mergeable as mg
from mergeable.engine.runs import Runs
from mergeable.protocol.groupable import flat_of

QS = np.linspace(0.01, 0.99, 99)
RANDOM = np.random.default_rng(0)
SHAPES = {
    "sorted": np.arange(400_000),
    "reversed": np.arange(400_000)[::-1],
    "constant": np.full(400_000, 2.5),
    "heavy-tailed": RANDOM.standard_cauchy(400_000),
    "few-valued": RANDOM.integers(0, 5, 400_000),
}


def rank_errors(answers, ordered):
    """How far each of QS is from the range of true ranks of its answer."""
    low, high = (
        np.searchsorted(ordered, answers, side) / len(ordered) for side in ("left", "right")
    )
    return np.maximum(low - QS, 0) - np.maximum(QS - high, 0)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("parts", [1, 200])
def test_rank_error_is_within_the_stated_bound(shape, parts):
    values, random = SHAPES[shape], np.random.default_rng(1)
    ordered = np.sort(values)
    for seed in range(4):
        sketch = merge_randomly(
            build(mg.KLL(seed=seed), split_randomly(values, parts, random)), random
        )
        assert (
            np.abs(rank_errors(sketch.quantile(QS), ordered)).max() <= sketch.rank_error() < 0.015
        )
        lower, upper = sketch.bounds(QS, 0.99)
        truth = np.quantile(ordered, QS, method="inverted_cdf")
        assert ((lower <= truth) & (truth <= upper)).all()
        assert (sketch.min, sketch.max, sketch.total) == (ordered[0], ordered[-1], len(values))


@pytest.mark.parametrize("copies", [True, False])
@pytest.mark.parametrize("fan_in", [2, 8, 1000])
def test_a_thousand_identical_partitions(copies, fan_in):
    values = SHAPES["heavy-tailed"][:3001]
    level = [mg.KLL().update(values)] * 1000 if copies else build(mg.KLL(), [values] * 1000)
    while len(level) > 1:
        level = [mg.merge(level[i : i + fan_in]) for i in range(0, len(level), fan_in)]
    worst = np.abs(rank_errors(level[0].quantile(QS), np.sort(values))).max()
    assert worst <= min(level[0].rank_error(), 0.013)


def test_unbiased_and_no_worse_than_datasketches():
    values = SHAPES["heavy-tailed"]
    ordered, peer = np.sort(values), []
    ours = [
        rank_errors(mg.KLL(seed=seed).update(values).quantile(QS), ordered) for seed in range(60)
    ]
    for _ in range(10):
        (theirs := datasketches.kll_doubles_sketch(200)).update(values)
        peer.append(rank_errors(theirs.get_quantiles(list(QS)), ordered))
    assert abs(np.mean(ours)) < 3e-4
    assert np.std(ours) < np.std(peer)


@given(st.lists(st.tuples(st.integers(-(2**63), 2**63 - 1), st.integers(0, 9)), min_size=1))
def test_exact_while_small(rows):
    values, weights = map(np.array, zip(*rows, strict=True))
    sketch, expanded = mg.KLL().update(values, weights), sorted(np.repeat(values, weights).tolist())
    assert sketch.rank_error() == 0
    for place, value in enumerate(expanded):
        assert sketch.quantile((place + 1) / len(expanded)) == value
        assert sketch.rank(value) == sum(other <= value for other in expanded) / len(expanded)


def test_large_weights():
    random = np.random.default_rng(2)
    weights = (random.pareto(1.5, 50_000) * 10**9).astype(int)
    sketch = sum(
        mg.KLL().update(part, weights[part]) for part in np.split(random.permutation(50_000), 5)
    )
    truth = np.cumsum(weights) / weights.sum()
    assert np.abs(sketch.rank(np.arange(50_000)) - truth).max() <= sketch.rank_error() < 0.015
    assert mg.deserialize(sketch.serialize()) == sketch
    with refused(sketch, OverflowError):
        sketch.add(1, 2**63 - 1)


@pytest.mark.parametrize("parts", [1, 10, 100])
def test_sorted_shards(parts):
    assert sum(build(mg.KLL(), np.split(np.arange(1, 101), parts))).quantile(0.5) == 50


def test_nan_and_empty_partitions():
    assert sum(build(mg.KLL(), [[math.nan], [], [1, 2, 3]])).quantile(0.5) == 2
    empty = mg.KLL()
    assert np.isnan([empty.quantile(0.5), empty.rank(1), empty.min, *empty.bounds(0.5)]).all()


def test_tiny_states_keep_their_extremes():
    for a, b in itertools.product([1, 2, 1000], repeat=2):
        parts = mg.KLL().update(range(-a, 0)), mg.KLL().update(np.arange(b) + 0.5)
        both = sum(mg.deserialize(part.serialize()) for part in parts)
        assert (both.min, both.quantile(0), both.max) == (-a, -a, b - 0.5)


@pytest.mark.parametrize(
    "value",
    [
        2**63 - 1,
        2**64 - 1,
        -math.inf,
        date(2020, 1, 2),
        datetime(9999, 12, 31),
        pd.Timestamp("2020-01-01 00:00:00.000000001"),
        pd.Timestamp("2020-01-01", tz="Asia/Tokyo"),
        pd.Timedelta(5),
    ],
    ids=repr,
)
def test_values_come_back_exactly(value):
    for batch in ([value], pd.Series([value, value])):
        sketch = mg.deserialize(mg.KLL().update(batch).serialize())
        assert (sketch.quantile(0.5), str(sketch.max), sketch.rank(value)) == (value, str(value), 1)


def test_kinds_that_have_no_common_order_are_refused():
    sketch = mg.KLL().add(datetime(2020, 1, 1))
    for value in (1, "a", (1, 2), datetime(2020, 1, 1, tzinfo=UTC)):
        with refused(sketch, TypeError):
            sketch.add(value)
    with refused(sketch, mg.IncompatibleError, "naive timestamps"):
        sketch.merge(mg.KLL().add(1))
    with refused(sketch, ValueError, "q must be"):
        sketch.quantile(50)


def test_histogram_and_cdf_match_numpy_while_exact():
    values = SHAPES["heavy-tailed"][:500]
    sketch = mg.KLL().update(values)
    for bins in (7, [-2, 0, 1, values.max()]):
        np.testing.assert_array_equal(
            np.hstack(sketch.histogram(bins)), np.hstack(np.histogram(values, bins))
        )
    assert sketch.cdf([0, 1]).tolist() == [np.mean(values <= 0), np.mean(values <= 1)]


def test_from_error_keeps_its_promise():
    assert 0.002 < mg.KLL.from_error(0.005).update(SHAPES["heavy-tailed"]).rank_error() <= 0.005


def test_flight_delays(flights):
    delays = mg.KLL().update(flights["dep_delay"])
    assert -2 in delays.bounds(0.5)
    assert 191 in delays.bounds(0.99)


def plain_batches(seed):
    """Short batches of integers, of floats, or of first one and then the other."""
    random = np.random.default_rng(seed)
    for i in range(40):
        values = random.integers(-50, 10 ** random.integers(1, 18), random.integers(1, 300))
        yield values / 4 if [False, True, i > 20, i < 20][seed % 4] else values


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("k", [8, 200])
def test_the_short_ways_give_the_state_of_the_general_ways(k, seed):
    short, general, merged, merged_generally = (mg.KLL(k) for _ in range(4))
    for batch in plain_batches(seed):
        weight = len(batch) ** (seed // 4)
        short.update(batch).add(batch[0].item(), weight)
        mg.Sketch.update(general, batch)
        mg.Sketch.update(general, batch[:1], [weight])
        merged.merge(short)
        mg.Sketch.merge(merged_generally, general)
    assert (short, merged) == (general, merged_generally)


@pytest.mark.parametrize("runs", [1, 2, 3, 8, 9, 50])
def test_levels_of_any_number_of_runs_are_stored_in_order(runs):
    random = np.random.default_rng(runs)
    for _ in range(50):
        parts = [np.sort(random.integers(-9, 60, random.integers(1, 60))) for _ in range(runs)]
        values = np.concatenate(parts)
        stored = mg.KLL(1000).update(values)._dump()["items"]
        assert stored.tolist() == sorted(values)


def test_an_empty_sketch_keeps_its_coins_when_it_is_stored():
    values = SHAPES["heavy-tailed"][:5000]
    child = mg.KLL().spawn(2)[1]
    loaded = mg.deserialize(child.serialize())
    assert loaded.update(values) == child.update(values) != mg.KLL().update(values)


EXACT = {
    "uniform": RANDOM.integers(-(2**63), 2**63 - 1, 30_000),
    "skewed": RANDOM.zipf(1.2, 30_000),
    "few-valued": RANDOM.integers(0, 5, 30_000),
    "positive floats": RANDOM.lognormal(size=30_000),
    "floats of both signs": RANDOM.normal(size=30_000).round(2),
    "one late negative": np.append(RANDOM.lognormal(size=29_999), -1.5),
}


@pytest.mark.parametrize("values", EXACT.values(), ids=EXACT)
@pytest.mark.parametrize("size", [1, 5, 48, 49, 100, 1000, 30_000])
def test_an_exact_sketch_selects_the_true_quantiles(values, size):
    ordered = np.sort(values[-size:])
    sketch = mg.KLL(10_000).update(values[-size:])
    for qs in [0.5], [0.999, 1e-9], [0, 0.3, 0.3, 1], np.arange(size + 1) / size, []:
        places = np.searchsorted(np.arange(1, size + 1) / size, qs)
        assert sketch.quantile(qs).tolist() == ordered[places].tolist()


@pytest.mark.parametrize("groups", [3, 40, 200])
def test_mixed_keys_give_the_state_of_one_key_at_a_time(groups):
    """The later batches widen scales and overfill."""
    random = np.random.default_rng(groups)
    mixed, apart = mg.Grouped(mg.KLL(24)), mg.Grouped(mg.KLL(24))
    for size, kind in (100, int), (700, int), (200, float), (50, int), (9000, float), (9, int):
        values = random.integers(-999, 999, size).astype(kind)
        keys = random.integers(0, groups, size)
        mixed.update(values, by=keys)
        for key in np.unique(keys):
            apart.update(values[keys == key], by=keys[keys == key])
    assert mixed.serialize() == apart.serialize()


DRAWS = {
    "lognormal": lambda random, shape: random.lognormal(size=shape),
    "both signs": lambda random, shape: random.normal(size=shape),
    "long tail with ties": lambda random, shape: random.zipf(1.1, shape),
    "clusters": lambda random, shape: random.integers(0, 150, shape) << 40 | noise(random, shape),
    "one outlier": lambda random, shape: noise(random, shape) << 40 * (np.arange(shape[1]) == 9),
    "ascending": lambda random, shape: np.sort(noise(random, shape)),
    "alternating": lambda random, shape: np.arange(shape[1]) % 2 << 30 | noise(random, shape),
}


def noise(random, shape):
    return random.integers(0, 2**20, shape)


def assert_calibrated(sketches, streams, limit):
    """Ranks are unbiased, and their spread is at most what the sketches state."""
    scores = []
    for sketch, values in zip(sketches, np.sort(streams), strict=True):
        assert (sketch.min, sketch.max, sketch.total) == (values[0], values[-1], len(values))
        assert 0 < sketch.rank_error() < limit
        assert mg.deserialize(sketch.serialize()) == sketch
        points = values[(QS * len(values)).astype(int)]
        errors = sketch.rank(points) - np.searchsorted(values, points, "right") / len(values)
        scores.append(errors * math.sqrt(2 * math.log(200)) / sketch.rank_error())
    assert abs(np.mean(scores)) < 3.5 * np.std(np.mean(scores, axis=1)) / math.sqrt(len(scores))
    assert np.std(scores) < 1


@pytest.mark.parametrize("draw", DRAWS.values(), ids=DRAWS)
@pytest.mark.parametrize(
    ("k", "size"), [(200, 1201), (200, 1207), (200, 2403), (200, 21_000), (24, 40_000)]
)
def test_thinned_and_sampled_batches_keep_the_stated_error(draw, k, size):
    streams = draw(np.random.default_rng(size), (30, size))
    assert_calibrated([mg.KLL(k).update(values) for values in streams], streams, 2.6 / k)


def test_thinning_equal_values_is_exact():
    assert mg.KLL().update(np.full(50_000, 7)).rank_error() == 0


def merged_at_once(parts):
    """As a sketch table merges the cells of a key, but without storing the parts."""
    total = parts[0].copy()
    others = flat_of(total).without_groups()
    others.resize(len(parts) - 1)
    for group, part in enumerate(parts[1:]):
        others.merge(Runs(np.array([group]), np.array([1])), flat_of(part))
    flat_of(total).merge(Runs.one(len(others)), others)
    return total


@pytest.mark.parametrize("draw", DRAWS.values(), ids=DRAWS)
@pytest.mark.parametrize(("parts", "size"), [(40, 70), (40, 300), (8, 4001)])
def test_many_parts_that_merge_at_once_keep_the_stated_error(draw, parts, size):
    streams = draw(np.random.default_rng(size), (10, parts * size))
    built = [build(mg.KLL(24), np.split(values, parts)) for values in streams]
    totals = list(map(merged_at_once, built))
    assert_calibrated(totals, streams, 2.6 / 24)
    assert merged_at_once([mg.deserialize(part.serialize()) for part in built[0]]) == totals[0]


@pytest.mark.parametrize("values", EXACT.values(), ids=EXACT)
@pytest.mark.parametrize("size", [20, 150])
@pytest.mark.parametrize("heaviest", [4, 2**40])
def test_an_exact_sketch_selects_by_weight(values, size, heaviest):
    order = np.argsort(values[-size:])
    weights = np.random.default_rng(size).integers(1, heaviest, size)
    sketch = mg.KLL(10_000).update(values[-size:], weights)
    shares = np.cumsum(weights[order]) / weights.sum()
    truth = values[-size:][order]
    assert [sketch.quantile(q) for q in shares] == sketch.quantile(shares).tolist() == list(truth)
    assert sketch.quantile(shares[[9, 2]] + 1e-15).tolist() == truth[[10, 3]].tolist()
