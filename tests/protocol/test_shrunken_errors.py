"""After a merge of unequal sizes, each sketch keeps the guarantee of the size that it reports."""

import json
from collections import Counter

import datasketches
import numpy as np
import pyarrow as pa
import pytest
from scipy.sparse import coo_array, csgraph
from support import fits

import mergeable as mg
from mergeable import tables
from mergeable.cli import main
from mergeable.interop import from_kll

QS = np.linspace(0.02, 0.98, 25)


def rank_errors(sketch, values):
    points = np.quantile(values, QS)
    truth = np.searchsorted(np.sort(values), points, "right") / len(values)
    return np.abs(sketch.rank(points) - truth)


def test_kll_has_the_error_of_the_smaller_k():
    errors, stated = [], []
    for seed in range(60):
        values = np.random.default_rng(seed).normal(size=30_000)
        cut = [50, 15_000, 29_950][seed % 3]
        merged = mg.KLL(400, seed=seed).update(values[:cut]) + mg.KLL(200).update(values[cut:])
        assert merged.k == 200
        errors.append(rank_errors(merged, values))
        stated.append(merged.rank_error(0.9))
    assert (stated < np.array(errors).T).mean() <= 0.1
    assert np.quantile(errors, 0.99) < 0.013


def test_an_exact_kll_owns_up_to_the_error_of_shrinking():
    exact = mg.KLL(400).update(range(1000))
    merged = exact + mg.KLL(8).add(1000)
    assert exact.rank_error() == 0
    assert 0 < rank_errors(merged, np.arange(1001)).max() <= merged.rank_error()


def foreign_kll(k, values):
    sketch = datasketches.kll_doubles_sketch(k)
    sketch.update(values)
    return sketch.serialize()


def test_imported_klls_of_unequal_k_merge(tmp_path, capsys):
    values = np.random.default_rng(0).normal(size=40_000)
    blobs = [foreign_kll(400, values[:30_000]), foreign_kll(200, values[30_000:])]
    blobs.append(foreign_kll(16, values[:0]))
    table = tables.rollup(pa.table({"s": blobs}), formats={"s": "kll:float64"})
    paths = [str(tmp_path / name) for name in "abc"]
    for path, blob in zip(paths, blobs, strict=True):
        (tmp_path / path).write_bytes(blob)
    with pytest.raises(SystemExit, match="0"):
        main(["merge", *paths, "--from", "kll:float64", "--json", "-o", str(tmp_path / "all")])
    assert json.loads(capsys.readouterr().out)["rows"] == len(values)
    for merged in (
        mg.merge(from_kll(blob, "float64") for blob in blobs),
        mg.deserialize(table["s"][0].as_py()),
        mg.load(tmp_path / "all"),
    ):
        assert (merged.k, merged.n) == (200, len(values))
        # DataSketches tosses unseeded coins, so the bound is taken at a confidence near to 1.
        assert rank_errors(merged, values).max() <= merged.rank_error(1 - 1e-9) < 0.03


@pytest.mark.parametrize("seed", range(5))
def test_misra_gries_has_the_bound_of_the_smaller_k(seed):
    random = np.random.default_rng(seed)
    parts = [random.zipf(1.3, 2000) % 300 for _ in range(4)]
    ks = random.permutation([7, 20, 100, 1000]).tolist()
    merged = mg.merge(mg.MisraGries(k).update(part) for k, part in zip(ks, parts, strict=True))
    truth = np.bincount(np.concatenate(parts), minlength=300)
    lower, upper = merged.bounds(range(300))
    assert ((lower <= truth) & (truth <= upper)).all()
    assert len(merged.top(None)) <= merged.k == 7
    assert merged.max_error <= 8000 / 8


def test_reservoirs_stay_uniform_and_go_on_so():
    """Each group is one trial. Rows 0 to 29 were in the large sample, and 40 to 59 come later."""

    def feed(grouped, start, stop):
        keys, rows = np.divmod(np.arange(1500 * (stop - start)), stop - start)
        return grouped.update(start + rows, by=keys)

    large = feed(mg.Grouped(mg.Reservoir(12, seed=1)), 0, 30)
    merged = large + feed(mg.Grouped(mg.Reservoir(3, seed=2)), 30, 40)
    assert fits(np.bincount(np.concatenate(merged.to_pandas("sample").tolist())), np.ones(40))
    # These groups shrink without meeting another sample, so they hold a jump drawn for k = 12.
    alone = large + mg.Grouped(mg.Reservoir(3, seed=2)).add(0, by=-1)
    later = feed(alone, 30, 60).to_pandas("sample").drop(-1)
    assert fits(np.bincount(np.concatenate(later.tolist())), np.ones(60))


