"""Merging sketches of unequal size, by every route that there is."""

from itertools import product

import dask.dataframe as dd
import datasketches
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from support import EXPORTED, filled, refused, template

import mergeable as mg
from mergeable import tables
from mergeable.cli import main
from mergeable.dask import rollup
from mergeable.testing.inputs import example_data

RANDOM = np.random.default_rng(0)
FIRST = RANDOM.zipf(1.2, 3000) % 5000
SECOND = RANDOM.zipf(1.2, 2000) % 5000 + 3
NOTHING = FIRST[:0]

# A fine sketch and a coarse one. Shrinking the first gives just what the second would have been.
EXACT = {
    "HyperLogLog": (mg.HyperLogLog(10), mg.HyperLogLog(6)),
    "sparse HyperLogLog": (mg.HyperLogLog(16), mg.HyperLogLog(15)),
    "KMV": (mg.KMV(256), mg.KMV(32)),
    "TupleSketch": (mg.TupleSketch(256), mg.TupleSketch(32)),
    "DDSketch": (mg.DDSketch(0.001), mg.DDSketch(0.05)),
    "full DDSketch": (mg.DDSketch(0.01, 100), mg.DDSketch(0.02, 20)),
    "Tidemark": (mg.Tidemark(15), mg.Tidemark(5)),
    "CountMin": (mg.CountMin(96, 5), mg.CountMin(32, 3)),
    "sparse CountMin": (mg.CountMin(2**15, 2), mg.CountMin(2**14, 2)),
    "float CountMin": (mg.CountMin(64, 3, "float64"), mg.CountMin(1, 3, "float64")),
    "CountSketch": (mg.CountSketch(96, 5), mg.CountSketch(32, 3)),
    "DyadicCountMin": (mg.DyadicCountMin(13, 120, 3), mg.DyadicCountMin(13, 20, 2)),
    "exact DyadicCountMin": (mg.DyadicCountMin(13, 2**13, 1), mg.DyadicCountMin(13, 64, 1)),
    "DistinctSample": (mg.DistinctSample(100), mg.DistinctSample(10)),
    "UniverseSample": (mg.UniverseSample(0.5), mg.UniverseSample(0.1)),
}
# The state of these depends on chance or on the order of merges. Their own tests check the error.
OTHERS = {
    "KLL": (mg.KLL(100), mg.KLL(30)),
    "MisraGries": (mg.MisraGries(100), mg.MisraGries(10)),
    "Reservoir": (mg.Reservoir(100, seed=1), mg.Reservoir(10, seed=2)),
    "Morris": (mg.Morris(1.01, seed=1), mg.Morris(1.5, seed=2)),
    "StableSketch": (mg.StableSketch(2, 41), mg.StableSketch(2, 9)),
}
PAIRS = EXACT | OTHERS
SIZES = "precision", "k", "copies", "width", "depth", "rate", "base", "relative_error", "max_bins"


def sizes(sketch):
    return {name: getattr(sketch, name) for name in SIZES if hasattr(sketch, name)}


def lone(first, second):
    (a, xs), (b, ys) = first, second
    return a.copy().update(xs) + b.copy().update(ys)


def through_merge(first, second):
    return mg.merge(blank.copy().update(values) for blank, values in (first, second))


def wrapped(wrap, unwrap, **sides):
    """The route through a combinator. Each of the `sides` is one value for all rows."""

    def route(first, second):
        a, b = (
            wrap(blank).update(
                {"x": values} | {name: [side] * len(values) for name, side in sides.items()}
            )
            for blank, values in (first, second)
        )
        return unwrap(mg.deserialize((a + b).serialize()))

    return route


def window(sketch):
    return mg.Windowed(sketch, 100, 10)


def cells_of(*parts):
    return [blank.copy().update(values).serialize() for blank, values in parts]


def rolled_up(first, second):
    total = tables.rollup(pa.table({"s": cells_of(first, second)}))
    return mg.deserialize(total["s"][0].as_py())


def combined(first, second):
    a, b = cells_of(first, second)
    return mg.deserialize(tables.combine([a], [b], "|")[0].as_py())


