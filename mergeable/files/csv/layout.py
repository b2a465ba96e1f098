"""Guessing how a delimited file is laid out, from its first lines and the columns asked for."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

from mergeable.core.errors import BadValueError
from mergeable.files.fields.parsing import GAPS
from mergeable.files.names import loosely, matches
from mergeable.files.options import WHITESPACE, Options

LINE = "line"  # A file of plain lines has one column, of this name.

_DELIMITERS = ("\t", ";", "|", ",")  # In a tie the comma loses, since numbers have it too.
_TABULAR = (".csv", ".tsv", ".tab", ".psv")
_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|\.\d+)([eE][+-]?\d+)?|\d{4}-\d\d-\d\d.*")
_PERIOD = re.compile(r"(1[89]|20)\d\d(-\d\d-\d\d.*)?")
_COMMENT = re.compile(r'"?[#%]+( |\r|\n|$)')
_DOUBTS = {
    True: "took the first row as the header; see --no-header",
    False: "found no header; see --header",
}
_SAMPLE_ROWS = 200
_MOST_HEADINGS = 3  # So many rows of headings may stand above a header.


@dataclass
class Layout:
    delimiter: str | None  # This is None for plain lines.
    names: list[Any]  # Without a header, these are positions.
    skipped: int = 0  # So many lines come before the data, the header included.
    header: str = ""  # This is the header as it is written.
    decimal: str = ""  # This becomes `Rules.decimal`.
    notes: list[str] = field(default_factory=list)  # The user should hear of these guesses.


class _Row(NamedTuple):
    fields: list[str]
    start: int  # The row has the lines from this one to before `stop`.
    stop: int
    is_comment: bool = False  # The line "# text" is one, but "#fff" and "#,name" are not.


def guess_layout(
    lines: list[str], suffix: str, options: Options, wanted: Sequence[Any], least_width: int
) -> Layout:
    """`lines` are the file's first, with their endings. `wanted` are names and positions."""
    first = options.skip_rows or 0
    delimiter = options.delimiter
    notes: list[str] = []
    # Excel may name the delimiter in a first line.
    if first < len(lines) and (match := re.fullmatch(r'"?sep=(.)"?\s*', lines[first])):
        first += 1
        delimiter = delimiter or match[1]
    named = [name for name in wanted if isinstance(name, str) and not options.names]
    mentioned = _mentioned(named, lines)
    tabular = suffix in _TABULAR or options.format == "csv"
    if options.format == "lines" or (named == [LINE] and not tabular and delimiter is None):
        named = [name for name in named if name != LINE]
        delimiter = None
    elif delimiter is None:
        widths = [least_width, len(named), len(options.names or ())]
        widths += [place + 1 for place in wanted if isinstance(place, int)]
        delimiter, rival = _guess_delimiter(lines, first, options, mentioned, tabular, max(widths))
        if rival and (delimiter, suffix) not in (("\t", ".tsv"), ("\t", ".tab"), ("|", ".psv")):
            notes.append(f"split at {delimiter!r}, but {rival!r} would fit too; see --delimiter")
    named = mentioned if named else []
    tabular |= not suffix and delimiter in (",", ";")  # Standard input has no suffix.

    rows = _split(lines, first, delimiter, options)
    index, has_header = _find_top(rows, named, tabular, options)
    if index == len(rows):
        return Layout(delimiter, [], max(first, len(lines)))
    top = rows[index]
    body = rows[index + 1 :]
    decimal = _guess_decimal(delimiter, options, rows)
    layout = Layout(delimiter, [], top.start, decimal=decimal, notes=notes)
    # A skipped line is reported unless it is plainly a comment: one that could not be a value.
    if doubtful := [row for row in rows[:index] if not row.is_comment or len(top.fields) == 1]:
        text = lines[doubtful[0].start].strip()
        layout.notes.append(
            f"skipped {len(doubtful)} line(s) above the data, from {text!r:.50}; see --skip-rows"
        )
    if has_header is None:
        has_header, sure = _guess_header(top.fields, body, tabular, options)
        layout.notes += [] if sure else [_DOUBTS[has_header]]
    if has_header:
        layout.skipped = top.stop
        layout.header = "".join(lines[top.start : top.stop]).rstrip("\r\n")
    has_columns = delimiter or has_header or options.names
    layout.names = _names(top, body, has_header, named, options) if has_columns else [LINE]
    return layout


