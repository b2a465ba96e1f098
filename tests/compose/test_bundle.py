import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support import refused

import mergeable as mg

TABLE = {"shop": ["a", "b", "a", None], "price": [3, 4, 5, 6], "day": [1, 1, 2, 2]}


def plan():
    return mg.Bundle(
        spend=mg.MisraGries().on("shop", weights="price"),
        inner=mg.Bundle(visits=mg.KMV().on("shop", "day")),
    )


@pytest.mark.parametrize(
    "convert", [dict, pd.DataFrame, pa.table, pl.DataFrame, lambda t: pa.table(t).to_pylist()]
)
def test_bound_sketches_read_their_columns(convert):
    result = plan().update(convert(TABLE))
    assert result["spend"] == mg.MisraGries().update(TABLE["shop"], TABLE["price"])
    assert result["inner"]["visits"].estimate() == 4
    assert (result.n, list(result)) == (4, ["spend", "inner"])


def test_other_columns_are_not_touched():
    assert plan().update(pd.DataFrame(TABLE).assign(junk=object())) == plan().update(TABLE)


def test_a_field_that_some_records_lack_is_null():
    bound = mg.KMV().on("a").update([{"a": 1}, {"b": 2}, None])
    assert (bound.n, bound.nulls) == (1, 2)


def test_columns_by_position_and_whole_rows():
    assert mg.KMV().on(1).update([(1, "x"), (2, "x")]).estimate() == 1
    rows = mg.Reservoir().on(weights="w").update({"a": [1, 2], "w": [0, 3]})
    assert rows.to_pandas().to_dict("records") == [{"a": 2, "w": 3}]


@pytest.mark.parametrize("convert", [dict, pd.DataFrame, lambda t: pa.table(t).to_pylist()])
def test_a_missing_column_is_named(convert):
    with refused(bundle := plan(), KeyError, "no column 'day'.*'shop', 'price'"):
        bundle.update(convert({"shop": ["a"], "price": [1]}))


def test_if_one_member_refuses_none_takes_the_batch():
    bundle = mg.Bundle(first=mg.KMV().on("day"), second=mg.CountMin().on("day", weights="price"))
    with refused(bundle.update(TABLE), ValueError, "'second'.*'price'.*whole"):
        bundle.update({"day": [7], "price": [0.5]})
    other = mg.Bundle(first=mg.KMV().on("day"), second=mg.CountMin(9).on("day", weights="price"))
    with refused(bundle, mg.IncompatibleError, "'second'.*width"):
        bundle.merge(other.update(TABLE))


def test_bindings_and_names_must_match():
    with pytest.raises(mg.IncompatibleError, match="columns"):
        mg.KMV().on("a") + mg.KMV().on("b")
    with pytest.raises(mg.IncompatibleError, match="names"):
        mg.Bundle(a=mg.KMV()) + mg.Bundle(b=mg.KMV())


def test_templates_are_never_changed_and_must_be_empty():
    blank = mg.KMV()
    mg.Bundle(a=blank, b=blank.on("shop")).update(TABLE)
    assert blank == mg.KMV()
    for used in (mg.KMV().add(1), mg.KMV().add(None), mg.SpanningForest().add_vertices([1])):
        with pytest.raises(ValueError, match="already holds data"):
            mg.Bundle(a=used)
