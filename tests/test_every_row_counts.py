"""While a sketch is exact, every row shows in its answers with its weight, by every route."""

from collections import Counter

import numpy as np
import pytest

import mergeable as mg

ITEMS = list(range(1, 41))
ROWS = range(90)
VALUES = [row * row % 29 + 1 for row in ROWS[:-3]] + [38, 39, 40]  # Each group ends in a new value.
WEIGHTS = [0 if value % 4 == 1 else row % 5 + 1 for row, value in enumerate(VALUES)]
KEYS = [row % 3 for row in ROWS]


def dense(counts):
    return [counts.get(item, 0) for item in ITEMS]


def cumulative(counts):
    return np.cumsum(dense(counts)) / sum(counts.values())


def sampled_weights(sketch):
    counts = Counter()
    for value, weight in zip(sketch.sample(), sketch.adjusted_weights(), strict=True):
        counts[value] += weight
    return dense(counts)


# Each has an empty sketch, a question, and the right answer given the total weight of each item.
EXACT = [
    (mg.HyperLogLog(), lambda s: s.estimate(), len),
    (mg.KMV(), lambda s: s.estimate(), len),
    (mg.TupleSketch(), lambda s: s.total, lambda c: sum(dense(c))),
    (mg.BloomFilter(), lambda s: ITEMS * s.contains(ITEMS), lambda c: ITEMS * np.sign(dense(c))),
    (mg.CountMin(), lambda s: s.estimate(ITEMS), dense),
    (mg.CountSketch(), lambda s: s.estimate(ITEMS), dense),
    (mg.DyadicCountMin(8), lambda s: s.range_sum(ITEMS, ITEMS), dense),
    (mg.MisraGries(), lambda s: s.estimate(ITEMS), dense),
    (mg.SparseRecovery(), lambda s: dense(s.recover()), dense),
    (mg.KLL(), lambda s: s.rank(ITEMS), cumulative),
    (mg.DDSketch(), lambda s: s.rank(np.add(ITEMS, 0.5)), cumulative),
    (mg.Moments(), lambda s: (s.count, s.sum), lambda c: (c.total(), np.dot(ITEMS, dense(c)))),
    (mg.Reservoir(seed=0), sampled_weights, dense),
    (mg.DistinctSample(), lambda s: dense(s.counts()), dense),
    (mg.UniverseSample(1.0), lambda s: dense(s.counts()), dense),
]


def build(blank, merged, **sides):
    if not merged:
        return blank.empty().update(VALUES, WEIGHTS, **sides)
    halves = [slice(45), slice(45, None)]
    return mg.merge(
        part.update(VALUES[half], WEIGHTS[half], **{name: sides[name][half] for name in sides})
        for part, half in zip(blank.spawn(2), halves, strict=True)
    )


def weight_by_item(rows):
    counts = Counter()
    for row in rows:
        counts[VALUES[row]] += WEIGHTS[row]
    return +counts  # An item of no weight is absent.


@pytest.mark.parametrize("merged", [False, True], ids=["updated", "merged"])
@pytest.mark.parametrize(
    ("blank", "ask", "truth"), EXACT, ids=[type(blank).__name__ for blank, _, _ in EXACT]
)
def test_an_exact_answer_has_every_row_with_its_weight(blank, ask, truth, merged):
    assert ask(build(blank, merged)) == pytest.approx(truth(weight_by_item(ROWS)))
    grouped = build(mg.Grouped(blank), merged, by=KEYS)
    for key in range(3):
        assert ask(grouped[key]) == pytest.approx(truth(weight_by_item(ROWS[key::3])))


def test_morris_counts_the_weights():
    """At this base the standard error is 0.7%."""
    estimate = mg.Morris(1.0001, seed=0).update(VALUES, WEIGHTS).estimate()
    assert estimate == pytest.approx(sum(WEIGHTS), rel=0.03)


def test_a_pair_with_a_weight_is_that_many_pairs_to_independence():
    pairs = list(zip(VALUES, KEYS, strict=True))
    repeated = [pair for pair, weight in zip(pairs, WEIGHTS, strict=True) for _ in range(weight)]
    weighted = mg.Independence().update(pairs, WEIGHTS)
    assert weighted.total == len(repeated)
    assert weighted.distance() == mg.Independence().update(repeated).distance() > 0


def test_a_tidemark_sees_each_row_of_a_batch_unless_its_weight_is_zero():
    """With a thousand copies, any new value raises some mark."""
    one_at_a_time = mg.Tidemark(1000)
    for value, weight in zip(VALUES, WEIGHTS, strict=True):
        one_at_a_time.add(value, weight)
    assert mg.Tidemark(1000).update(VALUES, WEIGHTS) == one_at_a_time
    assert mg.Tidemark().update(range(1000), [0] * 1000).estimate() == 0


@pytest.mark.parametrize(
    "cls", [mg.PrioritySample, mg.BackingSample, mg.ChainSample, mg.ReplaceSample]
)
def test_a_window_sample_of_two_long_parts_draws_on_both(cls):
    """The window has 200 rows of each part, so 40 picks all but surely include both."""
    early, late = cls(40, 400, seed=0).spawn(2)
    for part, rows in [(early, range(800)), (late, range(800, 1000))]:
        part.update(rows, at=rows)
    sample = (early + late).sample()
    assert len(sample) == 40
    assert 600 <= min(sample) < 800 <= max(sample)


def test_decayed_weights_halve_with_each_half_life():
    decayed = mg.Decayed(mg.MisraGries(), 10).update(["a", "b", "a"], [8, 6, 3], at=[0, 10, 20])
    assert decayed.estimate(["a", "b"]) == pytest.approx([8 / 4 + 3, 6 / 2])
