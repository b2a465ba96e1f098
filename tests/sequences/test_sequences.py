"""Sequence statistics, against exact algorithms."""

from bisect import bisect_left

import numpy as np
import pytest
from scipy import stats
from support import PARTS, in_parts

import mergeable as mg

SHAPES = ["random", "sorted", "reversed", "nearly sorted", "strays", "tied"]
shapes = pytest.mark.parametrize("shape", SHAPES)


def sequence(shape, size):
    random, ramp = np.random.default_rng(0), np.arange(size)
    return {
        "random": random.normal(size=size),
        "sorted": ramp,
        "reversed": ramp[::-1],
        "nearly sorted": ramp + random.integers(0, 20, size),
        "strays": np.where(random.random(size) < 0.002, random.integers(0, size, size), ramp),
        "tied": random.integers(0, 5, size),
    }[shape]


def exact_inversions(values):
    """From Kendall's tau, with ties broken by position so that they are not inversions."""
    pairs = len(values) * (len(values) - 1) // 2
    tau = stats.kendalltau(np.arange(len(values)), stats.rankdata(values, "ordinal")).statistic
    return round(pairs * (1 - tau) / 2)


@shapes
@PARTS
def test_inversions(shape, parts):
    values = sequence(shape, 300_000)
    sketch, exact = in_parts(mg.Inversions(), values, parts), exact_inversions(values)
    assert exact in sketch.bounds()
    assert sketch.bounds().upper - sketch.bounds().lower <= 0.05 * exact
    assert sketch.estimate() == pytest.approx(exact, rel=0.005)
    assert (
        in_parts(mg.Inversions(), values[:3000], parts).bounds()
        == (exact_inversions(values[:3000]),) * 2
    )


@shapes
@pytest.mark.parametrize("epsilon", [0.5, 0.05])
def test_increasing_subsequence(shape, epsilon):
    values, piles, sketch = sequence(shape, 100_000), [], mg.IncreasingSubsequence(epsilon)
    for value in values.tolist():
        place = bisect_left(piles, value)
        piles[place : place + 1] = [value]
    for part in np.array_split(values, 16):
        sketch = mg.deserialize(sketch.update(part).serialize())
    lower, upper = sketch.bounds()
    assert sketch.estimate() == lower <= len(piles) <= upper <= (1 + epsilon) * lower
    assert sketch == mg.IncreasingSubsequence(epsilon).update(values)


def best_error(values, buckets):
    sums, squares = (np.append(0, np.cumsum((values - values.mean()) ** power)) for power in (1, 2))
    start, stop = np.triu_indices(len(sums), 1)
    cost = np.full((len(sums),) * 2, np.inf)
    cost[start, stop] = (
        squares[stop] - squares[start] - (sums[stop] - sums[start]) ** 2 / (stop - start)
    )
    best = cost[0]
    for _ in range(buckets - 1):
        best = np.minimum(best, (best[:, None] + cost).min(axis=0))
    return best[-1]


@shapes
@PARTS
def test_histogram(shape, parts):
    values = sequence(shape, 1000) + 1e9 + np.repeat([0, 4, -3, 1], [100, 333, 7, 560])
    fit = in_parts(mg.VOptimalHistogram(4, 0.3), values, parts)
    pieces = fit.buckets()
    assert len(fit._runs) < 450
    assert [piece.start for piece in pieces] + [1000] == [0] + [piece.stop for piece in pieces]
    assert fit.sse == pytest.approx(sum(np.sum((values[a:b] - mean) ** 2) for a, b, mean in pieces))
    assert 1 - 1e-6 <= fit.sse / best_error(values, 4) <= 1.3


def test_a_series_of_few_levels_is_fitted_exactly():
    assert mg.VOptimalHistogram(9).update(np.repeat([2, 5], 10**5)).buckets() == [
        (0, 10**5, 2),
        (10**5, 2 * 10**5, 5),
    ]
    assert mg.VOptimalHistogram(1).update(range(5)).buckets() == [(0, 5, 2)]
    assert (mg.VOptimalHistogram().buckets(), mg.VOptimalHistogram().sse) == ([], 0)


@shapes
def test_sizes_grow_no_faster_than_stated(shape):
    for size in (10**5, 10**6):
        values = sequence(shape, size)
        assert mg.Inversions().update(values).nbytes <= 24 * 2 * 2048 + 64
        assert mg.VOptimalHistogram().update(values).nbytes <= 24 * 12 * 10 / 0.2**2
        assert mg.IncreasingSubsequence().update(values).nbytes <= 16 * 4 * (size / 0.1) ** 0.5
