"""The bytes of a text file: its encoding, its quotes, and a window that moves along it."""

import codecs
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mergeable.core.arrays import Array
from mergeable.core.errors import BadValueError
from mergeable.core.jit import kernel
from mergeable.core.lanes import TILE
from mergeable.files.fields.parsing import strings

CHUNK_BYTES = 2**23
LONGEST_RECORD = 2**28
LINE = re.compile(rb"[^\r\n]*(?:\r*\n|\r|$)")
SMALL = 2**18  # bytes, which are not worth loading a kernel for

Filter = Callable[[bytes, bool], bytes]  # from the next bytes, and whether they are the last

QUOTE_HINT = "if quotes are plain text here, use --quote ''"

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}


class LineError(BadValueError):
    """A fault at a line of a chunk. The reader adds the lines that came before the chunk."""

    def __init__(self, problem: str, before: bytes = b"") -> None:
        super().__init__(problem)
        self.lines_before = count_lines(before)


@dataclass(frozen=True)
class Quoting:
    """Which newlines are inside a field. A quote opens only at a field's start."""

    delimiter: str = ","
    quote: str = ""
    padded: bool = False  # whether spaces may come before that start

    def toggles(self, chunk: bytes) -> Array:
        """Where quoted fields open and close, in a chunk that starts at the start of a line."""
        if not self.quote or self.quote.encode() not in chunk:
            return np.zeros(0, np.int64)
        data = np.frombuffer(chunk, np.uint8)
        quotes = np.flatnonzero(data == ord(self.quote))
        keep: Any = _keep_toggles
        keep = keep if len(chunk) > SMALL else keep.py_func
        return quotes[: keep(data, quotes, ord(self.delimiter), self.padded)]

    def last_record_end(self, chunk: bytes) -> int:
        """Where the last whole record of a chunk ends; zero if there is none."""
        toggles, end = self.toggles(chunk), len(chunk)
        self._check_closing(chunk, toggles)
        while end := chunk.rfind(b"\n", 0, end) + 1 or chunk.rfind(b"\r", 0, max(end - 1, 0)) + 1:
            passed = int(np.searchsorted(toggles, end))
            if passed % 2 == 0:
                break
            end = int(toggles[passed - 1])
        return end

    def check_ending(self, chunk: bytes) -> None:
        if len(toggles := self.toggles(chunk)) % 2:
            raise LineError(f"a quote is never closed; {QUOTE_HINT}", chunk[: toggles[-1]])
        self._check_closing(chunk, toggles)

    def _check_closing(self, chunk: bytes, toggles: Array) -> None:
        """A field of several lines that ends in mid-text is two stray quotes, with rows between."""
        opening, closing = toggles[0:-1:2], toggles[1::2]
        after = np.frombuffer(chunk, np.uint8)[np.minimum(closing + 1, len(chunk) - 1)]
        stray = ~np.isin(after, list(f"{self.delimiter}{self.quote}\r\n".encode()))
        for start, stop in zip(opening[stray].tolist(), closing[stray].tolist(), strict=True):
            padded = (
                chunk[stop + 1 : stop + 80].lstrip(b" ")[:1] in f"{self.delimiter}\r\n".encode()
            )
            if count_lines(chunk[start:stop]) and not padded:
                raise LineError(
                    f"a quote is closed on a later line, in mid-text; {QUOTE_HINT}", chunk[:start]
                )


