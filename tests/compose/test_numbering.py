"""Each way in which a `KeyTable` numbers keys, and `Runs` arranges rows, against plain Python."""

import copy
import pickle

import numpy as np
import pytest

from mergeable.engine.keytable import KeyTable
from mergeable.engine.runs import Runs
from mergeable.ingest.numpy import NumpyColumn
from mergeable.values.keys import Keys


def check_intern(table, truth, keys):
    expected = [truth.setdefault(pair, len(truth)) for pair in keys.pairs()]
    assert table.intern(keys).tolist() == expected
    assert table.keys().pairs() == list(truth)


@pytest.mark.parametrize("middle", [0, 10**12, -(2**63) + 4000, 2**63 - 4001])
def test_integers_keep_their_numbers_between_the_range_and_the_index(middle):
    random = np.random.default_rng(0)
    table = KeyTable()
    truth = {}
    for _ in range(150):
        reach = random.choice([10, 500, 4000])
        integers = middle + random.integers(-reach, reach + 1, random.choice([3, 300, 2000]))
        if random.random() < 0.2:
            integers[random.integers(len(integers))] = random.integers(-(2**63), 2**63)
        keys = NumpyColumn(integers).keys()
        match random.integers(10):
            case 0:
                keys = Keys.of_objects([*integers.tolist(), None, "a"])
            case 1:
                assert table.find(keys).tolist() == [truth.get(pair, -1) for pair in keys.pairs()]
            case 2:
                table.retain(np.arange(0, len(table), 3))
                truth = {pair: number for number, pair in enumerate(list(truth)[::3])}
            case 3:
                table = copy.deepcopy(table)
            case 4:
                table = pickle.loads(pickle.dumps(table))
            case 5:
                table.shrink()
        check_intern(table, truth, keys)
        integer = middle + int(random.integers(-reach, reach + 1))
        assert table.find_integer(integer) == truth.get(Keys.of_objects([integer]).pairs()[0], -1)


def test_close_integers_need_no_index():
    table = KeyTable()
    check_intern(table, {}, NumpyColumn(np.random.default_rng(0).permutation(200_000) - 7).keys())
    table.shrink()
    assert table.nbytes < 22 * len(table)


@pytest.mark.parametrize("count", [3, 20_000])
def test_rows_are_arranged_as_a_stable_sort_would(count):
    numbers = np.random.default_rng(0).integers(0, count, 100_000)
    assert (Runs.of(numbers, count).rows == np.argsort(numbers, kind="stable")).all()
