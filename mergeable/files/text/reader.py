"""What the readers of text formats share: a look at the head, spans of bytes, and line numbers."""

import re
from abc import abstractmethod
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

from mergeable.core.errors import BadValueError
from mergeable.files.file import File
from mergeable.files.options import Options
from mergeable.files.reader import Cells, FileReader
from mergeable.files.text import window as text
from mergeable.files.text.window import (
    Filter,
    LineError,
    Quoting,
    Window,
    count_lines,
    detect_encoding,
)

HEAD_BYTES = 2**18  # how much of a file is looked at to guess its layout, if that is a few lines
_LONGEST_HEAD = 2**25
_MOST_PLAIN = 2**25  # bytes for `parse_plain`, whose tables take several times as much memory


class Head:
    """The beginning of a text file. It can be asked for more only while the stream is open."""

    def __init__(
        self, file: File, stream: Any, start: bytes, compressed: bool, encoding: str | None
    ) -> None:
        self.file, self.compressed, self._stream = file, compressed, stream
        self.data, self.is_whole = start, False
        self._read(HEAD_BYTES)
        self.encoding, self.mark = detect_encoding(self.data, encoding)
        if self.text().count("\0", 0, 1000) > 2:
            raise BadValueError(
                "this is no text file, nor a columnar one; see --format and --encoding"
            )

    @property
    def size(self) -> int:
        return len(self.data)

    def text(self) -> str:
        errors = "surrogateescape" if self.encoding == "utf-8" else "replace"
        return self.data[self.mark :].decode(self.encoding, errors)

    def lines(self) -> list[str]:
        """With their endings, and without one that may have been cut short."""
        while count_lines(self.data) < 3 and self.read_more():
            pass
        if not (self.is_whole or count_lines(self.data)):
            raise BadValueError(f"the first line is longer than {_LONGEST_HEAD >> 20} MB")
        lines = list(filter(None, re.findall(text.LINE.pattern.decode(), self.text())))
        return lines if self.is_whole else lines[:-1]

    def read_more(self) -> bool:
        if more := not self.is_whole and self.size < _LONGEST_HEAD:
            self._read(self.size)
        return more

    def _read(self, count: int) -> None:
        data = self._stream.read(count)
        self.data, self.is_whole = self.data + data, len(data) < count


class Parsed(NamedTuple):
    cells: Cells
    used: int  # bytes
    lines: int


class TextReader(FileReader):
    """A span is a pair of places in `_cuts`."""

    quoting = Quoting()
    skipped = 0  # lines before the data

    def __init__(self, head: Head, options: Options) -> None:
        super().__init__(head.file, options)
        self._encoding, self._mark, self.seen_whole = head.encoding, head.mark, head.is_whole
        plain = not head.compressed and head.file.seekable and head.encoding == "utf-8"
        self._splittable = plain and b"\n" in head.data

    @abstractmethod
    def parse(self, chunk: bytes) -> Cells:
        """The rows in a chunk of whole records. This is the way that can say what is wrong."""

    def parse_plain(self, window: Window, stop: int) -> Parsed | None:
        """A quicker way to the records up to a newline, if nothing about them is unusual."""
        return None

    def record_start(self, window: Window) -> int | None:
        """The first place in some lines at which a record surely starts, if there is one."""
        return 0

    def _filters(self) -> list[Filter]:
        return [] if self._encoding == "utf-8" else [text.transcoding(self._encoding)]

    def spans(self) -> list[Any]:
        step, size = self.options.block_size, self.file.version.size
        if not self._splittable or size < 2 * step:
            return [None]
        with self.file.open() as (stream, _):
            for _line in range(self.skipped):
                stream.readline()
            self._cuts = range(stream.tell(), size - step // 2, step)
        return list(pairwise(range(len(self._cuts) + 1)))

    def cells(self, span: Any) -> Iterator[Cells]:
        return self._blocks(span, self._parse_some)

    def _blocks(self, span: Any, parse: Callable[[Window], Parsed | None]) -> Iterator[Cells]:
        start, stop = (self._mark, None) if span is None else self._extent(*span)
        if start == stop:
            return
        at_top, lines = span is None or not span[0], 0
        with self.file.open(at_length=span is None) as (stream, _):
            stream.read(start) if at_top else stream.seek(start)
            window = Window(stream, stop and stop - start, self._filters(), self.quoting.quote)
            try:
                window.skip_lines(lines := self.skipped if at_top else 0)
                while not window.ended or window.filled:
                    window.read_on()
                    if window.filled and (parsed := parse(window)) is not None:
                        yield parsed.cells
                        window.drop(parsed.used)
                        lines += parsed.lines
            except LineError as error:
                line = (0 if at_top else self._lines_before(start)) + lines + error.lines_before + 1
                raise BadValueError(f"{self._line(line)}: {error}") from None

    def _line(self, number: int) -> str:
        return f"line {number:,}"

    def _parse_some(self, window: Window) -> Parsed | None:
        stop = self._plain_end(window)
        if stop and (parsed := self.parse_plain(window, stop)) is not None:
            return parsed
        if not (chunk := self._whole_records(window)):
            return None
        return Parsed(self.parse(chunk), len(chunk), count_lines(chunk))

    def _plain_end(self, window: Window) -> int:
        """Up to where a kernel should try the window's lines; zero if it should not."""
        stop = window.buffer.rfind(b"\n", 0, window.filled) + 1
        return 0 if self.seen_whole or stop > _MOST_PLAIN else stop

    def _whole_records(self, window: Window) -> bytes:
        chunk = window.text()
        if window.ended:
            self.quoting.check_ending(chunk)
            return chunk
        return chunk[: self.quoting.last_record_end(chunk)]

    def _extent(self, first: int, last: int) -> tuple[int, int]:
        """A cut near which no record surely starts is dropped: the partition before it reads on."""
        with self.file.open() as (stream, _):
            start = self._boundary(stream, first) if first else self._mark
            if start is None:
                return 0, 0
            later = (self._boundary(stream, cut) for cut in range(last, len(self._cuts)))
            return start, next((at for at in later if at is not None), self.file.version.size)

    def _boundary(self, stream: Any, cut: int) -> int | None:
        """Where the first record at or after a cut starts, if that is before the next cut."""
        offset, size = self._cuts[cut], self.file.version.size
        stream.seek(offset - 1)
        start = offset - 1 + len(stream.readline(min(self._cuts.step, size - offset)))
        stream.seek(start - 1)
        if stream.read(1) != b"\n":
            return None
        found = self.record_start(Window(stream, size - start))
        return None if found is None or start + found >= offset + self._cuts.step else start + found

    def _lines_before(self, offset: int) -> int:
        with self.file.open(at_length=True) as (stream, _):
            lines = 0
            while offset and (data := stream.read(min(offset, text.CHUNK_BYTES))):
                offset, lines = offset - len(data), lines + data.count(b"\n")
            return lines
