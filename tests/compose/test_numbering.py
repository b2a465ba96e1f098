"""Each way in which a `KeyTable` numbers keys, and `Runs` arranges rows, against plain Python."""

import copy
import pickle
from collections import Counter

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import mergeable as mg
import mergeable.dask  # This registers the accessor.
from mergeable.compose.groups.keying import group_keys
from mergeable.engine import shortkeys
from mergeable.engine.keytable import KeyTable
from mergeable.engine.runs import Runs
from mergeable.ingest.batches import query_keys
from mergeable.ingest.containers import open_source
from mergeable.ingest.numpy import NumpyColumn
from mergeable.values.keys import Keys


def check_intern(table, truth, keys):
    expected = [truth.setdefault(pair, len(truth)) for pair in keys.pairs()]
    runs = copy.deepcopy(table).runs_of(keys)
    assert runs.numbers.tolist() == expected
    assert dict(zip(runs.groups.tolist(), runs.sizes.tolist(), strict=True)) == Counter(expected)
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


@pytest.mark.parametrize("last", [-5, 200, 90_000, 2**40])
def test_a_range_is_widened_again_for_a_late_integer(last):
    integers = np.random.default_rng(0).integers(0, 100, 20_000)
    integers[-3] = last
    check_intern(KeyTable(), {}, NumpyColumn(integers).keys())


@pytest.mark.parametrize(("start", "step"), [(0, 1), (2**63 - 10**6, 1), (10**6 - 2**63, -1)])
def test_sorted_integers_stay_in_the_range_however_short_the_batches(start, step):
    table = KeyTable()
    for places in np.split(np.arange(10**6), 100):
        assert np.array_equal(table.intern(NumpyColumn(start + step * places).keys()), places)
    assert table.slot_array.nbytes < 1000
    assert table.find_integer(start + step * 999_999) == 999_999
    assert table.find_integer(start - step) == -1


def test_close_integers_need_no_index():
    table = KeyTable()
    check_intern(table, {}, NumpyColumn(np.random.default_rng(0).permutation(200_000) - 7).keys())
    table.shrink()
    assert [table.find_integer(integer) for integer in (-8, 10**6)] == [-1, -1]
    assert table.nbytes < 22 * len(table)


@pytest.mark.parametrize("count", [3, 20_000])
def test_rows_are_arranged_as_a_stable_sort_would(count):
    numbers = np.random.default_rng(0).integers(0, count, 100_000)
    assert (Runs.of(numbers, count).rows == np.argsort(numbers, kind="stable")).all()


@pytest.mark.parametrize("longest", [0, 3, 8, 9, 16, 17, 24, 25])
@pytest.mark.parametrize("has_nulls", [False, True])
def test_short_keys_get_the_codes_that_a_dict_gives(longest, has_nulls):
    """The keys differ only in their last byte or in their length, and the longest come late."""
    random = np.random.default_rng(longest)
    names = [b"", *(bytes(size) + bytes([last]) for size in range(longest) for last in range(40))]
    picks = random.integers(0, len(names), 40_001)
    picks[:5000] %= 50
    mask = random.random(len(picks)) < 0.1 if has_nulls else None
    keys = query_keys(pa.array(names).take(picks)[1:])[0]
    keys = keys.with_nulls(None if mask is None else mask[1:])
    assert (shortkeys.encode(keys, 0) is None) == (longest > 24)
    table = KeyTable()
    truth = {}
    check_intern(table, truth, Keys.of_objects([names[-1], "other"]))
    check_intern(table, truth, keys)


def test_words_of_several_kinds_get_the_codes_that_a_dict_gives():
    values = np.random.default_rng(0).integers(-300, 300, 50_000) / 2
    values[values == 7] = np.nan
    keys = NumpyColumn(values, np.arange(len(values)) % 9 == 0).keys()
    assert shortkeys.encode(keys, 0) is not None
    check_intern(KeyTable(), {}, keys)


def test_a_dictionary_may_repeat_an_entry_or_leave_it_unused():
    codes = np.random.default_rng(0).integers(1, 5, 1000)
    keys = query_keys(pa.DictionaryArray.from_arrays(codes, ["unused", "a", "b", "a", None]))[0]
    table = KeyTable()
    truth = {}
    check_intern(table, truth, Keys.of_objects(["other", "b"]))
    check_intern(table, truth, keys)


@pytest.mark.parametrize("repeating_rows", [0, 5000])
def test_keys_that_seldom_repeat_get_no_codes(repeating_rows):
    texts = pa.array(np.arange(50_000).clip(repeating_rows)).cast(pa.string())
    keys = query_keys(texts)[0]
    assert shortkeys.encode(keys, 0) is None
    check_intern(KeyTable(), {}, keys)


@pytest.mark.parametrize("days", [3, 10**9])
def test_composite_keys_are_the_same_when_built_once_for_each_group(days):
    random = np.random.default_rng(0)
    size = 140_000
    rows = {
        "country": pd.Series(["fr", None, "", "de"]).take(random.integers(0, 4, size)).array,
        "flag": random.random(size) < 0.5,
        "day": random.integers(0, days, size) / 2,
    }
    table = open_source(pd.DataFrame(rows)).read(size)
    keys = group_keys(table)
    assert keys.entries == (24 if days == 3 else size)
    assert (keys.pairs(), keys.styles) == (table.keys().pairs(), table.keys().styles)


def as_dictionary(values):
    return pa.array(values).dictionary_encode()


@pytest.mark.parametrize("rare_share", [0, 0.05, 0.5])
@pytest.mark.parametrize("container", [np.ma.array, np.ma.MaskedArray.tolist, as_dictionary])
def test_groups_that_are_updated_in_place_equal_lone_sketches(rare_share, container):
    random = np.random.default_rng(0)
    blank = mg.HyperLogLog(10)
    grouped = mg.Grouped(blank)
    lone = [blank.copy() for _ in range(40)]
    for size in (3000, 20_001, 999):
        is_rare = (random.random(size) < rare_share) & (size != 3000)
        keys = np.where(is_rare, random.integers(5, 40, size), random.integers(0, 5, size))
        values = np.ma.array(random.integers(0, np.where(keys < 30, 10**9, 9)))
        values[::7] = np.ma.masked
        grouped.update(container(values), by=keys)
        for key, sketch in enumerate(lone):
            sketch.update(values[keys == key])
    assert all(sketch.serialize() == lone[key].serialize() for key, sketch in grouped.items())


@pytest.mark.parametrize("dtype", ["Int64", "str", "category", object])
@pytest.mark.parametrize("is_sorted", [False, True])
@pytest.mark.parametrize("rows", [9, 20_001])
def test_the_accessor_estimates_each_run_as_a_lone_sketch_would(dtype, is_sorted, rows):
    """The groups are dense, sparse in spite of many rows, tiny, or all null."""
    random = np.random.default_rng(0)
    keys = random.zipf(1.3, rows) % 40
    keys = np.sort(keys) if is_sorted else keys
    values = pd.Series(random.integers(0, np.where(keys % 2, 10**9, 60)), dtype="Int64")
    values[(keys == 3) | (random.random(len(keys)) < 0.1)] = None
    frame = pd.DataFrame({"key": keys, "value": values.astype(dtype), "null": None})
    answers = frame.sketch.distinct(["value", "null"], by="key", precision=10)
    assert not answers["null"].any()
    assert answers["value"].to_dict() == {
        key: round(mg.HyperLogLog(10).update(own).estimate())
        for key, own in frame.groupby("key")["value"]
    }
