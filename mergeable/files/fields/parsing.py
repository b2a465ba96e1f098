"""Text as the numbers or times that it must be: for weights, quantiles and forced types."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mergeable.core.arrays import Array, starts
from mergeable.core.errors import BadValueError
from mergeable.files.fields import dates
from mergeable.values.arrow import array_of, arrow_missing, arrow_numbers, string_buffers
from mergeable.values.inplace import NO_NULLS

# Where only a number or a time will do, these can mean nothing but a gap.
GAPS = ["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "None", "NaT", "\\N"]

NUMBER = r"(?i)^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)$"
TIME = dates.ISO
_NOT_WHOLE = r"[^0-9.-]|\.([1-9]|0\d)"
_MAY_BE_GROUPED = r"^[+-]?[1-9]\d{0,2}\.\d{3}$"
_MINUS_SIGN = "\u2212"  # Typeset tables and the Nordic locales have this.
_TRUTHS = {"true": True, "false": False, "1": True, "0": False, "yes": True, "no": False}


# Where the user has named the decimal mark, these may group thousands, as the other mark may.
SPACES_AND_APOSTROPHES = " \u00a0\u2009\u202f'\u2019"


class FieldError(BadValueError):
    """A field that cannot be read. It may have been respelled on the way; see `quoting`."""

    text = ""
    row = 0
    problem = ""

    @staticmethod
    def at(texts: pa.Array, row: int, problem: str) -> "FieldError":
        error = FieldError(f"{texts[row].as_py()!r:.80} {problem}")
        error.text = texts[row].as_py()
        error.row = row
        error.problem = problem
        return error


@contextmanager
def quoting(written: pa.Array, decimal: str) -> Iterator[None]:
    """Make an error show the field as the file has it, and not advise an option that was given."""
    try:
        yield
    except FieldError as error:
        problem = error.problem
        if decimal in (".", ","):
            problem = problem.replace(_DECIMAL_HINT, "")
        raise FieldError.at(written, error.row, problem) from None


def with_nulls(texts: pa.Array, marks: Sequence[str]) -> pa.Array:
    """Only the fields that start and are as long as some mark are looked up."""
    if not len(texts):
        return texts
    offsets, data = string_buffers(texts)
    marked = offsets[1:] == offsets[:-1] if "" in marks else np.zeros(len(texts), bool)
    if encoded := [mark.encode() for mark in marks if mark]:
        lengths = np.diff(offsets)
        rows = np.flatnonzero((lengths > 0) & (lengths <= max(map(len, encoded))))
        firsts = np.zeros(256, bool)
        firsts[[mark[0] for mark in encoded]] = True
        if len(rows := rows[firsts[data[offsets[rows]]]]):
            marked[rows] = arrow_numbers(pc.is_in(taken(texts, rows), strings(marks, texts.type)))
    if not marked.any():
        return texts
    if (already := arrow_missing(texts)) is not None:
        marked |= already
    missing = np.append(np.zeros(texts.offset, bool), marked)
    valid = pa.py_buffer(np.packbits(~missing, bitorder="little"))
    return pa.Array.from_buffers(
        texts.type, len(texts), [valid, *texts.buffers()[1:]], -1, texts.offset
    )


# These two avoid `pa.array`, which imports pandas. That takes longer than all of a small job.


def taken(array: pa.Array, rows: Array) -> pa.Array:
    indices = np.ascontiguousarray(rows, np.int64)
    return array.take(array_of(pa.int64(), len(rows), NO_NULLS, indices))


def strings(texts: Sequence[str], kind: pa.DataType = None) -> pa.Array:
    encoded = [text.encode(errors="replace") for text in texts]
    buffers = starts(np.array(list(map(len, encoded)), np.int64)), b"".join(encoded)
    array = pa.LargeStringArray.from_buffers(len(encoded), *map(pa.py_buffer, buffers))
    return array if kind is None else array.cast(kind)


def keeping(texts: pa.Array, pattern: str) -> pa.Array:
    """The fields that match, and null for the others."""
    matches = pc.match_substring_regex(texts, pattern)
    return pc.if_else(matches, texts, pa.nulls(len(texts), texts.type))


def with_decimal_dots(texts: pa.Array, decimal: str) -> pa.Array:
    """Numbers without grouping marks, and with a dot and a plain minus. See `Rules.decimal`."""
    if _has_byte(texts, _MINUS_SIGN.encode()[:1]):
        texts = pc.replace_substring(texts, _MINUS_SIGN, "-")
    if decimal == ",?":
        grouped = texts.filter(pc.match_substring_regex(texts, _MAY_BE_GROUPED))
        if len(grouped):
            raise BadValueError(
                f"{grouped[0].as_py()!r} could be a decimal or thousands, in a file with decimal "
                "commas; choose with --decimal"
            )
    if decimal in (".", ","):
        marks = f"[{',' if decimal == '.' else '.'}{SPACES_AND_APOSTROPHES}]"
        whole = rf"[1-9]\d{{0,2}}({marks}\d{{3}})+"
        if decimal == ".":
            whole += r"|[1-9]\d?(,\d\d)+,\d{3}"  # India groups digits as in 12,34,567.
        grouped = pc.match_substring_regex(texts, rf"^[+-]?({whole})(\{decimal}\d*)?$")
        if grouped.true_count:
            texts = pc.if_else(grouped, pc.replace_substring_regex(texts, marks, ""), texts)
    if "," not in decimal or not _has_byte(texts, b","):
        return texts
    numeric = pc.match_substring_regex(texts, r"^[-+.,\deE]*$")  # "Jan 5, 2024" keeps its comma.
    return pc.if_else(numeric, pc.replace_substring(texts, ",", "."), texts)


def may_be_grouped(texts: pa.Array) -> str | None:
    """A field like 1.200, if no dot among the first fields rules out that it groups thousands."""
    early = _first_present(texts, 1000)
    dotted = early.filter(pc.match_substring(early, "."))
    grouped = pc.match_substring_regex(dotted, _MAY_BE_GROUPED)
    return dotted[0].as_py() if 0 < grouped.true_count == len(dotted) else None


def trimmed(texts: pa.Array) -> pa.Array:
    offsets, data = string_buffers(texts)
    has_space = data[offsets[0] : offsets[-1]].min(initial=255) <= ord(" ")
    return pc.ascii_trim_whitespace(texts) if has_space else texts


def _has_byte(texts: pa.Array, wanted: bytes) -> bool:
    """Whether any of some bytes may be in a field."""
    offsets, data = string_buffers(texts)
    return any((data[offsets[0] : offsets[-1]] == byte).any() for byte in wanted)


def parse_quantities(texts: pa.Array, date_format: str | None = None) -> pa.Array:
    """Numbers, or times if the fields look like those. Whole numbers keep every digit."""
    if _looks_like(_first_present(texts, 1), TIME, date_format):
        try:
            return parse(texts, "timestamp", date_format)
        except FieldError:  # Beside the year 9999, quantiles go by microseconds anyway.
            shorter = pc.replace_substring_regex(texts, r"(:\d\d\.\d{6})\d+", r"\1")
            return parse(shorter, "timestamp", date_format)
    try:
        return _numbers(texts)
    except pa.ArrowInvalid:
        return _or_culprit(texts, lambda part: part.cast(pa.float64()), "a number", _NUMBER_HINT)


def parse_only(texts: pa.Array, pattern: str, date_format: str | None = None) -> pa.Array:
    """As `parse_quantities`, with null for each field that does not match or cannot be read."""
    if _looks_like(_first_present(texts, 1), pattern, None) and not date_format:
        with suppress(pa.ArrowInvalid):  # As a rule all can be read, and need no closer look.
            return _timestamps(texts, _is_zoned(texts)) if pattern == TIME else _numbers(texts)
    texts = keeping(dates.as_iso(texts, date_format) if pattern == TIME else texts, pattern)
    while True:
        try:
            return parse_quantities(texts)
        except FieldError as error:
            zoned = pc.match_substring_regex(texts, dates.ZONED)
            # Times with and without a zone have no common order, so the odd kind goes.
            if 0 < zoned.true_count < len(texts) - texts.null_count:
                odd = pc.equal(zoned, bool(re.search(dates.ZONED, error.text)))
            else:
                odd = pc.equal(texts, error.text)
            texts = pc.if_else(odd, pa.scalar(None, texts.type), texts)


def parse(texts: pa.Array, kind: str, date_format: str | None = None) -> pa.Array:
    """The fields as one of `options.TYPES`, other than text."""
    converters: dict[str, Callable[[pa.Array], pa.Array]] = {
        "int": _integers,
        "float": lambda part: part.cast(pa.float64()),
        "bool": _truths,
        "date": lambda part: part.cast(pa.date32()),
        "timestamp": lambda part: _timestamps(part, _is_zoned(texts)),
    }
    if kind in ("date", "timestamp"):
        if date_format is None:
            with suppress(pa.ArrowInvalid):
                return converters[kind](texts)
        texts = dates.as_iso(texts, date_format)
    hint = {"int": _NUMBER_HINT, "float": _NUMBER_HINT, "bool": ""}.get(kind, _TIME_HINT)
    return _or_culprit(texts, converters[kind], "an int" if kind == "int" else f"a {kind}", hint)


_DECIMAL_HINT = " --decimal if it has a comma or grouped digits,"
_NUMBER_HINT = f"; use --null if it marks a gap,{_DECIMAL_HINT} or --date-format if it is a date"
_TIME_HINT = "; all times must have a zone or none, and an unusual form needs --date-format"
_AMBIGUOUS_HINT = "; say how its dates are written, as with --date-format %m/%d/%Y (date_format=)"


def _first_present(texts: pa.Array, count: int) -> pa.Array:
    early = texts[: 8 * count].drop_null()
    return (early if len(early) >= count else texts.drop_null())[:count]


def _looks_like(first: pa.Array, pattern: str, date_format: str | None) -> bool:
    """Whether there is a field, and it matches. With a format or as a time, it may be respelled."""
    if pc.match_substring_regex(first, pattern).true_count:
        return True
    may_be_time = date_format or not pc.match_substring_regex(first, NUMBER).true_count
    if pattern != TIME or not len(first) or not may_be_time:
        return False
    return bool(pc.match_substring_regex(dates.as_iso(first, date_format), TIME).true_count)


def _is_zoned(texts: pa.Array) -> bool:
    return bool(pc.match_substring_regex(_first_present(texts, 1), dates.ZONED).true_count)


def _numbers(texts: pa.Array) -> pa.Array:
    if not pc.match_substring_regex(_first_present(texts, 64), _NOT_WHOLE).true_count:
        with suppress(pa.ArrowInvalid):
            return _integers(texts)
    return texts.cast(pa.float64())


def _integers(texts: pa.Array) -> pa.Array:
    if _has_byte(texts, b"xX") and pc.match_substring_regex(texts, "[xX]").true_count:
        raise pa.ArrowInvalid("Arrow would read hexadecimal")
    try:
        return texts.cast(pa.int64())
    except pa.ArrowInvalid:
        texts = pc.replace_substring_regex(texts, r"^\+|\.0*$", "")
    try:
        return texts.cast(pa.int64())
    except pa.ArrowInvalid:
        return texts.cast(pa.uint64())


def _truths(texts: pa.Array) -> pa.Array:
    places = pc.index_in(pc.utf8_lower(texts), pa.array(list(_TRUTHS), texts.type))
    if places.null_count > texts.null_count:
        raise pa.ArrowInvalid("not a truth value")
    return pa.array(list(_TRUTHS.values())).take(places)


def _timestamps(texts: pa.Array, zoned: bool) -> pa.Array:
    try:
        return texts.cast(pa.timestamp("us", "UTC" if zoned else None))
    except pa.ArrowInvalid:
        return texts.cast(pa.timestamp("ns", "UTC" if zoned else None))


def _or_culprit(texts: pa.Array, convert: Callable[[Any], Any], wanted: str, hint: str) -> Any:
    """`convert(texts)`, or an error that shows the first field it fails on."""
    try:
        return convert(texts)
    except pa.ArrowInvalid:
        start, stop = 0, len(texts)
        while stop - start > 1:
            middle = (start + stop) // 2
            try:
                convert(texts[start:middle])
                start = middle
            except pa.ArrowInvalid:
                stop = middle
        if re.match(dates.AMBIGUOUS, texts[start].as_py()):
            wanted = "a number or an unambiguous date"
            hint = _AMBIGUOUS_HINT
        raise FieldError.at(texts, start, f"is not {wanted}{hint}") from None
