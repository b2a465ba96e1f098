"""Value identity and the hash, against Python's == and the xxhash package."""

import math
import struct
from collections import Counter, OrderedDict, namedtuple
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from fractions import Fraction
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xxhash
from hypothesis import given
from hypothesis import strategies as st
from support import python, refused

import mergeable as mg
from mergeable.ingest.containers import open_source
from mergeable.values.hashing import hash_keys
from mergeable.values.identity import encode
from mergeable.values.kinds import Kind

scalars = st.one_of(
    st.integers(-5, 5),
    st.integers(-(2**70), 2**70),
    st.booleans(),
    st.floats(allow_nan=False),
    st.decimals(allow_nan=False, places=2),
    st.text(max_size=20),
    st.binary(max_size=20),
    st.datetimes(),
    st.datetimes(timezones=st.just(UTC)),
    st.dates(),
    st.times(),
    st.timedeltas(),
    st.uuids(),
)
anything = st.recursive(scalars, lambda inner: st.lists(inner | st.none(), max_size=3).map(tuple))


def keys_of(batch):
    return open_source(batch).read(10**9).keys()


def reference_hash(kind, payload, seed):
    kind_seed = xxhash.xxh3_64_intdigest(struct.pack("<QB", seed, kind))
    return xxhash.xxh3_64_intdigest(payload, kind_seed)


def documented_identity(value):
    """The table of values in docs/format.md, in exact arithmetic and apart from the package."""

    def signed(number):
        size = next(size for size in range(8, 999) if -(256**size) <= 2 * number < 256**size)
        return number.to_bytes(size, "little", signed=True)

    def nanoseconds(span):
        return signed((span.days * 86_400 + span.seconds) * 10**9 + span.microseconds * 1000)

    match value:
        case None:
            return 0, b""
        case str():
            return 5, value.encode("utf-8", "surrogatepass")
        case bytes():
            return 6, value
        case datetime():
            epoch = datetime(1970, 1, 1, tzinfo=value.tzinfo)
            return 8 if value.tzinfo else 7, nanoseconds(value - epoch)
        case date():
            return 9, signed((value - date(1970, 1, 1)).days)
        case timedelta():
            return 10, nanoseconds(value)
        case time():
            return 11, nanoseconds(datetime.combine(date.min, value) - datetime.min)
        case UUID():
            return 12, value.bytes
        case tuple():
            fields = map(documented_identity, value)
            return 13, b"".join(struct.pack("<BI", kind, len(data)) + data for kind, data in fields)
    if not math.isfinite(value):
        return (0, b"") if math.isnan(value) else (3, struct.pack("<d", value))
    number = Fraction(value)
    if number.denominator == 1 and -(2**63) <= number < 2**64:
        return 1 if number < 2**63 else 2, (int(number) % 2**64).to_bytes(8, "little")
    if Fraction(float(number)) == number:
        return 3, struct.pack("<d", number)
    exponent = next(e for e in range(99, -99, -1) if (number / Fraction(10) ** e).denominator == 1)
    return 4, signed(exponent) + signed(int(number / Fraction(10) ** exponent))


def counts(batch):
    return {hitter.item: hitter.estimate for hitter in mg.MisraGries().update(batch).top(None)}


@pytest.mark.parametrize("seed", [0, 1, 2**64 - 1])
@pytest.mark.parametrize("longest", [16, 2200])
def test_batch_hash_equals_xxhash_at_every_length(seed, longest):
    random = np.random.default_rng(0)
    lengths = [*range(longest + 1), *([4096, 4097, 100_000] if longest > 16 else [])]
    payloads = [random.bytes(length) for length in lengths]
    expected = [reference_hash(6, payload, seed) for payload in payloads]
    for kind in (pa.binary(), pa.large_binary()):
        assert hash_keys(keys_of(pa.array(payloads, kind)), seed).tolist() == expected


def test_integer_hash_equals_xxhash():
    numbers = np.random.default_rng(0).integers(-(2**63), 2**63, 1000)
    expected = [reference_hash(1, number.tobytes(), 7) for number in numbers]
    assert hash_keys(keys_of(numbers), 7).tolist() == expected


@given(st.lists(anything, min_size=1, max_size=30))
def test_items_are_equal_as_python_says_and_come_back(items):
    assert counts(items) == {item: items.count(item) for item in items}
    expected = [reference_hash(*documented_identity(item), 3) for item in items]
    assert hash_keys(keys_of(items), 3).tolist() == expected
    sketch = mg.MisraGries().update(items)
    assert mg.deserialize(sketch.serialize()).top(None) == sketch.top(None)


@given(st.lists(anything, min_size=1, max_size=30))
def test_sampled_values_keep_their_type(items):
    sample = mg.deserialize(mg.Reservoir().update(items).serialize()).sample()
    assert Counter(zip(map(type, sample), sample, strict=True)) == Counter(
        zip(map(type, items), items, strict=True)
    )


