"""Bytes that an export to CSV or JSON has written as text.

BigQuery and Spark write base64, PostgreSQL and Snowflake write hexadecimal, and DuckDB writes
`\\xNN` for each byte that is not a printable character.
"""

import binascii
import codecs
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mergeable.core.arrays import Array, starts

_SHORTEST = 11  # Any word is base64 too. But no sketch has under 8 bytes, which take 11 digits.


class _Notation(NamedTuple):
    pattern: str  # The whole text matches this.
    decode: Callable[[pa.Array], pa.Array]


def decode_text(texts: pa.Array) -> pa.Array:
    """The bytes that each text stands for. It is null for a text that is in no known notation.

    Both arrays have the type `large_binary`.
    """
    decoded = pa.nulls(len(texts), pa.large_binary())
    is_long = pc.greater_equal(pc.binary_length(texts), _SHORTEST)
    for notation in _NOTATIONS:
        matches = pc.and_(is_long, pc.match_substring_regex(texts, notation.pattern))
        chosen = pc.and_(matches, decoded.is_null())
        if chosen.true_count:
            decoded = pc.replace_with_mask(decoded, chosen, notation.decode(texts.filter(chosen)))
        if not decoded.null_count:
            break
    return decoded


def _from_hexadecimal(texts: pa.Array) -> pa.Array:
    digits = pc.replace_substring_regex(texts, r"^(\\x|0x)", "")
    return _divided(binascii.a2b_hex(_end_to_end(digits)), _lengths(digits) // 2)


def _from_escapes(texts: pa.Array) -> pa.Array:
    escapes = pc.count_substring(texts, "\\").to_numpy()
    data = codecs.decode(_end_to_end(texts), "unicode_escape").encode("latin-1")
    return _divided(data, _lengths(texts) - 3 * escapes)


def _from_base64(texts: pa.Array) -> pa.Array:
    """Each text is filled up to whole groups of four digits, so that one call decodes them all."""
    digits = pc.replace_substring_regex(texts, r"[\s=]+", "")
    lengths = _lengths(digits)
    fillers = pa.array([b"", b"A", b"AA", b"AAA"], pa.large_binary()).take(-lengths % 4)
    filled = pc.binary_join_element_wise(digits, fillers, pa.scalar(b"", pa.large_binary()))
    data = binascii.a2b_base64(_end_to_end(filled).translate(bytes.maketrans(b"-_", b"+/")))
    # The decoded data has each value's own bytes, and then those that came from its filler.
    own = 3 * lengths // 4
    spare = 3 * _lengths(filled) // 4 - own
    both = _divided(data, np.column_stack([own, spare]).ravel())
    return both.take(np.arange(0, len(both), 2))


def _lengths(texts: pa.Array) -> Array:
    return pc.binary_length(texts).to_numpy()


def _end_to_end(texts: pa.Array) -> bytes:
    one_list = pa.LargeListArray.from_arrays([0, len(texts)], texts)
    return bytes(pc.binary_join(one_list, pa.scalar(b"", pa.large_binary()))[0].as_py())


def _divided(data: bytes, lengths: Array) -> pa.Array:
    buffers = [None, pa.py_buffer(starts(lengths)), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.large_binary(), len(lengths), buffers)


# Hexadecimal digits are also digits of base64, but no sketch in base64 is made of those alone.
_NOTATIONS = (
    _Notation(r"^(?i:(\\x|0x)?([0-9a-f]{2})+)$", _from_hexadecimal),
    _Notation(r"^[A-Za-z0-9+/_-][A-Za-z0-9+/_\s-]*=?\s*=?\s*$", _from_base64),
    _Notation(r"^\\x[0-9A-Fa-f]{2}([ -\[\]-~]|\\x[0-9A-Fa-f]{2})*$", _from_escapes),
)
