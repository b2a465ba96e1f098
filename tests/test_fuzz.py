"""Damaged input is refused, or else behaves as a sketch. `make fuzz` runs this at length."""

import faulthandler
import gzip
import inspect
import json
import os
import re
import struct
import tracemalloc
from contextlib import contextmanager, suppress
from functools import partial

import datasketches
import numpy as np
import pyarrow as pa
import pytest
import xxhash
from google.protobuf.json_format import MessageToDict, ParseDict
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st
from opentelemetry.proto.metrics.v1.metrics_pb2 import ExponentialHistogramDataPoint as Point
from opentelemetry.proto.metrics.v1.metrics_pb2 import MetricsData
from specimens import GOLDEN, RECIPES, label, specimen, stored_forms

import mergeable as mg
from mergeable import tables
from mergeable.cli.specs import parse_plan, sketch_classes
from mergeable.codec import envelope
from mergeable.compose.composite import unbound
from mergeable.core.errors import BadTypeError, BadValueError
from mergeable.interop import from_otlp, from_theta, read_puffin, to_otlp, to_theta, write_puffin
from mergeable.interop.formats import cell_format

EXAMPLES = int(os.environ.get("FUZZ_EXAMPLES", 0))
fuzzing = settings(
    max_examples=EXAMPLES or 25, derandomize=not EXAMPLES, suppress_health_check=list(HealthCheck)
)
pytestmark = pytest.mark.filterwarnings(
    "ignore::RuntimeWarning",  # absurd floats overflow
    "ignore::mergeable.ClockWarning",
    "ignore:a MisraGries has no item",
    "ignore:.*OpenTelemetry point's count",
)

MAX_BYTES = 2**22
EDGES = [
    0,
    1,
    -1,
    2,
    64,
    255,
    2**20,
    2**24,
    2**31 - 1,
    2**31,
    2**62,
    2**63 - 1,
    -(2**63),
    2**64 - 1,
]
REALS = [0.0, -1.0, 5e-324, 0.5, 1e308, float("inf"), float("nan")]
QUERIES = [["estimate"], ["bounds"], ["quantile", 0.5], ["top"], ["sample"], ["estimate", 1]]
QUERIES += [["count"], ["sum"], ["mean"], ["std"], ["min"]]
OTHERS = [None, True, "", "1h", "KMV", "Bundle", b"", [], {}, np.zeros(0), np.arange(3)]


@contextmanager
def limits():
    """A hang ends the run, and a large allocation fails the test."""
    faulthandler.dump_traceback_later(120, exit=True)
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < 32 * MAX_BYTES
    finally:
        tracemalloc.stop()
        faulthandler.cancel_dump_traceback_later()


def mutated_bytes(draw, data):
    data = bytearray(data)
    for _ in range(draw(st.integers(1, 3))):
        place = draw(st.integers(0, len(data)))
        width = draw(st.sampled_from([1, 1, 1, 0, 8]))
        data[place : place + width] = draw(
            st.binary(min_size=width, max_size=width) | st.binary(max_size=2)
        )
    return bytes(data)


def mutated(draw, value):
    """A value like this one, but for one change somewhere inside."""
    if isinstance(value, bytes):
        with suppress(mg.FormatError):  # a group's state is a document inside the document
            if isinstance(inner := envelope.unpack(value), dict):
                return envelope.pack(mutated(draw, inner))
        return mutated_bytes(draw, value)
    if isinstance(value, dict | list) and value and draw(st.integers(0, 19)):
        keys = (
            [*value, *["state"] * 6 * ("state" in value)]
            if isinstance(value, dict)
            else range(len(value))
        )
        key, changed = draw(st.sampled_from(keys)), value.copy()
        changed[key] = mutated(draw, value[key])
        return changed
    if isinstance(value, np.ndarray) and len(value) and draw(st.integers(0, 9)):
        items = value.tolist()
        place = draw(st.integers(0, len(items) - 1))
        new = mutated(draw, items[place])
        items[place : place + 1] = (
            [new] * draw(st.sampled_from([1, 1, 1, 0, 2])) if type(new) is type(items[0]) else []
        )
        return np.array(items, float) if value.dtype.kind == "f" else integer_array(items)
    if type(value) is int and draw(st.integers(0, 9)):
        near = st.integers(-3, 3).map(lambda step: value + step) | st.integers(0, 62).map(
            lambda bit: value ^ 1 << bit
        )
        return min(max(draw(near | st.sampled_from(EDGES)), -(2**63)), 2**64 - 1)
    if type(value) is float:
        return draw(st.sampled_from([*REALS, value / 2, value * 2]))
    return draw(st.sampled_from([*OTHERS, *EDGES[:3]]))


