"""Sketch tables and components in many partitions, against those in memory and scipy."""

import math
import os
import signal
import sys
from datetime import date

import cloudpickle
import dask
import dask.bag as db
import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import pytest
from scipy.sparse import coo_array, csgraph
from support import fits

import mergeable as mg
from mergeable import tables
from mergeable.dask import aggregate, aggregation, connected_components, contraction, rollup
from mergeable.jobs import tables as lazy_tables
from mergeable.tables.keys import KeyColumns

RANDOM = np.random.default_rng(0)
N = 6000
EVENTS = pd.DataFrame(
    {
        "few": RANDOM.choice(["de", "fr", "us", None], N),
        "many": RANDOM.integers(0, 3000, N),
        "day": [date(2024, 1, day) for day in RANDOM.integers(1, 9, N)],
        "user": RANDOM.integers(0, 900, N),
    }
)
PLAN = mg.Bundle(
    hll=mg.HyperLogLog(6).on("user"), kmv=mg.KMV(32).on("user"), counts=mg.CountMin(9).on("user")
)


def frame_of(data, parts):
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_pandas(data, parts)


def rows(table):
    """A table's rows, in no order."""
    frame = table.compute() if hasattr(table, "compute") else table.to_pandas()
    cells = frame.astype(object).where(frame.notna(), None)
    return sorted(cells.itertuples(index=False, name=None), key=repr)


@pytest.mark.parametrize(("parts", "split_out"), [(1, 1), (9, 1), (1, 3), (7, 4)])
@pytest.mark.parametrize("by", ["few", "many", ["day", "few"]], ids=str)
def test_any_partitioning_gives_the_same_bytes(by, parts, split_out):
    cube = aggregate(frame_of(EVENTS, parts), PLAN, by, split_out=split_out)
    assert cube.npartitions == split_out
    assert cube.dtypes.equals(cube.compute().dtypes)
    assert rows(cube) == rows(tables.aggregate(EVENTS, PLAN, by))


@pytest.mark.parametrize("split_out", [1, 3])
@pytest.mark.parametrize("source", ["bag", "csv", "parquet", "jsonl"])
def test_records_and_files(tmp_path, source, split_out):
    events = EVENTS.drop(columns="day")
    data = tmp_path / f"events.{source}"
    if source == "bag":
        data = db.from_sequence(events.to_dict("records"), npartitions=4)
    elif source == "jsonl":
        events.to_json(data, orient="records", lines=True)
    else:
        getattr(events, f"to_{source}")(data, index=False)
    for by in (["few"], ["many", "few"]):
        cube = aggregate(data, PLAN, by, split_out=split_out)
        assert rows(cube) == rows(tables.aggregate(events, PLAN, by))


@pytest.mark.parametrize("split_out", [1, 3])
def test_through_parquet_and_another_engine(tmp_path, split_out):
    aggregate(frame_of(EVENTS, 3), PLAN, ["day", "few"], split_out=2).to_parquet(tmp_path / "a")
    bare = tmp_path / "b.parquet"  # which has no pandas metadata
    duckdb.sql(f"copy (from '{tmp_path}/a/*.parquet' where day > '2024-01-04') to '{bare}'")
    monday = date(2024, 1, 4)
    expected = rows(tables.aggregate(EVENTS[EVENTS.day > monday], PLAN, "few"))
    cube = dd.read_parquet(tmp_path / "a")
    for data in (cube[cube.day > monday], dd.read_parquet(bare).repartition(npartitions=3), bare):
        assert rows(rollup(data, by="few", split_out=split_out)) == expected
    estimates = dd.read_parquet(bare)["kmv"].sketch.query("estimate").compute()
    assert estimates.equals(pd.read_parquet(bare)["kmv"].sketch.query("estimate"))
    assert rows(rollup(cube, columns="hll")) == rows(tables.rollup(cube.compute(), columns="hll"))


def test_equal_keys_meet_whatever_their_dtype():
    parts = [
        dask.delayed(dict)(k=np.arange(50).astype(t), user=np.arange(50)) for t in (int, float)
    ]
    cube = aggregate(parts, PLAN, "k", split_out=4)
    assert cube["hll"].sketch.query("n").compute().tolist() == [2] * 50


