"""Every route from rows to answers by key gives the same keys, key types and answers.

The tables are so small that each sketch is exact, so the answers are those of pandas.
"""

import sys
import tempfile
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from itertools import pairwise
from pathlib import Path
from unittest import mock
from uuid import UUID

import dask
import dask.dataframe as dd
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import Phase, given, note, settings
from hypothesis import strategies as st

import mergeable as mg
from mergeable import tables
from mergeable.cli import main
from mergeable.dask import aggregate, rollup

pytestmark = pytest.mark.filterwarnings("ignore::mergeable.ClockWarning")

KEYS = {
    pa.int8(): [0, 1, -7],
    pa.int64(): [5, 2**53, 2**53 + 1],
    pa.uint64(): [1, 2**64 - 1],
    pa.float64(): [1.0, 0.5, float("inf")],
    pa.bool_(): [True, False],
    pa.string(): ["1", "1.0", "2.0", "007", "", "NA", "é"],
    pa.large_string(): ["1", "2", "1e3"],
    pa.binary(): [b"1", b"", b"\xff"],
    pa.date32(): [date(1969, 12, 31), date(2024, 2, 29)],
    pa.timestamp("us"): [datetime(2024, 1, 1), datetime(1900, 1, 1, 0, 0, 0, 1)],
    pa.timestamp("ms", "Asia/Kolkata"): [datetime(2024, 1, d, tzinfo=UTC) for d in (1, 2)],
    pa.duration("us"): [timedelta(0), timedelta(days=-1)],
    pa.decimal128(9, 2): [Decimal("1.00"), Decimal("0.10")],
    pa.uuid(): [UUID(int=1), UUID(int=2**127)],
}


@dataclass
class Member:
    """A sketch, its spec for the command, a query, and pandas' answer for one group of a table."""

    sketch: mg.Sketch
    spec: str
    query: tuple
    exact: object


def in_window(group, table):
    return group["u"][group["t"] > table["t"].max() - 60].nunique()


def decayed_total(group, table):
    now = table["t"][table["u"].notna()].max()
    return (0.5 ** ((now - group["t"][group["u"].notna()]) / 100)).sum()


def median(group, _):
    return group["x"].quantile(0.5, "lower") if group["x"].count() else None


MEMBERS = {
    "kmv": Member(mg.KMV().on("u"), "kmv(u)", ("estimate",), lambda g, _: g["u"].nunique()),
    "tuples": Member(
        mg.TupleSketch(mode="max").on("u", weights="t"),
        "tuple-sketch(u,weights=t,mode=max)",
        ("total",),
        lambda g, _: g.groupby("u")["t"].max().sum(),
    ),
    "hll": Member(mg.HyperLogLog().on("u"), "hll(u)", ("nulls",), lambda g, _: g["u"].isna().sum()),
    "kll": Member(mg.KLL().on("x"), "kll(x)", ("quantile", 0.5), median),
    "dd": Member(mg.DDSketch().on("x"), "dd-sketch(x)", ("n",), lambda g, _: g["x"].count()),
    "sum": Member(mg.Moments().on("x"), "moments(x)", ("sum",), lambda g, _: g["x"].sum()),
    "top": Member(
        mg.MisraGries().on("u"), "misra-gries(u)", ("estimate", 1), lambda g, _: (g["u"] == 1).sum()
    ),
    "counts": Member(
        mg.CountMin().on("u", weights="t"),
        "count-min(u,weights=t)",
        ("estimate", 2),
        lambda g, _: g["t"][g["u"] == 2].sum(),
    ),
    "tags": Member(
        mg.KMV().on("tags", explode=True),
        "kmv(tags,explode=true)",
        ("estimate",),
        lambda g, _: g["tags"].explode().nunique(),
    ),
    "window": Member(
        mg.Windowed(mg.KMV(), 60, 10).on("u", at="t"),
        "windowed(kmv(u),window=60,step=10,at=t)",
        ("current.estimate",),
        in_window,
    ),
    "decay": Member(
        mg.Decayed(mg.MisraGries(), 100).on("u", at="t"),
        "decayed(misra-gries(u),half_life=100,at=t)",
        ("total",),
        decayed_total,
    ),
    # This sketch depends on the order of the rows, so dask sends rows in place of sketches.
    "order": Member(mg.Inversions().on("t"), "inversions(t)", ("n",), lambda g, _: g["t"].count()),
}


@dataclass
class Job:
    table: pa.Table
    by: list
    names: list
    cuts: list

    @property
    def plan(self):
        return mg.Bundle(**{name: MEMBERS[name].sketch for name in self.names})

    @property
    def parts(self):
        return [self.table[a:b] for a, b in pairwise([0, *self.cuts, len(self.table)])]

    def frame(self):
        frames = [part.to_pandas(types_mapper=pd.ArrowDtype) for part in self.parts]
        return dd.from_map(pd.DataFrame.copy, frames, meta=frames[0][:0])

    def files(self, folder, parts=None):
        folder.mkdir()
        for index, part in enumerate(parts or self.parts):
            pq.write_table(part, folder / f"{index}.parquet")
        return str(folder)


