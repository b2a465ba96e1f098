"""What all sketches share: failures, merges, streams and memory."""

import itertools
import tracemalloc

import numpy as np
import pyarrow as pa
import pytest
from support import EXPORTED, filled, python, refused, template

import mergeable as mg
from mergeable.ingest.batches import BLOCK_ROWS
from mergeable.testing.inputs import example_data

WEIGHTED = [mg.KMV, mg.CountMin, mg.MisraGries, mg.Reservoir]
MERGING = [cls for cls in EXPORTED if template(cls).merge_kind != "sequential"]


@pytest.mark.parametrize("cls", WEIGHTED)
@pytest.mark.parametrize(
    ("weights", "error", "message"),
    [
        ([1], ValueError, "length"),
        (lambda: iter([1]), ValueError, "shorter"),
        (lambda: iter([1, 1, 1]), ValueError, "longer"),
        ([1, np.inf], ValueError, "finite"),
        ([1, "2"], TypeError, "str"),
        (2, TypeError, "each value"),
    ],
)
def test_bad_weights(cls, weights, error, message):
    sketch = cls().add("a")
    with refused(sketch, error, message):
        sketch.update(["a", "b"], weights() if callable(weights) else weights)


@pytest.mark.parametrize("cls", [mg.KMV, mg.MisraGries, mg.Reservoir])
def test_negative_weights(cls):
    with refused(sketch := cls().add("a"), ValueError, "negative"):
        sketch.add("a", -1)


@pytest.mark.parametrize("cls", [mg.CountMin, mg.MisraGries])
def test_integer_counters(cls):
    sketch = cls().update(["a", "b", "c"], [2.0, 2**53 + 1, True])
    assert sketch.estimate(["a", "b", "c"]).tolist() == [2, 2**53 + 1, 1]
    with refused(sketch, ValueError, "whole"):
        sketch.add("a", 0.5)
    with refused(sketch, OverflowError):
        sketch.add("a", 2**63)
    assert cls(dtype="float64").add("a", 0.5).estimate("a") == 0.5


@pytest.mark.parametrize("cls", [mg.CountMin, mg.MisraGries])
def test_counters_never_wrap(cls):
    assert (cls().add("a", 2**31) + cls().add("a", 2**31)).estimate("a") == 2**32
    a, b = cls().add("a", 2**62), cls().add("a", 2**62)
    with refused(a, OverflowError):
        a.merge(b)
    assert a == b
    with refused(a, OverflowError):
        a.update(["a"] * 4, [2**62] * 4)
    assert a.add("a", 2**62 - 1).estimate("a") == 2**63 - 1
    with refused(real := cls(dtype="float64").add("a", 1e308), OverflowError):
        real.add("a", 1e308)


@pytest.mark.parametrize(
    ("make", "error", "name"),
    [
        (lambda: mg.KMV(1), ValueError, "k"),
        (lambda: mg.KMV(2.5), TypeError, "k"),
        (lambda: mg.KMV(seed=-1), ValueError, "seed"),
        (lambda: mg.KMV().bounds(1.5), ValueError, "confidence"),
        (lambda: mg.CountMin(width=0), ValueError, "width"),
        (lambda: mg.CountMin(dtype="int32"), ValueError, "dtype"),
        (lambda: mg.CountMin.from_error(0, 0.1), ValueError, "epsilon"),
        (lambda: mg.MisraGries(True), TypeError, "k"),
        (lambda: mg.Reservoir(0), ValueError, "k"),
        (lambda: mg.merge([]), ValueError, "at least one"),
    ],
)
def test_bad_parameters(make, error, name):
    with pytest.raises(error, match=name) as caught:
        make()
    assert isinstance(caught.value, mg.SketchError)


@pytest.mark.parametrize(
    ("a", "b", "name"),
    [
        (mg.KMV(seed=1), mg.KMV(seed=2), "seed"),
        (mg.CountMin(seed=1), mg.CountMin(seed=2), "seed"),
        (mg.CountMin(8), mg.CountMin(9), "width"),
        (mg.MisraGries(), mg.MisraGries(dtype="float64"), "dtype"),
        (mg.SparseRecovery(8), mg.SparseRecovery(9), "k"),
        (mg.KMV(), mg.CountMin(), "type"),
    ],
)
def test_a_mismatch_is_named(a, b, name):
    with refused(a, mg.IncompatibleError, f"{name} differs"):
        a.merge(a.empty().add(1), b)


@pytest.mark.parametrize("cls", WEIGHTED)
def test_a_failure_in_a_later_block_undoes_the_earlier_ones(cls):
    sketch, many = cls().add("a"), list(range(BLOCK_ROWS + 5))
    with refused(sketch, TypeError):
        sketch.update([*many, object()])
    with refused(sketch, ValueError, "length"):
        sketch.update(iter(many), np.ones(len(many) + 1))


