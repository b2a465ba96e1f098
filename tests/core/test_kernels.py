"""The engine's building blocks, against NumPy and plain Python."""

import numpy as np
import pytest
import xxhash
from hypothesis import given
from hypothesis import strategies as st

import mergeable as mg
from mergeable.engine.ordering import canonical_order
from mergeable.engine.runs import Runs
from mergeable.hashing.xxh3 import digest
from mergeable.values.keys import Keys
from mergeable.values.kinds import Kind
from mergeable.values.numbers import float_codes

RANDOM = np.random.default_rng(0)
N = 20_000
TO_SORT = {
    "signed": RANDOM.integers(-(2**63), 2**63 - 1, N),
    "ends": RANDOM.choice([-(2**63), -(2**63) + 1, 0, 2**63 - 2, 2**63 - 1], N),
    "ties": RANDOM.integers(0, 3, N),
    "skewed": RANDOM.zipf(1.1, N),
    "reversed": np.arange(N)[::-1] + 17 * 10**17,
    "powers": 1 << RANDOM.integers(0, 63, N),
    "floats of both signs": float_codes(RANDOM.normal(size=N) ** 5),
    "floats with zeros": float_codes(RANDOM.lognormal(size=N) * RANDOM.integers(0, 2, N)),
}
BOUNDS = np.append(np.cumsum([0, *range(40), 300, 300, 5000]), N)
RUNS = np.searchsorted(BOUNDS, np.arange(N), "right")


@pytest.mark.parametrize("values", TO_SORT.values(), ids=TO_SORT)
def test_sorting_is_stable_within_each_run(values):
    equal_keys = Keys.of_words(Kind.INT, np.zeros(N, np.int64))
    assert (canonical_order(equal_keys, BOUNDS, values) == np.lexsort([values, RUNS])).all()


@pytest.mark.parametrize("values", TO_SORT.values(), ids=TO_SORT)
def test_sorting_without_companions(values):
    for run in np.split(values, BOUNDS[2:-1]):
        assert (mg.KLL(N).update(run)._dump()["items"] == np.sort(run)).all()


@given(
    st.lists(st.integers(0, 9), min_size=1, max_size=40), st.sampled_from([10, 10**6]), st.data()
)
def test_runs_keep_each_groups_rows_in_order(numbers, count, data):
    runs = Runs.of(np.array(numbers), count)
    kept = sorted(data.draw(st.sets(st.integers(0, len(numbers) - 1), min_size=1)))
    for each, own in ((runs, numbers), (runs.keep(np.array(kept)), [numbers[i] for i in kept])):
        assert each.rows.tolist() == np.argsort(own, kind="stable").tolist()
        assert each.numbers.tolist() == own
        assert each.reduce(np.add, np.ones(len(own))).tolist() == [
            own.count(g) for g in each.groups
        ]


@pytest.mark.parametrize("seed", [0, 1, 2**64 - 1])
def test_xxh3_equals_the_xxhash_package_at_every_length(seed):
    data = RANDOM.bytes(3000)
    for length in range(len(data)):
        assert digest(data[:length], seed) == xxhash.xxh3_64_intdigest(data[:length], seed)


@pytest.mark.parametrize("cls", [mg.HyperLogLog, mg.KMV, mg.MisraGries, mg.CountMin])
@pytest.mark.parametrize(
    "values", [["a", None, "é", "a"], [1, 2, None], [0.5, np.nan], ["a", 1], [2**70, 1], [None]]
)
def test_a_short_array_of_objects_gives_what_the_general_way_gives(cls, values):
    array = np.array(values * 2, object)[::-2]
    assert cls().update(array) == mg.Sketch.update(cls(), array)
