import numpy as np
import pandas as pd
import pytest
from support import example

import mergeable as mg


@pytest.mark.parametrize("capacity", [1, 50, 3000, 300_000])
@pytest.mark.parametrize("rate", [0.3, 0.01, 0.0005])
def test_the_rate_at_capacity_is_at_most_the_one_asked_for(capacity, rate):
    seen = mg.BloomFilter(capacity, rate).update(np.arange(capacity))
    assert seen.contains(np.arange(capacity)).all()
    measured = seen.contains(-np.arange(1, 2_000_001)).mean()
    assert measured <= rate
    assert measured == pytest.approx(seen.current_rate(), abs=4 * (rate / 2e6) ** 0.5)
    assert capacity < 300_000 or measured > 0.7 * rate  # so no memory is wasted


def test_overfilling_shows():
    with pytest.warns(mg.CapacityWarning):
        seen = mg.BloomFilter(10_000).update(np.arange(30_000) % 20_000)
    assert seen.estimate() == pytest.approx(20_000, 0.03)
    assert seen.current_rate() > 0.1


def test_unions_nulls_and_kinds_of_value():
    a, b = (mg.BloomFilter(100).update(part) for part in ([1, "x", None], [(2, "y"), 2.5]))
    both = mg.deserialize((a | b).serialize())
    assert both.contains([1.0, "x", (2, "y"), 2.5, "1", None]).tolist() == [True] * 4 + [False] * 2
    assert both.contains(pd.Series([None, 1, 7], dtype="Int64")).tolist() == [False, True, False]
    assert (1 in both, None in both, 1 in mg.BloomFilter()) == (True, False, False)
    assert "z" not in mg.BloomFilter().update(["z"], [0])
    with pytest.raises(mg.IncompatibleError, match="capacity"):
        a | mg.BloomFilter(101)


@pytest.mark.parametrize("kind", [int, float, str])
def test_the_short_ways_agree_with_the_general_way(kind):
    values = [kind(number) for number in np.random.default_rng(0).normal(0, 1e6, 3000).round(1)]
    short = mg.BloomFilter(1000, 0.2, seed=2**63)
    for value in values[:500]:
        short.add(value)
    short.update(values[500:900]).update([*values[900:1000], None])
    general = short.empty().update(iter([*values[:1000], None]))
    assert short == general
    assert [value in short for value in values] == general.contains(values).tolist()
    twin = short.copy().add(values[-1], 0).update(values[1000:1050])
    assert twin != short == general


def test_the_size_is_part_of_the_format():
    sizes = [mg.BloomFilter(*given)._size for given in [(1000, 0.01), (10**6, 0.01), (10**9, 1e-6)]]
    assert sizes == [176, 160440, 823374160]


def test_a_filter_before_a_join_loses_no_row():
    assert "the same rows" in example("filtered_join.py", "200000")