def _mentioned(named: list[str], lines: list[str]) -> list[str]:
    """The names that may be in the header. A file can lack a column that others have."""
    text = "".join(lines[: _SAMPLE_ROWS * 2])
    if all(name in text for name in named):
        return named
    words = set(map(loosely, re.split(r'[\t;|,"\r\n]', text)))
    return [name for name in named if name in text or loosely(name) in words]


def _find_top(
    rows: list[_Row], named: list[str], tabular: bool, options: Options
) -> tuple[int, bool | None]:
    """The place of the table's first row, and whether it is a header; None if that is unknown."""
    width = _usual_width(rows)[0]
    candidates = rows if options.skip_rows is None else rows[:1]
    index = None if options.header is False else _header_with(named, candidates, width)
    if index is not None:
        return index, True
    if options.skip_rows is not None:
        return 0, options.header
    index = _first_of_table(rows, width, options)
    if tabular and 0 < index < len(rows) and options.header is not False:
        above = rows[index - 1]  # A header such as "# of items,name" looks like a comment.
        fits = above.is_comment and len(above.fields) == width > 1 and not _has_number(above.fields)
        if fits and _has_number(rows[index].fields):
            return index - 1, True
    may_have_header = options.header or (options.header is None and not options.names)
    if may_have_header and (headings := _count_headings(rows[index:])):
        return index + headings, True
    return index, options.header


def _count_headings(rows: list[_Row]) -> int:
    """How many rows stand above the header and name groups of columns in a spreadsheet.

    Such a row has blanks or repeats, and the header below it names every column of numbers.
    """
    for count, row in enumerate(rows[1 : _MOST_HEADINGS + 1], 1):
        above = rows[count - 1].fields
        names = set(above) - {""}
        # A header from pandas has no name for the index, so one blank at the start means nothing.
        is_sparse = len(names) < len(above) - (above[0] == "")
        if not is_sparse or any(_NUMBER.fullmatch(n) and not _PERIOD.fullmatch(n) for n in names):
            break
        over_numbers = _over_numbers(row.fields, rows[count + 1 :])
        names_more = len(set(row.fields) - {""}) > len(names)
        if names_more and over_numbers and not _has_number(row.fields):
            return count if all(map(_is_name, over_numbers)) else 0
    return 0


def _is_name(text: str) -> bool:
    """Whether a field above numbers could be their name, unlike a gap or a spreadsheet's error."""
    return text not in GAPS and not text.startswith("#") and any(map(str.isalpha, text))


def _fields_below(top: list[str], body: list[_Row]) -> list[list[str]]:
    """For each column, the fields that are not blank."""
    return [
        [row.fields[place] for row in body if place < len(row.fields) and row.fields[place]]
        for place in range(len(top))
    ]


def _over_numbers(top: list[str], body: list[_Row]) -> list[str]:
    """The fields of a row that stand above columns of numbers."""
    return [
        name
        for name, fields in zip(top, _fields_below(top, body), strict=True)
        if sum(map(bool, map(_NUMBER.fullmatch, fields))) > 0.8 * len(fields)
    ]


def _names(
    top: _Row, body: list[_Row], has_header: bool, named: list[str], options: Options
) -> list[Any]:
    positions = list(range(len(top.fields)))
    names: list[Any] = _header_names(top.fields, named) if has_header else positions
    if has_header and body and all(row.fields[len(names) :] == [""] for row in body):
        names.append("")  # The rows end with a delimiter, and the header does not.
    if options.names and len(options.names) != len(names):
        raise BadValueError(f"{len(options.names)} names were given for {len(names)} columns")
    return list(options.names or names)


def _has_number(fields: list[str]) -> bool:
    return any(map(_NUMBER.fullmatch, fields))


def _split(lines: list[str], first: int, delimiter: str | None, options: Options) -> list[_Row]:
    """The first rows that are not blank, with any number of comments among them."""
    rows = []
    wanted = _SAMPLE_ROWS
    for row in _all_rows(lines, first, delimiter, options):
        line = lines[row.start]
        if any(row.fields) and not (options.comment and line.startswith(options.comment)):
            rows.append(row._replace(is_comment=not options.comment and bool(_COMMENT.match(line))))
            if not (wanted := wanted - (not rows[-1].is_comment)):
                break
    return rows


