import itertools

import numpy as np
import pytest
from support import build, merge_randomly, split_randomly

import mergeable as mg

# Each counter at a small size, with its relative standard error there.
SMALL = {mg.KMV: (66, 1 / 8), mg.HyperLogLog: (6, 1.04 / 8)}
counters = pytest.mark.parametrize("cls", SMALL)


@counters
def test_any_partitioning_and_tree_give_the_same_bytes(cls):
    random = np.random.default_rng(0)
    values = random.zipf(1.1, 50_000)
    for blank in (cls(), cls(SMALL[cls][0])):
        whole = blank.copy().update(values).serialize()
        for parts in (2, 7, 60):
            sketches = build(blank, split_randomly(random.permutation(values), parts, random))
            assert merge_randomly(sketches, random).serialize() == whole


@counters
def test_merge_order_makes_no_difference(cls):
    sketches = [cls().update(range(size)) for size in (10, 500, 20_000)]
    assert len({sum(order).estimate() for order in itertools.permutations(sketches)}) == 1


@counters
@pytest.mark.parametrize("distinct", [150, 5000])
def test_bias_error_and_coverage(cls, distinct):
    size, error = SMALL[cls]
    values, trials = np.tile(np.arange(distinct), 3), 1000
    sketches = [cls(size, seed=seed).update(values) for seed in range(trials)]
    ratios = np.array([sketch.estimate() for sketch in sketches]) / distinct
    assert abs(ratios.mean() - 1) < 3 * error / trials**0.5
    assert ratios.std() < 1.1 * error
    assert 0.93 <= np.mean([distinct in sketch.bounds(0.95) for sketch in sketches]) <= 0.99


@counters
def test_no_answer_is_impossible(cls):
    for seed in range(200):
        sketch = cls(SMALL[cls][0], seed=seed).update(range(600))
        lower, upper = sketch.bounds()
        assert 0 < lower <= sketch.estimate() <= upper <= 600


@counters
def test_real_data(cls, flights, words):
    planes = cls().update(flights["tailnum"])
    assert planes.nulls == 2512
    assert 4043 in planes.bounds(0.99)
    assert 17_144 in cls().update(words).bounds(0.99)


@counters
def test_zero_weight_means_absent(cls):
    assert cls().update(["a", "b", "c"], [0, 0.5, 7]).estimate() == 2


@counters
def test_from_error_keeps_its_promise(cls):
    values = np.tile(np.arange(3000), 2)
    errors = [
        cls.from_error(0.2, 0.1, seed=s).update(values).estimate() / 3000 - 1 for s in range(500)
    ]
    assert 0.01 < np.mean(np.abs(errors) > 0.2) < 0.13


def test_hyperloglog_has_no_bias_bump():
    sizes, errors = [75, 300, 1000, 2500, 5000, 20_000], []
    for seed in range(300):
        sketch = mg.HyperLogLog(10, seed=seed).update(np.zeros(30_000, int))
        errors.append([sketch.update(range(size)).estimate() / size - 1 for size in sizes])
    assert np.abs(np.mean(errors, axis=0)).max() < 3 * 0.0325 / 300**0.5
    assert np.std(errors, axis=0).max() < 1.1 * 0.0325


@pytest.mark.parametrize("sizes", list(itertools.product([0, 3, 200, 30_000], repeat=2)))
def test_unequal_precisions_fold_down(sizes):
    ours, theirs = range(sizes[0]), range(-sizes[1], 0)
    fine, coarse = mg.HyperLogLog(13).update(ours), mg.HyperLogLog(7).update(theirs)
    precision = 13 if ours and not theirs else 7  # An empty sketch has no say.
    expected = mg.HyperLogLog(precision).update(ours).update(theirs)
    assert fine + coarse == coarse + fine == expected


def test_kmv_is_exact_below_k():
    sketch = mg.KMV(100).update(list(range(99)) * 2)
    assert (sketch.estimate(), sketch.bounds()) == (99, (99, 99))
    assert sketch.add(99).bounds().upper > 100


def test_unequal_k_merge_to_the_smaller():
    big, small = mg.KMV(500).update(range(300)), mg.KMV(50).update(range(300, 900))
    assert big + small == small + big == mg.KMV(50).update(range(900))


@pytest.mark.parametrize("ours", [range(0), range(1, 3), range(100), range(50_000)])
@pytest.mark.parametrize("theirs", [range(0), range(50, 200), range(30_000, 90_000)])
def test_set_operations_on_empty_exact_and_estimating_sketches(ours, theirs):
    a, b, x, y = mg.KMV().update(ours), mg.KMV(2048).update(theirs), set(ours), set(theirs)
    exact = len(x) < 2048 and len(y) < 2048
    pairs = [(a | b, x | y), (a & b, x & y), (b & a, x & y), (a - b, x - y), (b - a, y - x)]
    for result, truth in [*pairs, ((a - b) | (b - a), x ^ y), ((a & b) | a, x)]:
        assert len(truth) in result.bounds(0.999)
        assert not exact or result.estimate() == len(truth)
        assert mg.deserialize(result.serialize()) == result
    assert a.jaccard(b) == pytest.approx(len(x & y) / len(x | y) if x | y else 1, abs=0.03)


@pytest.mark.parametrize("shared", [20, 2000, 3900])
def test_jaccard_bounds_hold_and_are_no_wider_than_they_need_be(shared):
    truth, indices, intervals = shared / (8000 - shared), [], []
    for seed in range(300):
        a, b = (mg.KMV(128, seed=seed).update(np.arange(4000) + at) for at in (0, 4000 - shared))
        indices.append(a.jaccard(b))
        intervals.append(a.jaccard_bounds(b))
    assert np.mean([truth in interval for interval in intervals]) > 0.92
    assert np.mean(np.diff(intervals)) < 9 * np.std(indices)
    assert mg.KMV().update([1, 2]).jaccard_bounds(mg.KMV().update([2])) == (0.5, 0.5)
    assert a.jaccard_bounds(a.empty()).lower == 0
