"""The compiled states of MisraGries and CountMin, against plain Python and against each other."""

from collections import Counter
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest

import mergeable as mg
from mergeable.ingest.blocks import Block
from mergeable.ingest.columns import KeyColumn
from mergeable.values.hashing import hash_keys
from mergeable.values.keys import Keys
from mergeable.values.kinds import Kind

DTYPES = pytest.mark.parametrize("dtype", ["int64", "float64"])
KINDS = pytest.mark.parametrize("kind", ["int", "float", "str"])
SKETCHES = pytest.mark.parametrize(
    "make",
    [lambda dtype: mg.MisraGries(7, dtype), lambda dtype: mg.CountMin(31, 3, dtype, seed=5)],
    ids=["MisraGries", "CountMin"],
)


def draw(random, kind, size):
    """Skewed values. The strings have every length from 0 to 40 bytes."""
    numbers = (random.zipf(1.2, size) % 100_000).tolist()
    if kind == "str":
        return [(str(number) * 40)[: number % 41] for number in numbers]
    return numbers if kind == "int" else [number / 2 for number in numbers]


def general_way(sketch):
    """The methods that a sketch would have without its short ways."""
    names = "add", "update", "merge"
    return {name: getattr(mg.Sketch, name).__get__(sketch) for name in names}


@SKETCHES
@DTYPES
@KINDS
def test_the_short_ways_give_the_general_ways_state(make, dtype, kind):
    random = np.random.default_rng(1)
    short, general = make(dtype), make(dtype)
    for step in range(120):
        values = draw(random, kind, random.integers(1, 60))
        weights = random.integers(1, 9, len(values)) / (3 if dtype == "float64" else 1)
        name, *arguments = [
            ("add", values[0]),
            ("add", values[0], int(random.integers(1, 2**31))),
            ("update", [*values, None]),
            ("update", values if kind == "str" else np.array(values)),
            ("update", values, weights),
            ("merge", make(dtype).update(values, weights)),
            ("merge", make(dtype).update([True, 2.0, "x"])),
            ("merge", make(dtype)),
        ][random.integers(8 if step > 60 else 6)]
        getattr(short, name)(*arguments)
        general_way(general)[name](*arguments)
        assert short.serialize() == general.serialize()


@SKETCHES
def test_the_short_ways_leave_overflow_to_the_general_way(make):
    sketch = make("int64").add("a", 2**63 - 2).add("a")
    for step in (lambda: sketch.add("a"), lambda: sketch.merge(make("int64").add("a"))):
        with pytest.raises(OverflowError, match="total weight"):
            step()
    assert sketch.estimate("a") == 2**63 - 1


def trimmed(counts, k):
    cut = sorted(counts.values(), reverse=True)[k] if len(counts) > k else 0
    return Counter({item: count - cut for item, count in counts.items() if count > cut}), cut


