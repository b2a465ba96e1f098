"""Dates and times as people and programs write them, spelled as ISO 8601."""

from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from mergeable.core.errors import BadValueError

_FULL_NAMES = [
    *("january", "february", "march", "april", "may", "june", "july", "august", "september"),
    *("october", "november", "december"),
]
_MONTHS = [name[:3] for name in _FULL_NAMES]
_MONTH = rf"(?P<month>(?:{'|'.join(_MONTHS)})[a-z]{{0,6}})\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_YEAR = r"(?P<year>\d{4})"
_DAY = r"(?P<day>\d\d?)"
_DATES = [
    rf"{_YEAR}[-/.](?P<month>\d\d?)[-/.]{_DAY}",
    rf"{_DAY}\.(?P<month>\d\d?)\.{_YEAR}",  # Nobody writes the month first with dots.
    rf"{_WEEKDAY}{_DAY}\.?[-/ ]?{_MONTH}[-/ ,]*{_YEAR}",
    rf"{_WEEKDAY}{_MONTH} +{_DAY},? +{_YEAR}",
]
_CLOCK = (
    r"(?:(?:T|:|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)"
    r"(?:[.,](?P<fraction>\d{1,9}))?)? ?(?P<half>[AP]M)? ?(?P<utc>Z|UTC|GMT)?"
    r"(?P<offset>[+-]\d\d(?::?\d\d)?)?(?: UTC)?)?"
)
_FORMS = [f"(?i)^{date}{_CLOCK}$" for date in _DATES]

ISO = r"^\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,9})?)?(Z|[+-]\d\d(:?\d\d)?)?)?$"
ZONED = r":\d\d(\.\d+)?(Z|[+-]\d\d(:?\d\d)?)$"
AMBIGUOUS = (  # The day and the month could be either way round, or the century is missing.
    r"(?i)^(?:\d\d?[-/]\d\d?[-/]\d{4}|\d\d?[-./ ](?:\d\d?|[a-z]{3})[-./ ]\d\d)(?:[ ,T]|$)"
)


def as_iso(texts: pa.Array, date_format: str | None = None) -> pa.Array:
    """Each field that is a date in a known form is spelled anew. The others stay as they are."""
    if date_format is not None:
        texts = _by_format(texts, date_format)
    nulls = pa.nulls(len(texts), texts.type)
    # Nanoseconds do not reach the year 9999, so a fraction's idle zeros must go too.
    left = pc.if_else(pc.match_substring_regex(texts, ISO.replace("{1,9}", "{1,6}")), nulls, texts)
    for form in _FORMS:
        if left.null_count == len(left):
            break
        if (parts := pc.extract_regex(left, form)).null_count < len(left):
            spelled = _spell(dict(zip(parts.type.names, parts.flatten(), strict=True)), texts.type)
            texts = pc.coalesce(spelled, texts)
            left = pc.if_else(parts.is_valid(), nulls, left)
    return texts


def _spell(parts: dict[str, Any], kind: pa.DataType) -> pa.Array:
    def join(*pieces: Any) -> Any:
        typed = (pa.scalar(p, kind) if isinstance(p, str) else p.cast(kind) for p in (*pieces, ""))
        return pc.binary_join_element_wise(*typed)

    def two(digits: Any) -> Any:
        return pc.ascii_lpad(digits.cast(kind), 2, "0")

    def given(name: str) -> Any:
        return pc.not_equal(parts[name], "")

    names = [*_MONTHS, *_FULL_NAMES, "sept"]
    place = pc.index_in(pc.ascii_lower(parts["month"]), pa.array(names, kind))
    numbers = pa.array([*range(1, 13), *range(1, 13), 9])
    month = pc.coalesce(numbers.take(place).cast(kind), parts["month"])
    hour = two(parts["hour"]).cast(pa.int64())
    twelve = pc.if_else(pc.equal(hour, 12), 0, pc.if_else(pc.greater(hour, 12), 99, hour))
    afternoon = pc.starts_with(parts["half"], "p", ignore_case=True)
    hour = pc.if_else(given("half"), pc.add(twelve, pc.if_else(afternoon, 12, 0)), hour)
    fraction = pc.ascii_rtrim(pc.ascii_rtrim(join(".", parts["fraction"]), "0"), ".")
    is_utc = pc.and_not(given("utc"), given("offset"))
    zone = pc.if_else(is_utc, pa.scalar("Z", kind), parts["offset"])
    date = join(parts["year"], "-", two(month), "-", two(parts["day"]))
    second = two(parts["second"])
    time = join(date, "T", two(hour), ":", parts["minute"], ":", second, fraction, zone)
    return pc.if_else(given("hour"), time, date)


def _by_format(texts: pa.Array, date_format: str) -> pa.Array:
    """Arrow's own `strptime` would take the 31st of February, and knows no fractions."""
    import pandas as pd

    zoned = "%z" in date_format.lower()
    try:
        read = pd.to_datetime(texts.to_pandas(), format=date_format, errors="coerce", utc=zoned)
    except ValueError as error:
        raise BadValueError(f"date_format {date_format!r}: {error}") from None
    times = pa.array(read)
    if not any(code in date_format for code in ("%H", "%I", "%X", "%c")):
        times = times.cast(pa.date32())
    return pc.coalesce(times.cast(texts.type), texts)
