"""Foreign cells: a table rolled up from their bytes to their bytes, beside their own library."""

from functools import cache, partial

import datasketches as ds
import numpy as np
import pyarrow as pa
from opentelemetry.proto.metrics.v1.metrics_pb2 import ExponentialHistogramDataPoint

import mergeable as mg
from benchmarks.harness import Row
from mergeable import tables

GROUPS, VALUES = 100, 1_000_000
SHAPES = [(200_000, 5), (2000, 5000)]  # so many cells, of so many values each
BLANKS = {
    "hll": mg.HyperLogLog(12, hash="datasketches"),
    "theta": mg.KMV(hash="datasketches"),
    "kll:float64": mg.KLL(),
    "frequent-items:str": mg.MisraGries(768),
    "otlp": mg.DDSketch(),
}


@cache
def blobs(format, count, size):
    values = np.random.default_rng(0).zipf(1.1, count * size) % 10**9
    values = pa.array(values).cast(pa.string()) if format.endswith("str") else values
    rows = {"cell": np.repeat(np.arange(count), size), "x": values}
    cells = tables.aggregate(rows, BLANKS[format].on("x"), "cell")["sketch"]
    return pa.table({"key": np.arange(count) % GROUPS, "c": tables.export_cells(cells, format)})


def ours(format, *shape):
    table = tables.rollup(blobs(format, *shape), "key", formats={"c": format})
    return tables.export_cells(table["c"], format)


def theirs(format, *shape):
    cells = blobs(format, *shape)["c"].to_pylist()
    if format == "otlp":  # no library merges them, so this is only the parsing
        return [
            list(ExponentialHistogramDataPoint.FromString(c).positive.bucket_counts) for c in cells
        ]
    kll, frequent, theta = (
        ds.kll_doubles_sketch,
        ds.frequent_strings_sketch,
        ds.compact_theta_sketch,
    )
    blank, read, write = {
        "hll": (
            lambda: ds.hll_union(12),
            ds.hll_sketch,
            lambda u: u.get_result().serialize_compact(),
        ),
        "theta": (ds.theta_union, theta, lambda u: u.get_result().serialize()),
        "kll:float64": (kll, kll, kll.serialize),
        "frequent-items:str": (lambda: frequent(10), frequent, frequent.serialize),
    }[format]
    totals = [blank() for _ in range(GROUPS)]
    steps = [getattr(total, "merge", total.update) for total in totals]
    for row, cell in enumerate(cells):
        steps[row % GROUPS](read.deserialize(cell))
    return list(map(write, totals))


def their_updates(values):
    sketch = ds.hll_sketch(12)
    for value in values:
        sketch.update(value)
    return sketch.get_estimate()


def rows():
    for format in BLANKS:
        for count, size in SHAPES:
            sides = (partial(side, format, count, size) for side in (ours, theirs))
            yield Row(f"{format}, {count:,} cells of {size:,}", "their loop", *sides, count)
    numbers = pa.array(np.random.default_rng(0).integers(0, 10**12, VALUES))
    for name, column in ("integers", numbers), ("strings", numbers.cast(pa.string())):
        own = partial(lambda c: BLANKS["hll"].copy().update(c).estimate(), column)
        peer = partial(their_updates, column.to_pylist())
        yield Row(f"HyperLogLog with their hash, {name}", "DataSketches", own, peer, VALUES)
