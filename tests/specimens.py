"""A small, filled sketch of every type, over every kind of value.

The golden files and pickles are these, as they were first stored. `python tests/specimens.py`
writes the ones that are missing, and never replaces one: a stored sketch must open in every later
release. With `--revise` it adds a newer file for a specimen whose algorithm has been improved.
"""

import argparse
import json
import pickle
import sys
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from pathlib import Path
from uuid import UUID

import pandas as pd
import stored_tables
from record.documents import document, types_in
from record.subjects import PERMANENT

import mergeable as mg
from mergeable.cli.output import _plain
from mergeable.compose.composite import unbound
from mergeable.interop.formats import cell_format
from mergeable.protocol.showing import overview
from mergeable.tables.packing import is_flat, sketch_cells

GOLDEN = Path(__file__).parent / "golden"

VALUES = {
    "int": -7,
    "bool": True,
    "uint64": 2**64 - 1,
    "big int": 10**30,
    "float": 0.1,
    "infinity": float("inf"),
    "decimal": Decimal("0.10"),
    "empty text": "",
    "text": "Zürich",
    "long text": "mergeable " * 30,
    "bytes": b"\x00\xff",
    "timestamp": datetime(2013, 1, 1, 5, 17),
    "far timestamp": datetime(9999, 12, 31),
    "instant": datetime(2013, 1, 1, 5, 17, tzinfo=UTC),
    "date": date(2013, 1, 1),
    "duration": timedelta(minutes=-5),
    "time": time(5, 17),
    "uuid": UUID(int=2**100 + 5),
    "tuple": ("JFK", 1, None, (2.5,)),
}

# Apart from the rest, since stored specimens hold exactly those.
COMPOUNDS = {
    "period": pd.Period("2024-01", "M"),
    "interval": pd.Interval(0, 2.5),
    "list": [1, None, ["a"]],
    "empty list": [],
}

