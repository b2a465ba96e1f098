"""Reads a delimited file in the layout that its first lines suggest."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mergeable.core.errors import BadValueError
from mergeable.files.csv.layout import guess_layout
from mergeable.files.csv.tokenizer import Records
from mergeable.files.options import WHITESPACE, Options
from mergeable.files.reader import Request
from mergeable.files.text.encodings import is_utf8, require_utf8
from mergeable.files.text.reader import Head, Parsed, TextReader
from mergeable.files.text.window import QUOTE_HINT, LineError, Window
from mergeable.values.arrow import string_buffers

_MOST_TRIES = 200  # After a cut, so many lines are tried as the start of a record.


class Dialect(NamedTuple):
    """What the tokenizer needs to know of a file."""

    delimiter: str | None  # This is None for plain lines.
    quote: str  # This is empty if quotes are plain text.
    width: int
    trim: bool = True
    header: bytes = b""  # A line that equals this is no data.
    comment: bytes = b""  # A line that starts with this is no data.


class DelimitedReader(TextReader):
    typed = False

    def __init__(self, head: Head, options: Options, request: Request) -> None:
        lines = head.lines()
        super().__init__(head, options)
        layout = guess_layout(
            lines, self.file.suffix, options, request.columns, request.least_width
        )
        self.names = layout.names
        self.guesses = layout.notes
        self.skipped = layout.skipped
        self.decimal = layout.decimal
        try:
            if not layout.header.isascii():
                require_utf8("".join(lines[: layout.skipped]).encode("utf-8", "surrogateescape"))
        except LineError as error:
            raise BadValueError(f"line {error.lines_before + 1}: {error}") from None
        self.quote = "" if layout.delimiter in (None, WHITESPACE) else options.quote
        width = len(self.names)
        header = layout.header if width > 1 else ""  # In one column, its word may well be a value.
        comment = options.comment or ""
        self._dialect = Dialect(
            layout.delimiter, self.quote, width, options.trim, header.encode(), comment.encode()
        )
        if width == 1 and self.quote and re.search(f"(?m)^ *{re.escape(self.quote)}", head.text()):
            self._splittable = False  # Any line of a quoted text would look like a record.

    def parse(self, text: memoryview, is_last: bool) -> Parsed:
        places = self.needed()
        records = Records(text, self._dialect, places, is_last)
        if records.doubtful:
            self.notes.say(
                f"{self.file.name}: took {records.doubtful.decode(errors='replace')!r:.50} as one "
                f"field, although its lines look like rows; {QUOTE_HINT}",
                (self.file.name, "quote"),
            )
        arrays = {place: self._column(records, i, text) for i, place in enumerate(places)}
        return Parsed((records.rows, arrays), records.used, records.newlines)

    def _column(self, records: Records, index: int, text: memoryview) -> pa.Array:
        strings = records.strings(index)
        # With a sign, all bytes that are not ASCII are low too.
        lowest = string_buffers(strings)[1].view(np.int8).min(initial=127)
        if lowest < 0 and not is_utf8(strings):
            require_utf8(text)
        must_trim = self.options.trim and lowest <= ord(" ") and records.may_be_padded(index)
        return pc.utf8_trim_whitespace(strings) if must_trim else strings

    def record_start(self, window: Window) -> int | None:
        """A newline may be inside a quoted field. Seen from there, the field's closing quote is out
        of place, and its lines have the wrong width. So a record starts where all that follows is
        regular. Were that ever wrong, the partition before would end in an open quote, and fail.
        """
        if not self.quote:
            return 0
        window.read_on()
        text = window.whole_lines()
        dialect = self._dialect._replace(header=b"", comment=b"")
        start = 0
        for _ in range(_MOST_TRIES):
            records = Records(text[start:], dialect, [], is_last=False, only_regular=True)
            if records.are_regular and records.used > len(text) // 2:
                return start
            start = window.buffer.find(b"\n", start + records.used, len(text)) + 1
            if not 0 < start < len(text) // 2:
                break
        return None
