"""Sketches with deletions, and the two textbook counters."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import PARTS, example, in_parts, refused

import mergeable as mg

RANDOM = np.random.default_rng(0)
INSERTED = RANDOM.zipf(1.2, 40_000) * 7919 % 2**20
STREAM = np.concatenate([INSERTED, INSERTED[::2]]), np.repeat([1, -1], [40_000, 20_000])
LEFT = np.sort(INSERTED[1::2])


@PARTS
def test_dyadic_answers_after_half_is_deleted(parts):
    sketch = in_parts(mg.DyadicCountMin(20, 1000, 3), STREAM[0], parts, STREAM[1])
    lo, hi = np.sort(np.random.default_rng(1).integers(-5, 2**20 + 5, (2, 300)), axis=0)
    exact = np.searchsorted(LEFT, hi, "right") - np.searchsorted(LEFT, lo)
    lower, upper = sketch.bounds(lo, hi)
    assert ((lower <= exact) & (exact <= upper)).all()
    assert (upper - exact).max() < 0.01 * len(LEFT)
    assert (sketch.range_sum(0, 2**20 - 1), sketch.range_sum(9, 3)) == (len(LEFT), 0)

    cuts, qs = sketch.quantiles(10), np.arange(1, 10) / 10
    assert (np.searchsorted(LEFT, cuts, "right") / len(LEFT) >= qs - sketch.rank_error()).all()
    assert (np.searchsorted(LEFT, cuts) / len(LEFT) <= qs).all()

    counts, hitters = np.bincount(LEFT), sketch.heavy_hitters(0.01)
    assert {hitter.item for hitter in hitters} >= set(np.flatnonzero(counts > 200).tolist())
    assert all(counts[h.item] > 150 and h.lower <= counts[h.item] <= h.upper for h in hitters)


@pytest.mark.parametrize(
    ("value", "error"), [(16, ValueError), (-1, ValueError), (1.5, ValueError), ("a", TypeError)]
)
def test_dyadic_values_are_integers_in_range(value, error):
    with refused(sketch := mg.DyadicCountMin(4).add(15.0), error):
        sketch.add(value)


@PARTS
def test_count_sketch_is_within_its_bounds(parts):
    weights = STREAM[1] * np.where(STREAM[0] % 3, 1, -1)
    items, exact = np.unique(INSERTED), np.bincount(STREAM[0], weights)
    sketch = in_parts(mg.CountSketch(500), STREAM[0], parts, weights)
    lower, upper = sketch.bounds(items)
    assert np.mean((lower <= exact[items]) & (exact[items] <= upper)) > 0.95
    assert sketch.l2() == pytest.approx(np.linalg.norm(exact), rel=0.05)


def test_count_sketch_is_unbiased():
    errors = [mg.CountSketch(8, 3, seed=s).update(range(100)).estimate(0) - 1 for s in range(1000)]
    assert abs(np.mean(errors)) < 3 * np.std(errors) / 1000**0.5 < 0.3


@PARTS
def test_the_missing_number(parts):
    numbers = np.arange(1, 10**7 + 1) * 7_654_321 % (10**7) + 1  # a shuffle of 1 to 10^7
    everything = mg.SparseRecovery(1).update(range(1, 10**7 + 1))
    assert (everything - in_parts(mg.SparseRecovery(1), numbers[1:], parts)).recover() == {
        numbers[0]: 1
    }


def test_a_hundred_differences_for_nearly_every_seed():
    ids, recovered = RANDOM.integers(0, 2**62, 5000), 0
    expected = dict.fromkeys(ids[:60].tolist(), 1) | dict.fromkeys(ids[-40:].tolist(), -1)
    for seed in range(100):
        ours = in_parts(
            mg.SparseRecovery(100, seed=seed), ids[:-40], [1, 2, 16, 200][seed % 4 * (seed < 8)]
        )
        difference = ours - mg.SparseRecovery(100, seed=seed).update(ids[60:])
        try:
            assert difference.recover() == expected
            recovered += 1
        except ValueError:
            pass
        with pytest.raises(ValueError, match="more than k=100"):
            difference.update(range(1 + seed * 9)).recover()
    assert recovered >= 99


@given(
    st.dictionaries(
        st.integers(-(2**63), 2**64 - 1), st.integers(-(2**60), 2**60).filter(bool), max_size=5
    )
)
def test_any_integers_and_weights_are_recovered(left):
    sketch = mg.SparseRecovery(5)
    for item, weight in left.items():
        sketch.add(item, weight)
    assert mg.deserialize(sketch.serialize()).recover() == left


@PARTS
def test_tidemark_is_within_a_constant_factor(parts):
    sketch = in_parts(mg.Tidemark(), INSERTED, parts)
    assert sketch == mg.Tidemark().update(INSERTED)
    assert 1 / 3 < sketch.estimate() / len(set(INSERTED)) < 6


@PARTS
def test_morris_is_unbiased(parts):
    trials = 2000 // parts + 20
    estimates = (
        np.array(
            [
                in_parts(mg.Morris(1.1, seed), np.zeros(1000), parts).estimate()
                for seed in range(trials)
            ]
        )
        / 1000
    )
    assert abs(estimates.mean() - 1) < 3 * 0.05**0.5 / trials**0.5
    assert 0.02 < estimates.std() < 1.3 * 0.05**0.5


def test_the_reconcile_example():
    assert example("reconcile.py") == "id 77: +1 in the replica\nid 1234: -1 in the replica"
