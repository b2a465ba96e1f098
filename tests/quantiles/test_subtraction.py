"""`later - earlier`, against the values that came between the two."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mergeable as mg
import mergeable.dask
from mergeable import tables
from mergeable.interop import from_otlp, to_otlp

QS = [0, 0.01, 0.3, 0.5, 0.9, 0.999, 1]
FLOATS = st.floats(allow_nan=False) | st.floats(-9, 9)
INTEGERS = st.integers(-(2**63) + 1, 2**63 - 1) | st.integers(-300, 300)


def sketch_of(values, *parameters):
    return mg.DDSketch(*parameters).update(values)


def assert_describes(sketch, values):
    sketch = mg.deserialize(sketch.serialize())
    assert sketch.n == sketch.total == len(values)
    for q in QS if len(values) else ():
        truth = np.sort(values)[max(int(np.ceil(q * len(values))) - 1, 0)]
        assert (pd.Timedelta(truth) if truth.dtype.kind == "m" else truth.item()) in sketch.bounds(
            q
        )


@pytest.mark.parametrize("dtype", ["float64", "int64", "m8[ns]"])
@given(st.data(), st.sampled_from([0.001, 0.01, 0.3]), st.sampled_from([16, 13_000]))
def test_the_difference_describes_the_new_values(dtype, data, error, max_bins):
    lists = st.lists(FLOATS if dtype == "float64" else INTEGERS, max_size=25)
    old, new = (np.array(data.draw(lists), dtype) for _ in range(2))
    later = sketch_of(np.append(old, new), 0.01, max_bins)
    assert_describes(later - sketch_of(old, error), new)


def test_quantiles_and_extremes_are_within_the_error():
    old, new = np.random.default_rng(0).lognormal([[2], [3]], [[2], [0.5]], (2, 5000))
    earlier = sketch_of([*old, None])
    later = earlier + sketch_of([*new, None, None])
    before = later.serialize(), earlier.serialize()
    gained = later - earlier
    truth = np.quantile(new, QS, method="inverted_cdf")
    assert gained.quantile(QS) == pytest.approx(truth, rel=gained.error) and gained.error < 0.01
    assert (gained.min, gained.max) == pytest.approx((new.min(), new.max()), rel=gained.error)
    assert (gained.n, gained.nulls) == (5000, 2) and not to_otlp(gained).HasField("max")
    assert before == (later.serialize(), earlier.serialize())


def test_what_is_known_exactly_stays_so():
    later = sketch_of([1, 5, 9])
    assert later - sketch_of([5]) == sketch_of([1, 9])
    assert later - mg.DDSketch(0.3) == later
    assert later - later == mg.DDSketch()


def test_real_weights_leave_no_crumbs():
    weights = np.random.default_rng(0).random(1000)
    values = np.arange(1000) % 7 + 1.0
    earlier = mg.DDSketch().update(values, weights)
    later = mg.DDSketch().update(values[::-1], weights[::-1]).add(100, 0.25)
    gained = later - earlier
    assert gained.total == 0.25 and gained.min == pytest.approx(100, rel=0.01)


def test_a_zero_bucket_that_was_widened():
    earlier = {"count": 6, "zeroCount": 1, "zeroThreshold": 1, "positive": {"bucketCounts": [2, 3]}}
    later = {"count": 9, "zeroCount": 4, "zeroThreshold": 2}
    later["positive"] = {"offset": 1, "bucketCounts": [5]}
    gained = from_otlp(later) - from_otlp(earlier)
    assert_describes(gained, np.array([1.9, 2.1, 4]))
    assert gained.bounds(0.9).lower > -2.1 and to_otlp(gained).zero_count == 1


@pytest.mark.parametrize("later", [[], [5], [7, 7, 900, 900], [5.001, 5.001, 900, 900]])
def test_a_counter_reset(later):
    with pytest.raises(mg.IncompatibleError, match=rf"total {len(later)}\).*total 2\).*reset"):
        sketch_of(later) - sketch_of([5, 900])


def test_what_does_not_subtract():
    for other, problem in (mg.KLL(), "type"), (sketch_of(pd.to_timedelta([1])), "durations"):
        with pytest.raises(mg.IncompatibleError, match=problem):
            sketch_of([1]) - other


def test_columns_of_cells():
    random = np.random.default_rng(1)
    old, new = ([random.lognormal(0, 3, size) for size in random.integers(0, 40, 12)] for _ in "ab")
    earlier = [sketch_of(values, [0.01, 0.1][row % 2]) for row, values in enumerate(old)]
    later = [sketch_of(np.append(*pair), 0.01, 16) for pair in zip(old, new, strict=True)]
    expected = [a - b for a, b in zip(later, earlier, strict=True)]
    for gained, values in zip(expected, new, strict=True):
        assert_describes(gained, values)
    a, b = (pd.Series([each.serialize() for each in side]) for side in (later, earlier))
    a[0], b[1] = None, None
    expected[:2] = mg.DDSketch(), later[1]
    a, b = (side.astype("binary[pyarrow]") for side in (a, b))
    for cells in [
        tables.combine(a, b, "-").to_pylist(),
        a.sketch.combine(b.dropna(), "-"),
        dd.from_pandas(a, 3).sketch.combine(dd.from_pandas(b, 2), "-").compute().sort_index(),
    ]:
        assert list(map(mg.deserialize, cells)) == expected
    a[7] = sketch_of([1e-30]).serialize()
    with pytest.raises(mg.IncompatibleError, match=r"row 7: .*reset"):
        tables.combine(a, b, "-")
    with pytest.raises(mg.IncompatibleError, match=r"row 3: .*reset"):
        dd.from_pandas(a, 3).sketch.combine(dd.from_pandas(b, 3), "-").compute()
