"""`grouping_sets`, against DuckDB's GROUPING SETS."""

import dask.dataframe as dd
import duckdb
import numpy as np
import pyarrow as pa
import pytest

import mergeable as mg
import mergeable.dask as lazy
from mergeable.tables import aggregate, grouping_sets, query, rollup
from mergeable.tables.sheet import Sheet

_rng = np.random.default_rng(0)
ROWS = pa.table(
    {
        "day": _rng.integers(0, 20, 3000),
        "site": _rng.choice(np.array(["a", "b", None]), 3000),
        "paid": _rng.random(3000) < 0.3,
        "user": _rng.integers(0, 900, 3000),
    }
)
CUBE = aggregate(ROWS, mg.Bundle(users=mg.KMV().on("user")), ["day", "site", "paid"])
SETS = [
    [["day", "site"], ["day"], []],
    [["site"], ["paid", "day"], ["paid"]],
    [[], ["site"]],
    [["site", "paid", "day"]],
]


def exact(rows, sets):
    keys = ", ".join(dict.fromkeys(name for names in sets for name in names))
    listed = ", ".join(f"({', '.join(names)})" for names in sets)
    return (
        duckdb.from_arrow(rows)
        .query(
            "events",
            f"""select {keys}, grouping({keys}) as "grouping", count(distinct user) as users
        from events group by grouping sets ({listed}) order by all nulls last""",
        )
        .to_arrow_table()
        .to_pydict()
    )


def answered(table):
    users = [count or 0 for count in query(table["users"], "estimate").to_pylist()]
    return table.to_pydict() | {"users": users}


@pytest.mark.parametrize("sets", SETS, ids=str)
def test_as_in_sql(sets):
    expected = exact(ROWS, sets)
    assert list(answered(grouping_sets(CUBE, sets)).items()) == list(expected.items())
    assert answered(grouping_sets(CUBE[:0], sets)) == exact(ROWS[:0], sets)


@pytest.mark.parametrize("split_out", [1, 3])
@pytest.mark.parametrize("sets", SETS[:2], ids=str)
def test_lazily(sets, split_out):
    frame = dd.from_pandas(CUBE.to_pandas(), 5)
    for data, rows in (frame, ROWS), (frame[frame["day"] < 0], ROWS[:0]):
        result = lazy.grouping_sets(data, sets, split_out=split_out)
        computed = result.compute().sort_values(list(result.columns[:-1]))
        assert result.npartitions == split_out
        assert computed.dtypes.equals(result.dtypes)
        assert answered(pa.Table.from_pandas(computed, preserve_index=False)) == exact(rows, sets)
    assert answered(grouping_sets(frame, sets)) == exact(ROWS, sets)


def test_the_total_alone():
    total = {"grouping": [0], "users": rollup(CUBE)["users"].to_pylist()}
    assert grouping_sets(CUBE, [[]]).to_pydict() == total
    assert grouping_sets(CUBE[:0], [[]]).to_pydict() == {"grouping": [0], "users": [None]}


def test_each_set_comes_from_the_smallest_finer_one(monkeypatch):
    sizes = []
    rolled_up = Sheet.rolled_up
    monkeypatch.setattr(
        Sheet, "rolled_up", lambda sheet, *rest: sizes.append(len(sheet)) or rolled_up(sheet, *rest)
    )
    grouping_sets(CUBE, [[], ["paid"], ["day", "paid"], ["site", "paid"]])
    assert sizes[-4:] == [120, 120, 6, 2]


def test_samples_and_sketches_without_flat_state():
    plan = mg.Bundle(sample=mg.Reservoir(3).on("user"), counts=mg.CountSketch(8, 3).on("user"))
    result = grouping_sets(aggregate(ROWS, plan, ["site", "paid"]), ["site", "paid", []])
    for name in "sample", "counts":
        assert (
            np.bincount(result["grouping"], query(result[name], "n")).tolist() == [0] + [3000] * 3
        )


@pytest.mark.parametrize(
    ("sets", "message"),
    [
        ("day", "a list of lists"),
        ([], "sets is empty"),
        ([["day", "site"], ["site", "day"]], "twice"),
        ([["dya"]], "dya"),
        ([["grouping"]], "its own column 'grouping'"),
    ],
)
def test_errors_name_their_cause(sets, message):
    with pytest.raises(mg.SketchError, match=message):
        grouping_sets(CUBE.append_column("grouping", CUBE["day"]), sets)
