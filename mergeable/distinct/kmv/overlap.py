"""Intersections and differences of KMV sketches, group by group.

Two sketches can be compared only below the lower of their thetas. A result also keeps what its
operands show for certain, so that no answer is, say, larger than a small operand's exact size.
"""

from typing import NamedTuple

import numpy as np

from mergeable.core.arrays import INT64_MAX, Array
from mergeable.distinct.kmv.groups import ALL, KMVs
from mergeable.distinct.kmv.state import KMVStates
from mergeable.engine.runs import Runs


class _Overlap(NamedTuple):
    """What `KMVStates.compare` finds for each pair of groups."""

    states: KMVStates  # These hold the hashes of the result.
    in_both: Array  # So many values are certainly in both sets.
    only_in_a: Array
    only_in_b: Array


def intersection(a: KMVs, b: KMVs) -> KMVs:
    """The result's `n` is the smaller of the two, or the one that is known if only one is."""
    found = _compare(a, b, keep_shared=True)
    everyone = a.everyone()
    known = [np.where(each.uncounted[everyone], INT64_MAX, each.n[everyone]) for each in (a, b)]
    unknown = a.uncounted[everyone] & b.uncounted[everyone]
    result = a.take(everyone)
    result.uncounted[everyone] = unknown
    result.n[everyone] = np.where(
        unknown, np.minimum(a.n[everyone], b.n[everyone]), np.minimum(*known)
    )
    most = np.minimum(_less(a.most(), found.only_in_a), _less(b.most(), found.only_in_b))
    _derive(result, found.states, b.k, found.in_both, most)
    result.note_operands(a, b)
    return result


def difference(a: KMVs, b: KMVs) -> KMVs:
    found = _compare(a, b, keep_shared=False)
    least = np.maximum(found.only_in_a, a.fewest() - _less(b.most(), found.only_in_b))
    k = b.k if b.filled().any() else a.k  # Taking nothing away costs no accuracy.
    result = a.take(a.everyone())
    _derive(result, found.states, k, least, _less(a.most(), found.in_both))
    result.note_operands(a)
    return result


def jaccard(a: KMVs, b: KMVs) -> tuple[Array, Array, Array]:
    """The hashes below both thetas are a sample of the union. This returns the index, and how many
    of those hashes are in both sets and in either.
    """
    shared = _compare(a, b, keep_shared=True).states.sizes()
    apart = (_compare(*pair, keep_shared=False).states.sizes() for pair in ((a, b), (b, a)))
    either = shared + sum(apart)
    # With no hash to judge by, only a set that is certainly empty tells anything.
    unjudged = np.full(len(a), np.nan)
    unjudged[((a.most() == 0) & (b.fewest() > 0)) | ((b.most() == 0) & (a.fewest() > 0))] = 0
    unjudged[(a.most() == 0) & (b.most() == 0)] = 1
    return np.where(either, shared / np.maximum(either, 1), unjudged), shared, either


def _compare(a: KMVs, b: KMVs, *, keep_shared: bool) -> _Overlap:
    a.check_other(Runs.of(a.everyone(), len(a)), b)
    states, counts = a.states.compare(b.states, a.holds_theta(), b.holds_theta(), keep_shared)
    return _Overlap(states, *counts)


def _less(most: Array, fewer: Array) -> Array:
    """Subtract from upper bounds. One that is not known stays so."""
    return np.where(most == INT64_MAX, most, most - fewer)


def _derive(result: KMVs, states: KMVStates, k: int, least: Array, most: Array) -> None:
    """Give the result its hashes, and the least and the most values that each group can have."""
    everyone = result.everyone()
    result.states = states
    result.least[everyone] = -1
    result.excess[everyone] = 0
    if k < result.k:
        result.change_size(k)
    thetas = result.states.thetas()
    exact = (most <= result.states.sizes()) | (thetas == ALL)
    result.states.set_thetas(np.where(exact, ALL, thetas))

    bounded = np.flatnonzero(~exact & (most < INT64_MAX))
    unknown = bounded[result.uncounted[bounded] > 0]
    result.n[unknown] = most[unknown]
    result.uncounted[unknown] = 0
    result.excess[bounded] = result.n[bounded] - most[bounded]
    not_shown = np.flatnonzero(~exact & (least != result.fewest()))
    result.least[not_shown] = np.minimum(least, most)[not_shown]
