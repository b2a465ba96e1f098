"""The library's own reader of Parquet pages, against Arrow's. `make fuzz` runs this at length."""

import os
from contextlib import suppress

import duckdb
import fsspec
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support import counts

import mergeable as mg
from mergeable.dask import aggregate, sketch
from mergeable.files.fields.columns import Rules
from mergeable.files.opening import open_files
from mergeable.files.options import Options
from mergeable.files.parquet import decoding, snappy
from mergeable.files.parquet import reader as parquet
from mergeable.files.parquet.coded import Coded
from mergeable.files.paths import find_files
from mergeable.files.reader import Request

EXAMPLES = int(os.environ.get("FUZZ_EXAMPLES", 0))
FRESH = int.from_bytes(os.urandom(4)) if EXAMPLES else 0  # A failing test's name shows its seed.
TOP = mg.MisraGries(1000)
NUMBERS = [pa.type_for_alias(f"{kind}{size}") for kind in "iu" for size in (1, 2, 4, 8)]
NUMBERS += [pa.float32(), pa.float64()]
TIMES = [pa.date32(), pa.time32("ms"), pa.time64("us"), pa.duration("us"), pa.timestamp("s")]
TIMES += [pa.timestamp("ms"), pa.timestamp("us", "Europe/Berlin"), pa.timestamp("ns")]
TEXTS = [pa.string(), pa.large_string(), pa.dictionary(pa.int32(), pa.string())]


