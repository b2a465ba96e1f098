"""Recognising one of our sketches that an export has written as text."""

from mergeable.codec.envelope import MAGIC
from mergeable.core.errors import BadTypeError

# The first three bytes of our magic look like this in each of the notations.
OUR_PREFIXES = ("iU1S", "894d52", "894D52", "\\x894d52", "0x894d52", "0x894D52", "\\x89MR")


def bytes_of(data: object) -> bytes:
    """The bytes of a stored sketch, which may have been written as text."""
    if type(data) is bytes and data.startswith(MAGIC):
        return data
    if isinstance(data, str) and data.startswith(OUR_PREFIXES):
        data = data.encode(errors="replace")
    if not isinstance(data, bytes | bytearray | memoryview):
        raise BadTypeError(f"a serialized sketch is bytes, not {type(data).__name__}")
    stored = bytes(data)
    if not stored[:8].decode("latin-1").startswith(OUR_PREFIXES):
        return stored
    import pyarrow as pa

    from mergeable.codec.notations import decode_text

    return decode_text(pa.array([stored.strip()], pa.large_binary()))[0].as_py() or stored