def rolled_up_lazily(first, second):
    cells = pd.array(cells_of(first, second), pd.ArrowDtype(pa.binary()))
    frame = dd.from_pandas(pd.DataFrame({"k": [1, 1], "s": cells}), 2)
    return mg.deserialize(rollup(frame, by="k", split_out=2).compute()["s"].iloc[0])


ROUTES = {
    "+": lone,
    "merge": through_merge,
    "on": wrapped(lambda s: s.on("x"), lambda bound: bound.sketch),
    "Bundle": wrapped(lambda s: mg.Bundle(s=s.on("x"), t=mg.KMV().on("x")), lambda b: b["s"]),
    "Grouped": wrapped(lambda s: s.on("x", by="g"), lambda g: g[1], g=1),
    "Grouped Bundle": wrapped(
        lambda s: mg.Bundle(s=s.on("x")).on(by="g"), lambda g: g[1]["s"], g=1
    ),
    "Windowed": wrapped(lambda s: window(s).on("x", at="t"), lambda w: w.current(), t=5),
    "Grouped Windowed": wrapped(
        lambda s: window(s).on("x", at="t", by="g"), lambda g: g[1].current(), t=5, g=1
    ),
    "Windowed Grouped": wrapped(
        lambda s: window(mg.Grouped(s)).on("x", at="t", by="g"), lambda w: w.current()[1], t=5, g=1
    ),
    "rollup": rolled_up,
    "combine": combined,
    "dask": rolled_up_lazily,
}
EVERY_ROUTE = pytest.mark.parametrize("route", ROUTES.values(), ids=ROUTES)


@EVERY_ROUTE
@pytest.mark.parametrize("name", PAIRS)
def test_an_empty_sketch_changes_nothing(name, route):
    for full, empty in PAIRS[name], PAIRS[name][::-1]:
        expected = route((full, FIRST), (full, NOTHING))
        assert expected.n == len(FIRST)
        assert sizes(expected) == sizes(full)
        assert route((full, FIRST), (empty, NOTHING)) == expected
        # Of two seeds, some routes keep the first.
        like_full = type(full)(**empty._parameters() | sizes(full))
        assert route((empty, NOTHING), (full, FIRST)) == route((like_full, NOTHING), (full, FIRST))


@EVERY_ROUTE
@pytest.mark.parametrize("name", PAIRS)
def test_unequal_sketches_merge_at_the_coarser_size(name, route):
    fine, coarse = PAIRS[name]
    for parts in [(fine, FIRST), (coarse, SECOND)], [(coarse, SECOND), (fine, FIRST)]:
        merged = route(*parts)
        assert merged.n == len(FIRST) + len(SECOND)
        assert sizes(merged) == sizes(coarse)
        if name in EXACT:
            assert merged == coarse.copy().update(FIRST).update(SECOND)


@pytest.mark.parametrize("name", PAIRS)
def test_a_shrunken_sketch_goes_on_and_its_parts_do_not_change(name):
    fine, coarse = PAIRS[name]
    a, b = fine.copy().update(FIRST), coarse.copy().update(SECOND)
    before = a.serialize(), b.serialize()
    merged = b + a
    assert (a.serialize(), b.serialize()) == before
    assert a.merge(b) is a
    for sketch in a, merged:
        loaded = mg.deserialize(sketch.serialize())
        assert loaded.update(FIRST + 7) == sketch.update(FIRST + 7)


@pytest.mark.parametrize("name", PAIRS)
def test_nulls_are_counted_but_have_no_say(name):
    fine, coarse = PAIRS[name]
    a, b = fine.copy().update(FIRST), coarse.copy().update([None, None])
    assert a + b == a.copy().update([None, None])
    assert ((b + a).nulls, sizes(b + a)) == (2, sizes(fine))


def test_the_size_does_not_depend_on_the_order_of_merges():
    parts = [mg.HyperLogLog(4), mg.HyperLogLog(5), mg.HyperLogLog(14).add(1)]
    parts.append(mg.HyperLogLog(12).add(2))
    for _ in range(10):
        assert mg.merge(parts[i] for i in RANDOM.permutation(4)).precision == 12
    assert (parts[0] + parts[1]).precision == (parts[1] + parts[0]).precision == 4


