"""Frequent items, against DataSketches' Python package and files written by its Java."""

import re
from collections import Counter

import datasketches as ds
import numpy as np
import pytest
from support import counts

import mergeable as mg
from mergeable.interop import from_frequent_items, to_frequent_items


def theirs(words, slots=6):
    sketch = ds.frequent_strings_sketch(slots)
    for word in words:
        sketch.update(word)
    return sketch


def zipf(size, seed=0):
    return ["" if rank == 3 else f"é{rank}" for rank in np.random.default_rng(seed).zipf(1.2, size)]


def test_every_java_file(public_data):
    paths = list((public_data / "datasketches").glob("frequent*.sk"))
    assert len(paths) == 18
    for path in paths:
        data, size = path.read_bytes(), re.search(r"_n(\d+)_", path.name)
        kind = "int64" if "long" in path.name else "str"
        sketch = from_frequent_items(data, kind)
        assert mg.deserialize(sketch.serialize()) == sketch
        assert from_frequent_items(again := to_frequent_items(sketch, kind), kind) == sketch
        assert sorted(again[8:]) == sorted(data[8:]) and again[:4] == data[:4]
        if size:
            assert sketch.total == int(size[1]) and set(counts(sketch).values()) <= {1}
            assert all(1 <= int(item) <= sketch.total for item in counts(sketch))
        if kind == "str":
            java = ds.frequent_strings_sketch.deserialize(data)
            for item, *_ in java.get_frequent_items(
                ds.frequent_items_error_type.NO_FALSE_NEGATIVES
            ):
                assert sketch.bounds(item) == (
                    java.get_lower_bound(item),
                    java.get_upper_bound(item),
                )


@pytest.mark.filterwarnings("ignore:a MisraGries has no item")
@pytest.mark.parametrize("size", [0, 1, 40, 30_000])
@pytest.mark.parametrize("k", [1, 6, 7, 48, 1000])
def test_bounds_hold_after_merges_on_either_side(size, k):
    first, second = zipf(size), zipf(size, 1)
    exact, own = Counter(first + second), mg.MisraGries(k).update(first)
    here = own + from_frequent_items(theirs(second).serialize(), "str", k=k)
    there = ds.frequent_strings_sketch.deserialize(to_frequent_items(own, "str"))
    for item, _, _, upper in own.top(None):
        assert there.get_upper_bound(item) == upper
        assert there.get_lower_bound(item) == upper - own.max_error
    there.merge(theirs(second))
    assert here.total == there.total_weight == 2 * size
    assert mg.deserialize(here.serialize()) == here and len(counts(here)) <= k
    for item, count in exact.most_common(99):
        assert count in here.bounds(item)
        assert there.get_lower_bound(item) <= count <= there.get_upper_bound(item)


def test_their_error_may_be_more_than_ours_could():
    words = [*map(str, range(5000)), *["x"] * 900]
    sketch = from_frequent_items(theirs(words).serialize(), "str")
    random = theirs(np.random.default_rng(0).integers(0, 99, 9000).astype(str))
    loose = from_frequent_items(random.serialize(), "str")
    assert loose.max_error * (loose.k + 1) + sum(counts(loose).values()) > loose.total
    assert mg.deserialize(loose.serialize()) == loose
    assert [hitter.item for hitter in sketch.heavy_hitters(0.1)] == ["x"]


def test_a_sketch_with_no_counter_left_keeps_its_error():
    own = mg.MisraGries(6).update(range(7))
    assert not counts(own)
    with pytest.warns(UserWarning, match="no item left"):
        data = to_frequent_items(own, "int64")
    assert from_frequent_items(data, "int64").bounds(3) == (0, 1)


@pytest.mark.parametrize("values", [[None], [-(2**63), 5, 5, None, None]])
def test_nulls_cross_in_the_form_that_spark_has(values):
    own = mg.MisraGries(6).update(values)
    data = to_frequent_items(own, "int64", spark=True)
    assert data == to_frequent_items(own, "int64") + own.nulls.to_bytes(8, "big")
    back = from_frequent_items(data, "int64")
    assert (back.nulls, back.top()) == (own.nulls, own.top())


def test_what_cannot_cross():
    data = theirs(["a", "bb"]).serialize()
    with pytest.raises(ValueError, match="do not say what its items are"):
        from_frequent_items(data)
    with pytest.raises(mg.FormatError, match="item_type"):
        from_frequent_items(data, "int64")
    with pytest.raises(mg.FormatError, match="item_type"):
        from_frequent_items(to_frequent_items(mg.MisraGries().update([99, 7]), "int64"), "str")
    with pytest.raises(TypeError, match="the item 7 is no str"):
        to_frequent_items(mg.MisraGries().update(["a", 7]), "str")
    with pytest.raises(TypeError, match="whole numbers"):
        to_frequent_items(mg.MisraGries(dtype="float64"), "str")
    for end in range(len(data)):
        with pytest.raises(mg.FormatError):
            from_frequent_items(data[:end], "str")
