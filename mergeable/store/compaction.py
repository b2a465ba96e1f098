"""Merging the cells of many sources into few packs.

The sources' own parts stay in the folder. So a pack can be merged anew without one of them, long
after the raw files have expired.
"""

from collections.abc import Sequence
from typing import NamedTuple

from rich import filesize

from mergeable.store import layout
from mergeable.store.log import Log
from mergeable.store.run import Compute, Packing, Run
from mergeable.store.snapshot import Holding, Snapshot


class Compaction(NamedTuple):
    """How many files `table` read before and reads now, and what that has made dearer.

    To replace or forget a source in a pack, the store merges the cells of the pack's other sources
    again. That reads up to `replacement_files` files, with `replacement_bytes`, and no raw data.
    """

    files_before: int
    files_after: int
    replacement_files: int
    replacement_bytes: int

    def __str__(self) -> str:
        files = f"{self.files_before:,} files are now {self.files_after:,}"
        if not self.replacement_files:
            return files
        return (
            f"{files}; replacing one of their sources will merge up to {self.replacement_files:,} "
            f"stored files again ({filesize.decimal(self.replacement_bytes)})"
        )


def compact(log: Log, compute: Compute | None = None) -> Compaction:
    run = Run(log, compute)

    def attempt(base: Snapshot) -> Compaction:
        groups = [group for group in _groups(base) if len(group) > 1]
        packings = [Packing(group, _sources_in(base, group)) for group in groups]
        packs = run.packed(packings, base.key_types)
        removed = [holding for group in groups for holding in group]
        if packs:
            run.commit(base, {}, removed, packs)
        old_packs = [base.members(holding) for holding in base.holdings if holding.source is None]
        dearest = max([*old_packs, *(each.sources for each in packings)], key=_size, default=[])
        before = _files(base.holdings)
        after = before - _files(removed) + _files(packs)
        return Compaction(before, after, _files(dearest), _size(dearest))

    return run.until_committed(attempt)


def _sources_in(base: Snapshot, holdings: Sequence[Holding]) -> list[Holding]:
    return [source for holding in holdings for source in base.members(holding)]


def _groups(base: Snapshot) -> list[list[Holding]]:
    """Where each source has its own range of a key, neighbours are packed, so that filters still
    skip files and full packs are left alone. Where all have the same keys, all are packed.
    """
    shares = layout.divide([holding.parts for holding in base.holdings], base.definition.keys)
    if shares is None:
        return [list(base.holdings)]
    key = shares[0].key

    def start(holding: Holding) -> tuple[object, ...]:
        lows = [] if key is None else [part.range_of(key).low for part in holding.parts]
        return tuple(sorted(low for low in lows if low is not None))

    return layout.neighbours(sorted(base.holdings, key=start))


def _files(holdings: Sequence[Holding]) -> int:
    return sum(len(holding.parts) for holding in holdings)


def _size(holdings: Sequence[Holding]) -> int:
    return sum(holding.size for holding in holdings)
