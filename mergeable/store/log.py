"""The Delta Lake log of a store. Nothing else in the package calls deltalake.

A change is committed only on top of the version that it was worked out from. Delta would accept
two jobs that add files at the same time, even if those come from one source.
"""

import re
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import pyarrow as pa

from mergeable.core.errors import BadValueError, FormatError, NoFileError, naming
from mergeable.core.storage import discreetly
from mergeable.store.definition import SOURCE, STAMP, Definition
from mergeable.store.folder import CELLS, LOG, Folder
from mergeable.store.keytypes import KeyTypes, as_field, own_type
from mergeable.store.parts import KeyRange, Part, is_ordered, ordinals
from mergeable.store.snapshot import Holding, Snapshot, inside

try:
    import deltalake
    from deltalake.exceptions import CommitFailedError, DeltaError, TableNotFoundError
    from deltalake.transaction import AddAction, CommitProperties, RemoveAction
except ModuleNotFoundError as error:
    raise ImportError("a store needs deltalake, which the extra `store` installs") from error

_NOT_MADE = -1  # This is the version of a store whose log has not been written yet.
_MILLISECOND = 1000
_DELTA_PROPERTIES = {
    "delta.enableExpiredLogCleanup": "false",  # An old version stays until `vacuum`.
    "delta.dataSkippingNumIndexedCols": "-1",  # The keys come last, and all have statistics.
}


class Overtaken(Exception):
    """Another job has made a version since this one read the store."""


class Log:
    """Opens the store in a folder. Given a definition, the store must have that one, or else it is
    made by `create` or by the first commit.
    """

    def __init__(self, folder: Folder, definition: Definition | None = None) -> None:
        self.folder = folder
        self._may_create = definition is not None
        table = self._load()
        if table is None:
            assert definition is not None
            self._require_room()
            self.definition = definition
            return
        with naming(folder.name):
            self.definition = Definition.from_properties(table.metadata().configuration)
            if definition is not None:
                self.definition.require_same(definition)

    def read(self, version: int | None = None) -> Snapshot:
        """One version of the store, by default the latest."""
        table = self._load()
        if table is None:
            return Snapshot(self.folder, self.definition, _NOT_MADE, {}, ())
        if version is not None:
            if version > table.version():
                raise BadValueError(
                    f"{self.folder.name} has no version {version}; the latest is {table.version()}"
                )
            with self._failures():
                table.load_as_version(version)
        with naming(self.folder.name):
            # Another job may have made the store, or made it anew.
            definition = Definition.from_properties(table.metadata().configuration)
            definition.require_same(self.definition)
            fields = [each for each in _schema(table) if each.name in definition.keys]
            types = {each.name: own_type(each) for each in fields}
            files = pa.RecordBatchReader.from_stream(table.get_add_actions()).read_all()
            holdings = _holdings(files, list(types), definition.keys)
        return Snapshot(self.folder, definition, table.version(), types, holdings)

    def commit_times(self) -> Iterator[tuple[int, float]]:
        """Each version, the latest first, with its time in seconds since 1970."""
        with self._failures():
            for commit in self._load().history():
                yield commit["version"], commit["timestamp"] / 1000

    def create(self) -> None:
        """Write the log of an empty store, unless there is one."""
        cells = dict.fromkeys(self.definition.columns, pa.binary())
        try:
            with self._failures():
                deltalake.DeltaTable.create(
                    self.folder.location,
                    pa.schema(cells | {SOURCE: pa.string(), STAMP: pa.string()}),
                    mode="ignore",
                    partition_by=[SOURCE, STAMP],
                    configuration=_DELTA_PROPERTIES | self.definition.as_properties(),
                    storage_options=self.folder.delta_options(),
                    commit_properties=CommitProperties(max_commit_retries=0),
                    raise_if_key_not_exists=False,
                )
        except OSError:
            if self._load() is None:  # Otherwise another job was quicker.
                raise
        self.read()

    def commit(
        self, base: Snapshot, types: KeyTypes, removed: Sequence[Holding], added: Sequence[Holding]
    ) -> None:
        """Make the version that follows `base`, or raise `Overtaken`.

        `types` has those of the keys that the new parts have values for. Delta takes a new column
        only in a commit of its own, so a key's first values raise the version by two.
        """
        if base.version == _NOT_MADE:
            self.create()
            base = replace(base, version=0)
        table = self._load_exactly(base.version)
        if new := [as_field(key, types[key]) for key in types if key not in base.key_types]:
            fields = deltalake.Schema.from_arrow(pa.schema(new)).fields
            with self._committing(base.version) as properties:
                table.alter.add_columns(fields, commit_properties=properties)
            table = self._load_exactly(base.version + 1)
        now = int(time.time() * 1000)
        actions: list[Any] = [
            RemoveAction(part.path, True, now, part.size, _partition(holding))
            for holding in removed
            for part in holding.parts
        ]
        types = base.key_types | types
        actions += [
            AddAction(part.path, part.size, _partition(holding), now, True, part.statistics(types))
            for holding in added
            for part in holding.parts
        ]
        with self._committing(table.version()) as properties:
            table.create_write_transaction(
                actions, "append", table.schema(), [SOURCE, STAMP], commit_properties=properties
            )

    @contextmanager
    def _committing(self, version: int) -> Iterator[CommitProperties]:
        with self._failures():
            try:
                yield CommitProperties(max_commit_retries=0)
            except CommitFailedError:
                self._load_exactly(version)  # A full disk raises the same error as a lost race.
                raise

    def _load_exactly(self, version: int) -> Any:
        table = self._load()
        if table is None or table.version() != version:
            raise Overtaken
        return table

    def _load(self) -> Any:
        """The latest version of the Delta table, or None if it is still to be made."""
        with self._failures():
            try:
                options = self.folder.delta_options()
                return deltalake.DeltaTable(self.folder.location, storage_options=options)
            except TableNotFoundError:
                if not self._may_create:
                    raise NoFileError(f"{self.folder.name}: no store is there") from None
                return None

    def _require_room(self) -> None:
        if others := sorted(set(self.folder.children()) - {LOG, CELLS}):
            raise BadValueError(
                f"{self.folder.name} is no store, and is or holds {others[0]}; name a new folder"
            )

    @contextmanager
    def _failures(self) -> Iterator[None]:
        with discreetly():
            try:
                yield
            except NoFileError:
                raise
            except (DeltaError, OSError) as error:
                causes = re.sub(r"\s*\n\s*\S*↳\S*", ":", str(error)).strip()  # Each has a line.
                raise OSError(f"{self.folder.name}: the store's log: {causes}") from error


