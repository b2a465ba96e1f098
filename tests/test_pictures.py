"""Plots and notebook summaries."""

import re
from datetime import date, timedelta

import dask.dataframe as dd
import matplotlib
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support import EXPORTED, filled, template

import mergeable as mg
from mergeable import plot, tables

matplotlib.use("Agg")


def test_quantiles_are_drawn_inside_their_band():
    ax = plot.quantiles(mg.KLL().update(np.arange(100_000)))
    qs, values = ax.lines[0].get_data()
    band = ax.collections[0].get_paths()[0]
    assert values == pytest.approx(qs * 100_000, abs=1000)
    assert band.contains_points(np.column_stack([qs, qs * 100_000])[1:-1]).all()


def test_a_ddsketch_is_drawn_far_into_its_tail():
    ax = plot.quantiles(mg.DDSketch().update(np.arange(1, 100_001).astype("m8[ms]")))
    ax.figure.canvas.draw()
    qs, seconds = ax.lines[0].get_data()
    assert qs[-1] > 0.9999 and seconds == pytest.approx(qs * 100, rel=0.01)
    assert ax.get_xticklabels()[-2].get_text() == "99.9%"


def test_top_items_show_both_bounds_and_their_text():
    ax = plot.top(mg.MisraGries(2).update(["$a^$", "c", "d"], [9, 2, 2]).add("b", 5))
    ax.figure.canvas.draw()
    assert [bar.get_width() for bar in ax.patches] == [9, 7, 9, 5]
    assert ax.get_yticklabels()[0].get_text() == "$a^$"


def test_component_sizes():
    ax = plot.components(mg.SpanningForest().update([(1, 2), (2, 3), (4, 5), (6, 7)]))
    assert ax.collections[0].get_offsets().tolist() == [[2, 2], [3, 1]]
    with pytest.raises(TypeError, match="SpanningForest"):
        plot.components(mg.KMV())


@pytest.mark.parametrize("cls", EXPORTED)
def test_every_sketch_has_a_notebook_summary(cls):
    assert template(cls)._repr_html_().startswith("<table>")
    assert ">600<" in filled(cls)._repr_html_()


def test_a_summary_escapes_the_users_text():
    page = mg.Bundle(**{"<i>": mg.MisraGries()}).add("<b>")._repr_html_()
    assert ("&lt;b&gt;" in page, "<b>" in page, "<i>" in page) == (True, False, False)


def visits():
    """Each of 400 users comes every second or third day. Every tenth has no country."""
    rows = [
        (date(2024, 1, 1 + day), "de" if user % 10 else None, user, timedelta(seconds=user + day))
        for day in range(6)
        for user in range(400)
        if day % (2 + user % 2) == 0
    ]
    return pd.DataFrame(rows, columns=["day", "country", "user", "wait"])


def cube(k):
    plan = mg.Bundle(users=mg.KMV(k).on("user"), waits=mg.DDSketch().on("wait"))
    return tables.aggregate(pd.concat([visits()] * 2), plan, ["day", "country"])


@pytest.mark.parametrize(
    "convert",
    [pa.table, pl.from_arrow, lambda t: dd.from_pandas(t.to_pandas(date_as_object=False))],
)
def test_each_series_is_drawn_inside_its_band(convert):
    ax = plot.rolling(convert(cube(64)), "day", "users", "country", confidence=0.999)
    ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.get_legend().texts] == ["de", "(null)"]
    assert ax.lines[1].get_ydata().tolist() == [40, 40, 40]
    days, users = ax.lines[0].get_xydata().T
    truth = np.array([360, 160, 200, 160])
    assert (days - days[0]).tolist() == [0, 2, 3, 4] and users == pytest.approx(truth, rel=0.4)
    band = ax.collections[0].get_paths()[0]
    inside = np.column_stack([days + np.array([1e-6, 0, 0, -1e-6]), truth])
    assert band.contains_points(inside).all() and not band.contains_points(inside * [1, 3]).any()
    assert ax.get_ylim()[0] == 0 and ax.get_ylim()[1] > band.vertices[:, 1].max()


def test_any_key_can_name_a_line():
    rows = {"hour": [1, 1], "page": ["$a^$", "_b"], "site": [2**60 + 1, 3], "user": [7, 8]}
    table = tables.aggregate(rows, mg.HyperLogLog().on("user"), ["hour", "page", "site"])
    ax = plot.rolling(table, "hour", "sketch", ["page", "site"])
    ax.figure.canvas.draw()
    names = [text.get_text() for text in ax.get_legend().texts]
    assert names == [rf"\$a^\$, {2**60 + 1}", " _b, 3"]


def test_a_series_of_quantiles_has_its_other_keys_rolled_up():
    ax = plot.rolling(cube(64), "day", "waits", quantile=0.5)
    assert ax.lines[0].get_ydata() == pytest.approx([200, 201, 203, 203], rel=0.02)
    assert ax.get_legend() is None and ax.get_ylabel() == "waits, 50% quantile, in seconds"
    assert not plot.rolling(cube(64).slice(0, 0), "day", "users").lines


def test_a_retention_matrix_shows_shares_and_leaves_the_future_blank():
    matrix = tables.retention(cube(4096), "day", "users", 3)
    ax = plot.retention(pl.from_arrow(matrix).reverse(), "day")
    ax.figure.canvas.draw()
    shares = [[0, 0.5, 0.5], [0, 1, None], [0, None, None], [None, None, None]]
    assert ax.images[0].get_array().tolist() == shares
    assert [text.get_text() for text in ax.texts] == ["0%", "50%", "50%", "0%", "100%", "0%"]
    assert [label.get_text() for label in ax.get_xticklabels()] == ["1", "2", "3"]
    assert ax.get_yticklabels()[0].get_text() == "2024-01-01  (400)"


def test_a_retention_matrix_shows_bounds_and_takes_one_series():
    matrix = tables.retention(cube(64), "day", "users", [0, 2], confidence=0.999)
    _, lower, upper = map(
        int, re.findall(r"\d+", plot.retention(matrix, "day").texts[0].get_text())
    )
    assert 0 < lower < 50 < upper < 100
    with pytest.raises(ValueError, match="one series"):
        plot.retention(tables.retention(cube(64), "day", "users", 1, "country"), "day")
    with pytest.raises(ValueError, match="period 0"):
        plot.retention(tables.retention(cube(64), "day", "users", [1]), "day")