def test_rows_are_sent_only_where_sketches_would_be_larger():
    def sent(by):
        schema = lazy_tables.Schema(KeyColumns((by,)), (None,), tuple(PLAN))
        sheet, parcels = lazy_tables.Aggregation(schema, PLAN, 1).read(EVENTS, 0, 2)
        return len(sheet), [len(parcel.rows) for parcel in parcels]

    assert (sent("many"), sent("few")) == ((0, [1, 1]), (4, [0, 0]))


@pytest.mark.parametrize("split_out", [1, 3])
@pytest.mark.parametrize("blank", [mg.Inversions(), mg.IncreasingSubsequence()], ids=repr)
def test_sketches_that_depend_on_order_keep_it(blank, split_out):
    cube = aggregate(frame_of(EVENTS, 9), blank.on("user"), "few", split_out=split_out).compute()
    expected = tables.aggregate(EVENTS, blank.on("user"), "few").to_pandas()
    assert cube.sort_values("few")["sketch"].sketch.query("estimate").tolist() == (
        expected["sketch"].sketch.query("estimate").tolist()
    )


@pytest.mark.parametrize("rows_a_key", [0, math.inf], ids=["sketches sent", "rows sent"])
def test_samples_stay_unbiased_through_a_shuffle(rows_a_key, monkeypatch):
    monkeypatch.setattr(lazy_tables, "_WORTH_A_SKETCH", rows_a_key)
    frame = pd.DataFrame({"x": np.repeat(range(6), 5000), "trial": np.tile(range(5000), 6)})
    cube = aggregate(frame_of(frame, 4), mg.Reservoir(1, seed=0).on("x"), "trial", split_out=3)
    drawn = cube["sketch"].sketch.query("sample").compute()
    assert fits(np.bincount([sample[0] for sample in drawn]), np.ones(6))


@pytest.mark.parametrize("split_out", [1, 2])
def test_errors_name_their_place(split_out):
    cube = tables.aggregate(EVENTS, PLAN, "day").to_pandas()
    cube.loc[6, "kmv"] = cube.loc[6, "kmv"][:-1]
    with pytest.raises(mg.FormatError, match=r"column 'kmv', partition 1, row 2: .*checksum"):
        rollup(dd.from_pandas(cube, 2), "day", split_out=split_out).compute()
    records = db.from_sequence([{"k": 1, "user": 1}, {"k": 2, "user": 2, "late": 1}], npartitions=2)
    assert len(aggregate(records, mg.KMV().on("late"), "k", split_out=split_out)) == 2
    with pytest.raises(KeyError, match="no column 'usr'"):
        aggregate(records, mg.KMV().on("usr"), "k", split_out=split_out).compute()


@pytest.mark.parametrize("lazy", [False, True])
def test_the_accessor_combines_by_index(lazy):
    def users(days, countries):
        rows = EVENTS[EVENTS.day.map(lambda d: d.day in days) & EVENTS.few.isin(countries)]
        cells = tables.aggregate(rows, mg.KMV().on("user"), "few").to_pandas().set_index("few")
        return dd.from_pandas(cells, 2)["sketch"] if lazy else cells["sketch"], rows

    (a, first), (b, second) = users([1, 2], ["de", "fr"]), users([3], ["fr", "us"])
    kept = a.sketch.combine(b, "&").sketch.query("bounds")
    shared = len(set(first.user[first.few == "fr"]) & set(second.user[second.few == "fr"]))
    kept = kept.compute() if lazy else kept
    assert kept.struct.field("lower").to_dict() == {"de": 0, "fr": shared, "us": 0}


@pytest.mark.parametrize("options", [{}, {"split_out": 2}, {"split_every": 2}], ids=str)
@pytest.mark.parametrize("by", ["few", ["few", "many"]], ids=str)
def test_inside_dasks_own_groupby(by, options):
    distinct, largest = aggregation(mg.KMV(), "estimate"), aggregation(mg.KLL(), "max")
    cells = aggregation(mg.Reservoir(2))
    groups = dd.from_pandas(EVENTS.drop(columns="day"), 5).groupby(by, dropna=False)
    ours = groups.agg({"user": [distinct, largest, "sum", cells]}, **options).compute()["user"]
    exact = EVENTS.groupby(by, dropna=False)["user"].agg(["nunique", "max", "sum", "size"])
    ours["sketch"] = ours["sketch"].sketch.query("n")
    assert list(ours) == ["estimate", "max", "sum", "sketch"]
    assert ours.sort_index().to_numpy().tolist() == exact.to_numpy().tolist()


