"""Rows for a store, and the cells that its table should then have."""

import numpy as np
import pandas as pd
import pyarrow as pa

import mergeable as mg

# Both have the same bytes for any order of merges, and count each row.
PLAN = mg.Bundle(users=mg.KMV(64).on("user"), ms=mg.DDSketch().on("ms"))
BY = ["day", "country"]


def visits(day, seed=0, size=60):
    """Most rows are of one day, and a few came late."""
    random = np.random.default_rng([day, seed])
    return pd.DataFrame(
        {
            "day": day - (np.arange(size) % 10 == 0),
            "country": pd.array(random.choice(["de", "fr", None], size), "string"),
            "user": random.integers(0, 500, size),
            "ms": random.integers(1, 900, size),
        }
    )


def write(path, rows):
    path.parent.mkdir(exist_ok=True)
    rows.to_parquet(path)
    return rows


def cells(table, by=BY):
    """Each key's cells. No key may be there twice."""
    if not isinstance(table, pa.Table):
        table = pa.Table.from_pandas(table.compute(), preserve_index=False)
    rows = table.to_pylist()
    found = {tuple(row.pop(name) for name in by): row for row in rows}
    assert len(found) == len(rows)
    return found


def cells_of(*frames, by=BY):
    return cells(mg.tables.aggregate(pd.concat(frames), PLAN, by), by) if frames else {}


def files_in(folder):
    return {path for path in folder.rglob("*") if path.is_file()}
