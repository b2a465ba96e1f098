"""`Moments` against exact arithmetic, pandas and NumPy."""

import math
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from support import edited, merge_randomly, python, refused, split_randomly

import mergeable as mg
from mergeable import tables
from mergeable.testing import check_sketch

RANDOM = np.random.default_rng(0)
SMALL = RANDOM.integers(-500, 500, 600)
NUMBERS = {
    "int8": SMALL.astype(np.int8),
    "booleans": SMALL > 100,
    "near the top of int64": 2**63 - 501 + SMALL,
    "near the bottom of int64": -(2**63) + 500 + SMALL,
    "all of int64": RANDOM.integers(-(2**63), 2**63, 600),
    "uint64": np.uint64(2**64 - 1000) + (SMALL + 500).astype(np.uint64),
    "long integers": [-(10**25) + x for x in SMALL.tolist()],
    "float32": RANDOM.normal(size=600).astype(np.float32),
    "floats at 1e9": 1e9 + RANDOM.normal(size=600),
    "floats at 1e15": 1e15 + RANDOM.normal(size=600),
    "sorted floats at 1e9": np.sort(1e9 + RANDOM.normal(size=600) / 1000),
    "floats that cancel": np.tile([1e15, 0.1, -1e15], 200),
    "decimals of many scales": [Decimal(x).scaleb(-(x % 9)) for x in SMALL.tolist()],
    "Arrow's decimals": pa.array([Decimal(10**11 + x) / 100 for x in SMALL.tolist()]),
    "Arrow's long decimals": pa.array([Decimal(10**24 + x) / 10**6 for x in SMALL.tolist()]),
}
WEIGHTS = {
    "no weights": None,
    "counts": RANDOM.integers(0, 10**12, 600),
    "reals": RANDOM.lognormal(0, 2, 600),
}


def as_list(values):
    return values.to_pylist() if isinstance(values, pa.Array) else np.array(values).tolist()


def require_exact_answers(sketch, values, weights):
    weights = [1] * len(values) if weights is None else weights.tolist()
    pairs = [(Fraction(x), Fraction(w)) for x, w in zip(values, weights, strict=True) if w]
    count = sum(w for _, w in pairs)
    total = sum(x * w for x, w in pairs)
    squares = sum(w * (x - total / count) ** 2 for x, w in pairs)
    is_rounded = float in (type(values[0]), type(weights[0]))
    assert isinstance(sketch.sum, float) == is_rounded
    slack = 1e-30 * sum(abs(x) * w for x, w in pairs)  # This shows only where the terms cancel.
    assert abs(sketch.sum - float(total)) <= slack if is_rounded else sketch.sum == total
    assert sketch.count == type(weights[0])(count)
    assert sketch.mean == pytest.approx(float(total / count), rel=3e-16, abs=slack / count)
    assert (sketch.min, sketch.max) == (min(pairs)[0], max(pairs)[0])
    assert sketch.variance(0) == pytest.approx(float(squares / count), rel=1e-10, abs=0)
    assert sketch.std() == pytest.approx(math.sqrt(squares / (count - 1)), rel=1e-10, abs=0)


@pytest.mark.parametrize("weights", WEIGHTS.values(), ids=WEIGHTS)
@pytest.mark.parametrize("values", NUMBERS.values(), ids=NUMBERS)
def test_every_route_gives_the_exact_answers(values, weights):
    def sketch_of(rows):
        some = slice(rows[0], rows[-1] + 1) if len(rows) else slice(0)
        return mg.Moments().update(values[some], None if weights is None else weights[some])

    random = np.random.default_rng(1)
    plain = as_list(values)
    parts = map(sketch_of, split_randomly(np.arange(600), 40, random))
    merged = mg.deserialize(merge_randomly(parts, random).serialize())
    require_exact_answers(merged, plain, weights)

    rows = {"x": values, "k": random.integers(0, 150, 600)}
    rows |= {} if weights is None else {"w": weights}
    plan = mg.Moments().on("x", weights=None if weights is None else "w")
    (cell,) = tables.rollup(tables.aggregate(rows, plan, "k"))["sketch"].to_pylist()
    require_exact_answers(mg.deserialize(cell), plain, weights)
    require_exact_answers(sketch_of(range(600)), plain, weights)


