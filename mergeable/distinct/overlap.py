"""Intersections and differences of KMV sketches, group by group.

Two sketches can be compared only below the lower of their thetas. A result also keeps what its
operands show for certain, so that no answer is, say, larger than a small operand's exact size.
"""

from typing import Any, NamedTuple

import numpy as np

from mergeable.core.arrays import INT64_MAX, Array
from mergeable.core.jit import inline, kernel
from mergeable.distinct.kmvs import KMVs
from mergeable.engine.arena import Arena, segment
from mergeable.engine.runs import Runs


class _Overlap(NamedTuple):
    """For each pair of groups, how many values are certainly in both, or in one alone."""

    both: Array
    first: Array
    second: Array
    hashes: Arena  # the first's hashes below `theta` that are shared, or else that are not
    theta: Array


def intersection(a: KMVs, b: KMVs) -> KMVs:
    found, everyone = _compare(a, b, shared=True), a.everyone()
    result = a.take(everyone)
    counted = [np.where(each.uncounted[everyone], INT64_MAX, each.n[everyone]) for each in (a, b)]
    n = np.minimum(*counted)
    result.uncounted[everyone] = unknown = a.uncounted[everyone] & b.uncounted[everyone]
    result.n[everyone] = np.where(unknown, np.minimum(a.n[everyone], b.n[everyone]), n)
    most = np.minimum(_less(a.most(), found.first), _less(b.most(), found.second))
    return _finish(result, found, b.k, found.both, most)


def difference(a: KMVs, b: KMVs) -> KMVs:
    found = _compare(a, b, shared=False)
    least = np.maximum(found.first, a.fewest() - _less(b.most(), found.second))
    k = b.k if b.filled().any() else a.k  # Taking nothing away costs no accuracy.
    return _finish(a.take(a.everyone()), found, k, least, _less(a.most(), found.both))


def jaccard(a: KMVs, b: KMVs) -> tuple[Array, Array, Array]:
    """The hashes below both thetas sample the union. Returns the index, and how many of those are
    in both sets and in either.
    """
    shared = _compare(a, b, shared=True).hashes.sizes(a.everyone())
    apart = (_compare(*pair, shared=False).hashes.sizes(a.everyone()) for pair in ((a, b), (b, a)))
    either = shared + sum(apart)
    # With no hash to judge by, only a set that is certainly empty tells anything.
    unjudged = np.full(len(a), np.nan)
    unjudged[((a.most() == 0) & (b.fewest() > 0)) | ((b.most() == 0) & (a.fewest() > 0))] = 0
    unjudged[(a.most() == 0) & (b.most() == 0)] = 1
    return np.where(either, shared / np.maximum(either, 1), unjudged), shared, either


def _less(most: Array, fewer: Array) -> Array:
    return np.where(most == INT64_MAX, most, most - fewer)


def _finish(result: KMVs, found: _Overlap, k: int, least: Array, most: Array) -> KMVs:
    everyone = result.everyone()
    result.sets, result.theta[everyone] = found.hashes, found.theta
    result.least[everyone], result.excess[everyone] = -1, 0
    result.narrow(k)
    exact = (most <= result.sizes()) | (result.theta[everyone] == INT64_MAX)
    result.theta[everyone[exact]] = INT64_MAX
    bounded = np.flatnonzero(~exact & (most < INT64_MAX))
    unknown = bounded[result.uncounted[bounded] > 0]
    result.n[unknown], result.uncounted[unknown] = most[unknown], 0
    result.excess[bounded] = result.n[bounded] - most[bounded]
    other = np.flatnonzero(~exact & (least != result.fewest()))
    result.least[other] = np.minimum(least, most)[other]
    return result


def _compare(a: KMVs, b: KMVs, *, shared: bool) -> _Overlap:
    a.check_other(Runs.of(a.everyone(), len(a)), b)
    sides = [
        (each.sets.buffers, each.theta[each.everyone()], each.holds_theta()) for each in (a, b)
    ]
    counts, kept = np.zeros((4, len(a)), np.int64), np.empty(a.sizes().sum(), np.int64)
    _walk(sides[0], sides[1], shared, counts, kept)
    hashes = Arena.of(counts[3], kept[: counts[3].sum()])
    return _Overlap(counts[0], counts[1], counts[2], hashes, np.minimum(sides[0][1], sides[1][1]))


@inline
def _hash_at(hashes: Array, i: int, theta: int, holds_theta: bool) -> Any:
    if i < len(hashes):
        return hashes[i]
    return theta if holds_theta and i == len(hashes) else INT64_MAX


@kernel
def _walk(first: Any, second: Any, shared: bool, counts: Array, kept: Array) -> None:
    """Go through both sets in step. Where a set holds its theta, that comes as its last hash."""
    end = 0
    for group in range(counts.shape[1]):
        a, theta_a = segment(first[0], group), first[1][group]
        b, theta_b = segment(second[0], group), second[1][group]
        i = j = 0
        while True:
            x, y = (
                _hash_at(a, i, theta_a, first[2][group]),
                _hash_at(b, j, theta_b, second[2][group]),
            )
            if min(x, y) == INT64_MAX:
                break
            counts[0, group] += x == y
            counts[1, group] += x < y and x < theta_b
            counts[2, group] += y < x and y < theta_a
            if x <= y and x < min(theta_a, theta_b) and (x == y) == shared:
                kept[end] = x
                counts[3, group] += 1
                end += 1
            i, j = i + (x <= y), j + (y <= x)