def integer_array(items):
    words = np.array([item % 2**64 for item in items], np.uint64)
    return words.view(np.int64) if min(items, default=0) < 0 else words


def ask_everything(sketch):
    repr(sketch)
    sketch._repr_html_()
    sketch = getattr(sketch, "sketch", sketch)
    for name in set(dir(sketch)).difference(dir(mg.Sketch), ["from_error", "jaccard", "inner"]):
        if isinstance(sketch, mg.Moments) and name == "sum":
            with suppress(mg.SketchError):  # Points in time have none.
                repr(sketch.sum)
            continue
        if name.startswith("_") or not callable(query := getattr(sketch, name)):
            continue
        required = [p for p in inspect.signature(query).parameters.values() if p.default is p.empty]
        if name == "to_pandas" and required:
            query(repr)
            for known in QUERIES:
                with suppress(mg.SketchError, AttributeError, TypeError):  # not this sketch's
                    query(*known)
        elif name not in ("distance", "add_vertices") or len(required) == 2:
            with suppress(mg.SketchError):
                query(*(1 for p in required if p.kind is p.POSITIONAL_OR_KEYWORD))


def survive(sketch, other, data):
    ask_everything(sketch)
    for step in (
        lambda: sketch + other,
        lambda: other + sketch,
        lambda: sketch + sketch,
        lambda: sketch.update(data),
    ):
        with suppress(mg.SketchError):
            result = step()
            repr(result)
            result.serialize()
    ask_everything(sketch)


@pytest.mark.parametrize(
    "path",
    [path for name in RECIPES for path in stored_forms(name)],
    ids=label,
)
def test_deserialize(path):
    name = path.stem
    original, other = path.read_bytes(), specimen(name, seed=1)
    survive(mg.deserialize(original), other, RECIPES[name][1])  # compiles, outside the limits

    @fuzzing
    @given(st.data())
    def fuzz(data):
        if data.draw(st.integers(0, 3)):
            document = envelope.unseal(original)
            for _ in range(data.draw(st.integers(1, 2))):
                document = mutated(data.draw, document)
            body = envelope.MAGIC + envelope.pack(
                {"format": 1} | document if isinstance(document, dict) else document
            )
        else:
            body = mutated_bytes(data.draw, original[:-8])
        damaged = body + xxhash.xxh3_64_intdigest(body).to_bytes(8, "little")
        with limits():
            try:
                sketch = mg.deserialize(damaged, max_bytes=MAX_BYTES)
            except mg.FormatError:
                return
            assert mg.deserialize(sketch.serialize()) == sketch
            survive(sketch, other, RECIPES[name][1])

    fuzz()


@pytest.mark.parametrize("path", sorted(GOLDEN.glob("cells/*")), ids=label)
def test_cells(path):
    """A damaged cell between two good ones: the column's reader and `deserialize` must agree."""
    original, name = path.read_bytes(), path.stem
    other = unbound(specimen(name, seed=1))
    survive(mg.deserialize(original), other, [1])
    use_cells([original, other.serialize()], other)  # compiles, outside the limits

    @fuzzing
    @given(st.data())
    def fuzz(data):
        split = data.draw(st.sampled_from([40, 80, len(original) - 8]))
        body = mutated_bytes(data.draw, original[:-8][:split]) + original[:-8][split:]
        damaged = body + xxhash.xxh3_64_intdigest(body).to_bytes(8, "little")
        with limits():
            try:
                sketch = mg.deserialize(damaged)
            except mg.FormatError:
                with pytest.raises(mg.FormatError, match="row 1"):
                    tables.query([original, damaged, original], "n")
                with pytest.raises(mg.FormatError, match="row 0"):
                    tables.rollup({"cells": [damaged]})
                return
            assert tables.query([original, damaged, None], "n").to_pylist()[1] == sketch.n
            if sketch._parameters() == mg.deserialize(original)._parameters():  # so it is small
                assert mg.deserialize(sketch.serialize()) == sketch
                survive(sketch, other, [1])
                use_cells([original, damaged, other.serialize()], other)

    fuzz()


def use_cells(cells, other):
    steps = [partial(tables.combine, cells, other, operator) for operator in "|&-"]
    steps += [partial(tables.query, cells, *known) for known in QUERIES]
    for step in [*steps, partial(tables.rollup, {"cells": cells})]:
        with suppress(mg.SketchError):
            step()


