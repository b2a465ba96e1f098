"""The folder of a store, on a disk or in an object store, and the files in it."""

import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import fsspec

from mergeable.core import storage
from mergeable.core.errors import BadTypeError, BadValueError

LOG = "_delta_log"
# Readers of plain Parquet pass over a name that starts with an underscore, so none can count a
# replaced file. So does Delta's VACUUM, which would delete the sources of a pack.
CELLS = "_cells"

# deltalake has other names than s3fs for the same options.
_S3_OPTIONS = {
    "key": "aws_access_key_id",
    "secret": "aws_secret_access_key",
    "token": "aws_session_token",
    "aws_access_key_id": "aws_access_key_id",
    "aws_secret_access_key": "aws_secret_access_key",
    "aws_session_token": "aws_session_token",
    "endpoint_url": "aws_endpoint_url",
    "region_name": "aws_region",
    "profile": "aws_profile",
    "anon": "aws_skip_signature",
    "requester_pays": "aws_request_payer",
}


@dataclass(frozen=True, repr=False)
class Folder:
    """Its methods take paths that are relative to it. It can be sent to a worker."""

    location: str  # This is an absolute path or a URL.
    options: Mapping[str, Any]

    @classmethod
    def at(cls, location: storage.Location, options: storage.Options = None) -> Self:
        if not isinstance(location, str | os.PathLike):
            raise BadTypeError(f"a store's location is a path or URL, not {location!r}")
        text = os.fspath(location).removeprefix("file://")
        if storage.is_remote(text, options):
            return cls(text.rstrip("/"), dict(options or {}))
        if not text:
            raise BadValueError("a store's location cannot be empty")
        if os.path.isfile(os.path.expanduser(text)):
            raise BadValueError(f"{text} is no store, but a file")
        return cls(os.path.abspath(os.path.expanduser(text)), {})

    @property
    def name(self) -> str:
        """For messages."""
        return storage.hide_secrets(self.location)

    @property
    def protocol(self) -> str | None:
        return protocol_of(self.location)

    def filesystem(self) -> tuple[Any, str]:
        """Its fsspec file system, with no listing remembered, and its own path there."""
        with storage.discreetly():
            filesystem, path = fsspec.url_to_fs(self.location, **self.options)
        filesystem.invalidate_cache()
        return filesystem, path

    def delta_options(self) -> dict[str, str]:
        """The options as deltalake takes them."""
        given = {**self.options, **self.options.get("client_kwargs", {})}
        if self.protocol == "s3":
            given = {_S3_OPTIONS[name]: given[name] for name in _S3_OPTIONS if name in given}
            endpoint = given.get("aws_endpoint_url") or os.getenv("AWS_ENDPOINT_URL", "")
            given["aws_allow_http"] = endpoint.startswith("http://")
        plain = {name: value for name, value in given.items() if isinstance(value, str | bool)}
        return {name: "true" if value is True else value for name, value in plain.items() if value}

    def read(self, path: str) -> bytes:
        return storage.read(f"{self.location}/{path}", lambda start: True, self.options)

    def write(self, path: str, data: bytes) -> None:
        location = f"{self.location}/{path}"
        if self.protocol is None:
            os.makedirs(os.path.dirname(location), exist_ok=True)
        storage.write(location, data, self.options)

    def children(self) -> list[str]:
        """The names of the files and folders that lie directly in it."""
        filesystem, root = self.filesystem()
        if not filesystem.exists(root):
            return []
        names = [path.rstrip("/") for path in filesystem.ls(root, detail=False)]
        return [
            name.rpartition("/")[2] for name in names if name != root or filesystem.isfile(root)
        ]

    def sizes(self, under: str) -> dict[str, int]:
        """The path and the size of each file at any depth in a folder inside this one."""
        filesystem, root = self.filesystem()
        found = filesystem.find(f"{root}/{under}", detail=True)
        return {path[len(root) + 1 :]: details["size"] for path, details in found.items()}

    def modified(self, path: str) -> float:
        """When a file was written, in seconds since 1970."""
        filesystem, root = self.filesystem()
        return filesystem.modified(f"{root}/{path}").timestamp()

    def delete(self, paths: Iterable[str]) -> None:
        """Files that have gone already are no error."""
        filesystem, root = self.filesystem()
        for path in paths:
            with suppress(FileNotFoundError):
                filesystem.rm_file(f"{root}/{path}")
            if self.protocol is None:
                with suppress(OSError):  # The folder goes with its last file.
                    os.rmdir(os.path.dirname(f"{root}/{path}"))


def protocol_of(location: str) -> str | None:
    """The scheme of a URL, or None for a path."""
    scheme = location.partition("://")[0] if storage.is_url(location) else None
    return "s3" if scheme == "s3a" else scheme