def _all_rows(
    lines: list[str], first: int, delimiter: str | None, options: Options
) -> Iterator[_Row]:
    if delimiter in (None, WHITESPACE):
        for i, line in enumerate(lines[first:], first):
            yield _Row(line.split() if delimiter else [line.strip()], i, i + 1)
        return
    csv.field_size_limit(max(csv.field_size_limit(), sum(map(len, lines))))
    quoting: Any = {"quotechar": options.quote} if options.quote else {"quoting": csv.QUOTE_NONE}
    quoting["skipinitialspace"] = options.trim
    reader = csv.reader(lines[first:], delimiter=delimiter, **quoting)
    start = first
    for fields in reader:
        yield _Row([text.strip() for text in fields], start, start := first + reader.line_num)


def _usual_width(rows: list[_Row]) -> tuple[int, float]:
    """The commonest number of fields outside comments, and the share of rows from the first such
    row on that have it.
    """
    counted = [row for row in rows if not row.is_comment] or rows
    widths = [len(row.fields) for row in counted] or [1]
    counts = Counter(widths)
    width = max(counts, key=lambda width: (counts[width], width))
    before = widths.index(width)
    return width, counts[width] / (len(widths) - (before if counts[width] > before else 0))


def _guess_delimiter(
    lines: list[str],
    first: int,
    options: Options,
    named: list[str],
    tabular: bool,
    least_width: int,
) -> tuple[str | None, str | None]:
    """The delimiter, and another that fits every row as well."""
    scores = {}
    lists = set()
    for delimiter in _DELIMITERS:
        rows = _split(lines, first, delimiter, options)
        width, share = _usual_width(rows)
        index = _header_with(named, rows, width)
        if delimiter == options.decimal and rows and len(rows[0].fields) == 1:
            continue
        headed = index is not None and len(rows[index].fields) > 1
        if headed or (width > 1 and (tabular or share >= 0.9 or least_width > 1)):
            fields = width - (delimiter == ",") * _decimal_commas(rows)
            all_fit = all(len(row.fields) == width or row.is_comment for row in rows)
            keeps_quotes = not _cuts_quotes(rows, options)
            scores[delimiter] = headed, keeps_quotes, round(share, 1), all_fit, fields
            if all_fit and not headed and not (delimiter == "," and _are_decimal_commas(rows)):
                lists.add(delimiter)
    if scores:
        chosen, *others = sorted(scores, key=scores.__getitem__, reverse=True)
        rivals = (d for d in others if d in lists and scores[d][:4] == scores[chosen][:4])
        return chosen, next(rivals, None)
    rows = _split(lines, first, WHITESPACE, options)
    width, share = _usual_width(rows)
    numeric = all(all(map(_NUMBER.fullmatch, row.fields)) for row in rows[-5:])
    is_table = numeric or _header_with(named, rows, width) is not None
    if width > 1 and (least_width > 1 or (share >= 0.9 and is_table and not tabular)):
        return WHITESPACE, None
    if not tabular:
        return None, None
    return ";" if options.decimal == "," else ",", None


def _cuts_quotes(rows: list[_Row], options: Options) -> bool:
    """Whether most rows have a field that leaves a quote open after another delimiter."""
    opening = re.compile(rf"[\t;|,] *{re.escape(options.quote)}")
    cut = sum(
        any(opening.search(text) and text.count(options.quote) % 2 for text in row.fields[:100])
        for row in rows
    )
    return bool(options.quote) and 2 * cut > len(rows)


def _are_decimal_commas(rows: list[_Row]) -> bool:
    """Whether the last row, split at commas, has a digit on both sides of each."""
    return all(a[-1:].isdigit() and b[:1].isdigit() for a, b in pairwise(rows[-1].fields))


def _decimal_commas(rows: list[_Row]) -> int:
    """How many fields of the last row, split at commas, hold another delimiter instead."""
    return sum(bool(re.search(r"[;\t]", text)) for text in rows[-1].fields)