def _schema(table: Any) -> pa.Schema:
    return pa.schema(table.schema().to_arrow())


def _partition(holding: Holding) -> dict[str, str | None]:
    return {SOURCE: holding.source, STAMP: holding.stamp}


def _holdings(files: pa.Table, typed: list[str], keys: list[str]) -> tuple[Holding, ...]:
    """The holdings of a version, the oldest first, from what Delta lists of its files."""
    if "deletion_vector" in files.column_names and files["deletion_vector"].null_count < len(files):
        raise FormatError("another program has deleted rows of the store's table")
    files = files.sort_by([("modification_time", "ascending"), ("path", "ascending")])
    ranges = {key: _ranges(files, key) for key in typed}
    listed = files.select(["path", "size_bytes", "num_records", "partition"]).to_pylist()
    parts = defaultdict(list)
    for row, file in enumerate(listed):
        rows = file["num_records"]
        own = {key: ranges[key][row] if key in ranges else KeyRange(rows) for key in keys}
        part = Part(inside(file["path"]), file["size_bytes"], rows, own)
        parts[file["partition"][SOURCE], file["partition"][STAMP]].append(part)
    return tuple(Holding(*names, tuple(own)) for names, own in parts.items())


def _ranges(files: pa.Table, key: str) -> list[KeyRange]:
    nulls, lows, highs = (_statistic(files, name, key) for name in ("null_count", "min", "max"))
    slack = _MILLISECOND - 1 if pa.types.is_timestamp(highs.type) else 0
    return [
        KeyRange(count)
        if None in (low, high)
        else KeyRange(count, low, high + slack if slack else high)
        for count, low, high in zip(
            *(ordinals(each).to_pylist() for each in (nulls, lows, highs)), strict=True
        )
    ]


def _statistic(files: pa.Table, name: str, key: str) -> pa.Array:
    if name in files.column_names and files[name].type.get_field_index(key) >= 0:
        values = files[name].combine_chunks().field(key)
        if is_ordered(values.type):
            return values
    return pa.nulls(len(files))
