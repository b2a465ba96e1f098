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
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from mergeable.core.errors import BadValueError, MissingError
from mergeable.core.storage import is_url
from mergeable.files.file import File, Version, without_compression
from mergeable.files.listing import lies_at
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
    modified: int  # This is `st_mtime_ns`, which a program can set back.
    changed: int  # This is `st_ctime_ns`, which it cannot.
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
    earlier: list[str]  # These sources are earlier versions of it.
    moved_from: list[str]  # These are the file itself, under a name that it no longer has.


class Comparison(NamedTuple):
    changes: Changes
    arrivals: list[Arrival]
    outdated: set[str]  # These sources go, at least under their present names.
    renamed: dict[str, str]  # Some of those stay counted under these names.


def compare(files: Iterable[File], sources: Mapping[str, Holding], notes: Notes) -> Comparison:
    """What a refresh must do with some files. None that is unchanged is opened."""
    local = _LocalSources(sources, notes)
    spellings: dict[Any, list[File]] = defaultdict(list)
    for file in files:
        if file.pipe is not None:
            raise BadValueError(
                f"{file.name} has no name that a store could know it by; save it to a file, or "
                "use Store.put"
            )
        spellings[file.identity if file.filesystem is None else _remote_name(file)].append(file)
    found = [
        local.compare(same) if same[0].filesystem is None else _compare_remote(same[0], sources)
        for same in spellings.values()
    ]
    arrivals = [each for each in found if isinstance(each, Arrival)]
    moved = {name for each in arrivals for name in each.moved_from}
    outdated = moved.union(*(each.earlier for each in arrivals))
    # When logs are rotated, the oldest is not corrected by the one that takes its name. It expires.
    displaced = {each.name for each in arrivals if each.moved_from and each.name in sources} - moved
    renamed = {name: local.name_after_expiry(name) for name in displaced}
    changes = Changes(
        added=[each.name for each in arrivals if not (each.earlier or each.moved_from)],
        replaced=[each.name for each in arrivals if each.earlier or each.moved_from],
        unchanged=[each for each in found if isinstance(each, str) and each not in outdated],
    )
    for name in changes.added:
        if (plain := without_compression(name)) != name and plain in sources:
            notes.say(f"{name} and {plain} are both counted, until you forget one", "compressed")
    return Comparison(changes, arrivals, outdated, renamed)


def _compare_remote(file: File, sources: Mapping[str, Holding]) -> Arrival | str:
    """The file's arrival, or its name if it is unchanged."""
    name = _remote_name(file)
    stamp = _remote_stamp(file)
    if name in sources and sources[name].stamp == stamp:
        return name
    return Arrival(name, stamp, file, [name] if name in sources else [], [])


class _LocalSources:
    def __init__(self, sources: Mapping[str, Holding], notes: Notes) -> None:
        self._names = sources.keys()
        self._notes = notes
        stamps = {name: LocalStamp.parse(holding.stamp) for name, holding in sources.items()}
        self._stamps = {name: stamp for name, stamp in stamps.items() if stamp is not None}
        self._by_inode = defaultdict(list)
        self._by_likeness = {}
        for name, stamp in self._stamps.items():
            self._by_inode[stamp.inode].append(name)
            self._by_likeness[stamp.likeness] = name

    def compare(self, spellings: list[File]) -> Arrival | str:
        """As `_compare_remote`, for one file that was found under one path or several."""
        status = os.stat(spellings[0].path)
        of_inode = self._by_inode[status.st_ino] if status.st_ino else []
        links = [name for name in of_inode if _leads_to(name, status)]
        if len(links) == 1 == len(spellings) and self._stamps[links[0]].describes(status):
            return links[0]  # This common case needs no real path, which is slow to find.
        paths = [os.path.realpath(each.path) for each in spellings]
        earlier = [name for name in dict.fromkeys([*links, *paths]) if name in self._names]
        name = next(iter(earlier), paths[0])
        if len(earlier) == 1 and name in self._stamps and self._stamps[name].describes(status):
            return name

        file = spellings[0].as_it_is_now()
        times = status.st_mtime_ns, status.st_ctime_ns
        stamp = LocalStamp(status.st_size, *times, status.st_ino, file.version.ends)
        moved_from = [
            other
            for other in of_inode
            if other not in earlier and self._is_continued(self._stamps[other], stamp, file)
        ]
        plain = without_compression(name)
        if plain in self._stamps and not (earlier or os.path.exists(plain)):
            earlier = [plain]  # gzip has put this file in its place.
        original = self._by_likeness.get(stamp.likeness)
        if original and stamp.size and not (earlier or moved_from):
            self._notes.say(
                f"{name} looks like a copy of {original}; both are counted, until you forget one",
                topic="copy",
            )
        return Arrival(name, json.dumps(stamp._asdict()), file, earlier, moved_from)

    @staticmethod
    def _is_continued(old: LocalStamp, new: LocalStamp, file: File) -> bool:
        """Whether a file is as it was, or has only grown. An inode alone may have been reused."""
        if old.size < new.size:
            return old.size > 0 and file.still_holds(Version(old.size, None, old.ends))
        return old.size > 0 and old.likeness == new.likeness

    def name_after_expiry(self, name: str) -> str:
        stamp = self._stamps.get(name)
        return f"{name}@{stamp.modified if stamp else secrets.token_hex(8)}"


def _leads_to(path: str, status: os.stat_result) -> bool:
    try:
        return os.path.samestat(os.stat(path), status)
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
            f"{file.name} has a query, which may or may not say which file it is; use Store.put"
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
    batches = [name for name in sources if not (os.path.isabs(name) or is_url(name))]
    found = [name for name in batches if fnmatchcase(name, given)]
    if found := found or [name for name in sources if lies_at(name, path)]:
        return found
    raise MissingError(f"the store has no source {given!r}")
