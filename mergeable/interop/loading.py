"""`load`, which tells the stored formats apart."""

from typing import Any

from mergeable.codec.envelope import MAGIC
from mergeable.core import storage
from mergeable.core.errors import FormatError, naming
from mergeable.interop import puffin
from mergeable.interop.formats import evident_format, file_format, format_name
from mergeable.protocol.storing import MAX_BYTES, deserialize


def load(
    path: storage.Location,
    *,
    max_bytes: int = MAX_BYTES,
    storage_options: storage.Options = None,
    format: str | None = None,
) -> Any:
    """The sketch at a local path or an fsspec URL, written by `save` or by another system.

    Theta, HLL and Puffin files are recognised. For others, give a `format` such as "kll:float64";
    docs/exchange.md lists them. A file of ours is read as it is, whatever the `format`.
    `storage_options` go to the URL's file system. Raises `FormatError` as `deserialize` does.
    """
    given = None if format is None else file_format(format)
    shown = storage.hide_secrets(str(path))
    with naming(shown):
        data = storage.read(path, lambda start: bool(given or _is_known(start)), storage_options)
        if data.startswith(MAGIC) or not (given or _is_known(data)):
            return deserialize(data, max_bytes=max_bytes)
        if len(data) > max_bytes:
            raise FormatError(f"the sketch is larger than max_bytes={max_bytes:,}")
        if given is None and (name := format_name(data)):
            given = evident_format(name, "as format= or with --from")
        if given is None or isinstance(given, puffin.Puffin):
            return (given or puffin.Puffin()).load(data, max_bytes)
        return given.load(data, shown)


def _is_known(start: bytes) -> bool:
    return start.startswith((MAGIC, puffin.MAGIC)) or format_name(start) is not None
