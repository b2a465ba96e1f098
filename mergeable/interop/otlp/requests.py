"""OTLP's export requests: finding them in a file's bytes, and the histograms' points in them."""

import base64
import json
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import pyarrow as pa

from mergeable.core.errors import FormatError
from mergeable.interop.otlp.format import is_json
from mergeable.interop.otlp.points import field, is_recorded, whole

WHAT = "OTLP request"
LEVELS = "attribute", "scope", "resource"  # An attribute describes a point, a scope or a resource.

_CODECS = {b"\x1f\x8b": "gzip", b"\x28\xb5\x2f\xfd": "zstd"}
_REQUEST_START = 0x0A  # This is protobuf's tag of the field `resource_metrics`.
# Flags of zero change nothing in a point. They tell one that has only attributes from a request.
_FLAGS = b"\x50\x00"
_OTHER_SIGNALS = "resourceSpans", "resourceLogs", "resourceProfiles"
_SPACE = re.compile(r"\s*")
_TEMPORALITIES = {1: "delta", 2: "cumulative"}
_TEMPORALITY_NAMES = {
    "AGGREGATION_TEMPORALITY_UNSPECIFIED": 0,
    "AGGREGATION_TEMPORALITY_DELTA": 1,
    "AGGREGATION_TEMPORALITY_CUMULATIVE": 2,
}
_VALUE_FIELDS = ("string", "bool", "int", "double", "bytes", "array", "kvlist")


class Attribute(NamedTuple):
    level: str
    key: str
    kind: str  # Python takes 1, 1.0 and True for equal, and OpenTelemetry does not.
    value: Any  # This is text, a number, a boolean or None.


class Series(NamedTuple):
    """What all the points of one time series have in common."""

    metric: str
    unit: str
    scope: str
    scope_version: str
    temporality: str | None
    attributes: frozenset[Attribute]


class Sample(NamedTuple):
    series: Series
    start_time: int  # Both times are in nanoseconds, or 0 if they are not given.
    time: int
    point: Any  # This is a dict, or a message's bytes.


def requests_in(data: bytes | str, max_bytes: int) -> Iterator[tuple[str, Any]]:
    """Each request as a dict or a message, after a place that names it in an error.

    The data is one request, or what the collector's file exporter writes: lines of JSON, or
    requests that each follow their length. The whole, or each request, may be compressed.
    """
    if isinstance(data, str):
        yield from _json_requests(data)
        return
    data = _unpacked(data, max_bytes)
    if not data or data[0] == _REQUEST_START or data.isspace() or is_json(data):
        yield from _unframed_requests(data)
        return
    start = 0
    while start < len(data):
        end = start + 4 + int.from_bytes(data[start : start + 4], "big")
        if end > len(data):
            raise FormatError(f"byte {start}: this is no {WHAT} in JSON or protobuf, or is cut off")
        try:
            for _, request in _unframed_requests(_unpacked(data[start + 4 : end], max_bytes)):
                yield f"the request at byte {start}", request
        except FormatError as error:
            raise FormatError(f"byte {start}: {error}") from None
        start = end


def samples_of(request: Any) -> list[Sample]:
    """The points of a request's exponential histograms. Its other metrics are passed over."""
    if isinstance(request, Mapping):
        known = "resourceMetrics", "resource_metrics", *_OTHER_SIGNALS
        if request and not any(name in request for name in known):
            raise FormatError(f"not a valid {WHAT}: it has no resourceMetrics")
    try:
        return [
            sample
            for resource in _listed(request, "resource_metrics")
            for scope in _listed(resource, "scope_metrics")
            for sample in _samples_of_scope(field(resource, "resource", {}), scope)
        ]
    except (TypeError, ValueError, OverflowError, RecursionError) as error:
        raise FormatError(f"not a valid {WHAT}: a field is malformed ({error})") from None


def _unpacked(data: bytes, max_bytes: int) -> bytes:
    codec = next((name for start, name in _CODECS.items() if data.startswith(start)), None)
    if codec is not None:
        stream = pa.CompressedInputStream(pa.BufferReader(data), codec)
        unpacked = bytearray()
        try:
            while len(unpacked) <= max_bytes and (chunk := stream.read(2**20)):
                unpacked += chunk
        except OSError as error:
            raise FormatError(f"damaged {codec} data ({error})") from None
        data = bytes(unpacked)
    if len(data) > max_bytes:
        raise FormatError(f"the data is larger than max_bytes={max_bytes:,}")
    return data


