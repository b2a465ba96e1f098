"""The command `compare`, and what it says of each type of sketch. New is in b and not in a."""

from functools import singledispatch
from typing import Any

import numpy as np

from mergeable._catalog import (
    KLL,
    KMV,
    CountMin,
    CountSketch,
    DDSketch,
    Grouped,
    HyperLogLog,
    Interval,
    MisraGries,
    SpanningForest,
    SparseRecovery,
    StableSketch,
    TupleSketch,
    load,
)
from mergeable.cli.output import emit, notes_afterwards
from mergeable.cli.stored import as_of, members
from mergeable.compose.combinator import require_comparable
from mergeable.compose.composite import unbound
from mergeable.core.errors import IncompatibleError, naming
from mergeable.core.interval import estimated
from mergeable.frequency.countmin.sketch import distances
from mergeable.protocol.showing import summary

_LISTED = 10


@notes_afterwards()
def compare(path_a: str, path_b: str, source: str | None, as_json: bool) -> None:
    ours, theirs = (members(load(path, format=source)) for path in (path_a, path_b))
    if len(ours) == len(theirs) == 1:
        theirs = dict(zip(ours, theirs.values(), strict=True))
    if not ours.keys() & theirs.keys():
        raise IncompatibleError(
            f"the files share no sketch's name: {list(ours)} and {list(theirs)}"
        )
    answers: dict[str, Any] = {}
    for name in ours | theirs:
        if name not in ours or name not in theirs:
            answers[name] = {"only in": path_a if name in ours else path_b}
            continue
        a, b = (as_of(unbound(each[name]), None) for each in (ours, theirs))
        with naming(f"sketch {name!r}"):
            require_comparable(a, b)
            answers[name] = differences(a, b)
    emit(answers, as_json)


@singledispatch
def differences(a: Any, b: Any) -> dict[str, Any]:
    return {"a": summary(a), "b": summary(b)}


@differences.register
def _(a: KMV, b: KMV) -> dict[str, Any]:
    sets = {"a": a, "b": b, "either": a | b, "both": a & b, "new": b - a, "lost": a - b}
    answers = {name: _size(kmv) for name, kmv in sets.items()} | {"jaccard": a.jaccard(b)}
    sets |= {"both, in a": a - sets["lost"], "both, in b": b - sets["new"]}
    return answers | {
        f"total {name}": estimated(each.total, each.total_bounds())
        for name, each in sets.items()
        if isinstance(each, TupleSketch)
    }


@differences.register
def _(a: HyperLogLog, b: HyperLogLog) -> dict[str, Any]:
    def combined(plus: list[Any], minus: Any) -> dict[str, Any]:
        """Inclusion and exclusion. The three bounds share the 5% of doubt."""
        added = [s.bounds(0.984) for s in plus]
        taken = minus.bounds(0.984)
        lower = sum(x.lower for x in added) - taken.upper
        upper = sum(x.upper for x in added) - taken.lower
        estimate = sum(s.estimate() for s in plus) - minus.estimate()
        return estimated(max(estimate, 0.0), Interval(max(lower, 0.0), max(upper, 0.0)))

    either = a | b
    both = combined([a, b], either)
    sizes = {"a": _size(a), "b": _size(b), "either": _size(either), "both": both}
    changes = {"new": combined([either], a), "lost": combined([either], b)}
    jaccard = min(both["estimate"] / either.estimate(), 1.0) if either.n else 1.0
    return sizes | changes | {"jaccard": jaccard}


@differences.register
def _(a: CountMin, b: CountMin) -> dict[str, Any]:
    l1, l2 = distances(a, b)
    return _totals(a, b) | {"L1 distance at least": l1, "L2 distance": l2}


