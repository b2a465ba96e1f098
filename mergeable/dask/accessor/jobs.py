"""Each accessor call as a job: sketch a partition, merge some, and label the answer."""

from abc import ABC, abstractmethod
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.dataframe.dispatch import concat

from mergeable.compose.bundle import Bundle
from mergeable.compose.composite import unbound
from mergeable.compose.grouped import Grouped
from mergeable.compose.groups.keying import group_keys
from mergeable.core.arrays import Array, ranges
from mergeable.core.errors import SketchError, naming
from mergeable.dask.accessor.labels import (
    Groups,
    common_dtype,
    label_dtype,
    labelled_groups,
    levels_of,
    with_level,
)
from mergeable.dask.accessor.selection import Layout
from mergeable.dask.graph import Graph
from mergeable.distinct.hyperloglog import HyperLogLog
from mergeable.engine.keytable import KeyTable
from mergeable.engine.runs import Runs
from mergeable.ingest.batches import Batch, query_column
from mergeable.ingest.containers import open_source
from mergeable.jobs.sketching import fan_in
from mergeable.jobs.transit import InTransit
from mergeable.protocol.groupable import flat_of
from mergeable.protocol.sketch import Sketch, merge
from mergeable.protocol.updating import block_for

_ROW_BITS = 40  # A row's id is its partition's number, and then so many bits of its position.
# By key, up to so many rows in memory are sorted into runs all at once. Then each group's sketch
# can be made, read and dropped in turn, which is quicker than holding them all.
_MOST_AT_ONCE = 2**23


@dataclass
class Part(InTransit):
    """What is known of some partitions."""

    dtypes: dict[Any, Any]  # These come from the data, since dask's description may be wrong.
    unfit: set[int] = field(default_factory=set)  # These columns hold no quantities after all.
    rows: Any = None  # A sample keeps its rows here, in the order of their ids.
    ids: Any = None

    def __sizeof__(self) -> int:
        rows = 0 if self.rows is None else int(self.rows.memory_usage().sum())
        return super().__sizeof__() + rows


@dataclass(frozen=True)
class Job(ABC):
    layout: Layout
    sketch: Sketch

    def run(self, frame: Any) -> Any:
        # The plan is made once, so that a retried task draws the same numbers.
        plan = self._plan(self._by())
        if not isinstance(frame, dd.DataFrame):
            return self._finish(self._fold(frame, None, plan))
        graph = Graph(frame.to_delayed(), type(self.sketch).__name__.lower(), self, plan)
        parts = graph.each("sketch", self._fold, graph.partitions, plan)
        level = graph.tree(self._merge, parts, fan_in(plan))
        total = graph.add(graph.name("merge"), self._merge, *level)
        return graph.result(graph.add(graph.name("answer"), self._finish, total))

    def _by(self) -> list[str] | None:
        return [f"by[{i}]" for i in range(len(self.layout.keys))] or None

    def _keys(self, frame: Any) -> dict[str, Any]:
        """Each field of the rows' keys, by its name in `_by`."""
        return {f"by[{i}]": key.of(frame) for i, key in enumerate(self.layout.keys)}

    def _divided(self, frame: Any) -> tuple[Runs, Groups]:
        """All rows of a pandas frame by their keys, for a job that needs no `Grouped`."""
        keys = self._keys(frame)
        table = KeyTable()
        runs = table.runs_of(group_keys(query_column(keys)[0]))
        dtypes = [label_dtype(key.dtype, self.layout) for key in keys.values()]
        return runs, labelled_groups(table.keys(), dtypes, self.layout)

    def _fold(self, frame: Any, index: int | None, plan: Sketch) -> Part:
        with nullcontext() if index is None else naming(f"partition {index}"):
            table = self._columns(frame, index or 0)
            table |= self._keys(frame)
            plan = plan if index is None else plan._child(index)
            dtypes = {name: label_dtype(each.dtype, self.layout) for name, each in table.items()}
            return Part(unbound(plan.update(table)), dtypes)

    def _merge(self, *parts: Part) -> Part:
        if len(parts) == 1:
            return parts[0]
        filled = [part for part in parts if part.sketch._holds_data()] or parts
        dtypes = {
            name: reduce(common_dtype, [part.dtypes[name] for part in filled])
            for name in parts[0].dtypes
        }
        unfit = {place for part in parts for place in part.unfit}
        return Part(merge(part.sketch for part in parts), dtypes, unfit)

    def _finish(self, part: Part) -> Any:
        groups = None
        if self.layout.keys:
            dtypes = [part.dtypes[f"by[{i}]"] for i in range(len(self.layout.keys))]
            groups = labelled_groups(part.sketch._keyed.table.keys(), dtypes, self.layout)
        return self._present(part, groups)

    def _columns(self, frame: Any, index: int) -> dict[str, Any]:
        """What the plan reads of a partition, by name."""
        places = zip(self._names(), self.layout.values, strict=True)
        return {name: frame.iloc[:, place] for name, place in places}

    def _names(self) -> list[str]:
        labels = list(self.layout.labels)
        plain = all(isinstance(label, str) and "." not in label for label in labels)
        usable = plain and len(set(labels)) == len(labels)
        return labels if usable else [f"#{place}" for place in range(len(labels))]

    def _plan(self, by: list[str] | None) -> Sketch:
        return Bundle(**{name: self.sketch.on(name) for name in self._names()}).on(by=by)

    @abstractmethod
    def _present(self, part: Part, groups: Groups | None) -> Any: ...

    def _by_column(self, columns: list[Any], index: Any, places: Any = slice(None)) -> Any:
        labels = self.layout.labels[places]
        if self.layout.single:
            return columns[0].set_axis(index).rename(labels[0])
        return pd.concat(columns, axis=1).set_axis(index).set_axis(labels, axis=1)