NUMBERS = [i * i % 101 + i % 3 * 200 for i in range(300)]
ITEMS = [*VALUES.values(), None] * 2 + NUMBERS
EDGES = [(a % 23, f"v{b % 19}") for a, b in zip(NUMBERS, NUMBERS[7:], strict=False)]
TABLE = pd.DataFrame(
    {
        "x": NUMBERS,
        "g": pd.Categorical(["a", "b", None] * 100),
        "t": pd.date_range("2013-01-01", periods=300, freq="min", tz="Europe/Paris"),
    }
)
# Many groups of uneven sizes, under keys and with values of several kinds.
CROWD = pd.DataFrame(
    {
        "x": [None if i % 17 == 0 else f"v{i * i % 23}" for i in range(700)],
        "y": [i * 37 % 101 / 4 for i in range(700)],
        "w": [i % 4 for i in range(700)],
        "k": [i // 2 if i % 5 else -1 for i in range(700)],
        "g": [None, "a", "b", "a", "c"] * 140,
        "t": pd.date_range("2013-01-01", periods=700, freq="min"),
    }
)
MIXED = {"x": ITEMS[:40], "g": [0, 1.5, "two", (3, None)] * 10}

# Each is a function of a seed for the random streams, and the data for it.
RECIPES = {
    "KMV": (lambda seed: mg.KMV(32), ITEMS),
    "KMV-datasketches": (lambda seed: mg.KMV(32, hash="datasketches"), [*NUMBERS, "a", 1.0]),
    "HyperLogLog": (lambda seed: mg.HyperLogLog(6), ITEMS),
    "HyperLogLog-sparse": (lambda seed: mg.HyperLogLog(), ITEMS),
    "HyperLogLog-datasketches": (lambda seed: mg.HyperLogLog(6, hash="datasketches"), NUMBERS),
    "HyperLogLog-utf16": (lambda seed: mg.HyperLogLog(hash="datasketches-utf16"), ["é😀", 1.0]),
    "KMV-iceberg": (lambda seed: mg.KMV(32, hash="iceberg"), pd.array(NUMBERS, "Int32")),
    "Grouped-iceberg": (lambda seed: mg.KMV(8, hash="iceberg").on("t", by="g"), TABLE),
    "TupleSketch": (lambda seed: mg.TupleSketch(32), ITEMS),
    "TupleSketch-datasketches": (
        lambda seed: mg.TupleSketch(8, "max", hash="datasketches").on("x", weights="y"),
        CROWD,
    ),
    "Grouped-TupleSketch": (lambda seed: mg.TupleSketch(8).on("x", weights="y", by="k"), CROWD),
    "BloomFilter": (lambda seed: mg.BloomFilter(200), ITEMS),
    "Tidemark": (lambda seed: mg.Tidemark(), ITEMS),
    "CountMin": (lambda seed: mg.CountMin(31, 3), ITEMS),
    "CountMin-float": (lambda seed: mg.CountMin(dtype="float64"), ITEMS[:30]),
    "CountSketch": (lambda seed: mg.CountSketch(31, 3), ITEMS),
    "DyadicCountMin": (lambda seed: mg.DyadicCountMin(9, 16, 2), NUMBERS),
    "MisraGries": (lambda seed: mg.MisraGries(25), ITEMS[:40]),
    "MisraGries-full": (lambda seed: mg.MisraGries(20), ITEMS),
    "MisraGries-trimmed": (lambda seed: mg.MisraGries(4), [7, 7, 7, 5, 5, *range(300)] * 3),
    "SparseRecovery": (lambda seed: mg.SparseRecovery(12), [-1, 2**62, 5, 5]),
    "Morris": (lambda seed: mg.Morris(1.1, seed), NUMBERS),
    "KLL": (lambda seed: mg.KLL(8), [x / 4 for x in NUMBERS] * 30),
    "KLL-times": (lambda seed: mg.KLL(8), TABLE["t"]),
    "DDSketch": (lambda seed: mg.DDSketch(0.05, 24), [0, -1e-310, *(x / 4 - 9 for x in NUMBERS)]),
    "DDSketch-durations": (lambda seed: mg.DDSketch(), TABLE["t"] - TABLE["t"][9]),
    "Grouped-DDSketch": (lambda seed: mg.DDSketch(0.1, 16).on("y", weights="w", by="k"), CROWD),
    "Moments": (lambda seed: mg.Moments(), [None, *(x - 200 for x in NUMBERS)]),
    "Moments-mixed": (lambda seed: mg.Moments(), [2**70, 0.1, Decimal("-0.25"), 1e9 + 0.3]),
    "Moments-decimals": (lambda seed: mg.Moments(), [Decimal("-1e30"), Decimal("0.10")]),
    "Moments-times": (lambda seed: mg.Moments(), TABLE["t"]),
    "Moments-weighted": (
        lambda seed: mg.Moments().on("t", weights="w"),
        {"t": pd.to_timedelta(NUMBERS, "ns"), "w": [x / 10 for x in NUMBERS]},
    ),
    "Grouped-Moments": (lambda seed: mg.Moments().on("y", weights="w", by="k"), CROWD),
    "StableSketch": (lambda seed: mg.StableSketch(1, 15), ITEMS),
    "StableSketch-2": (lambda seed: mg.StableSketch(2, 15), ITEMS),
    "Independence": (lambda seed: mg.Independence(4, 3), EDGES),
    "LeastSquares": (lambda seed: mg.LeastSquares(), list(enumerate(NUMBERS))),
    "Reservoir": (lambda seed: mg.Reservoir(40, seed), [*VALUES.values(), [1, {"a": 2}]]),
    "Reservoir-table": (lambda seed: mg.Reservoir(5, seed).on(weights="x"), TABLE),
    "DistinctSample": (lambda seed: mg.DistinctSample(9), ITEMS),
    "UniverseSample": (lambda seed: mg.UniverseSample(0.1), ITEMS),
    "AMSSample": (lambda seed: mg.AMSSample(9, seed), ITEMS),
    "PrioritySample": (lambda seed: mg.PrioritySample(3, "1h", seed).on("x", "g", at="t"), TABLE),
    "BackingSample": (lambda seed: mg.BackingSample(2, 100, seed), NUMBERS),
    "ChainSample": (lambda seed: mg.ChainSample(4, 50, 0).on(1, at=0), list(enumerate(NUMBERS))),
    "ReplaceSample": (
        lambda seed: mg.ReplaceSample(4, 50, 0).on(1, at=0),
        list(enumerate(NUMBERS)),
    ),
    "Windowed": (lambda seed: mg.Windowed(mg.KMV(8), "1h", "20min").on("x", at="t"), TABLE),
    "Decayed": (lambda seed: mg.Decayed(mg.MisraGries(5), "1h").on("x", at="t"), TABLE),
    "Decayed-sample": (lambda seed: mg.Decayed(mg.Reservoir(3, seed), 20), NUMBERS),
    "SpanningForest": (lambda seed: mg.SpanningForest(), EDGES[:25]),
    "Matching": (lambda seed: mg.Matching(), EDGES),
    "Spanner": (lambda seed: mg.Spanner(), EDGES),
    "Inversions": (lambda seed: mg.Inversions(16), NUMBERS),
    "IncreasingSubsequence": (lambda seed: mg.IncreasingSubsequence(0.9), range(300)),
    "VOptimalHistogram": (lambda seed: mg.VOptimalHistogram(2, 0.9), NUMBERS),
    "Grouped": (lambda seed: mg.MisraGries(3).on("x", by="g"), TABLE),
    "Grouped-KMV": (lambda seed: mg.KMV(8).on("x", by="g"), TABLE),
    "Grouped-HyperLogLog": (lambda seed: mg.HyperLogLog(5).on("g", by="x"), TABLE[:9]),
    "Grouped-dense": (lambda seed: mg.HyperLogLog(4).on("x", by="g"), TABLE),
    "Grouped-KLL": (lambda seed: mg.KLL(8).on("x", by="g"), TABLE),
    "Grouped-crowd": (lambda seed: mg.MisraGries(4).on("x", weights="w", by="k"), CROWD),
    "Grouped-kinds": (lambda seed: mg.MisraGries(20, "float64").on("x", by="g"), MIXED),
    "Grouped-CountMin": (lambda seed: mg.CountMin(64, 2).on("x", weights="w", by="k"), CROWD),
    "Grouped-Reservoir": (lambda seed: mg.Reservoir(2, seed).on("x", "t", by="k"), CROWD),
    "Grouped-weighted": (lambda seed: mg.Reservoir(3, seed).on(weights="w", by="g"), CROWD),
    "Grouped-KLL-crowd": (lambda seed: mg.KLL(8).on("t", weights="w", by=["g", "w"]), CROWD),
    "Grouped-theta": (lambda seed: mg.KMV(8, hash="datasketches").on("x", by="g"), CROWD),
    "Grouped-Morris": (lambda seed: mg.Morris(1.1, seed).on("x", by="k"), CROWD),
    "Grouped-Bundle": (
        lambda seed: mg.Bundle(
            a=mg.HyperLogLog(6).on("x"),
            b=mg.KLL(8).on("y"),
            c=mg.Reservoir(2, seed).on("y"),
            d=mg.Tidemark().on("x"),
            e=mg.KMV(4).on("y", by="w"),
        ).on(by="g"),
        CROWD,
    ),
    "Grouped-Windowed": (
        lambda seed: mg.Windowed(mg.KMV(8), "1h", "20min").on("x", at="t", by="k"),
        CROWD,
    ),
    "Grouped-Decayed": (
        lambda seed: mg.Decayed(mg.MisraGries(5), "1h").on("x", at="t", by="g"),
        CROWD,
    ),
    "Windowed-Grouped": (
        lambda seed: mg.Windowed(mg.Grouped(mg.MisraGries(5)), 200, 50).on("x", by="g"),
        CROWD,
    ),
    "MisraGries-compounds": (
        lambda seed: mg.MisraGries().on("x"),
        {"x": [*COMPOUNDS.values()] * 2},
    ),
    "Windowed-leap": (
        lambda seed: mg.Windowed(mg.KLL(8), "1h", "20min", max_leap="1d").on("x", at="t"),
        TABLE,
    ),
    "Grouped-PrioritySample": (
        lambda seed: mg.PrioritySample(2, "1h", seed).on("x", at="t", by="g"),
        CROWD,
    ),
    "Bundle-exploded": (
        lambda seed: mg.Bundle(tags=mg.KMV(8).on("tags", explode=True)),
        {"tags": [list(range(size)) for size in range(12)]},
    ),
    "Bundle": (
        lambda seed: mg.Bundle(a=mg.KMV(8).on("x", "g"), b=mg.Bundle(c=mg.KLL(8).on("x"))),
        TABLE,
    ),
}


# States that only another system's sketch can bring: a format, and its bytes in hexadecimal.
IMPORTS = {
    "uncounted": ("hll", "0201070c03080208cbd7c2042bf2fb06"),
    "rough": (
        "otlp",
        json.dumps({"count": 2, "zeroCount": 2, "zeroThreshold": 0.5}).encode().hex(),
    ),
}


def imported(name):
    format, data = IMPORTS[name]
    return cell_format(format).load(bytes.fromhex(data))


def specimen(name, seed=0):
    make, data = RECIPES[name]
    return make(seed).update(data)


def cell_of(name):
    """A lone specimen as a compact cell, if it has that form."""
    sketch = unbound(specimen(name))
    return sketch_cells([sketch]).data.tobytes() if is_flat(sketch) else None


def stored_forms(name):
    """A specimen's files, oldest first: there is one for each format and algorithm it has had."""
    later = [*GOLDEN.glob(f"format*/{name}.sketch"), *GOLDEN.glob(f"revision*/{name}.sketch")]
    return [GOLDEN / f"{name}.sketch", *sorted(later)]


def pickle_of(path):
    """The pickle of the sketch in a golden file."""
    return path.parent / "pickles" / f"{path.stem}.pickle"


def label(path):
    return path.relative_to(GOLDEN).with_suffix("").as_posix()


def is_permanent(sketch):
    return types_in(document(sketch.serialize())) <= {*PERMANENT, "Bound"}


def answers(sketch):
    """The sketch's summary and any sample, as JSON has them."""
    sample = repr(sketch.sample()) if hasattr(sketch, "sample") else None
    return _plain({"overview": overview(sketch), "sample": sample})


def value_hashes(value):
    sketches = [mg.HyperLogLog(seed=seed).add(value) for seed in (0, 2013)]
    return tuple(document(sketch.serialize())["state"]["hashes"][0] for sketch in sketches)


def _add_missing(path, entries):
    known = json.loads(path.read_text()) if path.exists() else {}
    lines = [
        f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in (entries | known).items()
    ]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def _write_if_missing(path, data):
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)


