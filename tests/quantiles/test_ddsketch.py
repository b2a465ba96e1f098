import json
from fractions import Fraction
from itertools import accumulate

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mergeable as mg
import mergeable.dask
from mergeable import tables
from mergeable.cli import main
from mergeable.quantiles.ddsketch import grid
from mergeable.quantiles.ddsketch.states import DDSketchStates

QS = np.array([0, 0.001, 0.07, 0.5, 0.9, 0.99, 0.999, 1])
RANDOM = np.random.default_rng(0)
DATA = {
    "lognormal": RANDOM.lognormal(3, 2, 300_000),
    "both signs and zeros": RANDOM.standard_cauchy(50_000).round(1),
    "integers": RANDOM.zipf(1.2, 50_000),
    "sorted": np.arange(1.0, 50_000),
    "all of float64": RANDOM.choice([-1, 1], 90_000) * 2.0 ** RANDOM.uniform(-1020, 1023, 90_000),
}


def exact(values, qs):
    return np.quantile(values, qs, method="inverted_cdf")


@given(st.floats(5e-324, 1.7e308), st.integers(0, 8), st.integers(0, 255), st.integers(-1, 1))
def test_a_value_is_in_opentelemetrys_bucket(value, scale, step, nudge):
    edge = np.nextafter(2 ** (step / 2**scale), nudge * np.inf if nudge else 2 ** (step / 2**scale))
    for x in (value, edge):
        states = DDSketchStates(grid.relative_error(scale) * 1.01, 16)
        index = states.keys_of(np.array([x]), scale).item() - 2**30
        assert Fraction(2) ** index < Fraction(x) ** 2**scale <= Fraction(2) ** (index + 1)


@pytest.mark.parametrize("name", DATA)
@pytest.mark.parametrize(
    "blank", [mg.DDSketch(), mg.DDSketch(1e-4), mg.DDSketch(0.2, 30)], ids=repr
)
def test_every_quantile_is_within_the_error(name, blank):
    sketch, truth = blank.empty().update(DATA[name]), exact(DATA[name], QS).astype(float)
    assert (np.abs(sketch.quantile(QS) - truth) <= sketch.error * 1.000001 * np.abs(truth)).all()
    lower, upper = sketch.bounds(QS)
    assert ((lower <= truth) & (truth <= upper)).all()
    assert (sketch.min, sketch.max) == (DATA[name].min(), DATA[name].max())
    assert sketch._flat.states.nbytes < 20 * blank.max_bins + 400


def test_the_default_holds_thirty_orders_of_each_sign():
    values = np.geomspace(1e-15, 1e15, 200_000)
    assert mg.DDSketch().update(values).update(-values).error < 0.01
    assert mg.DDSketch().update(values**2).update(-values).error > 0.01


@pytest.mark.parametrize("name", DATA)
def test_any_partitioning_gives_the_same_bytes(name):
    blank, values = mg.DDSketch(max_bins=300), DATA[name]
    weights = np.arange(len(values)) % 3
    parts = np.split(np.argsort(values), [1, 40, 3000])
    merged = mg.merge(blank.empty().update(values[rows], weights[rows]) for rows in parts[::-1])
    assert merged.serialize() == blank.empty().update(values, weights).serialize()


def test_ranks_and_histograms():
    values = DATA["both signs and zeros"]
    sketch, points = mg.DDSketch().update(values), np.array([-1e9, -3, 0, 0.1, 50, 1e9])
    slack = 2.1 * sketch.error * np.abs(points)
    lower, upper = (np.mean(values <= (points + side * slack)[:, None], 1) for side in (-1, 1))
    assert ((lower <= sketch.rank(points)) & (sketch.rank(points) <= upper)).all()
    counts, edges = sketch.histogram([-5.05, -1.05, 0, 1.05])
    assert np.allclose(counts, np.histogram(values, edges)[0], rtol=0.01)
    assert sketch.histogram(7)[0].sum() == len(values)
    assert np.isnan([sketch.rank(None), mg.DDSketch().rank(1), mg.DDSketch().quantile(0.5)]).all()


