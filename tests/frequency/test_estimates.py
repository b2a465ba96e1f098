"""MisraGries' estimates: the exact weight that each item has had since it got its counter."""

from collections import Counter

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import build, merge_randomly, split_randomly

import mergeable as mg
from mergeable.interop import from_frequent_items, to_frequent_items

STREAMS = st.lists(st.tuples(st.integers(0, 12), st.integers(0, 30)), min_size=1, max_size=80)


def require_bounds(sketch, exact):
    """Every answer must agree with the exact weights, and with the other answers."""
    slack = 1e-9 * sketch.total if sketch.dtype == "float64" else 0
    assert sketch.max_error * (sketch.k + 1) <= sketch.total + slack
    for item in range(13):
        assert exact[item] in sketch.bounds(item)
        assert -slack <= exact[item] - sketch.estimate(item) <= sketch.max_error + slack
    top = sketch.top(None)
    assert [each.estimate for each in top] == sorted((each.estimate for each in top), reverse=True)
    for hitter in top:
        assert hitter[1:] == (sketch.estimate(hitter.item), *sketch.bounds(hitter.item))
    assert mg.deserialize(sketch.serialize()).top(None) == top


def as_cell(sketch):
    (cell,) = mg.tables.rollup({"cells": [sketch.serialize()]})["cells"].to_pylist()
    return mg.deserialize(cell)


def through_datasketches(sketch):
    if sketch.dtype == "float64" or not sketch.top():
        return sketch
    back = from_frequent_items(to_frequent_items(sketch, "int64"), "int64", k=sketch.k)
    assert back.bounds(range(13)).upper.tolist() == sketch.bounds(range(13)).upper.tolist()
    return back


@pytest.mark.parametrize("dtype", ["int64", "float64"])
@given(STREAMS, st.integers(1, 9), st.integers(0, 2**32))
def test_the_bounds_hold_for_any_split_sizes_route_and_tree(dtype, stream, parts, seed):
    random, exact, sketches = np.random.default_rng(seed), Counter(), []
    for piece in split_randomly(np.array(stream), parts, random):
        items, weights = piece[:, 0], piece[:, 1] / 7 if dtype == "float64" else piece[:, 1]
        sketch = mg.MisraGries(int(random.integers(2, 7)), dtype)
        one_by_one = random.integers(len(piece) + 1)
        for row, (item, weight) in enumerate(zip(items.tolist(), weights.tolist(), strict=True)):
            exact[item] += weight
            if row < one_by_one:
                sketch.add(item, weight)
        sketch.update(items[one_by_one:], weights[one_by_one:])
        sketches.append(random.choice([mg.Sketch.copy, as_cell, through_datasketches])(sketch))
    require_bounds(merge_randomly(sketches, random), exact)


@given(STREAMS, st.integers(1, 5), st.integers(1, 9))
def test_the_bounds_hold_under_decay(stream, k, parts):
    random = np.random.default_rng(parts)
    rows = np.column_stack([stream, random.integers(0, 40, len(stream))])
    blank = mg.Decayed(mg.MisraGries(k), half_life=10)
    pieces = split_randomly(rows, parts, random)
    sketches = [blank.empty().update(piece[:, 0], piece[:, 1], at=piece[:, 2]) for piece in pieces]
    exact = Counter()
    for item, weight, time in rows.tolist():
        exact[item] += weight * 2 ** ((time - 50) / 10)
    require_bounds(merge_randomly(sketches, random).current(50), exact)


@pytest.mark.parametrize("dtype", ["int64", "float64"])
def test_groups_and_cells_answer_as_lone_sketches_do(dtype):
    """Only some groups are trimmed, so only some cells say what their counters lost."""
    random = np.random.default_rng(0)
    keys = random.integers(0, 200, 20_000)
    items = random.zipf(1.5, len(keys)) % np.where(keys % 3, 4, 1000)
    blank = mg.MisraGries(5, dtype)
    grouped = mg.Grouped(blank).update(items, by=keys)
    table = mg.tables.aggregate({"key": keys, "item": items}, blank.on("item"), by="key")
    lone = [blank.empty().update(items[keys == key]) for key in range(200)]
    assert 0 < sum(sketch.max_error > 0 for sketch in lone) < 100
    assert list(mg.deserialize(grouped.serialize()).values()) == lone
    cells = mg.tables.rollup(table, by="key").sort_by("key").column(1).to_pylist()
    assert [mg.deserialize(cell).top() for cell in cells] == [sketch.top() for sketch in lone]
    assert grouped.to_pandas("estimate", 1).tolist() == np.bincount(keys[items == 1]).tolist()


def test_an_item_that_keeps_its_counter_is_exact_when_shrunk_and_faded():
    stream = np.random.default_rng(1).zipf(1.3, 50_000)
    ones = int((stream == 1).sum())
    shrunk = mg.MisraGries(500).update(stream) + mg.MisraGries(10).add(1)
    assert shrunk.max_error and shrunk.top(1) == [(1, ones + 1, ones + 1, ones + 1)]
    decayed = mg.Decayed(mg.MisraGries(10), half_life=5).update(stream, at=np.zeros(len(stream)))
    assert decayed.max_error and decayed.estimate(1, now=10) == ones / 4


@pytest.mark.parametrize("dtype", ["int64", "float64"])
def test_a_dictionary_with_more_entries_than_can_pile_up(dtype):
    """Its entries are counted once each, in its own order, and trimmed on the way."""
    random = np.random.default_rng(2)
    codes = random.permutation(30_000)[random.zipf(1.05, 500_000) % 30_000]
    column = pa.DictionaryArray.from_arrays(codes, np.arange(30_000))
    sketch, exact = mg.MisraGries(100, dtype).update(column), np.bincount(codes, minlength=30_000)
    lower, upper = sketch.bounds(np.arange(30_000))
    assert ((lower <= exact) & (exact <= upper)).all()
    assert 0 < sketch.max_error <= sketch.total / 101 == len(codes) / 101
    assert [hitter.estimate for hitter in sketch.top(10)] == sorted(exact)[:-11:-1]


def test_heavy_hitters_go_by_the_bounds_and_are_listed_by_the_estimates():
    sketch = mg.MisraGries(3).update(["old", "a", "b", "c"], [40, 10, 10, 10]).add("new", 35)
    assert sketch.top() == [("old", 40, 40, 40), ("new", 35, 35, 45)]
    assert [hitter.item for hitter in sketch.heavy_hitters(0.35)] == ["old", "new"]
    assert [hitter.item for hitter in sketch.heavy_hitters(0.4)] == ["new"]
    assert [hitter.item for hitter in sketch.heavy_hitters(0.35, guaranteed=True)] == ["old"]


def require_top_ten(sketch, values):
    top, exact = sketch.top(10), Counter(values).most_common(10)
    assert sketch.max_error > 0.005 * exact[0][1]
    assert [hitter.item for hitter in top] == [item for item, _ in exact]
    assert [hitter.estimate for hitter in top] == pytest.approx([n for _, n in exact], rel=0.005)


def test_the_demos_top_ten_destinations(flights):
    parts = [flights["dest"][start : start + 30_000] for start in range(0, len(flights), 30_000)]
    sketch = merge_randomly(build(mg.MisraGries(50), parts), np.random.default_rng(0))
    require_top_ten(sketch, flights["dest"])


@pytest.mark.parametrize("parts", [1, 16])
def test_the_top_ten_words_of_a_novel(words, parts):
    sketches = build(mg.MisraGries(100), np.array_split(np.array(words), parts))
    require_top_ten(merge_randomly(sketches, np.random.default_rng(0)), words)