@pytest.mark.parametrize("size", [0, 1, 9, 200])
@pytest.mark.parametrize("compress", [False, True])
def test_from_theta(size, compress):
    theirs = datasketches.update_theta_sketch(5)
    for value in range(size):
        theirs.update(value)
    original, other = theirs.compact().serialize(compress), specimen("KMV-datasketches")

    @fuzzing
    @given(st.data())
    def fuzz(data):
        split = data.draw(st.sampled_from([8, 24, len(original)]))
        with limits():
            try:
                sketch = from_theta(mutated_bytes(data.draw, original[:split]) + original[split:])
            except (mg.FormatError, mg.IncompatibleError):
                return
            assert from_theta(to_theta(sketch)) == sketch == mg.deserialize(sketch.serialize())
            survive(sketch, other, range(99))

    fuzz()


def foreign_originals():
    """For each parser, a format and bytes in each of its forms."""
    for size in 0, 3, 20, 3000:
        for width in datasketches.HLL_4, datasketches.HLL_6, datasketches.HLL_8:
            theirs = datasketches.hll_sketch(8, width)
            for value in range(size):
                theirs.update(value)
            yield "hll", theirs.serialize_compact()
            yield "hll", theirs.serialize_updatable()
    for values in [], [1], range(-3, 5), range(999):
        for format, sketch in [
            *(
                (f"kll:{kind}", mg.KLL(8).update(values))
                for kind in ("int32", "int64", "float32", "float64")
            ),
            ("spark-top-k:int64", mg.MisraGries(6).update(values)),
            ("frequent-items:str:k=4", mg.MisraGries(6).update(map("é{}".format, values))),
            ("otlp", mg.DDSketch(0.2).update(values)),
            ("iceberg:long", mg.KMV(8, hash="iceberg").update(values)),
        ]:
            yield format, cell_format(format).dump(sketch)
    yield "otlp", Point(count=2, zero_count=2, zero_threshold=0.5).SerializeToString()


def survive_import(sketch, format):
    assert mg.deserialize(sketch.serialize()) == sketch
    with suppress(BadValueError, BadTypeError):  # it is more than the format can hold
        assert format.load(format.dump(sketch)).n <= sketch.n
    if isinstance(sketch, mg.DDSketch):
        with suppress(OverflowError):
            gained = (sketch + sketch) - sketch
            assert mg.deserialize(gained.serialize()) == gained
    survive(sketch, sketch.empty(), range(99))


@pytest.mark.parametrize(
    "name",
    [
        *("hll", "kll:int32", "kll:int64", "kll:float32", "kll:float64", "otlp", "iceberg:long"),
        *("spark-top-k:int64", "frequent-items:str:k=4"),
    ],
)
def test_foreign_bytes(name):
    """A damaged blob between two good ones: the column's reader and the lone one must agree."""
    format = cell_format(name)
    originals = [data for each, data in foreign_originals() if each == name]
    for original in originals:  # compiles, outside the limits
        survive_import(format.load(original), format)
    tables.rollup({"cells": tables.import_cells(originals, name)})

    @settings(fuzzing, max_examples=EXAMPLES or 100)
    @given(st.sampled_from(originals), st.sampled_from([8, 24, 48, 10**6]), st.data())
    def fuzz(original, split, data):
        damaged = mutated_bytes(data.draw, original[:split]) + original[split:]
        with limits():
            try:
                sketch = format.load(damaged)
            except (mg.FormatError, mg.IncompatibleError) as error:
                with pytest.raises(type(error), match="row 1"):
                    tables.import_cells([original, damaged, original], name)
                return
            cells = tables.import_cells([original, damaged, None], name)
            assert mg.deserialize(cells[1].as_py()) == sketch
            survive_import(sketch, format)

    fuzz()


def test_otlp_as_fields():
    original = MessageToDict(to_otlp(mg.DDSketch(0.2).update([-9, -8, 0, 2, 5])))
    original = json.loads(re.sub(r'"(\d+)"', r"\1", json.dumps(original | {"zeroThreshold": 0.1})))
    survive_import(from_otlp(original), format := cell_format("otlp"))

    @settings(fuzzing, max_examples=EXAMPLES or 100)
    @given(st.data())
    def fuzz(data):
        with limits():
            try:
                sketch = from_otlp(mutated(data.draw, original))
            except (mg.FormatError, BadTypeError):
                return
            survive_import(sketch, format)

    fuzz()


def otlp_request():
    """Two cumulative points of one series, with an attribute of each kind."""
    values = [{"intValue": 1}, {"doubleValue": 0.5}, {"boolValue": True}, {"bytesValue": "AA=="}]
    values += [{"arrayValue": {"values": [{"stringValue": "a"}]}}]
    values += [{"kvlistValue": {"values": [{"key": "k", "value": {"intValue": 2}}]}}]
    attributes = [{"key": f"a{i}", "value": value} for i, value in enumerate(values)]
    points = [
        MessageToDict(to_otlp(mg.DDSketch(0.2).update(seen)))
        | {"attributes": attributes, "startTimeUnixNano": 1, "timeUnixNano": len(seen)}
        for seen in ([0, 2], [-9, 0, 0, 2, 5])
    ]
    histogram = {"aggregationTemporality": 2, "dataPoints": points}
    scope = {"scope": {"name": "s"}, "metrics": [{"name": "m", "exponentialHistogram": histogram}]}
    resource = {"resource": {"attributes": attributes[:1]}, "scopeMetrics": [scope]}
    return json.loads(re.sub(r'"(\d+)"', r"\1", json.dumps({"resourceMetrics": [resource]})))


