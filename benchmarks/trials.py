"""One seeded trial of each estimator: its error, and whether its 95% bounds held the truth."""

from collections import deque
from functools import cache, partial

import datasketches as ds
import numpy as np
from scipy import stats

import mergeable as mg
from benchmarks import hard
from mergeable import interop

SIZE = 20_000


def tree(level, merge=lambda a, b: a.merge(b)):
    """Merge neighbours in a binary tree."""
    while len(level) > 1:
        level = [merge(*level[i : i + 2]) for i in range(0, len(level), 2)]
    return level[0]


def built(blank, values, parts):
    pairs = zip(blank.spawn(parts), np.array_split(values, parts), strict=True)
    return tree([child.update(part) for child, part in pairs])


def relative(estimate, bounds, truth):
    return estimate / truth - 1, None if bounds is None else bounds[0] <= truth <= bounds[1]


def zipf(n, seed):
    return np.random.default_rng(seed).zipf(1.2, n) % 2**16


def distinct(name, k, n, parts, seed):
    sketch = built(getattr(mg, name)(k, seed=seed), np.arange(n), parts)
    sketch = sum([sketch] * 4)  # each value four times, so that n does not cap the estimate
    return relative(sketch.estimate(), sketch.bounds(), n)


def their_distinct(name, k, n, seed):
    sketch = ds.update_theta_sketch(12) if name == "KMV" else ds.hll_sketch(k)
    deque(map(sketch.update, range(seed * n, (seed + 1) * n)), 0)
    return relative(
        sketch.get_estimate(), (sketch.get_lower_bound(2), sketch.get_upper_bound(2)), n
    )


def count_min(n, parts, seed):
    """The error for one item of the stream, as a share of the total."""
    values = zipf(n, seed)
    sketch, truth = (
        built(mg.CountMin(272, 3, seed=seed), values, parts),
        (values == values[0]).sum(),
    )
    return (sketch.estimate(values[0]) - truth) / n, truth in sketch.bounds(values[0])


def their_count_min(n, seed):
    values, sketch = zipf(n, seed).tolist(), ds.count_min_sketch(3, 272, seed)
    deque(map(sketch.update, values), 0)
    truth, estimate = values.count(values[0]), sketch.get_estimate(values[0])
    return (estimate - truth) / n, estimate - np.e / 272 * n <= truth <= estimate


@cache
def shuffled(n):
    return np.random.default_rng(n).permutation(n).astype(float)


def ranked(n, seed):
    """Values in an order of the seed's, and one of them with its true rank."""
    values = np.roll(shuffled(n), seed * 7919)
    return values, values[0], (values[0] + 1) / n


def kll(n, parts, seed):
    values, x, rank = ranked(n, seed)
    sketch = built(mg.KLL(seed=seed), values, parts)
    return sketch.rank(x) - rank, x in sketch.bounds(rank)


def their_kll(n, parts, seed):
    """It cannot be seeded, and states its error at 99% only."""
    values, x, rank = ranked(n, seed)
    level = [ds.kll_doubles_sketch(200) for _ in range(parts)]
    for sketch, part in zip(level, np.array_split(values, parts), strict=True):
        sketch.update(part)
    sketch = tree(level, lambda a, b: a.merge(b) or a)
    error = sketch.get_rank(x, inclusive=True) - rank
    return error, abs(error) <= sketch.normalized_rank_error(False)


