"""Columns that are hashed where they lie, against `xxhash` and the definition of an identity."""

import os
import subprocess
import sys
from collections import Counter
from decimal import Decimal
from itertools import cycle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xxhash

import mergeable as mg
from mergeable.ingest.batches import query_column
from mergeable.values import identity, scalars
from mergeable.values.hashing import OPEN, Sieve, hash_keys, sift
from mergeable.values.kinds import Kind

SIZE = 700
RANDOM = np.random.default_rng(0)
WORDS = RANDOM.integers(-(2**63), 2**63, SIZE) >> RANDOM.integers(0, 64, SIZE)
GAPS = RANDOM.random(SIZE) < 0.2


def strings(low, high):
    return [RANDOM.bytes(200).hex()[:length] for length in RANDOM.integers(low, high + 1, SIZE)]


def decimals(kind):
    digits = min(kind.precision, 18)
    numbers = np.fmod(WORDS, 10 ** (digits - 4)) * RANDOM.choice([1, 5, 10, 25, 625, 1000], SIZE)
    return pa.array([Decimal(int(n)).scaleb(-kind.scale) for n in numbers], kind)


def scattered_views(texts):
    """Neighbours are in different buffers."""
    halves = [pa.array(texts[first::2], pa.string_view()) for first in (0, 1)]
    order = np.argsort(np.concatenate([np.arange(0, SIZE, 2), np.arange(1, SIZE, 2)]))
    return pa.chunked_array(pl.from_arrow(pa.concat_arrays(halves)).gather(order)).chunk(0)


def wide_coefficients(scale):
    """Numbers around the ends of the integers, of the floats and of each length of payload."""
    factors = [1, 3, 2**53 - 1, 2**53 + 1, *map(abs, WORDS[:40].tolist())]
    powers = [2**a * 5**b for a in (0, 1, 11, 40, 63, 64, 70, 126) for b in (0, 1, 20, scale)]
    numbers = [factor * power for factor in factors for power in powers]
    numbers += [(2**bits + step) * 10**scale for bits in (63, 64) for step in (-1, 0, 1)]
    ends = [2**bits + step for bits in range(63, 127, 8) for step in (-1, 0, 1)]
    numbers = [n for n in numbers[::-1] if n < 10**38][:300]
    numbers = [sign * n for n in ends + numbers for sign in (1, -1)]
    numbers = (numbers + WORDS.tolist())[:SIZE]
    RANDOM.shuffle(numbers)
    return pa.array([Decimal(f"{n}e-{scale}") for n in numbers], pa.decimal128(38, scale))


def coefficients(scale):
    """The ends of int64, and multiples of each power of five and of ten."""
    ends = [0, 1, -1, 2**63 - 1, -(2**63), 5**27, -(5**27), 2**63 - 3, 2 - 2**63]
    factors = [base**power for base in (5, 10) for power in range(1, 19)]
    numbers = ends + [n - n % f for n, f in zip(map(abs, WORDS.tolist()), cycle(factors))]
    numbers[len(ends) :: 3] = [-n for n in numbers[len(ends) :: 3]]
    return pa.array([Decimal(n).scaleb(-scale) for n in numbers[:SIZE]], pa.decimal128(38, scale))


def binary_fractions(scale):
    """Most equal an integer or a float, and some have about as many bits as a float can hold."""
    ends = [sign * 2**bits + step for sign in (1, -1) for bits in (51, 53) for step in (-1, 0, 1)]
    numerators = (WORDS >> 10).tolist()
    numerators[5 : 5 + 50 * len(ends) : 50] = ends
    numbers = [n * 5**scale + (row % 4 == 0) for row, n in enumerate(numerators)]
    return pa.array([Decimal(n).scaleb(-scale) for n in numbers], pa.decimal128(38, scale))