def test_adding_one_at_a_time_stays_accurate():
    values = NUMBERS["floats at 1e9"].tolist()
    weights = SMALL + 501
    sketch = mg.Moments()
    for value, weight in zip(values, weights.tolist(), strict=True):
        sketch.add(value, weight)
    require_exact_answers(sketch, values, weights)


def test_integers_beside_floats_are_summed_exactly():
    parts = [[2**62 + 1] * 9, [0.001], [Decimal("0.10")], [-(2**62)] * 9]
    expected = float(9 + Fraction(0.001) + Fraction(1, 10))
    assert mg.merge(mg.Moments().update(part) for part in parts).sum == expected
    assert mg.Moments().update([x for part in parts for x in part]).sum == expected


def test_a_sum_of_decimals_has_the_most_places():
    cents = pa.array([Decimal(1), None], pa.decimal128(9, 2))
    total = mg.Moments().update(cents) + mg.Moments().update([2])
    assert (str(total.sum), str(total.max)) == ("3.00", "2.00")
    widest = pa.array([Decimal("9" * 37)] * 2, pa.decimal128(38, 0))
    finest = pa.array([Decimal("1e-38")], pa.decimal128(38, 38))
    total = mg.Moments().update(widest) + mg.Moments().update(finest)
    assert total.sum == 2 * (10**37 - 1) + Fraction(1, 10**38)


@pytest.mark.parametrize(
    ("parts", "weight"),
    [
        ([[10**80]], 1),
        ([[10**70]], 10**18),
        ([[Decimal(f"{10**70}e-9"), Decimal(1)]], 10**18),
        ([[9 * 10**74] * 20], 1),
        ([[10**60], [Decimal("1e-30")]], 1),
    ],
)
def test_too_many_digits_become_floats(parts, weight):
    sketch = mg.merge(mg.Moments().update(part, [weight] * len(part)) for part in parts)
    total = mg.deserialize(sketch.serialize()).sum
    assert sketch.max == pytest.approx(float(max(map(max, parts))), rel=1e-15)
    assert type(total) is float
    exact = sum(Fraction(value) for part in parts for value in part) * weight
    assert total == pytest.approx(float(exact), rel=1e-15)


def test_equal_values_have_no_variance():
    for value in 0.1, Decimal("0.1"), 10**18 + 1:
        parts = [mg.Moments().update([value] * size, [0.3] * size) for size in (3, 7, 11)]
        assert (mg.merge(parts).variance(), mg.merge(parts).mean) == (0, float(value))


@pytest.mark.parametrize("values", [[1, math.inf], [-math.inf, 2, math.inf], [math.inf] * 2])
def test_infinities_are_as_in_numpy(values):
    with np.errstate(invalid="ignore"):
        expected = [function(values) for function in (np.sum, np.mean, np.var, np.min, np.max)]
    for sketch in mg.Moments().update(values), mg.merge(map(lone, values)):
        sketch = mg.deserialize(sketch.serialize())
        found = [sketch.sum, sketch.mean, sketch.variance(0), sketch.min, sketch.max]
        np.testing.assert_array_equal(found, expected)


def lone(value):
    return mg.Moments().add(value)


def test_too_few_values():
    for empty in mg.Moments(), mg.Moments().update([None, 5], [1, 0]):
        assert (empty.count, empty.sum) == (0, 0)
        assert np.isnan([empty.mean, empty.variance(0), empty.std(), empty.min, empty.max]).all()
        assert (empty + lone(timedelta(1))).sum == timedelta(1)
    assert math.isnan(lone(3).variance()) and lone(3).variance(0) == 0


def test_a_weight_is_so_many_repeats():
    weighted = mg.Moments().update([1, 5, 9], [2, 3, 0])
    assert (weighted.n, weighted.count, weighted.max) == (3, 5, 5)
    assert weighted.variance() == pytest.approx(np.var([1, 1, 5, 5, 5], ddof=1))
    assert mg.Moments().update([1, 1], [2**62, 2**62]).sum == 2**63