def detect_encoding(head: bytes, given: str | None) -> tuple[str, int]:
    """The encoding, and the length of the byte-order mark, which settles it if there is one."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding, len(mark)
    if given is not None:
        return {"utf-8-sig": "utf-8", "utf-16": "utf-16-le", "utf-32": "utf-32-le"}.get(
            given, given
        ), 0
    even, odd = head[0:512:2], head[1:512:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le", 0
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else "utf-8", 0


def transcoding(encoding: str) -> Filter:
    decoder = codecs.getincrementaldecoder(encoding)()

    def to_utf8(data: bytes, last: bool) -> bytes:
        try:
            return decoder.decode(data, last).encode()
        except UnicodeError as error:
            good = data[: getattr(error, "start", 0)].decode(encoding, "replace").encode()
            raise LineError(f"the text is not {encoding}; see --encoding", good) from None

    return to_utf8


class Window:
    """The next bytes of a stream, up to `size` in all, in one buffer that is used again and again.

    Kernels may read a tile past the `filled` bytes.
    """

    def __init__(
        self, stream: Any, size: int | None, filters: Sequence[Filter] = (), quote: str = ""
    ) -> None:
        self._quote = quote.encode()
        self._stream, self._left, self._filters = stream, size, filters
        self.buffer, self.filled, self.ended = bytearray(), 0, False

    @property
    def array(self) -> Array:
        return np.frombuffer(self.buffer, np.uint8)

    def text(self) -> bytes:
        return bytes(memoryview(self.buffer)[: self.filled])

    def read_on(self) -> None:
        if self.filled > LONGEST_RECORD:
            is_quoted = self._quote and self.buffer.find(self._quote, 0, self.filled) >= 0
            hint = f"; {QUOTE_HINT}" if is_quoted else ""
            raise LineError(f"a record is longer than {LONGEST_RECORD >> 20} MB{hint}")
        wanted = max(CHUNK_BYTES if self.buffer else min(SMALL, CHUNK_BYTES), self.filled)
        # The buffer doubles while a record goes on, but only until that is known to be too long.
        wanted = min(wanted, LONGEST_RECORD + 1 - self.filled)
        wanted = wanted if self._left is None else min(wanted, self._left)
        if self._filters:
            count = self._read_filtered(wanted)
        else:
            self._make_room(wanted)
            count = self._stream.readinto(memoryview(self.buffer)[self.filled :][:wanted])
            self.filled += count
        self._left, self.ended = self._left and self._left - count, not count
        if self.ended and self.buffer.endswith(b"\x1a", 0, self.filled):  # DOS ends a file so
            self.filled -= 1

    def drop(self, count: int) -> None:
        self.buffer[: self.filled - count] = self.buffer[count : self.filled]
        self.filled -= count

    def skip_lines(self, count: int) -> None:
        while count and (self.filled or not self.ended):
            self.read_on()
            text, start = self.text(), 0
            while count and (line := LINE.match(text, start)):
                if line.end() == len(text) and not self.ended:
                    break
                start, count = line.end(), count - 1
            self.drop(start)

    def _read_filtered(self, wanted: int) -> int:
        count = len(data := self._stream.read(wanted))
        try:
            for convert in self._filters:
                data = convert(data, not count)
        except LineError as error:
            error.lines_before += count_lines(self.text())
            raise
        self._make_room(len(data))
        self.buffer[self.filled : self.filled + len(data)] = data
        self.filled += len(data)
        return count

    def _make_room(self, more: int) -> None:
        if len(self.buffer) < self.filled + more + TILE:
            larger = bytearray(self.filled + more + more // 16 + TILE)
            memoryview(larger)[: self.filled] = memoryview(self.buffer)[: self.filled]
            self.buffer = larger


def require_utf8(chunk: bytes) -> None:
    try:
        chunk.decode()
    except UnicodeDecodeError as error:
        raise LineError(
            f"byte 0x{chunk[error.start]:02x} is not UTF-8; name the code page, such as "
            "--encoding cp1252 for Western Windows",
            chunk[: error.start],
        ) from None


def is_utf8(chunk: bytes) -> bool:
    try:
        strings([chunk], pa.large_string()).validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


def split_lines(chunk: bytes) -> pa.Array:
    """Each line, which may still end in a return."""
    require_utf8(chunk)
    whole = strings([chunk], pa.large_string())
    return pc.split_pattern(whole, "\n" if b"\n" in chunk else "\r").flatten()


def count_lines(data: bytes) -> int:
    return data.count(b"\n") or data.count(b"\r")


@kernel
def _keep_toggles(data: Array, quotes: Array, delimiter: int, padded: bool) -> int:
    """Move the quotes that open or close a field to the front, and count them."""
    count, closed, inside = 0, -2, False
    for i in range(len(quotes)):
        start = at = quotes[i]
        while padded and not inside and start and data[start - 1] == 32:
            start -= 1
        if start < at:  # after a space, a quote opens a field only if the next one ends it
            j = i + 1
            while j + 1 < len(quotes) and quotes[j + 1] == quotes[j] + 1:
                j += 2
            end = quotes[j] + 1 if j < len(quotes) else len(data)
            while end < len(data) and data[end] == 32:
                end += 1
            after = data[end] if end < len(data) else 10
            if j >= len(quotes) or (after != delimiter and after != 10 and after != 13):
                continue
        before = data[start - 1] if start else 10
        # A doubled quote closes its field and opens it again.
        if inside or before == delimiter or before == 10 or before == 13 or closed == at - 1:
            inside, closed = not inside, at if inside else -2
            quotes[count] = at
            count += 1
    return count