@pytest.mark.parametrize("unit", [1, 0.01, np.timedelta64(1, "ms")])
@pytest.mark.parametrize("blank", [mg.DDSketch(), mg.DDSketch(0.1)], ids=repr)
def test_values_in_the_data_count_as_themselves(blank, unit):
    prices = np.array([-900, -100, -64, -1, 0, 1, 30, 64, 100, 250, 900])
    values = np.repeat(prices, np.arange(len(prices)) + 1)
    sketch = blank.empty().update(values * unit)
    truth = [np.mean(values <= price) for price in prices]
    assert sketch.rank(prices * unit).tolist() == sketch.cdf(tuple(prices * unit)).tolist() == truth
    assert sketch.rank(np.array([-901, 901]) * unit).tolist() == [0, 1]
    for edges in prices, prices[2:-2], np.array([-999, -901, 100, 901, 999]):
        assert sketch.histogram(edges * unit)[0].tolist() == np.histogram(values, edges)[0].tolist()


@pytest.mark.parametrize("name", DATA)
def test_a_rank_leaves_no_value_out(name):
    values = np.sort(DATA[name])
    sketch = mg.DDSketch().update(values)
    points = values[::499]
    assert (sketch.rank(points) >= np.searchsorted(values, points, "right") / len(values)).all()
    assert (sketch.rank(sketch.quantile(QS)) >= QS).all()


def test_the_rank_of_a_common_value_by_every_route(tmp_path, capsys):
    rows = pd.DataFrame({"k": "a", "ms": [100] * 90 + [900] * 10})
    assert mg.DDSketch().on("ms", by="k").update(rows).to_pandas("rank", 100).tolist() == [0.9]
    cells = tables.aggregate(rows, mg.DDSketch().on("ms"), "k")["sketch"]
    assert tables.query(cells, "rank", 100).to_pylist() == [0.9]
    assert tables.query(cells, "cdf", [100, 900]).to_pylist() == [[0.9, 1]]
    mg.DDSketch().update(rows["ms"]).save(tmp_path / "ms")
    with pytest.raises(SystemExit):
        main(["query", str(tmp_path / "ms"), ".", "rank", "100", "--json"])
    assert json.loads(capsys.readouterr().out) == [{"value": 100, "estimate": 0.9}]


@pytest.mark.parametrize("values", [[2**53 + 1, 2**62 + 1], [-(2**63) + 1, 2**55 - 1, 2**63 - 1]])
def test_bounds_hold_integers_that_floats_round(values):
    numbers = mg.DDSketch().update(values)
    durations = mg.DDSketch().update(np.array(values, "m8[ns]"))
    for q in 0, 0.3, 0.5, 0.9, 1:
        truth = values[max(int(np.ceil(q * len(values))) - 1, 0)]
        assert truth in numbers.bounds(q)
        assert pd.Timedelta(truth) in durations.bounds(q)


def test_bounds_hold_where_sums_of_weights_are_rounded():
    values = 2.0 ** np.arange(200)
    weights = np.random.default_rng(1).choice([0.1, 0.2, 0.7], len(values))
    sketch = mg.DDSketch().update(values, weights)
    sums = list(accumulate(map(Fraction, weights)))
    for q in (float(part / sums[-1]) for part in sums):
        place = next(i for i, part in enumerate(sums) if part >= Fraction(q) * sums[-1])
        assert values[place] in sketch.bounds(q)


def test_durations_infinities_large_integers_and_real_weights():
    waits = mg.DDSketch().update(pd.to_timedelta([-5, 1, 20, 900], "ms"), [0.5, 0.25, 0.1, 0.15])
    assert abs(waits.quantile(0.8) / pd.Timedelta("20ms") - 1) < 0.01
    assert (waits.min, waits.rank(pd.Timedelta(0))) == (pd.Timedelta("-5ms"), 0.5)
    assert mg.DDSketch().update([-np.inf, 1, np.inf]).quantile([0.1, 0.9]).tolist() == [
        -np.inf,
        np.inf,
    ]
    assert mg.DDSketch().update([3, 2**62 + 1]).max == 2**62 + 1
    with pytest.raises(mg.IncompatibleError, match="durations"):
        waits + mg.DDSketch().add(1)
    with pytest.raises(ValueError, match="292 years"):
        waits.update(np.array([200_000], "m8[D]"))
    with pytest.raises(TypeError, match="use KLL"):
        mg.DDSketch().add(pd.Timestamp(0))


def test_unequal_parameters_merge_to_the_coarser_of_each():
    first, second = np.split(DATA["lognormal"][:2000] * np.tile([1, -1], 1000), 2)
    a = mg.DDSketch(0.001, 400).update(first)
    b = mg.DDSketch(0.05).update(second)
    assert a + b == b + a == mg.DDSketch(0.05, 400).update(first).update(second)
    weightless = mg.DDSketch(0.3, 16).update([1], [0])
    assert ((a + weightless).error, (weightless + a).max_bins) == (a.error, 400)


