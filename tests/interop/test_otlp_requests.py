"""Whole export requests, as OpenTelemetry's SDK and its protobuf classes make them."""

import gzip
import json
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from google.protobuf.json_format import MessageToDict, MessageToJson
from opentelemetry.exporter.otlp.proto.common.metrics_encoder import encode_metrics
from opentelemetry.proto.metrics.v1.metrics_pb2 import MetricsData
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import InMemoryMetricReader
from opentelemetry.sdk.metrics.view import ExponentialBucketHistogramAggregation, View
from opentelemetry.sdk.resources import Resource

import mergeable as mg
from mergeable import tables
from mergeable.cli import main
from mergeable.interop import from_otlp
from mergeable.tables import read_otlp

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

QS = [0, 0.1, 0.5, 0.99, 1]
RANDOM = np.random.default_rng(0)
# The values of each collection and route. Their range grows, so the SDK lowers its scale.
VALUES = [{route: RANDOM.lognormal(2, width, 200) for route in "ab"} for width in (0.1, 1, 3)]


def exported(collections, max_size=160):
    """The cumulative requests of one run of a service."""
    reader = InMemoryMetricReader()
    view = View(instrument_name="ms", aggregation=ExponentialBucketHistogramAggregation(max_size))
    provider = MeterProvider([reader], Resource({"service.name": "shop"}), views=[view])
    meter = provider.get_meter("web")
    meter.create_counter("hits").add(1)
    meter.create_histogram("explicit").record(1)
    histogram = meter.create_histogram("ms", "ms")
    requests = []
    for collection in collections:
        for route, values in collection.items():
            for value in values:
                histogram.record(float(value), {"route": route, "status": 200})
        requests.append(encode_metrics(reader.get_metrics_data()))
    return requests


def line(request):
    return json.dumps(MessageToDict(request, use_integers_for_enums=True)) + "\n"


def framed(parts):
    return b"".join(len(part).to_bytes(4, "big") + part for part in parts)


def zstd(data):
    return pa.compress(data, "zstd", asbytes=True)


def request_of(points, temporality=1, resource=None):
    histogram = {"aggregation_temporality": temporality, "data_points": points}
    scope = {"metrics": [{"name": "ms", "exponential_histogram": histogram}]}
    return MetricsData(resource_metrics=[{"resource": resource, "scope_metrics": [scope]}])


def zeros(count, **fields):
    return {"count": count, "zero_count": count} | fields


def counts(table):
    return tables.query(table["sketch"], "n").to_pylist()


def assert_describes(sketch, values):
    lower, upper = sketch.bounds(QS)
    truth = np.quantile(values, QS, method="inverted_cdf")
    assert sketch.n == len(values) and ((lower <= truth) & (truth <= upper)).all()


def test_a_request_in_every_form():
    (request,) = exported(VALUES[1:2], max_size=4000)
    table = read_otlp(request)
    assert table.drop_columns(["start_time", "time", "sketch"]).to_pylist() == [
        {"metric": "ms", "unit": "ms", "scope": "web", "route": route, "status": 200}
        | {"service.name": "shop", "temporality": "cumulative"}
        for route in "ab"
    ]
    sketches = list(map(mg.deserialize, table["sketch"].to_pylist()))
    assert sketches == [mg.DDSketch().update(values) for values in VALUES[1].values()]
    metrics = request.resource_metrics[0].scope_metrics[0].metrics
    point = metrics[-1].exponential_histogram.data_points[0]
    assert table["time"][0].as_py() == pd.Timestamp(point.time_unix_nano, tz="UTC")
    data = request.SerializeToString()
    for form in data, gzip.compress(data), MessageToDict(request), MessageToJson(request):
        assert read_otlp(form) == table


def test_the_file_exporters_files(tmp_path):
    requests = exported(VALUES)
    table = read_otlp(requests, intervals=False)
    assert counts(table) == [200, 200, 400, 400, 600, 600]
    lines = [line(request).encode() for request in requests]
    messages = [request.SerializeToString() for request in requests]
    for content in [
        b'\n{"resourceSpans":[]}\r\n\n'.join(lines),
        zstd(lines[0]) + zstd(b"".join(lines[1:])),
        framed(messages),
        framed(map(zstd, messages)),
        framed(map(zstd, lines)),
    ]:
        (tmp_path / "metrics").write_bytes(content)
        assert read_otlp(tmp_path / "metrics", intervals=False) == table
    assert read_otlp([lines[0], messages[1], requests[2]], intervals=False) == table


def test_intervals_of_cumulative_points():
    requests = exported(VALUES)
    with pytest.warns(UserWarning, match="intervals=True"):
        points = read_otlp(requests)
    errors = tables.query(points["sketch"], "error").to_pylist()
    assert errors[0] < errors[2] < errors[4]
    table = read_otlp(requests[::-1], intervals=True).sort_by([("time", "ascending")])
    for cell, values in zip(table["sketch"], [v for c in VALUES for v in c.values()], strict=True):
        assert_describes(mg.deserialize(cell.as_py()), values)
    assert table["start_time"][2:] == table["time"][:4]
    assert counts(tables.rollup(table, "route")) == [600, 600]


