"""The sketch table that a command reads, which is either some files or a store."""

from abc import ABC, abstractmethod
from typing import Any

from mergeable.cli.jobs import Job
from mergeable.cli.tables import cell_formats
from mergeable.cli.work import Work
from mergeable.files.file import File
from mergeable.files.reader import Request
from mergeable.jobs.describing import describe
from mergeable.jobs.inputs import FileInput
from mergeable.jobs.tables import plan_rollup


class TableInput(ABC):
    files: list[File]  # No output may replace these.
    facts: dict[str, int]  # A command that saves a table prints these.

    @abstractmethod
    def cell_columns(self, keys: list[str]) -> list[str]:
        """The names of the columns of cells, in a table that has these keys."""

    @abstractmethod
    def key_type(self, key: str) -> Any:
        """The Arrow type of a key."""

    @abstractmethod
    def rolled_up(self, keys: list[str], columns: list[str], split_out: int) -> Work:
        """A row for each key, with these columns of cells, or with all if none is named."""

    @abstractmethod
    def require_apart(self, out: str) -> None:
        """Raise if an output would become a part of the input."""


class TableFiles(TableInput):
    def __init__(self, paths: list[str], source: list[str] | None, flags: dict[str, Any]) -> None:
        self._formats = cell_formats("--from", source)
        self._job = Job(paths, flags, "merging")
        self.files = self._job.input.files
        self.facts = {"files": len(self.files)}

    def cell_columns(self, keys: list[str]) -> list[str]:
        steps, _ = plan_rollup(FileInput(self._job.input), keys, None, self._formats)
        return list(steps.schema.columns)

    def key_type(self, key: str) -> Any:
        data = FileInput(self._job.input)
        return describe(data, data.partitions(Request([key])), [key], [key]).key_types[0]

    def rolled_up(self, keys: list[str], columns: list[str], split_out: int) -> Work:
        return Work.of_files(
            self._job, "rollup", split_out, by=keys, columns=columns, formats=self._formats
        )

    def require_apart(self, out: str) -> None:
        """The files were listed before the output is written, so it may lie among them."""
