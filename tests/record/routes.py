"""The ways to build a sketch from rows, and to read off what it stores and answers."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import pandas as pd
import pyarrow as pa

import mergeable as mg
from record.documents import document
from record.rows import Rows
from record.subjects import SOME, Question, Subject

# What a case shows, by name and in full. `bytes` or `document` is what the sketch stores.
Findings = dict[str, Any]


def blank(subject: Subject, rows: Rows) -> Any:
    return subject.make() if rows.by is None else mg.Grouped(subject.make())


def updated(sketch: Any, rows: Rows) -> Any:
    return sketch.update(rows.values, **rows.sides())


def in_batches(sketch: Any, rows: Rows) -> Any:
    for part in _uneven_parts(rows):
        updated(sketch, part)
    return sketch


def added(sketch: Any, rows: Rows) -> Any:
    sides = rows.sides()
    for row, value in enumerate(rows.values):
        own = {name.removesuffix("s"): column[row] for name, column in sides.items()}
        sketch.add(value, **own)
    return sketch


def merged(sketch: Any, rows: Rows) -> Any:
    """Merge small, empty and large parts, one of them loaded from bytes, and then update."""
    *parts, rest = _uneven_parts(rows)
    first, second, third, fourth = map(updated, sketch.spawn(len(parts)), parts)
    total = first.merge(second, third) + mg.deserialize(fourth.serialize())
    return updated(total, rest)


def _uneven_parts(rows: Rows) -> list[Rows]:
    count = len(rows)
    cuts = [0, 3, count // 2, count // 2, count - count // 10, count]
    return [rows[start:stop] for start, stop in pairwise(cuts)]


def aggregated(subject: Subject, rows: Rows, stream: int = 0) -> pa.Table:
    """A sketch table of the rows, with the key column "by" and the cells in "sketch"."""
    several = isinstance(rows.values[0], tuple)
    columns = zip(*rows.values, strict=True) if several else [rows.values]
    table = dict(enumerate(map(list, columns)))
    sides = {name: name for name in replace(rows, by=None).sides()}
    plan = mg.Bundle(sketch=subject.make().spawn(stream + 1)[stream].on(*table, **sides))
    return mg.tables.aggregate(table | rows.sides(), plan, by="by")


def rolled_up(subject: Subject, rows: Rows) -> pa.Table:
    """The roll-up of the sketch tables of three parts of the rows."""
    cuts = [0, len(rows) // 4, len(rows) // 2, len(rows)]
    parts = [rows[start:stop] for start, stop in pairwise(cuts)]
    tables = [aggregated(subject, part, stream) for stream, part in enumerate(parts)]
    return mg.tables.rollup(pa.concat_tables(tables, promote_options="default"), by="by")


def ask(sketch: Any, question: Question) -> Any:
    """The answer to a question. Its name may be a path through members, with dots between."""
    path, *arguments = question
    *members, last = path.split(".")
    try:
        for name in members:
            sketch = sketch[name] if isinstance(sketch, mg.Bundle) else getattr(sketch, name)()
        answer = getattr(sketch, last)
        return answer(*arguments) if callable(answer) else answer
    except mg.SketchError:
        if last != "recover":  # Only `recover` may fail: it does once too many items are left.
            raise
        return "refused"


def questions(subject: Subject, rows: Rows) -> dict[str, Question]:
    named = {}
    for name, *arguments in [("n",), ("nulls",), *subject.questions]:
        given = [rows.some_values() if argument is SOME else argument for argument in arguments]
        named[f"{name} again" if name in named else name] = (name, *given)
    return named


def examine(subject: Subject, rows: Rows, sketch: Any) -> Findings:
    """What a lone or grouped sketch of the rows stores and answers."""
    asked = questions(subject, rows)
    if rows.by is None:
        answers = {name: ask(sketch, question) for name, question in asked.items()}
        return _state(subject, [sketch.serialize()]) | answers
    keys = list(sketch)
    groups = [sketch[key] for key in _first_and_last(keys)]
    if subject.all_groups_at_once:
        answers = {name: _listed(sketch.to_pandas(*question)) for name, question in asked.items()}
    else:
        answers = _ask_each(groups, asked)
    return _state(subject, [sketch.serialize()]) | {"keys": keys} | answers


def examine_table(subject: Subject, rows: Rows, table: pa.Table) -> Findings:
    """What the cells of a sketch table of the rows store and answer."""
    asked = questions(subject, rows)
    cells = table["sketch"].to_pylist()
    groups = [mg.deserialize(cell) for cell in _first_and_last(cells)]
    if subject.all_groups_at_once:
        answers = {
            name: mg.tables.query(table["sketch"], *question).to_pylist()
            for name, question in asked.items()
        }
    else:
        answers = _ask_each(groups, asked)
    return _state(subject, cells) | {"keys": table["by"].to_pylist()} | answers


def _first_and_last(groups: list[Any]) -> list[Any]:
    """The groups that are asked one at a time. The largest is among the first."""
    return groups if len(groups) <= 5 else [*groups[:3], *groups[-2:]]


def _ask_each(groups: list[Any], asked: dict[str, Question]) -> Findings:
    return {name: [ask(group, question) for group in groups] for name, question in asked.items()}


def _listed(answers: pd.Series | pd.DataFrame) -> list[Any]:
    """Answers as Python's own values, since each version of pandas has its own dtypes for them."""
    return answers.astype(object).where(answers.notna(), None).to_numpy().tolist()


def _state(subject: Subject, stored: list[bytes]) -> Findings:
    if subject.exact_bytes:
        return {"bytes": b"".join(stored)}
    # A compact cell has no document until it is opened and stored again.
    return {"document": [document(mg.deserialize(each).serialize()) for each in stored]}
