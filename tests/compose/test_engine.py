"""Many groups at once give what a sketch of each group's own rows would."""

import cProfile
import pstats
import tracemalloc
import warnings
from collections import Counter
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import build, fits, refused, split_randomly

import mergeable as mg
from mergeable.compose.groups import adapter, flat

RANDOM = np.random.default_rng(0)
FLAT = [mg.HyperLogLog(), mg.KMV(), mg.KLL(), mg.MisraGries(), mg.Reservoir(seed=0), mg.CountMin()]
FLAT += [mg.TupleSketch(), mg.Moments()]
each_flat = pytest.mark.parametrize("blank", FLAT, ids=lambda blank: type(blank).__name__)


def in_pieces(plan, frame, parts=5):
    pieces = build(plan, split_randomly(frame, parts, np.random.default_rng(1)))
    return mg.merge(mg.deserialize(piece.serialize()) for piece in pieces).sketch


@each_flat
def test_small_groups_take_tens_of_bytes(blank):
    groups = 100_000
    values, keys = RANDOM.integers(0, 10**9, 5 * groups), RANDOM.permutation(5 * groups) // 5
    mg.Grouped(blank).update(values[:9999], by=keys[:9999])  # loads the kernels
    tracemalloc.start()
    grouped = mg.Grouped(blank).update(values, by=keys)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held / groups < (150 if type(blank) in (mg.HyperLogLog, mg.KMV) else 300)
    assert 0.8 * held < grouped.nbytes < 1.2 * held
    assert mg.deserialize(grouped.serialize()) == grouped


@each_flat
def test_no_step_makes_python_calls_for_each_group(blank):
    def calls(groups):
        values, keys = np.arange(3 * groups), np.arange(3 * groups) % groups
        a, b = mg.Bundle(x=blank.on("x")).on(by="g").spawn(2)
        with cProfile.Profile() as profile:
            for part in (a, b):
                part.update({"x": values, "g": keys})
            both = mg.deserialize((a + b).serialize())
            assert (both.to_pandas("x.n") == 6).all()
        return pstats.Stats(profile).total_calls

    calls(30_000)  # loads the kernels
    assert calls(30_000) < calls(3000) + 1000


@pytest.mark.parametrize(
    ("blank", "query"),
    [
        (mg.HyperLogLog(5), ["estimate"]),
        (mg.HyperLogLog(5), ["bounds", 0.9]),
        (mg.KMV(8), ["estimate"]),
        (mg.KMV(8), ["bounds"]),
        (mg.TupleSketch(8), ["total"]),
        (mg.TupleSketch(8), ["total_bounds"]),
        (mg.KLL(8), ["quantile", 0.3]),
        (mg.KLL(8), ["quantile", [0.1, 1]]),
        (mg.KLL(8), ["bounds", 0.5]),
        (mg.KLL(8), ["rank", 5]),
        (mg.KLL(8), ["min"]),
        (mg.KLL(8), ["total"]),
        (mg.MisraGries(5), ["top", 3]),
        (mg.MisraGries(5), ["estimate", 1]),
        (mg.MisraGries(5), ["bounds", 1]),
        (mg.Reservoir(3, 0), ["sample"]),
        (mg.CountMin(9, 2), ["estimate", 1]),
        (mg.CountMin(9, 2), ["bounds", 1]),
        (mg.CountMin(9, 2), ["nulls"]),
    ],
    ids=str,
)
def test_an_answer_for_all_groups_is_each_groups_own(blank, query):
    frame = pd.DataFrame({"x": RANDOM.zipf(1.2, 6000) % 300, "g": RANDOM.zipf(1.4, 6000) % 90})
    grouped = in_pieces(blank.on("x", by="g"), frame.astype("Int64").mask(frame == 13))
    name, *arguments = query

    def ask(sketch):
        answer = getattr(sketch, name)
        return answer(*arguments) if callable(answer) else answer

    at_once, one_by_one = (pd.DataFrame(grouped.to_pandas(*how)) for how in (query, [ask]))
    one_by_one.columns = at_once.columns
    pd.testing.assert_frame_equal(at_once, one_by_one, check_dtype=False)


