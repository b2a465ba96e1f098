"""Samples of keys, sums over frequencies, and the tail bounds."""

import math
from collections import Counter

import dask
import numpy as np
import pyarrow as pa
import pytest
from scipy import stats
from support import build, fits, merge_randomly, split_randomly

import mergeable as mg
from mergeable import tails
from mergeable.dask import moment, sketch


@pytest.fixture(scope="module")
def novel(words):
    counts = np.array(list(Counter(words).values()), float)
    return pa.array(words), (counts**2).sum(), stats.entropy(counts, base=2)


@pytest.mark.parametrize(
    ("blank", "size"), [(mg.DistinctSample(500), 500), (mg.UniverseSample(0.05), 857)], ids=repr
)
def test_counts_are_exact_after_any_merge(words, blank, size):
    random, exact = np.random.default_rng(0), Counter(words)
    whole = blank.copy().update(words)
    assert whole.counts() == {word: exact[word] for word in whole.sample()}
    assert len(whole.sample()) == pytest.approx(size, rel=0.1)
    for parts in (2, 40):
        assert merge_randomly(build(blank, split_randomly(words, parts, random)), random) == whole


def test_a_distinct_sample_ignores_how_common_an_item_is():
    values = np.repeat(np.arange(10), 2 ** np.arange(10))
    picks = [
        item
        for seed in range(500)
        for item in mg.DistinctSample(3, seed=seed).update(values).sample()
    ]
    assert fits(np.bincount(picks), np.ones(10))


def agrees(estimates, truth):
    error = np.std(estimates) / len(estimates) ** 0.5
    return abs(np.mean(estimates) - truth) < 3 * error < 0.06 * truth


def test_moments_and_entropy_of_a_novel(novel):
    words, second, entropy = novel
    sketches = [mg.AMSSample(seed=seed).update(words) for seed in range(40)]
    assert agrees([s.moment(2) for s in sketches], second)
    assert agrees([s.entropy() for s in sketches], entropy)
    assert sum(second in s.bounds(2) for s in sketches) >= 35
    assert sketches[0].moment(1) == len(words)


def test_two_parallel_passes(novel):
    words, second, entropy = novel
    parts = [dask.delayed(words[i : i + 80_000]) for i in range(0, len(words), 80_000)]

    def surprise(f):
        return f / len(words) * math.log2(len(words) / f)

    assert agrees([moment(parts, 2, 1000, seed).compute() for seed in range(30)], second)
    assert agrees([moment(parts, surprise, 100, seed).compute() for seed in range(10)], entropy)
    assert sketch(parts, mg.AMSSample(seed=1)).compute().moment(2) == pytest.approx(second, rel=0.3)


def test_a_weight_is_that_many_repeats():
    values, weights = np.arange(50) % 7, np.arange(50) % 5
    weighted = mg.AMSSample(seed=0).update(values[:9], weights[:9]).update(values[9:], weights[9:])
    assert weighted.moment(3) == mg.AMSSample(seed=0).update(np.repeat(values, weights)).moment(3)
    with pytest.raises(mg.NotMergeableError, match="dask"):
        weighted + weighted


def test_tail_bounds_bound_the_binomial():
    x = stats.binom(1000, 0.1)
    for epsilon in (0.1, 0.3, 0.5):
        above, below = x.sf(math.ceil(100 * (1 + epsilon)) - 1), x.cdf(100 * (1 - epsilon))
        assert (
            above <= tails.chernoff(100, epsilon, "upper") < tails.markov(100, 100 * (1 + epsilon))
        )
        assert above + below <= min(
            tails.chernoff(100, epsilon), tails.chebyshev(x.var(), 100 * epsilon)
        )
    assert 0.04 < stats.kstwo(tails.sample_size(0.02, 0.05)).sf(0.02) <= 0.05
    copies = tails.median_copies(0.3, 0.01)
    assert 0.0001 < stats.binom(copies, 0.3).sf(copies // 2) <= 0.01


def test_sampled_keys_spread_over_the_index():
    """Keys that were chosen by their hash must not be placed by it: that takes quadratic time."""
    slots = mg.UniverseSample(0.01).update(np.arange(300_000))._items.slot_array != 0
    assert 0.4 < np.flatnonzero(slots).mean() / len(slots) < 0.6


@pytest.mark.parametrize("blank", [mg.DistinctSample(50), mg.UniverseSample(0.02)], ids=repr)
def test_a_column_with_nulls_gives_the_sample_of_its_list(blank):
    """The column is sifted where it lies, and the list is hashed whole."""
    random = np.random.default_rng(0)
    column = np.ma.array(random.integers(0, 5000, 300_000), mask=random.random(300_000) < 0.3)
    counts = blank.empty().update(column).counts()
    assert counts == blank.empty().update(column.tolist()).counts()
    assert counts == {item: np.count_nonzero(column.compressed() == item) for item in counts}
