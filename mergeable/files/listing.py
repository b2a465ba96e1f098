"""Which files a folder or a glob stands for.

Wildcards and folders pass over hidden names at every level. Local links to folders are followed,
which fsspec does not do.
"""

import os
import re
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from mergeable.core.errors import BadValueError
from mergeable.files.file import is_hidden
from mergeable.files.notes import Notes

_ANY_DEPTH = "**"


def is_web(path: str) -> bool:
    return path.startswith(("http://", "https://"))


def local_files(path: str, notes: Notes) -> list[str]:
    """The paths of the files at an absolute path or pattern, in order."""
    if os.path.isfile(path):
        return [path]
    folder, parts = _split_pattern(path)
    files = []
    for match in sorted(set(_walk(folder, parts, notes))):
        if not os.path.isdir(match):
            files.append(match)
        elif _ANY_DEPTH not in parts:
            inside = sorted(_walk(match, [_ANY_DEPTH], notes))
            files += [name for name in inside if not os.path.isdir(name)]
    return _each_folder_once(files, notes)


def remote_files(filesystem: Any, path: str) -> dict[str, Any]:
    """The paths of the files, in order, with their details if a listing gave those."""
    if is_web(path) and not re.search(r"\*|/$", path.partition("?")[0]):
        return {path: None}  # A question mark starts a query here, and a page is no folder.
    is_pattern = _has_wildcard(path) and not filesystem.exists(path)
    matches = [path]
    if is_pattern:
        parts = path.strip("/").split("/")
        matches = [
            match
            for match in sorted(filesystem.glob(path))
            if not is_hidden(match) or _all_fit(match.strip("/").split("/"), parts)
        ]
    found: dict[str, Any] = {}
    for match in matches:
        if not filesystem.isdir(match):
            if is_pattern or filesystem.exists(match):
                found[match] = None
        elif not (is_pattern and _ANY_DEPTH in path):
            inside = filesystem.find(match, detail=True)
            for name in sorted(inside):
                if not is_hidden(name[len(match) :]) and not name.endswith("/"):
                    found[name] = None if is_web(path) else inside[name]
    return found


def lies_at(path: str, pattern: str) -> bool:
    """Whether a folder or a glob would stand for a file, which need not exist."""
    names = path.split("/")
    parts = pattern.rstrip("/").split("/")
    return _all_fit(names, parts) or _all_fit(names, [*parts, _ANY_DEPTH])


def _has_wildcard(pattern: str) -> bool:
    return re.search(r"[*?\[]", pattern) is not None


def _fits(name: str, part: str) -> bool:
    """A hidden name fits only a part of a pattern that itself starts with a dot or underscore."""
    return fnmatchcase(name, part) and (is_hidden(part) or not is_hidden(name))


def _all_fit(names: Sequence[str], parts: Sequence[str]) -> bool:
    """Whether the names along a path fit the parts of a pattern."""
    if not names or not parts:
        return not names and not parts
    if not _fits(names[0], parts[0]):
        return parts[0] == _ANY_DEPTH and _all_fit(names, parts[1:])
    if parts[0] == _ANY_DEPTH and (_all_fit(names, parts[1:]) or _all_fit(names[1:], parts)):
        return True
    return _all_fit(names[1:], parts[1:])


def _split_pattern(pattern: str) -> tuple[str, list[str]]:
    """The deepest folder that exists under its literal name, and the parts below it."""
    folder = pattern
    parts: list[str] = []
    while not os.path.isdir(folder) and folder != os.path.dirname(folder):
        folder, part = os.path.split(folder)
        parts.insert(0, part)
    return folder, parts


def _walk(path: str, parts: Sequence[str], notes: Notes) -> Iterator[str]:
    """The files and folders that the parts of a pattern lead to, starting from a path."""
    if not parts:
        yield path
        return
    part = parts[0]
    rest = parts[1:]
    if not _has_wildcard(part):
        if os.path.lexists(child := os.path.join(path, part)):
            yield from _walk(child, rest, notes)
    elif part == _ANY_DEPTH:
        yield from _walk(path, rest, notes)
        for child in _without_loops(_children(path, "*", notes), notes):
            yield from _walk(child, parts, notes)
    elif _ANY_DEPTH in part:
        raise BadValueError(f"{part!r}: ** must stand alone between slashes, as in **/*.csv")
    elif rest:
        for child in _children(path, part, notes):
            yield from _walk(child, rest, notes)
    else:  # A folder that the last part matches is read to any depth.
        yield from _without_loops(_children(path, part, notes), notes)


def _children(folder: str, part: str, notes: Notes) -> list[str]:
    """The paths in a folder whose names fit a part of a pattern."""
    try:
        return [os.path.join(folder, name) for name in os.listdir(folder) if _fits(name, part)]
    except NotADirectoryError:
        return []
    except OSError as error:  # The folder is locked, or it is a link that leads nowhere.
        notes.say(f"{folder} is skipped: {error.strerror}")
        return []


def _without_loops(paths: list[str], notes: Notes) -> Iterator[str]:
    for path in paths:
        if os.path.islink(path) and _leads_back(path):
            notes.say(f"{path} is skipped: it is a link to a folder that it lies in")
        else:
            yield path


def _leads_back(link: str) -> bool:
    """Whether a link's target is, or holds, one of the folders on the way to the link."""
    target = os.path.realpath(link)
    folders = Path(os.path.normpath(link)).parents
    return any(folder.resolve().is_relative_to(target) for folder in folders)


def _each_folder_once(files: list[str], notes: Notes) -> list[str]:
    """A link such as `latest` may lead to a folder that is also found under its own name."""
    real = {folder: os.path.realpath(folder) for folder in set(map(os.path.dirname, files))}
    if len(set(real.values())) == len(real):
        return list(dict.fromkeys(files))
    chosen: dict[tuple[str, str], str] = {}
    # The path with the fewest links wins, since a folder's own name may give a column.
    links = {folder: _count_links(Path(folder)) for folder in real}
    for path in sorted(files, key=lambda path: links[os.path.dirname(path)]):
        folder, name = os.path.split(path)
        first = chosen.setdefault((real[folder], name), path)
        if first != path:
            notes.say(f"{folder} is the same folder as {os.path.dirname(first)}, and counts once")
    kept = set(chosen.values())
    return [path for path in files if path in kept]


def _count_links(folder: Path) -> int:
    return sum(each.is_symlink() for each in (folder, *folder.parents))
