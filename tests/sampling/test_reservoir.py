import itertools
from collections import Counter
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support import build, fits, refused

import mergeable as mg


def pair_probabilities(weights):
    """The exact chance of each unordered pair, drawing two without replacement."""
    total = sum(weights)
    return {
        (i, j): weights[i]
        * weights[j]
        / total
        * (1 / (total - weights[i]) + 1 / (total - weights[j]))
        for i, j in itertools.combinations(range(len(weights)), 2)
    }


@pytest.mark.parametrize("weights", [None, [5, 1, 0.5, 2, 8, 1, 3]])
@pytest.mark.parametrize("sizes", [[7], [1, 0, 6], [4, 1, 2]])
def test_merged_samples_have_the_exact_distribution(weights, sizes):
    parts, seen = np.split(np.arange(7), np.cumsum(sizes)[:-1]), Counter()
    for seed in range(1200):
        children = mg.Reservoir(2, seed).spawn(len(parts))
        for child, part in zip(children, parts, strict=True):
            child.update(part, weights and np.take(weights, part))
        seen[tuple(sorted(sum(children).sample()))] += 1
    exact = pair_probabilities(weights or [1] * 7)
    assert fits([seen[pair] for pair in exact], list(exact.values()))
    other = pair_probabilities([2, 1, 1, 1, 1, 1, 1])
    assert not fits([seen[pair] for pair in other], list(other.values()))


def test_a_partition_of_one_is_not_favoured():
    chosen = [0 in sum(build(mg.Reservoir(2, s), [[0], [1, 2, 3]])).sample() for s in range(3000)]
    assert fits(np.bincount(chosen), [1, 1])


