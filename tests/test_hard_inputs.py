"""No answer contradicts what is known for certain, or loses digits, on inputs that are unkind."""

import math
from bisect import bisect_left
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from support import PARTS, in_parts

import mergeable as mg

N = 30_000
RANDOM = np.random.default_rng(0)
SHAPES = {
    "sorted": np.arange(N),
    "reversed": np.arange(N)[::-1],
    "sawtooth": np.tile(np.arange(N // 30), 30),
    "constant": np.full(N, 7),
    "huge offset": 17 * 10**17 + RANDOM.integers(0, 5000, N),
    "many scales": RANDOM.integers(1, 10, N) * 10 ** RANDOM.integers(0, 18, N),
    "hub": np.where(RANDOM.random(N) < 0.9, 0, np.arange(N)),
}
each_shape = pytest.mark.parametrize("values", SHAPES.values(), ids=SHAPES)


@each_shape
@PARTS
def test_distinct_counts(values, parts):
    for blank in (mg.HyperLogLog(10), mg.KMV(256)):
        sketch = in_parts(blank, values, parts)
        bounds = sketch.bounds(0.9999)
        assert len(set(values)) in bounds
        assert 1 <= bounds.lower <= sketch.estimate() <= bounds.upper <= N


@each_shape
@PARTS
def test_quantiles(values, parts):
    sketch, ordered = in_parts(mg.KLL(), values, parts), np.sort(values)
    assert (sketch.min, sketch.max) == (int(ordered[0]), int(ordered[-1]))
    for q in (0.01, 0.5, 0.9):
        answer, error = sketch.quantile(q), sketch.rank_error(0.9999)
        below, upto = (np.searchsorted(ordered, answer, side) / N for side in ("left", "right"))
        assert below < upto
        assert below - error <= q <= upto + error
        assert abs(sketch.rank(answer) - upto) <= error


@each_shape
@PARTS
def test_frequencies(values, parts):
    counts = pd.Series(values).value_counts()
    top, table = (in_parts(blank, values, parts) for blank in (mg.MisraGries(50), mg.CountMin(99)))
    assert all(h.lower <= counts[h.item] <= h.upper for h in top.top(None))
    assert {h.item for h in top.top(None)} >= set(counts.index[counts > N / 50])
    estimates = table.estimate(counts.index)
    assert ((counts <= estimates) & (estimates <= N)).all()


@each_shape
def test_the_longest_increasing_subsequence(values):
    piles = []
    for value in values.tolist():
        place = bisect_left(piles, value)
        piles[place : place + 1] = [value]
    assert len(piles) / 1.1 <= mg.IncreasingSubsequence().update(values).estimate() <= len(piles)


def test_a_sawtooth_keeps_the_stated_number_of_entries():
    n = 3_000_000
    sketch = mg.IncreasingSubsequence().update(np.tile(np.arange(n // 30), 30))
    assert n / 30 / 1.1 <= sketch.estimate() <= n / 30
    assert len(sketch._piles()) <= 3 * math.sqrt(n / 0.1)


@each_shape
def test_a_histogram_of_a_sequence_ignores_an_offset(values):
    near = values[:3000] - values.min()
    plain, shifted = (mg.VOptimalHistogram(4).update(near % 5000 + far) for far in (0, 10**12))
    assert shifted.sse == pytest.approx(plain.sse, rel=0.1, abs=1e-6)


@PARTS
@pytest.mark.parametrize("offset", [1.7e9, 1.7e12])
def test_least_squares_with_a_huge_offset(parts, offset):
    t = np.arange(86_400)
    fit = in_parts(mg.LeastSquares(), np.column_stack([offset + t, 20 + 0.001 * t]), parts)
    assert fit.coefficients() == pytest.approx([0.001], rel=1e-9)
    assert fit.intercept == pytest.approx(20 - 0.001 * offset, rel=1e-9)


@PARTS
def test_least_squares_with_columns_of_very_different_scales(parts):
    scales, x = np.array([1e-9, 1, 1e12]), RANDOM.normal(size=(2000, 3))
    rows = np.column_stack([x * scales, x @ [1, 2, 3] + 4])
    fit = in_parts(mg.LeastSquares(), rows, parts)
    assert fit.coefficients() * scales == pytest.approx([1, 2, 3], rel=1e-9)


def test_a_column_that_adds_nothing_gets_no_wild_coefficient():
    t = np.arange(1000.0)
    fit = mg.LeastSquares().update(np.column_stack([t, np.full(1000, 1.7e9 + 0.1), 2 * t + 1]))
    assert fit.coefficients()[0] == pytest.approx(2)
    assert fit.intercept + fit.coefficients()[1] * (1.7e9 + 0.1) == pytest.approx(1)


@pytest.mark.parametrize("start", [17 * 10**17, -(2**63), 2**64 - 100])
def test_a_histogram_of_huge_integers(start):
    sketch = mg.KLL().update([start + i for i in range(100)])
    assert sketch.histogram(4)[0].tolist() == [25] * 4
    assert sketch.rank([start + 9, start + 10]).tolist() == [0.1, 0.11]
    assert sketch.bounds(0.5).lower == sketch.quantile([0.5]).tolist()[0] == start + 49


def test_counts_keep_their_digits():
    big = 2**53 + 1
    for sketch in (mg.CountMin(), mg.MisraGries(), mg.CountSketch()):
        sketch.update(["a"], [big])
        assert int(sketch.estimate("a")) == sketch.total == big
        assert sketch.bounds("a").lower <= big <= sketch.bounds("a").upper
    grouped = mg.Grouped(mg.KLL()).update([big, None], by=["a", "b"])
    assert int(grouped.to_pandas("max")["a"]) == big


def test_kll_is_exact_up_to_the_stated_total_weight():
    values, weights = RANDOM.permutation(200), np.full(200, 3)
    sketch = mg.KLL(200).update(values, weights)
    assert "total weight of 3k" in " ".join(mg.KLL.__doc__.split())
    assert sketch.rank_error() == 0
    assert sketch.rank(range(200)).tolist() == [float(Fraction(i, 200)) for i in range(1, 201)]
    assert mg.KLL(200).update(range(600), RANDOM.integers(1, 10**6, 600)).rank_error() > 0


@pytest.mark.parametrize("span", [100, 10**4, 10**9])
def test_from_error_holds_through_a_chain_of_days(span):
    days = [mg.KLL.from_error(0.01).update(RANDOM.integers(0, span, 5000)) for _ in range(365)]
    assert 0 < mg.merge(days).rank_error() <= 0.01


def test_the_jaccard_index_of_sets_that_kept_no_hash_is_unknown():
    def nothing(start):
        return mg.KMV(16).update(range(start, start + 9999)) & mg.KMV(16).update([start])

    assert math.isnan(nothing(0).jaccard(nothing(10**6)))
    assert mg.KMV().jaccard(mg.KMV()) == 1


def test_distinct_counts_never_fall_below_what_was_once_exact():
    for seed in range(60):
        dense = mg.HyperLogLog(seed=seed).update(range(1025))
        assert dense.bounds().lower == dense.estimate() == 1025
        full = mg.KMV(16, seed=seed).update([*range(17)] * 9)
        assert 16 <= full.bounds(0.999).lower <= full.estimate()


def test_a_set_operation_agrees_with_its_operands():
    for seed in range(60):
        few, many = (mg.KMV(16, seed=seed).update(range(size)) for size in (10, 1000))
        for result in (few & many, few - many, mg.deserialize((few & many).serialize())):
            assert result.estimate() <= result.bounds(0.999).upper <= 10


@pytest.mark.parametrize("p", [1, 2])
def test_bounds_allow_for_rounding(p):
    values = RANDOM.integers(0, 5000, 9000)
    forward, backward = (mg.StableSketch(p).update(v) for v in (values, values[::-1]))
    assert 0 in (forward - backward).bounds()
    assert 0 in mg.deserialize((forward - backward).serialize()).bounds()


def test_the_l1_norm_of_counts_is_their_total():
    assert mg.StableSketch(1).update(SHAPES["hub"]).bounds() == mg.Interval(N, N)


def test_float_counts_allow_for_rounding():
    table = mg.CountMin(dtype="float64").update(["a", "a"], [1e17, 1.0])
    assert 1.0 in table.update(["a"], [-1e17]).bounds("a")


def test_a_union_is_at_least_an_operand_that_is_exact():
    def kmv(start, stop):
        return mg.KMV().update(np.arange(start, stop))

    union = (kmv(0, 10**6) & kmv(0, 10)) | kmv(100, 150)
    assert 50 <= union.bounds().lower <= union.estimate() <= 60


@PARTS
def test_a_histogram_of_a_sequence_of_huge_integers(parts):
    values = 17 * 10**17 + np.repeat([1, 101], 200)
    assert in_parts(mg.VOptimalHistogram(1), values, parts).sse == pytest.approx(400 * 50**2)
    steps = in_parts(mg.VOptimalHistogram(2), values, parts)
    assert ([piece.stop for piece in steps.buckets()], steps.sse) == ([200, 400], 0)
    assert steps.buckets()[0].mean == 1.7e18
    mixed = in_parts(mg.VOptimalHistogram(3), np.append(values[:200], values % 1000), parts)
    assert [piece.mean for piece in mixed.buckets()] == [1.7e18, 1, 101]


def test_a_float_in_a_query_rounds_none_of_its_integers():
    sketch = mg.KLL().update((start := 17 * 10**17) + np.arange(100))
    assert sketch.cdf([start + 49, math.inf, 0.5, 2**64 - 1]).tolist() == [0.5, 1, 0, 1]
    assert sketch.histogram([-math.inf, start + 49, math.inf])[0].tolist() == [49, 51]
