"""What each command does. Those that only read stored sketches never import dask."""

from typing import Any

from mergeable._catalog import KMV, Bundle, load
from mergeable.cli import stored
from mergeable.cli.destinations import check_output
from mergeable.cli.output import emit, notes_afterwards, progress
from mergeable.cli.union import are_profiles, unite
from mergeable.compose.composite import unbound
from mergeable.core import storage
from mergeable.core.errors import BadValueError, IncompatibleError, naming
from mergeable.files.paths import find_files
from mergeable.interop.formats import file_format
from mergeable.interop.puffin import Puffin
from mergeable.protocol.parts import parts, walk


def build(
    paths: list[str],
    specs: list[str],
    out: str,
    to: str | None,
    as_json: bool,
    flags: dict[str, Any],
) -> None:
    from mergeable.cli.specs import parse_plan

    plan = parse_plan(specs)
    _as_bytes(plan, to)  # A wrong format fails here, before the work.
    from mergeable.cli.jobs import Job

    job = Job(paths, flags)
    check_output(out, job.input.files)
    result = job.run(plan)
    _save(out, _as_bytes(result, to), {"files": len(job.input.files), "rows": result.n}, as_json)


@notes_afterwards()
def merge(
    paths: list[str], out: str, source: str | None, to: str | None, only: str | None, as_json: bool
) -> None:
    files = find_files(paths)
    total = None
    check_output(out, [])
    with progress("merging") as report:
        for done, file in enumerate(files):
            report(done, len(files))
            if file.pipe is not None:
                raise BadValueError(f"merge reads files, not {file.name}")
            sketch = load(file.location, format=source)
            if only is not None:
                with naming(file.name):
                    sketch = unbound(stored.member(sketch, only))
            with naming(f"{file.name} does not fit {files[0].name}"):
                total = sketch if total is None else _merged(total, sketch)
    assert total is not None
    _save(out, _as_bytes(total, to), {"files": len(files), "rows": total.n}, as_json)


@notes_afterwards()
def show(path: str, source: str | None, as_json: bool) -> None:
    found = stored.members(load(path, format=source))
    emit({name: stored.describe(sketch) for name, sketch in found.items()}, as_json)


@notes_afterwards()
def query(
    path: str,
    source: str | None,
    name: str,
    words: list[str],
    group: str | None,
    kind: str | None,
    now: str | None,
    confidence: float,
    as_json: bool,
) -> None:
    from mergeable.cli.queries import Question, ask

    if flags := [word for word in words if word.startswith("--")]:
        raise BadValueError(
            f"no such option {flags[0]}; a question reads like `top 10`. See --help."
        )
    question = Question(words[0] if words else "", words[1:], kind, now, confidence)
    emit(ask(stored.member(load(path, format=source), name), question, group), as_json)


@notes_afterwards()
def compare(path_a: str, path_b: str, source: str | None, as_json: bool) -> None:
    from mergeable.cli.comparisons import differences

    ours, theirs = (stored.members(load(path, format=source)) for path in (path_a, path_b))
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
        a, b = (stored.as_of(unbound(each[name]), None) for each in (ours, theirs))
        with naming(f"sketch {name!r}"):
            # They must be of one shape, whatever their sizes.
            for x, y in zip(walk(a), walk(b), strict=False):
                x._check_compatible(y, tuple(x._parameters() | y._parameters()))
            answers[name] = differences(a, b)
    emit(answers, as_json)


def _merged(total: Any, sketch: Any) -> Any:
    if are_profiles(total, sketch):
        return unite(total, sketch)
    if isinstance(total, Bundle) != isinstance(sketch, Bundle):  # A Theta file is no bundle.
        return _only_sketch(total).merge(_only_sketch(sketch))
    if _is_bare(total) != _is_bare(sketch):  # A Puffin file names no columns.
        total, sketch = (Bundle._holding(dict(each.items()), each.n) for each in (total, sketch))
    return total.merge(sketch)


def _is_bare(sketch: Any) -> bool:
    """Whether it is a bundle of sketches for Iceberg that are not bound to columns."""
    members = parts(sketch) if isinstance(sketch, Bundle) else []
    return bool(members) and all(isinstance(m, KMV) and m.hash == "iceberg" for m in members)


def _as_bytes(sketch: Any, to: str | None) -> bytes:
    if to is None:
        return sketch.serialize()
    if isinstance(format := file_format(to), Puffin):
        return format.dump(sketch)
    if len(names := list(stored.members(sketch))) > 1:
        raise BadValueError(
            f"the format holds one sketch, and here are {', '.join(names)}; choose one with "
            "merge --only NAME"
        )
    with notes_afterwards():
        return format.dump(_only_sketch(sketch))


def _only_sketch(sketch: Any) -> Any:
    found = list(stored.members(sketch).values())
    return unbound(found[0]) if len(found) == 1 else sketch


def _save(out: str, data: bytes, facts: dict[str, int], as_json: bool) -> None:
    storage.write(out, data)
    emit({"output": storage.hide_secrets(out), "bytes": len(data), **facts}, as_json)