def test_each_member_of_a_bundle_is_judged_by_itself():
    def plan(precision):
        counter = mg.HyperLogLog(precision)
        return mg.Bundle(a=counter.on("a"), b=counter.on("b")).on(by="g")

    fine = plan(14).update({"g": [1], "a": [1], "b": [1]})
    coarse = plan(8).update({"g": [2], "a": [1], "b": [None]})
    for total in fine + coarse, coarse + fine:
        assert [total[1][name].precision for name in "ab"] == [8, 14]


def test_each_row_of_a_table_is_judged_by_itself():
    fine, coarse = mg.KMV(64).update(range(999)), mg.KMV(8).update(range(5))
    a = [fine.serialize()] * 3
    b = [coarse.serialize(), coarse.empty().serialize(), None]
    table = tables.rollup(pa.table({"k": [0, 1, 2] * 2, "s": a + b}), by="k")
    for cells in table["s"], tables.combine(a, b, "|"), tables.combine(a, b, "-"):
        sketches = [mg.deserialize(cell) for cell in cells.to_pylist()]
        assert [sketch.k for sketch in sketches] == [8, 64, 64]
        assert sketches[1].estimate() == fine.estimate()


def test_set_operations_with_an_empty_sketch():
    full, empty = mg.KMV(256).update(range(5000)), mg.KMV(8)
    assert full | empty == empty | full == full
    assert ((full - empty).k, (full - empty).estimate()) == (256, full.estimate())
    assert (full & empty).estimate() == (empty & full).estimate() == (empty - full).estimate() == 0


def test_an_empty_foreign_cell_changes_nothing():
    full = datasketches.hll_sketch(14)
    for value in range(5000):
        full.update(value)
    cells = [full.serialize_compact(), datasketches.hll_sketch(8).serialize_compact()]
    alone = tables.rollup({"s": cells[:1]})
    assert mg.deserialize(alone["s"][0].as_py()).precision == 14
    assert tables.rollup({"s": cells}) == tables.rollup({"s": cells[::-1]}) == alone


def test_the_command_merges_files_of_unequal_size(tmp_path):
    def plan(precision, k):
        return mg.Bundle(users=mg.HyperLogLog(precision).on("x"), ms=mg.KLL(k).on("x", by="x"))

    plan(4, 8).save(tmp_path / "a")
    plan(14, 400).update({"x": FIRST}).save(tmp_path / "b")
    plan(12, 500).update({"x": SECOND}).save(tmp_path / "c")
    with pytest.raises(SystemExit, match="0"):
        main(["merge", *(str(tmp_path / name) for name in "abc"), "-o", str(tmp_path / "all")])
    total = mg.load(tmp_path / "all")
    assert total["users"] == mg.HyperLogLog(12).update(FIRST).update(SECOND)
    assert (total["ms"][1].k, total["ms"][1].total) == (400, (FIRST == 1).sum())


def test_a_refused_merge_does_not_shrink():
    times = mg.KLL(30).update(np.arange(5).astype("M8[D]"))
    numbers = mg.KLL(100).update(FIRST)
    with refused(numbers, mg.IncompatibleError):
        numbers.merge(times)
    counter = mg.Grouped(mg.HyperLogLog(12)).update([1], by=[1])
    with refused(counter, mg.IncompatibleError, "seed differs"):
        counter.merge(mg.Grouped(mg.HyperLogLog(8, seed=1)).update([1], by=[1]))


@pytest.mark.parametrize("cls", [c for c in EXPORTED if template(c).merge_kind != "sequential"])
def test_an_empty_sketch_of_the_same_size_changes_no_byte(cls):
    sketch = filled(cls)
    assert sketch + template(cls) == template(cls) + sketch == sketch


