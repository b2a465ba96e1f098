"""`TupleSketch`, against pandas' exact answers and DataSketches' tuple sketch."""

import json
import math
import operator
import pickle
from fractions import Fraction

import dask.dataframe as dd
import datasketches as ds
import numpy as np
import pandas as pd
import pytest
from record.documents import document
from support import edited, in_parts, refused

import mergeable as mg
from mergeable import tables
from mergeable.cli import main
from mergeable.codec import envelope
from mergeable.dask import aggregate
from mergeable.testing import check_sketch

JOINS = {"sum": operator.add, "min": min, "max": max}
OPERATORS = {"|": operator.or_, "&": operator.and_, "-": operator.sub}
each_mode = pytest.mark.parametrize("mode", JOINS)
each_operator = pytest.mark.parametrize("symbol", OPERATORS)


def purchases(seed, rows, first_user, users):
    """The amounts are quarters of either sign, so that no sum is rounded."""
    random = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "user": first_user + random.integers(0, users, rows),
            "spend": random.integers(-8, 40, rows) / 4,
            "shop": random.zipf(1.5, rows) % 40,
        }
    )


WEB = purchases(0, 6000, 0, 1500)
APP = purchases(1, 4000, 1000, 1000)


def of(frame, *arguments, **keywords):
    return mg.TupleSketch(*arguments, **keywords).update(frame["user"], frame["spend"])


def entries(sketch):
    columns = envelope.unseal(sketch.serialize())["state"]["columns"]
    lists = [columns[name]["values"].tolist() for name in ("hashes", "numbers") if name in columns]
    return dict(zip(*lists, strict=True))


def exactly(a, b, mode, symbol):
    """Each user's number after a set operation."""
    keep = {"|": {*a.user, *b.user}, "&": {*a.user} & {*b.user}, "-": {*a.user} - {*b.user}}[symbol]
    rows = pd.concat([a, b])
    return rows[rows.user.isin(keep)].groupby("user")["spend"].agg(mode)


@each_mode
@pytest.mark.parametrize("hash", ["xxh3", "datasketches"])
def test_laws(mode, hash):
    check_sketch(mg.TupleSketch(16, mode, hash=hash))
    rows = [{"u": i * i % 53, "w": (i % 7 - 2) / 10} for i in range(200)]
    check_sketch(mg.TupleSketch(16, mode, hash=hash).on("u", weights="w"), rows)


@each_mode
@each_operator
def test_small_sets_are_exact(mode, symbol):
    result = OPERATORS[symbol](of(WEB, mode=mode), of(APP, mode=mode))
    truth = exactly(WEB, APP, mode, symbol)
    assert (result.estimate(), result.total) == (len(truth), truth.sum())
    assert result.mean == pytest.approx(truth.mean())
    assert result.total_bounds() == pytest.approx((truth.sum(), truth.sum()))


def test_two_differences_give_what_the_users_of_both_spent_in_one():
    web, app = of(WEB), of(APP)
    assert (web - (web - app)).total == WEB[WEB.user.isin(APP.user)].spend.sum()


@each_mode
@each_operator
@pytest.mark.parametrize("sizes", [(64, 64), (300, 20), (20, 300), (4096, 2)])
def test_it_keeps_what_a_kmv_keeps_each_with_its_exact_number(mode, symbol, sizes):
    apply = OPERATORS[symbol]
    result = apply(of(WEB, sizes[0], mode), of(APP, sizes[1], mode))
    kmv = apply(mg.KMV(sizes[0]).update(WEB.user), mg.KMV(sizes[1]).update(APP.user))
    assert (result.k, result.estimate(), result.bounds()) == (kmv.k, kmv.estimate(), kmv.bounds())
    truth = exactly(WEB, APP, mode, symbol)
    numbers = entries(mg.TupleSketch().update(truth.index, truth))
    hashes = document(kmv.serialize())["state"]["hashes"]
    assert entries(result) == {int(hash): numbers[hash] for hash in hashes}
    assert mg.deserialize(result.serialize()) == pickle.loads(pickle.dumps(result)) == result


class Policy(ds.TuplePolicy):
    def __init__(self, mode):
        super().__init__()
        self.join = JOINS[mode]
        self.start = {"sum": 0.0, "min": math.inf, "max": -math.inf}[mode]

    def create_summary(self):
        return self.start

    def update_summary(self, summary, update):
        return self.join(summary, update)

    def __call__(self, summary, update):
        return self.join(summary, update)


