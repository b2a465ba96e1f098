"""Text as the numbers or times that it must be: for weights, quantiles and forced types."""

import re
from collections.abc import Callable
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from mergeable.core.errors import BadValueError

# Where only a number or a time will do, these can mean nothing but a gap.
GAPS = ["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "None", "NaT", "\\N"]

NUMBER = r"(?i)^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)$"
TIME = r"^\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,9})?)?(Z|[+-]\d\d(:?\d\d)?)?)?$"
_ZONED = r":\d\d(\.\d+)?(Z|[+-]\d\d(:?\d\d)?)$"
_TRUTHS = {"true": True, "false": False, "1": True, "0": False, "yes": True, "no": False}


class CellError(BadValueError):
    cell = ""


def with_nulls(cells: pa.Array, marks: list[str]) -> pa.Array:
    is_mark = pc.is_in(cells, pa.array(marks, cells.type))
    return pc.if_else(is_mark, pa.scalar(None, cells.type), cells) if is_mark.true_count else cells


def keeping(cells: pa.Array, pattern: str) -> pa.Array:
    """The cells that match, and null for the others."""
    return pc.if_else(pc.match_substring_regex(cells, pattern), cells, pa.scalar(None, cells.type))


def with_decimal_dots(cells: pa.Array, decimal: str) -> pa.Array:
    """Numbers without grouping marks and with a dot. See `Rules.decimal`."""
    if decimal == ",?":
        grouped = cells.filter(pc.match_substring_regex(cells, r"^-?[1-9]\d{0,2}\.\d{3}$"))
        if len(grouped):
            raise BadValueError(
                f"{grouped[0].as_py()!r} could be a decimal or thousands, in a file with decimal "
                "commas; choose with --decimal"
            )
    if decimal in (".", ","):
        mark = "," if decimal == "." else "."
        grouped = pc.match_substring_regex(
            cells, rf"^[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{decimal}\d*)?$"
        )
        cells = pc.if_else(grouped, pc.replace_substring(cells, mark, ""), cells)
    return pc.replace_substring(cells, ",", ".") if "," in decimal else cells


def parse_quantities(cells: pa.Array) -> pa.Array:
    """Numbers, or times if the cells look like ISO 8601. Whole numbers keep every digit."""
    present = cells.drop_null()
    if len(present) and pc.match_substring_regex(present[:1], TIME).true_count:
        return parse(cells, "timestamp")
    if not pc.match_substring_regex(present[:64], r"[^0-9.-]|\.([1-9]|0\d)").true_count:
        try:
            return _integers(cells)
        except pa.ArrowInvalid:
            pass
    return _or_culprit(cells, lambda part: part.cast(pa.float64()), "a number", _NUMBER_HINT)


def parse_only(cells: pa.Array, pattern: str) -> pa.Array:
    """As `parse_quantities`, with null for each cell that does not match or cannot be read."""
    cells = keeping(cells, pattern)
    while True:
        try:
            return parse_quantities(cells)
        except CellError as error:
            zoned = bool(re.search(_ZONED, error.cell))
            mixed = pc.match_substring_regex(cells, _ZONED).true_count not in (
                0,
                len(cells) - cells.null_count,
            )
            if mixed:  # times with and without a zone have no common order: the odd kind goes
                odd = pc.equal(pc.match_substring_regex(cells, _ZONED), zoned)
            else:
                odd = pc.equal(cells, error.cell)
            cells = pc.if_else(odd, pa.scalar(None, cells.type), cells)


def parse(cells: pa.Array, kind: str) -> pa.Array:
    """The cells as one of `options.TYPES`, other than text."""
    converters: dict[str, Callable[[pa.Array], pa.Array]] = {
        "int": _integers,
        "float": lambda part: part.cast(pa.float64()),
        "bool": _truths,
        "date": lambda part: part.cast(pa.date32()),
        "timestamp": lambda part: _timestamps(part, zoned),
    }
    zoned = bool(pc.match_substring_regex(cells.drop_null()[:1], _ZONED).true_count)
    hint = {"int": _NUMBER_HINT, "float": _NUMBER_HINT, "bool": ""}.get(kind, _TIME_HINT)
    return _or_culprit(cells, converters[kind], "an int" if kind == "int" else f"a {kind}", hint)


_NUMBER_HINT = "; use --null if it marks a gap, or --decimal if it has a comma or grouped digits"
_TIME_HINT = "; times are ISO 8601, such as 2013-01-31 17:05:00, and all have a zone or none has"


def _integers(cells: pa.Array) -> pa.Array:
    if pc.match_substring(cells, "x", ignore_case=True).true_count:
        raise pa.ArrowInvalid("Arrow would read hexadecimal")
    try:
        return cells.cast(pa.int64())
    except pa.ArrowInvalid:
        cells = pc.replace_substring_regex(cells, r"^\+|\.0*$", "")
    try:
        return cells.cast(pa.int64())
    except pa.ArrowInvalid:
        return cells.cast(pa.uint64())


def _truths(cells: pa.Array) -> pa.Array:
    places = pc.index_in(pc.utf8_lower(cells), pa.array(list(_TRUTHS), cells.type))
    if places.null_count > cells.null_count:
        raise pa.ArrowInvalid("not a truth value")
    return pa.array(list(_TRUTHS.values())).take(places)


def _timestamps(cells: pa.Array, zoned: bool) -> pa.Array:
    try:
        return cells.cast(pa.timestamp("us", "UTC" if zoned else None))
    except pa.ArrowInvalid:
        return cells.cast(pa.timestamp("ns", "UTC" if zoned else None))


def _or_culprit(cells: pa.Array, convert: Callable[[Any], Any], wanted: str, hint: str) -> Any:
    """`convert(cells)`, or an error that shows the first cell it fails on."""
    try:
        return convert(cells)
    except pa.ArrowInvalid:
        while len(cells) > 1:
            half = len(cells) // 2
            try:
                convert(cells[:half])
                cells = cells[half:]
            except pa.ArrowInvalid:
                cells = cells[:half]
        error = CellError(f"{cells[0].as_py()!r:.80} is not {wanted}{hint}")
        error.cell = cells[0].as_py()
        raise error from None