INTEGERS = [f"{sign}{width}" for sign in "iu" for width in (1, 2, 4, 8)]
FLOATS = [0.0, -0.0, 1.5, np.nan, np.inf, -np.inf, 2.0**63, -(2.0**63), 2.0**64, 1e19, -1e19]
ARRAYS = {
    **{name: pa.array(WORDS.astype(name)) for name in INTEGERS},
    **{name: pa.array(np.append(FLOATS, WORDS[11:] / 4).astype(name)) for name in ("f4", "f8")},
    **{f"time[{unit}]": pa.array(WORDS, pa.timestamp(unit, "UTC")) for unit in ("s", "us", "ns")},
    "small floats": pa.array((WORDS >> 11) / 4 * 0.99999),
    "floats near 2^51": pa.array(np.resize([0.5, -0.5], SIZE) * (2**52 + 99 - np.arange(SIZE))),
    "near times": pa.array(WORDS >> 10, pa.timestamp("us", "UTC")),
    "duration": pa.array(WORDS, pa.duration("ms")),
    "date": pa.array((WORDS % 10**5).astype("i4"), pa.date32()),
    **{str(kind): decimals(kind) for kind in (pa.decimal128(18, 0), pa.decimal128(18, 2))},
    **{str(kind): decimals(kind) for kind in (pa.decimal256(40, 5), pa.decimal128(30, 27))},
    **{f"{a} to {b} bytes": pa.array(strings(a, b)) for a, b in [(0, 300), (36, 36), (10, 128)]},
    "0 to 15 bytes": pa.array(strings(0, 15)),
    **{f"{scale} places": coefficients(scale) for scale in (1, 3, 18, 27)},
    **{f"wide, {scale} places": wide_coefficients(scale) for scale in (0, 2, 18, 27)},
    **{f"binary, {scale} places": binary_fractions(scale) for scale in (1, 2, 4)},
    "decimal64": decimals(pa.decimal64(18, 3)),
    "every length": pa.array([RANDOM.bytes(length) for length in range(SIZE)]),
    "short views": pa.array(strings(0, 12), pa.string_view()),
    "long views": pa.array([RANDOM.bytes(length) for length in range(SIZE)], pa.binary_view()),
    "large binary": pa.array(strings(17, 70), pa.large_binary()),
    "views": pa.array(strings(0, 140), pa.string_view()),
    "scattered views": scattered_views(strings(5, 60)),
}


def with_gaps(array):
    """What was there stays under the nulls."""
    buffers = [pa.py_buffer(np.packbits(~GAPS, bitorder="little")), *array.buffers()[1:]]
    return pa.Array.from_buffers(array.type, len(array), buffers)


def kind_seed(seed, kind):
    return xxhash.xxh3_64_intdigest(seed.to_bytes(8, "little") + bytes([kind]))


def identities(array):
    if pa.types.is_timestamp(array.type) or pa.types.is_duration(array.type):
        kind = Kind.INSTANT if pa.types.is_timestamp(array.type) else Kind.DURATION
        scale = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}[array.type.unit]
        counts = array.cast(pa.int64()).drop_null().to_pylist()
        return [(kind, scalars.signed(count * scale)) for count in counts]
    return [pair for pair in map(identity.encode, array.to_pylist()) if pair[0]]


@pytest.mark.parametrize("name", ARRAYS)
@pytest.mark.parametrize("gaps", [False, True])
def test_hashes_are_xxhashs(name, gaps):
    whole = with_gaps(ARRAYS[name]) if gaps else ARRAYS[name]
    for array in (whole, whole[3:], whole[64:192], whole[69:140]):
        values = query_column(array)[0].in_place()
        expected = [
            xxhash.xxh3_64_intdigest(p, kind_seed(7, kind)) for kind, p in identities(array)
        ]
        assert values.hashes(7).tolist() == expected
        assert values.count_nulls() == len(array) - len(expected)