@each_mode
@pytest.mark.parametrize("as_item", [int, "user {}".format], ids=["int", "str"])
def test_the_entries_are_those_of_datasketches(mode, as_item):
    """Its theta is the hash that follows the 2^lg_k smallest, so our k is one more."""
    policy = Policy(mode)
    ours = []
    theirs = []
    for frame in WEB, APP:
        rows = frame.assign(user=frame.user.map(as_item))
        ours.append(of(rows, 129, mode, hash="datasketches"))
        theirs.append(ds.update_tuple_sketch(policy, 7))
        for user, spend in zip(rows.user.tolist(), rows.spend.tolist(), strict=True):
            theirs[-1].update(user, spend)
        theirs[-1].trim()
    union = ds.tuple_union(policy, 7)
    intersection = ds.tuple_intersection(policy)
    for each in theirs:
        union.update(each)
        intersection.update(each)
    a, b = ours
    pairs = [(a, theirs[0]), (a | b, union.get_result()), (a & b, intersection.get_result())]
    for our, their in [*pairs, (a - b, ds.tuple_a_not_b().compute(*theirs))]:
        assert entries(our) == dict(iter(their))
        assert our.estimate() == pytest.approx(their.get_estimate())
        assert our.total == pytest.approx(sum(number for _, number in their) / their.theta)


@each_mode
@pytest.mark.parametrize("k", [2, 50, 4096])
def test_rows_give_the_same_bytes_however_they_are_batched(mode, k):
    users = WEB.user.tolist()
    spend = (WEB.spend / 3).tolist()
    mixed = mg.TupleSketch(k, mode)
    for start in range(0, len(users), 100):
        for row in range(start, start + 60):
            mixed.add(users[row], spend[row])
        mixed.update(users[start + 60 : start + 100], spend[start + 60 : start + 100])
    grouped = mg.Grouped(mixed.empty()).update(
        users * 2, spend * 2, by=np.repeat([0, 1], len(users))
    )
    assert mixed == grouped[1] == mixed.empty().update(users, spend)
    assert in_parts(mixed.empty(), WEB.user, 200, WEB.spend) == of(WEB, k, mode)


@pytest.mark.parametrize("dtype", [np.int64, np.float64])
@pytest.mark.parametrize("users", [7, 3000, 100_000])
def test_a_long_column_without_weights_counts_each_items_rows(users, dtype):
    values = (np.arange(300_000) % users).astype(dtype)
    items, counts = np.unique(values, return_counts=True)
    assert entries(mg.TupleSketch().update(values)) == entries(
        mg.TupleSketch().update(items, counts)
    )


@each_mode
def test_zero_negative_null_and_infinite_numbers(mode):
    users = ["zero", "refund", "null", "nan", None, "even", "even"]
    sketch = mg.TupleSketch(mode=mode).update(users, [0, -4, None, math.nan, 9, 1, -1])
    total = {"sum": -4, "min": -5, "max": -3}[mode]
    assert (sketch.n, sketch.nulls, sketch.estimate(), sketch.total) == (4, 3, 3, total)
    assert sketch.total_bounds() == (total, total)
    assert (
        sketch.empty().add(1, -0.0) == sketch.empty().add(1, 0) == sketch.empty().update([1], [0])
    )
    assert sketch.empty().add(1, None).add(2, math.nan).nulls == 2
    for infinite in math.inf, -math.inf:
        with refused(sketch, ValueError, "finite"):
            sketch.add("zero", infinite)


def test_an_empty_sketch():
    empty = mg.TupleSketch()
    assert (empty.total, empty.total_bounds()) == (0, (0, 0))
    assert math.isnan(empty.mean)
    assert (of(WEB, 16) & empty).total_bounds() == (0, 0)


def test_a_sum_that_would_overflow_is_refused():
    huge = mg.TupleSketch().add("a", 1e308).add("b", 1e300)
    for call in (
        lambda: huge.add("a", 1e308),
        lambda: huge.update(["c", "c"], [-1e308, -1e308]),
        lambda: huge.merge(huge.copy()),
        lambda: huge & huge,
    ):
        with refused(huge, OverflowError, "overflow float64"):
            call()
    assert huge.add("a", -1e308).total == 1e300
    assert mg.TupleSketch(mode="max").update([1, 1], [1e308, 1e308]).total == 1e308
    assert mg.TupleSketch().update([1, 2], [1e308, 1e308]).total_bounds() == (-math.inf, math.inf)


@pytest.mark.parametrize("scale", [1e-250, 1e250, -1])
def test_bounds_follow_the_scale_of_the_numbers(scale):
    expected = sorted(end * scale for end in of(WEB, 64).total_bounds())
    scaled = of(WEB.assign(spend=WEB.spend * scale), 64)
    assert scaled.total_bounds() == pytest.approx(expected, rel=1e-9, abs=0)


