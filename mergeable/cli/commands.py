"""What each command does. Those that only read stored sketches never import dask."""

from typing import Any

from mergeable._catalog import Bundle, load
from mergeable.cli import stored
from mergeable.cli.destinations import check_output
from mergeable.cli.output import emit, progress
from mergeable.cli.union import are_profiles, unite
from mergeable.compose.composite import unbound
from mergeable.core import storage
from mergeable.core.errors import BadValueError, IncompatibleError, naming
from mergeable.core.state import walk
from mergeable.files.paths import find_files
from mergeable.interop.theta import to_theta


def build(
    paths: list[str], specs: list[str], out: str, as_json: bool, flags: dict[str, Any]
) -> None:
    from mergeable.cli.specs import parse_plan

    plan = parse_plan(specs)
    from mergeable.cli.jobs import Job

    job = Job(paths, flags)
    check_output(out, job.input.files)
    result = job.run(plan)
    _save(out, result.serialize(), {"files": len(job.input.files), "rows": result.n}, as_json)


def merge(paths: list[str], out: str, theta: bool, as_json: bool) -> None:
    files, total = find_files(paths), None
    check_output(out, [])
    with progress("merging") as report:
        for done, file in enumerate(files):
            report(done, len(files))
            if file.pipe is not None:
                raise BadValueError(f"merge reads files, not {file.name}")
            sketch = load(file.location)
            if total is None:
                total = sketch
                continue
            if isinstance(total, Bundle) != isinstance(sketch, Bundle):  # such as a Theta file
                total, sketch = _only_sketch(total), _only_sketch(sketch)
            with naming(f"{file.name} does not fit {files[0].name}"):
                total = unite(total, sketch) if are_profiles(total, sketch) else total.merge(sketch)
    assert total is not None
    data = to_theta(_only_sketch(total)) if theta else total.serialize()
    _save(out, data, {"files": len(files), "rows": total.n}, as_json)


def show(path: str, as_json: bool) -> None:
    emit(
        {name: stored.describe(sketch) for name, sketch in stored.members(load(path)).items()},
        as_json,
    )


def query(
    path: str,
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
    emit(ask(stored.member(load(path), name), question, group), as_json)


def compare(path_a: str, path_b: str, as_json: bool) -> None:
    from mergeable.cli.comparisons import differences

    ours, theirs = stored.members(load(path_a)), stored.members(load(path_b))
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
            for x, y in zip(walk(a), walk(b), strict=False):  # of one shape, whatever their sizes
                x._check_compatible(y, tuple(x._parameters() | y._parameters()))
            answers[name] = differences(a, b)
    emit(answers, as_json)


def _only_sketch(sketch: Any) -> Any:
    found = list(stored.members(sketch).values())
    return unbound(found[0]) if len(found) == 1 else sketch


def _save(out: str, data: bytes, facts: dict[str, int], as_json: bool) -> None:
    storage.write(out, data)
    emit({"output": storage.hide_secrets(out), "bytes": len(data), **facts}, as_json)
