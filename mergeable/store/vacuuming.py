"""Deleting the files that no recent version of a store needs."""

import time

from mergeable.core.errors import BadValueError, NoFileError
from mergeable.store.folder import CELLS
from mergeable.store.log import Log
from mergeable.store.snapshot import Snapshot
from mergeable.windows.spans import Length, Span


def vacuum(log: Log, keep: Length) -> int:
    """The files are listed first, so any that a job commits meanwhile is either new or needed."""
    start = time.time() - _seconds(keep)
    sizes = log.folder.sizes(CELLS)
    needed = _paths(log.read())
    for version, committed in log.commit_times():
        try:
            needed |= _paths(log.read(version))
        except NoFileError:  # An earlier call has kept less.
            continue
        if committed <= start:  # This version was the latest when the period began.
            break
    old = [path for path in sizes.keys() - needed if log.folder.modified(path) <= start]
    log.folder.delete(old)
    return sum(sizes[path] for path in old)


def _seconds(keep: Length) -> float:
    if not keep:
        return 0
    if not (span := Span.of("keep", keep)).is_duration:
        raise BadValueError(f"keep is a duration such as '7d', or 0, not {keep!r}")
    return float(span.amount / 10**9)


def _paths(snapshot: Snapshot) -> set[str]:
    holdings = [*snapshot.holdings, *snapshot.sources.values()]
    manifests = {holding.stamp for holding in snapshot.holdings if holding.source is None}
    return manifests | {part.path for holding in holdings for part in holding.parts}