@pytest.mark.parametrize("row", [0, 63, 64, 127, 128, 129])
@pytest.mark.parametrize("dtype", ["f8", "f4", "M8[ns]", "M8[us]", "M8[D]", "m8[s]"])
def test_a_lone_nan_or_nat_is_a_null_wherever_it_lies(dtype, row):
    is_float = dtype[0] == "f"
    ends = [np.inf, -np.inf] if is_float else [2**63 - 1, 1 - 2**63]
    array = np.append(np.arange(128), ends).astype(dtype)
    array[row] = -np.nan if is_float else "NaT"
    counted_first, hashed_first = (query_column(array)[0].in_place() for _ in range(2))
    assert counted_first.count_nulls() == 1
    for values in (counted_first, hashed_first):
        assert len(set(values.hashes(0).tolist())) == len(values.hashes(0)) == 129
        assert values.count_nulls() == 1


@pytest.mark.parametrize("dtype", ["f8", "f4", "M8[ns]", "M8[us]", "zoned", "masked"])
@pytest.mark.parametrize(("different", "share"), [(50, 0.1), (10**6, 0), (10**6, 0.1), (5, 1)])
def test_a_long_columns_nans_and_nats_are_found_while_it_is_hashed(dtype, different, share):
    random = np.random.default_rng(5)
    gaps = random.random(300_001) < share
    numbers = random.integers(0, different, len(gaps))
    column = numbers.astype({"zoned": "M8[us]", "masked": "f8"}.get(dtype, dtype))
    column[gaps] = "NaN" if column.dtype.kind == "f" else "NaT"
    if dtype == "zoned":
        column = pd.Series(column).dt.tz_localize("UTC")
    elif dtype == "masked":
        column = np.ma.array(column, mask=numbers % 7 == 0)
        gaps |= column.mask
    marked = pa.array(numbers, mask=gaps)
    if dtype[0] in "Mz":
        marked = marked.cast(pa.array(column[:1]).type)
    for blank in (mg.HyperLogLog(10), mg.KMV(100)):
        sketch = blank.empty().update(column)
        assert sketch.nulls == gaps.sum()
        assert sketch.serialize() == blank.empty().update(marked).serialize()


def test_a_long_column_changes_no_counter_if_another_member_refuses_it():
    frame = pd.DataFrame({"x": np.arange(300_000) / 2, "w": 1})
    frame.loc[299_999, "w"] = -1
    both = mg.Bundle(a=mg.KMV().on("x"), b=mg.MisraGries().on("x", weights="w"))
    with pytest.raises(ValueError, match="weight"):
        both.update(frame)
    assert both == both.empty()


@pytest.mark.parametrize("dtype", ["i2", "i8", "u8", "f8", "M8[s]"])
def test_an_array_need_not_be_aligned(dtype):
    array = (WORDS >> 30).astype(dtype)
    shifted = np.frombuffer(b"-" + array.tobytes(), dtype, offset=1)
    assert mg.KMV().update(shifted) == mg.KMV().update(array)


@pytest.mark.parametrize("mask", [0, 2**20 - 1, 2**64 - 1])
@pytest.mark.parametrize("share", [0, 0.001, 0.1, 0.9])
def test_sifting_keeps_just_the_hashes_that_pass(mask, share):
    rows = np.arange(200_003)
    values = query_column(pa.array(rows, mask=rows % 1000 < 70))[0].in_place()
    sieve = Sieve(mask, round(share * (mask + 1)))
    kept = [h for piece in sift(values, 3, lambda: sieve, 11) for h in piece.tolist()]
    assert kept == [h for h in values.hashes(3).tolist() if h & mask < sieve.limit]


@pytest.mark.parametrize("name", ARRAYS)
def test_sifting_leaves_out_only_repeats(name):
    """Each value first lies under a null, and the last ones are rare."""
    picks = np.random.default_rng(4).integers(0, 150, 40_000)
    picks[-3000::10] = np.arange(300)
    if "views" in name:
        array = pa.chunked_array(pl.from_arrow(ARRAYS[name]).gather(picks)).chunk(0)
    else:
        array = ARRAYS[name].take(picks)
    valid = np.packbits(np.arange(len(picks)) % 5000 >= 1000, bitorder="little")
    array = pa.Array.from_buffers(
        array.type, len(array), [pa.py_buffer(valid), *array.buffers()[1:]]
    )
    values = query_column(array)[0].in_place()
    kept = [h for piece in sift(values, 3, lambda: OPEN, 0) for h in piece.tolist()]
    assert set(kept) == set(values.hashes(3).tolist())
    if name in ("i8", "f4", "u1", "short views", "decimal128(18, 2)", "0 to 15 bytes"):
        assert len(kept) < len(array) / 5


