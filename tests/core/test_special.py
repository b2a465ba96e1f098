"""The distributions behind the bounds, against scipy and against closed forms."""

import math
import subprocess
import sys
from decimal import Decimal, localcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from mergeable.core.special import (
    beta_quantile,
    gamma_above,
    gamma_below,
    gamma_quantile,
    negative_binomial_quantile,
    poisson_quantile,
)

SIZE = 4000


@pytest.fixture
def rng():
    return np.random.default_rng(20)


def spread(rng, low, high):
    """Numbers of every magnitude between two ends."""
    return np.exp(rng.uniform(math.log(low), math.log(high), SIZE))


def chances(rng):
    """Both tails of any confidence that a float can hold, half of them everyday ones."""
    tails = np.where(rng.random(SIZE) < 0.5, spread(rng, 1e-16, 0.5), rng.uniform(0.001, 0.5, SIZE))
    return np.where(rng.random(SIZE) < 0.5, tails, 1 - tails)


def assert_crosses(below, above, found, chance, within):
    """The true quantile is within this share of the one found, by scipy's smaller tail."""
    less, more = found * (1 - within), found * (1 + within)
    from_below = (below(less) <= chance) & (chance <= below(more))
    from_above = (above(less) >= 1 - chance) & (1 - chance >= above(more))
    assert np.where(chance < 0.5, from_below, from_above).all()


@pytest.mark.parametrize(("least", "most"), [(1, 30), (1, 10**4), (40, 2**31)])
def test_beta_quantiles(rng, least, most):
    a, b = np.floor([spread(rng, least, most), spread(rng, least, most)])
    chance = chances(rng)
    assert_crosses(
        lambda x: special.betainc(a, b, np.minimum(x, 1)),
        lambda x: special.betaincc(a, b, np.minimum(x, 1)),
        beta_quantile(a, b, chance),
        chance,
        within=1e-12,
    )


@pytest.mark.parametrize("hits", [1, 2, 9, 39])
@pytest.mark.parametrize("draws", [10**5, 10**9, 2**31])
def test_few_hits_in_many_draws(hits, draws):
    """scipy has only eight digits here, so the binomial terms are summed in decimals."""
    for chance in 1e-16, 0.025, 0.6, 0.975, 1 - 1e-12:
        with localcontext(prec=60):
            x = Decimal(beta_quantile(hits, draws - hits + 1, chance))
            above = sum(math.comb(draws, j) * x**j * (1 - x) ** (draws - j) for j in range(hits))
            odds = float((1 - above) / above)
        assert odds == pytest.approx(chance / (1 - chance), rel=1e-12, abs=0)


def test_gamma_quantiles(rng):
    # Beyond these shapes, scipy's own lower tail loses digits.
    shape, chance = np.floor(spread(rng, 1, 2**18)) / 2, chances(rng)
    assert_allclose(gamma_quantile(shape, chance), special.gammaincinv(shape, chance), rtol=1e-12)


def test_gamma_quantiles_of_large_shapes(rng):
    shape, chance = np.floor(spread(rng, 2**18, 2**31)) / 2, chances(rng)
    z, root = special.ndtri(chance), np.sqrt(shape)
    series = shape + z * root + (z**2 - 1) / 3 + (z**3 - 7 * z) / (36 * root)
    series -= (3 * z**4 + 7 * z**2 - 16) / (810 * shape)
    series += (9 * z**5 + 256 * z**3 - 433 * z) / (38880 * shape * root)
    assert_allclose(gamma_quantile(shape, chance), series, rtol=1e-12)


@pytest.mark.parametrize(("most", "deviations"), [(2**16, 25), (2**31, 4)])
def test_gamma_tails(rng, most, deviations):
    shape = np.floor(spread(rng, 2, most))
    x = shape * np.exp(rng.uniform(-deviations, deviations, SIZE) / np.sqrt(shape))
    assert_allclose(gamma_below(shape, x), special.gammainc(shape, x), rtol=1e-9, atol=1e-300)
    assert_allclose(gamma_above(shape, x), special.gammaincc(shape, x), rtol=1e-9, atol=1e-300)


