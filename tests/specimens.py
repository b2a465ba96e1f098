"""A small, filled sketch of every type, over every kind of value.

The golden files and pickles are these, as they were first stored. `python tests/specimens.py`
writes the ones that are missing, and never replaces one: a stored sketch must open in every later
release.
"""

import json
import pickle
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from pathlib import Path
from uuid import UUID

import pandas as pd

import mergeable as mg
from mergeable.cli.output import _plain
from mergeable.compose.composite import unbound
from mergeable.core import envelope
from mergeable.interop.formats import cell_format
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
    "BloomFilter": (lambda seed: mg.BloomFilter(200), ITEMS),
    "Tidemark": (lambda seed: mg.Tidemark(), ITEMS),
    "CountMin": (lambda seed: mg.CountMin(31, 3), ITEMS),
    "CountMin-float": (lambda seed: mg.CountMin(dtype="float64"), ITEMS[:30]),
    "CountSketch": (lambda seed: mg.CountSketch(31, 3), ITEMS),
    "DyadicCountMin": (lambda seed: mg.DyadicCountMin(9, 16, 2), NUMBERS),
    "MisraGries": (lambda seed: mg.MisraGries(25), ITEMS[:40]),
    "MisraGries-full": (lambda seed: mg.MisraGries(20), ITEMS),
    "SparseRecovery": (lambda seed: mg.SparseRecovery(12), [-1, 2**62, 5, 5]),
    "Morris": (lambda seed: mg.Morris(1.1, seed), NUMBERS),
    "KLL": (lambda seed: mg.KLL(8), [x / 4 for x in NUMBERS] * 30),
    "KLL-times": (lambda seed: mg.KLL(8), TABLE["t"]),
    "DDSketch": (lambda seed: mg.DDSketch(0.05, 24), [0, -1e-310, *(x / 4 - 9 for x in NUMBERS)]),
    "DDSketch-durations": (lambda seed: mg.DDSketch(), TABLE["t"] - TABLE["t"][9]),
    "Grouped-DDSketch": (lambda seed: mg.DDSketch(0.1, 16).on("y", weights="w", by="k"), CROWD),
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
    """A specimen's files: as it was first stored, and then in each later format that changed it."""
    return [GOLDEN / f"{name}.sketch", *sorted(GOLDEN.glob(f"format*/{name}.sketch"))]


def label(path):
    return str(path.relative_to(GOLDEN).with_suffix(""))


def format_of(data):
    return envelope.unpack(data[len(envelope.MAGIC) : -8])["format"]


def answers(sketch):
    """The sketch's summary and any sample, as JSON has them."""
    sample = repr(sketch.sample()) if hasattr(sketch, "sample") else None
    return _plain({"overview": sketch._overview(), "sample": sample})


def value_hashes(value):
    return tuple(
        mg.HyperLogLog(seed=seed).add(value)._dump()["hashes"].item() for seed in (0, 2013)
    )


def _add_missing(path, entries):
    known = json.loads(path.read_text()) if path.exists() else {}
    lines = [
        f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in (entries | known).items()
    ]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    for name in RECIPES:
        if not (GOLDEN / f"{name}.sketch").exists():
            specimen(name).save(GOLDEN / f"{name}.sketch")
        if format_of(specimen(name).serialize()) > format_of(stored_forms(name)[-1].read_bytes()):
            specimen(name).save(GOLDEN / "format2" / f"{name}.sketch")
        if not (cell := GOLDEN / "cells" / f"{name}.cell").exists() and cell_of(name):
            cell.write_bytes(cell_of(name))
        if not (pickled := GOLDEN / "pickles" / f"{name}.pickle").exists():
            pickled.write_bytes(pickle.dumps(specimen(name), protocol=5))
    for name in IMPORTS:
        for suffix, data in [
            ("sketch", imported(name).serialize()),
            ("cell", sketch_cells([imported(name)]).data.tobytes()),
        ]:
            if not (path := GOLDEN / "imported" / f"{name}.{suffix}").exists():
                path.write_bytes(data)
    files = [path for name in RECIPES for path in stored_forms(name)]
    _add_missing(GOLDEN / "answers.json", {label(path): answers(mg.load(path)) for path in files})
    _add_missing(
        GOLDEN / "hashes.json",
        {name: value_hashes(value) for name, value in (VALUES | COMPOUNDS).items()},
    )
    from test_compatibility import public_interface

    lines, record = list(public_interface()), GOLDEN / "interface.txt"
    if set(record.read_text().splitlines()) <= set(lines):  # any other change needs a closer look
        record.write_text("\n".join(lines) + "\n")
