"""The class `Store`."""

from collections.abc import Iterable
from typing import Any, Self

from mergeable.core import checks
from mergeable.core.storage import Location, Options
from mergeable.protocol.sketch import Sketch
from mergeable.store import changing, compaction, vacuuming
from mergeable.store.compaction import Compaction
from mergeable.store.definition import Definition
from mergeable.store.folder import Folder
from mergeable.store.log import Log
from mergeable.store.sources import Changes
from mergeable.windows.spans import Length

Locations = Location | Iterable[Location]


class Store:
    """A sketch table in a Delta Lake table, which knows the source of each of its cells.

    A source is a file, or a batch that was put under a name. Each call either makes a whole new
    version or changes nothing, so jobs may be killed, repeated or run at the same time. The work
    runs on dask's current scheduler.

    Args:
        location: The folder of a store that exists: a path, or a URL such as s3://bucket/cube.
        storage_options: For a URL, the options of its fsspec file system.
    """

    def __init__(self, location: Location, *, storage_options: Options = None) -> None:
        self._log = Log(Folder.at(location, storage_options))

    @classmethod
    def create(
        cls,
        location: Location,
        plan: Sketch,
        by: Any = None,
        *,
        storage_options: Options = None,
        **options: Any,
    ) -> Self:
        """Make a store, or open the one that is there if it was made in the same way.

        Args:
            location: A new or empty folder.
            plan: An empty `Bundle` of bound sketches. A lone sketch gives one column, "sketch".
            by: The name of a key column, or a list of them.
            storage_options: For a URL, the options of its fsspec file system. They are not stored.
            options: How every `refresh` is to read its files; see docs/files.md.
        """
        Log(Folder.at(location, storage_options), Definition.of(plan, by, options)).create()
        return cls(location, storage_options=storage_options)

    @property
    def plan(self) -> Any:
        """The empty bundle that has a member for each column of cells."""
        return self._log.definition.plan.copy()

    @property
    def by(self) -> list[Any]:
        """The names of the key columns."""
        return list(self._log.definition.by)

    @property
    def version(self) -> int:
        """The number of the latest version. It starts at 0, and each change raises it."""
        return self._log.read().version

    def sources(self, version: int | None = None) -> list[str]:
        """The names of the files and batches that are counted, now or in an earlier version."""
        return sorted(self._log.read(_checked(version)).sources)

    def refresh(self, files: Locations, **options: Any) -> Changes:
        """Sketch the files that are new, and replace what a changed file gave before.

        A file that has gone stays counted. With nothing new, no file is opened and no version made.

        Args:
            files: Paths, folders, globs or URLs.
            options: How to read them, beyond what the store was made with; see docs/files.md.
        """
        return changing.refresh(self._log, files, options)

    def put(self, name: str, data: Any, **options: Any) -> Changes:
        """Sketch a batch of rows, in place of any earlier batch with that name.

        Args:
            name: Any text, such as the day that the rows are from.
            data: A table, a query's result, a dask collection, or paths.
            options: For paths, how to read them.
        """
        return changing.put(self._log, name, data, options)

    def forget(self, names: Locations) -> list[str]:
        """Take files or batches out, and return their names. A name may have wildcards.

        Earlier versions still have them, until `vacuum`. A later `refresh` that finds a forgotten
        file counts it again.
        """
        return changing.forget(self._log, names)

    def table(self, version: int | None = None) -> Any:
        """A lazy dask DataFrame with one row for each key, now or as of an earlier version.

        Later changes to the store do not show in it. If its rows are selected by comparing keys
        with constants, as in `table[table["day"] >= first]`, files without such keys are not read.
        """
        from mergeable.store.reading import lazy_table  # A refresh with nothing new needs no dask.

        return lazy_table(self._log.read(_checked(version)))

    def compact(self) -> Compaction:
        """Merge the cells of small sources, so that `table` reads few files.

        Each source can still be replaced or forgotten. The result says what that will cost.
        """
        return compaction.compact(self._log)

    def vacuum(self, keep: Length = "7d") -> int:
        """Delete the files that no version of the last `keep` needs, and return their bytes.

        Those come from replaced and forgotten sources, from `compact` and from jobs that were
        killed. `keep` is a duration, or 0 for only the latest version. A job or a reader that
        started longer ago than that may fail.
        """
        return vacuuming.vacuum(self._log, keep)

    def __repr__(self) -> str:
        return f"Store({self._log.folder.name!r})"


def _checked(version: int | None) -> int | None:
    return None if version is None else checks.integer("version", version, 0)
