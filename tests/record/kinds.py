"""Fixed values of every kind, and the containers that can hold them.

The record depends on every detail of these values. Add new kinds, and never change an old one.
"""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from functools import cache
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

INFINITY = float("inf")
PARIS = ZoneInfo("Europe/Paris")
EPOCH = datetime(1970, 1, 1)


def random_bytes(seed: object, count: int) -> bytes:
    """Bytes from SHAKE-128, which no version of Python or NumPy can change."""
    return hashlib.shake_128(str(seed).encode()).digest(count)


def random_words(seed: str, count: int) -> np.ndarray:
    return np.frombuffer(random_bytes(seed, 8 * count), "<u8")


def skewed(seed: str, count: int, limit: int) -> np.ndarray:
    """Integers from 0 to below `limit`, of which the small ones are the common ones."""
    fractions = (random_words(seed, count) >> np.uint64(44)).astype(np.int64)
    return (fractions * fractions * limit) >> 40


def with_nulls(values: list[Any]) -> list[Any]:
    return [None if place % 11 == 7 else value for place, value in enumerate(values)]


@dataclass(frozen=True)
class Kind:
    """A kind of value, with the types that hold it in each library."""

    make: Callable[[int], Any]  # This turns a random 64-bit word into a value.
    edges: Sequence[Any]
    arrow: Sequence[pa.DataType] = ()
    numpy: Sequence[str] = ()
    pandas: Sequence[str] = ()


def _letters(seed: int, length: int) -> str:
    return random_bytes(seed, length).hex()[:length]


def _text(shortest: int, longest: int, edges: Sequence[int] = ()) -> Kind:
    """Text whose length is in a range. The edges have each length in that range, by default."""
    lengths = range(shortest, longest + 1)
    return Kind(
        lambda word: _letters(word, lengths[word % len(lengths)]),
        [_letters(length, length) for length in edges or lengths],
        arrow=[pa.string(), pa.large_string(), pa.string_view()],
        numpy=["U", "T"],
        pandas=["string[python]", "string[pyarrow]", "category"],
    )


def _nanoseconds(count: int) -> pd.Timestamp:
    return pd.Timestamp(np.datetime64(count, "ns"))


def _row(word: int) -> tuple[int, str | None, float]:
    return word % 50, None if word % 7 == 0 else _letters(word, word % 20), word % 9 / 4


