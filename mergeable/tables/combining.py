"""Unions, intersections and differences of two columns of cells, row by row."""

from functools import partial
from operator import and_, sub
from typing import Any

import numpy as np

from mergeable.core.arrays import Array
from mergeable.core.errors import BadTypeError, naming
from mergeable.distinct.kmv import KMV, overlap
from mergeable.protocol.groupable import blank_groups, flat_of
from mergeable.protocol.parameters import remade
from mergeable.quantiles.ddsketch import DDSketch
from mergeable.quantiles.ddsketch.subtraction import difference
from mergeable.tables.cells import Cells
from mergeable.tables.merging import filled_cells, merge_cells, split
from mergeable.tables.packing import flat_cells, placed, sketch_cells
from mergeable.tables.pieces import blaming
from mergeable.values.keys import Keys

_OF_SETS = {"&": overlap.intersection, "-": overlap.difference}
_OF_SKETCHES = {"&": and_, "-": sub}


def combine_cells(a: Keys, b: Keys, operator: str) -> Keys:
    """A null cell stands for an empty sketch, and only two nulls give a null."""
    size = a.size
    both = Cells(Keys.concatenate([a, b]), lambda row: f"{'ab'[row // size]}, row {row % size}")
    if operator == "|":
        return merge_cells(both, np.tile(np.arange(size), 2), np.arange(size, dtype=np.uint64))
    types = {type(template) for template in both.templates}
    are_intervals = operator == "-" and types == {DDSketch}
    if not (both.flat and (are_intervals or all(issubclass(each, KMV) for each in types))):
        return sketch_cells([_one_pair(both, row, operator) for row in range(size)])
    codes = np.full(2 * size, -1)
    codes[both.rows] = both.codes[both.rows]
    rows = np.flatnonzero(np.maximum(codes[:size], codes[size:]) >= 0)
    # An empty cell leaves k alone, so its rows are kept apart from those of filled cells.
    seconds = 2 * (codes[size + rows] + 1) + filled_cells(both)[size + rows]
    pairs = np.unique(codes[rows] << 32 | seconds, return_inverse=True)[1]
    operate = _many_intervals if are_intervals else partial(_many_pairs, operator=operator)
    parts = [
        (piece, operate(both, piece, codes))
        for alike in split(rows, pairs)
        for piece in both.pieces(alike)
    ]
    return placed(size, parts)


def _many_pairs(both: Cells, rows: Array, codes: Array, operator: str) -> Keys:
    sides = rows, rows + both.size // 2
    own = [codes[side[0]] for side in sides]
    a, b = (both.templates[code if code >= 0 else max(own)] for code in own)
    with naming(both.place(sides[1][0])):
        template = _OF_SKETCHES[operator](a, b)
    flats = [
        both.open(side) if code >= 0 else flat_of(blank).take(np.zeros(len(rows), np.int64))
        for side, code, blank in zip(sides, own, (a, b), strict=True)
    ]

    def operate(some: Array) -> Any:
        firsts = (f if len(some) == len(rows) else f.take(np.arange(len(some))) for f in flats)
        return _OF_SETS[operator](*firsts)

    result = blaming(rows, "row {}".format, operate)
    return flat_cells(remade(template, k=result.k), result)


def _many_intervals(both: Cells, rows: Array, codes: Array) -> Keys:
    """A series that has no later cell has gained nothing, which is no counter reset."""
    old_rows = rows + both.size // 2
    if codes[rows[0]] < 0:
        template = both.template(old_rows[0])
        return flat_cells(template, blank_groups(template, len(rows)))
    template = both.template(rows[0])
    later = both.open(rows)
    earlier = blank_groups(template, len(rows)) if codes[old_rows[0]] < 0 else both.open(old_rows)

    def subtract(first_rows: Array) -> Any:
        groups = np.arange(len(first_rows))
        return difference(later.take(groups), earlier.take(groups))

    return flat_cells(template, blaming(rows, "row {}".format, subtract))


def _one_pair(both: Cells, row: int, operator: str) -> Any:
    a = both.sketch(row)
    b = both.sketch(row + both.size // 2)
    if a is None and b is None:
        return None
    # A sketch that has gone has gained nothing, as in `_many_intervals`.
    if a is None and operator == "-" and isinstance(b, DDSketch):
        return b.empty()
    a, b = b.empty() if a is None else a, a.empty() if b is None else b
    with naming(f"row {row}"):
        if not hasattr(a, "__and__" if operator == "&" else "__sub__"):
            raise BadTypeError(f"a {type(a).__name__} has no {operator}; for sets, use KMV")
        return _OF_SKETCHES[operator](a, b)
