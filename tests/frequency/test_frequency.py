from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import build, merge_randomly, refused, split_randomly

import mergeable as mg


def test_count_min_gives_the_same_bytes_for_any_partitioning_and_tree():
    random = np.random.default_rng(0)
    values = random.zipf(1.1, 50_000)
    whole = mg.CountMin().update(values).serialize()
    for parts in (2, 7, 60):
        sketches = build(mg.CountMin(), split_randomly(random.permutation(values), parts, random))
        assert merge_randomly(sketches, random).serialize() == whole


def test_count_min_bounds_on_a_novel(words):
    sketch, exact = mg.CountMin.from_error(0.001, 0.01).update(words), Counter(words)
    assert (sketch.width, sketch.depth, sketch.total) == (2719, 5, 222_148)
    truth = np.array(list(exact.values()))
    lower, upper = sketch.bounds(list(exact), 0.99)
    assert (upper >= truth).all()
    assert np.mean(upper - truth <= 0.001 * sketch.total) >= 0.99
    assert np.mean(lower <= truth) >= 0.99
    assert 14_400 < sketch.bounds("the").lower <= 14_715


def test_count_min_rows_are_independent():
    keys = np.arange(1000)
    collisions = sum(mg.CountMin(16, 4).add(key).estimate(keys).sum() - 1 for key in keys) / 2
    assert 1 <= collisions <= 20  # 499,500 pairs / 16^4 is 7.6


def test_count_min_deletes_subtracts_and_multiplies():
    a, b = mg.CountMin().update(["x", "x", "x", "y"]), mg.CountMin().update(["x", "y", "z"])
    assert a.inner(b) == 4
    assert ((a + b) - b).estimate(["x", "y", "z", None]).tolist() == [3, 1, 0, 0]
    assert a.add("x", -2).estimate("x") == 1
    assert mg.CountMin().add("x", 2**40).inner(mg.CountMin().add("x", 2**40)) == 2**80


def test_count_min_notices_one_counter_overflowing_under_a_small_total():
    sketch = mg.CountMin().update(["a", "b"], [2**62, -(2**62)])
    with refused(sketch, OverflowError, "counter"):
        sketch.update(["a", "b"], [2**62, -(2**62)])
    with refused(sketch, OverflowError, "counter"):
        sketch.merge(sketch)


@given(
    st.lists(st.tuples(st.integers(0, 12), st.integers(0, 30)), max_size=80),
    st.integers(1, 6),
    st.integers(1, 9),
)
def test_misra_gries_holds_its_bound_under_any_tree(stream, k, parts):
    random, exact = np.random.default_rng(parts), Counter()
    for item, weight in stream:
        exact[item] += weight
    pieces = split_randomly(np.array(stream, int).reshape(-1, 2), parts, random)
    sketch = merge_randomly([mg.MisraGries(k).update(*piece.T) for piece in pieces], random)
    assert len(sketch.top(None)) <= k
    assert sketch.max_error * (k + 1) <= sketch.total == exact.total()
    assert all(exact[item] in sketch.bounds(item) for item in range(13))


@pytest.mark.parametrize("as_text", [False, True])
def test_misra_gries_on_a_long_tail(as_text):
    random = np.random.default_rng(0)
    values = random.zipf(1.1, 400_000) % 10**6
    values = np.char.multiply(values.astype(str), values % 7 + 1) if as_text else values
    sketch = merge_randomly(build(mg.MisraGries(200), split_randomly(values, 5, random)), random)
    items, truth = np.unique(values, return_counts=True)
    lower, upper = sketch.bounds(items)
    assert ((lower <= truth) & (truth <= upper)).all()
    assert 0 < sketch.max_error <= len(values) / 201
    heavy = set(items[truth > 0.01 * len(values)].tolist())
    assert {hitter.item for hitter in sketch.heavy_hitters(0.01)} >= heavy
    assert set() < {hitter.item for hitter in sketch.heavy_hitters(0.01, guaranteed=True)} <= heavy


def test_a_heavy_item_survives_a_merge():
    both = mg.MisraGries(2).update(["a", "b"], [2, 2]) + mg.MisraGries(2).add("c", 20)
    assert both.top() == [("c", 20, 20, 20)]


def test_the_error_outlives_every_counter():
    emptied = mg.MisraGries(2).update(["a", "b", "c"])
    assert (emptied.top(), (mg.MisraGries(2) + emptied).bounds("a")) == ([], (0, 1))
    with pytest.raises(ValueError, match="k=2 is too small"):
        emptied.heavy_hitters(0.1)


def test_heavy_means_strictly_above():
    sketch = mg.MisraGries().update(["a", "b", "c"], [29, 30, 41])
    assert [hitter.item for hitter in sketch.heavy_hitters(0.29)] == ["c", "b"]


def test_top_items_of_real_data(flights, words):
    top = [hitter[:2] for hitter in mg.MisraGries().update(flights["dest"]).top(3)]
    assert top == [("ORD", 17_283), ("ATL", 17_215), ("LAX", 16_174)]
    exact = [("the", 14_715), ("of", 6742), ("and", 6517)]
    for hitter, (word, count) in zip(mg.MisraGries().update(words).top(3), exact, strict=True):
        assert hitter.item == word
        assert hitter.lower <= count <= hitter.upper
