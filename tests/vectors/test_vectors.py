from collections import Counter

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from support import PARTS, example, in_parts, refused

import mergeable as mg


@pytest.fixture(scope="module")
def halves(words):
    first, second = words[: len(words) // 2], words[len(words) // 2 :]
    change = Counter(first)
    change.subtract(second)
    return pa.array(first), pa.array(second), change


@pytest.mark.parametrize("p", [1, 2])
def test_distances_are_within_epsilon_at_the_promised_rate(halves, p):
    items, weights = pa.array(halves[2]), np.array(list(halves[2].values()))
    truth = np.linalg.norm(weights, p)
    sketches = [
        mg.StableSketch.from_error(0.3, 0.1, p=p, seed=s).update(items, weights) for s in range(200)
    ]
    assert 0.01 < np.mean([abs(sketch.norm() / truth - 1) > 0.3 for sketch in sketches]) <= 0.1
    assert 0.85 <= np.mean([truth in sketch.bounds(0.9) for sketch in sketches]) <= 0.96


@PARTS
@pytest.mark.parametrize("p", [1, 2])
def test_the_distance_between_the_halves_of_a_novel(halves, p, parts):
    first, second, change = halves
    a, b = (in_parts(mg.StableSketch(p), half, parts) for half in (first, second))
    assert np.linalg.norm(list(change.values()), p) in (a - b).bounds(0.99)
    assert a.distance(b) == pytest.approx(
        mg.StableSketch(p).update(change.keys(), change.values()).norm()
    )


@PARTS
def test_independence_of_carrier_and_origin(flights, parts):
    pairs = flights[["carrier", "origin"]]
    joint = pd.crosstab(pairs["carrier"], pairs["origin"], normalize=True).to_numpy()
    exact = np.linalg.norm(joint - np.outer(joint.sum(axis=1), joint.sum(axis=0)))
    sketch = in_parts(mg.Independence(), pairs, parts)
    assert sketch.distance() == pytest.approx(exact, rel=0.05)
    assert exact in sketch.bounds()
    shuffled = pairs.assign(origin=pairs["origin"].sample(frac=1, random_state=0).array)
    assert in_parts(mg.Independence(), shuffled, parts).distance() < exact / 30


@PARTS
@pytest.mark.parametrize("design", ["plain", "ill-conditioned", "collinear"])
@pytest.mark.parametrize("intercept", [False, True])
def test_least_squares_matches_numpy(parts, design, intercept):
    random = np.random.default_rng(0)
    x = random.normal(size=(20_000, 5))
    if design == "ill-conditioned":
        x = x * np.logspace(0, -8, 5) @ np.linalg.qr(random.normal(size=(5, 5)))[0]
        assert np.linalg.cond(x) > 0.9e8
    if design == "collinear":
        x[:, 4] = x[:, 0] + x[:, 1]
    y = x @ np.arange(5) + 3 * intercept + 1e-7 * random.normal(size=len(x))
    full = np.column_stack([np.ones(len(x))] * intercept + [x])
    expected = np.linalg.lstsq(full, y)[0]
    fit = in_parts(mg.LeastSquares(intercept), np.column_stack([x, y]), parts)
    np.testing.assert_allclose(
        [fit.intercept, *fit.coefficients()][not intercept :], expected, atol=1e-5
    )
    assert fit.residual() == pytest.approx(np.sum((full @ expected - y) ** 2), rel=1e-4, abs=0)


def test_least_squares_weights_nulls_and_bad_rows():
    fit = mg.LeastSquares().update([(0, 0), (1, 1), (1, 4), (None, 9)], [1, 2, 1, 1])
    assert (fit.nulls, fit.coefficients()[0]) == (1, pytest.approx(2))
    for row, error in [((1, 2, 3), ValueError), ((1, np.inf), ValueError), ((1, "a"), TypeError)]:
        with refused(fit, error):
            fit.add(row)


def test_least_squares_refuses_columns_in_another_order():
    with refused(
        fit := mg.LeastSquares().update({"x": [1], "y": [2]}), ValueError, "columns differ"
    ):
        fit.update({"y": [2], "x": [1]})


def test_the_drift_example():
    changes = [
        int(line.split()[-1].replace(",", "")) for line in example("drift.py").splitlines()[1:]
    ]
    assert changes == pytest.approx([0, -27_000, 27_000], abs=1000)
