"""Merging the cells of a column that share a group."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mergeable.compose.groups.flat import FlatGroups
from mergeable.core.arrays import Array
from mergeable.core.errors import naming
from mergeable.engine.flat import Flat, check_merged_totals
from mergeable.engine.keytable import KeyTable
from mergeable.engine.runs import Runs, alike
from mergeable.protocol.merging import require_mergeable
from mergeable.protocol.sizes import coarsest, sizes_of
from mergeable.protocol.steps import Commit
from mergeable.tables.cells import Cells, span
from mergeable.tables.packing import end_to_end, flat_cells, placed, sketch_cells
from mergeable.tables.pieces import blaming
from mergeable.values.keys import Keys
from mergeable.values.kinds import Kind


def merge_cells(cells: Cells, numbers: Array, identities: Array) -> Keys:
    """A cell for each group, given each row's group. It is null if all the group's cells are."""
    if not cells.flat:
        return sketch_cells(merge_one_by_one(cells, numbers, len(identities)))
    return end_to_end(_merged_pieces(cells, numbers, identities), cells.nbytes)


def _merged_pieces(cells: Cells, numbers: Array, identities: Array) -> Iterator[Keys]:
    """A few groups are merged and written at a time, so that their state stays in the cache."""
    filled = filled_cells(cells)
    runs = Runs.of(numbers[span(cells.rows)], len(identities))
    ordered = runs.arrange(cells.rows)
    first = 0
    done = 0
    while first < len(runs):
        room = len(cells.first_piece(ordered[runs.bounds[first] :]))
        last = max(
            int(np.searchsorted(runs.bounds, runs.bounds[first] + room, "right")) - 1, first + 1
        )
        stop = runs.groups[last] if last < len(runs) else len(identities)
        some = Runs(runs.groups[first:last] - done, runs.sizes[first:last])
        rows = ordered[runs.bounds[first] : runs.bounds[last]]
        parts = [
            (same.groups, _all_at_once(cells, filled, same, own, identities[done + same.groups]))
            for same, own in _by_templates(cells, filled, some, rows)
        ]
        yield placed(stop - done, parts)
        first, done = last, stop
    if done < len(identities):
        yield Keys.of_nulls(len(identities) - done)


def filled_cells(cells: Cells) -> Array:
    """For each row of a flat column, whether its cell has a say in the size of a result.

    Empty cells have none. Finding them means opening every cell, so that is done only where the
    sizes differ.
    """
    filled = np.ones(cells.size, bool)
    sizes = [sizes_of(template) for template in cells.templates]
    if any(each != sizes[0] for each in sizes):
        for rows in split(cells.rows, cells.codes[cells.rows]):
            for piece in cells.pieces(rows):
                filled[piece] = cells.open(piece).filled()
    return filled


def _by_templates(cells: Cells, filled: Array, runs: Runs, rows: Array) -> list[tuple[Runs, Array]]:
    """The runs, and their rows, that have each mix of templates, such as of two precisions.

    A template's empty cells count as another ingredient than its filled ones.
    """
    if len(cells.templates) == 1:
        return [(runs, rows)]
    numbers = np.repeat(np.arange(len(runs)), runs.sizes)
    pairs = np.unique(numbers << 32 | 2 * cells.codes[rows] + filled[rows])
    bounds = np.searchsorted(pairs >> 32, np.arange(len(runs) + 1))
    mixes = KeyTable().intern(Keys.of_lists(bounds, Keys.of_words(Kind.INT, pairs & 0xFFFFFFFF)))
    return [(runs.keep(some), rows[some]) for some in split(np.arange(len(rows)), mixes[numbers])]


def split(rows: Array, codes: Array) -> list[Array]:
    """The rows that have each code."""
    return [rows if len(places) == len(rows) else rows[places] for _, places in alike(codes)]


def _all_at_once(cells: Cells, filled: Array, runs: Runs, rows: Array, identities: Array) -> Keys:
    """A cell for each run of the rows."""
    runs = Runs(np.arange(len(runs)), runs.sizes)
    classes = [(runs, rows)]
    if len(cells.templates) > 1:
        parts = split(np.arange(len(rows)), cells.codes[rows])
        classes = sorted(
            ((runs.keep(some), rows[some]) for some in parts), key=lambda p: p[1].min()
        )
    first_rows = [own.min() for _, own in classes]
    deciding = [own.min() for _, own in classes if len(classes) == 1 or filled[own].any()]
    groups = FlatGroups(_common_template(cells, first_rows, deciding or first_rows))
    groups.grow(identities)
    for some, own in classes:
        done = 0
        for piece in cells.pieces(own):
            _take_in(groups, cells, some.between(done, done + len(piece)), piece)
            done += len(piece)
    groups.settle()
    return flat_cells(groups.template, groups.flat)


def _take_in(groups: FlatGroups, cells: Cells, runs: Runs, rows: Array) -> None:
    opened = cells.open(rows)
    must_shrink = sizes_of(cells.template(rows[0])) != sizes_of(groups.template)

    def plan(first_rows: Array) -> Any:
        count = len(first_rows)
        source = opened if count == len(rows) and not must_shrink else opened.take(np.arange(count))
        if must_shrink:
            source.shrink_to(groups.flat)
        return plan_merge(groups, runs.between(0, count), source)

    blaming(rows, cells.place, plan)()


def plan_merge(groups: FlatGroups, runs: Runs, others: Flat) -> Commit:
    """Check a merge of opened cells, and return the step that makes it."""
    for ours, theirs in (groups.flat.n, others.n), (groups.flat.nulls, others.nulls):
        check_merged_totals(ours, runs, theirs, "the number of values")
    return groups.plan_flat(runs, others)


def _common_template(cells: Cells, rows: list[int], deciding: list[int]) -> Any:
    """The empty sketch that those of some rows merge to. The `deciding` rows set its sizes."""
    template = cells.template(rows[0]).copy()
    for row in rows[1:]:
        with naming(cells.place(row)):
            require_mergeable(template, cells.template(row))
            coarsest([template, cells.template(row)])  # It refuses sizes that could never meet.
    model = cells.template(deciding[0])
    for row in deciding[1:]:
        with naming(cells.place(row)):
            model = coarsest([model, cells.template(row)])
    if sizes_of(model) != sizes_of(template):
        template._shrink_to(model)
    return template


def merge_one_by_one(cells: Cells, numbers: Array, count: int) -> list[Any]:
    """For cells that are not flat: the sketch of each group, or None."""
    totals: list[Any] = [None] * count
    for row, group in zip(cells.rows.tolist(), numbers[cells.rows].tolist(), strict=True):
        sketch = cells.sketch(row)
        with naming(cells.place(row)):
            totals[group] = sketch if totals[group] is None else totals[group].merge(sketch)
    return totals
