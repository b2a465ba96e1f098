"""Matching the columns that a sketch asks for with those that a file has."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

from mergeable.core.errors import MissingError
from mergeable.ingest.names import no_such_column


def loosely(name: str) -> str:
    """A name without its letter case, and without spaces, hyphens and underscores."""
    return re.sub(r"[\s_\-\ufeff\u200b]+", "", unicodedata.normalize("NFKC", name).casefold())


def matches(wanted: str, names: Sequence[Any]) -> list[int]:
    """The places of a name: its exact matches if there are any, else its loose ones."""
    exact = [place for place, name in enumerate(names) if name == wanted]
    return exact or [p for p, name in enumerate(names) if loosely(str(name)) == loosely(wanted)]


def place_of(wanted: Any, names: Sequence[Any]) -> int:
    """The place of a column that is asked for by name or by position."""
    if isinstance(wanted, int):
        if not 0 <= wanted < len(names):
            raise MissingError(f"no {_ordinal(wanted + 1)} column: the file has {len(names)}")
        return wanted
    places = matches(wanted, names)
    if len(places) > 1:
        raise MissingError(f"{wanted!r} fits several columns: {[names[p] for p in places]}")
    if places:
        return places[0]
    if names and all(isinstance(name, int) for name in names):
        raise MissingError(
            f"no column {wanted!r}: the file seems to have no header; choose columns by "
            "position, or name them with --names"
        )
    raise no_such_column(wanted, names)


def _ordinal(number: int) -> str:
    ending = "th" if number % 100 // 10 == 1 else {1: "st", 2: "nd", 3: "rd"}.get(number % 10, "th")
    return f"{number}{ending}"
