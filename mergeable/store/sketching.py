"""From the rows of sources to parts of a store.

Each source has a tree of merges. A task writes its sheet out once that is large, so none holds
more keys than a few partitions have. A source that comes to several parts is then shuffled.
"""

import json
import os
import secrets
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import pyarrow as pa
import xxhash
from dask.base import is_dask_collection

from mergeable.compose.composite import unbound
from mergeable.core.errors import BadTypeError, naming
from mergeable.dask.graph import Graph
from mergeable.dask.schema import DaskInput
from mergeable.files.notes import Notes
from mergeable.files.options import Options
from mergeable.files.pieces import Files
from mergeable.ingest.arrow import from_arrow
from mergeable.jobs.describing import Schema, describe
from mergeable.jobs.inputs import FileInput, Partitions
from mergeable.jobs.parcels import Parcel
from mergeable.jobs.tables import FAN_IN, Aggregation, plan_aggregation, request_for_table
from mergeable.store import layout
from mergeable.store.definition import Definition
from mergeable.store.fitting import Sketched, Witnesses, witnesses_of
from mergeable.store.keytypes import KeyTypes
from mergeable.store.parts import Part
from mergeable.store.run import Run, Writer
from mergeable.store.snapshot import Holding
from mergeable.store.sources import Arrival
from mergeable.tables.arrow import is_text, to_array, whole
from mergeable.tables.functions import aggregate_rows
from mergeable.tables.keys import KeyColumns
from mergeable.tables.sheet import Sheet


class _Progress(NamedTuple):
    """What some partitions of a source have come to."""

    parcel: Parcel
    parts: list[Part]
    witnesses: Witnesses


@dataclass(frozen=True)
class _Steps:
    """The tasks of one source."""

    name: str | None  # Errors get this in front.
    job: Aggregation
    writer: Writer

    def read(self, batch: Any, index: int) -> _Progress:
        return _Progress(self.job.whole(batch, index), [], {})

    def merged(self, *earlier: _Progress) -> _Progress:
        progress = self._joined(earlier)
        if progress.parcel.__sizeof__() <= layout.PARTITION_BYTES // 2:
            return progress
        return self._written(progress, Parcel(progress.parcel.sheet))

    def finished(self, *earlier: _Progress) -> _Progress:
        """Only now is it known whether all of the source's records lack a field."""
        progress = self._joined(earlier)
        return self._written(progress, progress.parcel)

    def _joined(self, earlier: Sequence[_Progress]) -> _Progress:
        with self._naming():
            parcel = self.job.join([self.job.nothing(), *(each.parcel for each in earlier)])
        parts = [part for each in earlier for part in each.parts]
        return _Progress(
            parcel, parts, {k: v for each in earlier for k, v in each.witnesses.items()}
        )

    def _written(self, progress: _Progress, parcel: Parcel) -> _Progress:
        with self._naming():
            table = self.job.table([parcel])
            part = self.writer.write(table)
        rest = replace(self.job.nothing(), absent=progress.parcel.absent)
        witnesses = progress.witnesses | witnesses_of(table, self.job.plan)
        return _Progress(rest, [*progress.parts, part], witnesses)

    def _naming(self) -> AbstractContextManager[None]:
        return nullcontext() if self.name is None else naming(self.name)

    def add_to(self, graph: Graph, partitions: list[Any]) -> Any:
        level = graph.tree(self.merged, graph.each("sketch", self.read, partitions), FAN_IN)
        return graph.add(graph.name("write"), self.finished, *level)


def sketch_files(
    run: Run, arrivals: Sequence[Arrival], options: Options, known: KeyTypes, notes: Notes
) -> list[Sketched]:
    """Each file is opened alone, so one that lacks a column fails whatever comes with it."""
    definition = run.log.definition
    request = request_for_table(definition.plan, definition.by)
    pieces = [Files([each.file], options).pieces(request, notes) for each in arrivals]
    types = known
    if len(known) < len(definition.keys):
        files = FileInput(Files([each.file for each in arrivals], options))
        batches = [piece for some in pieces for piece in some]
        partitions = Partitions(batches, readers=[piece.reader for piece in batches])
        schema = describe(files, partitions, list(definition.by), definition.columns)
        types = dict(zip(definition.keys, schema.key_types, strict=True)) | known
    graph = Graph([], "store", secrets.token_hex(8))
    roots = [
        _steps(run, each.name, types, are_files=True).add_to(graph, some)
        for each, some in zip(arrivals, pieces, strict=True)
    ]
    last = graph.add(graph.name("gather"), _as_tuple, *roots)
    run.has_written = True
    results = run.compute(graph.result(last))
    return _finished(run, [(each.name, each.stamp) for each in arrivals], results, types)