@pytest.mark.filterwarnings("ignore:.*counter reset", "ignore:the OTLP requests have no points")
@pytest.mark.parametrize("form", ["fields", "lines", "protobuf", "framed", "gzip"])
def test_otlp_requests(form):
    request = otlp_request()
    message = ParseDict(request, MetricsData()).SerializeToString()
    packed = pa.compress(message, "zstd", asbytes=True)
    original = {
        "fields": request,
        "lines": f"{json.dumps(request)}\n".encode() * 2,
        "protobuf": message,
        "framed": b"".join(len(part).to_bytes(4, "big") + part for part in (message, packed)),
        "gzip": gzip.compress(message, mtime=0),
    }[form]

    def use(table):
        table.validate(full=True)
        tables.rollup(table, table.column_names[:-1], "sketch")
        for cell in table["sketch"].to_pylist():
            survive_import(mg.deserialize(cell), cell_format("otlp"))

    use(tables.read_otlp(original, intervals=True))  # compiles, outside the limits

    @settings(fuzzing, max_examples=EXAMPLES or 60)
    @given(st.data())
    def fuzz(data):
        change = mutated if form == "fields" else mutated_bytes
        damaged = change(data.draw, original)
        assume(type(damaged) is type(original))
        with limits():
            try:
                table = tables.read_otlp(damaged, intervals=True, max_bytes=MAX_BYTES)
            except mg.FormatError:
                return
            use(table)

    fuzz()


def test_puffin(tmp_path):
    sketches = {1: specimen("KMV-iceberg"), 2: mg.KMV(hash="iceberg")}
    entry = write_puffin(path := tmp_path / "stats", sketches, snapshot_id=1, sequence_number=1)
    original, footer_size = path.read_bytes(), entry["file-footer-size-in-bytes"]
    survive_import(read_puffin(path)[1], format := cell_format("iceberg:int"))

    @settings(fuzzing, max_examples=EXAMPLES or 100)
    @given(st.data())
    def fuzz(data):
        if data.draw(st.booleans()):
            damaged = mutated_bytes(data.draw, original)
        else:
            footer = mutated(data.draw, json.loads(original[4 - footer_size : -12]))
            text = json.dumps(footer, default=repr).encode()
            damaged = (
                original[: 4 - footer_size] + text + struct.pack("<II", len(text), 0) + b"PFA1"
            )
        path.write_bytes(damaged)
        with limits():
            try:
                found = read_puffin(path, max_bytes=MAX_BYTES)
            except (mg.FormatError, mg.IncompatibleError):
                return
            for sketch in found.values():
                survive_import(sketch, format)

    fuzz()


WORDS = st.sampled_from(
    [
        "x",
        "1",
        "0",
        "-1",
        "0.5",
        "1e999",
        "nan",
        "none",
        "true",
        "1h",
        "'a,b'",
        "[x, 2]",
        "9" * 30,
        "2147483647",
        "kmv(x)",
        "count-min(x, k=2)",
    ]
)
KEYWORDS = st.sampled_from(
    sorted(
        {"weights", "by", "at"}.union(
            *(inspect.signature(c).parameters for c in sketch_classes().values())
        )
    )
)
ARGUMENTS = st.lists(WORDS | st.builds("{}={}".format, KEYWORDS, WORDS), max_size=4).map(",".join)


@settings(fuzzing, max_examples=10 * fuzzing.max_examples)
@given(st.builds("{}({})".format, st.sampled_from(list(sketch_classes())), ARGUMENTS), st.data())
def test_specs(spec, data):
    if not data.draw(st.integers(0, 2)):
        place = data.draw(st.integers(0, len(spec)))
        spec = spec[:place] + data.draw(st.text("()[],='\" a\\é", max_size=4)) + spec[place + 1 :]
    with limits():
        try:
            plan = parse_plan([spec])
        except mg.SketchError:
            return
        assert mg.deserialize(plan.serialize(), max_bytes=2**60) == plan


def test_a_deeply_nested_spec_is_refused():
    with pytest.raises(ValueError, match="nested too deeply"):
        parse_plan(["kmv(" + "[" * 10_000])
