"""Splits delimited text into records and fields, and keeps the fields of some columns.

A quote opens a field only at the field's start, and is plain text anywhere else. Inside a quoted
field two quotes stand for one. Whatever follows the closing quote belongs to the field too.

A stretch of text in which every record is regular is read all at once, by its separators. Any other
is read a record at a time, from mark to mark.

This module is compiled for each instruction set.
"""

cimport cython
from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t
from libc.string cimport memchr, memcmp, memcpy

from mergeable.core.lanes cimport TILE, which_bytes
from mergeable.core.machine cimport trailing_zeros
from mergeable.files.copying cimport copy_tiles
from mergeable.files.csv.separators cimport STRETCH, Separators, find_separators
from mergeable.files.text.marks cimport (
    Marks, Place, Text, find_marks, marks_from, next_mark, peek, pop_mark
)
from mergeable.files.text.parser cimport Parser, Strings

import numpy as np

from mergeable.files.text import window

cdef enum:
    NO_BYTE = -2  # As a delimiter or a quote, this equals no byte, and not the end of the text.
    LONGEST_DOUBT = 1 << 17  # A quote after spaces is plain text unless it closes within this.
    LONGEST_PAUSE = 1 << 19  # At most so many bytes are read before a stretch is tried again.


cdef struct Word:
    # A record is compared with these bytes.
    const uint8_t* start
    Py_ssize_t length
    Py_ssize_t newlines


cdef struct Quoted:
    # This describes a quoted field. The counts are of the bytes between its quotes.
    Place closing  # This is the end of the text if the field is still open there.
    Py_ssize_t newlines
    Py_ssize_t returns
    Py_ssize_t delimiters


