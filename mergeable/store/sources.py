"""Which of some files a store has counted already, whatever they were called then.

A source's name is its file's real path, or its URL. Its stamp changes whenever the file does. A
local stamp also has the file's inode, by which a file is known after a move or through a hard link.
"""

import json
import os
import secrets
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from mergeable.core.errors import BadValueError, MissingError
from mergeable.core.storage import is_url
from mergeable.files.file import File
from mergeable.files.notes import Notes
from mergeable.store.folder import protocol_of
from mergeable.store.snapshot import Holding


class Changes(NamedTuple):
    """The names of the sources that a call was given, by what it did with each."""

    added: list[str]
    replaced: list[str]
    unchanged: list[str]


class LocalStamp(NamedTuple):
    size: int
    modified: int  # This and the next are in nanoseconds. A program can set only this one.
    changed: int
    inode: int
    ends: int  # This is a checksum of the first and last bytes.

    @staticmethod
    def parse(text: str) -> "LocalStamp | None":
        with suppress(TypeError, ValueError):
            return LocalStamp(**json.loads(text))
        return None

    def describes(self, status: os.stat_result) -> bool:
        now = status.st_size, status.st_mtime_ns, status.st_ctime_ns
        return now == (self.size, self.modified, self.changed)

    @property
    def likeness(self) -> tuple[int, int, int]:
        """What a file shares with its copies."""
        return self.size, self.modified, self.ends


class Arrival(NamedTuple):
    """A file to sketch. Its stamp is taken first, so a later change shows next time."""

    name: str
    stamp: str
    file: File


@dataclass
class Comparison:
    changes: Changes = field(default_factory=lambda: Changes([], [], []))
    arrivals: list[Arrival] = field(default_factory=list)
    outdated: set[str] = field(default_factory=set)  # The arrivals take the place of these sources.

    def arrive(self, arrival: Arrival, replaces: Iterable[str]) -> None:
        replaced = set(replaces)
        self.arrivals.append(arrival)
        self.outdated |= replaced
        (self.changes.replaced if replaced else self.changes.added).append(arrival.name)


def compare(files: Iterable[File], sources: Mapping[str, Holding], notes: Notes) -> Comparison:
    """No file that is unchanged is opened."""
    result = Comparison()
    known = _LocalSources(sources)
    spellings: dict[Any, list[File]] = defaultdict(list)
    for file in files:
        spellings[file.identity if file.filesystem is None else _remote_name(file)].append(file)
    for same in spellings.values():
        file = same[0]
        if file.pipe is not None:
            raise BadValueError(f"{file.name} has no name that a store could know it by; use put")
        if file.filesystem is None:
            known.compare(same, result, notes)
            continue
        name = _remote_name(file)
        stamp = _remote_stamp(file)
        if name in sources and sources[name].stamp == stamp:
            result.changes.unchanged.append(name)
        else:
            result.arrive(Arrival(name, stamp, file), {name} & sources.keys())
    # A file that is seen through two mounts has one inode on two devices.
    result.changes.unchanged[:] = [n for n in result.changes.unchanged if n not in result.outdated]
    return result


class _LocalSources:
    def __init__(self, sources: Mapping[str, Holding]) -> None:
        self._names = sources.keys()
        stamps = {name: LocalStamp.parse(holding.stamp) for name, holding in sources.items()}
        self._stamps = {name: stamp for name, stamp in stamps.items() if stamp is not None}
        self._by_inode = defaultdict(list)
        self._by_likeness = defaultdict(list)
        for name, stamp in self._stamps.items():
            self._by_inode[stamp.inode].append(name)
            self._by_likeness[stamp.likeness].append(name)

    def compare(self, spellings: list[File], result: Comparison, notes: Notes) -> None:
        """Enter one file, which was found under one path or several."""
        file = spellings[0]
        status = os.stat(file.path)
        links = [name for name in self._by_inode[status.st_ino] if _leads_to(name, status)]
        if len(links) == 1 == len(spellings) and self._stamps[links[0]].describes(status):
            result.changes.unchanged.append(links[0])
            return
        paths = [os.path.realpath(each.path) for each in spellings]
        earlier = [name for name in dict.fromkeys([*links, *paths]) if name in self._names]
        name = next(iter(earlier), paths[0])
        if len(earlier) == 1 and name in self._stamps and self._stamps[name].describes(status):
            result.changes.unchanged.append(name)
            return
        file = file.as_it_is_now()
        times = status.st_mtime_ns, status.st_ctime_ns
        stamp = LocalStamp(status.st_size, *times, status.st_ino, file.version.ends)
        alike = self._by_likeness[stamp.likeness] if stamp.size else []
        moved = [other for other in alike if self._stamps[other].inode == stamp.inode != 0]
        if alike and not (moved or earlier):
            notes.say(
                f"{name} looks like a copy of {alike[0]}; both are counted, until you forget one",
                topic="copy",
            )
        result.arrive(Arrival(name, json.dumps(stamp._asdict()), file), earlier + moved)


def _leads_to(path: str, status: os.stat_result) -> bool:
    try:
        return status.st_ino != 0 and os.path.samestat(os.stat(path), status)
    except OSError:
        return False


def _remote_name(file: File) -> str:
    if file.archive is not None:
        archive = file.archive
        outer = (
            os.path.realpath(archive.path) if archive.filesystem is None else _remote_name(archive)
        )
        return f"{file.filesystem.unstrip_protocol(file.path)}::{outer}"
    if file.path != file.plain_path:
        raise BadValueError(
            f"{file.name} has a query, which may or may not say which file it is; use put"
        )
    return file.name


def _remote_stamp(file: File) -> str:
    """A server that does not say when a file has changed has its files read every time."""
    while file.archive is not None:
        file = file.archive
    return json.dumps(
        {"size": file.version.size, "tag": file.version.stamp or secrets.token_hex(8)}
    )


def named(given: str, sources: Mapping[str, Holding]) -> list[str]:
    """The sources that a user means by a batch's name, a path, a folder or a pattern."""
    if given in sources:
        return [given]
    path = given.removeprefix("file://")
    if is_url(path):
        path = f"{protocol_of(path)}://{path.partition('://')[2]}"
    else:
        path = os.path.realpath(os.path.expanduser(path))
    if path in sources:
        return [path]
    patterns = given, path, f"{path.rstrip('/')}/*"
    if found := [name for name in sources if any(fnmatchcase(name, each) for each in patterns)]:
        return found
    raise MissingError(f"the store has no source {given!r}")
