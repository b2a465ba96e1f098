"""CSV and its kin, whitespace-separated edge lists, and plain lines."""

import codecs
import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from mergeable.core.errors import BadValueError
from mergeable.files.csv.layout import guess_layout
from mergeable.files.csv.separators import Dialect, Records, as_bytes
from mergeable.files.options import WHITESPACE, Options
from mergeable.files.reader import Cells, Request
from mergeable.files.text.reader import Head, Parsed, TextReader
from mergeable.files.text.window import (
    QUOTE_HINT,
    LineError,
    Quoting,
    Window,
    is_utf8,
    require_utf8,
    split_lines,
)

_MOST_TRIES = 200  # lines after a cut at which a record might start


class DelimitedReader(TextReader):
    typed = False

    def __init__(self, head: Head, options: Options, request: Request) -> None:
        lines = head.lines()
        super().__init__(head, options)
        self._layout = layout = guess_layout(
            lines, self.file.suffix, options, request.columns, request.least_width
        )
        self.names, self.guesses, self.skipped = layout.names, layout.notes, layout.skipped
        self.decimal = layout.decimal
        try:
            if not layout.header.isascii():
                require_utf8("".join(lines[: layout.skipped]).encode("utf-8", "surrogateescape"))
        except LineError as error:
            raise BadValueError(f"line {error.lines_before + 1}: {error}") from None
        if layout.delimiter not in (None, WHITESPACE):
            self.quoting = Quoting(layout.delimiter, options.quote, options.trim)
        if len(self.names) == 1 and self.quoting.toggles(head.data).size:
            self._splittable = False  # any line of a quoted text would look like a record

    def parse_plain(self, window: Window, stop: int) -> Parsed | None:
        if self._layout.delimiter in (None, WHITESPACE):
            return None
        records = Records(window.array, stop, self._dialect())
        if not (records.are_all and records.size):
            return None
        if not records.is_ascii or records.lines > records.size:
            chunk = window.text()[: records.used]
            if not is_utf8(chunk):
                return None
            if records.lines > records.size:
                self._doubt_quotes(chunk)
        arrays = {}
        for place in self.needed():
            cells, padded = records.column(place)
            arrays[place] = (
                pc.utf8_trim_whitespace(cells) if padded and self.options.trim else cells
            )
        return Parsed((records.size, arrays), records.used, records.lines)

    def record_start(self, window: Window) -> int | None:
        """A newline may be inside a quoted field. Seen from there, the field's closing quote is out
        of place, and its lines have the wrong width. So a record starts where all that follows is
        regular. Were that ever wrong, the partition before would end in an open quote, and fail.
        """
        if not self.quoting.quote:
            return 0
        window.read_on()
        start, stop = 0, window.buffer.rfind(b"\n", 0, window.filled) + 1
        dialect = self._dialect()._replace(header=as_bytes(""), prefixes=(as_bytes(""),) * 2)
        for _ in range(_MOST_TRIES):
            records = Records(window.array[start:], stop - start, dialect)
            if records.are_all and records.used > stop // 2:
                return start
            start = window.buffer.find(b"\n", start + records.used, stop) + 1
            if not 0 < start < stop // 2:
                break
        return None

    def _dialect(self) -> Dialect:
        quote, header = self.quoting.quote, self._layout.header if len(self.names) > 1 else ""
        prefixes = as_bytes("\ufeff"), as_bytes(self.options.comment or "")
        marks = ord(self.quoting.delimiter), ord(quote) if quote else -1
        return Dialect(*marks, len(self.names), as_bytes(header), prefixes)

    def parse(self, chunk: bytes) -> Cells:
        if b"\xef" in chunk:  # each of some joined files may start with a byte-order mark
            chunk = chunk.replace(b"\n" + codecs.BOM_UTF8, b"\n")
        chunk = self._without_blanks(chunk)
        if self._layout.delimiter in (None, WHITESPACE):
            size, arrays = self._split_lines(chunk)
        else:
            self._doubt_quotes(chunk)
            size, arrays = self._read_csv(self._without_padding(chunk))
        if self.options.trim:
            arrays = {place: _trimmed(cells) for place, cells in arrays.items()}
        return size, arrays

    def _doubt_quotes(self, chunk: bytes) -> None:
        """A quoted field whose lines would each be a whole row may be two stray quotes."""
        if len(self.names) < 2 or not len(toggles := self.quoting.toggles(chunk)):
            return
        data, pairs = (
            np.frombuffer(chunk, np.uint8),
            toggles[: len(toggles) // 2 * 2].reshape(-1, 2),
        )
        lines, marks = (
            np.diff(np.searchsorted(np.flatnonzero(data == ord(byte)), pairs))[:, 0]
            for byte in ("\n", self.quoting.delimiter)
        )
        for start, stop in pairs[(lines > 0) & (marks == lines * (len(self.names) - 1))][:1]:
            field = chunk[start : stop + 1].decode(errors="replace")
            self.notes.say(
                f"{self.file.name}: took {field!r:.50} as one cell, although its lines look like "
                f"rows; {QUOTE_HINT}",
                (self.file.name, "quote"),
            )

    def _without_padding(self, chunk: bytes) -> bytes:
        """Arrow takes a quote after a space as text."""
        if not self.quoting.padded or f" {self.quoting.quote}".encode() not in chunk:
            return chunk
        data, opening = np.frombuffer(chunk, np.uint8), self.quoting.toggles(chunk)[::2]
        kept = np.ones(len(data), bool)
        while len(opening := opening[(opening > 0) & (data[opening - 1] == ord(" "))] - 1):
            kept[opening] = False
        return data[kept].tobytes()

    def _without_blanks(self, chunk: bytes) -> bytes:
        """Empty out the lines that are not data: a spreadsheet's blank rows, the header again in
        files that were joined, and comments if the user named their mark.
        """
        layout, comment = self._layout, self.options.comment
        blank = (layout.delimiter or "") * (len(self.names) - 1)
        lines = [
            re.escape(line.encode()) + rb"(?=[\r\n]|$)" for line in (blank, layout.header) if line
        ]
        starts = [line.encode() for line in (blank, layout.header, comment) if line]
        newline = b"\n" if b"\n" in chunk else b"\r"
        if layout.header and len(self.names) == 1:  # there, the header's word may well be a value
            lines, starts = [], [comment.encode()] if comment else []
        if not any(chunk.startswith(start) or newline + start in chunk for start in starts):
            return chunk
        lines += [re.escape(comment.encode()) + rb"[^\r\n]*"] if comment else []
        toggles = self.quoting.toggles(chunk)

        def emptied(match: re.Match[bytes]) -> bytes:
            return match[0] if np.searchsorted(toggles, match.start()) % 2 else b""

        return re.sub(rb"(?<![^\r\n])(?:" + b"|".join(lines) + rb")", emptied, chunk)

    def _read_csv(self, chunk: bytes) -> tuple[int, dict[int, pa.Array]]:
        names, ragged = [str(place) for place in range(len(self.names))], []
        needed = [names[place] for place in self.needed()] or names[:1]

        def on_ragged(row: Any) -> str:
            if not row.text.strip(f" \t{self.quoting.delimiter}") or self._is_comment(row.text):
                return "skip"
            ragged.append(row)
            return "error"

        def read(handler: Any) -> Any:
            return csv.read_csv(
                pa.BufferReader(chunk + b"\n"),
                csv.ReadOptions(use_threads=False, block_size=len(chunk) + 2, column_names=names),
                csv.ParseOptions(
                    delimiter=self.quoting.delimiter,
                    quote_char=self.quoting.quote or False,
                    newlines_in_values=True,
                    invalid_row_handler=handler,
                ),
                csv.ConvertOptions(
                    include_columns=needed, column_types=dict.fromkeys(needed, pa.string())
                ),
            )

        try:
            table = read(None)
        except pa.ArrowInvalid:
            require_utf8(chunk)  # before a handler is given rows to decode
            try:
                table = read(on_ragged)
            except pa.ArrowInvalid:
                if not ragged:
                    raise
                raise self._ragged(chunk, ragged[0].text, ragged[0].actual_columns) from None
        return len(table), {int(name): table[name].combine_chunks() for name in needed}

    def _split_lines(self, chunk: bytes) -> tuple[int, dict[int, pa.Array]]:
        lines = split_lines(chunk)
        trimmed = pc.ascii_trim_whitespace(lines)
        filled = pc.not_equal(trimmed, "")
        if self._layout.delimiter is None:
            lines = pc.ascii_rtrim(lines, "\r").filter(filled)
            return len(lines), {0: lines}
        if self.options.comment is None and (b"#" in chunk or b"%" in chunk):
            filled = pc.and_not(filled, pc.match_substring_regex(trimmed, r"^[#%]+(\s|$)"))
        lines = trimmed.filter(filled)
        rows = pc.ascii_split_whitespace(lines)
        widths = pc.list_value_length(rows)
        if (odd := pc.index(pc.not_equal(widths, len(self.names)), True).as_py()) >= 0:
            raise self._ragged(chunk, lines[odd].as_py(), widths[odd].as_py())
        return len(rows), {place: pc.list_element(rows, place) for place in self.needed()}

    def _is_comment(self, line: str) -> bool:
        return self.options.comment is None and bool(re.match(r"#+(\s|$)", line))

    def _ragged(self, chunk: bytes, line: str, width: int) -> LineError:
        found = re.search(
            rb"(?<![^\r\n])[ \t]*" + re.escape(line.encode()) + rb"[ \t]*(?![^\r\n])", chunk
        )
        return LineError(
            f"expected {len(self.names)} columns but found {width} in {line!r:.80}; "
            "see --delimiter, --comment and --skip-rows",
            chunk[: found.start() if found else 0],
        )


def _trimmed(cells: pa.Array) -> pa.Array:
    data = np.frombuffer(cells.buffers()[2] or b"", np.uint8)
    plain = not len(data) or (data.view(np.int8).min() > ord(" "))  # ASCII, and no spaces
    return cells if plain else pc.utf8_trim_whitespace(cells)
