"""Values that come in another shape: in a table of one column, in lists, or as another type."""

import pickle
from uuid import UUID

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import mergeable as mg
from mergeable import tables
from mergeable.dask import sketch

IDS = pd.DataFrame({"id": np.arange(50) % 25})
ONE_COLUMN = {
    "pandas": lambda: IDS,
    "Polars": lambda: pl.from_pandas(IDS),
    "Arrow": lambda: pa.Table.from_pandas(IDS),
    "DuckDB": lambda: duckdb.connect().from_df(IDS),
    "NumPy": IDS.to_numpy,
}


@pytest.mark.parametrize("fed", [IDS, IDS["id"]], ids=["table", "column"])
@pytest.mark.parametrize("table", ONE_COLUMN.values(), ids=ONE_COLUMN)
def test_a_table_of_one_column_is_found_however_it_went_in(table, fed):
    assert mg.BloomFilter().update(fed).contains(items=table()).sum() == 50
    for blank in (mg.CountMin(), mg.CountSketch(), mg.MisraGries()):
        counts = blank.update(fed)
        assert counts.estimate(table()).tolist() == [2] * 50
        lower, upper = counts.bounds(table())
        assert (lower <= 2).all() and (upper >= 2).all()
        grouped = mg.Grouped(blank.empty()).update(fed, by=[0] * 50)
        assert grouped.to_pandas("estimate", table()).to_numpy().tolist() == [[2] * 50]


def test_other_values_of_such_a_table_are_not_found():
    assert not mg.BloomFilter().update(IDS["id"]).contains(IDS + 100).any()


@pytest.mark.parametrize("table", ONE_COLUMN.values(), ids=ONE_COLUMN)
def test_where_tuples_make_no_sense_such_a_table_is_its_column(table):
    ids = IDS["id"]
    for blank in (mg.KLL(seed=0), mg.DDSketch()):
        assert blank.empty().update(table(), table()) == blank.update(ids, ids)
        assert blank.rank(table()).tolist() == blank.rank(ids).tolist()
    assert mg.Windowed(mg.KMV(), 10, 5).update(ids[:50], at=table()).now == 24
    forest = mg.SpanningForest().update([(0, 1)]).add_vertices(table())
    assert (forest.n_vertices, forest.connected(table(), 0).sum()) == (25, 4)


def test_a_binding_has_the_members_of_its_sketch():
    rows = {"u": ["a", "b"], "g": [1, 2]}
    seen, grouped = mg.BloomFilter().on("u").update(rows), mg.KMV().on("u", by="g").update(rows)
    assert "a" in seen and "c" not in seen
    assert (len(grouped), 1 in grouped, 3 in grouped) == (2, True, False)
    assert seen and grouped.empty()
    assert "contains" in dir(seen)
    with pytest.raises(TypeError, match="BloomFilter"):
        len(seen)


TAGS = [["a", "b"], [], None, ["a", None], ["c"], ["a", "a"]]
POSTS = pd.DataFrame({"tags": TAGS, "likes": [1, 2, 3, 4, 5, 6], "blog": list("xxyzzx")})
LISTS = {
    "objects": lambda: POSTS,
    "records": lambda: POSTS.to_dict("records"),
    "Arrow": lambda: pa.Table.from_pandas(POSTS),
    "arrays": lambda: pa.Table.from_pandas(POSTS).to_pandas(),
    "Polars": lambda: pl.from_pandas(POSTS),
    "DuckDB": lambda: duckdb.from_df(POSTS),
}


@pytest.mark.parametrize("posts", LISTS.values(), ids=LISTS)
def test_explode_counts_the_elements_as_pandas_does(posts):
    rows = POSTS.explode("tags")
    for columns, sides in [
        (["tags"], {}),
        (["tags"], {"weights": "likes", "by": "blog"}),
        (["blog", "tags"], {}),
    ]:
        exploded = mg.MisraGries().on(*columns, **sides, explode=True).update(posts())
        assert exploded.sketch == mg.MisraGries().on(*columns, **sides).update(rows).sketch
    cube = tables.aggregate(posts(), mg.KMV().on("tags", explode=True), "blog")
    assert cube.to_pylist() == tables.aggregate(rows, mg.KMV().on("tags"), "blog").to_pylist()
    assert mg.KMV().on("tags").update(posts()).estimate() == 5