@KINDS
@pytest.mark.parametrize("k", [1, 50, 3000])
def test_misra_gries_is_the_textbook_algorithm_with_late_trimming(kind, k):
    random = np.random.default_rng(k)
    sketch, counts, seen, error = mg.MisraGries(k), Counter(), Counter(), 0
    for size in (100_000, 1, 500, 30_000):
        values, weights = draw(random, kind, size), random.integers(1, 5, size).tolist()
        sketch.update(values, weights)
        for i, (value, weight) in enumerate(zip(values, weights, strict=True)):
            counts[value] += weight
            seen[value] += weight
            if len(counts) == max(4 * k, 8192) or i == size - 1:
                counts, cut = trimmed(counts, k)
                seen = Counter({item: seen[item] for item in counts})
                error += cut
        answers = {item: (seen[item], seen[item], count + error) for item, count in counts.items()}
        assert {hitter.item: hitter[1:] for hitter in sketch.top(None)} == answers
        batch = zip(sketch.estimate(list(counts)), *sketch.bounds(list(counts)), strict=True)
        assert list(batch) == list(answers.values())
        assert all(sketch.top(n) == sketch.top(None)[:n] for n in (0, 1, 7, k // 2))
        assert sketch.max_error == error


def columns_of_each_layout(random, most_bytes):
    """Each has a stretch of few items, one of new ones, and one of both, with nulls in the last."""
    numbers = np.concatenate(
        [random.integers(-9, 9, 900), np.arange(-450, 450) * 10**6, random.zipf(1.2, 1900) % 2**31]
    )
    nulls = (random.random(len(numbers)) < 0.1) & (np.arange(len(numbers)) > 2500)
    nulls[3000:3400] = True
    texts = [(f"{number}\0" * 300)[: number % most_bytes] for number in numbers.tolist()]
    for kind in (pa.string(), pa.large_binary(), pa.string_view()):
        yield pa.array(texts, kind, mask=nulls)
    for kind in (pa.int64(), pa.int32(), pa.timestamp("s"), pa.float64()):
        yield pa.array(numbers, kind, mask=nulls)
    yield pa.array(numbers.astype(np.uint32), mask=nulls)
    yield pa.array([Decimal(n).scaleb(-2) for n in numbers.tolist()], pa.decimal128(18, 2), nulls)
    yield pa.array(texts, mask=nulls).dictionary_encode()
    yield pa.DictionaryArray.from_arrays(pa.array(numbers % 99, mask=nulls), texts[1800:1899])


@pytest.mark.parametrize("most_bytes", [13, 17, 300])
def test_misra_gries_counts_each_layout_as_it_counts_objects(most_bytes):
    random = np.random.default_rng(most_bytes)
    for whole in columns_of_each_layout(random, most_bytes):
        for column in (whole, whole[37 : 37 + 640], whole[2400:2900]):
            values = column.to_pylist()
            exact = Counter(value for value in values if value is not None)
            weights, keys = random.integers(0, 3, (2, len(values)))
            sketch = mg.MisraGries(5000).update(column)
            assert {hitter.item: hitter.estimate for hitter in sketch.top(None)} == exact
            assert sketch.estimate(list(exact)).tolist() == list(exact.values())
            grouped = mg.Grouped(sketch.empty()).update(column, weights, by=keys)
            by_key = [Counter() for _ in grouped]
            for value, weight, key in zip(values, weights.tolist(), keys, strict=True):
                by_key[key][value] += weight * (value is not None)
            for key, counts in enumerate(by_key):
                assert {h.item: h.estimate for h in grouped[key].top(None)} == +counts


def test_misra_gries_keeps_items_with_one_word_apart():
    items = ["", b"", "\0", b"\0", "\0" * 8, b"\0" * 8, "\0" * 9, 0, np.timedelta64(0, "ns")]
    items += ["\0" * 14, "\0" * 15, b"\0" * 15]
    weights = list(range(1, len(items) + 1))
    assert mg.MisraGries().update(items, weights).estimate(items).tolist() == weights


@pytest.mark.parametrize("places", [2, 3 * 10**9])
def test_misra_gries_stores_decimals_of_any_exponent(places):
    items = [Decimal(f"{10 * number + 1}e-{places}") for number in range(-99, 99)]
    sketch = mg.MisraGries().update(items)
    twice = mg.deserialize(sketch.serialize()).update(items)
    assert {hitter.item: hitter.estimate for hitter in twice.top(None)} == dict.fromkeys(items, 2)


def test_adding_values_one_by_one_takes_bounded_memory():
    sketch = mg.MisraGries(100)
    for number in range(50_000):
        sketch.add(f"a long string, number {number}")
    assert sketch.nbytes < 20_000


@DTYPES
def test_a_groups_table_is_a_lone_sketchs_in_either_form(dtype):
    """The groups' sizes lie on both sides of the point where a listing becomes a whole table."""
    random = np.random.default_rng(2)
    blank = mg.CountMin(64, 3, dtype)
    grouped, lone = mg.Grouped(blank), [blank.empty() for _ in range(12)]
    for step in range(8):
        keys = np.repeat(np.arange(12), 1 + np.arange(12) ** 2)
        values = random.integers(0, 1 + 40 * (keys % 2), len(keys)) + step % 3
        weights = random.integers(-2, 3, len(keys))
        if step % 2 == 0:
            grouped.update(values, weights, by=keys)
        else:
            grouped.merge(mg.Grouped(mg.CountMin(192, 4, dtype)).update(values, weights, by=keys))
        for key, sketch in enumerate(lone):
            sketch.update(values[keys == key], weights[keys == key])
        assert [grouped[key] for key in range(12)] == lone
        assert (grouped[3] + grouped[11]).add(5) == (lone[3] + lone[11]).add(5)
    assert mg.deserialize(grouped.serialize()) == grouped


@pytest.mark.parametrize("width", [1, 7, 2719, 2**21 + 3])
def test_count_min_counts_a_column_as_it_adds_weights_of_one(width):
    """Without weights, vectors find the columns. Only a wide row shows a wrong carry in them."""
    for size in (63, 64, 65, 97, 16_384, 40_001):
        values = np.random.default_rng(size).integers(0, 2**63, size)
        ones = np.ones(size, np.int64)
        plain = mg.CountMin(width, 2).update(values)
        assert np.array_equal(plain._table, mg.CountMin(width, 2).update(values, ones)._table)


@DTYPES
def test_count_min_skips_the_nulls_of_a_long_column(dtype):
    random = np.random.default_rng(5)
    values = random.integers(0, 10**9, 200_000)
    nulls = (random.random(len(values)) < 0.2) & (np.arange(len(values)) > 20_000)
    nulls[-100:] = True
    kept, blank = values[~nulls], mg.CountMin(dtype=dtype, seed=3)
    weighed = blank.empty().update(kept, np.ones(len(kept), dtype))
    assert np.array_equal(blank.update(pa.array(values, mask=nulls))._table, weighed._table)


def test_loaded_count_min_groups_change_apart_from_their_copies():
    """Loaded listings share one array, until they change."""
    random = np.random.default_rng(4)
    values, keys = random.integers(0, 10**6, 3000), random.zipf(1.5, 3000) % 50
    built = mg.Grouped(mg.CountMin(500, 3)).update(values, values % 300, by=keys)
    loaded = mg.deserialize(built.serialize())
    assert loaded.nbytes > len(built.serialize())
    copy = loaded.copy()
    assert loaded.update(values[:99], by=keys[:99]) == built.copy().update(
        values[:99], by=keys[:99]
    )
    del loaded
    assert copy == built


def test_a_group_of_many_repeats_stays_small():
    grouped = mg.Grouped(mg.CountMin()).update(np.arange(40_000) % 3, by=np.arange(40_000) % 4)
    assert grouped.nbytes < 10_000


def long_items_and_hashes():
    items = [f"a long string, number {number}" for number in range(300_000)]
    return np.array(items), hash_keys(Keys.of_objects(items), 0).astype(np.uint32)


def short_items_and_hashes():
    """The hashes are those of `hash_token`."""
    items = np.random.default_rng(0).integers(0, 2**63, 300_000)
    head = items.view(np.uint64) * 0xBF58476D1CE4E5B9
    tail = Kind.INT.value << 48 | 8 << 56
    return items, ((head << 32 | head >> 32) ^ tail) * 0x9E3779B97F4A7C15 >> 32


@pytest.mark.parametrize("make", [short_items_and_hashes, long_items_and_hashes])
def test_misra_gries_keeps_items_with_one_hash_apart(make):
    """Only 32 bits of a hash find a counter, so among these items a few pairs collide."""
    items, hashes = make()
    order = np.argsort(hashes)
    firsts = np.flatnonzero(np.diff(hashes[order]) == 0)
    twins = items[order[np.column_stack([firsts, firsts + 1]).ravel()]]
    assert len(twins) >= 4
    stream = np.random.default_rng(3).choice(twins, 3000).tolist()
    exact = Counter(stream)
    whole = mg.MisraGries().update(stream)
    assert {hitter.item: hitter.estimate for hitter in whole.top(None)} == exact
    assert whole.estimate(list(exact)).tolist() == list(exact.values())
    assert whole == mg.MisraGries().update(stream[:500]) + mg.MisraGries().update(stream[500:])
    assert whole == mg.deserialize(whole.serialize())
    singles = (mg.MisraGries().add(item, count) for item, count in exact.items())
    assert whole.top(None) == mg.merge(singles).top(None)


def test_the_short_ways_leave_an_unsettled_summary_to_the_general_way():
    sketch = mg.MisraGries(5).update(["a"] * 200)
    sketch._fold(Block(KeyColumn(Keys.of_objects(list(range(100))))))
    assert sketch.update(list(range(100, 150))).top() == [("a", 200, 200, 200)]


@pytest.mark.parametrize("item", [-(2**63), -1, 0, 2**63 - 1, 2**63, 2**64 - 1])
def test_recovery_divides_by_any_weight(item):
    for weight in (1, -1, 6, 2**62, -(2**62), 2**63 - 1, 1 - 2**63):
        assert mg.SparseRecovery(1).add(item, weight).recover() == {item: weight}
    lowest = mg.SparseRecovery(1).update([item, item], [-(2**62), -(2**62)])
    assert lowest.recover() == {item: -(2**63)}
