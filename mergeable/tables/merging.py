"""Merging the cells of a column that share a group."""

from typing import Any

import numpy as np

from mergeable.compose.groups.flat import FlatGroups
from mergeable.core.arrays import Array
from mergeable.core.errors import naming
from mergeable.core.runs import Runs
from mergeable.tables.cells import Cells, flat_cells, placed, sketch_cells, span
from mergeable.values.keys import Keys
from mergeable.values.keytable import KeyTable
from mergeable.values.kinds import Kind


def merge_cells(cells: Cells, numbers: Array, identities: Array) -> Keys:
    """A cell for each group, given each row's group. It is null if all the group's cells are."""
    if not cells.flat:
        return _one_by_one(cells, numbers, len(identities))
    parts = []
    for rows in _by_templates(cells, numbers, len(identities)):
        present = np.zeros(len(identities), bool)
        present[numbers[span(rows)]] = True
        groups = np.flatnonzero(present)
        places = numbers if present.all() else (np.cumsum(present) - 1)[numbers]
        parts.append((groups, _all_at_once(cells, rows, places, identities[groups])))
    return placed(len(identities), parts)


def _by_templates(cells: Cells, numbers: Array, count: int) -> list[Array]:
    """The rows of the groups that have each mix of templates, such as of two precisions."""
    if len(cells.templates) <= 1:
        return [cells.rows] * len(cells.templates)
    pairs = np.unique(numbers[cells.rows].astype(np.int64) << 32 | cells.codes[cells.rows])
    bounds = np.searchsorted(pairs >> 32, np.arange(count + 1))
    mixes = Keys.of_lists(bounds, Keys.of_words(Kind.INT, pairs & 0xFFFFFFFF))
    return split(cells.rows, KeyTable().intern(mixes)[numbers[cells.rows]])


def split(rows: Array, codes: Array) -> list[Array]:
    """The rows that have each code."""
    if not len(rows) or codes.min() == codes.max():
        return [rows] if len(rows) else []
    runs = Runs.of(codes, int(codes.max()) + 1)
    return np.split(rows[runs.rows], runs.bounds[1:-1])


def _all_at_once(cells: Cells, rows: Array, numbers: Array, identities: Array) -> Keys:
    alike = sorted(split(rows, cells.codes[span(rows)]), key=lambda some: some[0])
    groups = FlatGroups(_common_template(cells, [some[0] for some in alike]))
    groups.grow(identities)
    for some in alike:
        # In the order of the groups, each is written once, however many pieces there are.
        runs = Runs.of(numbers[span(some)], len(identities))
        ordered, targets, done = runs.arrange(some), np.repeat(runs.groups, runs.sizes), 0
        for piece in cells.pieces(ordered):
            _take_in(groups, cells, piece, targets[done : done + len(piece)])
            done += len(piece)
    groups.settle()
    return flat_cells(groups.template, groups.flat)


def _take_in(groups: FlatGroups, cells: Cells, rows: Array, numbers: Array) -> None:
    opened = cells.open(rows)

    def plan(count: int) -> Any:
        source = opened if count == len(rows) else opened.take(np.arange(count))
        return groups.plan_flat(Runs.of_ascending(numbers[:count]), source)

    cells.blaming(rows, plan)()


def _common_template(cells: Cells, rows: list[int]) -> Any:
    """The empty sketch that those of some rows merge to."""
    template = cells.templates[cells.codes[rows[0]]].copy()
    for row in rows[1:]:
        with naming(cells.place(row)):
            template.merge(cells.templates[cells.codes[row]])
    return template


def _one_by_one(cells: Cells, numbers: Array, count: int) -> Keys:
    totals: list[Any] = [None] * count
    for row, group in zip(cells.rows.tolist(), numbers[cells.rows].tolist(), strict=True):
        sketch = cells.sketch(row)
        with naming(cells.place(row)):
            totals[group] = sketch if totals[group] is None else totals[group].merge(sketch)
    return sketch_cells(totals)
