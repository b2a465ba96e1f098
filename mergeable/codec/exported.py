"""Recognising one of our sketches that an export has written as text."""

# How the first three bytes of our magic look in each notation.
OUR_PREFIXES = ("iU1S", "894d52", "894D52", "\\x894d52", "0x894d52", "0x894D52", "\\x89MR")


def bytes_of(data: str | bytes) -> str | bytes:
    """The bytes of one of our sketches that is written as text. Anything else stays as it is."""
    text = data.encode(errors="replace") if isinstance(data, str) else data
    if not text[:8].decode("latin-1").startswith(OUR_PREFIXES):
        return data
    import pyarrow as pa

    from mergeable.codec.notations import decode_text

    return decode_text(pa.array([text.strip()], pa.large_binary()))[0].as_py() or text
