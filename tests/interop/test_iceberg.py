"""Iceberg's hash and its statistics files, against PyIceberg, DataSketches and `mmh3`."""

import json
from datetime import UTC, date, datetime, time
from decimal import Decimal
from uuid import UUID

import datasketches as ds
import mmh3
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import zstandard
from pyiceberg import types as ice
from pyiceberg.conversions import to_bytes
from pyiceberg.schema import Schema
from pyiceberg.table.puffin import PuffinFile
from pyiceberg.table.statistics import StatisticsFile
from support import refused

import mergeable as mg
from mergeable import tables
from mergeable.interop import read_puffin, to_theta, write_puffin

SNAPSHOT = {"snapshot_id": 2**62, "sequence_number": 3}
CENTS = [0, 1, -1, 127, 128, -128, -129, 32_768, 2**63, -(2**63), 10**27 - 1, 1 - 10**27]
COLUMNS = [
    (ice.BooleanType(), pa.bool_(), [True, False]),
    (ice.IntegerType(), pa.int32(), [0, -1, 2**31 - 1]),
    (ice.IntegerType(), pa.int8(), [0, -1]),
    (ice.LongType(), pa.int64(), [0, -1, 2**40]),
    (ice.FloatType(), pa.float32(), [0.0, -0.0, 1.0, 0.1]),
    (ice.DoubleType(), pa.float64(), [0.0, -0.0, 1.0, 0.1, float("inf")]),
    (ice.DateType(), pa.date32(), [date(1969, 1, 1), date(2024, 2, 29)]),
    (ice.TimeType(), pa.time32("s"), [time(5, 17)]),
    (ice.TimestampType(), pa.timestamp("ms"), [datetime(2024, 1, 1), datetime(9999, 12, 31)]),
    (ice.TimestamptzType(), pa.timestamp("us", "Asia/Tokyo"), [datetime(2024, 1, 1, tzinfo=UTC)]),
    (ice.TimestampNanoType(), pa.timestamp("ns"), [datetime(2024, 1, 1)]),
    (ice.StringType(), pa.string(), ["", "007", "Zürich" * 9]),
    (ice.BinaryType(), pa.large_binary(), [b"", b"\0"]),
    (ice.FixedType(2), pa.binary(2), [b"ab"]),
    (ice.UUIDType(), pa.uuid(), [UUID(int=2**100 + 5)]),
    (ice.DecimalType(30, 2), pa.decimal128(30, 2), [Decimal(c).scaleb(-2) for c in CENTS]),
]


def ours(values, k=4096):
    return mg.KMV(k, hash="iceberg").update(values)


def their_hashes(kind, values):
    encoded = (to_bytes(kind, value) for value in values)
    return sorted({mmh3.hash64(data, 9001, signed=False)[0] >> 1 for data in encoded if data})


def theta_of(hashes):
    return bytes.fromhex("02030300001acc93") + np.array([len(hashes), *hashes], "u8").tobytes()


def puffin(blobs, footer_codec=None):
    """As the specification lays it out, from each blob's metadata and stored bytes."""
    body, listed = b"PFA1", []
    for entry, data in blobs:
        entry = {"type": "apache-datasketches-theta-v1", "sequence-number": 1} | entry
        listed.append(entry | {"snapshot-id": 1, "offset": len(body), "length": len(data)})
        body += data
    text = json.dumps({"blobs": listed}).encode()
    text = pa.compress(text, footer_codec, asbytes=True) if footer_codec else text
    flags = bytes([bool(footer_codec), 0, 0, 0])
    return body + b"PFA1" + text + len(text).to_bytes(4, "little") + flags + b"PFA1"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "stats.puffin"


@pytest.mark.parametrize(("kind", "arrow_type", "values"), COLUMNS, ids=lambda v: str(v)[:16])
def test_each_type_counts_once_with_theirs(kind, arrow_type, values, path):
    array, hashes = pa.array([None, *values, None], arrow_type)[1:], their_hashes(kind, values)
    path.write_bytes(puffin([({"fields": [1]}, theta_of(hashes))]))
    theirs = read_puffin(path, Schema(ice.NestedField(1, "x", kind)))[1]
    containers = [array, pd.Series(pd.arrays.ArrowExtensionArray(array))]
    if arrow_type != pa.uuid():
        containers += [pl.Series(array), array.dictionary_encode()]
    for column in containers:
        both = ours(column) | theirs
        assert both.estimate() == ours(column).estimate() == len(hashes)
    write_puffin(path, {1: both}, **SNAPSHOT)
    file = PuffinFile(path.read_bytes())
    written = ds.compact_theta_sketch.deserialize(file.get_blob_payload(file.footer.blobs[0]))
    assert list(written) == hashes


def test_python_and_numpy_values_have_their_natural_types():
    for plain, typed in [
        ([1, None, 2], pa.int64()),
        ([0.5], pa.float64()),
        (["a", None], pa.string()),
        ([date(2024, 1, 1)], pa.date32()),
        ([datetime(2024, 1, 1)], pa.timestamp("us")),
        ([Decimal("1.50")], pa.decimal128(9, 2)),
    ]:
        assert ours(plain) == ours(pa.array(plain, typed))
    assert ours(pd.array([1, None], "Int32")) == ours(pa.array([1, None], pa.int32()))
    assert ours(np.array(["2024-01-01"], "M8[D]")) == ours([date(2024, 1, 1)])
    assert ours(["a"]).add("b").add("a").estimate() == 2
    cut = [[None, pd.Timestamp(1)], [date(2024, 1, 1), datetime(2024, 1, 1, 5)]]
    for wrong in [1, "a"], [(1, 2)], pd.to_timedelta(["1s"]), [2**64], np.uint64([2**63]), *cut:
        with refused(sketch := ours([]), TypeError, "Iceberg's types"):
            sketch.update(wrong)


