"""One file, local or remote, as plain bytes."""

import bz2
import gzip
import io
import lzma
import os
import re
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import xxhash

from mergeable.core.errors import BadValueError

_COMPRESSIONS = {
    rb"\x1f\x8b\x08": "gzip",
    rb"BZh[1-9](1AY&SY|\x17rE8P)": "bz2",
    rb"\xfd7zXZ": "xz",
    rb"\x28\xb5\x2f\xfd": "zstd",
    rb"\x04\x22\x4d\x18": "lz4",
    rb"PK\x03\x04": "zip",
}
_STAMPS = "ETag etag generation mtime LastModified last_modified Last-Modified date_time created"
_LOOK = 2**15  # A remote read fetches at least so many bytes.
_STRETCH = 2**23  # It fetches so many if the file is read at length.


class Version(NamedTuple):
    size: int
    stamp: Any  # This changes when the content does. It is None if the store has no such thing.
    ends: int = 0  # A local file has this checksum of its first and last bytes.

    @staticmethod
    def of_details(details: dict[str, Any]) -> "Version":
        stamp = next((str(details[name]) for name in _STAMPS.split() if details.get(name)), None)
        return Version(details.get("size") or 0, stamp)


@dataclass
class File:
    name: str  # Messages show this, so it has no secrets.
    location: str  # This finds the file again.
    path: str  # This is the path within its file system.
    identity: Any  # This is equal for two names of one file.
    version: Version
    filesystem: Any = None  # This is None for a local file.
    seekable: bool = True
    archive: "File | None" = None  # The file is a member of this archive.
    pipe: Any = None  # This is set for a stream that can be read only once.

    @property
    def plain_path(self) -> str:
        """Without a URL's query."""
        return self.path.partition("?")[0] if re.match("https?://", self.path) else self.path

    @property
    def suffix(self) -> str:
        """The extension, without that of the compression."""
        return os.path.splitext(without_compression(self.plain_path.lower()))[1]

    @contextmanager
    def open(self, *, at_length: bool = False) -> Iterator[tuple[Any, bool]]:
        """The content, decompressed as its first bytes say, and whether it was compressed.

        A remote file is fetched well ahead only if it is to be read `at_length`.
        """
        with ExitStack() as stack:
            raw = stack.enter_context(self._open_raw())
            raw = stack.enter_context(io.BufferedReader(raw, _LOOK))
            start = raw.peek(10)
            if at_length and self.filesystem is not None and self.seekable:
                raw = stack.enter_context(io.BufferedReader(raw, _STRETCH))
            kind = next((k for magic, k in _COMPRESSIONS.items() if re.match(magic, start)), None)
            if kind == "zip" and not self.seekable:
                raw = stack.enter_context(_spooled(raw))
            yield raw if kind is None else stack.enter_context(_decompressed(raw, kind)), bool(kind)

    @contextmanager
    def open_anywhere(self, compressed: bool) -> Iterator[Any]:
        """For a format that is read out of order. Only the bytes that are asked for are fetched."""
        if compressed or not self.seekable:
            with self.open(at_length=True) as (stream, _), _spooled(stream) as copy:
                yield copy
        else:
            import pyarrow as pa  # Its own files are read without the GIL.

            with pa.OSFile(self.path) if self.filesystem is None else self._open_raw() as raw:
                yield raw

    def as_it_is_now(self) -> "File":
        if self.pipe is not None:
            return self
        if self.filesystem is None:
            return replace(self, version=local_version(self.path))
        if self.archive is not None:
            if self.archive.as_it_is_now().version == self.archive.version:
                return self
            raise BadValueError("its archive has changed since the job was planned")
        self.filesystem.invalidate_cache(self.path)
        return replace(self, version=Version.of_details(self.filesystem.info(self.path)))

    def still_holds(self, earlier: Version) -> bool:
        """Whether the file is as it was, or has only grown at its end, as a log does."""
        if self.filesystem is None and self.version.size > earlier.size:
            return _ends(self.path, earlier.size) == earlier.ends
        return self.version == earlier

    def _open_raw(self) -> Any:
        if self.pipe is not None:
            return self.pipe.rewound()
        if (filesystem := self.filesystem) is None:
            return open(self.path, "rb", buffering=0)
        if "tar" in filesystem.protocol:  # Its members share one position in the archive.
            own = type(filesystem)(*filesystem.storage_args, **filesystem.storage_options)
            (member := own.open(self.path)).archive = own  # This keeps the archive open.
            return member
        if not self.seekable:
            return filesystem.open(self.path, block_size=0)
        opened = filesystem.open(self.path, cache_type="none")
        # In memory, all who open a file get the same object.
        return io.BytesIO(opened.getvalue()) if isinstance(opened, io.BytesIO) else opened


def without_compression(path: str) -> str:
    return re.sub(r"\.(gz|bz2|xz|zst|zstd|lz4|zip)$", "", path)


def local_version(path: str) -> Version:
    status = os.stat(path)
    return Version(status.st_size, (status.st_mtime_ns, status.st_ino), _ends(path, status.st_size))


def _ends(path: str, size: int) -> int:
    with open(path, "rb", buffering=0) as file:
        first = file.read(min(size, 4096))
        file.seek(max(size - 4096, 0))
        return xxhash.xxh3_64_intdigest(first + file.read(min(size, 4096)))


@contextmanager
def _spooled(stream: Any) -> Iterator[Any]:
    with tempfile.TemporaryFile() as copy:
        shutil.copyfileobj(stream, copy, 2**20)
        copy.seek(0)
        yield copy


def _decompressed(raw: Any, kind: str) -> Any:
    if kind == "zip":
        archive = zipfile.ZipFile(raw)
        members = [m for m in archive.namelist() if not m.endswith("/") and not is_hidden(m)]
        if len(members) != 1:
            what = "a spreadsheet; save it as CSV" if "[Content_Types].xml" in members else ""
            raise BadValueError(f"this is {what or f'a zip of {len(members)} files; unpack it'}")
        return archive.open(members[0])
    standard: dict[str, Any] = {"gzip": gzip, "bz2": bz2, "xz": lzma}
    if kind in standard:
        return standard[kind].open(raw)
    import pyarrow as pa

    return pa.CompressedInputStream(raw, kind)


def is_hidden(relative_path: str) -> bool:
    """Such as .DS_Store, and the _SUCCESS and _metadata that Spark and dask leave."""
    return any(part.startswith((".", "_")) and "=" not in part for part in relative_path.split("/"))


class Pipe(io.RawIOBase):
    """A stream whose beginning is remembered, so that it can be looked at and then read."""

    _REMEMBERED = 2**26

    def __init__(self, stream: Any) -> None:
        self._stream = stream
        self._start = bytearray()
        self._position = 0

    def rewound(self) -> "Pipe":
        if self._position > len(self._start):
            raise BadValueError("a pipe cannot be read twice; save it to a file")
        self._position = 0
        return self

    @property
    def is_half_full(self) -> bool:
        """Whether a look at the stream should end, lest it go past what is remembered."""
        return 2 * self._position >= self._REMEMBERED

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._start[self._position : self._position + len(buffer)]
        fresh = self._stream.read(len(buffer) - len(data))
        if self._position + len(data) == len(self._start) < self._REMEMBERED:
            self._start += fresh
        buffer[: len(data) + len(fresh)] = data + fresh
        self._position += len(data) + len(fresh)
        return len(data) + len(fresh)

    def close(self) -> None:
        """It stays open for the reading that follows a look."""
