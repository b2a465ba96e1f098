"""A profile as one HTML page, with no scripts and nothing to fetch."""

import math
import os
from importlib import resources
from typing import Any

import jinja2
import numpy as np

from mergeable.cli.summary import label_of, standing_out
from mergeable.compose.bundle import Bundle
from mergeable.core.display import cell
from mergeable.core.storage import hide_secrets

_BINS = 30


def render(paths: list[str], profile: dict[str, Any], sketches: Bundle) -> bytes:
    names = [os.path.basename(hide_secrets(path).rstrip("/")) for path in paths]
    title = ", ".join(names if len(names) <= 3 else [*names[:3], "..."])
    source = resources.files(__package__).joinpath("profile.html").read_text("utf-8")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    template = environment.from_string(source)
    columns = [
        column
        | {"top": standing_out(column, 8, 34)}
        | {"bars": _bars(sketches[column["name"]]["quantiles"]) if "quantiles" in column else []}
        for column in profile["columns"]
    ]
    return template.render(
        title=title, rows=profile["rows"], columns=columns, cell=cell, label_of=label_of
    ).encode(errors="backslashreplace")


def _bars(kll: Any) -> list[dict[str, Any]]:
    """A histogram from the 1st to the 99th percentile, so that outliers do not flatten it."""
    low, high = kll.quantile(0.01), kll.quantile(0.99)
    if not isinstance(low, int | float):
        counts, edges = kll.histogram(_BINS)
        edges = edges.astype("M8[s]") if edges.dtype.kind == "M" else edges
    elif not math.isfinite(high - low) or low == high:
        return []
    elif float(low).is_integer() and float(high).is_integer() and abs(high) + abs(low) < 2**52:
        step = math.ceil((high - low + 1) / _BINS)  # Each bin has as many whole numbers.
        counts, edges = kll.histogram(np.arange(low, high + step + 1, step) - 0.5)
        edges = np.append(edges[:-1] + 0.5, edges[-1] - 0.5)
    else:
        counts, edges = kll.histogram(np.linspace(low, high, _BINS + 1))
    tallest = max(counts.max(), 1)
    return [
        {"height": count / tallest, "count": count, "start": start, "stop": stop}
        for count, start, stop in zip(counts, edges, edges[1:], strict=False)
    ]