@pytest.mark.parametrize("unit", ["s", "us", "ns"])
@pytest.mark.parametrize("kind", ["durations", "timestamps", "instants"])
def test_times_are_as_in_pandas(kind, unit):
    values = pd.Series((SMALL * 10**6 + 1).astype(f"m8[{unit}]"))
    if kind != "durations":
        values += pd.Timestamp("2024-03-31", tz="Europe/Paris" if kind == "instants" else None)
    sketch = mg.Moments().update(values[:99]) + mg.Moments().update(values[99:])
    assert (sketch.min, sketch.max) == (values.min(), values.max())
    assert str(getattr(sketch.min, "tzinfo", None)) == str(getattr(values.dtype, "tz", None))
    slack = pd.Timedelta(1, "s" if unit == "s" else "us")
    assert abs(sketch.mean - values.mean()) <= slack
    assert abs(sketch.std() - values.std()) <= slack
    with refused(sketch, TypeError, "ask for their std"):
        sketch.variance()
    if kind == "durations":
        assert sketch.sum == values.sum()
    else:
        with refused(sketch, TypeError, "have no sum"):
            repr(sketch.sum)


def test_other_times():
    days = mg.Moments().update([date(2024, 1, 1), date(2024, 1, 2)])
    assert (days.max, days.mean) == (date(2024, 1, 2), datetime(2024, 1, 1, 12))
    assert days.std(0) == timedelta(hours=12)
    assert mg.Moments().update([time(1), time(2)]).mean == time(1, 30)
    far = lone(datetime(9999, 1, 1)) + lone(pd.Timestamp(1001))
    assert (far.min, far.max) == (pd.Timestamp(1001), datetime(9999, 1, 1))
    assert lone(pd.Timestamp.max).max == pd.Timestamp.max
    assert mg.Moments().add(timedelta(365, 0, 1), 1000).sum == timedelta(365_000, 0, 1000)


def test_bad_input_changes_nothing():
    sketch = mg.Moments().update([1.5], [1e308])
    for error, match, values, weights in [
        (TypeError, "must be numbers", ["a"], None),
        (TypeError, "numbers together with durations", [timedelta(1)], None),
        (ValueError, "negative", [1], [-1]),
        (OverflowError, "total weight", [1], [1e308]),
    ]:
        with refused(sketch, error, match):
            sketch.update(values, weights)
    with refused(sketch, OverflowError, "total weight"):
        sketch.merge(sketch.copy())
    with refused(sketch, mg.IncompatibleError, "numbers together with dates"):
        sketch.merge(lone(date.min))
    with refused(sketch, ValueError, "ddof"):
        sketch.std(-1)


@pytest.mark.parametrize(
    "change",
    [
        {"form": np.array([8])},
        {"places": np.array([2])},
        {"weight": np.array([-2.0])},
        {"weight": np.array([2.5])},
        {"weight": None},
        {"squares": np.array([-1.0])},
        {"min": np.array([100])},
        {"rounded": np.array([1.0])},
        {"upper": {"sizes": np.array([1]), "values": np.array([1])}},
        {"scales": {"tags": [{"kind": 0}]}},
        {"scales": {"tags": [{"kind": 5}]}},
    ],
    ids=str,
)
def test_an_inconsistent_state_is_refused(change):
    data = edited(mg.Moments().update([1, 2]), lambda doc: doc["state"]["columns"].update(change))
    with pytest.raises(mg.FormatError):
        mg.deserialize(data)


@pytest.mark.parametrize(
    "values",
    [*map(as_list, NUMBERS.values()), [timedelta(seconds=x) for x in SMALL.tolist()]],
    ids=[*NUMBERS, "durations"],
)
def test_the_laws(values):
    check_sketch(mg.Moments(), [*values[:60], None])


def test_plain_values_load_no_other_library():
    code = """
import sys, decimal, numpy, mergeable as mg
total = mg.Moments().update(numpy.arange(5000)).update([decimal.Decimal("0.5"), 2**70, None])
print(total.sum, total.std() > 0, {"pandas", "pyarrow", "dask"} & set(sys.modules))
"""
    assert python(code) == f"{2**70 + 4999 * 2500}.5 True set()"