# These take other input, or merge only in order.
SPECIAL = {
    "Independence": (mg.Independence(8, 5), mg.Independence(4, 3)),
    "PrioritySample": (mg.PrioritySample(50, 400, seed=1), mg.PrioritySample(5, 400, seed=1)),
    "BackingSample": (mg.BackingSample(9, 400, seed=1), mg.BackingSample(5, 400, seed=1, c=0.5)),
    "Inversions": (mg.Inversions(100), mg.Inversions(16)),
    "VOptimalHistogram": (mg.VOptimalHistogram(5, 0.2), mg.VOptimalHistogram(3, 0.9)),
    "Spanner": (mg.Spanner(1), mg.Spanner(5)),
    "Decayed CountMin": (mg.Decayed(mg.CountMin(64), 99), mg.Decayed(mg.CountMin(16), 99)),
    "Decayed MisraGries": (mg.Decayed(mg.MisraGries(64), 99), mg.Decayed(mg.MisraGries(4), 99)),
    "Decayed Reservoir": (mg.Decayed(mg.Reservoir(9, 1), 99), mg.Decayed(mg.Reservoir(4, 1), 99)),
}


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("name", SPECIAL)
def test_the_other_sketches_follow_the_same_rules(name, grouped):
    rows = example_data(SPECIAL[name][0])[:600]
    keys = {"by": np.arange(len(rows)) % 2} if grouped else {}
    fine, coarse = (mg.Grouped(each) if grouped else each for each in SPECIAL[name])
    for full, empty in (fine, coarse), (coarse, fine):
        sketch = full.copy().update(rows, **keys)
        assert sketch + empty == empty + sketch == sketch
    a = fine.spawn(2)[0].update(rows, **keys)
    b = coarse.spawn(2)[1].update(rows, **keys)
    for merged in a + b, b + a:
        assert repr(mg.deserialize(merged.serialize()).empty()) == repr(coarse)
        assert merged.n == a.n + b.n


@pytest.mark.parametrize(
    ("a", "b", "message"),
    [
        (mg.CountMin(6), mg.CountMin(4), "width differs, 4 and 6, and neither is a multiple"),
        (mg.CountSketch(6), mg.CountSketch(4), "width differs"),
        (mg.DyadicCountMin(8), mg.DyadicCountMin(9), "bits differs"),
        (mg.StableSketch(1), mg.StableSketch(2), "p differs"),
        (mg.BloomFilter(1000), mg.BloomFilter(2000), "capacity differs"),
        (mg.SparseRecovery(10), mg.SparseRecovery(20), "k differs"),
    ],
)
def test_sizes_that_cannot_meet_are_refused_with_or_without_data(a, b, message):
    for first, second in product([a, a.copy().add(1)], [b, b.copy().add(1)]):
        with refused(first, mg.IncompatibleError, message):
            first.merge(second)
        with pytest.raises(mg.IncompatibleError, match=f"row 1: .*{message}"):
            tables.rollup(pa.table({"s": [first.serialize(), second.serialize()]}))


@pytest.mark.parametrize("name", ["CountMin", "CountSketch", "DyadicCountMin"])
def test_differences_shrink_as_merges_do(name):
    fine, coarse = PAIRS[name]
    a, b = fine.copy().update(FIRST), coarse.copy().update(SECOND)
    assert a - b == coarse.copy().update(FIRST) - b
    assert b - a == b - coarse.copy().update(FIRST)
    assert a - coarse == a


def test_an_inner_product_is_taken_at_the_coarser_size():
    fine, coarse = PAIRS["CountMin"]
    b = coarse.copy().update(SECOND)
    assert fine.copy().update(FIRST).inner(b) == coarse.copy().update(FIRST).inner(b)


def test_many_groups_of_counters_shrink_at_once():
    keys = RANDOM.zipf(1.5, len(FIRST)) % 300
    weights = RANDOM.integers(-3, 4, len(FIRST))
    fine, coarse = (mg.Grouped(each) for each in PAIRS["CountMin"])
    merged = fine.update(FIRST, weights, by=keys) + coarse.copy().add(1, by=0)
    assert merged == coarse.update(FIRST, weights, by=keys).add(1, by=0)


@pytest.mark.parametrize("grouped", [False, True])
def test_counters_do_not_overflow_as_they_shrink(grouped):
    def sketch(width):
        return mg.Grouped(mg.CountMin(width, 1)) if grouped else mg.CountMin(width, 1)

    # Two items share a counter of the narrow table but not of the wide one, and a third is apart.
    narrow, wide = (mg.CountMin(width, 1).add(0).estimate(range(99)) for width in (2, 4))
    items = [0, np.flatnonzero(narrow > wide)[0], np.flatnonzero(narrow == 0)[0]]
    keys = {"by": [0, 0, 0]} if grouped else {}
    heavy = sketch(4).update(items, [2**62, 2**62, -(2**62)], **keys)
    with refused(heavy, OverflowError, "a counter would overflow"):
        heavy.merge(sketch(2).update(items, [0, 0, 0], **keys))