def test_two_types_never_count_twice():
    narrow, wide = ours(np.arange(1000, dtype="i4")), ours(np.arange(1000))
    for attempt in [
        lambda: narrow.merge(wide),
        lambda: narrow.update([1]),
        lambda: narrow & wide,
        lambda: narrow - wide,
        lambda: narrow.jaccard(wide),
        lambda: mg.deserialize(narrow.serialize()) | wide,
        lambda: tables.rollup({"c": [narrow.serialize(), wide.serialize()]}),
        lambda: tables.combine(narrow, wide, "&"),
        lambda: narrow | mg.KMV(hash="datasketches"),
        lambda: to_theta(narrow),
        lambda: ours([Decimal("1.5")]).update([Decimal("1.50")]),
    ]:
        with refused(narrow, mg.IncompatibleError, "hash differs"):
            attempt()
    assert (narrow.empty() | wide) == wide
    grouped = mg.Grouped(ours([])).update([1], by=["a"]).update(["x"], by=["b"])
    with refused(grouped, mg.IncompatibleError, "hash differs"):
        grouped.update(["y", "y"], by=["b", "a"])


def test_without_its_type_a_sketch_answers_but_does_not_merge(path):
    thetas = [
        theta_of(their_hashes(kind, range(9))) for kind in (ice.IntegerType(), ice.LongType())
    ]
    path.write_bytes(puffin([({"fields": [i]}, theta) for i, theta in enumerate(thetas)]))
    first, second = read_puffin(path).values()
    assert first.estimate() == 9 == mg.load(path)["1"].estimate()
    for other in second, ours([1]):
        with pytest.raises(mg.IncompatibleError, match="give read_puffin the types"):
            first | other
    assert (read_puffin(path, {1: "long"})[1] | ours(range(12))).estimate() == 12
    with pytest.raises(ValueError, match="not one of Iceberg's types"):
        read_puffin(path, {1: "int64"})


@pytest.mark.parametrize("size", [0, 1, 100_000])
def test_what_we_write_they_read(size, path):
    sketches = {1: ours(np.arange(size)), 7: ours(np.arange(size, dtype="i4"))}
    entry = StatisticsFile(**write_puffin(path, sketches, **SNAPSHOT))
    file = PuffinFile(data := path.read_bytes())
    assert entry.file_size_in_bytes == len(data) and entry.snapshot_id == 2**62
    assert data[-entry.file_footer_size_in_bytes :].startswith(b"PFA1{")
    assert [(blob.fields, blob.sequence_number) for blob in file.footer.blobs] == [
        ([1], 3),
        ([7], 3),
    ]
    their, union = ds.update_theta_sketch(), ds.theta_union()
    for value in range(size):
        their.update(value)
    union.update(their)
    union.update(ds.compact_theta_sketch.deserialize(file.get_blob_payload(file.footer.blobs[0])))
    ndv = int(entry.blob_metadata[0].properties["ndv"])
    assert union.get_result().get_estimate() == pytest.approx(ndv, abs=0.5)
    for number, back in read_puffin(path).items():  # our own files state their types
        assert (back | sketches[number]).estimate() == pytest.approx(size, rel=0.05)


def test_a_stated_type_must_be_the_sketchs(path):
    with pytest.raises(mg.IncompatibleError, match="field 1: hash differs"):
        write_puffin(path, {1: ours([1])}, types={1: "int"}, **SNAPSHOT)
    with pytest.raises(mg.IncompatibleError, match="hash differs"):
        write_puffin(path, {1: mg.KMV(hash="datasketches")}, **SNAPSHOT)
    with pytest.raises(mg.IncompatibleError, match="field 1: hash differs"):
        write_puffin(path, {1: ours([1])}, types={"1": "int"}, **SNAPSHOT)
    with pytest.raises(ValueError, match="by field id, not by 'id'"):
        write_puffin(path, {1: ours([1])}, types={"id": "int"}, **SNAPSHOT)
    assert not path.exists()
    write_puffin(path, {1: ours([1]).serialize()}, **SNAPSHOT)
    with pytest.raises(mg.IncompatibleError, match="field 1: hash differs"):
        read_puffin(path, {1: "int"})


@pytest.mark.parametrize("footer_codec", [None, "lz4"])
def test_codecs_other_blobs_and_older_snapshots(footer_codec, path):
    two, three = theta_of([1, 2]), theta_of([1, 2, 3])
    blobs = [
        ({"fields": [1], "compression-codec": "zstd"}, zstandard.compress(two)),
        ({"fields": [2], "compression-codec": "lz4"}, pa.compress(three, "lz4", asbytes=True)),
        ({"fields": [2], "sequence-number": 0}, two),
        ({"fields": [1, 2]}, three),
        ({"fields": [3], "type": "deletion-vector-v1"}, b"other"),
    ]
    path.write_bytes(puffin(blobs, footer_codec))
    assert {field: kmv.estimate() for field, kmv in read_puffin(path).items()} == {1: 2, 2: 3}


def test_damage_and_bombs_are_refused(path):
    bomb = zstandard.compress(theta_of([1]) + bytes(2**27))
    path.write_bytes(puffin([({"fields": [1], "compression-codec": "zstd"}, bomb)]))
    with pytest.raises(mg.FormatError, match="max_bytes"):
        read_puffin(path, max_bytes=2**24)
    data = puffin([({"fields": [1]}, theta_of([1]))])
    for end in range(len(data)):
        path.write_bytes(data[:end])
        with pytest.raises(mg.FormatError, match=r"stats\.puffin"):
            read_puffin(path)
