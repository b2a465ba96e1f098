"""The command `query`: one question for a stored sketch."""

import csv
import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import numpy as np

from mergeable._catalog import load
from mergeable.cli.output import Records, emit, note, notes_afterwards
from mergeable.cli.stored import as_of, member
from mergeable.compose.bound import binding
from mergeable.compose.composite import unbound
from mergeable.compose.grouped import Grouped, group_sketches
from mergeable.core import checks
from mergeable.core.display import cell
from mergeable.core.errors import BadValueError
from mergeable.core.interval import estimated
from mergeable.files.fields.columns import Rules, to_column
from mergeable.files.fields.parsing import strings
from mergeable.files.options import TYPES
from mergeable.ingest.blocks import Takes
from mergeable.protocol.parts import leaves
from mergeable.protocol.showing import summary
from mergeable.protocol.sketch import Sketch
from mergeable.sampling.schema import column_names
from mergeable.windows.timed import Timed

_SYNONYMS = {"distinct": "estimate", "count": "estimate", "quantiles": "quantile"}
_NOT_QUESTIONS = {*dir(Sketch), "add_vertices", "compact", "from_error", "to_pandas"}
_NOT_QUESTIONS -= {"n", "nulls"}


@dataclass
class Question:
    verb: str
    words: list[str]
    kind: str | None  # The items are forced to this type.
    now: str | None
    confidence: float
    width: int = 1  # So many fields make an item.

    def items(self, sketch: Any) -> list[Any]:
        known = [hitter.item for hitter in sketch.top(None)] if hasattr(sketch, "top") else []
        return [parse_item(word, self.kind, self.width, known) for word in self._required()]

    def numbers(self) -> list[Any]:
        words = to_column(strings(self._required()), Rules(type=self.kind))
        return words.quantities().to_list()

    def time(self) -> Any:
        if self.now is None:
            return None
        return to_column(strings([self.now]), Rules()).quantities().to_list()[0]

    def _required(self) -> list[str]:
        if not self.words:
            raise BadValueError(f"{self.verb} needs an argument")
        return self.words


@notes_afterwards()
def query(
    path: str,
    source: str | None,
    name: str,
    words: list[str],
    group: str | None,
    kind: str | None,
    now: str | None,
    confidence: float,
    as_json: bool,
) -> None:
    if flags := [word for word in words if word.startswith("--")]:
        raise BadValueError(
            f"no such option {flags[0]}; a question reads like `top 10`. See --help."
        )
    question = Question(words[0] if words else "", words[1:], kind, now, confidence)
    emit(_ask(member(load(path, format=source), name), question, group), as_json)


def parse_item(word: str, kind: str | None, width: int, known: Iterable[Any] = ()) -> Any:
    """An item as it would be read from a file's fields, or the `known` one that is printed so.

    `kind` is a forced type, or one for each field with commas between; an empty one forces none.
    """
    fields = next(csv.reader([word]), []) if width > 1 else [word]
    kinds = kind.split(",") * (1 if "," in kind else width) if kind else [""] * width
    if len(fields) != width or len(kinds) != width:
        raise BadValueError(f"{word!r} is not a key of {width} field(s), with as many types")
    if width > 1:
        fields = list(map(str.strip, fields))
    values = []
    for field, own in zip(fields, kinds, strict=True):
        rules = Rules([""], checks.choice("--type", own or None, (None, *TYPES)))
        values += to_column(strings([field]), rules).to_list()
    item = tuple(values) if width > 1 else values[0]
    known = list(known)
    if kind or item in known:
        return item
    spelled = ", ".join(fields)
    return next((other for other in known if cell(other, item=True) == spelled), item)


def _ask(bound: Any, question: Question, group: str | None) -> Any:
    sketch = unbound(bound)
    if leaves(sketch)[0]._takes is Takes.ITEMS:
        question.width = max(len(binding(bound).get("columns") or []), 1)
    if not isinstance(sketch, Grouped):
        if group is not None:
            raise BadValueError("this sketch has no groups")
        return _answer(sketch, question)
    if group is not None:
        key = parse_item(group, None, len(binding(bound).get("by") or [0]), sketch)
        return _answer(sketch[key], question)
    rows = Records() if question.verb == "sample" else []
    for key, inner in zip(sketch, group_sketches(sketch), strict=True):
        answer = _answer(unbound(inner), question)
        parts = answer if isinstance(answer, list) else [answer]
        rows += [
            {"group": key} | (part if isinstance(part, dict) else {"value": part}) for part in parts
        ]
    return rows


def _answer(sketch: Any, question: Question) -> Any:
    if question.now is not None and not isinstance(sketch, Timed):
        raise BadValueError(f"{type(sketch).__name__} has no clock, so it takes no --now")
    sketch = as_of(sketch, question.time())
    if not question.verb:
        return summary(sketch)
    name = question.verb.replace("-", "_")
    name = name if hasattr(sketch, name) else _SYNONYMS.get(name, name)
    known = [n for n in dir(sketch) if not n.startswith("_") and n not in _NOT_QUESTIONS]
    if name not in known:
        listed = ", ".join(n.replace("_", "-") for n in known)
        raise BadValueError(
            f"{type(sketch).__name__} cannot answer {question.verb!r}; try {listed}"
        )
    return _SPECIAL.get(name, _call)(sketch, name, question)


