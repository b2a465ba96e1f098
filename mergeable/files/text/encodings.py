"""Recognising a text's encoding, turning it into UTF-8, and checking that."""

import codecs

import numpy as np
import pyarrow as pa

from mergeable.files.text.window import Filter, LineError
from mergeable.values.arrow import string_buffers

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_WITHOUT_MARK = {"utf-8-sig": "utf-8", "utf-16": "utf-16-le", "utf-32": "utf-32-le"}


def detect_encoding(head: bytes, given: str | None) -> tuple[str, int]:
    """The encoding, and the length of the byte-order mark, which settles it if there is one."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding, len(mark)
    if given is not None:
        return _WITHOUT_MARK.get(given, given), 0
    even, odd = head[0:512:2], head[1:512:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le", 0
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else "utf-8", 0


def transcoding(encoding: str) -> Filter:
    decoder = codecs.getincrementaldecoder(encoding)()

    def to_utf8(data: bytes, is_last: bool) -> bytes:
        try:
            return decoder.decode(data, is_last).encode()
        except UnicodeError as error:
            good = data[: getattr(error, "start", 0)].decode(encoding, "replace").encode()
            raise LineError(f"the text is not {encoding}; see --encoding", good) from None

    return to_utf8


def is_utf8(strings: pa.Array) -> bool:
    try:
        if string_buffers(strings)[1].max(initial=0) >= 0x80:
            strings.validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


def require_utf8(text: bytes | memoryview) -> pa.Array:
    """The text as an array of one string. Arrow checks it quickly, and Python finds the fault."""
    buffers = map(pa.py_buffer, (np.array([0, len(text)]), text))
    whole = pa.LargeStringArray.from_buffers(1, *buffers)
    try:
        if not is_utf8(whole):
            str(text, "utf-8")
    except UnicodeDecodeError as error:
        raise LineError(
            f"byte 0x{text[error.start]:02x} is not UTF-8; name the code page, such as "
            "--encoding cp1252 for Western Windows",
            bytes(text[: error.start]),
        ) from None
    return whole