def test_explode_in_a_window_on_dask_and_from_a_file(tmp_path):
    plan = mg.Windowed(mg.KMV().on("tags", explode=True), 2, 1).on(at="likes")
    table = pa.Table.from_pandas(POSTS)
    POSTS.to_json(tmp_path / "posts.jsonl", orient="records", lines=True)
    frame = dd.from_pandas(table.to_pandas(types_mapper=pd.ArrowDtype), 3)
    for data in (frame, tmp_path / "posts.jsonl"):
        assert sketch(data, plan).compute().current().estimate() == 2


def test_explode_leaves_other_values_and_pairs_lists():
    mixed = mg.MisraGries().on(explode=True).update(["ab", ["ab", "c"], ("c",), 1])
    assert {hit.item: hit.estimate for hit in mixed.top()} == {"ab": 2, "c": 2, 1: 1}
    pairs = mg.MisraGries().on("a", "b", explode=True)
    assert pairs.update({"a": [[1, 2]], "b": [[3, 4]]}).estimate((2, 4)) == 1
    with pytest.raises(ValueError, match=r"'a', 'b'.*equally long"):
        pairs.update({"a": [[1, 2]], "b": [[3]]})


def test_explode_is_stored_and_must_match():
    bound = mg.KMV().on("tags", explode=True)
    for twin in (mg.deserialize(bound.serialize()), pickle.loads(pickle.dumps(bound))):
        assert twin.update(POSTS).estimate() == 3
    assert "explode=True" in repr(bound)
    with pytest.raises(mg.IncompatibleError, match="explode differs"):
        bound + mg.KMV().on("tags")


ONE = UUID(int=7)
UUIDS = pa.table({"u": pa.array([None, ONE.bytes], pa.uuid())})


def test_duckdb_hands_over_uuids():
    plan = mg.KMV().on("u")
    assert plan.update(UUIDS).update(duckdb.from_arrow(UUIDS)).estimate() == 1
    nested = duckdb.from_arrow(UUIDS).select("[u, u] as l, {'a': u} as s, [u]::uuid[1] as a")
    items = [hit.item for hit in mg.MisraGries().update(nested).top()]
    assert ([ONE, ONE], (ONE,), [ONE]) in items
    cube = tables.aggregate(duckdb.from_arrow(UUIDS), mg.KMV().on("u"), "u")
    assert cube["u"].type == pa.uuid()


@pytest.mark.parametrize("blank", [mg.KMV().on("u"), mg.HyperLogLog().on("u", by="u")])
@pytest.mark.parametrize(
    ("other", "remedy"),
    [(pl.from_arrow(UUIDS), r"pa\.uuid\(\)"), (pa.table({"u": [str(ONE)]}), "::UUID")],
    ids=["bytes", "text"],
)
def test_uuids_in_two_forms_are_refused(blank, other, remedy):
    ours, theirs = blank.empty().update(UUIDS), blank.empty().update(other)
    before = ours.copy(), theirs.copy()
    for attempt in (
        lambda: ours.update(other),
        lambda: theirs.update(UUIDS),
        lambda: ours + theirs,
    ):
        with pytest.raises(mg.IncompatibleError, match=f"'u'.*{remedy}"):
            attempt()
    assert (ours, theirs) == before
    assert ours.empty().update(other) == theirs


def test_the_remedy_for_polars_works():
    column = pl.Series("u", [UUID(int=number, version=4).bytes for number in range(9)])
    with pytest.warns(UserWarning, match="seems to hold UUIDs"):
        mg.KMV().update(column)
    uuids = mg.KMV().update([UUID(bytes=data) for data in column])
    assert uuids.update(pa.array(column.to_list(), pa.uuid())).estimate() == 9