def _call(sketch: Any, name: str, question: Question) -> Any:
    """Any query, with its arguments read as a file's fields."""
    query = getattr(sketch, name)
    arguments = [parse_item(word, question.kind, 1) for word in question.words]
    if arguments and sketch._takes is not Takes.PAIRS:  # Only a graph's queries take items.
        arguments = [replace(question, words=[word]).numbers()[0] for word in question.words]
    try:
        inspect.signature(query if callable(query) else lambda: None).bind(*arguments)
    except TypeError as error:
        raise BadValueError(f"{question.verb}: {error}") from None
    return _as_rows(query(*arguments) if callable(query) else query)


def _as_rows(answer: Any) -> Any:
    if isinstance(answer, Sketch):
        return summary(answer)
    if isinstance(answer, dict):
        return [{"item": item, "count": count} for item, count in answer.items()]
    if isinstance(answer, list | np.ndarray):
        rows = answer.tolist() if isinstance(answer, np.ndarray) else answer
        return [row._asdict() if hasattr(row, "_asdict") else row for row in rows]
    return answer._asdict() if hasattr(answer, "_asdict") else answer


def _estimate(sketch: Any, name: str, question: Question) -> Any:
    def answer(*item: Any) -> dict[str, Any]:
        if not hasattr(sketch, "bounds"):
            return {"estimate": sketch.estimate(*item)}
        estimate = sketch.estimate(*item)
        return estimated(estimate, sketch.bounds(*item, confidence=question.confidence))

    if "item" in inspect.signature(sketch.estimate).parameters:
        if question.verb == "distinct":
            raise BadValueError(f"{type(sketch).__name__} does not count distinct values")
        return [{"item": item} | answer(item) for item in question.items(sketch)]
    if question.words or inspect.signature(sketch.estimate).parameters:
        return _call(sketch, name, question)
    return answer()


def _total(sketch: Any, name: str, question: Question) -> Any:
    if question.words or not hasattr(sketch, "total_bounds"):
        return _call(sketch, name, question)
    return estimated(sketch.total, sketch.total_bounds(question.confidence))


def _quantile(sketch: Any, name: str, question: Question) -> Any:
    qs = question.numbers()
    if not hasattr(sketch, "rank"):
        return [{"q": q, "estimate": sketch.quantile(q)} for q in qs]
    error = sketch.rank_error() if hasattr(sketch, "rank_error") else 0
    if any(0 < min(q, 1 - q) < 3 * error for q in qs):
        note("so far into a tail, KLL can be well off; a dd-sketch is within 1% there")
    bounds = [sketch.bounds(q, question.confidence) for q in qs]
    return [{"q": q} | estimated(sketch.quantile(q), b) for q, b in zip(qs, bounds, strict=True)]


def _rank(sketch: Any, name: str, question: Question) -> Any:
    if not hasattr(sketch, "rank_error"):
        return [{"value": x, "estimate": sketch.rank(x)} for x in question.numbers()]
    error = sketch.rank_error(question.confidence)
    if question.kind is None and type(sketch.min) is date:
        question = replace(question, kind="date")
    ranks = ((x, sketch.rank(x)) for x in question.numbers())
    return [
        {"value": x, "estimate": r, "lower": max(r - error, 0), "upper": min(r + error, 1)}
        for x, r in ranks
    ]


def _contains(sketch: Any, name: str, question: Question) -> Any:
    return [{"item": item, "seen": item in sketch} for item in question.items(sketch)]


def _sample(sketch: Any, name: str, question: Question) -> Any:
    has_clock = isinstance(sketch, Timed)
    rows = sketch.sample(question.time()) if has_clock else _call(sketch, name, question)
    names = column_names(sketch)
    if not names or not all(isinstance(row, tuple) and len(row) == len(names) for row in rows):
        return rows
    labels = [label + 1 if isinstance(label, int) else label for label in names]
    return Records(dict(zip(labels, row, strict=True)) for row in rows)


def _components(sketch: Any, name: str, question: Question) -> Any:
    count = question.numbers()[0] if question.words else None
    if count is not None and (not isinstance(count, int) or count < 0):
        raise BadValueError(f"components takes how many to list, not {count}")
    return [{"component": c[0], "size": len(c)} for c in sketch.components()[:count]]


def _labels(sketch: Any, name: str, question: Question) -> Any:
    return [{"vertex": vertex, "component": label} for vertex, label in sketch.labels().items()]


def _edges(sketch: Any, name: str, question: Question) -> Any:
    return [{"source": source, "target": target} for source, target in sketch.edges()]


_SPECIAL: dict[str, Callable[[Any, str, Question], Any]] = {
    "estimate": _estimate,
    "total": _total,
    "quantile": _quantile,
    "rank": _rank,
    "contains": _contains,
    "sample": _sample,
    "components": _components,
    "labels": _labels,
    "edges": _edges,
}
