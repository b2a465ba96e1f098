"""One call that changes a store: the files that it writes, and its attempts to commit them."""

import random
import secrets
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import pyarrow as pa

from mergeable.store import layout
from mergeable.store.folder import CELLS, Folder
from mergeable.store.keytypes import KeyTypes
from mergeable.store.log import Log, Overtaken
from mergeable.store.parts import Part, Parts, write_part
from mergeable.store.snapshot import Holding, Snapshot, manifest_of

T = TypeVar("T")
Compute = Callable[[Any], Any]  # It runs a `Delayed`. The command's own shows progress.

_MOST_ATTEMPTS = 100


@dataclass(frozen=True)
class Writer:
    """What a task needs to write a part."""

    folder: Folder
    inside: str
    keys: Sequence[str]

    def write(self, table: pa.Table) -> Part:
        return write_part(table, self.keys, self.folder, self.inside)

    def write_frame(self, frame: Any) -> Part:
        return self.write(pa.Table.from_pandas(frame, preserve_index=False))


class Packing(NamedTuple):
    """A pack that is to be made."""

    inputs: Sequence[Holding]  # These are merged. Some may be packs themselves.
    sources: Sequence[Holding]  # These are the sources that the inputs stand for.


class Run:
    """Its files lie in a folder of their own, where no reader looks until a commit names them."""

    def __init__(self, log: Log, compute: Compute | None = None) -> None:
        self.log = log
        self.compute: Compute = compute or (lambda lazy: lazy.compute())
        self.name = secrets.token_hex(8)
        self.writer = Writer(log.folder, f"{CELLS}/{self.name}", log.definition.keys)
        self.has_written = False
        # A commit that reports a failure may yet have been made, so its files are never deleted.
        self._offered: set[str] = set()

    def until_committed(self, attempt: Callable[[Snapshot], T]) -> T:
        """Work a change out from the latest version, and again whenever another job was quicker."""
        try:
            for number in range(_MOST_ATTEMPTS):
                with suppress(Overtaken):
                    return attempt(self.log.read())
                time.sleep(random.random() * min(0.02 * 2**number, 2))
        finally:
            if self.has_written:
                with suppress(OSError):  # `vacuum` finds what is left.
                    self.log.folder.delete(set(self._written()) - self._offered)
        raise TimeoutError(f"{self.log.folder.name}: other jobs keep changing the store")

    def replace(
        self, base: Snapshot, gone: Collection[str], new: Sequence[Holding], types: KeyTypes
    ) -> None:
        """Commit a version without some sources, and with some new ones."""
        removed = []
        packs = []
        for holding in base.holdings:
            members = base.members(holding)
            others = [member for member in members if member.source not in gone]
            if len(others) < len(members):
                removed.append(holding)
                packs += [Packing(inputs=others, sources=others)] if others else []
        self.commit(base, types, removed, [*self.packed(packs, base.key_types), *new])

    def commit(
        self, base: Snapshot, types: KeyTypes, removed: Sequence[Holding], added: Sequence[Holding]
    ) -> None:
        paths = {part.path for holding in added for part in holding.parts}
        paths |= {holding.stamp for holding in added if holding.source is None}
        if lost := sorted(paths.difference(self._written())):
            raise FileNotFoundError(
                f"{self.log.folder.name}/{lost[0]} was written but is not there; all workers "
                "must share the store's folder, and vacuum must keep more than a job takes"
            )
        self._offered |= paths
        self.log.commit(base, types, removed, added)

    def packed(self, packings: Sequence[Packing], types: KeyTypes) -> list[Holding]:
        packs = []
        merged = self.merged([[each.parts for each in one.inputs] for one in packings], types)
        for parts, packing in zip(merged, packings, strict=True):
            manifest = f"{self.writer.inside}/{secrets.token_hex(8)}.json"
            self.log.folder.write(manifest, manifest_of(packing.sources))
            packs.append(Holding(None, manifest, parts))
        return packs

    def renamed(self, base: Snapshot, names: Mapping[str, str]) -> list[Holding]:
        """Some sources under new names. Delta cannot move a file to another partition."""
        sources = [base.sources[name] for name in names]
        copies = self.merged([[source.parts] for source in sources], base.key_types)
        return list(map(Holding, names.values(), [source.stamp for source in sources], copies))

    def merged(self, groups: Sequence[Sequence[Parts]], types: KeyTypes) -> list[Parts]:
        """For each group of tables, one new table of their merged cells."""
        if not groups:
            return []
        from dask.delayed import delayed

        from mergeable.store.reading import Reader, Selection

        self.has_written = True
        reader = Reader(self.log.folder, self.log.definition, types)
        frames = [Selection(reader, tuple(group)).frame().to_delayed() for group in groups]
        writes = [list(map(delayed(self.writer.write_frame), some)) for some in frames]
        results = list(map(tuple, self.compute(delayed(writes))))
        # The size of a merged table is not known beforehand, so it may have far too many parts.
        for place, parts in enumerate(results):
            if 2 * len(layout.neighbours(parts)) <= len(parts):
                (results[place],) = self.merged([[parts]], types)
        return results

    def _written(self) -> dict[str, int]:
        return self.log.folder.sizes(self.writer.inside)
