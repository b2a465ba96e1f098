"""The profile of small files, counted exactly: that is quicker than loading the kernels."""

import math
from collections import Counter
from operator import itemgetter
from typing import Any

from mergeable.cli.survey import Survey
from mergeable.core.errors import naming
from mergeable.core.interval import Interval, estimated
from mergeable.files.fields.parsing import GAPS
from mergeable.files.pieces import Files
from mergeable.files.reader import reading
from mergeable.values import identity
from mergeable.values.kinds import Kind

QUANTILES = (0, 0.01, 0.25, 0.5, 0.75, 0.99, 0.999, 1)
_MOST_CELLS = 100_000


def exact_profile(files: Files, survey: Survey) -> dict[str, Any] | None:
    """None unless the files are small, and their values are simple to order."""
    if not all(file.seekable for file in files.files):
        return None
    if sum(file.version.size for file in files.files) > 2**18:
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
                    try:
                        cells[name] += field.plain_values()
                    except OverflowError:  # A sketch says what is wrong with such a value.
                        return None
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
    if values := _ascending(quantities):
        picks = [values[max(math.ceil(round(q * len(values), 9)), 1) - 1] for q in QUANTILES]
        column["others"] = n - len(values)
        column["quantiles"] = [
            {"q": q} | _exactly(v) for q, v in zip(QUANTILES, picks, strict=True)
        ]
    return column


def _ascending(quantities: list[Any]) -> list[Any]:
    """The values that are not null. Raises TypeError if they have no common order."""
    ranked = [(_order(identity.encode(value), value), value) for value in quantities]
    ranked = [(order, value) for order, value in ranked if order[0] != Kind.NULL]
    if len({order[0] for order, _ in ranked}) > 1:
        raise TypeError("quantities of several kinds")
    return [value for _, value in sorted(ranked, key=itemgetter(0))]


def _order(pair: tuple[Any, bytes], item: Any) -> tuple[Any, Any]:
    """Times go by their ticks, since Python cannot compare those beyond the year 9999."""
    kind, payload = pair
    if Kind.INT <= kind <= Kind.DECIMAL:
        return Kind.INT, item
    if Kind.TIMESTAMP <= kind <= Kind.TIME:
        return kind, identity.from_signed(payload)
    return kind, item if kind < Kind.TUPLE else payload


def _exactly(value: Any) -> dict[str, Any]:
    return estimated(value, Interval(value, value))
