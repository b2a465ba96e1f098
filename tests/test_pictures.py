"""Plots and notebook summaries."""

import matplotlib
import numpy as np
import pytest
from support import EXPORTED, filled, template

import mergeable as mg
from mergeable import plot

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