def test_a_weighted_reservoir_keeps_its_first_draws_and_its_bounds():
    weights = np.random.default_rng(0).pareto(2, 600) + 0.1
    covered = 0
    for seed in range(100):
        large = mg.Reservoir(200, seed=seed).update(range(500), weights[:500])
        small = mg.Reservoir(40, seed=1000 + seed).update(range(500, 600), weights[500:])
        merged = large + small
        from_large = [row for row in merged.sample() if row < 500]
        assert from_large == large.sample()[: len(from_large)]
        covered += weights[::2].sum() in merged.subset_bounds(lambda row: row % 2 == 0, 0.9)
    assert covered >= 85


@pytest.mark.parametrize("cls", [mg.PrioritySample, mg.BackingSample, mg.ChainSample])
def test_a_window_sample_is_the_one_that_the_smaller_k_would_have_drawn(cls):
    def part(k, index, rows):
        return cls(k, 700, seed=3).spawn(2)[index].update(rows, at=rows)

    late = part(4, 1, np.arange(900, 1000))
    assert part(30, 0, np.arange(900)) + late == part(4, 0, np.arange(900)) + late


def test_morris_stays_unbiased():
    estimates = []
    for seed in range(600):
        fine = mg.Morris(1.01, seed=seed).add(0, 5000)
        estimates.append((fine + mg.Morris(2, seed=1000 + seed).add(0, 100)).estimate())
    assert np.mean(estimates) == pytest.approx(5100, abs=4 * np.std(estimates) / 600**0.5)
    assert np.std(estimates) < 5100 * 0.5**0.5


@pytest.mark.parametrize("p", [1, 2])
def test_a_stable_sketch_is_that_of_the_smaller_k(p):
    xs, ys = np.arange(500) % 70, np.arange(300) % 90
    small = mg.StableSketch(p, 21).update(ys)
    expected = (mg.StableSketch(p, 21).update(xs) - small).bounds()
    assert (mg.StableSketch(p, 401).update(xs) - small).bounds() == pytest.approx(expected)


def test_independence_is_that_of_the_smaller_table():
    pairs = np.random.default_rng(0).integers(0, 50, (900, 2))
    merged = mg.Independence(24, 5).update(pairs[:600]) + mg.Independence(8, 3).update(pairs[600:])
    assert merged == mg.Independence(8, 3).update(pairs)


def test_the_bounds_on_inversions_still_hold():
    values = np.random.default_rng(0).permutation(1500)
    truth = np.triu(values[:, None] > values).sum()
    for first, second in (1000, 16), (16, 1000):
        a, b = mg.Inversions(first).update(values[:700]), mg.Inversions(second).update(values[700:])
        assert truth in (a + b).bounds()


def test_a_histogram_is_within_the_larger_epsilon():
    random = np.random.default_rng(0)
    series = np.repeat(random.normal(size=8), 150) + random.normal(0, 0.3, 1200)
    sums, squares = np.cumsum(series), np.cumsum(series**2)
    left = np.arange(1, 1200)
    explained = sums[:-1] ** 2 / left + (sums[-1] - sums[:-1]) ** 2 / (1200 - left)
    best = squares[-1] - explained.max()
    merged = mg.VOptimalHistogram(6, 0.1).update(series[:900])
    merged += mg.VOptimalHistogram(2, 0.5).update(series[900:])
    assert len(merged.buckets()) == 2
    assert best * (1 - 1e-9) <= merged.sse <= 1.5 * best


def test_a_spanner_has_the_larger_stretch():
    edges = np.random.default_rng(0).integers(0, 60, (300, 2))
    merged = mg.Spanner(2).update(edges[:150]) + mg.Spanner(5).update(edges[150:])
    graph = coo_array((np.ones(300), edges.T), (60, 60))
    truth = csgraph.shortest_path(graph, directed=False, unweighted=True)[0]
    lower, upper = merged.bounds(0, range(60))
    assert merged.stretch == 5
    assert ((lower <= truth) & (truth <= upper)).all()


def test_decayed_counts_keep_their_bounds():
    items, times = np.random.default_rng(0).zipf(1.3, 1000) % 50, np.arange(1000)
    a = mg.Decayed(mg.MisraGries(40), 300).update(items[::2], at=times[::2])
    b = mg.Decayed(mg.MisraGries(5), 300).update(items[1::2], at=times[1::2])
    truth = Counter()
    for item, time in zip(items.tolist(), times.tolist(), strict=True):
        truth[item] += 2 ** ((time - 999) / 300)
    merged = a + b
    assert all(truth[item] in merged.bounds(item) for item in range(50))
    assert merged.max_error <= merged.total / 6
