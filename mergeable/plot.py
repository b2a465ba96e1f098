"""Pictures of sketches, with their error. Needs matplotlib, which the `plot` extra installs.

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

from typing import Any

import numpy as np

from mergeable.compose.composite import unbound
from mergeable.core.display import cell
from mergeable.core.errors import BadTypeError
from mergeable.frequency.misragries import MisraGries
from mergeable.graphs.forest import SpanningForest, component_sizes
from mergeable.protocol.sketch import Sketch
from mergeable.quantiles.ddsketch import DDSketch
from mergeable.quantiles.kll import KLL

try:
    from matplotlib import pyplot, ticker
except ImportError as error:
    raise ImportError("mergeable.plot needs matplotlib: pip install matplotlib") from error

__all__ = ["components", "quantiles", "top"]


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
    values = sketch.quantile(qs), *sketch.bounds(qs, confidence)
    durations = values[0].dtype.kind == "m"
    middle, lower, upper = (each / np.timedelta64(1, "s") if durations else each for each in values)
    (line,) = ax.plot(qs, middle, label=label)
    ax.fill_between(qs, lower, upper, color=line.get_color(), alpha=0.25, linewidth=0)
    ax.set(xlabel="quantile", ylabel="seconds" if durations else "value")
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
