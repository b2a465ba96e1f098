"""Exponential histograms, against OpenTelemetry's SDK and its protobuf classes."""

import json

import numpy as np
import pandas as pd
import pytest
from google.protobuf.json_format import MessageToDict, MessageToJson
from opentelemetry.exporter.otlp.proto.common.metrics_encoder import encode_metrics
from opentelemetry.proto.metrics.v1.metrics_pb2 import ExponentialHistogram
from opentelemetry.proto.metrics.v1.metrics_pb2 import ExponentialHistogramDataPoint as Point
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import InMemoryMetricReader
from opentelemetry.sdk.metrics.view import ExponentialBucketHistogramAggregation, View

import mergeable as mg
from mergeable import tables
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
    forms = [own, message, message.SerializeToString(), MessageToDict(message)]
    forms += [MessageToJson(message), json.loads(own.to_json()) | {"positive": vars(own.positive)}]
    for form in forms:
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


@pytest.mark.parametrize(
    ("point", "problem"),
    [
        (Point(count=2, zero_count=1), "add up"),
        (Point(count=1, zero_count=1, scale=99), "scale"),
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
