"""Exponential histograms, against OpenTelemetry's SDK and its protobuf classes."""

import json

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from google.protobuf.json_format import MessageToDict, MessageToJson
from opentelemetry.exporter.otlp.proto.common.metrics_encoder import encode_metrics
from opentelemetry.proto.metrics.v1.metrics_pb2 import ExponentialHistogram
from opentelemetry.proto.metrics.v1.metrics_pb2 import ExponentialHistogramDataPoint as Point
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import InMemoryMetricReader
from opentelemetry.sdk.metrics.view import ExponentialBucketHistogramAggregation, View

import mergeable as mg
import mergeable.dask
from mergeable import tables
from mergeable.cli import main
from mergeable.interop import from_otlp, to_otlp

QS = [0, 0.01, 0.3, 0.5, 0.9, 0.999, 1]


def recorded(values, **limits):
    """The SDK's own point, and the message that its exporter makes of that."""
    reader, view = InMemoryMetricReader(), ExponentialBucketHistogramAggregation(**limits)
    provider = MeterProvider([reader], views=[View(instrument_name="*", aggregation=view)])
    histogram = provider.get_meter("test").create_histogram("latency")
    for value in values:
        histogram.record(float(value), {"route": "/"})
    data = reader.get_metrics_data()
    (metric,) = encode_metrics(data).resource_metrics[0].scope_metrics[0].metrics
    own = data.resource_metrics[0].scope_metrics[0].metrics[0].data.data_points[0]
    return own, metric.exponential_histogram.data_points[0]


def latencies(size, seed=0):
    return np.random.default_rng(seed).lognormal(2, 2, size) * (np.arange(size) % 50 != 7)


def buckets(side):
    return {side.offset + i: count for i, count in enumerate(side.bucket_counts) if count}


def encloses(sketch, values):
    lower, upper = sketch.bounds(QS)
    exact = np.quantile(values, QS, method="inverted_cdf")
    return ((lower <= exact) & (exact <= upper)).all()


@pytest.mark.parametrize("size", [1, 9, 5000])
def test_every_form_of_their_point_is_what_we_make_of_the_same_values(size):
    own, message = recorded(values := latencies(size), max_size=4000)
    as_dict = json.loads(own.to_json()) | {"positive": vars(own.positive)}
    for form in own, as_dict, *forms(message):
        assert from_otlp(form) == mg.DDSketch().update(values)


@pytest.mark.parametrize("max_size", [4, 160, 4000])
def test_we_write_their_buckets(max_size):
    _, theirs = recorded(values := [*latencies(5000), 1, 2, 4], max_size=max_size, max_scale=6)
    ours = to_otlp(mg.DDSketch().update(values), max_size)
    for name in "count", "scale", "zero_count", "min", "max":
        assert getattr(ours, name) == getattr(theirs, name)
    assert buckets(ours.positive) == buckets(theirs.positive) and not ours.HasField("sum")


def test_a_coarse_point_widens_the_error_of_a_merge():
    point, _ = recorded(first := latencies(5000))
    both = from_otlp(point) + mg.DDSketch().update(second := latencies(9000, 1))
    assert point.scale == 2 and both.error == pytest.approx(0.0864, abs=1e-4)
    assert encloses(both, [*first, *second]) and both.n == 14_000


@pytest.mark.parametrize("values", [[], [0], [-3.5, -1e300, 0, 3e-308, 7, 1.7e308], [-2, -1]])
def test_round_trips(values):
    sketch = mg.DDSketch().update(np.array(values, float))
    back = from_otlp(point := to_otlp(sketch, 10**6))
    assert back == sketch and point.count == len(values)
    assert sum(point.negative.bucket_counts) == sum(value < 0 for value in values)
    assert to_otlp(sketch).scale == (2 if len(values) > 2 else 6)


def test_a_point_of_zeros_costs_no_accuracy():
    point, _ = recorded([0])
    assert point.scale < 6 and from_otlp(point) == mg.DDSketch().update([0.0])