@differences.register
def _(a: MisraGries, b: MisraGries) -> dict[str, Any]:
    before, after = ([hitter.item for hitter in sketch.top(_LISTED)] for sketch in (a, b))
    rows = []
    for item in dict.fromkeys(after + before):
        x, y = a.bounds(item), b.bounds(item)
        old, new = a.estimate(item), b.estimate(item)
        change = estimated(new - old, Interval(y.lower - x.upper, y.upper - x.lower))
        rows.append({"item": item, "a": old, "b": new, "change": change})
    new, lost = _new_and_lost(before, after)
    return _totals(a, b) | {"new in the top": new, "lost from the top": lost, "top": rows}


@differences.register
def _(a: KLL, b: KLL) -> dict[str, Any]:
    if not (a.total and b.total):
        return _totals(a, b)
    probes = [sketch.quantile(np.linspace(0, 1, 6 * sketch.k + 1)) for sketch in (a, b)]
    gap = max(float(np.abs(a.rank(xs) - b.rank(xs)).max()) for xs in probes)
    rounding = 2.0**-51 if 0 < gap < 1 else 0  # Ranks other than 0 and 1 are rounded.
    error = a.rank_error() + b.rank_error() + rounding
    distance = estimated(gap, Interval(max(gap - error, 0), min(gap + error, 1)))
    rows = _quantiles(a, b, (0.01, 0.25, 0.5, 0.75, 0.99))
    return {"Kolmogorov-Smirnov distance": distance, "quantiles": rows}


@differences.register
def _(a: DDSketch, b: DDSketch) -> dict[str, Any]:
    qs = (0.5, 0.9, 0.99, 0.999) if a.total and b.total else ()
    return _totals(a, b) | {"quantiles": _quantiles(a, b, qs)}


@differences.register
def _(a: SpanningForest, b: SpanningForest) -> dict[str, Any]:
    counts = {"components a": a.n_components, "components b": b.n_components}
    return _key_changes("vertices", list(a.labels()), list(b.labels())) | counts


@differences.register(Grouped)
def _(a: "Grouped[Any]", b: "Grouped[Any]") -> dict[str, Any]:
    shared = [key for key in a if key in b][:_LISTED]
    groups = {str(key): differences(unbound(a[key]), unbound(b[key])) for key in shared}
    return _key_changes("groups", list(a), list(b)) | {"first shared groups": groups}


@differences.register
def _(a: StableSketch, b: StableSketch) -> dict[str, Any]:
    return {f"L{a.p} distance": estimated(a.distance(b), (a - b).bounds())}


@differences.register
def _(a: CountSketch, b: CountSketch) -> dict[str, Any]:
    return _totals(a, b) | {"L2 distance": (b - a).l2()}


@differences.register
def _(a: SparseRecovery, b: SparseRecovery) -> dict[str, Any]:
    change = (b - a).recover()
    new, lost = ([item for item, count in change.items() if count * sign > 0] for sign in (1, -1))
    return {"differences": len(change), "new": new, "lost": lost}


def _totals(a: Any, b: Any) -> dict[str, Any]:
    return {"total a": a.total, "total b": b.total}


def _quantiles(a: Any, b: Any, qs: tuple[float, ...]) -> list[dict[str, Any]]:
    return [{"q": q, "a": a.quantile(q), "b": b.quantile(q)} for q in qs]


def _size(counter: Any) -> dict[str, Any]:
    return estimated(counter.estimate(), counter.bounds())


def _new_and_lost(before: list[Any], after: list[Any]) -> tuple[list[Any], list[Any]]:
    had, has = set(before), set(after)
    return [key for key in after if key not in had], [key for key in before if key not in has]


def _key_changes(noun: str, before: list[Any], after: list[Any]) -> dict[str, Any]:
    new, lost = _new_and_lost(before, after)
    counts = {
        f"shared {noun}": len(after) - len(new),
        f"new {noun}": len(new),
        f"lost {noun}": len(lost),
    }
    return counts | {"first new": new[:_LISTED], "first lost": lost[:_LISTED]}