def _mixed(word: int) -> Any:
    names = ["int64", "float64", "text of any length", "bytes", "date", "decimal", "uuid", "tuple"]
    return KINDS[names[word % len(names)]].make(word // len(names))


# XXH3 has a routine of its own for each of these ranges of lengths. It reads the longest inputs in
# stripes of 64 bytes and blocks of 1,024.
_LONG_LENGTHS = [241, 255, 256, 257, 319, 320, 321, 1023, 1024, 1025, 1088, 2048, 2049, 5000]
TEXTS = {
    "text of 0 to 3 bytes": _text(0, 3),
    "text of 4 to 8 bytes": _text(4, 8),
    "text of 9 to 16 bytes": _text(9, 16),
    "text of 17 to 128 bytes": _text(17, 128),
    "text of 129 to 240 bytes": _text(129, 240),
    "text of over 240 bytes": _text(241, 1200, _LONG_LENGTHS),
    "text of any length": _text(0, 300, [0, 1, 3, 4, 8, 9, 12, 13, 16, 17, 128, 129, 240, 241]),
    "text beyond ASCII": Kind(
        lambda word: "".join("aé€😀"[byte % 4] for byte in random_bytes(word, word % 12)),
        ["\xe9", "e\u0301", "\x00", "a\x00b", "😀"],
        arrow=[pa.string(), pa.string_view()],
    ),
    "bytes": Kind(
        lambda word: random_bytes(word, word % 40),
        [b"", b"\x00", b"1", b"\xff" * 300],
        arrow=[pa.binary(), pa.large_binary(), pa.binary_view()],
    ),
}

INTEGERS = {
    "bool": Kind(lambda word: word % 3 == 0, [False, True], [pa.bool_()], ["?"], ["boolean"]),
    "int8": Kind(
        lambda word: word % 256 - 128,
        [-128, -1, 0, 1, 127],
        arrow=[pa.int8(), pa.int16(), pa.int32(), pa.int64()],
        numpy=["i1", "i2", ">i4", "i8"],
        pandas=["Int16", "category"],
    ),
    "uint32": Kind(
        lambda word: word % 2**32, [0, 2**31, 2**32 - 1], [pa.uint32(), pa.int64()], ["u4"]
    ),
    "int64": Kind(
        lambda word: (word - 2**63) >> word % 60,
        [-(2**63), -1, 0, 2**53, 2**53 + 1, 2**63 - 1],
        arrow=[pa.int64()],
        numpy=["i8"],
        pandas=["Int64"],
    ),
    "uint64": Kind(
        lambda word: word, [0, 2**63 - 1, 2**63, 2**64 - 1], [pa.uint64()], ["u8"], ["UInt64"]
    ),
}

FLOATS = {
    "float32": Kind(
        lambda word: (word % 2**16 - 2**15) / 16,
        [0.0, -0.0, 1.0, -2.5, 2.0**40],
        arrow=[pa.float32(), pa.float64()],
        numpy=["f4", "f8"],
    ),
    "float64": Kind(
        lambda word: (word - 2**63) / 2 ** (word % 90),
        [0.1, -0.0, 5e-324, 2.0**51 + 0.5, 2.0**63, -(2.0**63), 2.0**64, INFINITY, -INFINITY],
        arrow=[pa.float64()],
        numpy=["f8"],
        pandas=["float64", "Float64"],
    ),
}

DECIMALS = {
    "decimal": Kind(
        lambda word: Decimal(word % 2_000_000 - 1_000_000).scaleb(-2),
        [Decimal(text) for text in ("0.00", "0.10", "0.25", "1.00", "-1200.00")],
        arrow=[pa.decimal128(12, 2), pa.decimal256(50, 2)],
    ),
    "long decimal": Kind(
        lambda word: Decimal(f"{word}{word % 10**9}e-10"),
        [Decimal("1e-10"), Decimal("-1234567890123456789012345.0123456789")],
        arrow=[pa.decimal128(38, 10)],
    ),
}

DURATIONS = {
    "duration": Kind(
        lambda word: timedelta(milliseconds=word % 10**9 - 10**8),
        [timedelta(0), timedelta(milliseconds=-1), timedelta(days=36500)],
        arrow=[pa.duration("us"), pa.duration("ms"), pa.duration("ns")],
        numpy=["m8[us]"],
        pandas=["timedelta64[us]"],
    ),
}

TIMES = {
    "timestamp": Kind(
        lambda word: EPOCH + timedelta(seconds=word % 2**32 - 2**30),
        [EPOCH, datetime(1969, 12, 31, 23, 59, 59)],
        arrow=[pa.timestamp(unit) for unit in ("us", "s", "ms", "ns")],
        numpy=["M8[s]", "M8[ns]"],
        pandas=["datetime64[us]"],
    ),
    "timestamp in nanoseconds": Kind(
        lambda word: _nanoseconds(word // 4 - 2**60),
        [_nanoseconds(1), _nanoseconds(-1)],
        arrow=[pa.timestamp("ns")],
        pandas=["datetime64[ns]"],
    ),
    "far timestamp": Kind(
        lambda word: datetime.min + timedelta(microseconds=word % (3 * 10**17)),
        [datetime.min, datetime.max],
        arrow=[pa.timestamp("us")],
        numpy=["M8[us]"],
    ),
    "instant": Kind(
        lambda word: datetime.fromtimestamp(10**9 + word % 2**29, PARIS),
        [datetime(2013, 7, 1, tzinfo=UTC).astimezone(PARIS)],
        arrow=[pa.timestamp("us", "Europe/Paris"), pa.timestamp("s", "Europe/Paris")],
        pandas=["datetime64[us, Europe/Paris]"],
    ),
    "date": Kind(
        lambda word: date.fromordinal(700_000 + word % 50_000),
        [date.min, date(1970, 1, 1), date.max],
        arrow=[pa.date32(), pa.date64()],
        numpy=["M8[D]"],
    ),
    "time of day": Kind(
        lambda word: (EPOCH + timedelta(milliseconds=word % 86_400_000)).time(),
        [time.min, time(23, 59, 59)],
        arrow=[pa.time64("us"), pa.time64("ns"), pa.time32("ms")],
    ),
}

OTHERS = {
    "big int": Kind(lambda word: (word - 2**63) * (word | 1), [2**64, -(2**63) - 1, 10**30]),
    "lone surrogate": Kind(lambda word: f"{word % 999}\ud800", ["\udfff"]),
    "uuid": Kind(
        lambda word: UUID(bytes=random_bytes(word, 16)), [UUID(int=0), UUID(int=2**128 - 1)]
    ),
    "tuple": Kind(_row, [(0, None, 0.0), (0, "", 0.0)]),
    "nested tuple": Kind(lambda word: (word % 5, _row(word)), [(0, (None, None, None))]),
    "struct": Kind(
        lambda word: dict(zip("abc", _row(word), strict=True)),
        [{"a": 0, "b": None, "c": 0.5}],
        arrow=[pa.struct({"a": pa.int64(), "b": pa.string(), "c": pa.float64()})],
    ),
    "list": Kind(
        lambda word: list(random_bytes(word, word % 5)),
        [[], [None], [1, None, 1]],
        arrow=[pa.list_(pa.int64()), pa.large_list(pa.uint8())],
    ),
    "period": Kind(
        lambda word: pd.Period(ordinal=word % 2000 - 500, freq="M"),
        [pd.Period("1970-01", "M")],
        pandas=["period[M]"],
    ),
    "interval": Kind(
        lambda word: pd.Interval(word % 99 / 2, 50.0 + word % 7),
        [pd.Interval(0.0, 0.0)],
        pandas=["interval[float64, right]"],
    ),
    "mixed": Kind(_mixed, [1, 1.0, True, "1", b"1", Decimal("1.0"), (1,), 0.1, Decimal("0.1")]),
}

KINDS = TEXTS | INTEGERS | FLOATS | DECIMALS | DURATIONS | TIMES | OTHERS


@cache
def few_values(name: str) -> list[Any]:
    """Up to 14 edge values and three others, with no null."""
    kind = KINDS[name]
    return [*kind.edges[:14], *map(kind.make, random_words(f"few {name}", 3).tolist())]


@cache
def many_values(name: str) -> list[Any]:
    """All the edge values, and then 400 others with repeats and nulls among them."""
    kind = KINDS[name]
    pool = [kind.make(word) for word in random_words(name, 300).tolist()]
    picks = skewed(f"picks of {name}", 400, len(pool)).tolist()
    return [*kind.edges, *with_nulls([pool[pick] for pick in picks])]


def containers(name: str, values: list[Any]) -> Iterator[tuple[str, Any]]:
    """Values of one kind in each container other than a list, with the container's name."""
    kind = KINDS[name]
    yield "an object array", np.fromiter(values, object, len(values))
    for dtype in kind.numpy:
        yield f"NumPy {dtype}", _numpy_array(values, dtype)
    for dtype in kind.pandas:
        yield f"pandas {dtype}", pd.Series(pd.array(values, dtype))
    for number, arrow_type in enumerate(kind.arrow):
        array = pa.array(values, arrow_type)
        yield f"Arrow {arrow_type}", array
        if number == 0:
            yield from _arrow_forms(array)
    if name == "uuid":
        stored = [value and value.bytes for value in values]
        yield "Arrow uuid", pa.array(stored, pa.binary(16)).cast(pa.uuid())


def _numpy_array(values: list[Any], dtype: str) -> np.ndarray:
    missing = [value is None for value in values]
    array = np.array([values[0] if value is None else value for value in values], dtype)
    return np.ma.masked_array(array, missing) if any(missing) else array


def _arrow_forms(array: pa.Array) -> Iterator[tuple[str, Any]]:
    yield "a slice", pa.concat_arrays([array[:3], array])[3:]
    yield "chunks", pa.chunked_array([array[:2], array[:0], array[2:]])
    yield "Polars", pl.Series(array)
    if not pa.types.is_nested(array.type):
        yield "a dictionary", array.dictionary_encode()
