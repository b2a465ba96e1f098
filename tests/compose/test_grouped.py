import tracemalloc

import numpy as np
import pandas as pd
import pytest
from specimens import GOLDEN
from support import (
    EXPORTED,
    build,
    example,
    refused,
    split_randomly,
    template,
)

import mergeable as mg
from mergeable.codec import envelope
from mergeable.testing import check_sketch
from mergeable.testing.inputs import example_data

PLAIN = [cls for cls in EXPORTED if cls not in (mg.Bundle, mg.Grouped)]


@pytest.mark.parametrize("cls", PLAIN)
def test_any_sketch_obeys_the_laws_when_grouped(cls):
    blank = template(cls)
    rows = [row if isinstance(row, tuple) else (row,) for row in example_data(blank)[:150]]
    names = [f"v{place}" for place in range(len(rows[0]))]
    records = [
        dict(zip(names, row, strict=True), g=i % 3, h=i % 2 or None) for i, row in enumerate(rows)
    ]
    check_sketch(blank.on(*names, by=["g", "h"]), records)


@pytest.mark.parametrize(
    "blank", [mg.KMV(16), mg.HyperLogLog(4), mg.HyperLogLog(9), mg.CountMin(50, 2)], ids=repr
)
def test_each_group_equals_a_sketch_of_its_rows(blank):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"x": random.zipf(1.1, 9000) % 999, "g": random.zipf(1.3, 9000) % 400})
    frame["w"], frame["x"] = random.integers(0, 3, 9000), frame["x"].where(frame["x"] % 11 > 0)
    parts = build(blank.on("x", weights="w", by="g"), split_randomly(frame, 5, random))
    grouped = sum(mg.deserialize(part.serialize()) for part in parts).sketch
    assert grouped == mg.Grouped(blank).update(frame["x"], frame["w"], by=frame["g"])
    assert dict(grouped) == {g: blank.copy().update(p["x"], p["w"]) for g, p in frame.groupby("g")}


@pytest.mark.parametrize("weighted", [False, True])
def test_grouped_quantiles_are_within_their_bounds(weighted):
    random = np.random.default_rng(0)
    values, keys = random.integers(-(10**6), 10**6, 600_000), random.zipf(2, 600_000) % 50
    weights = random.integers(0, 9, 600_000) if weighted else np.ones(600_000, int)
    parts = [
        mg.Grouped(mg.KLL()).update(
            values[rows].astype(dtype), weights[rows] if weighted else None, by=keys[rows]
        )
        for rows, dtype in zip(
            np.split(np.arange(600_000), [9, 500_000]), [int, int, float], strict=True
        )
    ]
    for key, sketch in mg.deserialize(sum(parts).serialize()).items():
        truth = np.average(values[keys == key] <= 0, weights=weights[keys == key])
        assert abs(sketch.rank(0) - truth) <= sketch.rank_error() + 1e-12 < 0.02
        assert sketch.total == weights[keys == key].sum()


def test_it_is_a_read_only_mapping_with_null_and_composite_keys():
    grouped = mg.Grouped(mg.KMV()).update([1, 2, 3, None], by=["b", None, float("nan"), "a"])
    assert (list(grouped), grouped.n, grouped.nulls) == ([None, "a", "b"], 3, 1)
    assert (grouped[None].estimate(), grouped["a"].nulls, grouped.get("z")) == (2, 1, None)
    assert grouped["b"].add(9) != grouped["b"]
    pairs = mg.Grouped(mg.KLL()).update([5, 7], by=[(256, "x"), (1, "y")])
    assert list(pairs.to_pandas("max").items()) == [((1, "y"), 7), ((256, "x"), 5)]
    assert pairs.to_pandas(lambda s: s.bounds(0.5)).loc[(1, "y")].to_dict() == {
        "lower": 7,
        "upper": 7,
    }


@pytest.mark.parametrize("cls", [mg.KLL, mg.CountMin])
def test_a_failure_in_one_group_changes_none(cls):
    grouped = mg.Grouped(cls()).update([1, 1], [1, 2**62], by=["a", "b"])
    with refused(grouped, OverflowError):
        grouped.update([1, 1, 1], [1, 1, 2**62], by=["new", "a", "b"])
    with refused(grouped, OverflowError):
        grouped.merge(grouped)
    with refused(grouped, ValueError, "by="):
        grouped.update([1])
    with refused(grouped, mg.IncompatibleError):
        grouped.merge(mg.Grouped(mg.CountMin(9)))


def test_groups_sample_independently():
    grouped = mg.Grouped(mg.Reservoir(1, seed=0)).update(
        np.arange(4000) % 100, by=np.arange(4000) // 100
    )
    assert len({sketch.sample()[0] for sketch in grouped.values()}) > 25


def test_combinators_nest():
    plan = mg.Bundle(top=mg.MisraGries().on("x"), inner=mg.KMV().on("x", by="h")).on(by="g")
    result = plan.update([{"g": 1, "h": 2, "x": "a"}, {"g": 1, "x": "b"}, {"g": 2, "x": "b"}])
    result = mg.deserialize(result.serialize())
    assert (result[1]["top"].n, list(result[1]["inner"]), list(result[2]["inner"])) == (
        2,
        [None, 2],
        [None],
    )


@pytest.mark.parametrize(
    ("cls", "groups"),
    [(mg.HyperLogLog, 100_000), (mg.KMV, 100_000), (mg.KLL, 100_000), (mg.CountMin, 1000)],
)
def test_small_groups_stay_small(cls, groups):
    mg.Grouped(cls()).add(1, by=1)
    tracemalloc.start()
    grouped = mg.Grouped(cls()).update(np.arange(groups), by=np.arange(groups))
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held / groups < 640
    assert len(mg.deserialize(grouped.serialize())) == groups


@pytest.mark.parametrize("name", ["KMV", "HyperLogLog", "KLL"])
def test_format_1_groups_with_a_wrong_count_are_refused(name):
    document = envelope.unseal((GOLDEN / f"Grouped-{name}.sketch").read_bytes())
    assert len(mg.deserialize(envelope.seal(document)).sketch) > 2
    words = document["state"]["members"]["sketch"]["state"]["groups"]["words"]
    words["values"] = np.append(900, words["values"][1:].astype(np.int64))
    with pytest.raises(mg.FormatError):
        mg.deserialize(envelope.seal(document))


def test_the_custom_sketch_example():
    output = example("custom_sketch.py")
    assert output == "shop a sold jam: False\nshop b sold jam: True"


@pytest.mark.filterwarnings("error")
def test_answers_of_unequal_length_are_padded():
    grouped = mg.Grouped(mg.Reservoir(3)).update([5, 5, 7], by=["a", "a", "b"])
    frame = grouped.to_pandas(lambda sketch: tuple(sketch.sample()))
    assert frame.fillna(0).to_numpy().tolist() == [[5, 5], [7, 0]]
