"""A short cut for rolling up the commonest cells of both distinct counters: small, exact sets.

Their hashes go straight from the cells to their groups. Cells that are anything else, or damaged,
are left to the general reader, which can say what is wrong with them.
"""

from typing import Any, NamedTuple

import numpy as np

from mergeable.core.arrays import Array, frozen
from mergeable.core.jit import AHEAD, address, i64, inline, kernel, load8, load64, prefetch, u64
from mergeable.core.varints import read_varint
from mergeable.engine import cells
from mergeable.engine.flat import Flat
from mergeable.engine.runs import Runs

_LARGE = 2**40  # counts below this cannot overflow when those of a piece are added up


class Pool(NamedTuple):
    """The hashes of each run of cells, repeats included, between two of the `bounds`."""

    bounds: Array
    hashes: Array


def pool_sets(flat: Flat, runs: Runs, spans: cells.Spans, most: int, limit: int) -> Pool | None:
    """If every cell is just a list of up to `most` hashes below `limit`, add their counts of
    values to their groups' and return the hashes.
    """
    if max(flat.n[runs.groups].max(), flat.nulls[runs.groups].max()) >= 2**62:
        return None
    names = [field.name for field in flat.cell_fields() if not isinstance(field, cells.Extras)]
    defaults = names.index("hashes") - 2, len(names) - names.index("hashes") - 1
    hashes = np.empty((spans.ends - spans.firsts).sum() // 8, u64)
    bounds, counts = np.zeros(len(runs) + 1, np.int64), np.zeros((2, len(runs)), np.int64)
    if not _pool(tuple(spans), runs.bounds, defaults, most, u64(limit), counts, bounds, hashes):
        return None
    flat.n.add(runs.groups, counts[0])
    flat.nulls.add(runs.groups, counts[1])
    return Pool(bounds, frozen(hashes[: bounds[-1]]))


@kernel
def _pool(
    spans: Any,
    runs: Array,
    defaults: tuple[int, int],
    most: int,
    limit: Any,
    counts: Array,
    bounds: Array,
    hashes: Array,
) -> bool:
    (data, firsts, ends), (before, after), done = spans, defaults, 0
    for r in range(len(runs) - 1):
        for i in range(runs[r], runs[r + 1]):
            ahead = u64(min(i + AHEAD, len(firsts) - 1))
            prefetch(address(data) + firsts[ahead])
            prefetch(address(data) + ends[ahead] - 1)
            stop = address(data) + ends[u64(i)]
            n, at = read_varint(address(data) + firsts[u64(i)], stop)
            nulls, skipped = read_varint(at, stop)
            size, at = read_varint(skipped + before, stop)
            if (
                n | nulls >= _LARGE
                or size > min(n, u64(most))
                or at + 8 * i64(size) + after != stop
            ):
                return False
            if not (_are_zero(skipped, before) and _are_zero(stop - after, after)):
                return False
            least, wrong = u64(0), False
            for j in range(i64(size)):
                h = hashes[u64(done + j)] = load64(at + 8 * j)
                least, wrong = h + u64(1), wrong | (h < least) | (h >= limit)
            if wrong:
                return False
            done += i64(size)
            counts[0, r] += i64(n)
            counts[1, r] += i64(nulls)
        bounds[r + 1] = done
    return True


@inline
def _are_zero(start: int, length: int) -> bool:
    bits = u64(0)
    for i in range(length):
        bits |= load8(start + i)
    return bool(bits == 0)