@cython.final
cdef class Records(Parser):
    """The whole records at the start of a text. Column i has the fields at `places[i]`.

    The text must end with a line's ending, unless it `is_last`. A record that does not fit raises
    `LineError`. With `only_regular`, reading instead stops before the first record that is blank,
    has another width, or has a quote anywhere but tightly around a field.
    """

    cdef readonly bint are_regular
    cdef readonly bytes doubtful  # This is the first quoted field whose lines look like records.

    cdef bint is_last
    cdef bint only_regular
    cdef uint8_t line_end  # This ends a line of a format without quotes.
    cdef int64_t[::1] column_at  # Each place has its column or -1. The last stands for all further.
    cdef Py_ssize_t inner_newlines  # The open record has so many inside its quotes.
    cdef Separators separators  # These are in the stretch that starts at the open record.

    # These come from the `Dialect`.
    cdef int delimiter
    cdef int quote
    cdef Py_ssize_t width
    cdef bint trim
    cdef Word header
    cdef Word comment
    cdef object dialect  # This owns the bytes of the two words.

    def __cinit__(self, const uint8_t[::1] data, dialect, places, is_last, only_regular=False):
        self.delimiter = ord(dialect.delimiter) if dialect.delimiter else NO_BYTE
        self.quote = ord(dialect.quote) if dialect.quote else NO_BYTE
        self.width = dialect.width
        self.trim = dialect.trim
        self.header = word_of(dialect.header)
        self.comment = word_of(dialect.comment)
        self.dialect = dialect
        self.is_last = is_last
        self.only_regular = only_regular
        column_at = np.full(self.width + 1, -1, np.int64)
        column_at[list(places)] = range(len(places))
        self.column_at = column_at
        self.start(data, len(places))
        with nogil:
            self.line_end = c"\n" if memchr(self.text.start, c"\n", data.shape[0]) else c"\r"
            self.read_all()

    cdef int read_all(self) except -1 nogil:
        cdef Py_ssize_t size = self.text.stop - self.text.start
        cdef Py_ssize_t pause = STRETCH  # After a stretch that is irregular, the next may be too.
        self.are_regular = True
        while self.used < size:
            if self.read_stretch():
                pause = STRETCH
            elif self.read_records(min(self.used + pause, size)):
                pause = min(2 * pause, LONGEST_PAUSE)
            else:
                break
        return 0

    cdef bint read_stretch(self) except -1 nogil:
        """Read the records of the next stretch if they are all regular, and say whether it did."""
        cdef Place start = self.text.start + self.used
        # A tile is left over, since copying reads so far past a field.
        cdef Py_ssize_t tiles = min(self.text.stop - start - TILE, <Py_ssize_t>STRETCH) // TILE
        cdef Py_ssize_t count
        if tiles <= 0 or self.width < 1 or self.delimiter in (NO_BYTE, c" ", self.quote):
            return False
        if not find_separators(&self.separators, start, tiles, self.delimiter, self.quote):
            return False
        count = self.separators.newlines
        if not (0 < count == self.separators.count // self.width and self.are_rows(start, count)):
            return False
        while self.rows + count + 1 > self.offset_capacity:
            self.grow_offsets()
        for place in range(self.width):
            if self.column_at[place] >= 0:
                self.copy_fields(start, place, count)
        self.rows += count
        self.newlines += count
        self.used += self.separators.offsets[count * self.width - 1] + 1
        return True

    cdef inline bint are_rows(self, Place start, Py_ssize_t count) noexcept nogil:
        """Whether each record of the stretch has the right width, and is data."""
        cdef const uint16_t* last_ends = &self.separators.offsets[self.width - 1]
        cdef Place at = start
        cdef Place newline
        cdef Py_ssize_t row
        for row in range(count):
            newline = start + last_ends[row * self.width]
            if newline[0] != c"\n" or before_return(at, newline) - at < self.width:
                return False
            if self.has_order_mark(at) or self.is_header(at) or self.starts_with(at, self.comment):
                return False
            at = newline + 1
        return True

    cdef inline int copy_fields(
        self, Place start, Py_ssize_t place, Py_ssize_t count
    ) except -1 nogil:
        """Add to a column the fields that the stretch's records have at a place."""
        cdef Py_ssize_t index = self.column_at[place]
        cdef Strings* column = &self.columns[index]
        cdef int32_t* offsets = column.offsets + self.rows
        cdef Py_ssize_t filled = offsets[0]
        cdef const uint16_t* ends = self.separators.offsets
        cdef Py_ssize_t field = place
        cdef bint is_quoted
        cdef Place at, end
        cdef Py_ssize_t row
        for row in range(count):
            at = start + ends[field - 1] + 1 if field else start
            end = before_return(at, start + ends[field])
            is_quoted = at[0] == self.quote
            at += is_quoted
            end -= is_quoted
            if filled + (end - at) + TILE > column.capacity:
                self.grow_data(index, filled, filled + (end - at) + TILE)
            if is_quoted and self.separators.has_doubled_quotes:
                filled += copy_unquoted(column.data + filled, at, end, self.quote)
            else:
                copy_tiles(column.data + filled, at, end - at)
                filled += end - at
            offsets[row + 1] = filled
            field += self.width
        return 0

    cdef bint read_records(self, Py_ssize_t least_used) except -1 nogil:
        """Read records one by one until so many bytes are used, and say whether more may follow."""
        cdef Place at = self.text.start + self.used
        if self.text.bitmap == NULL:
            find_marks(&self.text, at, max(self.quote, 0), max(self.delimiter, 0), c"\r")
        while self.used < least_used:
            self.inner_newlines = 0
            at = self.read_record(at)
            if at == NULL or (self.only_regular and not self.are_regular):
                return False
            at += peek(&self.text, at) == c"\r"
            if peek(&self.text, at) == c"\n":
                at += 1
                self.newlines += 1
            self.newlines += self.inner_newlines
            self.used = at - self.text.start
        return True

    # The next methods each return the place after what they have read, which for a record is that
    # of its line's ending. They return NULL if they need more text.

    cdef inline Place read_record(self, Place at) except? NULL nogil:
        # Files that were joined each start with the header, and perhaps with a byte-order mark.
        if self.has_order_mark(at):
            at += 3
        if self.is_header(at):
            self.inner_newlines = self.header.newlines
            return at + self.header.length
        if self.starts_with(at, self.comment):
            while not self.ends_line(at):
                at += 1
            return at
        self.open_row()
        if self.delimiter == NO_BYTE or self.delimiter == c" ":
            return self.read_line(at)
        return self.read_fields(at)

    cdef inline Place read_fields(self, Place start) except? NULL nogil:
        cdef Text text = self.text  # A copy can stay in registers.
        cdef Marks marks = marks_from(&text, start)
        cdef Place at = start
        cdef Place mark
        cdef bint is_quoted
        cdef Py_ssize_t column
        cdef Py_ssize_t count = 0
        while True:
            column = self.column_at[min(count, self.width)]
            count += 1
            mark = pop_mark(&text, &marks)
            is_quoted = mark == at and peek(&text, at) == self.quote
            if is_quoted and self.pop_simply_quoted(&text, &marks):
                mark = pop_mark(&text, &marks)
                if column >= 0:
                    self.append(column, at + 1, mark - at - 2)
            elif peek(&text, mark) == self.delimiter or self.ends_line(mark):
                if column >= 0:
                    self.append(column, at, mark - at)
            else:
                mark = self.read_odd_field(at, mark, column)
                if mark == NULL:
                    return NULL
                marks = marks_from(&text, mark)
                pop_mark(&text, &marks)
            if peek(&text, mark) != self.delimiter:
                break
            at = mark + 1
        at = mark
        if count == self.width and at - start >= count:
            self.rows += 1
            return at
        self.are_regular = False
        if not (self.only_regular or self.is_blank(start, at) or self.is_remark(start, at, False)):
            self.refuse_width(start, at, count)
        return at

    cdef Place read_odd_field(self, Place at, Place mark, Py_ssize_t column) except? NULL nogil:
        """Read a field that goes on after its first mark, whatever that is."""
        if mark[0] == self.quote and mark == (self.past_spaces(at) if self.trim else at):
            at = self.read_quoted(at, mark, column)
            if at == NULL:
                return NULL
            mark = next_mark(&self.text, at)
        while not self.ends_field(mark):
            self.are_regular &= mark[0] != self.quote
            mark = next_mark(&self.text, mark + 1)
        if column >= 0:
            self.append(column, at, mark - at)
        return mark

    cdef Place read_quoted(self, Place start, Place opening, Py_ssize_t column) except? NULL nogil:
        """After spaces, a quote opens a field only if the closing one ends it."""
        cdef Quoted field = self.find_closing(opening)
        cdef bint is_padded = opening > start
        cdef bint ends_well
        self.are_regular &= not is_padded
        if field.closing == self.text.stop:
            if is_padded and (self.is_last or field.closing - opening > LONGEST_DOUBT):
                return start
            if self.is_last:
                self.refuse_quote(opening, "a quote is never closed")
            return NULL
        self.are_regular &= self.ends_field(field.closing + 1)
        ends_well = self.ends_field(self.past_spaces(field.closing + 1))
        if is_padded and not ends_well:
            return start
        if (field.newlines or field.returns) and not self.only_regular:
            if not ends_well:  # These are two stray quotes, with records between them.
                self.refuse_quote(opening, "a quote is closed on a later line, in mid-text")
            if 0 < field.delimiters == field.newlines * (self.width - 1) and self.doubtful is None:
                with gil:
                    self.doubtful = opening[: field.closing + 1 - opening]
        self.inner_newlines += field.newlines
        if column >= 0:
            self.append_unquoted(column, opening + 1, field.closing)
        return field.closing + 1

    cdef Place read_line(self, Place start) except NULL nogil:
        """Read a line as one field, or as the words between its whitespace."""
        cdef Place end = <Place>memchr(start, self.line_end, self.text.stop - start)
        cdef Place at
        cdef Place word
        cdef Py_ssize_t count = 0
        if end == NULL:
            end = self.text.stop
        while end > start and (end - 1)[0] == c"\r":
            end -= 1
        at = past_whitespace(start, end)
        if at == end or (self.delimiter == c" " and self.is_remark(at, end, True)):
            return end
        if self.delimiter == NO_BYTE:
            if self.column_count:
                self.append(0, start, end - start)
            self.rows += 1
            return end
        while at < end:
            word = at
            while at < end and not is_whitespace(at[0]):
                at += 1
            if count < self.width and self.column_at[count] >= 0:
                self.append(self.column_at[count], word, at - word)
            count += 1
            at = past_whitespace(at, end)
        if count != self.width:
            self.refuse_width(start, end, count)
        self.rows += 1
        return end

    cdef inline bint pop_simply_quoted(self, const Text* text, Marks* marks) noexcept nogil:
        """After an opening quote, whether only delimiters come before one that ends the field."""
        cdef Place mark = pop_mark(text, marks)
        while peek(text, mark) == self.delimiter:
            mark = pop_mark(text, marks)
        return peek(text, mark) == self.quote and self.ends_field(mark + 1)

    cdef inline Quoted find_closing(self, Place opening) noexcept nogil:
        cdef Quoted field = Quoted(NULL, 0, 0, 0)
        cdef Place at = next_mark(&self.text, opening + 1)
        while at < self.text.stop:
            if at[0] == self.quote:
                if peek(&self.text, at + 1) != self.quote:
                    break
                at += 1
            field.newlines += at[0] == c"\n"
            field.returns += at[0] == c"\r"
            field.delimiters += at[0] == self.delimiter
            at = next_mark(&self.text, at + 1)
        field.closing = at
        return field

    cdef inline int append_unquoted(self, Py_ssize_t column, Place at, Place end) except -1 nogil:
        cdef Place mark = next_mark(&self.text, at)
        while mark < end:
            if mark[0] == self.quote:
                mark += 1
                self.append(column, at, mark - at)
                at = mark + 1
            mark = next_mark(&self.text, mark + 1)
        return self.append(column, at, end - at)

    cdef inline bint ends_line(self, Place at) noexcept nogil:
        return at == self.text.stop or at[0] == c"\n" or at[0] == c"\r"

    cdef inline bint ends_field(self, Place at) noexcept nogil:
        return peek(&self.text, at) == self.delimiter or self.ends_line(at)

    cdef inline bint starts_with(self, Place at, Word word) noexcept nogil:
        if not 0 < word.length <= self.text.stop - at:
            return False
        return at[0] == word.start[0] and memcmp(at, word.start, word.length) == 0

    cdef inline bint has_order_mark(self, Place at) noexcept nogil:
        return at[0] == 0xEF and self.text.stop - at >= 3 and memcmp(at, b"\xef\xbb\xbf", 3) == 0

    cdef inline bint is_header(self, Place at) noexcept nogil:
        return self.starts_with(at, self.header) and self.ends_line(at + self.header.length)

    cdef inline Place past_spaces(self, Place at) noexcept nogil:
        while peek(&self.text, at) == c" ":
            at += 1
        return at

    cdef bint is_blank(self, Place at, Place end) noexcept nogil:
        while at < end and (at[0] == self.delimiter or at[0] in b" \t"):
            at += 1
        return at == end

    cdef bint is_remark(self, Place start, Place end, bint also_percent) noexcept nogil:
        """Whether a line is plainly a comment, like `# this`, where the user has named no mark."""
        cdef Place at = start
        while at < end and (at[0] == c"#" or (also_percent and at[0] == c"%")):
            at += 1
        return at > start and (at == end or is_whitespace(at[0])) and not self.comment.length

    cdef int refuse_width(self, Place start, Place end, Py_ssize_t count) except -1 with gil:
        line = start[: end - start].decode(errors="replace")
        line = line.strip() if self.delimiter == c" " else line
        raise window.LineError(
            f"expected {self.width} columns but found {count} in {line!r:.80}; "
            "see --delimiter, --comment and --skip-rows",
            self.text.start[: start - self.text.start],
        )

    cdef int refuse_quote(self, Place opening, const char* problem) except -1 with gil:
        before = self.text.start[: opening - self.text.start]
        raise window.LineError(f"{problem.decode()}; {window.QUOTE_HINT}", before)


cdef Word word_of(bytes word):
    return Word(word, len(word), word.count(b"\n"))


cdef inline Place before_return(Place start, Place end) noexcept nogil:
    return end - (end > start and (end - 1)[0] == c"\r")


cdef inline Py_ssize_t copy_unquoted(
    uint8_t* target, Place at, Place end, uint8_t quote
) noexcept nogil:
    """As `copy_tiles`, but with one quote for each two. Returns the length that is left."""
    cdef Py_ssize_t length = 0
    cdef Py_ssize_t before_quote, taken
    while at < end:
        before_quote = trailing_zeros(which_bytes(at, quote, quote))
        taken = min(before_quote + 1, <Py_ssize_t>TILE, end - at)
        memcpy(target + length, at, TILE)
        length += taken
        at += taken + (before_quote < TILE)
    return length


cdef inline bint is_whitespace(uint8_t byte) noexcept nogil:
    return byte == c" " or c"\t" <= byte <= c"\r"


cdef inline Place past_whitespace(Place at, Place end) noexcept nogil:
    while at < end and is_whitespace(at[0]):
        at += 1
    return at
