"""Rows and arrays arrive at their partition just as they were sent."""

import numpy as np
import pandas as pd
import pytest

from mergeable.dask import shuffling
from mergeable.ingest.containers import open_source
from mergeable.jobs.parcels import divided_rows


@pytest.mark.parametrize("edge", [0, 2**7, 2**15, 2**31, 2**63 - 1])
def test_integers_at_the_edge_of_each_width_survive_a_parcel(edge):
    arrays = [np.array([0, value] * 1000) for value in (edge - 1, edge, -edge, -edge - 1)]
    arrays.append(arrays[0].reshape(50, 40).T)
    arrived = shuffling.opened(shuffling.addressed([*arrays, None], 0))
    for sent, array in zip(arrays, arrived, strict=True):
        np.testing.assert_array_equal(array, sent, strict=True)


@pytest.mark.parametrize("count", [1, 3, 16, 500])
def test_each_row_goes_to_the_remainder_of_its_hash(count):
    random = np.random.default_rng(0)
    integers = random.integers(0, 100, 300)
    frame = pd.DataFrame({"int": integers, "small": integers.astype("int8"), "flag": integers > 9})
    frame["gaps"] = frame["int"].where(integers > 9)
    frame["nullable"] = frame["gaps"].astype("Int64")
    frame["text"] = frame["int"].astype(str)
    block = open_source(frame).read(len(frame))
    hashes = random.integers(0, 2**64, len(frame), np.uint64)
    expected = [[] for _ in range(count)]
    for row, word in zip(block.to_list(), hashes.tolist(), strict=True):
        expected[word % count].append(row)
    parts = divided_rows(block, hashes, count)
    assert [repr(part.to_list()) for part in parts] == list(map(repr, expected))
    assert all((part.names, part.dtypes) == (block.names, block.dtypes) for part in parts)
