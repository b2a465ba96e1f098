import numpy as np
import pytest

import mergeable as mg

N = 3000
ROWS = np.arange(N)
WEIGHTS = {
    "none": None,
    "even": np.random.default_rng(0).integers(1, 100, N),
    "heavy tails": np.random.default_rng(1).pareto(0.8, N) + 1,
}


@pytest.mark.parametrize("every", [2, 10, 200])
@pytest.mark.parametrize("kind", WEIGHTS)
def test_the_bounds_hold_and_are_no_wider_than_they_need_be(kind, every):
    weights = WEIGHTS[kind]
    truth = N // every if weights is None else weights[::every].sum()
    samples = [mg.Reservoir(100, seed).update(ROWS, weights) for seed in range(300)]
    masks = [np.array(sample.sample()) % every == 0 for sample in samples]
    estimates = np.array(list(map(mg.Reservoir.subset_sum, samples, masks)))
    lower, upper = np.array(list(map(mg.Reservoir.subset_bounds, samples, masks))).T
    assert np.mean((lower <= truth) & (truth <= upper)) > 0.92
    assert ((lower <= estimates) & (estimates <= upper)).all()
    assert abs(estimates.mean() - truth) < 4 * estimates.std() / 300**0.5
    assert (
        np.mean(upper - lower) < (8 if every < 200 else 20) * estimates.std()
    )  # few hits say little


def test_a_whole_sample_is_exact_and_mistakes_are_named():
    sample = mg.Reservoir(5).update(["a", "b", "a"], [1, 2, 4])
    assert sample.subset_bounds(lambda row: row == "a") == (5, 5)
    assert mg.Reservoir().subset_sum([]) == 0
    with pytest.raises(ValueError, match="3 rows"):
        sample.subset_sum([True])
    with pytest.raises(TypeError, match="bool"):
        sample.subset_sum([0, 1, 2])
