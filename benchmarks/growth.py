"""Every sketch on hard inputs at n and 10n: does time or memory grow faster than it says?

A row gives the worst input's growth. Time includes the answer, and should be near linear.
"""

from functools import cache, partial

import numpy as np

import mergeable as mg
from benchmarks import hard
from benchmarks.harness import Figure, fastest

N = 200_000
# How much more ten times the values may take. Time allows for a logarithm and for the caches.
TIME, FLAT, ROOT, LINEAR = 25, 1.5, 4.5, 13

OF_VALUES = [
    (mg.HyperLogLog(), FLAT),
    (mg.KMV(), FLAT),
    (mg.TupleSketch(), FLAT),
    (mg.Tidemark(), FLAT),
    (mg.MisraGries(), FLAT),
    (mg.CountMin(), FLAT),
    (mg.CountSketch(), FLAT),
    (mg.DyadicCountMin(62, 272, 2), FLAT),
    (mg.SparseRecovery(), FLAT),
    (mg.Morris(seed=0), FLAT),
    (mg.KLL(), FLAT),
    (mg.DDSketch(), FLAT),
    (mg.Moments(), FLAT),
    (mg.BloomFilter(10 * N), FLAT),
    (mg.StableSketch(1, 31), FLAT),
    (mg.Inversions(), FLAT),
    (mg.IncreasingSubsequence(), ROOT),
    (mg.VOptimalHistogram(), FLAT),
    (mg.Reservoir(seed=0), FLAT),
    (mg.DistinctSample(), FLAT),
    (mg.UniverseSample(), LINEAR),
    (mg.AMSSample(seed=0), FLAT),
    (mg.PrioritySample(seed=0), FLAT),
    (mg.BackingSample(seed=0), FLAT),
    (mg.ChainSample(seed=0), FLAT),
    (mg.ReplaceSample(seed=0), FLAT),
    (mg.Windowed(mg.KMV(256), 100_000, 10_000), FLAT),
    (mg.Decayed(mg.MisraGries(), 10_000), FLAT),
    (mg.Bundle(a=mg.KMV(), b=mg.KLL()), FLAT),
]
OF_PAIRS = [
    (mg.Independence(), FLAT),
    (mg.LeastSquares(), FLAT),
    (mg.SpanningForest(), LINEAR),
    (mg.Matching(), LINEAR),
    (mg.Spanner(), LINEAR),
    (mg.KLL().on(0, by=1), LINEAR),
]
_SMALL = 2048  # bytes, below which memory is not worth comparing
_STATED_BYTES = {mg.VOptimalHistogram: 72_000, mg.DDSketch: 208_000}  # approached only slowly
# It pays for each distinct item in each block, and a sawtooth at 10n has ten times more of both.
_STATED_TIME = {mg.StableSketch: 100}


def cost(blank, rows):
    """Seconds and bytes."""
    made = []
    seconds = fastest(lambda: made.append(blank.copy().update(rows)) or repr(made[-1]))
    return seconds, max(made[-1].nbytes, _STATED_BYTES.get(type(blank), _SMALL))


def growth(blank, make, shapes):
    """For time and for memory: each shape's ratio."""
    costs = {shape: [cost(blank, make(shape, n)) for n in (N, 10 * N)] for shape in shapes}
    return [{s: large[i] / small[i] for s, (small, large) in costs.items()} for i in (0, 1)]


class Worst(Figure):
    """`measure_value` gives a figure for each input, and the row names the worst."""

    def measure(self):
        shape, ratio = max(self.measure_value().items(), key=lambda pair: pair[1])
        return Figure(self.name, f"times, on {shape}", lambda: ratio, self.limit).measure()


@cache
def windows(groups):
    """A window of 60 panes for each of so many groups, with about five rows in each pane."""
    n = 300 * groups
    ids, keys = np.random.default_rng(0).integers(0, [[10**6], [groups]], (2, n))
    blank = mg.Grouped(mg.Windowed(mg.HyperLogLog(), n, n // 60))
    return blank.update(ids, by=keys, at=np.arange(n))


READS = {
    "a lookup": (lambda grouped: grouped[0], FLAT),
    "one current estimate": (lambda grouped: grouped[0].current().estimate(), FLAT),
    "all current estimates": (lambda grouped: grouped.to_pandas("current.estimate"), TIME),
    "all counts": (lambda grouped: grouped.to_pandas("n"), TIME),
}


def read_growth(read):
    small, large = (fastest(partial(read, windows(groups)), 9) for groups in (1000, 10_000))
    return large / small


def lookup_over_copy():
    """A lookup gathers a group from all panes. It should cost about what copying one does."""
    grouped = windows(1000)
    return fastest(lambda: grouped[0], 9) / fastest(grouped[0].copy, 9)


def window_rows():
    for name, (read, limit) in READS.items():
        label = f"Grouped Windowed, {name}, time at ten times the groups"
        yield Figure(label, "times", partial(read_growth, read), limit)
    yield Figure("Grouped Windowed, a lookup", "times a lone window's copy", lookup_over_copy, FLAT)


def rows():
    yield from window_rows()
    families = (OF_VALUES, hard.values, hard.VALUES), (OF_PAIRS, hard.pairs, hard.PAIRS)
    for sketches, make, shapes in families:
        for blank, memory in sketches:
            inner = getattr(blank, "sketch", blank)
            name = "Grouped KLL" if isinstance(inner, mg.Grouped) else type(inner).__name__
            ratios = cache(partial(growth, blank, make, shapes))
            yield Worst(
                f"{name}, time at 10n",
                "",
                lambda r=ratios: r()[0],
                _STATED_TIME.get(type(blank), TIME),
            )
            yield Worst(f"{name}, memory at 10n", "", lambda r=ratios: r()[1], memory)
