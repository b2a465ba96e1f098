"""Sketch tables: ordinary tables with key columns, and columns of cells that each hold a sketch.

Each function takes pandas, Polars, Arrow or DuckDB data, and returns Arrow. A cell stands alone:
`mergeable.deserialize` opens it, and what `serialize` gives is a cell too.

>>> import mergeable as mg
>>> visits = {"day": [1, 1, 2], "page": ["/", "/help", "/"], "user": ["ann", "bo", "ann"]}
>>> cube = aggregate(visits, mg.Bundle(users=mg.KMV().on("user")), by=["day", "page"])
>>> query(rollup(cube, by="day")["users"], "estimate").to_pylist()
[2.0, 1.0]
"""

from mergeable.tables.cohorts import funnel, retention
from mergeable.tables.functions import aggregate, combine, export_cells, import_cells, query, rollup
from mergeable.tables.grouping import grouping_sets
from mergeable.tables.otlp import read_otlp
from mergeable.tables.windows import rolling

__all__ = [
    "aggregate",
    "combine",
    "export_cells",
    "funnel",
    "grouping_sets",
    "import_cells",
    "query",
    "read_otlp",
    "retention",
    "rolling",
    "rollup",
]
