"""The library's own reader of Parquet pages, against Arrow's. `make fuzz` runs this at length."""

import io
import itertools
import os
from contextlib import suppress
from types import SimpleNamespace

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
from mergeable.files.parquet import chunks, decoding
from mergeable.files.parquet import reader as parquet
from mergeable.files.parquet.coded import Coded
from mergeable.files.parquet.pages import Pages
from mergeable.files.paths import find_files
from mergeable.files.reader import Request

EXAMPLES = int(os.environ.get("FUZZ_EXAMPLES", 0))
FRESH = int(os.environ.get("FUZZ_SEED", 0))  # A failing test's name shows its seed.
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
        row_group_size=pick(random, None, 400, 2500),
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
        row_group_size=pick(random, None, 400, 2500),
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
    monkeypatch.delattr(parquet.ParquetReader, "_through_arrow")


def use_blocks_of(monkeypatch, rows):
    monkeypatch.setattr(parquet, "_FEWEST_ROWS", rows)
    monkeypatch.setattr(parquet, "_MOST_ROWS", rows)
    monkeypatch.setattr(parquet, "BLOCK_ROWS", rows // 2)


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
    table = table.append_column("seconds", pa.array(np.arange(3000, dtype="i4")).cast("time32[s]"))
    table = table.append_column("flag", pa.array(np.arange(3000) % 3 == 0))
    table = table.append_column("list", pa.array([[n] for n in range(3000)]))
    pq.write_table(table, tmp_path / "a", 2000, **options)
    use_blocks_of(monkeypatch, 333)
    assert_as_arrow_reads(tmp_path / "a")


@pytest.mark.parametrize(("group_rows", "block_rows"), [(3000, 333), (500, 1000), (500, 10**6)])
@pytest.mark.parametrize("failing", [0, 1, 5])
def test_arrow_goes_on_from_a_page_that_is_not_understood(
    tmp_path, monkeypatch, group_rows, block_rows, failing
):
    table = pa.table({"a": np.arange(3000), "b": np.arange(3000) % 7})
    pq.write_table(table, tmp_path / "a", group_rows)
    calls = itertools.count()
    read = chunks.ColumnReader.read

    def failing_once(self, rows):
        if next(calls) == failing:
            raise chunks.UnusualPageError("a page has an unknown encoding")
        return read(self, rows)

    monkeypatch.setattr(chunks.ColumnReader, "read", failing_once)
    use_blocks_of(monkeypatch, block_rows)
    assert_as_arrow_reads(tmp_path / "a")


def test_a_footer_that_hides_an_encoding(tmp_path, monkeypatch):
    table = pa.table({"a": np.arange(3000)})
    options = {"use_dictionary": False, "column_encoding": "DELTA_BINARY_PACKED"}
    pq.write_table(table, tmp_path / "a", **options)
    monkeypatch.setattr(parquet, "is_usual", lambda chunk: True)
    assert_as_arrow_reads(tmp_path / "a")


@pytest.mark.parametrize("dtype", [pa.int64(), pa.string()])
def test_a_dictionary_that_falls_back_late_stays_as_codes(tmp_path, without_arrow, dtype):
    ids = np.append(np.arange(9000) % 50, np.arange(1000))
    table = pa.table({"a": pa.array(ids, mask=ids % 11 == 0).cast(dtype)})
    pq.write_table(table, tmp_path / "a", dictionary_pagesize_limit=1000, write_batch_size=100)
    ((block,),) = read_columns(tmp_path / "a")
    assert isinstance(block, Coded) and len(block.dictionary.entries) > 500
    assert_as_arrow_reads(tmp_path / "a")


def test_long_and_empty_strings_and_an_empty_row_group(tmp_path):
    table = pa.table({"a": ["z" * 2000, "", None, "x" * 300_000, "a" * 2000]})
    with pq.ParquetWriter(tmp_path / "a", table.schema, use_dictionary=False) as writer:
        for part in table, table[:0], table:
            writer.write_table(part)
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
        **{
            f"{name} by key": mg.Grouped(mg.KMV()).on(name, by="t" if name == "id" else "id")
            for name in table.column_names
        },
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


@pytest.mark.parametrize("last_new", [50, 4095, 4096, 8191, 9999, None])
def test_an_entry_counts_however_late_a_row_names_it(tmp_path, without_arrow, last_new):
    codes = np.arange(10_000) % 40 + 1
    if last_new is not None:
        codes[last_new] = 0
    column = pa.DictionaryArray.from_arrays(codes, [f"word {n}" for n in range(41)])
    pq.write_table(pa.table({"a": column}), tmp_path / "a")
    assert sketch(tmp_path, mg.KMV()).compute().estimate() == len(set(codes))


def test_an_entry_that_no_row_names_is_no_error(tmp_path, without_arrow):
    def write(codes):
        column = pa.DictionaryArray.from_arrays(pa.array(codes), ["unknown", "5", "6"])
        pq.write_table(pa.table({"a": column}), tmp_path / "a")

    write([2, 1, None, 2, None])
    assert counts(sketch(tmp_path, TOP, types={"a": "int"}).compute()) == {5: 1, 6: 2}
    quantiles = sketch(tmp_path, mg.KLL()).compute()
    assert (quantiles.quantile(0.5), quantiles.n, quantiles.nulls) == (6, 3, 2)
    write([2, 1, None, 0])
    for plan, types in (TOP, {"a": "int"}), (mg.KLL(), {}):
        with pytest.raises(ValueError, match="'unknown' is not a"):
            sketch(tmp_path, plan, types=types).compute()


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


def test_a_column_that_is_not_wanted_may_have_an_unknown_codec(tmp_path):
    path = tmp_path / "a"
    pq.write_table(pa.table({"flag": [True, False], "other": [1, 2]}), path, compression="snappy")
    codec = b"other\x15\x02"  # In the footer, a chunk's codec comes after its name.
    assert path.read_bytes().count(codec) == 1
    path.write_bytes(path.read_bytes().replace(codec, codec[:-1] + b"\x7e"))
    assert sketch(path, mg.KMV().on("flag")).compute().estimate() == 2


def test_a_code_outside_its_dictionary_is_an_error(tmp_path):
    pq.write_table(pa.table({"a": [5, 6] * 4 + [7] * 99}), path := tmp_path / "a", compression=None)
    run = bytes([0xC6, 0x01, 2])  # This says 99 times the code 2.
    assert path.read_bytes().count(run) == 1
    path.write_bytes(path.read_bytes().replace(run, run[:2] + b"\3"))
    with pytest.raises(ValueError, match=r"/a: cannot be read"):
        sketch(path, TOP).compute()


# The next tests write their own pages, to reach what writers seldom do.

PLAIN, RLE, CODES = 0, 3, 8


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def page(body, count, encoding=PLAIN, *, size=None, is_dictionary=False, statistic=b""):
    """A page of version 1. Each field's first byte has the step to its number, and its type."""

    def integers(*numbers):
        return b"".join(b"\x15" + varint(2 * number) for number in numbers)

    start = integers(2 * is_dictionary, len(body) if size is None else size, len(body))
    if is_dictionary:
        return start + b"\x4c" + integers(count, PLAIN) + b"\0\0" + body
    statistics = b"\x1c\x18" + varint(len(statistic)) + statistic + b"\0"
    return start + b"\x2c" + integers(count, encoding, RLE, RLE) + statistics + b"\0\0" + body


class ExactFile(io.BytesIO):
    def read(self, size):
        """The sanitizers can find a read past the end of this copy."""
        return np.frombuffer(super().read(size), np.uint8).copy()


def decoder_of(data, rows, width, codec="UNCOMPRESSED", is_optional=False):
    chunk = SimpleNamespace(
        compression=codec,
        num_values=rows,
        data_page_offset=0,
        has_dictionary_page=False,
        total_compressed_size=len(data),
        total_uncompressed_size=2**20,
    )
    return decoding.Decoder([Pages(ExactFile(data), chunk, is_optional, False)], width)


def decoded(data, rows, width, codec="UNCOMPRESSED", is_optional=False, parts=()):
    """The values of some pages, without nulls."""
    decoder = decoder_of(data, rows, width, codec, is_optional)
    words = []
    for size in np.diff([0, *parts, rows]):
        _, values = decoder.read(size)
        if not isinstance(values, decoding.Values):
            values = decoder.look_up(values, size)
        words.append(values.words[: values.count])
    return np.concatenate(words)


def through_snappy(data, size):
    return decoded(page(bytes(data), size // 4, size=size), size // 4, 4, "SNAPPY").tobytes()


@seeds(20)
def test_snappy_is_decompressed_as_arrow_does_or_refused(seed):
    random = np.random.default_rng(seed)
    pieces = [random.bytes(pick(random, 1, 2, 3, 5, 7, 8, 12, 40, 61, 300)) for _ in range(20)]
    text = b"".join(pick(random, *pieces) * pick(random, 1, 1, 1, 4, 30) for _ in range(100))
    text = text[len(text) % 4 :]
    data = pa.compress(text, "snappy", asbytes=True)
    assert through_snappy(data, len(text)) == text
    for _ in range(100):
        other = damaged(random, data)[: pick(random, None, None, random.integers(len(data)))]
        with suppress(ValueError, EOFError):
            found = through_snappy(other, len(text))
            assert found == pa.decompress(other, len(text), "snappy", asbytes=True)


def test_snappy_elements_that_compressors_seldom_write():
    literal = bytes([63 << 2, 3, 0, 0, 0]) + b"xabc"  # Its length takes four bytes.
    far_copy = bytes([63 << 2 | 3, 3, 0, 0, 0])
    assert (
        through_snappy(varint(1284) + literal + far_copy * 20, 1284) == (b"x" + b"abc" * 500)[:1284]
    )


@pytest.mark.parametrize("codec", ["SNAPPY", "ZSTD", "GZIP"])
def test_a_page_that_is_shorter_than_it_says_is_refused(codec):
    with pytest.raises(ValueError, match="page"):
        decoded(page(pa.compress(bytes(40), codec, asbytes=True), 20, size=80), 20, 4, codec)


def test_a_header_that_is_longer_than_one_read():
    assert decoded(page(bytes([7, 0, 0, 0]), 1, statistic=bytes(600_000)), 1, 4).tolist() == [7]


@pytest.mark.parametrize("width", range(33))
def test_packed_codes_of_every_width(width):
    """The run has no padding after its last code, and is read in uneven parts."""
    entries = np.arange(min(2**width, 2**17), dtype="<u4") * 3
    codes = np.random.default_rng(width).integers(0, len(entries), 203)
    bits = (codes[:, None] >> np.arange(width) & 1).astype(np.uint8)
    run = bytes([width, 26 << 1 | 1]) + np.packbits(bits, bitorder="little").tobytes()
    data = page(entries.tobytes(), len(entries), is_dictionary=True) + page(run, 203, CODES)
    for parts in [], [3, 90]:
        assert decoded(data, 203, 4, parts=parts).tolist() == entries[codes].tolist()


@seeds(5)
def test_levels_in_runs_of_any_kind_and_length(seed):
    """The rows are read in parts that start anywhere in a run, and anywhere in a byte."""
    random = np.random.default_rng(seed)
    runs = b""
    levels = []
    for length in random.integers(1, 150, 60).tolist():
        if random.random() < 0.5:
            levels += [int(random.integers(2))] * length
            runs += varint(length << 1) + bytes(levels[-1:])
        else:
            packed = random.integers(0, 256, length // 8 + 1, np.uint8)
            levels += np.unpackbits(packed, bitorder="little").tolist()
            runs += varint(len(packed) << 1 | 1) + packed.tobytes()
    body = len(runs).to_bytes(4, "little") + runs + bytes(4 * sum(levels))
    decoder = decoder_of(page(body, len(levels)), len(levels), 4, is_optional=True)
    for part in np.split(levels, np.unique(random.integers(1, len(levels), 20))):
        valid, values = decoder.read(len(part))
        assert np.unpackbits(valid, count=len(part), bitorder="little").tolist() == part.tolist()
        assert values.count == part.sum()


@pytest.mark.parametrize("codes", [b"", b"\0", b"\7"])
def test_a_page_of_nulls_needs_no_codes(codes):
    levels = bytes([2, 0, 0, 0, 9 << 1, 0])
    data = page(b"", 0, is_dictionary=True) + page(levels + codes, 9, CODES)
    assert not len(decoded(data, 9, 8, is_optional=True))


@seeds(5)
def test_any_page_is_decoded_within_its_bounds_or_refused(seed):
    random = np.random.default_rng(seed)

    def noise():
        size = random.integers(200)
        numbers = random.integers(0, pick(random, 4, 30, 256), size) * (random.random(size) < 0.6)
        return numbers.astype(np.uint8).tobytes()

    for _ in range(400):
        rows = int(random.integers(1, pick(random, 5, 300)))
        width = pick(random, 0, 4, 8)
        is_optional = random.random() < 0.5
        levels = len(runs := noise()).to_bytes(4, "little") + runs if is_optional else b""
        data = page(pick(random, noise(), bytes(72)), pick(random, 0, 2, 9), is_dictionary=True)
        data += page(levels + noise(), rows, pick(random, PLAIN, CODES))
        with suppress(ValueError, EOFError):
            data = pick(random, data, data, damaged(random, data))
            assert len(decoded(data, rows, width, is_optional=is_optional)) <= rows
