"""`load`, which tells the stored formats apart."""

from typing import Any

from mergeable.codec.envelope import MAGIC
from mergeable.core import storage
from mergeable.core.errors import FormatError, naming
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
    # The readers of other systems' formats are imported only when one may be needed.
    given = None
    if format is not None:
        from mergeable.interop.formats import file_format

        given = file_format(format)

    def is_known(start: bytes) -> bool:
        return given is not None or start.startswith(MAGIC) or _is_foreign(start)

    shown = storage.hide_secrets(str(path))
    with naming(shown):
        data = storage.read(path, is_known, storage_options)
        if data.startswith(MAGIC) or not is_known(data):
            return deserialize(data, max_bytes=max_bytes)
        return _load_foreign(data, given, max_bytes, shown)


def _is_foreign(start: bytes) -> bool:
    from mergeable.interop import formats, puffin

    return start.startswith(puffin.MAGIC) or formats.format_name(start) is not None


def _load_foreign(data: bytes, given: Any, max_bytes: int, shown: str) -> Any:
    from mergeable.interop import formats, puffin

    if len(data) > max_bytes:
        raise FormatError(f"the sketch is larger than max_bytes={max_bytes:,}")
    if given is None and (name := formats.format_name(data)):
        given = formats.evident_format(name, "as format= or with --from")
    if given is None or isinstance(given, puffin.Puffin):
        return (given or puffin.Puffin()).load(data, max_bytes)
    return given.load(data, shown)