def test_subtracting_the_sdks_points():
    metrics = [each.resource_metrics[0].scope_metrics[0].metrics for each in exported(VALUES)]
    earlier, later = (each[-1].exponential_histogram.data_points[0] for each in metrics[1:])
    assert later.scale < earlier.scale
    assert_describes(from_otlp(later) - from_otlp(earlier), VALUES[2]["a"])


def test_restarts_repeats_and_resets():
    runs = exported(VALUES[:1]) + exported(VALUES)[2:] * 2
    assert counts(read_otlp(runs, intervals=True)) == [200, 200, 600, 600, 0, 0]
    points = [zeros(count, time_unix_nano=time) for time, count in enumerate([5, 9, 2, 3], 1)]
    points.insert(1, {"flags": 1, "time_unix_nano": 1})
    with pytest.warns(UserWarning, match="row 2, metric 'ms': a counter reset"):
        assert counts(read_otlp(request_of(points, 2), intervals=True)) == [5, 4, 2, 1]
    for intervals in None, True:
        assert counts(read_otlp(request_of(points, 1), intervals=intervals)) == [5, 9, 2, 3]


def test_attributes_of_every_kind():
    def attributes(**values):
        return {"attributes": [{"key": key, "value": value} for key, value in values.items()]}

    first = attributes(
        host={"string_value": "a"},
        time={"double_value": 0.5},
        ok={"bool_value": False},
        mixed={"int_value": 1},
        id={"bytes_value": b"\xff"},
        tags={"array_value": {"values": [{"int_value": 0}, {"string_value": "é"}]}},
        map={"kvlist_value": {"values": [{"key": "k", "value": {"bool_value": True}}]}},
        unset={},
    )
    second = attributes(mixed={"bool_value": True}, late={"int_value": -(2**63)})
    request = request_of([zeros(1) | first, second], 1, attributes(host={"string_value": "b"}))
    for form in request, line(request):
        table = read_otlp(form)
        assert table.select(range(3, table.num_columns - 4)).to_pydict() == {
            "host": ["a", None],
            "id": ["/w==", None],
            "late": [None, -(2**63)],
            "map": ['{"k": true}', None],
            "mixed": ["1", "true"],
            "ok": [False, None],
            "tags": ['[0, "é"]', None],
            "attribute.time": [0.5, None],
            "unset": [None, None],
            "resource.host": ["b", "b"],
        }
        assert table["time"].null_count == 2 and counts(tables.rollup(table)) == [1]


def test_many_points_warn_once_and_a_bad_one_is_named():
    points = [zeros(row + 1) for row in range(5000)]
    for row in 4500, 4600:
        points[row]["count"] = 7
    text = line(request_of(points[:10])) + line(request_of(points[10:]))
    with pytest.warns(UserWarning, match="line 2, metric 'ms'.* 7, .* 4501.* 2 are") as said:
        assert counts(read_otlp(text)) == list(range(1, 5001))
    assert len(said) == 1
    with pytest.raises(mg.FormatError, match=r"line 3, metric 'ms'.*above the maximum"):
        read_otlp(text.replace('"7"', '"0"') + line(request_of([zeros(1, min=2, max=1)])))


@pytest.mark.parametrize("empty", [b"", "\n", {}, [], request_of([])], ids=repr)
def test_no_points(empty):
    with pytest.warns(UserWarning, match="no points"):
        table = read_otlp(empty, intervals=True)
    assert len(table) == 0 and table.schema == read_otlp(request_of([zeros(1)])).schema


@pytest.mark.parametrize(
    ("data", "problem"),
    [
        ('{}\n{"resourceMetrics":[', "line 2.*JSON"),
        ("{}\n7", "line 2.*no JSON object"),
        ({"count": 1}, "no resourceMetrics"),
        ({"resourceMetrics": {}}, "no list"),
        (b"\x0a\x05\x01", "protobuf"),
        (framed([b"{}", b"{}"])[:-1], "byte 6.*cut off"),
        (gzip.compress(b"{}" * 50, mtime=0)[:-9], "damaged gzip"),
        (zstd(b" " * 2000), "max_bytes"),
        (7, "not int"),
    ],
)
def test_bad_requests(data, problem):
    with pytest.raises(mg.SketchError, match=problem):
        read_otlp(data, max_bytes=1000)


def test_the_command(tmp_path, monkeypatch, capsys):
    def run(words):
        with pytest.raises(SystemExit, match="0"):
            main([*words.split(), "--json"])
        return capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    for number, request in enumerate(exported(VALUES)):
        (tmp_path / f"metrics{number}.json").write_text(line(request))
    assert (
        json.loads(run("import-otlp metrics*.json --intervals -o all.parquet").out)["points"] == 6
    )
    run("rollup all.parquet --by route --by service.name -o routes.parquet")
    assert counts(pq.read_table("routes.parquet")) == [600, 600]
    with warnings.catch_warnings(action="default"):
        assert "--intervals" in run("import-otlp metrics*.json -o all.parquet").err