@pytest.mark.parametrize("max_size", [2, 160])
def test_subnormal_values(max_size):
    assert encloses(
        from_otlp(recorded(values := [1e-320, 1e-320, 1], max_size=max_size)[0]), values
    )


def test_durations_are_nanoseconds():
    assert to_otlp(mg.DDSketch().update(pd.to_timedelta(["1ms"]))).max == 1e6


@pytest.mark.parametrize("absent", [["min"], ["max"], ["min", "max"]])
def test_extremes_that_are_not_given_are_not_claimed(absent):
    _, point = recorded(values := latencies(999) + 1, max_size=4000)
    for name in absent:
        point.ClearField(name)
    sketch = from_otlp(point) + mg.DDSketch().update([9.0])
    (cell,) = tables.rollup({"c": [sketch.serialize()]})["c"].to_pylist()
    for form in sketch, mg.deserialize(sketch.serialize()), mg.deserialize(cell):
        assert encloses(form, [*values, 9]) and not to_otlp(form).HasField("max")
        assert (form.min, form.max) == pytest.approx((min(values), max(values)), rel=form.error)


@pytest.mark.parametrize("extremes", [{}, {"min": -0.2, "max": 8}])
def test_a_wide_zero_bucket_widens_the_bounds(extremes):
    positive = Point.Buckets(offset=2, bucket_counts=[1])
    point = Point(count=4, zero_count=3, zero_threshold=0.5, positive=positive, **extremes)
    sketch = from_otlp(point) + mg.DDSketch().update([0.01, 0.01])
    assert encloses(sketch, [-0.2, 0.3, 0.4, 8, 0.01, 0.01]) and sketch.bounds(1).lower >= 3.99
    again = to_otlp(mg.deserialize(sketch.serialize()))
    assert (again.zero_count, again.zero_threshold, buckets(again.positive)) == (5, 0.5, {2: 1})
    assert encloses(from_otlp(again), [-0.2, 0.3, 0.4, 8, 0.01, 0.01])


def test_any_valid_protobuf_is_read():
    unpacked = bytes.fromhex("4206 1002 1000 0804") + bytes.fromhex("4202 1001")  # in two pieces
    unknown = bytes.fromhex("a00605 ad0601020304")
    data = unknown + unpacked + Point(count=3).SerializeToString()
    assert buckets(Point.FromString(data).positive) == {2: 2, 4: 1}
    assert buckets(to_otlp(from_otlp(data)).positive) == {2: 2, 4: 1}
    for form in Point(count=9, flags=1), {"count": 9, "flags": 1}, b"":
        assert from_otlp(form) == mg.DDSketch()


def forms(point):
    return point, point.SerializeToString(), MessageToDict(point), MessageToJson(point)


def test_any_valid_json_is_read():
    point = {"count": "1.2e1", "sum": "NaN", "min": "2.5", "max": 7, "negative": None, "new": [{}]}
    point["positive"] = {"offset": "1", "bucketCounts": [2.0, "1e1"], "newer": 1}
    text = json.dumps(point, indent=1)
    for form in point, text, f"\n{text}".encode(), f" {text}".encode("utf-8-sig"):
        back = to_otlp(from_otlp(form))
        assert (back.min, back.max, buckets(back.positive)) == (2.5, 7, {1: 2, 2: 10})


@pytest.mark.parametrize("size", range(110, 122))
def test_protobuf_that_starts_like_json(size):
    point = Point(count=1, zero_count=1, attributes=[{"key": "k" * size}])
    assert from_otlp(point.SerializeToString()).n == 1


