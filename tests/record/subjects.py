"""The sketches that are recorded: how each is made, what it is fed and what it is asked.

The record depends on every detail of a subject. Add new subjects, and never change an old one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

import mergeable as mg
from record import kinds
from record.kinds import random_words, skewed

# The format fixes the state of these sketches for any input, as a rule through the values' hashes.
# A stored one merges rightly with a new one only if that never changes.
PERMANENT = [
    "BloomFilter",
    "Bundle",
    "ChainSample",
    "CountMin",
    "CountSketch",
    "DDSketch",
    "DistinctSample",
    "DyadicCountMin",
    "Grouped",
    "HyperLogLog",
    "Independence",
    "KMV",
    "ReplaceSample",
    "SparseRecovery",
    "StableSketch",
    "Tidemark",
    "TupleSketch",
    "UniverseSample",
]

# A question is the name of a method or property, and then any arguments.
Question = tuple[Any, ...]
SOME = "some of the values"  # As an argument, this stands for the first few values of the input.


def integers(count: int) -> list[np.ndarray]:
    return [skewed("integers", count, count) * 7]


def words(count: int) -> list[np.ndarray]:
    return [np.char.add("word ", skewed("words", count, count).astype(str))]


def reals(count: int) -> list[np.ndarray]:
    return [(skewed("reals", count, 2**20) - 2**14) / 64]


def rising(count: int) -> list[np.ndarray]:
    return [np.arange(count) + skewed("rising", count, 12)]


def steps(count: int) -> list[np.ndarray]:
    return [np.arange(count) * 7 // count % 4 * 10 + skewed("steps", count, 2**20) / 2**18]


def edges(count: int) -> list[np.ndarray]:
    return [skewed("sources", count, count), skewed("targets", count, count // 2)]


def points(count: int) -> list[np.ndarray]:
    x = skewed("x", count, 2**20) / 2**10
    y = skewed("y", count, 2**20) + 10**6
    noise = (random_words("noise", count) % np.uint64(1024)) / 64
    return [x, y, 3 * x - y / 1024 + noise]


@dataclass(frozen=True)
class Subject:
    """A sketch with its parameters, which are such that 12 rows leave it small and 160 do not."""

    name: str
    make: Callable[[], Any]
    questions: Sequence[Question]
    columns: Callable[[int], list[np.ndarray]] = integers
    weights: Literal["counts", "signed counts", "reals", "signed reals"] | None = None
    times: Literal["row numbers", "out of order"] | None = None
    kinds: Sequence[str] = ()  # It is also fed each of these kinds of value.
    every_container: bool = False  # If so, it gets each kind in every container too.
    long_stream: bool = False  # If so, it gets only the streams of several blocks.
    exact_bytes: bool = True  # This is false if the bytes hold floats that vary with the machine.
    all_groups_at_once: bool = False  # If so, `to_pandas` and `tables.query` have their own code.

    @property
    def sketch(self) -> str:
        """The name of the class, and of its file in the record."""
        return self.name.partition("(")[0]


ANY = list(kinds.KINDS)
MEASURES = [*kinds.INTEGERS, *kinds.FLOATS, *kinds.DECIMALS, *kinds.DURATIONS]
ORDERED = [*MEASURES, *kinds.TIMES]
DATASKETCHES = [*kinds.TEXTS, *kinds.INTEGERS, *kinds.FLOATS]
ICEBERG = [*kinds.TEXTS, "bool", "int8", "int64", *kinds.FLOATS, *kinds.DECIMALS, "uuid"]
ICEBERG += ["timestamp", "far timestamp", "instant", "date", "time of day"]

FRACTIONS = [0, 0.01, 0.25, 0.5, 0.9, 0.999, 1]
DISTINCT = [("estimate",), ("bounds",)]
TOTALS = [*DISTINCT, ("total",), ("mean",), ("total_bounds",)]
MEMBERSHIP = [("estimate",), ("current_rate",), ("contains", SOME), ("contains", [*range(-40, 0)])]
FREQUENCY = [("total",), ("estimate", SOME), ("bounds", SOME)]
HEAVY = [*FREQUENCY, ("max_error",), ("top", 1000)]
RANGES = [("range_sum", [0, 7, 50], [6, 900, 10**5]), ("quantile", FRACTIONS), ("bounds", 7, 99)]
QUANTILES = [("total",), ("quantile", FRACTIONS), ("bounds", 0.5), ("rank", SOME)]
NORM = [("total",), ("norm",), ("bounds",)]
FIT = [("coefficients",), ("intercept",), ("residual",)]
KEY_SAMPLE = [("total",), ("sample",), ("counts",)]
SAMPLE = [("total",), ("sample",), ("adjusted_weights",)]
MOMENTS = [("moment", 2), ("entropy",), ("bounds", 2)]
RECENT = [("now",), ("sample",)]
GRAPH = [("n_vertices",), ("edges",)]


def _with_defaults(cls: type, questions: Sequence[Question], **more: Any) -> Subject:
    return Subject(f"{cls.__name__}()", cls, questions, long_stream=True, **more)


def _seeded(cls: type, questions: Sequence[Question], **more: Any) -> Subject:
    name = f"{cls.__name__}(seed=0)"
    return Subject(name, lambda: cls(seed=0), questions, long_stream=True, **more)


def _counter(name: str, make: Callable[[], Any], takes: Sequence[str]) -> Subject:
    return Subject(
        name,
        make,
        DISTINCT,
        words,
        weights="reals",
        kinds=takes,
        every_container=True,
        all_groups_at_once=True,
    )


def _tuples(name: str, make: Callable[[], Any], takes: Sequence[str]) -> Subject:
    return Subject(
        name, make, TOTALS, words, weights="signed reals", kinds=takes, all_groups_at_once=True
    )


def _bundle() -> mg.Bundle:
    return mg.Bundle(
        sources=mg.HyperLogLog(10).on(0),
        edges=mg.KMV(64).on(0, 1),
        targets=mg.Bundle(counts=mg.CountMin(64, 3).on(1), marks=mg.Tidemark().on(1)),
    )


_DISTINCT_COUNTERS = [
    _counter("HyperLogLog(10)", lambda: mg.HyperLogLog(10), ANY),
    _counter("HyperLogLog(4, seed=7)", lambda: mg.HyperLogLog(4, seed=7), ()),
    _counter(
        "HyperLogLog(9, datasketches)", lambda: mg.HyperLogLog(9, hash="datasketches"), DATASKETCHES
    ),
    _counter(
        "HyperLogLog(9, datasketches-utf16)",
        lambda: mg.HyperLogLog(9, hash="datasketches-utf16"),
        ["text of any length", "text beyond ASCII", "bytes", "int64"],
    ),
    _counter("KMV(64)", lambda: mg.KMV(64), ANY),
    _counter("KMV(64, datasketches)", lambda: mg.KMV(64, hash="datasketches"), DATASKETCHES),
    _counter("KMV(64, iceberg)", lambda: mg.KMV(64, hash="iceberg"), ICEBERG),
    _tuples("TupleSketch(32)", lambda: mg.TupleSketch(32), ANY),
    _tuples("TupleSketch(32, min, seed=7)", lambda: mg.TupleSketch(32, "min", seed=7), ()),
    _tuples(
        "TupleSketch(32, max, datasketches)",
        lambda: mg.TupleSketch(32, "max", hash="datasketches"),
        DATASKETCHES,
    ),
    Subject(
        "BloomFilter(4000, seed=7)",
        lambda: mg.BloomFilter(4000, seed=7),
        MEMBERSHIP,
        weights="reals",
        kinds=ANY,
        every_container=True,
    ),
    Subject(
        "Tidemark(seed=7)", lambda: mg.Tidemark(seed=7), [("estimate",)], weights="reals", kinds=ANY
    ),
    _with_defaults(mg.HyperLogLog, DISTINCT),
    _with_defaults(mg.KMV, DISTINCT),
    _with_defaults(mg.TupleSketch, TOTALS),
    _with_defaults(mg.BloomFilter, MEMBERSHIP),
    _with_defaults(mg.Tidemark, [("estimate",)]),
]

_FREQUENCIES = [
    Subject(
        "CountMin(101, 3, seed=7)",
        lambda: mg.CountMin(101, 3, seed=7),
        FREQUENCY,
        words,
        weights="signed counts",
        kinds=ANY,
        every_container=True,
        all_groups_at_once=True,
    ),
    Subject(
        "CountMin(101, 3, float64)",
        lambda: mg.CountMin(101, 3, "float64"),
        FREQUENCY,
        weights="signed reals",
        all_groups_at_once=True,
    ),
    Subject(
        "CountSketch(101, 3, seed=7)",
        lambda: mg.CountSketch(101, 3, seed=7),
        [*FREQUENCY, ("l2",)],
        weights="signed counts",
        kinds=ANY,
    ),
    Subject(
        "CountSketch(101, 4, float64)",
        lambda: mg.CountSketch(101, 4, "float64"),
        [*FREQUENCY, ("l2",)],
        weights="signed reals",
    ),
    Subject(
        "DyadicCountMin(32, 31, 2, seed=7)",
        lambda: mg.DyadicCountMin(32, 31, 2, seed=7),
        RANGES,
        weights="signed counts",
        kinds=["bool", "uint32"],
    ),
    Subject(
        "MisraGries(24)",
        lambda: mg.MisraGries(24),
        HEAVY,
        words,
        weights="counts",
        kinds=ANY,
        every_container=True,
        all_groups_at_once=True,
    ),
    Subject(
        "MisraGries(24, float64)",
        lambda: mg.MisraGries(24, "float64"),
        HEAVY,
        weights="reals",
        all_groups_at_once=True,
    ),
    Subject(
        "SparseRecovery(20, seed=7)",
        lambda: mg.SparseRecovery(20, seed=7),
        [("total",), ("recover",)],
        weights="signed counts",
        kinds=list(kinds.INTEGERS),
    ),
    Subject(
        "Morris(1.1)", lambda: mg.Morris(1.1, 7), [("estimate",)], weights="counts", kinds=["mixed"]
    ),
    _with_defaults(mg.CountMin, FREQUENCY),
    _with_defaults(mg.CountSketch, FREQUENCY),
    _with_defaults(mg.MisraGries, HEAVY),
    _with_defaults(mg.SparseRecovery, [("total",)]),
    _seeded(mg.Morris, [("estimate",)]),
]

_QUANTILES = [
    Subject(
        "KLL(24, seed=7)",
        lambda: mg.KLL(24, seed=7),
        [*QUANTILES, ("rank_error",)],
        reals,
        weights="counts",
        kinds=ORDERED,
        every_container=True,
        all_groups_at_once=True,
    ),
    Subject(
        "DDSketch(0.02, 64)",
        lambda: mg.DDSketch(0.02, 64),
        [*QUANTILES, ("error",)],
        reals,
        weights="reals",
        kinds=MEASURES,
        every_container=True,
        all_groups_at_once=True,
    ),
    _with_defaults(mg.KLL, [*QUANTILES, ("histogram",)], columns=reals),
    _with_defaults(mg.DDSketch, [*QUANTILES, ("histogram",)], columns=reals),
]

_OF_TIMES = [("count",), ("mean",), ("std",), ("min",), ("max",)]
_MOMENTS = [
    Subject(
        "Moments(of floats)",
        mg.Moments,
        [*_OF_TIMES, ("sum",), ("variance",), ("variance", 0)],
        reals,
        weights="reals",
        kinds=[*kinds.INTEGERS, *kinds.FLOATS, *kinds.DECIMALS],
        every_container=True,
        all_groups_at_once=True,
    ),
    Subject(
        "Moments(of integers)",
        mg.Moments,
        [*_OF_TIMES, ("sum",)],
        weights="counts",
        kinds=list(kinds.DURATIONS),
        all_groups_at_once=True,
    ),
    Subject(
        "Moments(of times)",
        mg.Moments,
        _OF_TIMES,
        kinds=list(kinds.TIMES),
        every_container=True,
        long_stream=True,
        all_groups_at_once=True,
    ),
]

_VECTORS_AND_SEQUENCES = [
    Subject(
        "StableSketch(1, 21, seed=7)",
        lambda: mg.StableSketch(1, 21, seed=7),
        NORM,
        weights="signed reals",
        kinds=ANY,
        exact_bytes=False,
    ),
    Subject(
        "StableSketch(2, 21)",
        lambda: mg.StableSketch(2, 21),
        NORM,
        weights="signed reals",
        exact_bytes=False,
    ),
    Subject(
        "Independence(9, 3, seed=7)",
        lambda: mg.Independence(9, 3, seed=7),
        [("total",), ("distance",), ("bounds",)],
        edges,
        weights="signed counts",
        kinds=ANY,
    ),
    Subject("LeastSquares()", mg.LeastSquares, FIT, points, weights="reals", exact_bytes=False),
    Subject(
        "LeastSquares(no intercept)",
        lambda: mg.LeastSquares(fit_intercept=False),
        FIT,
        points,
        weights="reals",
        exact_bytes=False,
    ),
    Subject("Inversions(16)", lambda: mg.Inversions(16), DISTINCT, kinds=ORDERED),
    Subject(
        "IncreasingSubsequence(0.9)",
        lambda: mg.IncreasingSubsequence(0.9),
        DISTINCT,
        rising,
        kinds=ORDERED,
    ),
    Subject(
        "VOptimalHistogram(3, 0.9)",
        lambda: mg.VOptimalHistogram(3, 0.9),
        [("sse",), ("buckets",)],
        steps,
        kinds=["uint32", "float32", "decimal"],
        exact_bytes=False,
    ),
    _with_defaults(mg.Independence, [("distance",)], columns=edges),
    _with_defaults(mg.Inversions, DISTINCT),
    _with_defaults(mg.IncreasingSubsequence, DISTINCT, columns=rising),
    _with_defaults(mg.VOptimalHistogram, [("sse",)], columns=steps, exact_bytes=False),
]

_SAMPLES = [
    Subject(
        "Reservoir(20)",
        lambda: mg.Reservoir(20, 7),
        SAMPLE,
        words,
        weights="reals",
        kinds=ANY,
        every_container=True,
        exact_bytes=False,
        all_groups_at_once=True,
    ),
    Subject(
        "DistinctSample(20, seed=7)",
        lambda: mg.DistinctSample(20, seed=7),
        KEY_SAMPLE,
        weights="counts",
        kinds=ANY,
    ),
    Subject(
        "UniverseSample(0.3, seed=7)",
        lambda: mg.UniverseSample(0.3, seed=7),
        KEY_SAMPLE,
        weights="counts",
        kinds=ANY,
    ),
    Subject("AMSSample(20)", lambda: mg.AMSSample(20, 7), MOMENTS, weights="counts", kinds=ANY),
    _seeded(mg.Reservoir, SAMPLE, exact_bytes=False),
    _with_defaults(mg.DistinctSample, KEY_SAMPLE),
    _with_defaults(mg.UniverseSample, KEY_SAMPLE),
    _seeded(mg.AMSSample, MOMENTS),
]

_WINDOWS = [
    Subject("PrioritySample(5, 100)", lambda: mg.PrioritySample(5, 100, 7), RECENT, kinds=ANY),
    Subject(
        "PrioritySample(5, 100, by times)",
        lambda: mg.PrioritySample(5, 100, 7),
        RECENT,
        times="out of order",
    ),
    Subject(
        "BackingSample(3, 100)",
        lambda: mg.BackingSample(3, 100, 7),
        [*RECENT, ("shortfall",)],
        kinds=["mixed"],
    ),
    Subject(
        "ChainSample(5, 100)",
        lambda: mg.ChainSample(5, 100, 7),
        RECENT,
        times="row numbers",
        kinds=["mixed"],
    ),
    Subject(
        "ReplaceSample(5, 100)",
        lambda: mg.ReplaceSample(5, 100, 7),
        RECENT,
        times="row numbers",
        kinds=["mixed"],
    ),
    Subject(
        "Windowed(KMV, by times)",
        lambda: mg.Windowed(mg.KMV(16), 100, 25),
        [("now",), ("current.n",), ("current.estimate",)],
        weights="counts",
        times="out of order",
        kinds=["mixed"],
        all_groups_at_once=True,
    ),
    Subject(
        "Windowed(KLL, by arrivals)",
        lambda: mg.Windowed(mg.KLL(24), 100, 25),
        [("now",), ("current.n",), ("current.quantile", FRACTIONS)],
        reals,
    ),
    Subject(
        "Windowed(CountMin, by arrivals)",
        lambda: mg.Windowed(mg.CountMin(31, 2), 100, 25),
        [("now",), ("current.n",), ("current.estimate", SOME)],
        weights="counts",
    ),
    Subject(
        "Decayed(CountMin, by times)",
        lambda: mg.Decayed(mg.CountMin(101, 3), 500),
        FREQUENCY,
        weights="reals",
        times="out of order",
        kinds=["mixed"],
        exact_bytes=False,
    ),
    Subject(
        "Decayed(MisraGries, by arrivals)",
        lambda: mg.Decayed(mg.MisraGries(24), 500),
        HEAVY,
        exact_bytes=False,
    ),
    Subject(
        "Decayed(Reservoir, by times)",
        lambda: mg.Decayed(mg.Reservoir(20, 7), 500),
        SAMPLE,
        weights="reals",
        times="out of order",
        exact_bytes=False,
    ),
    _seeded(mg.PrioritySample, RECENT),
    _seeded(mg.BackingSample, RECENT),
    _seeded(mg.ChainSample, RECENT, times="row numbers"),
    _seeded(mg.ReplaceSample, RECENT, times="row numbers"),
]

_GRAPHS = [
    Subject("SpanningForest()", mg.SpanningForest, [*GRAPH, ("components",)], edges, kinds=ANY),
    Subject(
        "Matching()", mg.Matching, [*GRAPH, ("bounds",), ("is_maximal",)], edges, kinds=["mixed"]
    ),
    Subject(
        "Spanner(3)",
        lambda: mg.Spanner(3),
        [*GRAPH, ("distance", [0, 0, 1, 2, 3], [1, 4, 5, 7, 11])],
        edges,
        kinds=["mixed"],
    ),
]

_BUNDLES = [
    Subject(
        "Bundle(four counters)",
        _bundle,
        [("sources.estimate",), ("edges.estimate",), ("targets.counts.estimate", [0, 1, 2])],
        edges,
    ),
]

SUBJECTS = [
    *_DISTINCT_COUNTERS,
    *_FREQUENCIES,
    *_QUANTILES,
    *_MOMENTS,
    *_VECTORS_AND_SEQUENCES,
    *_SAMPLES,
    *_WINDOWS,
    *_GRAPHS,
    *_BUNDLES,
]