class Batch:
    """The data that `put` was given. Rows in memory are read once, since they may be a stream."""

    def __init__(self, run: Run, name: str, data: Any, options: Mapping[str, Any]) -> None:
        self._run = run
        self.name = name
        self.stamp = json.dumps({"put": secrets.token_hex(8)})
        self._data = data
        self._options = options

    def sketch(self, known: KeyTypes) -> Sketched:
        self._run.has_written = True
        sketch = self._on_dask if is_for_dask(self._data) else self._in_memory
        with naming(self.name):
            progress, types = sketch(known)
        return _finished(self._run, [(self.name, self.stamp)], [progress], types)[0]

    def _on_dask(self, known: KeyTypes) -> tuple[_Progress, KeyTypes]:
        definition = self._run.log.definition
        data = DaskInput(self._data, self._options)
        job, parts = plan_aggregation(data, definition.plan, list(definition.by))
        types = dict(zip(definition.keys, job.schema.key_types, strict=True)) | known
        graph = Graph(parts.batches, "store", secrets.token_hex(8))
        steps = _steps(self._run, self.name, types, are_files=bool(parts.readers))
        last = replace(steps, name=None).add_to(graph, graph.partitions)
        return self._run.compute(graph.result(last)), types

    def _in_memory(self, known: KeyTypes) -> tuple[_Progress, KeyTypes]:
        table = self._table
        for key, kind in known.items():
            if table[key].type != kind:
                keys = to_array(from_arrow(whole(table[key])).keys(), kind, f"the key {key!r}")
                table = table.set_column(table.column_names.index(key), key, keys)
        definition = self._run.log.definition
        types = {key: table[key].type for key in definition.keys}
        parts = [self._run.writer.write(table)]
        return _Progress(
            Parcel(Sheet.empty([])), parts, witnesses_of(table, definition.plan)
        ), types

    @cached_property
    def _table(self) -> pa.Table:
        if self._options:
            raise BadTypeError(
                f"unknown argument {next(iter(self._options))!r}; such options are for files"
            )
        definition = self._run.log.definition
        return aggregate_rows(self._data, _plan_for(definition, self.name), list(definition.by))


def are_paths(data: Any) -> bool:
    parts = data if isinstance(data, list | tuple) else [data]
    return bool(parts) and all(isinstance(part, str | os.PathLike) for part in parts)


def is_for_dask(data: Any) -> bool:
    first = data[0] if isinstance(data, list | tuple) and data else data
    return is_dask_collection(first) or type(first).__name__ == "Future" or are_paths(data)


def _plan_for(definition: Definition, source: str) -> Any:
    """Samples merge only if their random streams differ, so each source has its own."""
    return definition.plan._child(xxhash.xxh3_64_intdigest(source.encode()))


def _steps(run: Run, name: str, types: KeyTypes, are_files: bool) -> _Steps:
    definition = run.log.definition
    as_text = [key for key in definition.by if are_files and is_text(types[str(key)])]
    schema = Schema(
        KeyColumns(definition.by, tuple(as_text)),
        tuple(types[key] for key in definition.keys),
        tuple(unbound(definition.plan)),
    )
    return _Steps(name, Aggregation(schema, _plan_for(definition, name), sources=0), run.writer)


def _as_tuple(*results: _Progress) -> tuple[_Progress, ...]:
    return results


def _finished(
    run: Run, sources: list[tuple[str, str]], results: Sequence[_Progress], types: KeyTypes
) -> list[Sketched]:
    """The sources, given by name and stamp, once no key is in two parts of any."""
    several = [result for result in results if len(result.parts) > 1]
    groups = [[(part,) for part in result.parts] for result in several]
    merged = iter(run.merged(groups, types))
    sketched = []
    for (name, stamp), result in zip(sources, results, strict=True):
        parts = next(merged) if len(result.parts) > 1 else tuple(result.parts)
        own = {key: types[key] for key in types if any(part.has_values(key) for part in parts)}
        sketched.append(Sketched(Holding(name, stamp, parts), own, result.witnesses))
    return sketched
