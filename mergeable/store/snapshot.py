"""One version of a store: which sources it counts, and which parts hold their cells."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import pyarrow as pa

from mergeable.core.errors import FormatError, NoFileError
from mergeable.store.definition import Definition
from mergeable.store.folder import CELLS, Folder
from mergeable.store.keytypes import KeyTypes
from mergeable.store.parts import Part, Parts


@dataclass(frozen=True)
class Holding:
    """The cells of one source, or those of a pack of sources, which `compact` has merged.

    It is one partition of the Delta table. No key is in two of its rows, and it has at least one
    part, so that the log knows of it even if it has no rows.
    """

    source: str | None  # This is None for a pack.
    stamp: str  # This tells the versions of a source apart. For a pack it is its manifest's path.
    parts: Parts

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)


@dataclass(frozen=True)
class Snapshot:
    folder: Folder
    definition: Definition
    version: int
    key_types: KeyTypes
    holdings: tuple[Holding, ...]

    @cached_property
    def sources(self) -> dict[str, Holding]:
        """Each source's own cells, which stay in the folder when a pack takes their place."""
        return {
            str(each.source): each for holding in self.holdings for each in self.members(holding)
        }

    def members(self, holding: Holding) -> list[Holding]:
        """The sources of a pack, or else the one source."""
        if holding.source is not None:
            return [holding]
        if holding.stamp not in self._manifests:
            self._manifests[holding.stamp] = _read_manifest(self.folder, holding.stamp)
        return self._manifests[holding.stamp]

    @cached_property
    def _manifests(self) -> dict[str, list[Holding]]:
        return {}


def table_schema(definition: Definition, types: KeyTypes, columns: Iterable[str]) -> pa.Schema:
    """The keys and some columns of cells. A key that has no type yet is text."""
    keys = {key: types.get(key, pa.string()) for key in definition.keys}
    return pa.schema(keys | dict.fromkeys(columns, pa.binary()))


def manifest_of(members: Iterable[Holding]) -> bytes:
    """The list of a pack's sources."""
    sources = [
        {
            "source": member.source,
            "stamp": member.stamp,
            "parts": [{"path": p.path, "size": p.size, "rows": p.rows} for p in member.parts],
        }
        for member in members
    ]
    return json.dumps({"sources": sources}).encode()


def _read_manifest(folder: Folder, path: str) -> list[Holding]:
    try:
        return [
            Holding(
                each["source"],
                each["stamp"],
                tuple(Part(inside(p["path"]), p["size"], p["rows"]) for p in each["parts"]),
            )
            for each in json.loads(folder.read(inside(path)))["sources"]
        ]
    except FileNotFoundError:
        raise NoFileError(f"{folder.name}/{path} is missing, as after vacuum") from None
    except (KeyError, TypeError, ValueError) as error:
        raise FormatError(f"{folder.name}/{path} is damaged ({error})") from None


def inside(path: str) -> str:
    """A stored path, which must be one that a store would write."""
    if not path.startswith(f"{CELLS}/") or ".." in path.split("/"):
        raise FormatError(f"another program has written to the store's table: {path!r}")
    return path
