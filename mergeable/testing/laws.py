"""Each law is a function that raises `AssertionError` when a sketch breaks it."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

from mergeable.codec import envelope
from mergeable.compose.combinator import as_template, merge_kind
from mergeable.compose.composite import unbound
from mergeable.compose.windowed import Windowed, holds_its_arrivals
from mergeable.core.errors import NotMergeableError, SketchError
from mergeable.protocol.parts import leaves, parts, read_columns, walk
from mergeable.protocol.sketch import Sketch
from mergeable.protocol.storing import deserialize
from mergeable.testing.inputs import containers, example_data
from mergeable.windows.timed import Timed

_TRIALS = 12  # A random sketch may stay as it is by chance, but not so many times.

Equal = Callable[[Any, Any], bool]


def check_sketch(
    sketch: Sketch | type[Sketch], data: Iterable[Any] | None = None, *, equal: Equal | None = None
) -> None:
    """Check that a sketch obeys the laws, and raise `AssertionError` naming the first it breaks.

    Args:
        sketch: An empty sketch, or a class whose defaults make one.
        data: At least a dozen values that it accepts. By default, small integers.
        equal: Whether two sketches of the same data agree, though built in different ways.
            By default, what the class declares, which unless it says otherwise is `==`.

    >>> from mergeable import KMV
    >>> check_sketch(KMV(k=16), ["a", "b", None] * 4)
    """
    template = as_template(sketch() if isinstance(sketch, type) else sketch)
    rows = example_data(template) if data is None else list(data)
    if len(rows) < 12:
        raise ValueError(f"check_sketch needs at least 12 values, not {len(rows)}")
    case = _Case(template, rows, equal or _declared_agreement)
    merge_laws = [_refuses_to_merge] if template.merge_kind == "sequential" else _MERGE_LAWS
    laws = [*_LAWS, *merge_laws, _a_merge_takes_the_other_in]
    if equal is None:  # The caller's `equal` compares whole sketches, and not what a window holds.
        laws.append(_a_window_holds_its_last_rows)
    for law in laws:
        try:
            law(case)
        except Exception as error:
            name = law.__name__.strip("_").replace("_", " ")
            detail = error if isinstance(error, AssertionError) else repr(error)
            raise AssertionError(f"{type(template).__name__} breaks '{name}': {detail}") from error


def _declared_agreement(a: Sketch, b: Sketch) -> bool:
    return a._agrees(b)


class _Case:
    """A template, data in three uneven parts, and a random stream for each part."""

    def __init__(self, template: Sketch, rows: list[Any], equal: Equal) -> None:
        self.template = template
        self.rows = rows
        self._equal = equal
        self.parts = [rows[: len(rows) // 6], rows[len(rows) // 6 : -len(rows) // 3]]
        self.parts.append(rows[-len(rows) // 3 :])
        self._blanks = template.spawn(4)

    def blank(self, stream: int = 3) -> Sketch:
        return self._blanks[stream].copy()

    def thirds(self) -> list[Sketch]:
        return [self.blank(stream).update(part) for stream, part in enumerate(self.parts)]

    def agree(self, a: Sketch, b: Sketch, problem: str) -> None:
        _require((a.n, a.nulls) == (b.n, b.nulls) and self._equal(a, b), problem)


def _require(condition: bool, problem: str) -> None:
    if not condition:
        raise AssertionError(problem)


def _counts_what_it_takes(case: _Case) -> None:
    sketch = case.blank()
    _require(sketch.update(case.rows) is sketch, "update must return the sketch")
    _require(sketch.n + sketch.nulls == len(case.rows), "n + nulls is not the number of values")
    _require(sketch.nbytes > 0 and sketch != case.blank(), "data made no difference")
    _require(not sketch.empty()._holds_data(), "empty() holds data")
    before = sketch.serialize()
    _require(sketch.update([]).serialize() == before, "an empty batch changed the sketch")


def _add_is_an_update_of_one(case: _Case) -> None:
    added, updated = case.blank(), case.blank()
    for row in case.rows[:40]:
        _require(added.add(row) is added, "add must return the sketch")
        updated.update([row])
    _require(added == updated, "add(x) and update([x]) differ")


def _same_result_from_every_container(case: _Case) -> None:
    expected = case.blank().update(case.rows)
    for name, container in containers(case.rows, read_columns(case.template) is None):
        case.agree(case.blank().update(container), expected, f"{name} differs from a list")


def _copies_are_independent(case: _Case) -> None:
    original = case.thirds()[0]
    before, twin = original.serialize(), original.copy()
    _require(twin == original, "a copy differs")
    twin.update(case.parts[1])
    _require(original.serialize() == before, "updating a copy changed the original")


def _round_trip_then_further_updates(case: _Case) -> None:
    original = case.blank()
    for part in (case.rows[:1], *case.parts):
        loaded = deserialize(original.serialize())
        _require(loaded == original, "the loaded sketch differs")
        _require(loaded.update(part) == original.update(part), "they differ after an update")
    _require(deserialize(original.serialize()) == original, "the loaded sketch differs")


def _looking_changes_nothing(case: _Case) -> None:
    watched, unwatched = case.blank(), case.blank()
    for part in case.parts:
        watched.update(part).serialize()
        repr(watched)
        unwatched.update(part)
    _require(watched == unwatched, "serialize() or repr() changed a later state")


def _a_failed_call_changes_nothing(case: _Case) -> None:
    sketch = case.thirds()[0]
    rows = case.parts[1]
    before = sketch.serialize()
    bad = dict.fromkeys(rows[0], object()) if isinstance(rows[0], dict) else object()
    calls: dict[str, Callable[[], Any]] = {
        "an unsupported value": lambda: sketch.update([*rows, bad]),
        "too few weights": lambda: sketch.update(rows, [1] * (len(rows) - 1)),
        "an infinite weight": lambda: sketch.update(rows, [float("inf")] * len(rows)),
        "a bare string": lambda: sketch.update("abc"),
        "a merge with something else": lambda: sketch.merge(case.thirds()[1], object()),  # type: ignore[arg-type]
    }
    for name, call in calls.items():
        try:
            call()
        except SketchError:
            _require(sketch.serialize() == before, f"{name} was refused but changed the sketch")
        else:
            raise AssertionError(f"{name} was accepted")


def _identity(case: _Case) -> None:
    sketch = case.thirds()[1]
    case.agree(sketch + case.blank(), sketch, "s + empty differs from s")
    case.agree(case.blank() + sketch, sketch, "empty + s differs from s")


def _associativity(case: _Case) -> None:
    a, b, c = case.thirds()
    case.agree((a + b) + c, a + (b + c), "(a + b) + c differs from a + (b + c)")
    case.agree(a.copy().merge(b, c), a + b + c, "merge(b, c) differs from a + b + c")


def _commutativity(case: _Case) -> None:
    a, b, c = case.thirds()
    if case.template.merge_kind == "commutative":
        case.agree(a + b + c, c + b + a, "a + b + c differs from c + b + a")


def _merging_is_like_one_stream(case: _Case) -> None:
    a, b, c = case.thirds()
    merged = a + b + c
    single = case.blank().update(case.rows)
    _require((merged.n, merged.nulls) == (single.n, single.nulls), "the counts do not add up")
    _require(deserialize(merged.serialize()) == merged, "a merged sketch does not load")
    if case.blank(0) == case.blank(1):  # With random streams, only the distributions are the same.
        case.agree(merged, single, "the merged parts differ from one sketch of all the data")


def _inputs_are_untouched(case: _Case) -> None:
    a, b, _ = case.thirds()
    before = a.serialize(), b.serialize()
    for target in (a + b, case.blank().merge(b), a.copy().merge(b)):
        target.update(case.parts[2])
    _require((a.serialize(), b.serialize()) == before, "a merge changed or shares its input")


def _a_merge_takes_the_other_in(case: _Case) -> None:
    """The base class adds up `n` and the random streams, and `equal` may be lenient, so the other
    laws can pass a merge that does nothing. This one looks at the sketch's own state.
    """
    _require_working_merge(case.template, case.rows)
    for leaf in leaves(case.template):
        # A leaf whose merge does nothing could hide inside a combinator.
        if leaf is not case.template:
            with suppress(SketchError):  # The leaf may refuse the example data.
                _require_working_merge(leaf.empty(), example_data(leaf))


def _require_working_merge(template: Sketch, rows: list[Any]) -> None:
    if merge_kind(template, "given") == "sequential":
        return
    # Such a sketch can merge once its rows have numbers.
    numbered = template.merge_kind == "sequential"
    if numbered and not isinstance(template, Timed):
        return

    def fed(sketch: Any, start: int, stop: int) -> Sketch:
        times = {"at": range(start, stop)} if numbered else {}
        return sketch.copy().update(rows[start:stop], **times)

    def differ(a: Sketch, b: Sketch) -> bool:
        return envelope.pack(a._dump()) != envelope.pack(b._dump())

    blanks = template.spawn(2 * _TRIALS)
    for few in (0, 2):
        ignored = []
        for ours, theirs in zip(blanks[::2], blanks[1::2], strict=True):
            start = fed(ours, 0, few)
            if differ(start + fed(theirs, few, len(rows)), start):
                break
            ignored.append(differ(fed(start, few, len(rows)), start))
        else:
            name = type(template).__name__
            _require(not all(ignored), f"data that changes a {name} in an update left no trace")


def _a_window_holds_its_last_rows(case: _Case) -> None:
    """Two windows by arrivals may have no edge in common, and then they cover different rows.
    So this law compares each window with the rows themselves.
    """
    for part in walk(case.template):
        if isinstance(part, Windowed):
            rows = case.rows if part is case.template else example_data(part)
            with suppress(SketchError):  # It may need times or keys, or refuse the example data.
                _require_last_rows(part.empty(), rows)


def _require_last_rows(template: Windowed[Any], rows: list[Any]) -> None:
    case = _Case(template, rows, _declared_agreement)
    a, b, c = case.thirds()
    windows: list[Any] = [case.blank().update(rows), a + b + c, a + (b + c)]
    for window in windows:
        current = window.current()
        held = current.n + current.nulls
        _require(holds_its_arrivals(window), "the panes do not count the rows that they span")
        if case.blank(0) == case.blank(1):  # With random streams, only the counts can be compared.
            expected = unbound(parts(template)[0].copy().update(rows[len(rows) - held :]))
            case.agree(current, expected, f"the window differs from its last {held} rows")


def _refuses_to_merge(case: _Case) -> None:
    a, b, _ = case.thirds()
    try:
        a.merge(b)
    except NotMergeableError:
        return
    raise AssertionError("a sequential sketch accepted a merge")


_LAWS = [
    _counts_what_it_takes,
    _copies_are_independent,
    _add_is_an_update_of_one,
    _same_result_from_every_container,
    _round_trip_then_further_updates,
    _looking_changes_nothing,
    _a_failed_call_changes_nothing,
]
_MERGE_LAWS = [
    _inputs_are_untouched,
    _identity,
    _associativity,
    _commutativity,
    _merging_is_like_one_stream,
]
