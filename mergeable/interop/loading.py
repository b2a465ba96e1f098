"""`load`, which tells the stored formats apart."""

from typing import Any

from mergeable.core import storage
from mergeable.core.envelope import MAGIC
from mergeable.core.errors import FormatError, naming
from mergeable.core.state import MAX_BYTES, deserialize
from mergeable.interop.theta import from_theta, is_theta


def load(
    path: storage.Location, *, max_bytes: int = MAX_BYTES, storage_options: storage.Options = None
) -> Any:
    """The sketch at a local path or an fsspec URL, written by `save` or as a Theta sketch.

    `storage_options` go to the URL's file system. Raises `FormatError` as `deserialize` does.
    """
    with naming(storage.hide_secrets(str(path))):
        data = storage.read(path, _is_sketch, storage_options)
        if not is_theta(data):
            return deserialize(data, max_bytes=max_bytes)
        if len(data) > max_bytes:
            raise FormatError(f"the sketch is larger than max_bytes={max_bytes:,}")
        return from_theta(data)


def _is_sketch(start: bytes) -> bool:
    return start.startswith(MAGIC) or is_theta(start)
