"""The accessor's exact quantiles by key, against a sort and against the sketches."""

import numpy as np
import pandas as pd
import pytest

import mergeable as mg
import mergeable.dask

N = 40_000
RANDOM = np.random.default_rng(0)
QS = [0, 1e-9, 0.07, 0.28, 0.5, 0.5, 0.999, 1]
VALUES = {
    "whole range": RANDOM.integers(-(2**63), 2**63 - 1, N),
    "unsigned": RANDOM.integers(0, 2**64 - 1, N, np.uint64),
    "skewed": RANDOM.zipf(1.2, N),
    "nearly constant": (np.arange(N) % 1001 == 7) * RANDOM.integers(-99, 99, N),
    "sorted": np.arange(N) / 7,
    "both signs": np.append(RANDOM.normal(size=N - 2).round(2), [np.inf, -np.inf]),
    "mostly null": np.where(RANDOM.random(N) < 0.7, np.nan, RANDOM.lognormal(size=N)),
}
KEYS = {
    "one": np.zeros(N, int),
    "in turn": np.arange(N) % 17,
    "runs of 25": np.arange(N) // 25,
    "skewed": RANDOM.zipf(1.3, N) % 2000,
}


@pytest.mark.parametrize("values", VALUES.values(), ids=VALUES)
@pytest.mark.parametrize("keys", KEYS.values(), ids=KEYS)
def test_each_answer_is_the_first_value_whose_rank_reaches_q(values, keys):
    answers = pd.DataFrame({"x": values, "k": keys}).sketch.quantiles(QS, "x", by="k")
    order = np.lexsort([values, keys])
    truths = []
    for own in np.split(values[order], np.flatnonzero(np.diff(keys[order])) + 1):
        own = own[~np.isnan(own)]
        places = np.searchsorted(np.arange(1, len(own) + 1) / max(len(own), 1), QS)
        truths.append(own[places] if len(own) else np.full(len(QS), np.nan))
    np.testing.assert_array_equal(answers, np.concatenate(truths))


def test_labels_and_dtypes_are_those_that_the_sketches_give(monkeypatch):
    numbers = pd.Series(RANDOM.integers(0, 500, 300)).where(lambda x: x % 5 > 0)
    frame = pd.DataFrame(
        {
            "k": (numbers % 7).shift(),
            "name": RANDOM.choice(["a", "b"], 300),
            "large": numbers.astype("Int64") + 2**60,
            "instant": pd.to_datetime(numbers, unit="s", utc=True).dt.tz_convert("Asia/Tokyo"),
            "grade": pd.Categorical(RANDOM.choice(["x", "y", "z"], 300), ordered=True),
            "objects": numbers.astype(object),
            "none": np.nan,
        }
    )
    frame.loc[frame["k"] == 3, ["large", "instant"]] = None
    exactly = frame.sketch.quantiles(QS, by=["k", "name"])
    monkeypatch.setattr("mergeable.dask.accessor.quantiles._MOST_EXACT", 0)
    pd.testing.assert_frame_equal(exactly, frame.sketch.quantiles(QS, by=["k", "name"]))


def test_an_error_names_its_column():
    with pytest.raises(mg.SketchError, match="column 'x'"):
        pd.DataFrame({"x": ["a", "b"], "k": 1}).sketch.quantiles(0.5, "x", by="k")
