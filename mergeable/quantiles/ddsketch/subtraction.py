"""What DDSketches have gained since an earlier state, as between two cumulative histograms."""

from typing import NamedTuple

import numpy as np

from mergeable.core.arrays import Array, run_sums, starts
from mergeable.core.errors import IncompatibleError, combining
from mergeable.engine.runs import Runs
from mergeable.ingest.ordinals import Scale, float_codes
from mergeable.quantiles.ddsketch import grid
from mergeable.quantiles.ddsketch.groups import ROUNDING, DDSketchGroups, are_exact, in_units
from mergeable.values.kinds import Kind

_KEY_BITS = 33  # Keys lie from -2^31 to 2^31.


class _Gains(NamedTuple):
    """The change in each bucket that either state has, ordered by group and then by key."""

    groups: Array
    keys: Array
    weights: Array
    scales: Array  # These two have an entry for each group.
    blurs: Array


def difference(later: DDSketchGroups, earlier: DDSketchGroups) -> DDSketchGroups:
    """For each group, the sketch of the values that only `later` has, with its parameters."""
    one_to_one = Runs(later.everyone(), np.ones(len(later), np.int64))
    with combining("DDSketch"):
        later.scales.check_merge(one_to_one, earlier.scales)
    gains = _gains(later, earlier)
    if len(resets := np.flatnonzero(_were_reset(later, earlier, gains))):
        totals = (f"{flat.totals.at(resets[0]):,.15g}" for flat in (later, earlier))
        raise IncompatibleError(
            "cannot subtract DDSketch sketches: the later one (total {}) lacks values of the "
            "earlier one (total {}). Either they are not of one series and in that order, or there "
            "was a counter reset, and the later one alone is what came since".format(*totals)
        )
    result = later.without_groups()
    result.resize(len(later))
    _put_gains(result, gains, later, earlier)
    return result


def were_reset(later: DDSketchGroups, earlier: DDSketchGroups) -> Array:
    """For each group, whether `later` cannot have grown out of `earlier`."""
    return _were_reset(later, earlier, _gains(later, earlier))


def _were_reset(later: DDSketchGroups, earlier: DDSketchGroups, gains: _Gains) -> Array:
    low, high = later.extremes()
    old_low, old_high = earlier.extremes()
    resets = _both_exact(later, earlier) & ((low > old_low) | (high < old_high))
    resets[gains.groups[gains.weights < 0]] = True
    return resets


def _both_exact(later: DDSketchGroups, earlier: DDSketchGroups) -> Array:
    """For each group, whether both states have values and know their extremes."""
    everyone = later.everyone()
    filled = (later.total() > 0) & (earlier.total() > 0)
    return filled & (later.rough[everyone] == 0) & (earlier.rough[everyone] == 0)


def _gains(later: DDSketchGroups, earlier: DDSketchGroups) -> _Gains:
    everyone = later.everyone()
    own = later.grid_scales()
    scales = np.where(earlier.total() > 0, np.minimum(own, earlier.grid_scales()), own)
    groups, keys, weights = _buckets_at(later, scales)
    old_groups, old_keys, old_weights = _buckets_at(earlier, scales)

    # A sender that widens its zero bucket moves the counts of the nearest buckets into it.
    blurs = later.blurs[everyone]
    widened = blurs > earlier.blurs[everyone]
    if widened.any():
        limits = widened * later.states.keys_of(blurs, scales)
        absorbed = (old_keys != 0) & (np.abs(old_keys) <= limits[old_groups])
        limits *= np.isin(everyone, old_groups[absorbed])
        moved = np.abs(keys) <= limits[groups]
        reaches = grid.edges(np.abs(keys[moved]), scales[groups[moved]])[1]
        np.maximum.at(blurs, groups[moved], np.minimum(reaches, np.finfo(np.float64).max))
        keys = keys * ~moved
        old_keys = old_keys * ~absorbed

    both = np.append(groups, old_groups) << _KEY_BITS | np.append(keys, old_keys) + grid.INFINITE
    buckets, places = np.unique(both, return_inverse=True)
    now = np.bincount(places[: len(keys)], weights, len(buckets))
    before = np.bincount(places[len(keys) :], old_weights, len(buckets))
    owners = buckets >> _KEY_BITS
    # Two sums of the same real weights may be rounded differently, once for each weight.
    rounding = np.minimum(later.n[owners] * np.finfo(np.float64).eps, ROUNDING)
    slack = np.where(are_exact(now) & are_exact(before), 0, rounding * now)
    gained = np.where(np.abs(now - before) > slack, now - before, 0.0)
    return _Gains(owners, buckets % 2**_KEY_BITS - grid.INFINITE, gained, scales, blurs)


