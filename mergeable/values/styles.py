"""How to hand values back as they came in, when identity alone has forgotten it.

`1`, `1.0` and `True` are one item, and so is an instant in any zone. A sketch that returns
items keeps the set of styles it has met: pairs of a position inside a tuple and a number type
or zone name. Sets merge by union, so what comes back does not depend on the order of arrival.
"""

from datetime import datetime
from decimal import Decimal
from functools import lru_cache

from mergeable.codec.fields import Fields
from mergeable.values import times

Path = tuple[int, ...]
Styles = frozenset[tuple[Path, str]]

NONE: Styles = frozenset()
_NUMBER_TYPES = ("int", "bool", "float", "decimal")


@lru_cache(maxsize=256)
def style(label: str) -> Styles:
    """The styles of a plain column: one of the number types, or a zone's name."""
    return frozenset({((), label)})


def within(position: int, styles: Styles) -> Styles:
    """A field's styles, as seen from the tuple that holds it."""
    return frozenset(((position, *path), label) for path, label in styles)


def by_path(styles: Styles) -> dict[Path, set[str]]:
    labels: dict[Path, set[str]] = {}
    for path, label in styles:
        labels.setdefault(path, set()).add(label)
    return labels


def from_paths(labels: dict[Path, set[str]]) -> Styles:
    return frozenset([(path, label) for path, met in labels.items() for label in met])


def restyle(value: object, met: set[str]) -> object:
    """A decoded value in one of the styles that were met at its position.

    A number takes the first of int, bool, float and Decimal that was met and can hold it. An
    instant takes its zone if only one was met, and stays in UTC otherwise.
    """
    if isinstance(value, int | float | Decimal):
        return _restyle_number(value, met)
    if isinstance(value, datetime) and value.tzinfo is not None:
        zones = met.difference(_NUMBER_TYPES)
        return times.in_zone(value, *zones) if len(zones) == 1 else value
    return value


def _restyle_number(number: int | float | Decimal, met: set[str]) -> int | float | Decimal:
    if isinstance(number, int) and "int" in met:
        return number
    # A float this large is whole, but when floats were met it most likely was one.
    if "int" in met and not ("float" in met and isinstance(number, float)):
        exact = Decimal(number)
        if exact.is_finite() and exact.adjusted() < 4300 and exact == exact.to_integral_value():
            return int(exact)
    if "bool" in met and number in (0, 1):
        return bool(number)
    if "float" in met and float(number) == number:
        return float(number)
    return Decimal(number) if "decimal" in met else number


def dump(styles: Styles) -> list[list[str | int]]:
    return [[label, *path] for path, label in sorted(styles)]


def load(fields: Fields) -> Styles:
    stored = fields.get("styles", list)
    for entry in stored:
        types = list(map(type, entry)) if type(entry) is list else []
        fields.require(types == [str] + [int] * (len(types) - 1), "a style is malformed")
    return frozenset((tuple(path), label) for label, *path in stored)