def overlapping(parts, seed):
    return (
        built(mg.KMV(1024, seed=seed), np.arange(SIZE) + shift, parts)
        for shift in (0, SIZE * 3 // 4)
    )


def intersection(parts, seed):
    a, b = overlapping(parts, seed)
    return relative((a & b).estimate(), (a & b).bounds(), SIZE // 4)


def jaccard(parts, seed):
    a, b = overlapping(parts, seed)
    return relative(a.jaccard(b), a.jaccard_bounds(b), 1 / 7)


def spending(shift, parts, seed):
    """A sketch of some users, with what each spent, and those amounts."""
    users = np.arange(SIZE) + shift
    amounts = np.random.default_rng(shift).exponential(20, SIZE)
    rows = np.column_stack([users, amounts])
    return built(mg.TupleSketch(1024, seed=seed).on(0, weights=1), rows, parts).sketch, amounts


def tuple_total(parts, seed):
    sketch, amounts = spending(0, parts, seed)
    return relative(sketch.total, sketch.total_bounds(), amounts.sum())


def shared_total(parts, seed):
    shared = SIZE // 4
    a, in_a = spending(0, parts, seed)
    b, in_b = spending(SIZE - shared, parts, seed)
    truth = in_a[-shared:].sum() + in_b[:shared].sum()
    return relative((a & b).total, (a & b).total_bounds(), truth)


def misra_gries(parts, seed):
    sketch, truth = (
        built(mg.MisraGries(100), values := zipf(SIZE, seed), parts),
        (values == 2).sum(),
    )
    return (sketch.estimate(2) - truth) / SIZE, truth in sketch.bounds(2)


def misra_gries_worst(parts, seed):
    """The error of the item that is furthest off, and whether the bounds held for all."""
    sketch = built(mg.MisraGries(100), values := zipf(SIZE, seed), parts)
    items, truth = np.unique(values, return_counts=True)
    lower, upper = sketch.bounds(items)
    return (sketch.estimate(items) - truth).min() / SIZE, (
        (lower <= truth) & (truth <= upper)
    ).all()


def count_sketch(parts, seed):
    sketch, counts = (
        built(mg.CountSketch(400, seed=seed), values := zipf(SIZE, seed), parts),
        np.bincount(values),
    )
    return (sketch.estimate(9) - counts[9]) / np.linalg.norm(counts), counts[9] in sketch.bounds(9)


def dyadic(parts, seed):
    sketch = built(mg.DyadicCountMin(16, 500, 3, seed=seed), values := zipf(SIZE, seed), parts)
    truth = ((values >= 7) & (values <= 40_000)).sum()
    return (sketch.range_sum(7, 40_000) - truth) / SIZE, truth in sketch.bounds(7, 40_000)


def subset_sum(parts, seed):
    weights, children = zipf(SIZE, 0) % 100 + 1, mg.Reservoir(300, seed).spawn(parts)
    rows = np.array_split(np.arange(SIZE), parts)
    sketch = tree(
        [child.update(part, weights[part]) for child, part in zip(children, rows, strict=True)]
    )
    even = np.array(sketch.sample()) % 2 == 0
    return relative(sketch.subset_sum(even), sketch.subset_bounds(even), weights[::2].sum())


def tail(parts, seed):
    values = np.random.default_rng(seed).lognormal(3, 2, SIZE)
    sketch, truth = built(mg.DDSketch(), values, parts), np.sort(values)[SIZE * 999 // 1000 - 1]
    return relative(sketch.quantile(0.999), sketch.bounds(0.999), truth)


def false_positives(parts, seed):
    """The error is the share of absent values that a full filter says it has."""
    sketch = built(mg.BloomFilter(SIZE, seed=seed), np.arange(SIZE), parts)
    return sketch.contains(np.arange(SIZE, 2 * SIZE)).mean(), None


def imported_distinct(parts, seed):
    """Each part goes through DataSketches' bytes."""
    values = np.array_split(np.arange(SIZE) + seed * SIZE, parts)
    level = [mg.HyperLogLog(12, hash="datasketches").update(part) for part in values]
    sketch = tree([interop.from_hll(interop.to_hll(each)) for each in level])
    return relative(sketch.estimate(), sketch.bounds(), SIZE)


def imported_kll(parts, seed):
    values, x, rank = ranked(SIZE, seed)
    level = [mg.KLL(seed=seed).update(part) for part in np.array_split(values, parts)]
    sketch = tree([interop.from_kll(interop.to_kll(each, "int64"), "int64") for each in level])
    return sketch.rank(x) - rank, x in sketch.bounds(rank)


def stable(p, parts, seed):
    sketch = built(mg.StableSketch(p, 101, seed=seed), values := zipf(SIZE, 0) % 500, parts)
    return relative(sketch.norm(), sketch.bounds(), np.linalg.norm(np.bincount(values), p))


def independence(parts, seed):
    x = zipf(SIZE, 0) % 200
    y = (x + zipf(SIZE, 1)) % 200
    joint = np.bincount(200 * x + y, minlength=200**2).reshape(200, 200) / SIZE
    sketch = built(mg.Independence(seed=seed), np.column_stack([x, y]), parts)
    truth = np.linalg.norm(joint - np.outer(joint.sum(axis=1), joint.sum(axis=0)))
    return relative(sketch.distance(), sketch.bounds(), truth)


def second_moment(parts, seed):
    sketch = mg.AMSSample(seed=seed).update(values := zipf(SIZE, 0))
    return relative(sketch.moment(2), sketch.bounds(2), (np.bincount(values) ** 2).sum())


def entropy(parts, seed):
    sketch = mg.AMSSample(seed=seed).update(values := zipf(SIZE, 0))
    return relative(sketch.entropy(), None, stats.entropy(np.bincount(values), base=2))


def tidemark(parts, seed):
    return relative(
        built(mg.Tidemark(seed=seed), np.arange(SIZE) // 4, parts).estimate(), None, SIZE // 4
    )


def morris(parts, seed):
    return relative(built(mg.Morris(1.1, seed), np.zeros(SIZE), parts).estimate(), None, SIZE)


def nearly_sorted(seed):
    return np.arange(SIZE) + np.random.default_rng(seed).normal(0, 300, SIZE)


def inversions(parts, seed):
    sketch = built(mg.Inversions(256), values := nearly_sorted(seed), parts)
    tau = stats.kendalltau(np.arange(SIZE), values).statistic
    return relative(sketch.estimate(), sketch.bounds(), round(SIZE * (SIZE - 1) / 4 * (1 - tau)))


def subsequence(parts, seed):
    values = np.arange(SIZE) + np.random.default_rng(seed).normal(0, 1, SIZE)
    exact, sketch = (mg.IncreasingSubsequence(epsilon).update(values) for epsilon in (1e-9, 0.2))
    return relative(sketch.estimate(), sketch.bounds(), exact.estimate())


def histogram(parts, seed):
    random = np.random.default_rng(seed)
    values = np.cumsum(random.normal(size=SIZE))
    fits = (
        built(mg.VOptimalHistogram(4, 0.5), values, parts),
        mg.VOptimalHistogram(4, 0.05).update(values),
    )
    return relative(fits[0].sse, None, fits[1].sse)


def hard_distinct(blank, shape, seed):
    sketch = built(blank(seed=seed), values := hard.values(shape, SIZE), 16)
    return relative(sketch.estimate(), sketch.bounds(), len(np.unique(values)))


def hard_quantile(shape, seed):
    """The error is in rank, of the value at a random one."""
    sketch = built(mg.KLL(seed=seed), values := hard.values(shape, SIZE, seed), 16)
    q = np.random.default_rng(seed).random()
    x = np.sort(values)[int(q * SIZE)].item()
    return sketch.rank(x) - np.mean(values <= x), x in sketch.bounds(q)


def hard_value(shape, seed):
    """The error is relative, of the value at a random rank."""
    sketch = built(mg.DDSketch(), values := hard.values(shape, SIZE, seed), 16)
    q = np.random.default_rng(seed).random()
    truth = float(np.sort(values)[int(q * SIZE)])
    return (sketch.quantile(q) - truth) / (truth or 1), truth in sketch.bounds(q)


def hard_count(cls, size, shape, seed):
    """The error for one item of the stream, as a share of the total."""
    sketch = built(
        cls(*size) if cls is mg.MisraGries else cls(*size, seed=seed),
        values := hard.values(shape, SIZE, seed),
        16,
    )
    item = values[seed * 7919 % SIZE]
    truth = (values == item).sum()
    return (sketch.estimate(item) - truth) / SIZE, truth in sketch.bounds(item)


def hard_norm(shape, seed):
    sketch = built(mg.StableSketch(2, 31, seed=seed), values := hard.values(shape, SIZE), 16)
    truth = np.linalg.norm(np.unique(values, return_counts=True)[1])
    return relative(sketch.norm(), sketch.bounds(), truth)


def hard_slope(shape, seed):
    """y is 3 (x - its least) plus noise; the truth is from sums of integers, which are exact."""
    x = hard.values(shape, SIZE, seed) % (15 * 10**14)  # so that floats hold it exactly
    y = 3 * (x - x.min()) + np.random.default_rng(seed).integers(0, 999, SIZE)
    fit = built(mg.LeastSquares(), np.column_stack([x, y]), 16)
    x, y = x.astype(object), y.astype(object)
    spread, joint = (SIZE * (x * z).sum() - x.sum() * z.sum() for z in (x, y))
    return relative(fit.coefficients()[0], None, joint / spread) if spread else (0.0, None)


def hard_variance(shape, seed):
    """The values are floats. The truth is from sums of integers, which are exact."""
    values = hard.values(shape, SIZE, seed).astype(float)
    whole = np.array(list(map(int, values)), object)
    spread = SIZE * (whole * whole).sum() - whole.sum() ** 2
    variance = built(mg.Moments(), values, 16).variance(0)
    return relative(variance, None, spread / SIZE**2) if spread else (variance, None)


# Each is a function of an input's name and a seed.
HARD = {
    "HyperLogLog(10)": partial(hard_distinct, partial(mg.HyperLogLog, 10)),
    "KMV(256)": partial(hard_distinct, partial(mg.KMV, 256)),
    "KLL(200)": hard_quantile,
    "DDSketch(0.01)": hard_value,
    "CountMin(272, 3)": partial(hard_count, mg.CountMin, (272, 3)),
    "CountSketch(400)": partial(hard_count, mg.CountSketch, (400,)),
    "MisraGries(100)": partial(hard_count, mg.MisraGries, (100,)),
    "StableSketch(2, 31)": hard_norm,
    "LeastSquares, the slope": hard_slope,
    "Moments, the variance": hard_variance,
}

# Each trial, the error that theory gives it, and whether the sketch merges.
OTHERS = {
    "DDSketch(0.01), p99.9 of lognormal values": (tail, 0.0054, True),
    "BloomFilter, false positives at capacity": (false_positives, 0.01, True),
    "HyperLogLog(12), exported and imported": (imported_distinct, 1.04 / 64, True),
    "KLL(200), exported and imported": (imported_kll, 0.0133 / 2.576, True),
    "KMV(1024), a quarter in common": (intersection, (4 / 1024) ** 0.5, True),
    "KMV(1024), their Jaccard index": (jaccard, (6 / 1792) ** 0.5, True),
    # The squares of exponential numbers average twice their mean's square, and of sums of two, 1.5.
    "TupleSketch(1024), a total of exponential numbers": (tuple_total, (2 / 1024) ** 0.5, True),
    "TupleSketch(1024), that of a quarter in common": (shared_total, (6 / 1024) ** 0.5, True),
    "MisraGries(100), a heavy item, of N": (misra_gries, 1 / 101, True),
    "MisraGries(100), the worst item, of N": (misra_gries_worst, 1 / 101, True),
    "CountSketch(400), of L2": (count_sketch, 400**-0.5, True),
    "DyadicCountMin(16, 500, 3), of N": (dyadic, 2 * 16 * np.e / 500, True),
    "Reservoir(300), half the rows' weight": (subset_sum, (2 / 300) ** 0.5, True),
    "StableSketch(1, 101)": (partial(stable, 1), np.pi / 2 / 101**0.5, True),
    "StableSketch(2, 101)": (partial(stable, 2), 202**-0.5, True),
    "Independence()": (independence, 64**-0.5, True),
    "AMSSample(), second moment": (second_moment, None, False),
    "AMSSample(), entropy": (entropy, None, False),
    "Tidemark()": (tidemark, None, True),
    "Morris(1.1)": (morris, 0.05**0.5, True),
    "Inversions(256), nearly sorted": (inversions, None, True),
    "IncreasingSubsequence(0.2)": (subsequence, 0.2, False),
    "VOptimalHistogram(4, 0.5), over one with 0.05": (histogram, 0.5, True),
}
