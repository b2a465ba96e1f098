"""Merging sketches of unequal size, by every route that there is."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from support import refused

import mergeable as mg
from mergeable import tables
from mergeable.dask import rollup

RANDOM = np.random.default_rng(0)
FIRST = RANDOM.zipf(1.2, 3000) % 5000
SECOND = RANDOM.zipf(1.2, 2000) % 5000 + 3
NOTHING = FIRST[:0]

# A fine sketch and a coarse one. Shrinking the first gives just what the second would have been.
EXACT = {
    "HyperLogLog": (mg.HyperLogLog(10), mg.HyperLogLog(6)),
    "sparse HyperLogLog": (mg.HyperLogLog(16), mg.HyperLogLog(15)),
    "KMV": (mg.KMV(256), mg.KMV(32)),
    "DDSketch": (mg.DDSketch(0.001), mg.DDSketch(0.05)),
    "full DDSketch": (mg.DDSketch(0.01, 100), mg.DDSketch(0.02, 20)),
}
# The state of these depends on chance or on the order of merges. Their own tests check the error.
OTHERS = {
    "KLL": (mg.KLL(100), mg.KLL(30)),
}
PAIRS = EXACT | OTHERS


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
        assert repr(expected).startswith(repr(full).split(":")[0])
        assert route((full, FIRST), (empty, NOTHING)) == expected
        assert route((empty, NOTHING), (full, FIRST)) == route((full, NOTHING), (full, FIRST))


@EVERY_ROUTE
@pytest.mark.parametrize("name", PAIRS)
def test_unequal_sketches_merge_at_the_coarser_size(name, route):
    fine, coarse = PAIRS[name]
    for parts in [(fine, FIRST), (coarse, SECOND)], [(coarse, SECOND), (fine, FIRST)]:
        merged = route(*parts)
        assert merged.n == len(FIRST) + len(SECOND)
        assert repr(merged).startswith(repr(coarse).split(":")[0])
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
    assert (b + a).nulls == 2
    assert repr(b + a) == repr(a + b)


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


def test_a_refused_merge_does_not_shrink():
    times = mg.KLL(30).update(np.arange(5).astype("M8[D]"))
    numbers = mg.KLL(100).update(FIRST)
    with refused(numbers, mg.IncompatibleError):
        numbers.merge(times)
    counter = mg.Grouped(mg.HyperLogLog(12)).update([1], by=[1])
    with refused(counter, mg.IncompatibleError, "seed differs"):
        counter.merge(mg.Grouped(mg.HyperLogLog(8, seed=1)).update([1], by=[1]))
