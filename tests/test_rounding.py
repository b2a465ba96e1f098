"""Bounds that are computed in floats hold the exact answer, even where they have no other slack."""

import math
from fractions import Fraction

import numpy as np
import pytest

import mergeable as mg
from mergeable import tables

SEEDS = range(30)


def weights_of(seed):
    """Weights whose sum is rounded: one again and again, or many of unlike sizes."""
    random = np.random.default_rng(seed)
    size = random.integers(2, 400)
    return np.full(size, random.random()) if seed % 2 else random.lognormal(0, 3, size)


def exact_sum(weights):
    return sum(map(Fraction, weights.tolist()))


def holds_closely(bounds, truth):
    return bounds[0] <= truth <= bounds[1] <= truth * (1 + 1e-11)


@pytest.mark.parametrize("blank", [mg.Independence(), mg.Independence(256, 9), mg.Independence(2)])
def test_an_outer_product_may_be_independent(blank):
    pairs = [(x, y) for x in range(7) for y in "abcde"]
    for seed in SEEDS:
        random = np.random.default_rng(seed)
        most = 10 ** (1 + seed % 8)
        weights = np.outer(random.integers(1, most, 7), random.integers(1, most, 5)).ravel()
        assert blank.copy().update(pairs, weights).bounds().lower == 0


def test_a_slight_dependence_is_still_seen():
    pairs = [(0, 0), (0, 1), (1, 0), (1, 1)]
    bounds = mg.Independence(256).update(pairs, 10**12 + np.array([1, -1, -1, 1])).bounds()
    assert 0 < bounds.lower <= 0.5e-12 <= bounds.upper < 1e-12


@pytest.mark.parametrize("blank", [mg.MisraGries(5, "float64"), mg.CountMin(64, 3, "float64")])
def test_the_weight_of_an_item(blank):
    for seed in SEEDS:
        weights = weights_of(seed)
        items, truth = ["a"] * len(weights), exact_sum(weights)
        sketch = blank.copy().update(items, weights)
        grouped = mg.Grouped(blank).update(items, weights, by=items)
        (cell,) = tables.query([sketch.serialize()], "bounds", "a").to_pylist()
        assert holds_closely(sketch.bounds("a"), truth)
        assert holds_closely(grouped.to_pandas("bounds", "a").iloc[0].tolist(), truth)
        assert holds_closely(list(cell.values()), truth)
        assert sketch.bounds("never seen") == (0, 0)


def test_the_weight_of_a_heavy_hitter():
    for seed in SEEDS:
        weights = weights_of(seed)
        sketch = mg.MisraGries(5, "float64").update(["a"] * len(weights), weights)
        (hitter,) = sketch.top()
        assert hitter.estimate == sketch.estimate("a")
        assert holds_closely((hitter.lower, hitter.upper), exact_sum(weights))
        assert tables.query([sketch.serialize()], "top").to_pylist() == [[hitter._asdict()]]


@pytest.mark.parametrize("blank", [mg.MisraGries(), mg.CountMin()])
def test_a_decayed_weight(blank):
    """The clock moves by thirds of a half-life, but the old rows end up a whole number old."""
    for seed in SEEDS:
        weights = weights_of(seed)
        sketch = mg.Decayed(blank, 3).update(["old"] * len(weights), weights, at=[0] * len(weights))
        for time in range(1, 3 * seed + 1, 7):
            sketch.add("new", at=time)
        truth = exact_sum(weights) / 2**900
        assert holds_closely(sketch.bounds("old", now=2700), truth)


def test_a_counter_that_all_items_share():
    total = 2**60 + 1  # A float would round it down.
    assert 0 in mg.CountMin(1, 1).add("a", total).bounds("b")
    assert 0 in mg.DyadicCountMin(4, 1, 1).add(3, total).bounds(5, 5)
    for seed in SEEDS:
        weights = weights_of(seed)
        sketch = mg.CountMin(1, 1, "float64").update(range(len(weights)), weights)
        assert 0 in sketch.bounds("b")


@pytest.mark.parametrize("p", [1, 2])
def test_a_norm_that_the_total_limits(p):
    for seed in SEEDS:
        weights = weights_of(seed)
        sketch = mg.StableSketch(p).update(["a"] * len(weights), weights)
        assert exact_sum(weights) in sketch.bounds(1 - 1e-6)


@pytest.mark.parametrize("k", [10, 1000])
def test_a_subset_that_is_everything(k):
    for seed in SEEDS:
        weights = np.tile(weights_of(seed), 1 if k == 1000 else 50)
        sketch = mg.Reservoir(k, seed).update(range(len(weights)), weights)
        assert exact_sum(weights) in sketch.subset_bounds(lambda row: True)


def test_whole_weights_keep_exact_bounds():
    rows = mg.Reservoir(seed=0).update(["a", "b", "a"], [3, 4, 5])
    assert rows.subset_bounds(lambda row: row == "a") == (8, 8)
    assert mg.AMSSample(seed=0).update(range(77)).bounds(2) == (77, 77)
    assert mg.MisraGries().update(["a", "b", "a"], [3, 4, 5]).bounds("a") == (8, 8)


def test_sums_over_distinct_values():
    for size in range(2, 60):
        sketch = mg.AMSSample(50, seed=0).update(range(size))
        assert holds_closely(sketch.bounds(lambda count: count / 10), Fraction(size, 10))
        assert size * math.log(2) in sketch.bounds(math.log1p)


@pytest.mark.parametrize("accuracy", [0.2, 0.01, 1e-4])
def test_a_quantile_at_the_edge_of_a_bucket(accuracy):
    """The ends of one sketch's bounds are the edges of buckets, and so the hardest values."""
    qs = (np.arange(300) + 0.5) / 300
    spread = np.random.default_rng(0).lognormal(0, 0.5 if accuracy < 0.01 else 9, 300)
    edges = np.concatenate(mg.DDSketch(accuracy).update(spread).bounds(qs))
    for values in edges, np.nextafter(edges, 0), np.nextafter(edges, np.inf), -edges:
        lower, upper = mg.DDSketch(accuracy).update(values).bounds((np.arange(600) + 0.5) / 600)
        assert ((lower <= np.sort(values)) & (np.sort(values) <= upper)).all()