def test_short_strings_that_differ_only_in_length_are_not_repeats():
    items = [b"\0" * length for length in range(40)] + [b"a" * 15 + b"b", b"a" * 16]
    column = pa.array([b"x"] * 20_000 + items + [b"x"] * 20_000 + items[::-1])
    for kind in (pa.binary(), pa.large_binary(), pa.binary_view()):
        assert mg.KMV().update(column.cast(kind)).estimate() == len(items) + 1


@pytest.mark.parametrize("name", ARRAYS)
def test_the_styles_of_a_type_are_those_of_its_keys(name):
    column = query_column(with_gaps(ARRAYS[name]))[0]
    assert column.styles_of_type() == column.keys().styles


def test_other_processors_get_the_same_hashes():
    settings = {"MERGEABLE_CPU": "baseline"}
    command = [sys.executable, "-m", "pytest", __file__, "-k", "xxhashs"]
    done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize(
    "name", [name for name in ARRAYS if name[:4] not in ("time", "dura", "near")]
)
def test_repeats_are_counted_as_in_a_list(name):
    array = pa.concat_arrays([with_gaps(ARRAYS[name]), ARRAYS[name][:300]])
    for blank in (mg.MisraGries(50), mg.CountMin(64), mg.HyperLogLog(6), mg.KMV(64)):
        twice = blank.empty().update(array).update(array)
        assert twice == blank.empty().update(array.to_pylist()).update(array.to_pylist())


@pytest.mark.parametrize("name", ARRAYS)
def test_a_tiles_tokens_are_those_of_its_rows(name):
    """An array that is shorter than a tile is read row by row."""
    array = with_gaps(ARRAYS[name])
    by_rows = mg.MisraGries(SIZE)
    for first in range(0, SIZE, 63):
        by_rows.update(array[first : first + 63])
    assert mg.MisraGries(SIZE).update(array) == by_rows


@pytest.mark.parametrize("items", [["z"], [5], ["z", 5]])
def test_keys_that_were_not_taken_are_not_hashed(items):
    keys = query_column(items)[0].keys()
    assert len(hash_keys(keys.take(np.arange(0)), 0)) == 0


def test_a_nulls_view_is_never_followed():
    array = with_gaps(pa.array(strings(13, 60), pa.string_view()))
    views = np.frombuffer(array.buffers()[1], np.int32).reshape(-1, 4).copy()
    views[GAPS] = [50, 0, 2**30, 2**30]
    buffers = [array.buffers()[0], pa.py_buffer(views), *array.buffers()[2:]]
    wild = pa.Array.from_buffers(array.type, SIZE, buffers)
    for blank in (mg.KMV(), mg.MisraGries(), mg.DistinctSample(50)):
        assert blank.empty().update(wild) == blank.empty().update(array.to_pylist())


@pytest.mark.parametrize("blank", [mg.HyperLogLog(4), mg.HyperLogLog(10), mg.KMV(100)], ids=repr)
def test_a_sieve_stops_no_hash_that_matters(blank):
    """A sketch that is one of two groups has no sieve."""
    column = pd.Series(np.random.default_rng(1).integers(0, 10**6, 1_500_000), dtype="Int64")
    column[::7] = None
    keys = np.arange(len(column)) % 1000 == 0
    assert blank.empty().update(column[~keys]) == mg.Grouped(blank).update(column, by=keys)[False]