def test_groupby_with_unobserved_categories_and_dropped_nulls():
    frame = EVENTS.assign(few=pd.Categorical(EVENTS.few, ["us", "xx", "de", "fr"]))[["few", "user"]]
    groups = dd.from_pandas(frame, 3).groupby("few", observed=False)
    ours = groups["user"].agg(aggregation(mg.KMV(), "estimate")).compute()
    assert ours.fillna(0).to_dict() == frame.groupby("few", observed=False).user.nunique().to_dict()


def least_in_component(edges):
    vertices, ends = np.unique(edges.to_numpy(), return_inverse=True)
    graph = coo_array((np.ones(len(edges)), ends.reshape(-1, 2).T), (len(vertices),) * 2)
    labels = csgraph.connected_components(graph, directed=False)[1]
    return dict(
        zip(vertices, vertices[np.unique(labels, return_index=True)[1]][labels], strict=True)
    )


def graph(shape, n):
    ends = {
        "random": RANDOM.integers(0, n, (2, n // 2 + n // 8)),
        "path": [np.arange(n), np.arange(n) + 1],
        "star": [np.full(n, n // 2), np.arange(n)],
    }[shape]
    return pd.DataFrame(dict(zip("uv", ends, strict=True))).sample(frac=1, random_state=0)


@pytest.fixture
def rounds(monkeypatch):
    """Keeps even a small graph in pieces, and lists how many owners each round has."""
    counts, round_trip = [], contraction._round_trip

    def spy(asking, count, answer, *rest):
        counts.extend([count] if answer is contraction._choose_least else [])
        return round_trip(asking, count, answer, *rest)

    monkeypatch.setattr(contraction, "_SMALL_PIECE", 1)
    monkeypatch.setattr(contraction, "_round_trip", spy)
    return counts


@pytest.mark.parametrize("kind", ["int", "str"])
@pytest.mark.parametrize("shape", ["random", "path", "star"])
def test_components_in_partitions(shape, kind, rounds):
    edges = graph(shape, 4000).astype(kind)
    labels = connected_components(dd.from_pandas(edges, 12, sort=False), "u", "v", split_out=4)
    assert labels.npartitions == 4
    assert labels.map_partitions(len).compute().max() < 0.3 * len(labels)
    assert dict(labels.compute().itertuples(index=False)) == least_in_component(edges)
    assert len(rounds) <= math.log2(4000)


def test_components_of_nothing_and_of_loops():
    edges = pd.DataFrame({"u": [1, 2, 5], "v": [1, None, 4]}, dtype="Int64")
    for some, expected in ((edges[:0], {}), (edges, {1: 1, 4: 4, 5: 4})):
        labels = connected_components(dd.from_pandas(some, 3), "u", "v", split_out=2).compute()
        assert dict(labels.itertuples(index=False)) == expected


class Fatal:
    """A worker plugin that kills its process once, when a shuffle starts to deliver."""

    def __init__(self, marker):
        self.marker = marker

    def transition(self, key, start, finish, **details):
        if finish == "executing" and "p2pshuffle" in str(key).lower():
            try:
                self.marker.touch(exist_ok=False)
            except FileExistsError:
                return
            os.kill(os.getpid(), signal.SIGKILL)


@pytest.mark.parametrize("job", ["table", "components"])
def test_a_worker_that_is_killed_in_mid_shuffle_changes_nothing(cluster, tmp_path, job):
    def arm(dask_worker, plugin):
        dask_worker.plugins["fatal"] = plugin

    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    cluster.run(arm, plugin=Fatal(marker := tmp_path / "struck"))
    with cluster.as_current(), dask.config.set({"dataframe.shuffle.method": "p2p"}):
        if job == "table":
            cube = aggregate(frame_of(EVENTS, 6), PLAN, "many", split_out=4)
            assert rows(cube) == rows(tables.aggregate(EVENTS, PLAN, "many"))
        else:
            edges = graph("random", 4000)
            labels = connected_components(dd.from_pandas(edges, 6), "u", "v", split_out=4)
            assert dict(labels.compute().itertuples(index=False)) == least_in_component(edges)
    assert marker.exists()
    cluster.wait_for_workers(2)
    cluster.run(lambda dask_worker: dask_worker.plugins.pop("fatal", None) and None)


@pytest.mark.parametrize(
    "keys",
    [([True], [2, 3]), (["1"], [1]), ([date(2020, 1, 1)], [pd.Timestamp("2020-01-01 05:00")])],
)
def test_a_later_partitions_keys_are_never_bent_to_the_firsts_type(keys):
    parts = [dask.delayed(dict)(k=some, x=some) for some in keys]
    with pytest.raises(TypeError, match="'k' has values that do not fit"):
        aggregate(parts, mg.KMV().on("x"), "k").compute()


def test_combine_pairs_no_cells_of_different_keys():
    rows = dd.from_pandas(pd.DataFrame({"k": pd.array([*range(5), None]), "x": range(6)}), 2)
    a, b = (
        aggregate(each, mg.KMV().on("x"), "k", split_out=2) for each in (rows, rows[rows.x > 1])
    )
    both = a.set_index("k")["sketch"].sketch.combine(b.set_index("k")["sketch"], "&")
    sizes = both.sketch.query("estimate").compute().sort_index()
    assert (sizes.tolist(), sizes.index.hasnans) == ([0, 0, 1, 1, 1, 1], True)
    assert len(a["sketch"].sketch.combine(a["sketch"], "|").compute()) == 6
    with pytest.raises(ValueError, match="set_index"):
        a["sketch"].sketch.combine(b["sketch"], "|").compute()
    cells = a.compute()["sketch"]
    with pytest.raises(ValueError, match="set_index"):
        cells.sketch.combine(cells[::-1], "|")


def labels(edges, **options):
    frame = connected_components(edges, "a", "b", **options).compute()
    assert frame["vertex"].is_unique
    return dict(zip(frame["vertex"], frame["component"], strict=True))


@pytest.mark.parametrize("split_out", [1, 3])
def test_vertices_of_several_types(split_out):
    def of(a, b):
        return dd.from_dict({"a": a, "b": b}, npartitions=2)

    as_text = dict.fromkeys("123", "1")
    assert labels(of([1, 2], ["2", "3"]), split_out=split_out) == as_text
    assert labels(of([1.0, 2.0, None], ["2", "3", "1"]), split_out=split_out) == as_text
    assert labels(of([1, 2], [2, 3]).astype("category"), split_out=split_out) == {1: 1, 2: 1, 3: 1}
    huge = of(np.array([2**64 - 1, 1], np.uint64), [-1, -1])
    assert labels(huge, split_out=split_out) == {-1: -1, 1: -1, 2**64 - 1: -1}


@pytest.mark.parametrize("split_out", [1, 3])
@pytest.mark.parametrize(
    "vertices",
    [[2, 8, 9, None], np.array([9, 8]), range(8, 10), dd.from_dict({"v": [8, 9, 1]}, 2)["v"]],
    ids=type,
)
def test_a_vertex_without_an_edge_is_a_component(vertices, split_out):
    edges = dd.from_dict({"a": [1, 2], "b": [2, 3]}, npartitions=2)
    found = labels(edges, vertices=vertices, split_out=split_out)
    assert found == {1: 1, 2: 1, 3: 1, 8: 8, 9: 9}


@pytest.mark.parametrize("split_out", [1, 3])
@pytest.mark.parametrize("failures", [2, 3])
def test_batches_are_retried_as_they_were_annotated(cluster, tmp_path, failures, split_out):
    def load(index):
        if index and len(list(tmp_path.glob(f"{index}-*"))) < failures:
            (tmp_path / f"{index}-{len(list(tmp_path.iterdir()))}").touch()
            raise OSError("the disk is busy")
        return {"k": [index], "x": [1]}

    with dask.annotate(retries=2):
        batches = [dask.delayed(load)(index) for index in range(3)]
    cube = aggregate(batches, mg.KMV().on("x"), "k", split_out=split_out)
    if failures > 2:
        with pytest.raises(OSError, match="busy"):
            cube.compute(scheduler=cluster)
    else:
        assert sorted(cube.compute(scheduler=cluster)["k"]) == [0, 1, 2]


def test_an_annotation_that_cannot_hold_is_reported():
    with dask.annotate(resources={"GPU": 1}):
        batch = dask.delayed(dict)(k=[1], x=[1])
    with pytest.warns(UserWarning, match="'resources'"):
        aggregate([batch], mg.KMV().on("x"), "k")