def test_exact_bounds_allow_for_rounding():
    sketch = mg.TupleSketch().update(np.arange(3000) % 7, np.full(3000, 0.1))
    assert sketch.total != 3000 * Fraction(0.1)
    assert 3000 * Fraction(0.1) in sketch.total_bounds()


def test_a_sample_of_zeros_says_nothing_of_the_total():
    sketch = mg.TupleSketch(8).update(range(999), np.zeros(999))
    assert (sketch.total, sketch.total_bounds()) == (0, (-math.inf, math.inf))


def test_what_must_match():
    for other, name in [
        (mg.TupleSketch(mode="max"), "mode"),
        (mg.TupleSketch(seed=1), "seed"),
        (mg.TupleSketch(hash="datasketches"), "hash"),
        (mg.KMV(), "type"),
    ]:
        for apply in OPERATORS.values():
            for pair in (of(WEB), other), (other, of(WEB)):
                with pytest.raises(mg.IncompatibleError, match=f"{name} differs"):
                    apply(*pair)
    with pytest.raises(ValueError, match="mode must be one of"):
        mg.TupleSketch(mode="mean")
    sized = mg.TupleSketch.from_error(0.1, mode="min")
    assert (sized.k, sized.mode) == (mg.KMV.from_error(0.1).k, "min")


@pytest.mark.parametrize(
    "damage",
    [
        {"numbers": {"sizes": np.array([1]), "values": np.ones(1)}},
        {"numbers": {"sizes": np.array([2]), "values": np.array([1, np.nan])}},
        {"lowest": np.ones(1)},
        {"highest": np.array([np.inf])},
    ],
)
def test_damaged_numbers_are_refused(damage):
    data = edited(mg.TupleSketch().update([1, 2]), lambda d: d["state"]["columns"].update(damage))
    with pytest.raises(mg.FormatError):
        mg.deserialize(data)


# Coverage. Each trial is a row of a table, and has items of its own.

TRIALS = 400
NUMBERS = {
    "equal": lambda random, n: np.ones(n),
    "skewed": lambda random, n: random.lognormal(0, 1.5, n),
    "mostly zero": lambda random, n: random.exponential(1, n) * (random.random(n) < 0.1),
    "signed": lambda random, n: random.normal(0.2, 1, n),
}


def trial_cells(k, first_item, numbers):
    trials = np.repeat(np.arange(TRIALS), len(numbers))
    items = trials * 10**6 + first_item + np.tile(np.arange(len(numbers)), TRIALS)
    rows = {"trial": trials, "item": items, "number": np.tile(numbers, TRIALS)}
    plan = mg.TupleSketch(k).on("item", weights="number")
    return tables.aggregate(rows, plan, "trial")["sketch"]


def bounds_of(cells, confidence=0.95):
    return (end.to_numpy() for end in tables.query(cells, "total_bounds", confidence).flatten())


def holds(cells, truth, confidence=0.95):
    """Whether the bounds hold often enough, allowing the trials two standard errors."""
    lower, upper = bounds_of(cells, confidence)
    slack = 2 * math.sqrt(confidence * (1 - confidence) / TRIALS)
    return np.mean((lower <= truth) & (truth <= upper)) >= confidence - slack


@pytest.mark.parametrize("shape", NUMBERS)
@pytest.mark.parametrize("items", [130, 260, 3000])
def test_the_total_is_unbiased_and_its_bounds_hold(shape, items):
    numbers = NUMBERS[shape](np.random.default_rng(items), items)
    cells = trial_cells(128, 0, numbers)
    error = math.sqrt((items / 127 - 1) * (numbers**2).sum())
    totals = tables.query(cells, "total").to_numpy()
    assert abs(totals.mean() - numbers.sum()) < 3.5 * error / math.sqrt(TRIALS)
    assert all(holds(cells, numbers.sum(), confidence) for confidence in (0.8, 0.95, 0.99))
    lower, upper = bounds_of(cells)
    assert np.median(upper - lower) < (1.2 if shape == "equal" else 3) * 2 * 1.96 * error


