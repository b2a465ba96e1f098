"""A table that a command is about to make: in its own process if it can, and otherwise on dask."""

import json
import re
import secrets
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import pyarrow as pa

from mergeable import tables
from mergeable.cli.jobs import Job, Runner
from mergeable.cli.output import progress
from mergeable.files.parquet.parts import stamp
from mergeable.jobs.inputs import FileInput
from mergeable.jobs.tables import FAN_IN, plan_aggregation, plan_rollup
from mergeable.jobs.threads import ThreadGraph
from mergeable.tables.writing import pandas_metadata

T = TypeVar("T")
Step = Callable[[pa.Table, int], T]  # It takes one part of a table, and that part's number.


@dataclass(frozen=True)
class Work:
    runner: Runner
    lazily: Callable[[], Any]  # This gives a dask DataFrame, once any cluster is in use.
    in_memory: Callable[[], pa.Table] | None = None

    @classmethod
    def of_files(cls, job: Job, verb: str, split_out: int, **arguments: Any) -> Self:
        """`verb` is "aggregate" or "rollup". Only a cluster or a shuffle needs dask."""

        def in_memory() -> pa.Table:
            plan: Any = plan_aggregation if verb == "aggregate" else plan_rollup
            steps, parts = plan(FileInput(job.input), **arguments)
            graph = ThreadGraph(parts.batches)
            level = steps.add_tree(graph, FAN_IN)
            last = graph.add("finish", lambda *parcels: steps.table(parcels), *level)
            with progress(job.activity) as report:
                return graph.compute(last, report)

        return cls(
            job,
            lambda: _of_dask(verb)(job.input, split_out=split_out, **arguments),
            in_memory if job.is_local and split_out == 1 else None,
        )

    def then(self, verb: str, *arguments: Any, **options: Any) -> Self:
        """This work, and then a function that both `mergeable.tables` and `mergeable.dask` have."""

        def lazily() -> Any:
            frame = self.lazily()
            return _of_dask(verb)(frame, *arguments, split_out=frame.npartitions, **options)

        if (earlier := self.in_memory) is None:
            return replace(self, lazily=lazily)
        return replace(
            self,
            lazily=lazily,
            in_memory=lambda: getattr(tables, verb)(earlier(), *arguments, **options),
        )

    def each_part(self, step: Step[T]) -> list[T]:
        """Do the work, and give each part of the table to `step` where that part is made."""
        if self.in_memory is not None:
            return [step(_as_pandas_would_write(self.in_memory()), 0)]
        from dask.delayed import delayed

        with self.runner.with_dask() as compute:
            frames = enumerate(self.lazily().to_delayed())
            steps = [delayed(_on_frame)(step, frame, index) for index, frame in frames]
            return list(compute(delayed(steps)))


def _of_dask(name: str) -> Any:
    import mergeable.dask

    return getattr(mergeable.dask, name)


def _on_frame(step: Step[T], frame: Any, index: int) -> T:
    return step(pa.Table.from_pandas(frame, preserve_index=False), index)


def _as_pandas_would_write(table: pa.Table) -> pa.Table:
    """The table with a stamp, and with Arrow dtypes, so that a null key makes no floats."""
    # pandas cannot parse the name of a type with such parameters as a decimal's or a struct's.
    types = {each.name: each.type for each in table.schema if not re.search("[(<]", str(each.type))}
    metadata = pandas_metadata(types)
    metadata["attributes"] = stamp(secrets.token_hex(16), 0)
    return table.replace_schema_metadata({"pandas": json.dumps(metadata)})