def _unframed_requests(data: bytes) -> Iterator[tuple[str, Any]]:
    if not data or data.isspace():
        return
    if is_json(data):
        try:
            text = data.decode()
        except UnicodeDecodeError as error:
            raise FormatError(f"not a valid {WHAT}: bad JSON ({error})") from None
        yield from _json_requests(text)
        return
    try:
        from google.protobuf.message import DecodeError  # type: ignore[import-untyped]
        from opentelemetry.proto.metrics.v1.metrics_pb2 import MetricsData
    except ImportError:
        raise ImportError("protobuf needs a package: pip install opentelemetry-proto") from None
    try:
        # This has the fields of ExportMetricsServiceRequest.
        request = MetricsData.FromString(data)
    except DecodeError:
        raise FormatError(f"not a valid {WHAT}: the bytes are no metrics in protobuf") from None
    yield "the request", request


def _json_requests(text: str) -> Iterator[tuple[str, Any]]:
    """A request may have a line of its own, or many lines."""
    decoder = json.JSONDecoder()
    start = 0
    end = int(text.startswith("\ufeff"))
    line = 1
    while (match := _SPACE.match(text, end)) and match.end() < len(text):
        line += text.count("\n", start, match.end())
        start = match.end()
        try:
            request, end = decoder.raw_decode(text, start)
        except (ValueError, RecursionError) as error:
            raise FormatError(f"line {line}: not a valid {WHAT}: bad JSON ({error})") from None
        if not isinstance(request, dict):
            raise FormatError(f"line {line}: not a valid {WHAT}: it is no JSON object")
        yield f"line {line}", request


def _samples_of_scope(resource: Any, scope_metrics: Any) -> Iterator[Sample]:
    scope = field(scope_metrics, "scope", {})
    shared = _attributes(resource, "resource") | _attributes(scope, "scope")
    for metric in _listed(scope_metrics, "metrics"):
        histogram = field(metric, "exponential_histogram", {})
        temporality = field(histogram, "aggregation_temporality")
        series = Series(
            metric=_text(field(metric, "name", "")),
            unit=_text(field(metric, "unit", "")),
            scope=_text(field(scope, "name", "")),
            scope_version=_text(field(scope, "version", "")),
            temporality=_TEMPORALITIES.get(whole(_TEMPORALITY_NAMES.get(temporality, temporality))),
            attributes=shared,
        )
        for point in filter(is_recorded, _listed(histogram, "data_points")):
            yield Sample(
                series._replace(attributes=shared | _attributes(point, "attribute")),
                _time(point, "start_time_unix_nano"),
                _time(point, "time_unix_nano"),
                point if isinstance(point, Mapping) else _FLAGS + point.SerializeToString(),
            )


def _listed(holder: Any, name: str) -> Any:
    """A repeated field of messages."""
    entries = field(holder, name, [])
    if isinstance(holder, Mapping) and not (
        isinstance(entries, list) and all(isinstance(entry, Mapping) for entry in entries)
    ):
        raise TypeError(f"{name} is no list of objects")
    return entries


def _time(point: Any, name: str) -> int:
    nanoseconds = whole(field(point, name))
    if not 0 <= nanoseconds < 2**63:
        raise ValueError(f"{name} is not from the years 1970 to 2262")
    return nanoseconds


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise TypeError(f"expected text, not {type(value).__name__}")
    value.encode()  # JSON can spell half of a surrogate pair, which this refuses.
    return value


def _attributes(holder: Any, level: str) -> frozenset[Attribute]:
    attributes = []
    for key, value in _pairs(holder, "attributes").items():
        if isinstance(value, list | dict):
            value = json.dumps(value, ensure_ascii=False, sort_keys=True)
        attributes.append(Attribute(level, key, type(value).__name__, value))
    return frozenset(attributes)


def _pairs(holder: Any, name: str) -> dict[str, Any]:
    pairs = _listed(holder, name)
    return {_text(field(pair, "key", "")): _value(field(pair, "value", {})) for pair in pairs}


def _value(holder: Any) -> Any:
    """An `AnyValue` as a Python one. Bytes become base64 text, which JSON has already."""
    if hasattr(holder, "WhichOneof"):
        name = holder.WhichOneof("value") or ""
    else:
        names = (f"{kind}_value" for kind in _VALUE_FIELDS)
        name = next((name for name in names if field(holder, name, None) is not None), "")
    value = field(holder, name, None)
    match name:
        case "string_value":
            return _text(value)
        case "bytes_value":
            return base64.b64encode(value).decode() if isinstance(value, bytes) else _text(value)
        case "bool_value":
            if not isinstance(value, bool):
                raise TypeError(f"expected a boolean, not {type(value).__name__}")
            return value
        case "int_value":
            if not -(2**63) <= whole(value) < 2**63:
                raise ValueError("an integer has more than 64 bits")
            return whole(value)
        case "double_value":
            # NaN would never equal itself, and is a null in every key of this library.
            return None if math.isnan(float(value)) else float(value)
        case "array_value":
            return [_value(entry) for entry in _listed(value, "values")]
        case "kvlist_value":
            return _pairs(value, "values")
    return None