def ask(sketch: Any, name: str, *arguments: Any) -> Any:
    """An answer for every group, or for a lone sketch as one group."""
    if isinstance(sketch, Grouped):
        return sketch._keyed.groups.answer(name, *arguments)
    member, _, query = name.rpartition(".")
    return getattr(flat_of(sketch[member] if member else sketch), query)(*arguments)


class Distinct(Job):
    sketch: HyperLogLog

    def run(self, frame: Any) -> Any:
        if self.layout.keys and isinstance(frame, pd.DataFrame) and 0 < len(frame) <= _MOST_AT_ONCE:
            with suppress(SketchError):  # The general way then reports it, with the column's name.
                runs, groups = self._divided(frame)
                columns = self._columns(frame, 0).values()
                return self._labelled([self._estimates(each, runs) for each in columns], groups)
        return super().run(frame)

    def _estimates(self, values: Any, runs: Runs) -> Array:
        """Each group's estimate, given all its rows."""
        estimates = np.zeros(len(runs))
        block = block_for(self.sketch, Batch(open_source(values).read(len(values))))
        if block is not None:
            used = runs if block.kept is None else runs.keep(block.kept)
            estimates[used.groups] = flat_of(self.sketch).estimate_runs(used, block)
        return estimates

    def _present(self, part: Part, groups: Groups | None) -> Any:
        estimates = [ask(part.sketch, f"{name}.estimate") for name in self._names()]
        return self._labelled(estimates, groups)

    def _labelled(self, estimates: list[Array], groups: Groups | None) -> Any:
        counts = [np.rint(each).astype(np.int64) for each in estimates]
        if groups is not None:
            columns = [pd.Series(np.append(each, 0)[groups.numbers]) for each in counts]
            return self._by_column(columns, groups.index)
        if self.layout.single:
            return counts[0].item()
        return pd.Series(np.concatenate(counts), self.layout.labels)


@dataclass(frozen=True)
class Top(Job):
    n: int

    def _plan(self, by: list[str] | None) -> Sketch:
        return self.sketch.on(self._names(), by=by)

    def _present(self, part: Part, groups: Groups | None) -> Any:
        bounds, items, estimates, lower, upper = ask(part.sketch, "top", self.n)
        places, rows = _listed(bounds, groups)
        levels = levels_of(items.take(rows), [part.dtypes[name] for name in self._names()])
        outer = None if groups is None else groups.index
        columns = {"estimate": estimates[rows], "lower": lower[rows], "upper": upper[rows]}
        return pd.DataFrame(columns, with_level(outer, places, levels, list(self.layout.labels)))


class Sample(Job):
    """The reservoirs hold only ids. The rows travel beside them, and so keep their dtypes."""

    def _columns(self, frame: Any, index: int) -> dict[str, Any]:
        table = {"row": np.arange(len(frame)) + (index << _ROW_BITS)}
        if self.layout.weights is not None:
            table["weights"] = self.layout.weights.of(frame)
        return table

    def _plan(self, by: list[str] | None) -> Sketch:
        weights = None if self.layout.weights is None else "weights"
        return self.sketch.on("row", weights=weights, by=by)

    def _fold(self, frame: Any, index: int | None, plan: Sketch) -> Part:
        part = super()._fold(frame, index, plan)
        rows = frame.iloc[:, : len(self.layout.values)]
        if index is None:
            part.rows = rows
        else:
            part.ids = np.sort(_ids(part.sketch)[1])
            part.rows = rows.take(part.ids - (index << _ROW_BITS))
        return part

    def _merge(self, *parts: Part) -> Part:
        part = super()._merge(*parts)
        if len(parts) > 1:
            ids = np.concatenate([each.ids for each in parts])
            part.ids = np.sort(_ids(part.sketch)[1])
            filled = [each.rows for each in parts if len(each.rows)]
            rows = concat(filled or [parts[0].rows], uniform=True)
            part.rows = rows.take(np.searchsorted(ids, part.ids))
        return part

    def _present(self, part: Part, groups: Groups | None) -> Any:
        bounds, ids = _ids(part.sketch)
        ids = ids[_listed(bounds, groups)[1]]
        rows = part.rows.take(ids if part.ids is None else np.searchsorted(part.ids, ids))
        if self.layout.is_series:
            return rows.iloc[:, 0].rename(self.layout.labels[0])
        return rows.set_axis(self.layout.labels, axis=1)


def _ids(sketch: Any) -> tuple[Array, Array]:
    samples = ask(sketch, "sample")
    return samples.bounds, np.array(samples.to_list(), np.int64)


def _listed(bounds: Array, groups: Groups | None) -> tuple[Array, Array]:
    """For lists that lie end to end: in the groups' order, each entry's group and its position."""
    numbers = np.zeros(1, np.int64) if groups is None else groups.numbers
    sizes = np.append(np.diff(bounds), 0)[numbers]
    return np.arange(len(numbers)).repeat(sizes), ranges(bounds[numbers], sizes)