def _buckets_at(flat: DDSketchGroups, scales: Array) -> tuple[Array, Array, Array]:
    """Each bucket's group, its key at that group's new scale, and its weight."""
    bounds, keys, weights = flat.states.buckets()
    groups = np.repeat(flat.everyone(), np.diff(bounds))
    return groups, grid.coarsened(keys, (flat.grid_scales() - scales)[groups]), weights


def _put_gains(
    result: DDSketchGroups, gains: _Gains, later: DDSketchGroups, earlier: DDSketchGroups
) -> None:
    everyone = result.everyone()
    used = gains.weights > 0
    keys = gains.keys[used]
    weights = gains.weights[used]
    sizes = np.bincount(gains.groups[used], minlength=len(result))
    result.n[everyone] = np.maximum(later.n[everyone] - earlier.n[everyone], sizes)
    result.nulls[everyone] = np.maximum(later.nulls[everyone] - earlier.nulls[everyone], 0)
    filled = np.flatnonzero(sizes)
    if not len(filled):
        return
    bounds = starts(sizes[filled])
    result.states.put_buckets(filled, bounds, keys, weights, gains.scales[filled])
    result.totals[filled] = run_sums(weights, bounds)
    result.blurs[filled] = gains.blurs[filled]
    _put_extremes(result, filled, result.enclosure(filled), later, earlier)


def _put_extremes(
    result: DDSketchGroups,
    groups: Array,
    edges: Array,
    later: DDSketchGroups,
    earlier: DDSketchGroups,
) -> None:
    """An extreme is known only if it is a new record. Otherwise its bucket's edge stands for it."""
    ends = later.extremes()[:, groups]
    records = (ends != earlier.extremes()[:, groups]) & _both_exact(later, earlier)[groups]
    inherited = records.all(axis=0) | (earlier.totals[groups] == 0)
    result.rough[groups] = np.where(inherited, later.rough[groups], 1)
    for units, places in later.scales.classes(groups):
        kept = groups[places[inherited[places]]]
        result.extend(kept, units, later.lows[kept], later.highs[kept])
        rough = places[~inherited[places]]
        lows = later.lows[groups[rough]]
        highs = later.highs[groups[rough]]
        if units.kind is not Kind.DURATION:
            lows, highs = _enclosing_floats(ends[:, rough], units)
            units = Scale(Kind.FLOAT)
        below, above = (in_units(edge, units).codes for edge in edges[:, rough])
        above = np.where(edges[1, rough] >= ends[1, rough], highs, above)
        below = np.where(edges[0, rough] <= ends[0, rough], lows, below)
        result.extend(
            groups[rough], units, np.clip(below, lows, highs), np.clip(above, lows, highs)
        )


def _enclosing_floats(ends: Array, units: Scale) -> tuple[Array, Array]:
    """The codes of floats around a row of lows and one of highs, which may be rounded integers."""
    if units.kind is not Kind.FLOAT:
        ends = np.where(np.abs(ends) < 2**53, ends, np.nextafter(ends, [[-np.inf], [np.inf]]))
    return float_codes(ends[0]), float_codes(ends[1])
