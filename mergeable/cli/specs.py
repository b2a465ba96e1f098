"""Specs such as `delay=kll(dep_delay, by=carrier, k=400)`. They are parsed, never evaluated."""

import difflib
import inspect
import re
from dataclasses import dataclass, field
from typing import Any

from mergeable import _catalog as catalog
from mergeable.compose.bundle import Bundle
from mergeable.core.errors import BadValueError, naming
from mergeable.files.names import loosely
from mergeable.protocol.sketch import Sketch

_TOKEN = re.compile(r"""\s*(?:"([^"]*)"|'([^']*)'|([()\[\],=])|([^()\[\],="'\s][^()\[\],=]*))""")
_BINDINGS = ("weights", "at", "by")
_CONSTANTS = {"none": None, "true": True, "false": False}
_MAX_DEPTH = 8


class _Bare(str):
    """A word without quotes, which may stand for a number."""


class _Mark(str):
    """Punctuation."""


@dataclass
class _Call:
    name: str
    arguments: list[Any] = field(default_factory=list)
    keywords: dict[str, Any] = field(default_factory=dict)


def sketch_classes() -> dict[str, type[Sketch]]:
    """Every sketch that a spec can name, by that name."""
    exported = (getattr(catalog, name) for name in catalog.__all__)
    return {
        re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "-", cls.__name__).lower(): cls
        for cls in exported
        if inspect.isclass(cls) and issubclass(cls, Sketch)
        if cls.__name__ not in ("Sketch", "Bundle", "Grouped")
    }


def parse_plan(specs: list[str]) -> Bundle:
    """The bundle of some `NAME=SPEC` texts. Without a name, the sketch's own is used."""
    members: dict[str, Sketch] = {}
    for spec in specs:
        with naming(f"--sketch {spec!r:.100}"):
            name, call = _parse(spec)
            if name in members:
                raise BadValueError(f"the name {name!r} is used twice")
            sketch, columns, bindings = _build(call)
            members[name] = sketch.on(*columns, **bindings) if columns or bindings else sketch
    return Bundle(**members)


def column(word: Any) -> Any:
    """A column's name, or its position, which counts from 1 on the command line."""
    if isinstance(word, list):
        return list(map(column, word))
    if not isinstance(word, str):
        raise BadValueError("expected a column's name; put one with brackets in quotes")
    if not (isinstance(word, _Bare) and re.fullmatch("[0-9]{1,6}", word)):
        return str(word)
    if not int(word):
        raise BadValueError("column positions start at 1")
    return int(word) - 1


def parse_types(flags: list[str]) -> dict[Any, str]:
    """The `--type COLUMN=TYPE` flags."""
    pairs = [flag.rpartition("=") for flag in flags]
    if not all(name for name, _, _ in pairs):
        raise BadValueError("--type takes COLUMN=TYPE, such as zip=text")
    return {column(_Bare(name)): kind for name, _, kind in pairs}


def _parse(spec: str) -> tuple[str, _Call]:
    tokens = _tokens(spec)[::-1]  # This is a stack, with the next token last.
    name = _keyword(tokens)
    value = _value(tokens, 0)
    if tokens:
        raise BadValueError(f"unexpected {tokens[-1]!r} after the sketch")
    call = _Call(value) if isinstance(value, str) else value
    if not isinstance(call, _Call):
        raise BadValueError("expected a sketch, such as kmv(column)")
    return name or str(call.name), call


def _tokens(spec: str) -> list[str]:
    tokens: list[str] = []
    position = 0
    spec = spec.rstrip()
    while position < len(spec):
        if not (match := _TOKEN.match(spec, position)):
            raise BadValueError("a quote is never closed")
        double, single, mark, bare = match.groups()
        if mark:
            tokens.append(_Mark(mark))
        elif bare:
            tokens.append(_Bare(bare.strip()))
        else:
            tokens.append(double or single or "")
        position = match.end()
    return tokens