def _header_with(named: list[str], rows: list[_Row], width: int) -> int | None:
    """The first row, above or at the top of the table, that has all the names."""
    seen = 0
    for index, row in enumerate(rows if named else []):
        names = _header_names(row.fields, named)
        exact = set(names)
        if all(name in exact or matches(name, names) for name in named):
            fits = len(row.fields) >= width - 1 or len(named) > 1
            if seen:  # Below a whole row, a field may merely happen to be like a name.
                below = rows[index + 1 : index + 2]
                numbers = any(_has_number(other.fields) for other in below)
                fits &= not _has_number(row.fields) and (len(named) > 1 or numbers)
            if fits and (not row.is_comment or len(names) == width):
                return index
        seen += len(row.fields) == width and all(row.fields) and not row.is_comment
        if seen > 3:
            break
    return None


def _header_names(fields: list[str], named: list[str]) -> list[str]:
    """A header that is written as a comment loses its mark, unless a name asks for it."""
    if not fields[0].startswith("#") or fields[0] in named:
        return list(fields)
    name = fields[0].lstrip("# ")
    return [name, *fields[1:]] if name else list(fields)


def _first_of_table(rows: list[_Row], width: int, options: Options) -> int:
    """The place of the first row that is neither a comment nor a title."""
    for index, row in enumerate(rows):
        marked = row.fields[0].startswith(("#", "%")) and options.comment is None
        if row.is_comment or (marked and len(row.fields) != width):
            continue
        lone = row.fields[0] and not any(row.fields[1:])
        # A spreadsheet pads its title to the table's width, and has its header right below.
        padded = (
            width > 2
            and options.header is not False
            and rows[index + 1 :]
            and not _has_number(rows[index + 1].fields)
        )
        short = len(row.fields) < width - (not lone)
        if _has_number(row.fields) or not (short or (lone and padded)):
            return index
    return len(rows)


def _guess_header(
    top: list[str], body: list[_Row], tabular: bool, options: Options
) -> tuple[bool, bool]:
    """Whether the top row is a header, and whether that is beyond doubt."""
    if options.names:
        return list(map(loosely, top)) == list(map(loosely, options.names)), True
    if _has_number(top):
        return tabular and _labels_columns(top, body), not tabular
    if len(top) > 1:  # Files that were joined end to end repeat their header.
        body = [row for row in body if [text.lstrip("\ufeff") for text in row.fields] != top]
    below = _fields_below(top, body)
    recurring = {name for name, fields in zip(top, below, strict=True) if name in fields}
    labels = [name for name in _over_numbers(top, body) if name and name not in recurring]
    if recurring:
        labels = list(filter(_is_name, labels))
    if labels and (tabular or len(top) > 1):
        return True, tabular
    if recurring:
        return tabular and _recurs_by_chance(top, below), not tabular
    return tabular, not tabular and len(top) == 1


def _recurs_by_chance(top: list[str], below: list[list[str]]) -> bool:
    """A column may hold its own name now and then, but the fields of a row of data recur freely."""
    names = set(top)
    shares = [sum(text in names for text in fields) / len(fields) for fields in below if fields]
    count = sum(text in names for fields in below for text in fields)
    return len(top) > 1 and count == 1 and max(shares) < 1


def _labels_columns(top: list[str], body: list[_Row]) -> bool:
    """Whether a row's numbers are labels: years or dates above others, or pandas' 0, 1, 2."""
    if top[0] == "" and top[1:] == list(map(str, range(len(top) - 1))):
        return True
    numbers = [place for place, text in enumerate(top) if _NUMBER.fullmatch(text)]
    columns = _fields_below(top, body)
    below = [text for place in numbers for text in columns[place]]
    periods = all(_PERIOD.fullmatch(top[place]) for place in numbers)
    return periods and sum(map(bool, map(_PERIOD.fullmatch, below))) < len(below) / 4


def _guess_decimal(delimiter: str | None, options: Options, rows: list[_Row]) -> str:
    if options.decimal is not None or delimiter != ";":
        return options.decimal or ("?" if delimiter in ("\t", "|") else "")
    seen = any(re.fullmatch(r"-?\d+,\d+", text) for row in rows for text in row.fields)
    return ",?" if seen else ".,"