def test_what_a_failing_iterator_yielded_stays_in():
    def failing():
        yield from range(BLOCK_ROWS + 10)
        raise OSError("disk")

    sketch = mg.KMV()
    with pytest.raises(OSError, match="disk"):
        sketch.update(failing())
    assert sketch == mg.KMV().update(range(BLOCK_ROWS + 10))


@pytest.mark.parametrize("cls", WEIGHTED)
def test_block_boundaries_make_no_difference(cls):
    random = np.random.default_rng(0)
    values, weights = random.zipf(1.2, 300_000), random.integers(0, 5, 300_000)
    chunked = pa.chunked_array(np.array_split(values, 41))
    assert template(cls).update(chunked, iter(weights)) == template(cls).update(values, weights)


@pytest.mark.parametrize("cls", MERGING)
def test_tiny_states_merge_after_a_round_trip(cls):
    blank = template(cls)
    rows = example_data(blank) * 2
    for sizes in itertools.product([0, 1, 2, 1000], repeat=2):
        parts = [
            child.update(rows[:size]) for child, size in zip(blank.spawn(2), sizes, strict=True)
        ]
        a, b = (mg.deserialize(part.serialize()) for part in parts)
        assert (a + b).n == sum(sizes)
        assert a + b == parts[0] + parts[1]


def test_ways_to_merge():
    parts = [mg.CountMin().update(range(size)) for size in (1, 2, 3)]
    assert sum(parts) == mg.merge(iter(parts)) == parts[0].copy().merge(*parts[1:])
    assert [part.n for part in parts] == [1, 2, 3]
    assert parts[0].merge(parts[0]).estimate(0) == 2


def test_repr_has_parameters_and_the_answer():
    assert repr(mg.KMV(8).update([1, 2, None])).endswith(": n=2, nulls=1, 2 distinct>")
    assert all(cls.__name__ in repr(filled(cls)) for cls in EXPORTED)


def peak_megabytes(call):
    pool = pa.proxy_memory_pool(default := pa.default_memory_pool())
    pa.set_memory_pool(pool)
    tracemalloc.start()
    try:
        call()
        return (tracemalloc.get_traced_memory()[1] + pool.max_memory()) / 1e6
    finally:
        tracemalloc.stop()
        pa.set_memory_pool(default)


@pytest.mark.parametrize("cls", WEIGHTED)
def test_memory_does_not_grow_with_an_array(cls):
    values = np.broadcast_to(np.int64(7), 10**8)  # strided, so every block has to be copied
    cls().update(values[:100])
    assert peak_megabytes(lambda: cls().update(values)) < 64


def test_memory_does_not_grow_with_a_generator():
    code = """
import mergeable as mg
plan = mg.Bundle(a=mg.KMV(), b=mg.CountMin(), c=mg.MisraGries(), d=mg.Reservoir())
plan.copy().update(map(str, range(20_000)))
peak = lambda: int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
before = peak()
plan.update(f"user-{i}" for i in range(10**7))
print(plan.n, (peak() - before) // 1024)
"""
    rows, megabytes = map(int, python(code).split())
    assert rows == 10**7
    assert megabytes < 64


def test_importing_needs_neither_dask_nor_pandas():
    code = "import sys, mergeable; print({'dask', 'pandas'} & set(sys.modules))"
    assert python(code) == "set()"


@pytest.mark.parametrize(
    "blank", [mg.KMV(64), mg.HyperLogLog(6), mg.CountMin(9), mg.MisraGries(7), mg.KLL(8)], ids=repr
)
def test_many_adds_equal_as_many_updates_whenever_one_looks(blank):
    values = [*np.random.default_rng(0).zipf(1.3, 1500).tolist(), 0.5, float("nan"), 2.0, 3, 4]
    added, updated = blank.copy(), blank.copy()
    for place, value in enumerate(values):
        added.add(value)
        updated.update([value])
        if place == 400:
            assert blank + added == blank + updated
        if place == 900:
            assert (added.n, repr(added)) == (updated.n, repr(updated))
    assert added == updated


def test_add_raises_at_once():
    sketch = mg.CountMin().add(1, 2**63 - 3).add(1).add(1)
    with refused(sketch, OverflowError):
        sketch.add(1)
    with refused(times := mg.KLL().add(np.datetime64(0, "s")).add(float("nan")), TypeError):
        times.add(1.5)


def test_attributes_outlive_their_sketch_and_can_be_assigned():
    attributes = vars(mg.KLL(64).update([1.5, 2.5]))
    sketch = mg.KLL().add(9.5)
    sketch.__dict__ = attributes
    assert (sketch.add(3.5).k, sketch.n, sketch.max) == (64, 3, 3.5)


@pytest.mark.parametrize("make", [mg.HyperLogLog, mg.CountMin, mg.BloomFilter])
def test_one_value_goes_to_the_state_that_a_failed_update_restored(make):
    sketch = make().add(1).add(2)
    with pytest.raises(mg.SketchError):
        sketch.update([*range(300_000), object()])
    assert sketch.add(3) == make().update([1, 2, 3])