def _take(tokens: list[str], mark: str) -> bool:
    found = bool(tokens) and isinstance(tokens[-1], _Mark) and tokens[-1] == mark
    if found:
        tokens.pop()
    return found


def _keyword(tokens: list[str]) -> str | None:
    if len(tokens) < 2 or isinstance(tokens[-1], _Mark):
        return None
    word = tokens.pop()
    if _take(tokens, "="):
        return str(word)
    tokens.append(word)
    return None


def _value(tokens: list[str], depth: int) -> Any:
    if depth > _MAX_DEPTH:
        raise BadValueError("the spec is nested too deeply")
    for opening, closing in ("[]", "()"):
        if _take(tokens, opening):
            items = _arguments(_Call(""), tokens, closing, depth)
            if items.keywords:
                raise BadValueError("a list holds only columns")
            return items.arguments
    if not tokens or isinstance(tokens[-1], _Mark):
        raise BadValueError(
            f"expected a value {f'before {tokens[-1]!r}' if tokens else 'at the end'}"
        )
    word = tokens.pop()
    return _arguments(_Call(word), tokens, ")", depth) if _take(tokens, "(") else word


def _arguments(call: _Call, tokens: list[str], closing: str, depth: int) -> _Call:
    while not _take(tokens, closing):
        if (keyword := _keyword(tokens)) is None:
            call.arguments.append(_value(tokens, depth + 1))
        elif (keyword := keyword.replace("-", "_")) in call.keywords:
            raise BadValueError(f"{keyword} is given twice")
        else:
            call.keywords[keyword] = _value(tokens, depth + 1)
        if not _take(tokens, ",") and tokens[-1:] != [closing]:
            raise BadValueError(f"expected ',' or {closing!r}")
    return call


def _build(call: _Call) -> tuple[Sketch, list[Any], dict[str, Any]]:
    """The sketch, and the columns and other bindings that belong to it or to a sketch inside."""
    cls = _class_named(call.name)
    accepted = inspect.signature(cls).parameters
    arguments = list(call.arguments)
    parameters = {}
    columns: list[Any] = []
    bindings: dict[str, Any] = {}
    if "sketch" in accepted:
        if not arguments or not isinstance(arguments[0], _Call):
            raise BadValueError(
                f"{call.name} takes a sketch first, such as {call.name}(kmv(x), ...)"
            )
        parameters["sketch"], columns, bindings = _build(arguments.pop(0))
    for name, value in call.keywords.items():
        if name in _BINDINGS:
            bindings[name] = column(value)
        elif name == "explode":
            bindings[name] = _literal(value)
        elif name in accepted and name != "sketch":
            parameters[name] = _literal(value)
        else:
            known = ", ".join([*(p for p in accepted if p != "sketch"), *_BINDINGS, "explode"])
            raise BadValueError(f"{call.name} has no parameter {name!r}; it takes {known}")
    for name, parameter in accepted.items():
        if parameter.default is parameter.empty and name not in parameters:
            raise BadValueError(f"{call.name} needs {name}=")
    return cls(**parameters), [*columns, *map(column, arguments)], bindings


def _class_named(name: str) -> type[Sketch]:
    classes = sketch_classes()
    by_loose_name = {loosely(key): cls for key, cls in classes.items()}
    by_loose_name["hll"] = catalog.HyperLogLog
    by_loose_name["tuple"] = catalog.TupleSketch
    if loosely(name) not in by_loose_name:
        close = difflib.get_close_matches(name.lower(), classes, 1)
        hint = f"did you mean {close[0]}?" if close else f"the sketches are {', '.join(classes)}"
        raise BadValueError(f"unknown sketch {str(name)!r}; {hint}")
    return by_loose_name[loosely(name)]


def _literal(word: Any) -> Any:
    if not isinstance(word, str):
        raise BadValueError("a parameter is a number or a word")
    if isinstance(word, _Bare):
        if word.lower() in _CONSTANTS:
            return _CONSTANTS[word.lower()]
        for convert in (int, float):
            try:
                return convert(word)
            except ValueError:
                continue
    return str(word)
