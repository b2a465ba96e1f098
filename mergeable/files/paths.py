"""Paths, folders, globs and URLs as a list of files."""

import os
import re
import sys
from collections.abc import Iterable, Mapping
from typing import Any

from mergeable.core.errors import BadValueError, NoFileError, naming
from mergeable.core.storage import discreetly, hide_secrets, is_url
from mergeable.files.file import File, Pipe, Version
from mergeable.files.listing import is_web, local_files, remote_files
from mergeable.files.notes import Notes


def find_files(locations: Iterable[Any], storage_options: Mapping[str, Any] = {}) -> list[File]:
    """The files at some paths, folders, globs or URLs, in order. `-` is standard input."""
    files = list_files(locations, storage_options)
    seen: dict[Any, File] = {}
    for file in files:
        if (first := seen.setdefault(file.identity, file)) is not file:
            also = "" if first.name == file.name else f" (also as {first.name})"
            raise BadValueError(f"{file.name} is given twice{also}, so it would count twice")
    return [_with_checksum(file) for file in files]


def list_files(locations: Iterable[Any], storage_options: Mapping[str, Any]) -> list[File]:
    """As `find_files`, but with any repeats, and without opening a file for its checksum."""
    with discreetly():
        return [file for each in locations for file in _expand(os.fspath(each), storage_options)]


def _with_checksum(file: File) -> File:
    return file.as_it_is_now() if file.filesystem is None else file


def _expand(location: str, options: Mapping[str, Any]) -> list[File]:
    if location == "-":
        return [_piped("standard input", sys.stdin.buffer)]
    if os.path.isfile(location):
        return [_local(os.path.abspath(location), location)]
    import fsspec

    filesystem, path = fsspec.url_to_fs(location, **options)
    local = isinstance(filesystem, fsspec.get_filesystem_class("file"))
    if local and os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)):
        return [_piped(location, open(path, "rb"))]
    filesystem.invalidate_cache()  # Otherwise fsspec would use an earlier listing.
    found = dict.fromkeys(local_files(path, Notes())) if local else remote_files(filesystem, path)
    if not found and filesystem.isdir(f"{path.rstrip('/')}/_delta_log"):
        raise NoFileError(
            f"{hide_secrets(location)} is a store, not a folder of files; read it with "
            "mergeable.store.Store(...).table()"
        )
    if not found:
        several = re.search(r"[*\[]", path) or path.endswith("/") or os.path.isdir(path)
        raise NoFileError(f"{hide_secrets(location)}: no such {'files' if several else 'file'}")
    if local:
        shown = _shown(found, location)
        return [_local(name, location if name == path else shown[name]) for name in found]
    outer = location.partition("::")[2] if hasattr(filesystem, "fo") else ""
    archive = find_files([outer], _options_within(outer, options))[0] if outer else None
    return [_remote(filesystem, *each, archive, location) for each in found.items()]


def _options_within(location: str, options: Mapping[str, Any]) -> Mapping[str, Any]:
    """A chain of URLs has the options of each under its protocol's name."""
    if "::" in location:
        return {name: own for name, own in options.items() if f"{name}://" in location}
    return options.get(location.partition("://")[0], {})


def _shown(paths: Iterable[str], location: str) -> dict[str, str]:
    """How messages name each file: by a relative path, if the user gave one."""
    if os.path.isabs(location) or is_url(location):
        return {path: path for path in paths}
    here = os.path.join(os.getcwd(), "")  # `relpath` is slow, and most files lie below here.
    normal = {path: os.path.normpath(path) for path in paths}
    return {
        path: full.removeprefix(here) if full.startswith(here) else os.path.relpath(full)
        for path, full in normal.items()
    }


def _local(path: str, name: str) -> File:
    status = os.stat(path)
    identity = (status.st_dev, status.st_ino) if status.st_ino else os.path.realpath(path)
    return File(name, path, path, identity, Version(status.st_size, None))


def _remote(filesystem: Any, path: str, details: Any, archive: File | None, given: str) -> File:
    url = name = filesystem.unstrip_protocol(path)
    host = re.match(r"\w+://[^/]*", given)
    if archive is not None:
        name = f"{url}::{archive.name}"
        url = f"{url}::{archive.location}"
    elif host and "@" in host[0] and not url.startswith(host[0]):
        url = name = host[0] + path  # The paths of ftp, for one, leave the host out.
    with naming(name := hide_secrets(name)):
        try:
            version = Version.of_details(details or filesystem.info(path))
        except FileNotFoundError as error:
            cause = hide_secrets(f" ({error.__cause__})") if error.__cause__ else ""
            raise NoFileError(f"no such file{cause}") from None
    seekable = not is_web(path) or _has_ranges(filesystem, path, version.size)
    return File(name, url, path, url, version, filesystem, seekable, archive)


def _has_ranges(filesystem: Any, url: str, size: int) -> bool:
    """Whether a web server sends parts of a file. What it says of itself is not to be trusted."""
    if size < 3:
        return False
    try:
        with filesystem.open(url, cache_type="none") as file:
            file.seek(1)
            return len(file.read(1)) == 1
    except ValueError:
        return False


def _piped(name: str, stream: Any) -> File:
    return File(name, name, name, name, Version(0, None), seekable=False, pipe=Pipe(stream))
