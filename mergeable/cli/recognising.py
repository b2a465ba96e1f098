"""Telling a store from files, without importing what a store needs."""

import os
from collections.abc import Sequence

from mergeable.core import storage
from mergeable.core.errors import BadValueError

_LOG = "_delta_log"
_CELLS = "_cells"


def store_among(paths: Sequence[str], version: int | None, foreign: object) -> bool:
    """Whether a command's input is a store. `version` and `foreign` are --at-version and --from."""
    stores = list(filter(_is_store, paths))
    if stores and len(paths) > 1:
        raise BadValueError(
            f"{stores[0]} is a store, which must be the only input; rollup -o saves it as a table"
        )
    if stores and foreign:
        raise BadValueError(f"{stores[0]} is a store, which has no foreign sketches for --from")
    if version is not None and not stores:
        raise BadValueError(f"--at-version is for a store, and {paths[0]} is none")
    return bool(stores)


def _is_store(location: str) -> bool:
    """Any other Delta table has its files in the open, and is read as a folder of those."""
    if not storage.is_url(location):
        root = os.path.expanduser(location)
        is_folder, children = os.path.isdir, os.listdir
    elif location.startswith(("http://", "https://")) or "::" in location or "*" in location:
        return False
    else:
        import fsspec

        with storage.discreetly():
            filesystem, root = fsspec.url_to_fs(location)
        is_folder, children = filesystem.isdir, filesystem.ls
    with storage.discreetly():
        has_log = is_folder(f"{root}/{_LOG}")
        return has_log and (is_folder(f"{root}/{_CELLS}") or len(children(root)) == 1)