ARROW_TYPES = [
    (st.integers(-128, 127), pa.int8()),
    (st.integers(0, 2**64 - 1), pa.uint64()),
    (st.floats(), pa.float64()),
    (st.floats(width=32), pa.float32()),
    (st.booleans(), pa.bool_()),
    (st.text(), pa.string()),
    (st.text(), pa.string_view()),
    (st.binary(min_size=3, max_size=3), pa.binary(3)),
    (st.decimals(-100, 100, places=3), pa.decimal128(10, 3)),
    (st.integers(-999, 999).map(lambda n: Decimal(n) / 8), pa.decimal128(20, 9)),
    (st.decimals(-(10**25), 10**25, places=2), pa.decimal256(40, 2)),
    (st.datetimes(), pa.timestamp("us")),
    (st.datetimes(timezones=st.just(UTC)), pa.timestamp("us", "UTC")),
    (st.dates(), pa.date32()),
    (st.dates(), pa.date64()),
    (st.times(), pa.time64("ns")),
    (st.timedeltas(timedelta(-(10**6)), timedelta(10**6)), pa.duration("us")),
]


@pytest.mark.parametrize(("strategy", "kind"), ARROW_TYPES, ids=[str(t) for _, t in ARROW_TYPES])
@given(data=st.data())
def test_arrow_columns_have_the_documented_identities(strategy, kind, data):
    items = data.draw(st.lists(strategy | st.none(), min_size=2, max_size=12))
    assert keys_of(pa.array(items, kind)[1:]).pairs() == list(map(documented_identity, items[1:]))


NOON = datetime(2020, 6, 1, 12)
SAME = [
    [Kind.INT, 1],
    [1, 1.0, True, np.int8(1), np.float32(1), np.bool_(True), Decimal("1.0")],
    [0.0, -0.0, Decimal("-0")],
    [2**63, 2.0**63, np.uint64(2**63)],
    [2**80, 2.0**80, Decimal(2**80)],
    [10**30, Decimal("1e30")],
    [0.5, Decimal("0.50")],
    [NOON, pd.Timestamp(NOON), np.datetime64(NOON, "h"), np.datetime64(NOON, "ns")],
    [NOON.replace(tzinfo=UTC), pd.Timestamp("2020-06-01 14:00", tz="Europe/Paris")],
    [timedelta(days=1), pd.Timedelta("24h"), np.timedelta64(1, "D")],
    [(1, "a", None), (1.0, "a", float("nan"))],
]


@pytest.mark.parametrize("forms", SAME, ids=lambda forms: repr(forms[0]))
def test_forms_of_one_value_are_one_item(forms):
    assert mg.KMV().update(forms).estimate() == mg.KMV().update(forms * 9).estimate() == 1


def test_near_misses_are_different_items():
    items = [2**53, 2**53 + 1, np.uint64(2**64 - 1), -1, "1", b"1", 1, (1,), ((1,),), "", b"", ()]
    items += [0.1, Decimal("0.1"), "é", "e\u0301", "\udc80", ("a", "b"), ("ab", ""), 0, time()]
    items += [datetime(1970, 1, 1), datetime(1970, 1, 1, tzinfo=UTC), date(1970, 1, 1)]
    items += [timedelta(), UUID(int=0), bytes(16), Decimal("1e999999999")]
    assert mg.KMV().update(items).estimate() == len(items)
    assert list(mg.MisraGries().update(items * 9).estimate(items)) == [9] * len(items)


def test_dtype_does_not_change_identity():
    both = mg.KMV().update(np.array([1, 2])) + mg.KMV().update(np.array([1.0, 2.0]))
    assert both.estimate() == 2


def test_time_units_do_not_change_identity():
    sketch = mg.KMV()
    for unit in ("s", "ms", "ns"):
        sketch.update(np.array([NOON], f"M8[{unit}]")).update(pa.array([NOON], pa.timestamp(unit)))
    assert sketch.estimate() == 1
    far = datetime(9999, 12, 31)
    assert counts(np.array([far, far, NOON, "NaT"], "M8[s]")) == {far: 2, NOON: 1}


def test_the_process_does_not_change_identity():
    code = "import mergeable as mg; print(mg.CountMin().add('x').serialize().hex())"
    a, b = (mg.deserialize(bytes.fromhex(python(code, PYTHONHASHSEED=s))) for s in "12")
    assert a == b
    assert (a + b).estimate("x") == 2


