"""The accessor orders and labels plain keys itself, and must do so just as pandas does."""

import numpy as np
import pandas as pd
import pytest

import mergeable.dask  # noqa: F401 (It registers the accessor.)

TEXTS = ["b", "", "a\0", "a", "Z", "é", "\uffff", "😀", "a long key 10", "a long key 9"]
KEYS = [
    pd.Series([5, -128, 127, 0], dtype="int8"),
    pd.Series([2**63 - 1, -(2**63), 2**53 + 1, 2**53]),
    pd.Series([3, 1, 2], dtype="uint64"),
    pd.Series([2**64 - 1, 1, 2**63], dtype="uint64"),
    pd.Series([0, 2, 1]),
    pd.Series(TEXTS),
    pd.Series(TEXTS, dtype="string[pyarrow]"),
    pd.Series([text for text in TEXTS if "\0" not in text], dtype="string[python]"),
    pd.Series([*TEXTS, None]),
]


@pytest.mark.parametrize("keys", KEYS, ids=lambda keys: str(keys.dtype))
@pytest.mark.parametrize("sort", [True, False])
@pytest.mark.parametrize("name", ["key", ("a", 1)], ids=str)
def test_plain_keys_are_labelled_as_by_groupby(keys, sort, name):
    rows = np.arange(len(keys)).repeat(np.arange(len(keys)) + 1)
    by = keys.take(rows).reset_index(drop=True).rename(name)
    values = pd.Series(np.arange(len(rows)))
    expected = values.groupby(by, sort=sort, dropna=False).nunique()
    found = values.sketch.distinct(by=by, sort=sort)
    pd.testing.assert_series_equal(found, expected, check_index_type=True)
