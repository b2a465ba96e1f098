"""The profile of small files, counted exactly: that is quicker than loading the kernels."""

import math
from collections import Counter
from typing import Any

from mergeable.cli.survey import Survey
from mergeable.core.errors import naming
from mergeable.core.interval import Interval, estimated
from mergeable.files.parsing import GAPS
from mergeable.files.pieces import Files
from mergeable.files.reader import reading
from mergeable.files.text import SMALL
from mergeable.values import identity
from mergeable.values.kinds import Kind

QUANTILES = (0, 0.01, 0.25, 0.5, 0.75, 0.99, 0.999, 1)
_MOST_CELLS = 100_000


def exact_profile(files: Files, survey: Survey) -> dict[str, Any] | None:
    """None unless the files are small, and their values are simple to order."""
    if not all(file.seekable for file in files.files):
        return None
    if sum(file.version.size for file in files.files) > SMALL:
        return None
    cells = {name: list[Any]() for name in survey.labels}
    quantities, rows = {name: list[Any]() for name in survey.labels}, 0
    for piece in files.pieces(survey.request):
        with naming(piece.origin), reading():
            for table in piece.reader.tables(piece.span):
                if (rows := rows + len(table)) * len(cells) > _MOST_CELLS:
                    return None
                for name, label in survey.labels.items():
                    field = table.select([label]).fields[0]
                    cells[name] += field.plain_values()
                    if label in survey.request.only:
                        quantities[name] += field.quantities().plain_values()
    try:
        columns = [_column(name, cells[name], quantities[name]) for name in cells]
    except TypeError:  # as between times with and without a zone
        return None
    marks = {cell for some in cells.values() for cell in some if type(cell) is str and cell in GAPS}
    return {"rows": rows, "columns": columns, "marks": marks}


def _column(name: str, cells: list[Any], quantities: list[Any]) -> dict[str, Any]:
    identities = list(map(identity.encode, cells))
    items = dict(zip(reversed(identities), reversed(cells), strict=True))
    counts = Counter(pair for pair in identities if pair[0])
    n = counts.total()
    column = {
        "name": name,
        "n": n,
        "nulls": len(cells) - n,
        "distinct": _exactly(float(len(counts))),
    }
    top = sorted(counts, key=lambda pair: (-counts[pair], *_order(pair, items[pair])))[:10]
    column["top"] = [{"item": items[pair]} | _exactly(counts[pair]) for pair in top]
    if values := sorted(value for value in quantities if identity.encode(value)[0]):
        picks = [values[max(math.ceil(round(q * len(values), 9)), 1) - 1] for q in QUANTILES]
        column["others"] = n - len(values)
        column["quantiles"] = [
            {"q": q} | _exactly(v) for q, v in zip(QUANTILES, picks, strict=True)
        ]
    return column


def _order(pair: tuple[Any, bytes], item: Any) -> tuple[Any, Any]:
    kind, payload = pair
    if kind <= Kind.DECIMAL:
        return 0, item
    return kind, item if kind < Kind.TUPLE else payload


def _exactly(value: Any) -> dict[str, Any]:
    return estimated(value, Interval(value, value))
