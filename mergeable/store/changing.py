"""Adding, replacing and taking out the sources of a store."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from mergeable.core.errors import BadTypeError, BadValueError
from mergeable.files.notes import Notes
from mergeable.files.options import Options
from mergeable.files.paths import list_files
from mergeable.store import sources
from mergeable.store.fitting import Sketched, require_fit
from mergeable.store.folder import protocol_of
from mergeable.store.log import Log
from mergeable.store.run import Compute, Run
from mergeable.store.snapshot import Snapshot
from mergeable.store.sources import Changes


def refresh(
    log: Log, files: Any, options: Mapping[str, Any], compute: Compute | None = None
) -> Changes:
    locations = _texts("files", files)
    reading = Options.of(_reading_options(log, locations, options))
    run = Run(log, compute)
    notes = Notes()
    done: dict[tuple[str, str], Sketched] = {}  # A later attempt need not read these again.

    def attempt(base: Snapshot) -> Changes:
        # The files are listed anew, or this job could put back what another has just replaced.
        found = sources.compare(list_files(locations, reading.storage_options), base.sources, notes)
        if not found.arrivals:
            return found.changes
        from mergeable.store.sketching import sketch_files  # dask takes a second to import.

        new = [done.get((each.name, each.stamp)) for each in found.arrivals]
        usable = [each for each in new if each is not None and each.has_types_of(base.key_types)]
        ready = {each.holding.source for each in usable}
        if waiting := [each for each in found.arrivals if each.name not in ready]:
            types = _types_after(base, usable)
            usable += sketch_files(run, waiting, reading, types, notes)
        done.update({(str(each.holding.source), each.holding.stamp): each for each in usable})
        require_fit(base, found.outdated - found.renamed.keys(), usable)
        added = [*run.renamed(base, found.renamed), *(each.holding for each in usable)]
        run.replace(base, found.outdated, added, _types_after(base, usable))
        return found.changes

    return run.until_committed(attempt)


def put(log: Log, name: str, data: Any, options: Mapping[str, Any]) -> Changes:
    from mergeable.store.sketching import Batch, are_paths

    if not isinstance(name, str):
        raise BadTypeError(f"a batch's name is text, not {type(name).__name__}")
    if not name:
        raise BadValueError("a batch's name cannot be empty")
    if are_paths(data):
        options = _reading_options(log, _texts("data", data), options)
    run = Run(log)
    batch = Batch(run, name, data, options)
    sketched: Sketched | None = None
    changes = Changes([], [], [])

    def attempt(base: Snapshot) -> Changes:
        nonlocal sketched, changes
        earlier = base.sources.get(name)
        if earlier is not None and earlier.stamp == batch.stamp:
            return changes  # The last attempt was committed, although its answer was lost.
        if sketched is None or not sketched.has_types_of(base.key_types):
            sketched = batch.sketch(base.key_types)
        changes = Changes([name], [], []) if earlier is None else Changes([], [name], [])
        require_fit(base, [name], [sketched])
        run.replace(base, [name], [sketched.holding], _types_after(base, [sketched]))
        return changes

    return run.until_committed(attempt)


def forget(log: Log, names: Any, compute: Compute | None = None) -> list[str]:
    run = Run(log, compute)
    counted = log.read().sources
    gone = {name for given in _texts("names", names) for name in sources.named(given, counted)}

    def attempt(base: Snapshot) -> None:
        if not gone.isdisjoint(base.sources):
            run.replace(base, gone, [], {})

    run.until_committed(attempt)
    return sorted(gone)


def _types_after(base: Snapshot, new: Sequence[Sketched]) -> dict[str, Any]:
    types = {key: kind for each in new for key, kind in each.types.items()} | base.key_types
    return {key: types[key] for key in base.definition.keys if key in types}


def _reading_options(log: Log, locations: list[str], given: Mapping[str, Any]) -> dict[str, Any]:
    """Files that lie in the same service as the store are reached in the same way."""
    protocols = set(map(protocol_of, locations)) - {None}
    shared = {"storage_options": log.folder.options} if protocols == {log.folder.protocol} else {}
    kept = log.definition.options
    types = {**kept.get("types", {}), **given.get("types", {})}
    return {**kept, **shared, **given, "types": types}


def _texts(what: str, given: Any) -> list[str]:
    several = [given] if isinstance(given, str | os.PathLike) else given
    is_table = isinstance(given, Mapping) or hasattr(given, "columns")  # It yields its names.
    texts = None
    with suppress(TypeError):
        texts = None if is_table else list(map(os.fsdecode, several))
    if texts is None:
        raise BadTypeError(f"{what} is a path or a name, or a list of them; for rows, use put")
    if "" in texts:  # An unset variable in a script must not stand for the current folder.
        raise BadValueError(f"{what} has an empty name")
    return texts