@pytest.mark.parametrize("shape", NUMBERS)
@pytest.mark.parametrize("shared", [0, 3, 30, 300])
def test_bounds_hold_for_small_intersections(shape, shared):
    """The shared items' numbers are three times as large as the others."""
    random = np.random.default_rng(shared)
    first, second = (NUMBERS[shape](random, 1500) for _ in range(2))
    start = len(first) - shared
    first[start:] *= 3
    second[:shared] *= 3
    a = trial_cells(128, 0, first)
    b = trial_cells(128, start, second)
    both = tables.combine(a, b, "&")
    truth = first[start:].sum() + second[:shared].sum()
    assert holds(both, truth)
    assert all(np.isfinite(end).all() for end in bounds_of(both))
    assert holds(tables.combine(both, both, "|"), 2 * truth)
    assert holds(tables.combine(a, tables.combine(a, b, "-"), "-"), first[start:].sum())


def test_rolling_up_many_intersections_keeps_the_bounds_narrow():
    numbers = NUMBERS["skewed"](np.random.default_rng(0), 1000)
    both = tables.combine(trial_cells(512, 0, numbers), trial_cells(512, 900, numbers), "&")
    union = mg.deserialize(tables.rollup({"sketch": both})["sketch"][0].as_py())
    truth = TRIALS * (numbers[:100].sum() + numbers[900:].sum())
    lower, upper = union.total_bounds()
    assert truth / 2 < lower < truth < upper < 3 * truth


# Tables and the command


@each_mode
@each_operator
def test_cells_combine_and_answer_as_lone_sketches_do(mode, symbol):
    def cells(frame, k):
        plan = mg.TupleSketch(k, mode).on("user", weights="spend")
        return tables.aggregate(frame, plan, "shop").to_pandas().set_index("shop")["sketch"]

    a = cells(WEB[WEB.shop != 3], 64)
    b = cells(APP[APP.shop != 4], 32)
    result = a.sketch.combine(b, symbol)
    answers = {name: result.sketch.query(name) for name in ("total", "total_bounds")}
    for shop, cell in result.items():
        first = of(WEB[(WEB.shop == shop) & (shop != 3)], 32 if shop == 3 else 64, mode)
        second = of(APP[(APP.shop == shop) & (shop != 4)], 64 if shop == 4 else 32, mode)
        expected = OPERATORS[symbol](first, second)
        assert mg.deserialize(cell) == expected
        assert answers["total"][shop] == expected.total
        assert answers["total_bounds"][shop] == expected.total_bounds()._asdict()


def test_the_accessor_on_dask():
    plan = mg.Bundle(spend=mg.TupleSketch().on("user", weights="spend"))
    cells = aggregate(dd.from_pandas(WEB, 3), plan, by="shop")["spend"]
    lazy = cells.sketch.combine(of(APP), "&").sketch.query("total")
    expected = [exactly(rows, APP, "sum", "&").sum() for _, rows in WEB.groupby("shop")]
    assert lazy.dtype == np.float64
    assert sorted(lazy.compute()) == sorted(expected)
    means = (WEB.groupby("shop").spend.sum() / WEB.groupby("shop").user.nunique()).tolist()
    assert sorted(cells.sketch.query("mean").compute()) == pytest.approx(sorted(means))


def test_the_command(tmp_path, monkeypatch, capsys):
    def run(*arguments):
        with pytest.raises(SystemExit) as done:
            main([*arguments, "--json"])
        out, err = capsys.readouterr()
        assert not done.value.code, err
        return json.loads(out)

    monkeypatch.chdir(tmp_path)
    spec = "spend=tuple(user, weights=spend, k=256)"
    for name, frame in {"web": WEB, "app": APP}.items():
        frame.to_csv(f"{name}.csv", index=False)
        run("build", f"{name}.csv", "-s", spec, "-o", f"{name}.sketch")
    web, app = of(WEB, 256), of(APP, 256)
    answer = run("query", "web.sketch", "spend", "total", "--confidence", "0.8")
    assert list(answer.values()) == [web.total, *web.total_bounds(0.8)]
    assert run("query", "web.sketch", "spend", "mean") == web.mean
    assert str(web.total_bounds().upper) in json.dumps(run("show", "web.sketch"))
    compared = run("compare", "web.sketch", "app.sketch")["spend"]
    assert compared["both"]["estimate"] == (web & app).estimate()
    assert compared["total both"]["estimate"] == (web & app).total
    assert compared["total both, in b"]["estimate"] == (app - (app - web)).total
    run("aggregate", "web.csv", "-s", spec, "--by", "shop", "-o", "cube.parquet")
    for row in run("answer", "cube.parquet", "-q", "spend.total", "-q", "spend.total_bounds"):
        sketch = of(WEB[WEB.shop == row["shop"]], 256)
        assert row["spend.total"] == sketch.total
        assert row["spend.total_bounds.upper"] == sketch.total_bounds().upper
