"""The benchmarks' inputs, seeded and built on first use."""

import os
from functools import cache, lru_cache
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

N = 10_000_000
PARQUET_FILES, PARQUET_ROWS = 20, 20_000_000
SHAPES = ("zipf", "uniform")
TYPES = ("int64", "string")


def scratch():
    """A folder that all suites of one run share."""
    return Path(os.environ["MERGEABLE_BENCH_FOLDER"])


def draw(shape, size, seed=0):
    """Zipf(1.1) or uniform integers, below ten million."""
    random = np.random.default_rng(seed)
    return random.zipf(1.1, size) % N if shape == "zipf" else random.integers(0, N, size)


def as_strings(integers):
    """Short strings: "u" and up to seven digits."""
    return pc.binary_join_element_wise("u", pa.array(integers).cast(pa.string()), "")


@cache
def values(shape, kind):
    return draw(shape, N) if kind == "int64" else as_strings(values(shape, "int64"))


@cache
def as_list(shape, kind):
    return values(shape, kind).tolist()


@cache
def weights():
    return np.random.default_rng(1).exponential(size=N)


def uuids(ids):
    """A UUID as text for each id."""
    words = pd.util.hash_array(np.stack([2 * ids, 2 * ids + 1], axis=1).ravel())
    digits = np.frombuffer(words.tobytes().hex().encode(), np.uint8).reshape(-1, 32)
    return fixed_strings(np.insert(digits, [8, 12, 16, 20], ord("-"), axis=1))


def fixed_strings(rows):
    offsets = np.arange(len(rows) + 1, dtype=np.int32) * rows.shape[1]
    return pa.StringArray.from_buffers(len(rows), pa.py_buffer(offsets), pa.py_buffer(rows.ravel()))


def urls(ids):
    """For each id a URL of 35 to 100 bytes."""
    paths = pa.array([("catalogue/item/" * 5)[:size] for size in range(8, 68)])
    path = paths.take(pd.util.hash_array(ids) % np.uint64(len(paths)))
    return pc.binary_join_element_wise("https://www.example.com/", path, "/", as_strings(ids), "")


def categories(ids):
    labels = pa.array([f"category {number}" for number in range(200)])
    return pa.DictionaryArray.from_arrays((ids % 200).astype(np.int32), labels)


def cents(ids):
    limbs = np.stack([ids, np.zeros_like(ids)], axis=1)
    return pa.Array.from_buffers(pa.decimal128(18, 2), len(ids), [None, pa.py_buffer(limbs)])


# From ids that are uniform, ids that are skewed, and a mask of one row in ten.
COLUMNS = {
    "int64": lambda ids, skewed, gaps: pa.array(ids),
    "int64, skewed": lambda ids, skewed, gaps: pa.array(skewed),
    "int32": lambda ids, skewed, gaps: pa.array(ids.astype(np.int32)),
    "nullable integers": lambda ids, skewed, gaps: pa.array(skewed, mask=gaps),
    "floats": lambda ids, skewed, gaps: pa.array(skewed / 7),
    "float ids": lambda ids, skewed, gaps: pa.array(np.where(gaps, np.nan, skewed)),
    "zoned timestamps": lambda ids, skewed, gaps: pa.array(
        1_700_000_000 * 10**6 + 1000 * ids, pa.timestamp("us", "Europe/Berlin")
    ),
    "nullable timestamps": lambda ids, skewed, gaps: pa.array(
        1_700_000_000 * 10**6 + 1000 * ids, pa.timestamp("us"), mask=gaps
    ),
    "short strings": lambda ids, skewed, gaps: as_strings(skewed),
    "UUIDs": lambda ids, skewed, gaps: uuids(ids),
    "URLs": lambda ids, skewed, gaps: urls(skewed),
    "200 categories": lambda ids, skewed, gaps: categories(skewed),
    "200 short strings": lambda ids, skewed, gaps: as_strings(skewed % 200),
    "decimals": lambda ids, skewed, gaps: cents(skewed),
    "pairs": lambda ids, skewed, gaps: pa.table({"a": skewed, "b": categories(ids)}),
}


@lru_cache(1)
def _ingredients(size):
    gaps = np.random.default_rng(3).random(size) < 0.1
    return draw("uniform", size), draw("zipf", size), gaps


def column(name, size):
    return COLUMNS[name](*_ingredients(size))


def events(size, seed):
    """A table as a web service might log it."""
    random = np.random.default_rng(seed)
    skewed, steps = draw("zipf", size, seed), random.integers(1, 50_000, size)
    start = 1_700_000_000 * 10**6 + seed * 50_000 * size
    return pa.table(
        {
            # None is a whole second, whose shorter spelling DuckDB's JSON reader would refuse.
            "time": pa.array(start + steps.cumsum() | 1, pa.timestamp("us")),
            "session": uuids(draw("uniform", size, seed)),
            "url": urls(skewed),
            "user": pa.array(draw("zipf", size, seed + 100), mask=random.random(size) < 0.1),
            "country": categories(skewed).dictionary_decode(),
            "latency": random.lognormal(3, 1, size).round(3),
        }
    )


@cache
def event_file(suffix, millions):
    """So many million events in one file, as pyarrow writes Parquet and Polars writes text."""
    path = scratch() / f"events-{millions}{suffix}"
    if not path.exists():
        tables = (events(10**6, seed) for seed in range(millions))
        with path.open("wb") as file:
            if suffix == ".parquet":
                with pq.ParquetWriter(file, events(1, 0).schema) as writer:
                    for table in tables:
                        writer.write_table(table)
            for seed, frame in enumerate(map(pl.from_arrow, tables)):
                if suffix == ".csv":
                    frame.write_csv(file, include_header=not seed)
                else:
                    frame.write_ndjson(file)
    return str(path)


@cache
def parquet():
    """A folder of Parquet files: Zipf ids as int64 and string, a float, and 1,000 groups."""
    folder = scratch() / "parquet"
    if folder.exists():
        return str(folder)
    folder.mkdir()
    size = PARQUET_ROWS // PARQUET_FILES
    for index in range(PARQUET_FILES):
        ids, random = draw("zipf", size, index), np.random.default_rng([1, index])
        columns = {
            "int64": ids,
            "string": as_strings(ids),
            "float": random.lognormal(size=size),
            "group": random.integers(0, 1000, size),
        }
        pq.write_table(pa.table(columns), folder / f"{index:02}.parquet")
    return str(folder)
