"""The commands that write a stored sketch: `build` and `merge`."""

from typing import Any

from mergeable._catalog import KMV, Bundle, load
from mergeable.cli import stored
from mergeable.cli.destinations import check_output
from mergeable.cli.output import emit, notes_afterwards, progress
from mergeable.cli.specs import parse_plan
from mergeable.cli.union import are_profiles, unite
from mergeable.compose.bundle import filled_bundle
from mergeable.compose.composite import unbound
from mergeable.core import storage
from mergeable.core.errors import BadValueError, naming
from mergeable.files.paths import find_files
from mergeable.interop.formats import file_format
from mergeable.interop.puffin import Puffin
from mergeable.protocol.parts import parts


def build(
    paths: list[str],
    specs: list[str],
    out: str,
    to: str | None,
    as_json: bool,
    flags: dict[str, Any],
) -> None:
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


def _merged(total: Any, sketch: Any) -> Any:
    if are_profiles(total, sketch):
        return unite(total, sketch)
    if isinstance(total, Bundle) != isinstance(sketch, Bundle):  # A Theta file is no bundle.
        return _only_sketch(total).merge(_only_sketch(sketch))
    if _is_bare(total) != _is_bare(sketch):  # A Puffin file names no columns.
        total, sketch = (filled_bundle(dict(each.items()), each.n) for each in (total, sketch))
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