@pytest.mark.parametrize("cls", [mg.KMV, mg.CountMin, mg.MisraGries, mg.Reservoir])
@pytest.mark.parametrize("repeats", [1, 10])
def test_nulls_are_skipped_and_counted(cls, repeats):
    nulls = [None, float("nan"), pd.NA, pd.NaT, np.datetime64("NaT"), Decimal("NaN")]
    sketch = cls().update(["x", "", *nulls] * repeats).update(["y", "z"], [None, np.nan])
    assert (sketch.n, sketch.nulls) == (2 * repeats, 6 * repeats + 2)


@pytest.mark.parametrize(
    "batch",
    [
        np.ma.array([1, 2, 9, 2], mask=[0, 0, 1, 0]),
        np.array([1, 2, np.nan, 2], ">f4"),
        pd.Series([1, 2, None, 2], dtype="Int8"),
        pd.Series([1, 2, None, 2], dtype="Float64"),
        pd.Series([1, 2, None, 2], dtype="category"),
        pd.Series([1, 2, None, 2], dtype="Sparse[float64]"),
        pd.Index([1, 2, None, 2]),
        pd.array([1, 2, None, 2]),
        pl.Series([1, 2, None, 2]),
        pa.chunked_array([[1], [], [2, None, 2]], pa.int16()),
        pa.DictionaryArray.from_arrays([0, 2, 1, 2], [1, None, 2, 7]),
        pa.RunEndEncodedArray.from_arrays([2, 3, 4, 5], [1, 2, None, 2])[1:],
    ],
    ids=lambda batch: type(batch).__name__,
)
def test_containers_with_nulls(batch):
    assert counts(batch) == {1: 1, 2: 2}
    assert mg.KMV().update(batch) == mg.KMV().update([1, 2, None, 2])
    assert sorted(mg.Reservoir().update(batch).sample()) == [1, 2, 2]


ROWS = {"a": [1, 2, 1], "b": ["x", None, "x"]}


@pytest.mark.parametrize(
    "table",
    [
        lambda: ROWS,
        lambda: pd.DataFrame(ROWS),
        lambda: pd.DataFrame(ROWS).astype("category"),
        lambda: pd.MultiIndex.from_frame(pd.DataFrame(ROWS)),
        lambda: pd.DataFrame(ROWS).to_records(index=False),
        lambda: pd.DataFrame(ROWS).to_numpy(),
        lambda: pa.table(ROWS),
        lambda: pa.table(ROWS).to_reader(2),
        lambda: pa.table(ROWS).to_struct_array(),
        lambda: pl.DataFrame(ROWS),
        lambda: zip(*ROWS.values(), strict=True),
    ],
)
def test_tables_are_batches_of_rows(table):
    assert counts(table()) == {(1, "x"): 2, (2, None): 1}


def test_polars_columns_that_arrow_has_no_type_for():
    frame = pl.DataFrame(
        [pl.Series("o", [UUID(int=1)] * 2, pl.Object), pl.Series("i", [2**70] * 2, pl.Int128)]
    )
    assert counts(frame) == {(UUID(int=1), 2**70): 2}


def test_dictionaries_that_do_not_unify():
    chunks = [pa.array(pd.Categorical(np.arange(100) + shift)) for shift in (0, 90)]
    assert mg.KMV().update(pa.chunked_array(chunks)).estimate() == 190


def test_items_come_back_as_they_were_given():
    paris = NOON.replace(tzinfo=ZoneInfo("Europe/Paris"))
    offset = NOON.replace(tzinfo=timezone(timedelta(hours=-3, minutes=-30)))
    nanosecond = pd.Timestamp("2020-01-01 00:00:00.000000001")
    for item in [True, 2.0, 2**70, 10**30, Decimal(3), (False, 1.0, 1), paris, offset, nanosecond]:
        for batch in ([item], [item] * 20):
            assert repr(mg.MisraGries().update(batch).top()[0].item) == repr(item)
    assert repr(next(iter(counts(pd.Series([paris]))))) == repr(paris)


@pytest.mark.parametrize("cls", [mg.KMV, mg.CountMin, mg.MisraGries, mg.Reservoir])
@pytest.mark.parametrize(
    ("batch", "name"),
    [
        ([1, {2}], "set"),
        ([(1, object())] * 20, "object"),
        (np.array([1j]), "complex128"),
        ("abc", "add"),
        (b"abc", "add"),
        (5, "add"),
        ({"a": 1}, "add"),
    ],
)
def test_other_types_are_named(cls, batch, name):
    sketch = cls().add(1)
    with refused(sketch, TypeError, name):
        sketch.update(batch)


PERIODS = pd.PeriodIndex(["2024-01", "1969-12", None, "2024-01"], freq="M")
BINS = pd.IntervalIndex.from_tuples([(0, 1), (0, 2.5), None, (0, 1)])