@pytest.mark.parametrize("unit", ["m", "h", "s", "ms"])
def test_numpys_coarse_units(unit):
    times = np.array([0, 5, -7, 10**7, -(10**7)] * 20, f"M8[{unit}]")
    assert mg.KMV().update(times) == mg.KMV().update(times.astype("M8[us]").tolist())


def test_pandas_timestamps_keep_their_zone_and_gaps():
    stamps = pd.Series(["2024-03-31 01:30", None, "9999-12-31"] * 40, dtype="M8[us]")
    stamps = stamps.dt.tz_localize("UTC").dt.tz_convert("-05:00")
    assert mg.MisraGries().update(stamps) == mg.MisraGries().update(pa.array(stamps))
    column = query_column(stamps)[0]
    assert column.to_arrow() == pa.array(stamps)
    assert column.extract(np.arange(3)).followed_by([column]).to_arrow()[3:] == pa.array(stamps)
    assert mg.KMV().update(stamps[::3]) == mg.KMV().update(stamps[::3].tolist())


LABELS = np.array([None, "a", "b", "a long label, past a view's own bytes", *"cdefg"], object)
CATEGORIES = {
    "pandas": lambda labels: pd.Series(labels, dtype=pd.CategoricalDtype([*LABELS[1:], "unused"])),
    "Arrow": lambda labels: pa.array(labels).dictionary_encode(),
    "Arrow, a null entry": lambda labels: pa.array(labels).dictionary_encode("encode"),
    "Polars": lambda labels: pl.Series(labels, dtype=pl.Categorical),
    "Polars, in chunks": lambda labels: pl.concat(
        [
            pl.Series(part, dtype=pl.Enum(["unused", *LABELS[1:]]))
            for part in (labels[:99], labels[99:])
        ]
    ),
}


@pytest.mark.parametrize("container", CATEGORIES)
def test_categories_are_counted_as_their_labels(container):
    labels = [None, *LABELS[np.random.default_rng(2).zipf(1.5, 200_001) % len(LABELS)]]
    column = CATEGORIES[container](labels)
    for blank in (mg.KMV(), mg.HyperLogLog(), mg.CountMin(), mg.MisraGries(3, "float64")):
        assert blank.empty().update(column) == blank.empty().update(labels)
    top = mg.MisraGries().update(column).top(None)
    assert {hitter.item: hitter.estimate for hitter in top} == Counter(filter(None, labels))


@pytest.mark.parametrize("entries", [0, 1, 257, 3000])
@pytest.mark.parametrize("container", [pa.DictionaryArray, pl.Series])
def test_codes_are_counted_whatever_their_number(container, entries):
    codes = np.random.default_rng(3).integers(0, max(entries, 1), 70_003)
    labels = [str(code) if entries else None for code in codes]
    column = pa.array(labels, pa.string()).dictionary_encode()
    if container is pl.Series:
        column = pl.Series(labels, dtype=pl.Enum(list(map(str, range(entries + 1)))))
    top = mg.MisraGries(4000).update(column).top(None)
    assert {hitter.item: hitter.estimate for hitter in top} == Counter(filter(None, labels))


@pytest.mark.parametrize("kind", [pa.binary(), pa.binary_view(), None])
def test_items_with_equal_hashes_never_share_a_counter(kind):
    # A first word that cancels the secret makes XXH3 ignore the second.
    seed = kind_seed(0, Kind.BYTES)
    start = ((0xBE4BA423396CFEB8 + seed) % 2**64).to_bytes(8, "little")
    a, b = (start + letter * 8 + b"-" * 16 for letter in (b"a", b"b"))
    assert xxhash.xxh3_64_intdigest(a, seed) == xxhash.xxh3_64_intdigest(b, seed)

    def sketch(*batches):
        counters = mg.MisraGries()
        for batch in batches:
            counters.update(pa.array(batch, kind) if kind else batch)
        return counters

    for counters in (sketch([a, b, a]), sketch([a], [b], [a]), sketch([a, a]) + sketch([b])):
        assert mg.deserialize(counters.serialize()).estimate([a, b]).tolist() == [2, 1]
