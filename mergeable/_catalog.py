"""The public names of `mergeable`. A sketch that is exported here is known everywhere."""

from mergeable._loading import load
from mergeable.compose.bound import Bound as Bound  # private, but stored sketches name it
from mergeable.compose.bundle import Bundle
from mergeable.compose.decayed import Decayed
from mergeable.compose.grouped import Grouped
from mergeable.compose.windowed import Windowed
from mergeable.core.errors import (
    CapacityWarning,
    ClockWarning,
    FormatError,
    IncompatibleError,
    NotMergeableError,
    SketchError,
)
from mergeable.core.interval import Interval
from mergeable.distinct.bloom import BloomFilter
from mergeable.distinct.hyperloglog import HyperLogLog
from mergeable.distinct.kmv import KMV
from mergeable.distinct.tidemark import Tidemark
from mergeable.distinct.tuples import TupleSketch
from mergeable.frequency.countmin import CountMin
from mergeable.frequency.countsketch import CountSketch
from mergeable.frequency.dyadic import DyadicCountMin
from mergeable.frequency.heavy import HeavyHitter
from mergeable.frequency.misragries import MisraGries
from mergeable.frequency.morris import Morris
from mergeable.frequency.recovery import SparseRecovery
from mergeable.graphs.forest import SpanningForest
from mergeable.graphs.matching import Matching
from mergeable.graphs.spanner import Spanner
from mergeable.moments import Moments
from mergeable.protocol.sketch import Sketch, merge
from mergeable.protocol.storing import deserialize
from mergeable.quantiles.ddsketch import DDSketch
from mergeable.quantiles.kll import KLL
from mergeable.sampling.ams import AMSSample
from mergeable.sampling.distinctsample import DistinctSample
from mergeable.sampling.reservoir import Reservoir
from mergeable.sampling.universe import UniverseSample
from mergeable.sequences.histogram import Bucket, VOptimalHistogram
from mergeable.sequences.inversions import Inversions
from mergeable.sequences.subsequence import IncreasingSubsequence
from mergeable.vectors.independence import Independence
from mergeable.vectors.leastsquares import LeastSquares
from mergeable.vectors.stable import StableSketch
from mergeable.windows.backing import BackingSample
from mergeable.windows.chain import ChainSample
from mergeable.windows.priority import PrioritySample
from mergeable.windows.replace import ReplaceSample

__all__ = [
    "KLL",
    "KMV",
    "AMSSample",
    "BackingSample",
    "BloomFilter",
    "Bucket",
    "Bundle",
    "CapacityWarning",
    "ChainSample",
    "ClockWarning",
    "CountMin",
    "CountSketch",
    "DDSketch",
    "Decayed",
    "DistinctSample",
    "DyadicCountMin",
    "FormatError",
    "Grouped",
    "HeavyHitter",
    "HyperLogLog",
    "IncompatibleError",
    "IncreasingSubsequence",
    "Independence",
    "Interval",
    "Inversions",
    "LeastSquares",
    "Matching",
    "MisraGries",
    "Moments",
    "Morris",
    "NotMergeableError",
    "PrioritySample",
    "ReplaceSample",
    "Reservoir",
    "Sketch",
    "SketchError",
    "Spanner",
    "SpanningForest",
    "SparseRecovery",
    "StableSketch",
    "Tidemark",
    "TupleSketch",
    "UniverseSample",
    "VOptimalHistogram",
    "Windowed",
    "deserialize",
    "load",
    "merge",
]