def test_groups_and_tables_hold_the_same_sketches():
    rows = pd.DataFrame({"x": DATA["lognormal"][:30_000], "k": RANDOM.zipf(1.5, 30_000) % 50})
    blank = mg.DDSketch(max_bins=100)
    grouped = blank.on("x", by="k").update(rows)
    fine = tables.aggregate(rows.assign(part=rows.index % 7), blank.on("x"), ["k", "part"])
    cells = tables.rollup(fine, "k")["sketch"]
    alone = [blank.empty().update(x) for _, x in rows.groupby("k")["x"]]
    assert (
        [mg.deserialize(cell) for cell in cells.to_pylist()]
        == alone
        == [grouped[k] for k in range(50)]
    )
    tails = [sketch.quantile(0.99) for sketch in alone]
    assert tables.query(cells, "quantile", 0.99).to_pylist() == tails
    assert grouped.to_pandas("quantile", 0.99).tolist() == tails


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("dtype", ["float64", "Int64", "m8[us]"])
def test_the_accessors_tails(lazy, dtype):
    values = (DATA["lognormal"] * 1000).astype(np.int64)
    rows = pd.DataFrame({"x": pd.Series(values).astype(dtype), "k": np.arange(len(values)) % 3})
    rows.loc[:20, "k"] = 3
    data = dd.from_pandas(rows, 4) if lazy else rows
    whole, groups = dask.compute(
        data["x"].sketch.quantiles(0.999), data.sketch.quantiles(0.999, "x", by="k")
    )
    truths = rows.groupby("k")["x"].quantile(0.999, interpolation="higher")
    assert abs(whole / rows["x"].quantile(0.999) - 1) < 0.02
    assert (abs(groups / truths - 1) < 0.02).all() and groups[3] == truths[3]


@pytest.mark.parametrize("groups", [3, 3000])
def test_by_key_a_frame_in_memory_is_exact_until_it_is_large(groups, monkeypatch):
    rows = pd.DataFrame({"x": DATA["lognormal"], "k": np.arange(len(DATA["lognormal"])) % groups})
    truths = [exact(own.to_numpy(), q) for _, own in rows.groupby("k")["x"] for q in (0.5, 0.999)]
    assert rows.sketch.quantiles([0.5, 0.999], "x", by="k", k=50).tolist() == truths
    assert rows.sketch.quantiles(0.5, "x", by="k", k=50).tolist() == truths[::2]
    monkeypatch.setattr("mergeable.dask.accessor.quantiles._MOST_EXACT", len(rows) - 1)
    estimates = rows.sketch.quantiles([0.5, 0.999], "x", by="k", k=50).tolist()
    assert estimates == pytest.approx(truths, rel=0.011)
    assert (estimates == truths) == (groups == 3000)


def test_the_accessors_tails_of_decimals_and_of_ages():
    cents = (DATA["lognormal"] * 100).astype(np.int64)
    decimals = pa.array(cents).cast(pa.decimal128(22, 2))
    for column in pd.Series(pd.arrays.ArrowExtensionArray(decimals)), decimals.to_pandas():
        assert float(column.sketch.quantiles(0.999)) == pytest.approx(
            exact(cents, 0.999), rel=0.011
        )
    ages = pd.Series(np.array([1, 2, 10**11], "m8[s]"))  # too long for a DDSketch
    assert ages.sketch.quantiles(0.99) == ages[2]


def test_tails_of_a_large_group_that_a_sample_of_the_rows_misses():
    values = DATA["lognormal"]
    keys = np.where(np.arange(len(values)) % 32, -1, np.arange(len(values)))
    answers = pd.DataFrame({"x": values, "k": keys}).sketch.quantiles(0.999, "x", by="k")
    assert answers[-1] == pytest.approx(exact(values[keys < 0], 0.999), rel=0.011)
    assert answers[32] == values[32]


