"""What the readers of text formats share: a look at the head, spans of bytes, and line numbers."""

import re
from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import BinaryIO, NamedTuple

from mergeable.core.errors import BadValueError
from mergeable.files.file import File
from mergeable.files.options import Options
from mergeable.files.reader import Arrays, FileReader, Span
from mergeable.files.text.encodings import detect_encoding, transcoding
from mergeable.files.text.window import CHUNK_BYTES, LINE, Filter, LineError, Window, count_lines

_HEAD_BYTES = 2**18  # The layout is guessed from so much of a file, if that has a few lines.
_LONGEST_HEAD = 2**25


class Head:
    """The beginning of a text file. It can be asked for more only while the stream is open."""

    def __init__(
        self, file: File, stream: BinaryIO, start: bytes, compressed: bool, encoding: str | None
    ) -> None:
        self.file = file
        self.compressed = compressed
        self.data = start
        self._stream = stream
        self._read(_HEAD_BYTES)
        self.encoding, self.mark = detect_encoding(self.data, encoding)
        if self.text().count("\0", 0, 1000) > 2:
            raise BadValueError(
                "this is no text file, nor a columnar one; see --format and --encoding"
            )

    def text(self) -> str:
        errors = "surrogateescape" if self.encoding == "utf-8" else "replace"
        return self.data[self.mark :].decode(self.encoding, errors)

    def lines(self) -> list[str]:
        """The lines with their endings, but without one that may have been cut short."""
        while count_lines(self.data) < 3 and self.read_more():
            pass
        if not (self.is_whole or count_lines(self.data)):
            raise BadValueError(f"the first line is longer than {_LONGEST_HEAD >> 20} MB")
        lines = list(filter(None, re.findall(LINE.pattern.decode(), self.text())))
        return lines if self.is_whole else lines[:-1]

    def read_more(self) -> bool:
        if more := not self.is_whole and len(self.data) < _LONGEST_HEAD:
            self._read(len(self.data))
        return more

    def _read(self, count: int) -> None:
        data = self._stream.read(count)
        self.data += data
        self.is_whole = len(data) < count


class Parsed(NamedTuple):
    arrays: Arrays
    used: int  # The records took so many bytes.
    newlines: int  # So many of those bytes were newlines.


class TextReader(FileReader):
    """A large file is cut at even steps. Its part i has the records that start after cut i and
    before the next.
    """

    quote = ""  # Between two of these, a newline does not end a record.
    skipped = 0  # So many lines come before the data.

    def __init__(self, head: Head, options: Options) -> None:
        super().__init__(head.file, options)
        self.seen_whole = head.is_whole
        self._encoding = head.encoding
        self._mark = head.mark
        plain = not head.compressed and head.file.seekable and head.encoding == "utf-8"
        self._splittable = plain and b"\n" in head.data

    @abstractmethod
    def parse(self, text: memoryview, is_last: bool) -> Parsed:
        """The whole records at the start of some lines. The last lines must all be used."""

    def record_start(self, window: Window) -> int | None:
        """The first place in some lines at which a record surely starts, if there is one."""
        return 0

    def _filters(self) -> list[Filter]:
        return [] if self._encoding == "utf-8" else [transcoding(self._encoding)]

    def spans(self) -> list[Span]:
        step = self.options.block_size
        size = self.file.version.size
        if not self._splittable or size < 2 * step:
            return [None]
        with self.file.open() as (stream, _):
            for _line in range(self.skipped):
                stream.readline()
            self._cuts = range(stream.tell(), size - step // 2, step)
        return [range(cut, cut + 1) for cut in range(len(self._cuts))]

    def arrays(self, span: Span) -> Iterator[Arrays]:
        return self._blocks(span, self.parse)

    def _blocks(self, span: Span, parse: Callable[[memoryview, bool], Parsed]) -> Iterator[Arrays]:
        start, stop = (self._mark, None) if span is None else self._extent(span)
        if start == stop:
            return
        at_top = span is None or not span.start
        lines = self.skipped if at_top else 0
        with self.file.open(at_length=span is None) as (stream, _):
            stream.read(start) if at_top else stream.seek(start)
            window = Window(stream, stop and stop - start, self._filters(), self.quote)
            try:
                window.skip_lines(lines)
                while not window.ended or window.filled:
                    window.read_on()
                    if text := window.whole_lines():
                        parsed = parse(text, window.ended)
                        yield parsed.arrays
                        lines += parsed.newlines or window.buffer.count(b"\r", 0, parsed.used)
                        window.drop(parsed.used)
            except LineError as error:
                line = (0 if at_top else self._lines_before(start)) + lines + error.lines_before + 1
                raise BadValueError(f"{self._line(line)}: {error}") from None

    def _line(self, number: int) -> str:
        return f"line {number:,}"

    def _extent(self, span: range) -> tuple[int, int]:
        """A cut near which no record surely starts is dropped: the partition before it reads on."""
        with self.file.open() as (stream, _):
            start = self._boundary(stream, span.start) if span.start else self._mark
            if start is None:
                return 0, 0
            later = (self._boundary(stream, cut) for cut in range(span.stop, len(self._cuts)))
            return start, next((at for at in later if at is not None), self.file.version.size)

    def _boundary(self, stream: BinaryIO, cut: int) -> int | None:
        """Where the first record at or after a cut starts, if that is before the next cut."""
        offset = self._cuts[cut]
        size = self.file.version.size
        stream.seek(offset - 1)
        start = offset - 1 + len(stream.readline(min(self._cuts.step, size - offset)))
        stream.seek(start - 1)
        if stream.read(1) != b"\n":
            return None
        found = self.record_start(Window(stream, size - start))
        return None if found is None or start + found >= offset + self._cuts.step else start + found

    def _lines_before(self, offset: int) -> int:
        lines = 0
        with self.file.open(at_length=True) as (stream, _):
            while offset and (data := stream.read(min(offset, CHUNK_BYTES))):
                offset -= len(data)
                lines += data.count(b"\n")
        return lines
