"""Keeps a spreadsheet from running the text in a CSV file as a formula.

Keys come from the data, which a stranger may have written. Quotes do not help, since a spreadsheet
removes them first. An apostrophe in front makes it show the rest as text.
"""

import pyarrow as pa
import pyarrow.compute as pc

from mergeable.files.notes import log

# The last four characters are the full-width forms of = + - and @.
_FORMULA = "^([\t\r\n]|\\s*[=+@\uff1d\uff0b\uff0d\uff20-])"
_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_TEXT = (pa.string(), pa.large_string())


def without_formulas(table: pa.Table) -> pa.Table:
    """The table with an apostrophe before each name or text that would be taken for a formula."""
    names, count = _quoted(pa.chunked_array([table.column_names], pa.string()))
    columns = []
    for column in table.columns:
        if column.type in _TEXT:
            column, changed = _quoted(column)
            count += changed
        columns.append(column)
    if count:
        log.warning(
            "put an apostrophe before %s that a spreadsheet would run as a formula; "
            "--raw writes such text as it is",
            "1 text" if count == 1 else f"{count:,} texts",
        )
    return pa.table(columns, names=names.to_pylist())


def _quoted(texts: pa.ChunkedArray) -> tuple[pa.ChunkedArray, int]:
    """The safe texts, and how many of them were changed."""
    is_formula = pc.and_not(
        pc.match_substring_regex(texts, _FORMULA), pc.match_substring_regex(texts, _NUMBER)
    )
    quoted = pc.binary_replace_slice(texts, 0, 0, "'")
    return pc.if_else(is_formula, quoted, texts), pc.sum(is_formula, min_count=0).as_py()