@pytest.mark.parametrize(("dtype", "top"), [("int64", 9e18), ("uint64", 1.8e19)])
def test_the_accessors_tails_of_huge_integers(dtype, top):
    values = np.minimum(DATA["lognormal"] * 1e14, top).astype(dtype)
    answer = pd.Series(values).sketch.quantiles(0.999)
    assert answer == pytest.approx(int(exact(values, 0.999)), rel=0.011)
    same = pd.Series(np.full(9999, np.iinfo(dtype).max - 2**20 - 1, dtype))
    same[::2] -= 2
    assert same.sketch.quantiles(0.999) == same[1]


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("max_bins", [16, 13_000])
def test_the_short_ways_give_the_state_of_the_general_ways(max_bins, seed):
    random = np.random.default_rng(seed)
    short, general, merged, merged_generally = (mg.DDSketch(max_bins=max_bins) for _ in range(4))
    for i in range(20):
        batch = random.integers(-50, 10 ** random.integers(1, 18), random.integers(1, 600))
        batch = batch / 4 if [False, True, i > 10, i < 10][seed % 4] else batch
        weight = len(batch) ** (seed // 4)
        short.update(batch).add(batch[0].item(), weight)
        mg.Sketch.update(general, batch)
        mg.Sketch.update(general, batch[:1], [weight])
        merged.merge(short)
        mg.Sketch.merge(merged_generally, general)
    assert (short, merged) == (general, merged_generally)


def test_a_merge_takes_the_larger_error_even_where_the_grid_is_the_same():
    finer, coarser = mg.DDSketch(0.009).add(1), mg.DDSketch(0.01).add(2)
    assert finer.error == coarser.error
    assert finer.merge(coarser).relative_error == 0.01


@pytest.mark.parametrize("batch", [3, 700, 50_000])
def test_each_bucket_holds_exactly_its_values_in_a_fine_grid(batch):
    values = RANDOM.standard_cauchy(batch * 10).round(2)
    sketch = mg.DDSketch(1e-4, 2**20)
    for part in np.split(values, 10):
        sketch.update(part)
    states = sketch._flat.states
    truth = np.unique(states.keys_of(values, states.scale), return_counts=True)
    np.testing.assert_array_equal(states.buckets()[1:], truth)


def runs_to_tally():
    random = np.random.default_rng(5)
    positive = random.lognormal(0, 2, 3000)
    signs = random.integers(-1, 2, 3000)
    edges = 2.0 ** (np.arange(-200, 200) / 64)
    yield from (positive, -positive, positive * signs, positive * abs(signs), positive[:40] + 9)
    yield from (positive * 1e300, positive * 1e-305, positive**30, np.zeros(99))
    yield np.concatenate([edges, np.nextafter(edges, 0), -np.nextafter(edges, 99)])
    yield np.append(positive, np.inf)
    yield np.finfo(float).max / (1 + positive)
    yield from ((positive * signs * 9).astype(int), (positive * 99).astype("m8[ms]"))
    yield 2**64 - 1 - (positive * 1e14).astype(np.uint64)


@pytest.mark.parametrize("values", list(runs_to_tally()))
@pytest.mark.parametrize("parameters", [(0.01, 13_000), (0.3, 13_000), (0.001, 50)])
def test_a_tally_gives_the_buckets_that_single_values_do(values, parameters):
    """Values with weights are never tallied."""
    tallied, singly = mg.DDSketch(*parameters), mg.DDSketch(*parameters)
    for part in values, values[::2]:
        mg.Sketch.update(tallied, part)
        singly.update(part, np.full(len(part), 2))
        mg.Sketch.update(tallied, part)
    ours, theirs = (sketch._dump()["columns"] for sketch in (tallied, singly))
    for name in "keys", "weights":
        assert ours[name]["values"].tolist() == theirs[name]["values"].tolist()
    assert (tallied.min, tallied.max) == (singly.min, singly.max)


@pytest.mark.parametrize("max_bins", [16, 2048])
@pytest.mark.parametrize("groups", [3, 400])
@pytest.mark.parametrize(
    "change",
    [
        lambda x: x,
        lambda x: (x - 2).round(1),
        lambda x: -x,
        lambda x: (100 * x).astype(int) + 1,
        lambda x: (3 * x).astype(int) - 4,
        lambda x: np.where(x > 5, np.nan, x),
        lambda x: np.where(x > 20, np.inf, x),
    ],
)
def test_tallies_by_key_give_the_state_of_weighted_rows(change, groups, max_bins):
    """Rows with weights are added one by one. Few keys are tallied in place, and many in short
    runs. The later batches lack a key, and meet buckets that exist.
    """
    random = np.random.default_rng(groups)
    tallied, weighed = (mg.Grouped(mg.DDSketch(max_bins=max_bins)) for _ in range(2))
    for first_key in 0, 1, 1:
        values = change(random.lognormal(size=9000))
        keys = random.integers(first_key, groups, len(values))
        tallied.update(values, by=keys)
        weighed.update(np.append(values, 1), np.append(np.ones(9000), 0), by=np.append(keys, 1))
    for query in ("total",), ("min",), ("max",), ("error",), ("quantile", np.linspace(0, 1, 301)):
        assert tallied.to_pandas(*query).equals(weighed.to_pandas(*query))
