"""The cases of the record: each subject, by each route, and with each kind of value."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import mergeable as mg
from mergeable import interop
from record import routes
from record.entries import Entry, condensed, differing, digest, is_state
from record.kinds import KINDS, containers, few_values, many_values
from record.routes import Findings
from record.rows import Rows, long_rows, rows_of_kind, usual_rows
from record.subjects import SUBJECTS, Subject

SMALL = 12
FULL = 160  # This is enough rows to fill each subject, and few enough to add one at a time.
LARGE = 3000

Variants = Callable[[], Iterator[tuple[str, Findings]]]


@dataclass(frozen=True)
class Case:
    name: str
    find: Callable[[], Findings]
    brief: bool = False  # If so, all the answers are recorded as one.
    variants: Variants | None = None  # These give the same input in other containers.

    def entry(self) -> Entry:
        """A variant is recorded only in what it differs from the case, so most take no room."""
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            entry = self._condensed(self.find())
            extra = {}
            for container, findings in self.variants() if self.variants else ():
                other = self._condensed(findings)
                changed = [name for name in differing(entry, other) if name in other]
                extra |= {f"{name} from {container}": other[name] for name in changed}
        return entry | extra

    def _condensed(self, findings: Findings) -> Entry:
        state = {name: found for name, found in findings.items() if is_state(name)}
        answers = {name: found for name, found in findings.items() if name not in state}
        if self.brief and answers:
            answers = {"answers": list(answers.values())}
        return {
            name: digest(found) if isinstance(found, bytes) else condensed(found)
            for name, found in (state | answers).items()
        }


def _build(subject: Subject, route: Callable[[Any, Rows], Any], rows: Rows) -> Findings:
    return routes.examine(subject, rows, route(routes.blank(subject, rows), rows))


def _usual(subject: Subject, route: Callable[..., Any], count: int, **options: Any) -> Findings:
    rows = usual_rows(subject, count, **options)
    if route in (routes.aggregated, routes.rolled_up):
        return routes.examine_table(subject, rows, route(subject, rows))
    return _build(subject, route, rows)


def _long(subject: Subject, route: Callable[[Any, Rows], Any], groups: int) -> Findings:
    return _build(subject, route, long_rows(subject, groups=groups))


def _merge_kind(subject: Subject) -> str:
    return "commutative" if subject.times else subject.make().merge_kind


def _route_cases(subject: Subject) -> Iterator[Case]:
    merges = _merge_kind(subject) != "sequential"
    rolls_up = _merge_kind(subject) == "commutative"
    plans = [
        ("alone, one update", routes.updated, 0, [SMALL, LARGE]),
        ("alone, several updates", routes.in_batches, 0, [LARGE]),
        ("alone, add", routes.added, 0, [SMALL, FULL]),
        ("alone, merged", routes.merged, 0, [SMALL, LARGE] if merges else []),
        ("grouped, one update", routes.updated, 3, [SMALL]),
        ("grouped, several updates", routes.in_batches, 8, [LARGE]),
        ("grouped, add", routes.added, 3, [SMALL]),
        ("grouped, merged", routes.merged, 8, [SMALL, LARGE] if merges else []),
        ("cells, aggregated", routes.aggregated, 8, [SMALL, LARGE]),
        ("cells, rolled up", routes.rolled_up, 8, [SMALL, LARGE] if rolls_up else []),
        # Among more than 256 groups, the small ones are held in another way.
        ("many groups", routes.updated, 500, [LARGE // 3]),
    ]
    for name, route, groups, counts in plans:
        for count in counts:
            find = partial(_usual, subject, route, count, groups=groups)
            yield Case(f"{subject.name}: {name}, {count} rows", find, brief=groups > 0)
        if subject.weights and counts and name != "many groups":
            count = SMALL if route is routes.added else counts[-1]
            find = partial(_usual, subject, route, count, groups=groups, weighted=True)
            yield Case(f"{subject.name}: {name}, {count} weighted rows", find, brief=groups > 0)


def _long_cases(subject: Subject) -> Iterator[Case]:
    route = routes.in_batches if _merge_kind(subject) == "sequential" else routes.merged
    name = f"{subject.name}: a long stream"
    yield Case(f"{name}, alone", partial(_long, subject, routes.updated, 0))
    yield Case(f"{name}, grouped and in parts", partial(_long, subject, route, 3), brief=True)


def _of_kind(subject: Subject, values: list[Any], groups: int = 0) -> Findings:
    return _build(subject, routes.updated, rows_of_kind(subject, values, groups=groups))


def _in_containers(subject: Subject, kind: str, values: list[Any]) -> Iterator[Any]:
    for name, container in containers(kind, values):
        sketch = subject.make().update(container)
        if subject.exact_bytes:
            yield name, {"bytes": sketch.serialize()}
        else:
            yield name, routes.examine(subject, Rows(values), sketch)


def _kind_cases(subject: Subject) -> Iterator[Case]:
    for kind in subject.kinds:
        for size, values in [("few", few_values(kind)), ("many", many_values(kind))]:
            variants = partial(_in_containers, subject, kind, values)
            yield Case(
                f"{subject.name}: {kind}, {size}",
                partial(_of_kind, subject, values),
                brief=True,
                variants=variants if subject.every_container else None,
            )
        find = partial(_of_kind, subject, many_values(kind), groups=3)
        yield Case(f"{subject.name}: {kind}, grouped", find, brief=True)


def _keyed_by(keys: Any, route: Callable[[Any, Rows], Any] = routes.updated) -> Findings:
    grouped = route(mg.Grouped(mg.KMV(4)), Rows(range(len(keys)), by=keys))
    sizes = [group.n for group in grouped.values()]
    return {"bytes": grouped.serialize(), "keys": list(grouped), "n": sizes}


def _keyed_by_containers(kind: str) -> Iterator[tuple[str, Findings]]:
    for name, container in containers(kind, many_values(kind)):
        yield name, {"bytes": _keyed_by(container)["bytes"]}


def _key_cases() -> Iterator[Case]:
    for kind in KINDS:
        find = partial(_keyed_by, many_values(kind))
        yield Case(f"Grouped(KMV): keys of {kind}", find, True, partial(_keyed_by_containers, kind))
        find = partial(_keyed_by, many_values(kind), routes.merged)
        yield Case(f"Grouped(KMV): keys of {kind}, merged", find, brief=True)


def _subject(name: str) -> Subject:
    return next(subject for subject in SUBJECTS if subject.name == name)


def _operate(subject: Subject, operation: Callable[[Any, Any], Any], count: int) -> Findings:
    """Apply an operation to the sketches of two overlapping parts of the rows."""
    rows = usual_rows(subject, count)
    first = routes.updated(subject.make(), rows[: 2 * count // 3])
    second = routes.updated(subject.make(), rows[count // 3 :])
    result = operation(first, second)
    if isinstance(result, mg.Sketch):
        return routes.examine(subject, rows, result)
    return {"bytes" if isinstance(result, bytes) else "answer": result}


def _with_larger(make: Callable[[], Any]) -> Callable[[Any, Any], Any]:
    return lambda first, second: make().update(range(first.n)) + second


def _through_datasketches(kll: mg.KLL) -> mg.KLL:
    return interop.from_kll(interop.to_kll(kll, "float64"), "float64")


_OPERATIONS: list[tuple[str, str, Callable[[Any, Any], Any]]] = [
    ("HyperLogLog(10)", "plus a finer one", _with_larger(lambda: mg.HyperLogLog(13))),
    ("HyperLogLog(9, datasketches)", "exported", lambda a, b: interop.to_hll(a)),
    ("HyperLogLog(9, datasketches)", "imported", lambda a, b: interop.from_hll(interop.to_hll(a))),
    ("KMV(64)", "plus a larger one", _with_larger(lambda: mg.KMV(200))),
    ("KMV(64)", "intersection", lambda a, b: a & b),
    ("KMV(64)", "difference", lambda a, b: a - b),
    ("KMV(64)", "union of differences", lambda a, b: (a - b) | (b - a)),
    ("KMV(64)", "Jaccard index", lambda a, b: [a.jaccard(b), a.jaccard_bounds(b)]),
    ("KMV(64, datasketches)", "exported", lambda a, b: interop.to_theta(a)),
    ("KMV(64, datasketches)", "imported", lambda a, b: interop.from_theta(interop.to_theta(a), 64)),
    ("TupleSketch(32)", "plus a larger one", _with_larger(lambda: mg.TupleSketch(200))),
    ("TupleSketch(32)", "intersection", lambda a, b: a & b),
    ("TupleSketch(32)", "difference", lambda a, b: a - b),
    ("TupleSketch(32)", "union of differences", lambda a, b: (a - b) | (b - a)),
    ("TupleSketch(32, min, seed=7)", "intersection", lambda a, b: a & b),
    ("CountMin(101, 3, seed=7)", "difference", lambda a, b: a - b),
    ("CountMin(101, 3, seed=7)", "inner product", lambda a, b: a.inner(b)),
    ("CountSketch(101, 3, seed=7)", "difference", lambda a, b: a - b),
    ("DyadicCountMin(32, 31, 2, seed=7)", "difference", lambda a, b: (a + b) - b),
    ("SparseRecovery(20, seed=7)", "difference", lambda a, b: a - b),
    ("StableSketch(1, 21, seed=7)", "difference", lambda a, b: a - b),
    ("MisraGries(24)", "exported", lambda a, b: interop.to_frequent_items(a, "str")),
    ("KLL(24, seed=7)", "exported", lambda a, b: interop.to_kll(a, "float64")),
    ("KLL(24, seed=7)", "imported", lambda a, b: _through_datasketches(a)),
    ("Spanner(3)", "compacted", lambda a, b: (a + b).compact()),
]


def _operation_cases() -> Iterator[Case]:
    for name, description, operation in _OPERATIONS:
        for count in (SMALL, LARGE):
            find = partial(_operate, _subject(name), operation, count)
            yield Case(f"{name}: {description}, {count} rows", find)


@cache
def cases_by_sketch() -> dict[str, list[Case]]:
    """All cases, under the name of their sketch's class."""
    cases = []
    for subject in SUBJECTS:
        cases += _long_cases(subject) if subject.long_stream else _route_cases(subject)
        cases += _kind_cases(subject)
    by_sketch: dict[str, list[Case]] = {}
    for case in [*cases, *_key_cases(), *_operation_cases()]:
        by_sketch.setdefault(case.name.partition("(")[0], []).append(case)
    return by_sketch
