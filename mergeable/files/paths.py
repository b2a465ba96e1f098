"""Paths, folders, globs and URLs as a list of files, and each file as plain bytes."""

import bz2
import gzip
import io
import lzma
import os
import re
import secrets
import sys
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import IO, Any

import fsspec
import pyarrow as pa

from mergeable.core.errors import BadValueError, NoFileError
from mergeable.core.storage import is_url

HEAD_BYTES = 2**18  # how much of a file is looked at to guess its layout

_COMPRESSIONS = {
    rb"\x1f\x8b\x08": "gzip",
    rb"BZh[1-9](1AY&SY|\x17rE8P)": "bz2",
    rb"\xfd7zXZ": "xz",
    rb"\x28\xb5\x2f\xfd": "zstd",
    rb"\x04\x22\x4d\x18": "lz4",
    rb"PK\x03\x04": "zip",
}


@dataclass
class File:
    name: str  # for messages
    filesystem: Any  # None for a local file
    path: str
    size: int
    identity: Any  # equal for two names of one file
    version: Any  # changes when the content does
    pipe: Any = None  # a stream that can be read only once, such as standard input

    def open_raw(self) -> Any:
        if self.pipe is not None:
            return self.pipe.rewound()
        return open(self.path, "rb") if self.filesystem is None else self.filesystem.open(self.path)

    @contextmanager
    def open(self) -> Iterator[tuple[IO[bytes], bool]]:
        """The content, decompressed as its first bytes say, and whether it was compressed."""
        with ExitStack() as stack:
            raw = stack.enter_context(self.open_raw())
            start = raw.read(10)
            raw.seek(0)
            kind = next((k for magic, k in _COMPRESSIONS.items() if re.match(magic, start)), None)
            yield raw if kind is None else stack.enter_context(_decompressed(raw, kind)), bool(kind)

    @property
    def suffix(self) -> str:
        """The extension, without that of the compression."""
        name = re.sub(r"\.(gz|bz2|xz|zst|zstd|lz4|zip)$", "", self.path.lower())
        return os.path.splitext(name)[1]


def find_files(locations: Iterable[Any], storage_options: Mapping[str, Any] = {}) -> list[File]:
    """The files at some paths, folders, globs or URLs, in order. `-` is standard input."""
    files = [file for place in locations for file in _expand(os.fspath(place), storage_options)]
    seen: dict[Any, File] = {}
    for file in files:
        if (first := seen.setdefault(file.identity, file)) is not file:
            also = "" if first.name == file.name else f" (also as {first.name})"
            raise BadValueError(f"{file.name} is given twice{also}, so it would count twice")
    return files


def _expand(location: str, storage_options: Mapping[str, Any]) -> list[File]:
    if location == "-":
        return [_piped("standard input", sys.stdin.buffer)]
    filesystem, path = fsspec.url_to_fs(location, **storage_options)
    local = isinstance(filesystem, fsspec.get_filesystem_class("file"))
    if local and os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)):
        return [_piped(location, open(path, "rb"))]
    is_pattern = re.search(r"[*?\[]", path) and not filesystem.exists(path)
    found = []
    for match in sorted(filesystem.glob(path)) if is_pattern else [path]:
        if not filesystem.isdir(match):
            hidden = (
                is_pattern
                and _is_hidden(os.path.basename(match))
                and not _is_hidden(os.path.basename(path))
            )
            found += [match] if not hidden and filesystem.exists(match) else []
        elif not (is_pattern and "**" in path):
            inside = sorted(filesystem.find(match))
            found += [name for name in inside if not _is_hidden(name[len(match) :])]
    if not found:
        noun = "files" if is_pattern or filesystem.isdir(path) else "file"
        raise NoFileError(f"{location}: no such {noun}")
    return [
        _local(name, location if name == path else _shown(name, location))
        if local
        else _remote(filesystem, name)
        for name in found
    ]


def _is_hidden(relative_path: str) -> bool:
    """Such as .DS_Store, and the _SUCCESS and _metadata that Spark and dask leave."""
    return any(part.startswith((".", "_")) and "=" not in part for part in relative_path.split("/"))


def _shown(path: str, location: str) -> str:
    return path if os.path.isabs(location) or is_url(location) else os.path.relpath(path)


def _local(path: str, name: str) -> File:
    status = os.stat(path)
    identity = (status.st_dev, status.st_ino) if status.st_ino else os.path.realpath(path)
    return File(name, None, path, status.st_size, identity, status.st_mtime_ns)


def _remote(filesystem: Any, path: str) -> File:
    details, url = filesystem.info(path), filesystem.unstrip_protocol(path)
    return File(url, filesystem, path, details["size"] or 0, url, repr(details))


def _piped(name: str, stream: IO[bytes]) -> File:
    return File(name, None, name, 0, name, secrets.token_hex(8), _Pipe(stream))


def _decompressed(raw: Any, kind: str) -> Any:
    if kind == "zip":
        archive = zipfile.ZipFile(raw)
        members = [m for m in archive.namelist() if not m.endswith("/") and not _is_hidden(m)]
        if len(members) != 1:
            what = "a spreadsheet; save it as CSV" if "[Content_Types].xml" in members else ""
            raise BadValueError(f"this is {what or f'a zip of {len(members)} files; unpack it'}")
        return archive.open(members[0])
    standard: dict[str, Any] = {"gzip": gzip, "bz2": bz2, "xz": lzma}
    return standard[kind].open(raw) if kind in standard else pa.CompressedInputStream(raw, kind)


class _Pipe(io.RawIOBase):
    """A stream whose beginning is remembered, so that it can be looked at and then read."""

    _REMEMBERED = 32 * HEAD_BYTES

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream, self._start, self._position = stream, stream.read(self._REMEMBERED), 0

    def rewound(self) -> "_Pipe":
        self.seek(0)
        return self

    def seek(self, position: int, whence: int = 0) -> int:
        if position or whence or self._position > len(self._start):
            raise BadValueError("a pipe cannot be read twice or out of order; save it to a file")
        self._position = 0
        return 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._start[self._position : self._position + len(buffer)]
        data += self._stream.read(len(buffer) - len(data))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def close(self) -> None:
        """It stays open for the reading that follows a look."""