@pytest.mark.parametrize("most", [30, 2**31])
@pytest.mark.parametrize("least", [2.0**-63, 1e-3, 0.9])
def test_negative_binomial_quantiles(rng, most, least):
    successes, p, chance = np.floor(spread(rng, 1, most)), spread(rng, least, 1), chances(rng)
    found = negative_binomial_quantile(successes, p, chance)
    assert_crosses(
        lambda b: np.where(b < 1, 0, special.betainc(successes, b, p)),
        lambda b: np.where(b < 1, 1, special.betaincc(successes, b, p)),
        found + 1,
        chance,
        within=1e-11,
    )


def test_one_success_is_geometric(rng):
    p, chance = spread(rng, 2.0**-63, 1), chances(rng)
    trials = np.maximum(np.log1p(-chance) / np.log1p(-p), 1)
    assert_allclose(negative_binomial_quantile(1, p, chance) + 1, trials, rtol=1e-12)


def test_poisson_quantiles(rng):
    mean, chance = spread(rng, 1e-12, 1e5), chances(rng)
    assert_crosses(
        lambda shape: np.where(shape < 1, 0, special.gammaincc(shape, mean)),
        lambda shape: np.where(shape < 1, 1, special.gammainc(shape, mean)),
        poisson_quantile(mean, chance) + 1,
        chance,
        within=1e-11,
    )


@pytest.mark.parametrize("chance", [0.0005, 0.025, 0.4, 0.975, 0.9995])
def test_the_ceiling_is_the_usual_quantile(rng, chance):
    mean, successes, p = spread(rng, 1e-9, 1e7), rng.integers(1, 5000, SIZE), spread(rng, 1e-3, 1)
    assert (np.ceil(poisson_quantile(mean, chance)) == stats.poisson.ppf(chance, mean)).all()
    failures = negative_binomial_quantile(successes, p, chance)
    assert (np.ceil(failures) == stats.nbinom.ppf(chance, successes, p)).all()


def test_the_ends_of_each_range():
    assert beta_quantile(2, 3, [0, 1]).tolist() == [0, 1]
    assert gamma_quantile(2, [0, 1]).tolist() == [0, math.inf]
    assert gamma_below(2, [0, 1e20, math.inf]).tolist() == [0, 1, 1]
    assert gamma_above(2, [0, 1e20, math.inf]).tolist() == [1, 0, 0]
    assert poisson_quantile([0, -0.0, 0, 3, 3], [0.5, 0.5, 1, 0, 1]).tolist() == [0] * 4 + [
        math.inf
    ]
    assert negative_binomial_quantile(3, [0, 1], 0.5).tolist() == [math.inf, 0]


@pytest.mark.parametrize("bad", [-1, math.nan])
def test_arguments_out_of_range_give_nan(bad):
    for function in beta_quantile, negative_binomial_quantile:
        assert np.isnan(function([bad, 1, 1], [0.5, bad, 0.5], [0.5, 0.5, bad])).all()
    for function in gamma_quantile, gamma_below, gamma_above, poisson_quantile:
        assert np.isnan(function([bad, 1], [0.5, bad])).all()


def test_numbers_give_a_float_and_arrays_broadcast():
    assert type(beta_quantile(1, 1, 0.25)) is float
    assert isinstance(beta_quantile(np.int64(1), 1, 0.25), float)
    assert beta_quantile([[1], [2]], [1, 2, 3], 0.25)[1, 2] == beta_quantile(2, 3, 0.25)
    assert poisson_quantile(np.zeros(0), 0.5).shape == (0,)


def test_bounds_need_no_scipy():
    script = """
import sys
sys.modules["scipy"] = None  # Any import of it now fails.
import mergeable as mg
for sketch in mg.HyperLogLog(), mg.KMV.from_error(0.5), mg.StableSketch(1), mg.StableSketch(2):
    sketch.update(range(200)).bounds()
mg.Independence().update([(1, 2), (3, 4)]).bounds()
"""
    subprocess.run([sys.executable, "-c", script], check=True)