@pytest.mark.parametrize("kind", ["int", "text", "rows"])
def test_grouped_heavy_hitters_keep_their_guarantee(kind):
    numbers = (RANDOM.zipf(1.3, 40_000) % 5000).tolist()
    items = {"int": numbers, "text": [f"item {n:09}" for n in numbers]}.get(
        kind, [(n % 7, str(n)) for n in numbers]
    )
    frame = pd.DataFrame({"x": pd.Series(items), "g": RANDOM.zipf(1.5, 40_000) % 300})
    frame["w"] = RANDOM.integers(0, 5, 40_000)
    grouped = in_pieces(mg.MisraGries(10).on("x", weights="w", by="g"), frame)
    for key, rows in frame.groupby("g"):
        exact, top = rows.groupby("x")["w"].sum().to_dict(), grouped[key].top(None)
        assert len(top) <= 10
        assert all(h.lower <= exact[h.item] <= h.upper <= h.lower + rows.w.sum() / 11 for h in top)
        assert {h.item for h in top} >= {x for x, w in exact.items() if w > rows.w.sum() / 11}


@pytest.mark.parametrize("weights", [None, "w"])
def test_grouped_samples_are_unbiased(weights):
    rows = RANDOM.permutation(8 * 20_000)
    frame = pd.DataFrame({"x": rows % 8, "g": rows // 8, "w": rows % 8 + 1.0}).sort_values("x")
    grouped = in_pieces(mg.Reservoir(1, 0).on("x", weights=weights, by="g"), frame)
    drawn = np.bincount([sample[0] for sample in grouped.to_pandas("sample")])
    assert fits(drawn, np.arange(1, 9) if weights else np.ones(8))


VALUES = st.none() | st.integers() | st.floats(allow_nan=False) | st.text(max_size=40) | st.binary()


@given(st.lists(st.tuples(VALUES, VALUES | st.tuples(VALUES, VALUES)), max_size=30), st.data())
def test_any_keys_and_values_come_back(rows, data):
    cut, plan = (
        data.draw(st.integers(0, len(rows))),
        mg.Bundle(top=mg.MisraGries(), all=mg.Reservoir()),
    )
    parts = [
        part.update([x for x, _ in some], by=[key for _, key in some])
        for part, some in zip(mg.Grouped(plan).spawn(2), (rows[:cut], rows[cut:]), strict=True)
    ]
    grouped = mg.deserialize((parts[0] + parts[1]).serialize())
    assert set(grouped) == {key for _, key in rows}
    for key, group in grouped.items():
        exact = Counter(x for x, other in rows if other == key and x is not None)
        assert {hitter.item: hitter.lower for hitter in group["top"].top(None)} == exact
        assert Counter(group["all"].sample()) == exact


def test_the_order_of_rows_and_parts_changes_no_byte():
    frame = pd.DataFrame({"x": RANDOM.zipf(1.1, 9000), "g": RANDOM.zipf(1.3, 9000) % 500})
    frame["g"] = frame["g"].astype(str)
    members = {"a": mg.HyperLogLog(6), "b": mg.KMV(16), "c": mg.CountMin(20, 2)}
    plan = mg.Bundle(**{name: each.on("x") for name, each in members.items()}).on(by="g")
    assert in_pieces(plan, frame, 1).serialize() == in_pieces(plan, frame[::-1], 9).serialize()


@each_flat
def test_a_merge_in_pieces_is_the_same(blank, monkeypatch):
    frame = pd.DataFrame({"x": RANDOM.zipf(1.1, 9000), "g": RANDOM.zipf(1.3, 9000) % 500})
    a, b = build(blank.on("x", by="g"), [frame[:3000], frame[3000:]])
    whole = a + b
    monkeypatch.setattr(flat, "_PIECE", 7)
    assert a + b == whole


class Tally(mg.Sketch):
    folds = 0

    def __init__(self):
        self.sum = 0

    def _fold(self, block):
        Tally.folds += 1
        self.sum += int((block.hashes(0) % 100).sum())

    def _merge(self, other):
        self.sum += other.sum

    def _dump(self):
        return {"sum": self.sum}

    def _load(self, state):
        self.sum = state.integer("sum")


@pytest.mark.parametrize("kind", [int, str, object])
def test_the_adapter_lets_short_runs_wait(kind):
    values, keys = pd.Series(np.arange(60_000)).astype(kind), np.arange(60_000) % 300
    grouped, Tally.folds = mg.Grouped(Tally()), 0
    for start in range(0, 60_000, 600):
        batch = values[start : start + 600].copy()
        grouped.update(batch, by=keys[start : start + 600])
        batch[:] = batch.iloc[0]  # the caller may reuse its buffer
    assert grouped.n == 60_000
    sums = grouped.copy().to_pandas("sum")
    assert Tally.folds == 100 + 300  # a trial of each batch, and then each group once
    assert sums.tolist() == [Tally().update(values[key::300]).sum for key in range(300)]


def test_waiting_rows_are_bounded_and_checked_at_once(monkeypatch):
    monkeypatch.setattr(adapter, "_WORTH_A_CALL", 8)
    grouped = mg.Grouped(mg.CountSketch(8, 1))
    for _ in range(200):
        grouped.update(range(40), by=np.arange(40) % 10)
    assert len(grouped._keyed.groups._backlog) <= 160
    with refused(grouped, TypeError):
        grouped.update([1, object()], by=[1, 99])
    assert (grouped[3].total, len(grouped)) == (800, 10)


class Kept(Tally):
    def __init__(self):
        self.sum, self.seen = 0, []

    def _fold(self, block):
        self.seen += map(repr, block.to_list())
        self.sum += sum(len(value) for value in block.to_list() if not isinstance(value, Decimal))

    def _dump(self):
        return {"sum": self.sum}


def test_a_row_that_a_users_fold_fails_on_is_refused_at_once():
    grouped = mg.Grouped(Kept()).update(["ab", "c"], by=[1, 2])
    with pytest.raises(TypeError):
        grouped.update([5], by=[3])
    assert grouped.to_pandas("sum").to_dict() == {1: 2, 2: 1}


def test_waiting_does_not_change_a_row():
    grouped = mg.Grouped(Kept()).update([("a", inner := [1])], by=[0])
    inner.append(2)
    grouped.update(pa.array([Decimal("1.10")]), by=[0])
    assert grouped[0].seen == ["('a', [1])", "Decimal('1.10')"]


def test_a_subclass_of_a_flat_sketch_keeps_its_own_hooks():
    class Even(mg.KMV):
        def _check(self, block):
            if any(value % 2 for value in block.values.to_list()):
                raise mg.SketchError("odd")

    grouped = mg.Grouped(Even()).update([2, 4], by=["a", "a"])
    assert (type(grouped["a"]), grouped["a"].estimate()) == (Even, 2)
    with refused(grouped, mg.SketchError, "odd"):
        grouped.update([1], by=["b"])


@pytest.mark.parametrize("inner", [mg.KMV(8), mg.Tidemark()], ids=repr)
def test_each_groups_window_is_that_of_its_own_rows(inner):
    frame = pd.DataFrame({"x": RANDOM.integers(0, 50, 3000), "g": RANDOM.zipf(1.5, 3000) % 40})
    frame["t"], blank = np.arange(3000), mg.Windowed(inner, 1000, 100)
    with warnings.catch_warnings(action="ignore", category=mg.ClockWarning):
        grouped = in_pieces(blank.on("x", at="t", by="g"), frame)
    for key, rows in frame.groupby("g"):
        assert grouped[key].current() == inner.copy().update(rows.x[rows.t > 2000])
        assert (grouped[key].n, grouped[key].now) == (len(rows), 2999)
    one_by_one = grouped.to_pandas(lambda window: window.current().estimate())
    assert grouped.to_pandas("current.estimate").tolist() == one_by_one.tolist()


def test_a_window_refuses_a_value_that_clashes_with_any_pane_of_its_group():
    blank, instant = mg.Grouped(mg.Windowed(mg.KLL(), 100, 10)), [pd.Timestamp(0, tz="UTC")]
    grouped = blank.copy().update([1, 1], by=["b", "a"], at=[1, 15])
    with refused(grouped, TypeError, "cannot order"):
        grouped.update(instant, by=["a"], at=[25])
    with refused(grouped, mg.IncompatibleError, "cannot order"):
        grouped.merge(blank.copy().update(instant, by=["a"], at=[25]))
    assert grouped.update(instant, by=["c"], at=[25])["c"].current().max == instant[0]
    assert grouped["a"].current().max == 1


@pytest.mark.parametrize(
    "blank", [mg.Windowed(mg.KMV(), 100, 10), mg.PrioritySample(500, 100, 0)], ids=repr
)
def test_expired_groups_free_their_memory(blank):
    rows = np.arange(150_000)
    grouped = mg.Grouped(blank).update(rows, by=rows % 300, at=rows // 3000)
    full = grouped.nbytes
    assert grouped.add(1, by=0, at=999).nbytes < full / 8
    assert grouped[7].n == 500


def test_a_lookup_does_not_touch_the_other_windows():
    def allocated(groups):
        rows = np.arange(groups)
        grouped = mg.Grouped(mg.Windowed(mg.KMV(), groups, groups // 4))
        grouped.update(rows, by=rows, at=rows)[5].current()
        tracemalloc.start()
        assert grouped[groups - 1].current().estimate() == 1
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    assert allocated(100_000) < 2 * allocated(100)
