"""A window that moves along the bytes of a text file."""

import re
from collections.abc import Callable, Sequence
from typing import BinaryIO

from mergeable.core.errors import BadValueError

CHUNK_BYTES = 2**23
LONGEST_RECORD = 2**28
LINE = re.compile(rb"[^\r\n]*(?:\r*\n|\r|$)")
QUOTE_HINT = "if quotes are plain text here, use --quote ''"
_FIRST_BYTES = 2**18  # A stream has a small buffer until it has proved longer than this.

Filter = Callable[[bytes, bool], bytes]  # It takes the next bytes, and whether they are the last.


class LineError(BadValueError):
    """A fault at a line of a window. The reader adds the lines that came before the window."""

    def __init__(self, problem: str, before: bytes = b"") -> None:
        super().__init__(problem)
        self.lines_before = count_lines(before)


def count_lines(data: bytes | bytearray) -> int:
    return data.count(b"\n") or data.count(b"\r")


class Window:
    """The next bytes of a stream, up to `size` in all, in a buffer that is used again and again."""

    def __init__(
        self, stream: BinaryIO, size: int | None, filters: Sequence[Filter] = (), quote: str = ""
    ) -> None:
        self.buffer = bytearray()
        self.filled = 0
        self.ended = False
        self._stream = stream
        self._size = size
        self._filters = filters
        self._quote = quote.encode()
        self._taken = 0  # So many bytes have been read from the stream.

    def whole_lines(self) -> memoryview:
        """The content up to its last line ending, or all of it once the stream has ended."""
        stop = self.filled if self.ended else self.buffer.rfind(b"\n", 0, self.filled) + 1
        # A return at the very end may be the first half of an ending.
        stop = stop or self.buffer.rfind(b"\r", 0, max(self.filled - 1, 0)) + 1
        return memoryview(self.buffer)[:stop]

    def read_on(self) -> None:
        if self.filled > LONGEST_RECORD:
            is_quoted = self._quote and self.buffer.find(self._quote, 0, self.filled) >= 0
            hint = f"; {QUOTE_HINT}" if is_quoted else ""
            raise LineError(f"a record is longer than {LONGEST_RECORD >> 20} MB{hint}")
        wanted = min(_FIRST_BYTES, CHUNK_BYTES) if self._taken < _FIRST_BYTES else CHUNK_BYTES
        # The buffer doubles while a record goes on, but only until that is known to be too long.
        wanted = min(max(wanted, self.filled), LONGEST_RECORD + 1 - self.filled)
        if self._size is not None:
            wanted = min(wanted, self._size - self._taken)
        count = self._read_filtered(wanted) if self._filters else self._read(wanted)
        self._taken += count
        self.ended = not count
        if self.ended and self.buffer.endswith(b"\x1a", 0, self.filled):  # DOS ends a file so.
            self.filled -= 1

    def drop(self, count: int) -> None:
        self.buffer[: self.filled - count] = self.buffer[count : self.filled]
        self.filled -= count

    def skip_lines(self, count: int) -> None:
        while count and (self.filled or not self.ended):
            self.read_on()
            start = 0
            while count and (line := LINE.match(self.buffer, start, self.filled)):
                if line.end() == self.filled and not self.ended:
                    break
                start = line.end()
                count -= 1
            self.drop(start)

    def _read(self, wanted: int) -> int:
        count: int = self._stream.readinto(self._room(wanted))  # type: ignore[attr-defined]
        self.filled += count
        return count

    def _read_filtered(self, wanted: int) -> int:
        data = self._stream.read(wanted)
        count = len(data)
        try:
            for convert in self._filters:
                data = convert(data, not count)
        except LineError as error:
            error.lines_before += count_lines(self.buffer[: self.filled])
            raise
        self._room(len(data))[:] = data
        self.filled += len(data)
        return count

    def _room(self, size: int) -> memoryview:
        """So many bytes after the content."""
        if len(self.buffer) < self.filled + size:
            larger = bytearray(self.filled + size + size // 16)
            memoryview(larger)[: self.filled] = memoryview(self.buffer)[: self.filled]
            self.buffer = larger
        return memoryview(self.buffer)[self.filled : self.filled + size]