def test_long_streams_are_uniform_also_when_updated_after_a_merge():
    seen = np.zeros(20, int)
    for seed in range(300):
        merged = sum(build(mg.Reservoir(50, seed), [range(500), range(500, 9000)]))
        seen += np.bincount(np.array(merged.update(range(9000, 20_000)).sample()) // 1000, None, 20)
    assert fits(seen, np.ones(20))


def test_partitions_choose_their_offsets_independently():
    samples = [child.sample() for child in build(mg.Reservoir(10, seed=7), [range(100)] * 10)]
    overlaps = [len(set(a) & set(b)) for a, b in itertools.combinations(samples, 2)]
    assert 0.5 < np.mean(overlaps) < 1.5  # 10 * 10 / 100 by chance, and 10 on one stream


def test_one_stream_twice_is_refused():
    a, b = mg.Reservoir(5, seed=1).update(range(9)), mg.Reservoir(5, seed=1).update(range(9, 20))
    merged = a + mg.Reservoir(5).add(1)
    for left, right in [(a, b), (a, a), (merged, a), (mg.deserialize(merged.serialize()), b)]:
        with refused(left, mg.IncompatibleError, "spawn"):
            left.merge(right)


def test_a_seed_repeats_and_no_seed_does_not():
    def draw(seed):
        return mg.Reservoir(5, seed).update(range(10**6)).sample()

    assert draw(1) == draw(1) != draw(2)
    assert draw(None) != draw(None)


def test_zero_weights_are_never_chosen():
    assert mg.Reservoir(2).update(["a", "b", "c"], [0, 0, 5]).sample() == ["c"]


@pytest.mark.parametrize("scale", [1e-310, 1, 1e300])
def test_adjusted_weights_give_unbiased_subset_sums(scale):
    weights = np.random.default_rng(0).pareto(1.5, 200) + 0.1
    estimates = []
    for seed in range(600):
        a, b = mg.Reservoir(8, seed).spawn(2)
        both = a.update(range(30), scale * weights[:30]) + b.update(
            range(30, 200), scale * weights[30:]
        )
        estimates.append(both.adjusted_weights()[np.array(both.sample()) % 3 == 0].sum() / scale)
    error = np.std(estimates) / len(estimates) ** 0.5
    assert abs(np.mean(estimates) - weights[::3].sum()) < 3 * error < 0.08 * weights[::3].sum()


def test_a_table_comes_back_with_its_columns_and_dtypes():
    frame = pd.DataFrame(
        {
            "id": np.arange(3, dtype="int16"),
            "big": pd.array([2**62 + 1, None, 3], "Int64"),
            "real": np.array([0.5, np.nan, 2], "float32"),
            "text": ["a", None, ""],
            "arrow": pd.array(["a", None, ""], pd.ArrowDtype(pa.string())),
            "size": pd.Categorical(["S", None, "L"], ["S", "M", "L"], ordered=True),
            "when": pd.to_datetime(["2020-01-01", None, "2021-07-01"]).tz_localize("Asia/Tokyo"),
            "span": pd.to_timedelta([1, None, 3], "ns"),
            "flag": [True, False, True],
            "other": [Decimal("1.50"), [1, {"a": 2}], (1, "b")],
        }
    )
    sample = mg.deserialize(sum(build(mg.Reservoir(), [frame[:1], frame[1:]])).serialize())
    pd.testing.assert_frame_equal(sample.to_pandas().sort_values("id", ignore_index=True), frame)


def test_records_and_arrow_tables_come_back_as_frames():
    table = pa.table({"a": pa.array([1, None], pa.int32()), "b": [[1], []]})
    assert mg.Reservoir().update(table).to_pandas().dtypes.astype(str).tolist() == [
        "Int32",
        "object",
    ]
    assert mg.Reservoir().update([{"a": 1}]).to_pandas().to_dict("records") == [{"a": 1}]


def test_nested_cells_large_ids_and_empty_tables():
    nested = pl.DataFrame({"tags": [["x", "y"]], "place": [{"city": "Oslo"}]})
    assert mg.Reservoir().update(nested).sample() == [(["x", "y"], {"city": "Oslo"})]
    assert (
        mg.Reservoir().update([{"id": 2**53 + 1}, {"id": None}]).to_pandas()["id"].max()
        == 2**53 + 1
    )
    empty = pd.DataFrame({"a": np.zeros(0, "int8")})
    pd.testing.assert_frame_equal(mg.Reservoir().update(empty).to_pandas(), empty)


def test_tables_with_other_columns_are_refused():
    with refused(sample := mg.Reservoir().update({"a": [1]}), ValueError, "columns differ"):
        sample.update({"b": [1]})


EDGES = [0, 31, 32, 127, 128, 255, 256, 65_535, 65_536]
CELLS = {
    "int": pa.array([*EDGES, *(-n - 1 for n in EDGES), 2**32, -(2**31) - 1, -(2**63), None]),
    "uint": pa.array([0, 2**63, 2**64 - 1], pa.uint64()),
    "float": pa.array([0.1, 2.0, float("inf"), None]),
    "bool": pa.array([True, False, None]),
    "text": pa.array([*("é" * (n // 2) + "x" * (n % 2) for n in EDGES), None]),
    "bytes": pa.array([bytes(n) for n in EDGES]),
    "time": pa.array([0, -1, 10**15, None], pa.timestamp("us")),
    "date": pa.array([0, 19_000, None], pa.date32()),
}


@pytest.mark.parametrize("name", CELLS)
def test_rows_come_back_alike_whether_packed_together_or_one_by_one(name):
    cells = pa.concat_arrays([CELLS[name]] * 30)
    for rows in (cells, pa.table({"a": cells, "b": range(len(cells))})):
        together, apart = mg.Reservoir(999, seed=0).update(rows), mg.Reservoir(999, seed=0)
        for start in range(0, len(rows), 9):
            apart.update(rows[start : start + 9])
        assert together == apart == mg.deserialize(together.serialize())
    assert [
        row[0] for row in sorted(together.sample(), key=lambda row: row[1])
    ] == cells.to_pylist()


@pytest.mark.parametrize("keys", [["\ud800"], ["a", "\ud800"], ["\ud800", None], [("\ud800", 1)]])
def test_a_key_with_a_lone_surrogate_comes_back_as_an_object(keys):
    answers = mg.Grouped(mg.Reservoir()).update(range(len(keys)), by=keys).to_pandas("n")
    assert set(answers.index) == set(keys)
    assert answers.index.get_level_values(0).dtype == object


def test_a_row_with_a_lone_surrogate_comes_back_as_an_object():
    rows = mg.Reservoir().update(["\ud800"]).to_pandas()
    assert (rows.tolist(), rows.dtype) == (["\ud800"], object)
    records = mg.Reservoir().update([{"\ud800": "\udfff"}]).to_pandas()
    assert records.to_dict("records") == [{"\ud800": "\udfff"}]


def test_a_merge_of_many_parts_keeps_the_least_keys_and_streams():
    parts = [child.update([n, -n]) for n, child in enumerate(mg.Reservoir(7, seed=3).spawn(1100))]
    keys = np.concatenate([part._flat.entries().keys for part in parts])
    rows = [row for part in parts for row in part.sample()]
    merged = mg.deserialize(mg.merge(parts).serialize())
    assert merged.sample() == [rows[place] for place in np.argsort(keys)[:7]]
    streams = sorted(part._flat.states.lone_key for part in parts)
    assert merged._dump()["random"]["used"].tolist() == streams[:1024]