@pytest.mark.parametrize(
    ("zeros", "others"),
    [
        ([1e-12], []),
        ([1e-12], [5, 7]),
        ([-1e-12], [5]),
        ([1e-12], [-5]),
        ([-1e-9, 1e-12], []),
        ([1e-12, 1e-10, 1e-7], [5, 7]),
    ],
)
def test_an_extreme_that_was_rounded_to_zero(zeros, others):
    values = zeros + others
    point = to_otlp(mg.DDSketch().update(np.array([0] * len(zeros) + others, float)))
    point.min, point.max = min(values), max(values)
    for form in forms(point):
        sketch = mg.deserialize(from_otlp(form).serialize())
        assert (sketch.n, sketch.min, sketch.max) == (len(values), min(values), max(values))
        assert encloses(sketch, values) and encloses(from_otlp(to_otlp(sketch)), values)
    if 7 in others:
        assert sketch.bounds(0.99).lower > 6.9


@pytest.mark.parametrize("extremes", [True, False])
@pytest.mark.parametrize("scale", [21, 26, -10, -11, -12, -(2**31)])
def test_any_scale(scale, extremes):
    values = [3.0, 3.0001] if scale > 0 else [1e-320, 0.25, 7, 1e300]
    exponents = np.log2(values) * 2.0 ** max(scale, -99)
    indices = np.ceil(exponents).astype(int) - 1
    positive = {"offset": indices[0], "bucket_counts": np.bincount(indices - indices[0])}
    point = Point(count=len(values), scale=scale, positive=positive)
    if extremes:
        point.min, point.max = values[0], values[-1]
    for form in forms(point):
        sketch = mg.deserialize(from_otlp(form).serialize())
        assert encloses(sketch, values) and sketch.error == pytest.approx(int(scale < 0), abs=0.01)
        assert encloses(sketch + mg.DDSketch().update([2.0]), [*values, 2])
        assert encloses(from_otlp(to_otlp(sketch)), values)


def test_the_finest_scale_holds_values_next_to_one():
    point = Point(count=2, scale=2**31 - 1, positive={"offset": -1, "bucket_counts": [1, 1]})
    assert from_otlp(point).quantile([0.1, 0.9]) == pytest.approx([1, 1], rel=0.01)


def miscounted(count=57):
    point = to_otlp(mg.DDSketch().update(np.arange(1.0, 56)))
    point.count = count
    return point


@pytest.mark.parametrize("count", [57, 54, 0])
def test_a_count_that_the_buckets_do_not_bear_out(count):
    for form in forms(miscounted(count)):
        with pytest.warns(UserWarning, match=f"count is {count}, but its buckets hold 55") as said:
            assert from_otlp(form) == mg.DDSketch().update(np.arange(1.0, 56))
        assert [warning.filename for warning in said] == [__file__]
    with pytest.warns(UserWarning, match="count is 3, but its buckets hold 0"):
        assert from_otlp(Point(count=3, min=1, max=2)) == mg.DDSketch()


@pytest.mark.parametrize("lost", [np.inf, 1e9])
def test_an_extreme_that_the_buckets_lack(lost):
    point = miscounted()
    point.max = lost
    with pytest.warns(UserWarning, match="57"):
        sketch = from_otlp(point)
    assert encloses(sketch, np.arange(1, 56)) and sketch.max == pytest.approx(55, rel=0.01)


@pytest.fixture
def miscounted_table():
    counts = [55, 55, *range(57, 95)]
    cells = [miscounted(count).SerializeToString() for count in counts]
    return pa.table({"k": np.arange(40) % 4, "ms": cells})


def test_a_table_of_miscounted_points_warns_once(miscounted_table):
    table, formats = miscounted_table, {"ms": "otlp"}
    stream = table.to_reader(max_chunksize=5)
    lazy = dd.from_pandas(table.to_pandas(types_mapper=pd.ArrowDtype), 8)
    for read in [
        lambda: tables.import_cells(table["ms"], "otlp"),
        lambda: tables.rollup(table, "k", formats=formats)["ms"],
        lambda: tables.rollup(stream, formats=formats)["ms"],
        lambda: lazy["ms"].sketch.import_cells("otlp").compute(),
        lambda: mergeable.dask.rollup(lazy, "k", formats=formats).compute()["ms"],
        lambda: mergeable.dask.rollup(lazy, "k", formats=formats, split_out=3).compute()["ms"],
    ]:
        with pytest.warns(UserWarning, match=r"row \d.*count is \d\d, but .* hold 55") as said:
            assert sum(tables.query(read(), "n").to_pylist()) == 40 * 55
        assert len(said) == 1
    with pytest.warns(UserWarning, match="'ms', row 2: .* 57, but .* 55.* At least 38"):
        tables.rollup(table, formats=formats)


