"""Pictures of sketches, with their error. Needs matplotlib, which the `plot` extra installs.

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

import math
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from mergeable import tables
from mergeable.compose.composite import unbound
from mergeable.core.arrays import Array
from mergeable.core.display import cell
from mergeable.core.errors import BadTypeError, BadValueError
from mergeable.frequency.misragries import MisraGries
from mergeable.graphs.forest import SpanningForest, component_sizes
from mergeable.ingest.names import find_columns
from mergeable.protocol.sketch import Sketch
from mergeable.quantiles.ddsketch import DDSketch
from mergeable.quantiles.kll import KLL
from mergeable.tables.sheet import column_names

try:
    from matplotlib import dates, pyplot, ticker
except ImportError as error:
    raise ImportError("mergeable.plot needs matplotlib: pip install matplotlib") from error

__all__ = ["components", "quantiles", "retention", "rolling", "top"]

_MOST_COLOURS = 10  # With more lines the colours repeat, so a legend could not tell them apart.
_MOST_LABELS = 14  # A matrix with more cohorts or periods has no room for a number in each square.


def quantiles(
    sketch: KLL | DDSketch, *, confidence: float = 0.95, label: str | None = None, ax: Any = None
) -> Any:
    """The quantiles from 1% to 99%, inside the band that holds each with this confidence.

    For a `DDSketch` they go on to 99.99%, on an axis that spreads out the tail.
    """
    sketch = _expected(sketch, KLL, DDSketch)
    ax = _axes(ax)
    if isinstance(sketch, DDSketch):
        qs = 1 / (1 + np.logspace(2, -4, 241))
        ax.set(xscale="logit", xlim=qs[[0, -1]], xticks=[0.01, 0.1, 0.5, 0.9, 0.99, 0.999, 0.9999])
        ax.xaxis.set_major_formatter(lambda q, _: f"{100 * q:g}%")
        ax.minorticks_off()
    else:
        qs = np.linspace(0.01, 0.99, 197)
        ax.set(xlim=(0, 1))
        ax.xaxis.set_major_formatter(ticker.PercentFormatter(1))
    values = sketch.quantile(qs)
    _line_in_band(ax, qs, [values, *sketch.bounds(qs, confidence)], label)
    ax.set(xlabel="quantile", ylabel="seconds" if values.dtype.kind == "m" else "value")
    if label is not None:
        ax.legend(frameon=False, loc="upper left")
    return ax


def top(sketch: MisraGries, n: int = 10, *, ax: Any = None) -> Any:
    """The `n` heaviest items as bars. A bar's pale end is how much higher its weight may be."""
    hitters, ax = _expected(sketch, MisraGries).top(n), _axes(ax)
    places = np.arange(len(hitters))
    ax.barh(places, [hitter.upper for hitter in hitters], color="C0", alpha=0.25, label="at most")
    ax.barh(places, [hitter.lower for hitter in hitters], color="C0", label="at least")
    ax.set_yticks(
        places, [f"{cell(hitter.item, item=True):.40}" for hitter in hitters], parse_math=False
    )
    ax.set(xlabel="weight")
    ax.yaxis.set_inverted(True)
    ax.legend(frameon=False, loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0)
    return ax


def components(sketch: SpanningForest, *, ax: Any = None) -> Any:
    """How many components there are of each size, on logarithmic axes."""
    forest = _expected(sketch, SpanningForest)
    ax = _axes(ax)
    ax.scatter(*np.unique(component_sizes(forest), return_counts=True))
    ax.set(xlabel="vertices in a component", ylabel="components")
    if forest.n_vertices:
        ax.set(xscale="log", yscale="log")
    return ax


def rolling(
    table: Any,
    on: str,
    column: str,
    by: Any = None,
    *,
    quantile: float | None = None,
    confidence: float = 0.95,
    label: str | None = None,
    ax: Any = None,
) -> Any:
    """A line along `on` for each key of `by`, inside the band that holds it with this confidence.

    The table is a sketch table, such as `mergeable.tables.rolling` gives, whose other keys are
    rolled up. The line is the cells' estimate, or with `quantile`, that quantile of them.
    """
    by = column_names("by", by)
    rows = tables.rollup(_computed(table), [*by, on], column).to_pandas()
    rows = rows[rows[on].notna()].reset_index(drop=True)
    question = ("estimate",) if quantile is None else ("quantile", quantile)
    middle = tables.query(rows[column], *question)
    bounds = tables.query(rows[column], "bounds", *question[1:], confidence)
    ends = bounds.flatten() if pa.types.is_struct(bounds.type) else []  # All cells may be null.
    values = [each.to_numpy(zero_copy_only=False) for each in (middle, *ends)]
    ax = _axes(ax)
    series = rows.groupby(by, dropna=False, sort=False) if by else [((), rows)]
    for _, own in series if ends else ():
        key = [None if pd.isna(value) is True else value for value in (own[n].iloc[0] for n in by)]
        name = ", ".join(filter(None, [label, _literal(cell(key, item=True))]))
        _line_in_band(ax, own[on], [each[own.index] for each in values], name or None)
    name = column if quantile is None else f"{column}, {100 * quantile:g}% quantile"
    ax.set(xlabel=on, ylabel=f"{name}, in seconds" if pa.types.is_duration(middle.type) else name)
    if isinstance(usual := ax.xaxis.get_major_locator(), dates.DateLocator):
        locator = dates.AutoDateLocator(usual.tz, minticks=3, maxticks=8)  # type: ignore[no-untyped-call]
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, usual.tz))  # type: ignore[no-untyped-call]
    if quantile is None:
        ax.update_datalim([(0, 0)], updatex=False)
        ax.set_ylim(0, 1.05 * ax.dataLim.ymax or 1, auto=None)
        ax.yaxis.set_major_formatter(lambda count, _: cell(float(count)))
    if 0 < len(ax.get_legend_handles_labels()[0]) <= _MOST_COLOURS:
        ax.legend(frameon=False)
    return ax