@st.composite
def jobs(draw):
    size = draw(st.integers(0, 14))

    def column(values, kind):
        cells = draw(st.lists(st.sampled_from([*values, None]), min_size=size, max_size=size))
        return pa.array(cells, kind)

    kinds = draw(st.lists(st.sampled_from(list(KEYS)), min_size=1, max_size=2))
    keys = {f"k{place}": column(KEYS[kind], kind) for place, kind in enumerate(kinds)}
    values = {
        "u": column([1, 2, 3, 4], pa.int64()),
        "x": column([-1.5, 0.0, 2.0, 1e9], pa.float64()),
        "t": column([10, 20, 70, 1000, 1010], pa.int64()),
        "tags": column([[], ["a"], ["a", "b"], ["c", None]], pa.list_(pa.string())),
    }
    names = draw(st.lists(st.sampled_from(list(MEMBERS)), min_size=1, max_size=3, unique=True))
    cuts = sorted(draw(st.lists(st.integers(0, size), max_size=4)))
    return Job(pa.table(keys | values), list(keys), names, cuts)


def keys_of(table, by):
    return list(zip(*(table[name].to_pylist() for name in by), strict=True))


def plain(answer):
    return None if pd.isna(answer) else round(float(answer), 9)


def by_pandas(job):
    frame, keys = job.table.drop(job.by).to_pandas(), keys_of(job.table, job.by)
    groups = {key: frame[[own == key for own in keys]] for key in keys}
    return {
        key: [plain(MEMBERS[name].exact(group, frame)) for name in job.names]
        for key, group in groups.items()
    }


def by_grouped(job):
    template = job.plan.on(by=job.by)
    grouped = mg.merge(template.empty().update(part) for part in job.parts)
    return {
        key if len(job.by) > 1 else (key,): [
            plain(tables.query(bundle[name], *MEMBERS[name].query)[0].as_py()) for name in job.names
        ]
        for key, bundle in grouped.items()
    }


def answered(job, cube):
    """A sketch table with answers in place of its cells."""
    if isinstance(cube, dd.DataFrame):
        cube, promised = cube.compute(), cube.dtypes
        assert cube.dtypes.equals(promised)
        cube = pa.Table.from_pandas(cube, preserve_index=False)
    answers = {name: tables.query(cube[name], *MEMBERS[name].query) for name in job.names}
    return pa.table({name: cube[name] for name in job.by} | answers)


def command(*words):
    with mock.patch.object(sys, "argv", ["mergeable", *words]), pytest.raises(SystemExit) as stop:
        main()
    assert not stop.value.code


def by_the_command(job, rows, folder):
    by = [word for name in job.by for word in ("--by", name)]
    specs = [word for name in job.names for word in ("-s", f"{name}={MEMBERS[name].spec}")]
    fine, coarse, out = (str(folder / name) for name in ("fine", "coarse", "answers.parquet"))
    command("aggregate", rows, *by, "--by", "u", *specs, "--split-out", "3", "-o", fine)
    command("rollup", fine, *by, "-o", coarse)
    questions = []
    for name in job.names:
        query, *arguments = MEMBERS[name].query
        questions += ["-q", f"{name}={name}.{query}({', '.join(map(repr, arguments))})"]
    command("answer", coarse, *questions, "-o", out)
    return pq.read_table(out)


def routes(job, folder):
    """The name of each route that makes a table, and the answers from that table."""
    plan, by = job.plan, job.by
    yield "in memory", answered(job, tables.aggregate(job.table, plan, by))
    stream = pa.RecordBatchReader.from_batches(job.table.schema, job.table.to_batches(3))
    yield "a stream", answered(job, tables.aggregate(stream, plan, by))
    for split_out in (1, 2, 8):
        cube = aggregate(job.frame(), plan, by, 2, split_out=split_out)
        yield f"split_out={split_out}", answered(job, cube)
    cube.to_parquet(folder / "cube")
    yield "stored by dask", answered(job, rollup(str(folder / "cube"), by))
    batches = [dask.delayed(part, traverse=False) for part in job.parts]
    yield "delayed batches", answered(job, aggregate(batches, plan, by, split_out=3))
    rows = job.files(folder / "rows")
    yield "by path", answered(job, aggregate(rows, plan, by, split_out=3))
    cubes = [tables.aggregate(part, plan, by) for part in job.parts]
    yield "rolled up in memory", answered(job, tables.rollup(pa.concat_tables(cubes), by))
    stored = job.files(folder / "cubes", cubes)
    yield "rolled up by path", answered(job, rollup(stored, by, split_out=3))
    yield "the command", by_the_command(job, rows, folder)


@settings(max_examples=40, phases=[Phase.generate])  # Shrinking one failure takes many minutes.
@given(jobs())
def test_all_routes_agree(job):
    exact = by_pandas(job)
    assert by_grouped(job) == exact
    with tempfile.TemporaryDirectory() as folder, dask.config.set(scheduler="sync"):
        for route, table in routes(job, Path(folder)):
            note(f"Checking the route {route!r}.")
            answers = zip(*(map(plain, table[n].to_pylist()) for n in job.names), strict=True)
            assert len(table) == len(exact)
            found = dict(zip(keys_of(table, job.by), map(list, answers), strict=True))
            assert found == exact
            assert table.select(job.by).schema.types == job.table.select(job.by).schema.types
