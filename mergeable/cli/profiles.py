"""`mergeable profile`: choosing the sketches for each column, and reading their answers."""

from dataclasses import replace
from typing import Any

import numpy as np

from mergeable._catalog import KLL, Bundle, HyperLogLog, MisraGries, Sketch
from mergeable.core.display import cell
from mergeable.core.errors import BadValueError, SketchError, naming
from mergeable.core.interval import estimated
from mergeable.dask.files import Files
from mergeable.files import parsing
from mergeable.files.opening import log, open_files
from mergeable.files.reader import Piece, Request
from mergeable.ingest.columns import Column
from mergeable.ingest.ordinals import as_ordinals

_QUANTILES = (0, 0.01, 0.25, 0.5, 0.75, 0.99, 1)


def plan_profile(files: Files) -> tuple[Bundle, Request]:
    """Sketches for the columns of the first file, chosen by looking at its first rows."""
    request = Request(whole_rows=True, least_width=1)
    log.disabled = True  # the pass itself gives the notes
    try:
        reader = next(
            (r for f in files.files for r in open_files([f], files.options, request)), None
        )
    finally:
        log.disabled = False
    if reader is None:
        raise BadValueError("the files are empty")
    labels, only, members = reader.labels, {}, {}
    samples = {}
    for pattern in (parsing.TIME, parsing.NUMBER):
        reader.choose(replace(request, columns=labels, only=dict.fromkeys(labels, pattern)))
        with naming(reader.file.name):
            samples[pattern] = Piece(reader).open().read(1)
    for label in labels:
        fields = {
            pattern: rows.select([label]).fields[0]
            for pattern, rows in samples.items()
            if len(rows)
        }
        if not all(map(_has_identity, fields.values())):
            log.warning("column %r is left out: its values are lists or the like", label)
            continue
        sketches: dict[str, Sketch] = {
            "distinct": HyperLogLog().on(label),
            "top": MisraGries().on(label),
        }
        for pattern, field in fields.items():
            if _is_ordered(field):
                only[label], sketches["quantiles"] = pattern, KLL().on(label)
        members[str(label + 1) if isinstance(label, int) else label] = Bundle(**sketches)
    plan = Bundle(**members)
    return plan, Request(plan._fields(), only=only)


def read_profile(result: Bundle) -> dict[str, Any]:
    return {
        "rows": result.n,
        "columns": [_column(name, sketches) for name, sketches in result.items()],
    }


def likely_nulls(result: Bundle) -> list[str]:
    """Cells that were counted as values but look like marks of a gap."""
    marks = parsing.GAPS[1:]
    counts = np.sum([sketches["top"].estimate(marks) for sketches in result.values()], axis=0)
    return [mark for mark, count in zip(marks, counts, strict=True) if count]


def as_table(profile: dict[str, Any]) -> dict[str, Any]:
    """The profile cut down to a row for each column, and a row for each column's quantiles."""
    overview, spread = [], []
    for column in profile["columns"]:
        top = ", ".join(
            f"{cell(h['item'], item=True):.30} ({h['estimate']:,}{_plus(h)})"
            for h in column["top"][:3]
        )
        distinct = round(column["distinct"]["estimate"])
        overview.append(
            {
                "column": column["name"],
                "nulls": column["nulls"],
                "distinct": distinct,
                "top": top or "-",
            }
        )
        if column.get("quantiles"):
            values = {label_of(row["q"]): row["estimate"] for row in column["quantiles"]}
            spread.append(
                {"column": column["name"]}
                | values
                | ({"other cells": column["others"]} if column["others"] else {})
            )
    return {"rows": profile["rows"], "columns": overview, "quantiles": spread}


def label_of(q: float) -> str:
    return {0: "min", 0.5: "median", 1: "max"}.get(q, f"{q:.0%}")


def _column(name: str, sketches: Bundle) -> dict[str, Any]:
    distinct, top = sketches["distinct"], sketches["top"]
    column = {"name": name, "n": distinct.n, "nulls": distinct.nulls, **distinct._summary()}
    column["top"] = top._summary()["top"]
    if "quantiles" in sketches and (kll := sketches["quantiles"]).n:
        column["others"] = distinct.n - kll.n  # cells that are not null, and not numbers or times
        column["quantiles"] = [
            {"q": q} | estimated(kll.quantile(q), kll.bounds(q)) for q in _QUANTILES
        ]
    return column


def _has_identity(field: Column) -> bool:
    try:
        field.keys()
    except SketchError:
        return False
    return True


def _is_ordered(field: Column) -> bool:
    """Whether a column holds numbers or times, apart from gaps and a few strays."""
    try:
        quantities = field.quantities()
        missing = quantities.missing()
        rows = np.arange(len(field)) if missing is None else np.flatnonzero(~missing)
        as_ordinals(quantities.take(rows))
    except SketchError:
        return False
    cells = field.values_at(np.arange(len(field))[:: len(field) // 2000 + 1])
    filled = np.mean([cell is not None and cell not in parsing.GAPS for cell in cells])
    return bool(len(rows) >= 0.9 * filled * len(field))


def _plus(hitter: dict[str, Any]) -> str:
    return "+" if hitter["upper"] > hitter["lower"] else ""
