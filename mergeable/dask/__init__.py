"""Sketches over dask collections: one small sketch for each partition, merged in a tree.

Importing this module also gives pandas and dask Series and DataFrames the `.sketch` accessor.
"""

from mergeable.dask import accessor as _accessor  # noqa: F401
from mergeable.dask.cohorts import funnel, retention
from mergeable.dask.components import connected_components
from mergeable.dask.groupby import aggregation
from mergeable.dask.matching import maximal_matching
from mergeable.dask.recounting import exact_heavy_hitters, moment
from mergeable.dask.reduction import sketch
from mergeable.dask.series import rolling
from mergeable.dask.tables import aggregate, grouping_sets, rollup

__all__ = [
    "aggregate",
    "aggregation",
    "connected_components",
    "exact_heavy_hitters",
    "funnel",
    "grouping_sets",
    "maximal_matching",
    "moment",
    "retention",
    "rolling",
    "rollup",
    "sketch",
]
