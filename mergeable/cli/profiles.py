"""`mergeable profile`: the sketches for each column, and their answers."""

import os
from typing import Any

import numpy as np

from mergeable.cli.destinations import check_output
from mergeable.cli.exact import QUANTILES, exact_profile
from mergeable.cli.jobs import Job
from mergeable.cli.output import emit, note, notes_afterwards
from mergeable.cli.summary import as_table
from mergeable.cli.survey import Survey, survey
from mergeable.core import storage
from mergeable.core.interval import Interval, estimated
from mergeable.files.fields.parsing import GAPS, NUMBER
from mergeable.files.notes import Notes


def profile(
    paths: list[str], out: str | None, html: str | None, as_json: bool, flags: dict[str, Any]
) -> None:
    job = Job(paths, flags)
    for target in filter(None, (out, html)):
        check_output(target, job.input.files)
    with notes_afterwards():
        columns = survey(job.input)
        wants_sketches = out or html or not job.is_local
        answers = None if wants_sketches else exact_profile(job.input, columns)
        if answers is None:
            answers = _through_sketches(job, columns, out, html, paths)
        _note_late_numbers(answers["columns"], columns)
    marks = [mark for mark in GAPS[1:] if mark in answers["marks"]]
    del answers["marks"]
    emit(answers if as_json else as_table(answers), as_json)
    if marks:
        note(
            f"{' and '.join(marks)} counted as a value; if it marks a gap, add --null '{marks[0]}'"
        )


def _note_late_numbers(answers: list[dict[str, Any]], columns: Survey) -> None:
    for column in answers:
        has_numbers = any(isinstance(top["item"], int | float) for top in column["top"])
        if column["name"] in columns.unseen and has_numbers:
            Notes().say(f"column {column['name']!r}: no quantiles, since its first rows are null")


def _through_sketches(
    job: Job, columns: Survey, out: str | None, html: str | None, paths: list[str]
) -> dict[str, Any]:
    result = job.run(_plan(columns), columns.request)
    answers = {"rows": result.n, "columns": [_column(*named) for named in result.items()]}
    if out is not None:
        result.save(out)
    if html is not None:
        from mergeable.cli import page

        names = [os.path.basename(storage.hide_secrets(path).rstrip("/")) for path in paths]
        title = ", ".join(names if len(names) <= 3 else [*names[:3], "..."])
        storage.write(html, page.render(title, answers, result).encode(errors="backslashreplace"))
    counts = np.sum([column["top"].estimate(GAPS) for column in result.values()], axis=0)
    return answers | {"marks": {mark for mark, count in zip(GAPS, counts, strict=True) if count}}


def _plan(columns: Survey) -> Any:
    from mergeable._catalog import KLL, Bundle, DDSketch, HyperLogLog, MisraGries

    members = {}
    for name, label in columns.labels.items():
        sketches = {"distinct": HyperLogLog().on(label), "top": MisraGries().on(label)}
        if label in columns.request.only:
            sketches["quantiles"] = KLL().on(label)
        if columns.request.only.get(label) == NUMBER:
            sketches["tails"] = DDSketch().on(label)
        members[name] = Bundle(**sketches)
    return Bundle(**members)


def _column(name: str, sketches: Any) -> dict[str, Any]:
    distinct, top = sketches["distinct"], sketches["top"]
    column = {"name": name, "n": distinct.n, "nulls": distinct.nulls, **distinct._summary()}
    column["top"] = top._summary()["top"]
    if "quantiles" in sketches and (kll := sketches["quantiles"]).n:
        column["others"] = distinct.n - kll.n  # cells that are not null, and not numbers or times
        column["quantiles"] = _quantiles(kll, dict(sketches.items()).get("tails"))
    return column


def _quantiles(kll: Any, tails: Any) -> list[dict[str, Any]]:
    from mergeable.quantiles.tails import sharpened

    qs, flat = list(QUANTILES), kll._as_group()
    answers = [flat.quantile(qs), *flat.bounds(qs)]
    if tails is not None:
        doubtful, bounds = flat.rank_error(0.99) > 0, tails._as_group().bounds(qs)
        answers = [sharpened(each, doubtful, bounds, qs) for each in answers]
    values = [list(map(each.scales[0][0].value, each.codes[0])) for each in answers]
    return [
        {"q": q} | estimated(x, Interval(*ends)) for q, x, *ends in zip(qs, *values, strict=True)
    ]
