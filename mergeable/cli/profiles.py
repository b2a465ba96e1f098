"""`mergeable profile`: the sketches for each column, and their answers."""

from typing import Any

import numpy as np

from mergeable._catalog import KLL, KMV, Bundle, DDSketch, HyperLogLog, MisraGries, Sketch
from mergeable.cli.destinations import check_output
from mergeable.cli.jobs import Job
from mergeable.cli.output import emit, note, notes_afterwards
from mergeable.cli.summary import as_table
from mergeable.cli.survey import Survey, survey
from mergeable.core import storage
from mergeable.core.interval import Interval, estimated
from mergeable.files.fields.parsing import GAPS, NUMBER
from mergeable.files.file import File
from mergeable.files.notes import Notes
from mergeable.protocol.groupable import flat_of
from mergeable.protocol.showing import summary
from mergeable.quantiles.tails import sharpened

_QUANTILES = (0, 0.01, 0.25, 0.5, 0.75, 0.99, 0.999, 1)
_SMALL = 2**18  # Files of up to so many bytes in all are counted exactly.
_EXACT_VALUES = 100_000  # The exact sketches have room for so many values in all.


def profile(
    paths: list[str], out: str | None, html: str | None, as_json: bool, flags: dict[str, Any]
) -> None:
    job = Job(paths, flags)
    for target in filter(None, (out, html)):
        check_output(target, job.input.files)
    with notes_afterwards():
        columns = survey(job.input)
        is_small = _is_small(job.input.files) and job.is_local and not (out or html)
        sketches = job.run(_plan(columns, is_small), columns.request)
        answers: dict[str, Any] = {
            "rows": sketches.n,
            "columns": [_column(*named) for named in sketches.items()],
        }
        _note_late_numbers(answers["columns"], columns)
        if out is not None:
            sketches.save(out)
        if html is not None:
            from mergeable.cli import page

            storage.write(html, page.render(paths, answers, sketches))
    emit(answers if as_json else as_table(answers), as_json)
    counts = np.sum([column["top"].estimate(GAPS[1:]) for column in sketches.values()], axis=0)
    if marks := [mark for mark, count in zip(GAPS[1:], counts, strict=True) if count]:
        note(
            f"{' and '.join(marks)} counted as a value; if it marks a gap, add --null '{marks[0]}'"
        )


def _note_late_numbers(answers: list[dict[str, Any]], columns: Survey) -> None:
    for column in answers:
        has_numbers = any(isinstance(top["item"], int | float) for top in column["top"])
        if column["name"] in columns.unseen and has_numbers:
            Notes().say(f"column {column['name']!r}: no quantiles, since its first rows are null")


def _is_small(files: list[File]) -> bool:
    return all(file.seekable for file in files) and sum(f.version.size for f in files) <= _SMALL


def _plan(columns: Survey, is_small: bool) -> Bundle:
    """Small files get sketches that have room for every value, and so are exact."""
    room = _EXACT_VALUES // max(len(columns.labels), 1) + 1 if is_small else 0
    distinct = KMV(max(room, 2**14)) if is_small else HyperLogLog()
    top = MisraGries(max(room, MisraGries().k))
    quantiles = KLL(max(room, KLL().k))
    members = {}
    for name, label in columns.labels.items():
        sketches: dict[str, Sketch] = {"distinct": distinct, "top": top}
        if label in columns.request.only:
            sketches["quantiles"] = quantiles
        if columns.request.only.get(label) == NUMBER:
            sketches["tails"] = DDSketch()
        members[name] = Bundle(**{role: each.empty().on(label) for role, each in sketches.items()})
    return Bundle(**members)


def _column(name: str, sketches: Any) -> dict[str, Any]:
    distinct = sketches["distinct"]
    column = {"name": name, "n": distinct.n, "nulls": distinct.nulls, **summary(distinct)}
    column["top"] = [hitter._asdict() for hitter in sketches["top"].top(10)]
    if "quantiles" in sketches and (kll := sketches["quantiles"]).n:
        column["others"] = distinct.n - kll.n  # These are neither null, nor numbers or times.
        column["quantiles"] = _quantiles(kll, dict(sketches.items()).get("tails"))
    return column


def _quantiles(kll: Any, tails: Any) -> list[dict[str, Any]]:
    qs = list(_QUANTILES)
    flat = flat_of(kll)
    answers = [flat.quantile(qs), *flat.bounds(qs)]
    if tails is not None:
        doubtful = flat.rank_error(0.99) > 0
        bounds = flat_of(tails).bounds(qs)
        answers = [sharpened(each, doubtful, bounds, qs) for each in answers]
    values = [list(map(each.scales[0][0].value, each.codes[0])) for each in answers]
    return [
        {"q": q} | estimated(x, Interval(*ends)) for q, x, *ends in zip(qs, *values, strict=True)
    ]