def retention(table: Any, on: str, *, ax: Any = None) -> Any:
    """One series of `mergeable.tables.retention`: the share of each cohort in each later period.

    A cohort's size is beside its name, and a period that is not yet known is blank. In a small
    matrix each square has its share. Beneath one that is not exact are the bounds of its count, as
    shares of the same size.
    """
    rows = _computed(table)
    rows = rows if isinstance(rows, pd.DataFrame) else pa.table(rows).to_pandas()
    find_columns([on, "period", "estimate", "lower", "upper"], rows.columns)
    if rows.duplicated([on, "period"]).any():
        raise BadValueError("this picture is of one series; select the rows of one key of `by`")
    if not ((rows["period"] == 0).any() and (rows["period"] > 0).any()):
        raise BadValueError("this picture needs period 0, which is each cohort's size, and another")
    answers = rows.pivot(index=on, columns="period", values=["estimate", "lower", "upper"])
    answers = answers.astype(float).sort_index().sort_index(axis=1)
    sizes = answers["estimate"][0]
    shares, lower, upper = (
        answers[name].drop(columns=0).div(sizes, axis=0).to_numpy()
        for name in ("estimate", "lower", "upper")
    )
    periods = answers["estimate"].columns[1:]

    ax = _axes(ax)
    highest = np.nan_to_num(shares).max() or 1
    image = ax.imshow(shares, "Blues", vmin=0, vmax=highest, aspect="auto", interpolation="none")
    ax.set_facecolor("0.9")
    ax.figure.colorbar(image, ax=ax, format=ticker.PercentFormatter(1), label="share of the cohort")
    names = [
        f"{name}  ({size:,.0f})" for name, size in zip(sizes.index.astype(str), sizes, strict=True)
    ]
    for axis, labels in (ax.xaxis, periods), (ax.yaxis, names):
        stride = math.ceil(len(labels) / _MOST_LABELS)
        axis.set_ticks(range(0, len(labels), stride), labels[::stride])
    ax.set(xlabel="period", ylabel=f"{on} (size)")
    if max(shares.shape) <= _MOST_LABELS:
        _label_squares(ax, shares, lower, np.minimum(upper, 1), highest)
    return ax


def _label_squares(ax: Any, shares: Array, lower: Array, upper: Array, highest: float) -> None:
    width, height = 72 * ax.bbox.size / ax.figure.dpi / shares.shape[::-1]  # These are in points.
    size = min(width / 3.8, height / 2.4, 10)
    for place in map(tuple, np.argwhere(~np.isnan(shares))):
        text = f"{shares[place]:.0%}"
        if lower[place] < upper[place]:
            text += f"\n{100 * lower[place]:.0f}-{100 * upper[place]:.0f}"
        color = "white" if shares[place] > 0.6 * highest else "black"
        ax.text(*place[::-1], text, color=color, size=size, ha="center", va="center")


def _line_in_band(ax: Any, xs: Any, values: list[Array], label: str | None) -> None:
    """`values` are those of the line, and then the band's two ends. Durations become seconds."""
    are_durations = values[0].dtype.kind == "m"
    middle, lower, upper = (v / np.timedelta64(1, "s") if are_durations else v for v in values)
    (line,) = ax.plot(xs, middle, label=label)
    ax.fill_between(xs, lower, upper, color=line.get_color(), alpha=0.25, linewidth=0)


def _literal(text: str) -> str:
    """A legend would take dollars for a formula, and hide a label that starts with "_"."""
    return " " * text.startswith("_") + text.replace("$", r"\$")


def _computed(table: Any) -> Any:
    return table.compute() if hasattr(table, "__dask_graph__") else table


def _expected(sketch: Any, *classes: type[Sketch]) -> Any:
    sketch = unbound(sketch)
    sketch = sketch.current() if hasattr(sketch, "current") else sketch
    if not isinstance(sketch, classes):
        names = " or ".join(cls.__name__ for cls in classes)
        raise BadTypeError(f"this picture is of a {names}, not a {type(sketch).__name__}")
    return sketch.copy()  # The whole picture is then of one state.


def _axes(ax: Any) -> Any:
    if ax is None:
        ax = pyplot.subplots(layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    return ax
