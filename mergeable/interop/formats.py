"""The foreign formats by name, as in "kll:float64", and by their first bytes."""

import dataclasses
from contextlib import suppress
from typing import Any

from mergeable.core.errors import BadTypeError, BadValueError, FormatError, naming
from mergeable.interop import frequent, hll, kll, theta
from mergeable.interop.format import Format
from mergeable.interop.otlp import Otlp
from mergeable.interop.puffin import Iceberg, Puffin

FORMATS: dict[str, Any] = {
    "hll": hll.Hll,
    "theta": theta.Theta,
    "kll": kll.Kll,
    "frequent-items": frequent.FrequentItems,
    "spark-top-k": frequent.SparkTopK,
    "otlp": Otlp,
    "iceberg": Iceberg,
    "puffin": Puffin,
}
# A DataSketches sketch starts with its preamble's length, its serial version and its family.
_STARTS = {
    "theta": ((1, 2, 3), (3, 4), theta.FAMILY),
    "hll": ((2, 3, 10), (1,), hll.FAMILY),
    "kll": ((2, 5), (1, 2, 3), kll.FAMILY),
    "frequent-items": ((1, 4), (1,), frequent.FAMILY),
}
_ITEM_TYPES = {"kll": kll.ITEM_TYPES, "frequent-items": frequent.ITEM_TYPES}


def file_format(text: str) -> Format | Puffin:
    """A name, and after colons any arguments: in their order, or as NAME=VALUE."""
    if not isinstance(text, str):
        raise BadTypeError(f"a format is text, such as 'kll:float64', not {type(text).__name__}")
    name, *words = map(str.strip, text.split(":"))
    if name not in FORMATS:
        raise BadValueError(f"unknown format {name!r}; the formats are {', '.join(FORMATS)}")
    fields = dataclasses.fields(FORMATS[name])
    known = [field.name for field in fields if field.init and field.name != "types"]
    given: dict[str, Any] = {}
    with naming(f"format {text!r}"):
        for place, word in enumerate(words):
            key, _, value = word.rpartition("=")
            key = key.replace("-", "_") or (known[place] if place < len(known) else word)
            if name == "puffin" and key.isascii() and key.isdigit():
                given.setdefault("types", {})[int(key)] = value
            elif key in known and key not in given:
                given[key] = value if key in ("hash", "type", "item_type") else _number(value)
            else:
                raise BadValueError(f"it takes {', '.join(known)}, each once, not {word!r}")
        return FORMATS[name](**given)


def cell_format(text: str | Format) -> Format:
    """A job of many tasks passes them all one `Format`, which then warns only once."""
    if isinstance(text, Format):
        return text
    if isinstance(format := file_format(text), Puffin):
        raise BadValueError("puffin is a whole file; a cell with one of its blobs is iceberg:TYPE")
    return format


def format_name(start: bytes) -> str | None:
    """The DataSketches format of data that starts so."""
    for name, (lengths, versions, family) in _STARTS.items() if len(start) >= 3 else ():
        if start[0] in lengths and start[1] in versions and start[2] == family:
            return name
    return None


def evident_format(name: str, how: str) -> Format:
    """The format of this name, if its bytes say enough. `how` tells the user where to say more."""
    if name in _ITEM_TYPES:
        choices = " or ".join(f"{name}:{kind}" for kind in _ITEM_TYPES[name])
        raise FormatError(
            f"this is a DataSketches {FORMATS[name].what}, whose bytes do not say what its items "
            f"are; give the format, {choices}, {how}"
        )
    return cell_format(name)


def _number(word: str) -> Any:
    for convert in int, float:
        with suppress(ValueError):
            return convert(word)
    raise BadValueError(f"expected a number, not {word!r}")
