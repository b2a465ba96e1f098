"""The commands that change or describe a store, and a store as the input of the others."""

import os
from dataclasses import replace
from typing import Any

import pyarrow as pa

from mergeable.cli import stored
from mergeable.cli.inputs import TableInput
from mergeable.cli.jobs import Runner, reading_options
from mergeable.cli.output import emit, notes_afterwards
from mergeable.cli.specs import parse_plan
from mergeable.cli.work import Work
from mergeable.core import checks
from mergeable.core.errors import BadValueError, NoFileError
from mergeable.core.storage import is_url
from mergeable.ingest.names import find_columns
from mergeable.protocol.storing import deserialize
from mergeable.store import changing, compaction, vacuuming
from mergeable.store.definition import Definition
from mergeable.store.folder import Folder
from mergeable.store.log import Log
from mergeable.store.snapshot import table_schema


@notes_afterwards()
def refresh(
    location: str,
    paths: list[str],
    specs: list[str],
    by: list[str],
    as_json: bool,
    flags: dict[str, Any],
) -> None:
    runner = Runner(flags)
    options = reading_options(flags)
    folder = Folder.at(location)
    if specs:
        log = Log(folder, Definition.of(parse_plan(specs), by, options))
    else:
        try:
            log = Log(folder)
        except NoFileError as error:
            raise NoFileError(f"{error}; to make one, give -s and --by") from None
        if by:
            log.definition.require_same(replace(log.definition, by=tuple(by)))
    with runner.with_dask_if_needed() as compute:
        changes = changing.refresh(log, paths, options, compute)
    _report(log, changes._asdict(), as_json)


@notes_afterwards()
def forget(location: str, names: list[str], as_json: bool, flags: dict[str, Any]) -> None:
    log = Log(Folder.at(location))
    with Runner(flags, "merging").with_dask() as compute:
        forgotten = changing.forget(log, names, compute)
    _report(log, {"forgotten": forgotten}, as_json)


def _report(log: Log, sources: dict[str, list[str]], as_json: bool) -> None:
    emit({**_named_or_counted(sources, as_json), "version": log.read().version}, as_json)


def _named_or_counted(sources: dict[str, list[str]], as_json: bool) -> dict[str, Any]:
    """There may be thousands of sources, so only JSON has their names."""
    return {label: names if as_json else len(names) for label, names in sources.items()}


@notes_afterwards()
def compact(location: str, as_json: bool, flags: dict[str, Any]) -> None:
    log = Log(Folder.at(location))
    with Runner(flags, "merging").with_dask() as compute:
        result = compaction.compact(log, compute)
    emit(result._asdict() if as_json else str(result), as_json)


def vacuum(location: str, keep: str, as_json: bool) -> None:
    deleted = vacuuming.vacuum(Log(Folder.at(location)), 0 if keep == "0" else keep)
    emit({"deleted_bytes": deleted}, as_json)


@notes_afterwards()
def show(location: str, version: int | None, as_json: bool) -> None:
    store = StoreInput(location, version, {})
    snapshot = store.snapshot
    definition = snapshot.definition
    total = definition.plan.copy()
    ((cells,),) = store.rolled_up([], [], 1).each_part(lambda table, _: table.to_pylist())
    for name, cell in cells.items():
        if cell:
            total[name].merge(deserialize(cell))
    types = {key: snapshot.key_types.get(key, "no values yet") for key in definition.keys}
    facts = {
        "version": snapshot.version,
        **_named_or_counted({"sources": sorted(snapshot.sources)}, as_json),
        "files": sum(len(holding.parts) for holding in snapshot.holdings),
        "bytes": sum(holding.size for holding in snapshot.holdings),
        "keys": {key: str(kind).removeprefix("large_") for key, kind in types.items()},
        "reading": definition.options,
        "sketches": stored.descriptions(total),
    }
    emit(facts, as_json)


class StoreInput(TableInput):
    """One version of a store, whatever other jobs commit while the command runs."""

    def __init__(self, location: str, version: int | None, flags: dict[str, Any]) -> None:
        if reading_options(flags):
            raise BadValueError(
                f"{location} is a store, whose keys have their types; flags for reading files "
                "belong to refresh"
            )
        if version is not None:
            checks.integer("--at-version", version, 0)
        self._runner = Runner(flags, "merging")
        self.snapshot = Log(Folder.at(location)).read(version)
        self.keys = self.snapshot.definition.keys
        self.files = []
        self.facts = {"version": self.snapshot.version}

    def cell_columns(self, keys: list[str]) -> list[str]:
        return self.snapshot.definition.columns

    def key_type(self, key: str) -> pa.DataType:
        find_columns([key], self.keys)
        return table_schema(self.snapshot.definition, self.snapshot.key_types, []).field(key).type

    def as_it_is(self, columns: list[str]) -> Work:
        """Its own rows, a partition at a time."""
        return Work(self._runner, lambda: self._frame(columns))

    def rolled_up(self, keys: list[str], columns: list[str], split_out: int) -> Work:
        from mergeable.dask.tables import rollup

        find_columns(keys, self.keys)
        columns = columns or self.cell_columns(keys)
        return Work(
            self._runner, lambda: rollup(self._frame(columns), keys, columns, split_out=split_out)
        )

    def require_apart(self, out: str) -> None:
        store = self.snapshot.folder.location
        if not is_url(out):
            out = os.path.realpath(os.path.expanduser(out))
            store = os.path.realpath(store)
        if f"{out}/".startswith(f"{store}/"):
            raise BadValueError(f"{out} is or lies in the store, which only refresh may write to")

    def _frame(self, columns: list[str]) -> Any:
        from mergeable.store.reading import lazy_table

        known = self.cell_columns(self.keys)
        find_columns(columns, known)
        return lazy_table(self.snapshot)[[*self.keys, *(columns or known)]]