def seeds(count):
    return pytest.mark.parametrize("seed", range(FRESH, FRESH + max(count, EXAMPLES // 10)))


def pick(random, *choices):
    return choices[random.integers(len(choices))]


def random_column(random, dtype, rows):
    """Few or many values, in runs or not, with nulls that are rare, common, in runs or all."""
    distinct = pick(random, 1, 2, 7, 200, 300, 5000, 10**6)
    ids = random.integers(0, distinct, rows)
    ids = np.repeat(ids, pick(random, 1, 1, 9, 700))[:rows]
    gaps = random.random(rows) < pick(random, 0, 0, 0.001, 0.1, 0.9, 1)
    gaps = np.repeat(gaps, pick(random, 1, 1, 50))[:rows]
    if dtype in TEXTS:
        longest = pick(random, 3, 30, 200)
        texts = [f"{i:x}é" * (i % longest // 3) for i in ids.tolist()]
        array = pa.array(texts, pa.string(), mask=gaps)
        return array.dictionary_encode() if pa.types.is_dictionary(dtype) else array.cast(dtype)
    if dtype in TIMES:
        return pa.array(ids.astype(f"i{dtype.byte_width}"), mask=gaps).cast(dtype)
    if pa.types.is_floating(dtype):
        return pa.array((ids / 8 - 3).astype(dtype.to_pandas_dtype()), mask=gaps)
    return pa.array((ids * -0x61C8864680B583EB).astype(dtype.to_pandas_dtype()), mask=gaps)


def random_table(random, rows, dtypes):
    columns = [random_column(random, dtype, rows) for dtype in dtypes]
    fields = [
        pa.field(f"c{i}", column.type, nullable=column.null_count > 0 or random.random() < 0.5)
        for i, column in enumerate(columns)
    ]
    return pa.table(columns, schema=pa.schema(fields))


def by_pyarrow(random, table, path):
    pq.write_table(
        table,
        path,
        row_group_size=pick(random, None, 2500),
        compression=pick(random, "none", "snappy", "snappy", "zstd", "gzip"),
        use_dictionary=random.random() < 0.8,
        dictionary_pagesize_limit=pick(random, 100, 3000, 2**20),
        data_page_size=pick(random, 1, 2000, 2**20),
        write_batch_size=pick(random, 37, 1024),
        data_page_version=pick(random, "1.0", "2.0"),
        write_page_checksum=random.random() < 0.5,
    )


def by_polars(random, table, path):
    pl.from_arrow(table).write_parquet(
        path,
        row_group_size=pick(random, None, 2500),
        compression=pick(random, "uncompressed", "snappy", "zstd", "gzip"),
        data_page_size=pick(random, 500, None),
    )


def by_duckdb(random, table, path):
    codec = pick(random, "uncompressed", "snappy", "zstd", "gzip")
    table = table.select([i for i, t in enumerate(table.schema.types) if t != pa.duration("us")])
    with duckdb.connect(config={"threads": 1}) as connection:
        connection.from_arrow(table).write_parquet(str(path), compression=codec)


def as_array(block):
    if isinstance(block, Coded):
        column = block.column(Rules())
        _, codes, missing = column.resolve(np.arange(len(column)))
        return block.dictionary.entries.take(pa.array(codes, mask=missing))
    block.validate(full=True)
    return block.dictionary_decode() if pa.types.is_dictionary(block.type) else block


def read_columns(path):
    """The blocks of each column, as the reader gives them."""
    (reader,) = open_files(find_files([path]), Options(), Request(whole_rows=True))
    blocks = [arrays for _, arrays in reader.arrays(None)]
    return [[arrays[place] for arrays in blocks] for place in range(len(reader.names))]


def assert_as_arrow_reads(path):
    for blocks, truth in zip(read_columns(path), pq.read_table(path).columns, strict=True):
        dtype = truth.type.value_type if pa.types.is_dictionary(truth.type) else truth.type
        arrays = list(map(as_array, blocks))
        assert {array.type for array in arrays} == {dtype} or dtype in TEXTS
        assert pa.chunked_array([array.cast(dtype) for array in arrays]) == truth.cast(dtype)


@pytest.fixture
def without_arrow(monkeypatch):
    """A fault in the reader must not be hidden by Arrow's taking over."""
    through_arrow = parquet.ParquetReader._through_arrow

    def only_counting(self, source, metadata, group, paths, block_rows):
        assert not paths
        return through_arrow(self, source, metadata, group, paths, block_rows)

    monkeypatch.setattr(parquet.ParquetReader, "_through_arrow", only_counting)


def use_blocks_of(monkeypatch, rows):
    monkeypatch.setattr(parquet, "_block_rows", lambda *_: rows)


@seeds(12)
@pytest.mark.parametrize("write", [by_pyarrow, by_pyarrow, by_pyarrow, by_polars, by_duckdb])
def test_every_value_is_as_arrow_reads_it(
    tmp_path, monkeypatch, request, without_arrow, write, seed
):
    random = np.random.default_rng([seed, request.node.callspec.indices["write"]])
    table = random_table(random, pick(random, 1, 65, 3000, 6000), NUMBERS + TIMES + TEXTS * 2)
    write(random, table, tmp_path / "a")
    use_blocks_of(monkeypatch, pick(random, 333, 1024, 10**6))
    assert_as_arrow_reads(tmp_path / "a")


@pytest.mark.parametrize(
    "options",
    [
        {"compression": "lz4"},
        {"compression": "brotli"},
        {"version": "1.0", "coerce_timestamps": "us"},
        {"store_schema": False},
        {"use_dictionary": False, "column_encoding": {"c0": "DELTA_BINARY_PACKED"}},
        {"use_dictionary": False, "column_encoding": {"c1": "BYTE_STREAM_SPLIT"}},
    ],
)
def test_rows_stay_in_step_where_arrow_reads_some_columns(tmp_path, monkeypatch, options):
    dtypes = [pa.int64(), pa.float64(), pa.uint32(), pa.timestamp("us"), *TEXTS]
    table = random_table(np.random.default_rng(0), 3000, dtypes)
    table = table.append_column("flag", pa.array(np.arange(3000) % 3 == 0))
    table = table.append_column("list", pa.array([[n] for n in range(3000)]))
    pq.write_table(table, tmp_path / "a", 2000, **options)
    use_blocks_of(monkeypatch, 333)
    assert_as_arrow_reads(tmp_path / "a")


def test_arrow_goes_on_from_a_page_that_is_not_understood(tmp_path, monkeypatch):
    table = pa.table({"a": np.arange(3000), "b": np.arange(3000) % 7})
    pq.write_table(table, tmp_path / "a", data_page_size=1, write_batch_size=100)
    pages_of = parquet.pages_of

    def turning_unknown(*arguments):
        for number, page in enumerate(pages_of(*arguments)):
            yield page._replace(encoding=99) if number == 12 else page

    monkeypatch.setattr(parquet, "pages_of", turning_unknown)
    use_blocks_of(monkeypatch, 333)
    assert_as_arrow_reads(tmp_path / "a")


def test_a_long_header_and_a_long_string(tmp_path, without_arrow, monkeypatch):
    monkeypatch.setattr("mergeable.files.parquet.pages._LOCAL_AHEAD", 3)
    texts = ["z" * 2000, "", None, "x" * 300_000, "a" * 2000]
    pq.write_table(pa.table({"a": texts}), tmp_path / "a", use_dictionary=False)
    assert_as_arrow_reads(tmp_path / "a")


@pytest.mark.parametrize("is_remote", [False, True])
def test_sketches_of_codes_are_those_of_the_rows(tmp_path, without_arrow, is_remote):
    random = np.random.default_rng(0)
    ids = random.zipf(1.5, 5000) % 40
    gaps = random.random(5000) < 0.2
    table = pa.table(
        {
            "word": pa.DictionaryArray.from_arrays(
                pa.array(ids % 3 * 2, mask=gaps), ["a", "unused", "b", "never", "c"]
            ),
            "id": pa.array(ids, mask=np.roll(gaps, 1)),
            "x": np.where(ids == 2, np.nan, ids / 4),
            "t": pa.array(np.sort(ids), pa.timestamp("ms")),
        }
    )
    path = f"memory://{tmp_path.name}/a" if is_remote else tmp_path / "a"
    with fsspec.open(path, "wb") as file:
        pq.write_table(table, file)
    assert all(isinstance(block, Coded) for (block,) in read_columns(path))
    plan = mg.Bundle(
        **{f"distinct {name}": mg.KMV().on(name) for name in table.column_names},
        **{f"top {name}": TOP.on(name) for name in table.column_names},
        pairs=TOP.on("word", "id"),
        weighted=mg.CountMin().on("word", weights="id"),
        quantiles=mg.DDSketch().on("x"),
        by_key=mg.Grouped(mg.KMV()).on("word", by="id"),
    )
    result = sketch(path, plan).compute()
    truth = plan.copy().update(table)
    for name, expected in truth.items():
        assert (result[name].n, result[name].nulls) == (expected.n, expected.nulls), name
        if isinstance(expected, mg.MisraGries):
            assert counts(result[name]) == counts(expected), name
        else:
            assert result[name] == expected, name
    assert result["distinct word"].estimate() == 3
    sample = sketch(path, mg.Reservoir(5000).on("word", "id")).compute().to_pandas()
    assert (
        str(sample["word"].dtype) == "category"
        and sample["id"].sum() == ids[~np.roll(gaps, 1)].sum()
    )
    cells = aggregate(path, mg.Bundle(n=mg.KMV().on("x")), by="t").compute()
    assert sorted(cells["t"]) == sorted(set(table["t"].to_pylist()))


def damaged(random, data):
    data = bytearray(data)
    for _ in range(pick(random, 1, 1, 2, 8)):
        at = random.integers(len(data))
        data[at] = pick(random, 0, 0x7F, 0xFF, data[at] ^ 1, data[at] ^ 0x80, random.integers(256))
    return data


@seeds(10)
def test_a_damaged_file_is_read_or_refused_by_name(tmp_path, seed):
    random = np.random.default_rng(seed)
    table = random_table(random, pick(random, 20, 300), [pa.int32(), pa.float64(), pa.string()])
    pick(random, by_pyarrow, by_pyarrow, by_polars)(random, table, path := tmp_path / "a.parquet")
    data = path.read_bytes()
    footer = len(data) - 8 - int.from_bytes(data[-8:-4], "little")
    plan = mg.Bundle(**{name: mg.KMV().on(name) for name in table.column_names})
    for _ in range(20):
        path.write_bytes(data[:4] + damaged(random, data[4:footer]) + data[footer:])
        try:
            result = sketch(path, plan).compute(scheduler="sync")
        except ValueError as error:
            assert "a.parquet" in str(error)
        else:
            assert {each.n + each.nulls for each in result.values()} == {len(table)}


def test_a_code_outside_its_dictionary_is_an_error(tmp_path):
    pq.write_table(pa.table({"a": [5, 6] * 4 + [7] * 99}), path := tmp_path / "a", compression=None)
    run = bytes([0xC6, 0x01, 2])  # This says 99 times the code 2.
    assert path.read_bytes().count(run) == 1
    path.write_bytes(path.read_bytes().replace(run, run[:2] + b"\3"))
    with pytest.raises(ValueError, match=r"/a: cannot be read"):
        sketch(path, TOP).compute()


def exactly(data):
    """The sanitizers can find a read past the end of this copy."""
    return np.frombuffer(data, np.uint8).copy()


@seeds(20)
def test_snappy_is_decompressed_as_arrow_does_or_refused(seed):
    random = np.random.default_rng(seed)
    pieces = [random.bytes(pick(random, 1, 2, 3, 5, 7, 8, 12, 40, 61, 300)) for _ in range(20)]
    text = b"".join(pick(random, *pieces) * pick(random, 1, 1, 1, 4, 30) for _ in range(100))
    data = pa.compress(text, "snappy", asbytes=True)
    assert snappy.decompress(exactly(data), len(text)).tobytes() == text
    for _ in range(100):
        other = damaged(random, data)[: pick(random, None, None, random.integers(len(data)))]
        with suppress(ValueError, EOFError):
            found = snappy.decompress(exactly(other), len(text)).tobytes()
            assert found == pa.decompress(other, len(text), "snappy", asbytes=True)


def test_snappy_elements_that_compressors_seldom_write():
    literal = bytes([63 << 2, 2, 0, 0, 0]) + b"abc"  # Its length takes four bytes.
    far_copy = bytes([63 << 2 | 3, 3, 0, 0, 0])
    data = bytes([0x83, 0x0A]) + literal + far_copy * 20
    assert snappy.decompress(exactly(data), 1283).tobytes() == (b"abc" * 500)[:1283]


@pytest.mark.parametrize("width", range(1, 33))
def test_packed_codes_of_every_width(width):
    """The run has no padding after its last code, and is read in uneven parts."""
    codes = np.random.default_rng(width).integers(0, 2**width - (width == 32), 203)
    bits = (codes[:, None] >> np.arange(width) & 1).astype(np.uint8)
    data = bytes([26 << 1 | 1]) + np.packbits(bits, bitorder="little").tobytes()
    runs = decoding.Runs(exactly(data), width)
    found = np.empty(203, np.uint32)
    for part in np.split(found, [3, 90]):
        runs.read_codes(part, min(2**width, 2**32 - 1))
    assert found.tolist() == codes.tolist()


@seeds(5)
def test_any_bytes_are_decoded_within_their_bounds_or_refused(seed):
    random = np.random.default_rng(seed)
    for _ in range(400):
        size = random.integers(200)
        data = random.integers(0, pick(random, 4, 30, 256), size) * (random.random(size) < 0.6)
        data = data.astype(np.uint8)
        count = int(random.integers(pick(random, 5, 300)))
        with suppress(ValueError, EOFError):
            assert decoding.read_header(data)[1] <= size
        with suppress(ValueError, EOFError):
            flags = np.empty(count, np.uint8)
            assert decoding.Runs(data, 1).read_flags(flags) == flags.sum()
        with suppress(ValueError, EOFError):
            codes = np.empty(count, np.uint32)
            decoding.Runs(data, random.integers(34)).read_codes(codes, 9)
            assert codes.max(initial=0) < 9
        with suppress(ValueError, EOFError):
            width = pick(random, 0, 4, 8)
            entries = decoding.Values(width, count)
            assert entries.add_plain(data, count) <= size
            decoding.Values(width, 3).add_entries(entries, random.integers(0, 4, 3, np.uint32))
