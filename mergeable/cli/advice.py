"""Why a column that looks like numbers or times has no quantiles in a profile, and what to do."""

import re
from typing import Any

from mergeable.files.fields import dates, parsing
from mergeable.files.options import Options

_SPACE = f"[{parsing.SPACES_AND_APOSTROPHES}]"
_GROUPED = re.compile(
    r"-?[1-9]\d{0,2}((,\d{3})+(\.\d+)?|(\.\d{3})+,\d+|(\.\d{3}){2,}|(,\d\d)+,\d{3}(\.\d+)?)"
)
_SPACED = re.compile(rf"-?[1-9]\d{{0,2}}({_SPACE}\d{{3}})+([.,]\d+)?")
_DECIMAL_COMMA = re.compile(r"-?\d+,\d+")
_AMOUNT = rf"\d([\d.,]|{_SPACE})*"
_DIGITS = re.compile(f"-?{_AMOUNT}")
_CURRENCY = r"[A-Z]{0,2}[$\u00a2-\u00a5\u20a0-\u20cf]|(USD|EUR|GBP|CHF|JPY)\s"
# A number after a currency or an unusual minus, in brackets, or before a sign or a unit.
_DECORATED = re.compile(
    rf"[-+(]?({_CURRENCY}|[(\u2013<>~])\s?-?{_AMOUNT}\)?"
    rf"|[-+]?{_AMOUNT}({_CURRENCY}|[%-]|\u00b0[CF]?|(?<=\s)[A-Za-z]{{1,3}})"
)
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]")


def advice_on(values: list[Any], strays: list[Any], pattern: str, options: Options) -> str | None:
    """`values` are a sample without gaps. `strays` are those that cost the column its quantiles."""
    texts = [value for value in values if isinstance(value, str)]
    grouped = _matching(_GROUPED, texts)
    # Among other text, "320 738" is more likely a list of codes than a number.
    if 10 * (len(strays) - len(_matching(_DIGITS, strays))) <= len(values):
        grouped += _matching(_SPACED, texts)
    if options.decimal is None and grouped:
        return f"{grouped[0]!r} is taken as text; if it is a number, give --decimal"
    ambiguous = [text for text in texts if re.match(dates.AMBIGUOUS, text)]
    if options.date_format is None and 2 * len(ambiguous) > len(texts):
        return f"{ambiguous[0]!r} may be a date; for their quantiles, give --date-format"

    def with_the_quantities_are_half(some: list[str]) -> bool:
        return bool(some) and 2 * (len(values) - len(strays) + len(some)) >= len(values)

    commas = _matching(_DECIMAL_COMMA, strays)
    if options.decimal is None and with_the_quantities_are_half(commas):
        return f"{commas[0]!r} is taken as text; if it is a number, give --decimal ','"
    decorated = _matching(_DECORATED, strays)
    if with_the_quantities_are_half(decorated):
        return f"no quantiles, since {decorated[0]!r} is text; a number has no symbol or unit"
    errors = _matching(_SPREADSHEET_ERROR, strays)
    if strays and (2 * len(strays) <= len(values) or with_the_quantities_are_half(errors)):
        stray = (errors or strays)[0]
        noun = "time" if pattern == parsing.TIME and len(strays) < len(values) else "number"
        return f"no quantiles, since {stray!r:.50} is no {noun}; if it marks a gap, give --null"
    return None


def _matching(pattern: re.Pattern[str], values: list[Any]) -> list[str]:
    return [value for value in values if isinstance(value, str) and pattern.fullmatch(value)]