def test_the_warning_reaches_the_client_of_a_cluster(miscounted_table, cluster):
    lazy = dd.from_pandas(miscounted_table.to_pandas(types_mapper=pd.ArrowDtype), 8)
    with pytest.warns(UserWarning, match="buckets hold 55") as said:
        cluster.compute(mergeable.dask.rollup(lazy, formats={"ms": "otlp"})).result()
    assert sum("buckets hold" in str(each.message) for each in said) <= len(cluster.nthreads())


def test_the_command_notes_miscounted_points(miscounted_table, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pq.write_table(miscounted_table, "cells.parquet")
    for row, cell in enumerate(miscounted_table["ms"].to_pylist()):
        (tmp_path / f"{row:02}.point").write_bytes(cell)
    for line, place, most in [
        ("rollup cells.parquet --from ms=otlp -o all.parquet", "row 2", 1),
        ("answer cells.parquet --from ms=otlp", "row 2", 1),
        ("show 02.point --from otlp", "02.point", 1),
        ("query 02.point . max --from otlp", "02.point", 1),
        ("merge *.point --from otlp -o all.sketch", "02.point", 6),
    ]:
        with pytest.raises(SystemExit, match="0"):
            main(line.split())
        notes = [note for note in capsys.readouterr().err.splitlines() if "compiling" not in note]
        assert len(notes) == most and notes[0].startswith("note: ")
        assert place in notes[0] and "count is 57, but its buckets hold 55" in notes[0]


@pytest.mark.parametrize(
    ("point", "problem"),
    [
        (Point(count=2, zero_count=2**62, positive={"bucket_counts": [2**62]}), "add up"),
        (Point(count=1, zero_count=1, zero_threshold=0.5, max=6), "not in its bucket"),
        (Point(count=2, zero_count=1, min=50, positive={"bucket_counts": [1]}), "its bucket"),
        (Point(count=1, min=0.01, positive={"bucket_counts": [1]}), "not in its bucket"),
        (Point(count=1, scale=-12, positive={"offset": 1, "bucket_counts": [1]}), "out of range"),
        ({"count": 3, "positive": {"bucketCounts": "21"}}, "no list"),
        ({"timeUnixNano": "1", "asDouble": 2.5}, "dataPoints"),
        (Point(count=1, zero_count=1, min=5, max=6), "not in its bucket"),
        (Point(count=1, positive={"offset": 9999, "bucket_counts": [1]}), "bucket is out of range"),
        ({"resourceMetrics": []}, "dataPoints"),
        (ExponentialHistogram(data_points=[Point(count=1)]).SerializeToString(), "dataPoints"),
        ({"count": 2, "bucketCounts": [2], "explicitBounds": []}, "dataPoints"),
        ({"count": 1.5}, "not whole"),
        (b"\x21\x01", "protobuf"),
        ("{", "JSON"),
        (7, "not int"),
    ],
)
def test_bad_points(point, problem):
    with pytest.raises(mg.SketchError, match=problem):
        from_otlp(point)


def test_what_cannot_cross():
    for sketch, problem in [
        (mg.DDSketch().update([1], [0.5]), "whole numbers"),
        (mg.DDSketch().update([np.inf]), "infinity"),
        (mg.KLL(), "not KLL"),
    ]:
        with pytest.raises(mg.SketchError, match=problem):
            to_otlp(sketch)