@pytest.mark.parametrize("index", [PERIODS, BINS], ids=["periods", "intervals"])
def test_pandas_ranges_are_the_same_in_every_container(index):
    expected = {index[0]: 2, index[1]: 1}
    series = pd.Series(index)
    for batch in (index, series, series.astype("category"), series.tolist(), pa.array(series)):
        assert counts(batch) == expected
        assert mg.KMV().update(batch) == mg.KMV().update(list(index))


def test_compound_values_that_look_alike_differ():
    month = pd.Period("2024-01", "M")
    values = [month, month.ordinal, month.asfreq("D", "start"), month.start_time, [0, 1], (0, 1)]
    values += [[1, 0], [[0, 1]], [], (), pd.Interval(0, 1), pd.Interval(0, 1, "left")]
    assert mg.KMV().update(pd.Series([*values, (0, 1, "right")])).estimate() == len(values) + 1


def test_compound_hashes_follow_the_documented_payloads():
    def fields(*values):
        pairs = map(encode, values)
        return b"".join(struct.pack("<BI", kind, len(data)) + data for kind, data in pairs)

    payloads = [
        (pd.Period("1970-03", "M"), 14, b"M\0" + (2**63 + 2).to_bytes(8, "big")),
        (pd.Interval(0, 2.5), 15, fields(0, 2.5, "right")),
        ([1, "a"], 16, fields(1, "a")),
    ]
    for value, kind, payload in payloads:
        assert hash_keys(keys_of(pd.Series([value])), 7).item() == reference_hash(kind, payload, 7)


def test_dicts_at_one_position_must_have_the_same_keys():
    assert mg.KMV().update([({"a": 1}, {"b": 1}), ({"a": 2}, None)]).n == 2
    rows = [(0, {"a": 1}), (0, {"b": 1})]
    for batch in ([{"a": 1}, {"b": 1}], [[{"a": 1}, {"b": 1}]], rows * 5):
        with pytest.raises(ValueError, match="same keys"):
            mg.KMV().update(batch)
        assert mg.Reservoir().update(batch).n == len(batch)


A, B = {"a": 1}, {"b": 2}
Event = namedtuple("Event", "time details")


@pytest.mark.parametrize(
    "batch",
    [
        [(1, A), (1, B)] * 4,
        [(1, A), (1, B), None] * 3,
        [Event(1, A), Event(1, B)],
        [{"x": A}, {"x": B}],
        [([A, B],), ([B, A],)],
        [[(A,)], [(B,)]],
        [(1, A), (1, B, 2)] * 5,
        [(A,), [B]] * 5,
        [A, OrderedDict(B)] * 5,
    ],
)
def test_dicts_that_make_no_column_may_have_other_keys(batch):
    assert mg.KMV().update(batch).estimate() == 2
    counts = mg.CountMin().add(batch[0])
    assert counts.estimate(batch[:2]).tolist() == [1, 0]


@pytest.mark.parametrize("batch", [[2, True] * 9, [True, 2] * 9, [2, True], [2, np.True_] * 9])
def test_a_bool_among_integers_comes_back_as_an_integer(batch):
    sketch = mg.MisraGries().update(batch) + mg.MisraGries().update([False])
    assert sorted(repr(hitter.item) for hitter in sketch.top(3)) == ["0", "1", "2"]


def test_a_value_that_holds_itself_is_refused():
    loop = []
    loop.append(loop)
    array = np.empty((), object)
    array[()] = [array]
    for value in (loop, array):
        with pytest.raises(ValueError, match="nested more than 32 deep"):
            mg.KMV().update([value])


@pytest.mark.parametrize("blank", [mg.KLL(seed=0), mg.DDSketch()], ids=repr)
@pytest.mark.parametrize("batch", [[1.0, None, 2.0], [None, 1.5, 2.0], [1.0, math.nan]], ids=str)
def test_floats_with_a_null_are_the_same_by_the_short_way(blank, batch):
    assert blank.empty().update(batch).serialize() == blank.empty().update(iter(batch)).serialize()


def test_a_masked_scalar_is_a_null():
    for blank in (mg.KMV(), mg.KLL(), mg.Reservoir()):
        assert blank.update([np.ma.masked, 1]).nulls == 1
    with refused(blank, TypeError, "masked"):
        blank.update([(np.ma.masked, 1)])


def test_numpy_and_plain_values_need_neither_pandas_nor_arrow():
    code = """
import datetime, decimal, sys
import numpy as np
import mergeable as mg

batches = [np.arange(5000.0), np.arange(5).astype("M8[s]"), ["a", None] * 999, {"a": [1]}]
batches += [[(1, b"a"), decimal.Decimal("0.1"), datetime.date.max], range(9), np.eye(2)]
for batch in batches:
    mg.deserialize(mg.MisraGries().update(batch).serialize()).top()
mg.KMV().on(explode=True).update([[1, 2], []])
print(sorted({"pandas", "pyarrow"} & set(sys.modules)))
"""
    assert python(code).strip() == "[]"