def revise(name):
    """Add a file for a specimen whose algorithm or format has changed. Its older files stay."""
    if is_permanent(specimen(name)):
        sys.exit(f"refused: what {name} stores is permanent")
    number = len(list(GOLDEN.glob(f"revision*/{name}.sketch"))) + 1
    _write_if_missing(
        GOLDEN / f"revision{number:02}" / f"{name}.sketch", specimen(name).serialize()
    )


def _write_missing_sketches():
    for name in RECIPES:
        sketch = specimen(name)
        _write_if_missing(GOLDEN / f"{name}.sketch", sketch.serialize())
        newest = stored_forms(name)[-1]
        _write_if_missing(pickle_of(newest), pickle.dumps(mg.load(newest), protocol=5))
        if cell := cell_of(name):
            _write_if_missing(GOLDEN / "cells" / f"{name}.cell", cell)
    for name in IMPORTS:
        sketch = imported(name)
        cell = sketch_cells([sketch]).data.tobytes()
        _write_if_missing(GOLDEN / "imported" / f"{name}.sketch", sketch.serialize())
        _write_if_missing(GOLDEN / "imported" / f"{name}.cell", cell)


def _write_missing_answers():
    files = [path for name in RECIPES for path in stored_forms(name)]
    _add_missing(GOLDEN / "answers.json", {label(path): answers(mg.load(path)) for path in files})
    _add_missing(
        GOLDEN / "hashes.json",
        {name: value_hashes(value) for name, value in (VALUES | COMPOUNDS).items()},
    )


def _add_public_names():
    from test_compatibility import public_interface

    lines, record = list(public_interface()), GOLDEN / "interface.txt"
    if set(record.read_text().splitlines()) <= set(lines):  # any other change needs a closer look
        record.write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Write the golden files that are missing.")
    parser.add_argument("--revise", nargs="+", default=[], choices=RECIPES, metavar="SPECIMEN")
    for name in parser.parse_args().revise:
        revise(name)
    _write_missing_sketches()
    _write_missing_answers()
    stored_tables.write_missing()
    _add_public_names()
