"""Whole files in and out, on local paths and fsspec URLs."""

import os
import re
import stat
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mergeable.core.errors import BadTypeError, BadValueError, SketchError

Location = str | os.PathLike[str]
Options = Mapping[str, Any] | None  # These go to the file system of a URL.


def read(location: Location, wanted: Callable[[bytes], bool], options: Options = None) -> bytes:
    """The content of a file, or only its first bytes unless `wanted` accepts those."""
    if is_remote(location, options):
        import fsspec

        with discreetly(), fsspec.open(str(location), "rb", **options or {}) as file:
            return _read(file, wanted)
    with Path(location).expanduser().open("rb") as file:
        return _read(file, wanted)


def _read(file: Any, wanted: Callable[[bytes], bool]) -> bytes:
    start = bytes(file.read(8))
    return start + file.read() if wanted(start) else start


def write(location: Location, data: bytes, options: Options = None) -> None:
    """Write a file. A local one is replaced in one step, so a crash leaves the old one whole."""
    if not is_remote(location, options):
        return _replace(Path(location).expanduser(), data)
    import fsspec

    with discreetly():
        filesystem, path = fsspec.url_to_fs(str(location), **options or {})
    if getattr(filesystem, "local_file", False) and "file" in filesystem.protocol:
        if filesystem.auto_mkdir:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
        return _replace(Path(path), data)
    with discreetly():
        filesystem.pipe_file(path, data)


def hide_secrets(text: str) -> str:
    """The text without the password, token or query of any URL in it."""
    text = re.sub(r"""(://[^/\s:@]*):(?!\d+/)[^\s'"?]*@""", r"\1:***@", text)
    text = re.sub(r"(https?://)[^/\s:@]+@", r"\1***@", text)
    return re.sub(r"""(://[^\s'"?]*\?)[^\s'"=]*=[^\s'"]*""", r"\1***", text)


@contextmanager
def discreetly() -> Iterator[None]:
    """Replace another library's error if it, or any that led to it, shows a URL's secrets."""
    try:
        yield
    except Exception as error:
        import traceback

        told = "".join(traceback.format_exception(error, limit=0))
        if hide_secrets(told) == told:
            raise
        kind = type(error) if isinstance(error, SketchError | FileNotFoundError) else OSError
        raise kind(hide_secrets(str(error))) from None


def is_remote(location: Location, options: Options) -> bool:
    if options is not None and not isinstance(options, Mapping):
        raise BadTypeError(f"storage_options must be a dict, not {type(options).__name__}")
    if options and not is_url(location):
        raise BadValueError("storage_options are for URLs, such as s3://..., not for a local path")
    return is_url(location)


def is_url(location: Location) -> bool:
    return "://" in str(location)


def _replace(path: Path, data: bytes) -> None:
    if path.exists() and not path.is_file():  # A device or a pipe cannot be replaced.
        path.write_bytes(data)
        return
    target = path.resolve()
    temporary = target.with_name(f".{target.name[:64]}.{os.urandom(4).hex()}.tmp")
    try:
        with temporary.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            temporary.chmod(stat.S_IMODE(target.stat().st_mode))
        temporary.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        temporary.unlink(missing_ok=True)
