"""Running a pass over files: on threads, a local cluster, or the user's cluster."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from typing import TYPE_CHECKING, Any

from mergeable.cli.output import Report, notes_afterwards, progress
from mergeable.cli.specs import parse_types
from mergeable.compose.combinator import blank_like
from mergeable.core import checks
from mergeable.core.errors import BadValueError
from mergeable.files.options import Options
from mergeable.files.paths import find_files
from mergeable.files.pieces import Files
from mergeable.files.reader import Request
from mergeable.jobs.inputs import request_for
from mergeable.jobs.sketching import add_sketching
from mergeable.jobs.threads import ThreadGraph
from mergeable.protocol.sketch import S

if TYPE_CHECKING:
    from dask.delayed import Delayed
    from distributed import Client, Future

Compute = Callable[["Delayed"], Any]

_RUNNING_FLAGS = ("workers", "scheduler", "sequential")


def reading_options(flags: dict[str, Any]) -> dict[str, Any]:
    """The flags that say how to read files, as the library takes them."""
    options = {name: value for name, value in flags.items() if name not in _RUNNING_FLAGS}
    if "types" in options:
        options["types"] = parse_types(options["types"])
    if "names" in options:
        options["names"] = [name.strip() for name in options["names"].split(",")]
    return options


class Runner:
    """Where a command's work runs, as its flags say."""

    def __init__(self, flags: dict[str, Any], activity: str = "sketching") -> None:
        self.activity = activity  # This labels the progress bar.
        self._workers = flags.get("workers")
        self._scheduler = flags.get("scheduler")
        self.is_local = self._workers is None and self._scheduler is None
        if self._workers is not None and self._scheduler is not None:
            raise BadValueError("give --workers or --scheduler, not both")
        if self._workers is not None:
            checks.integer("--workers", self._workers, 1)

    @contextmanager
    def with_dask(self) -> Iterator[Compute]:
        """Makes the cluster, if any, the one in use. Gives a way to compute with progress."""
        if self.is_local:
            yield partial(_on_threads, self.activity)
        else:
            with self._client() as client:
                yield partial(_on_cluster, self.activity, client)

    @contextmanager
    def with_dask_if_needed(self) -> Iterator[Compute]:
        """As `with_dask`, but the cluster is started or joined only by the first computation."""
        with ExitStack() as stack:
            started = cache(lambda: stack.enter_context(self.with_dask()))
            yield lambda lazy: started()(lazy)

    def _client(self) -> "Client":
        from distributed import Client

        logging.getLogger("distributed").setLevel(logging.CRITICAL)  # We report an error once.
        if self._scheduler is None:
            return Client(
                n_workers=self._workers,
                threads_per_worker=1,
                silence_logs=logging.CRITICAL,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
            )
        try:
            return Client(self._scheduler, timeout=10)
        except (OSError, ValueError) as error:
            raise BadValueError(f"cannot reach the scheduler {self._scheduler}: {error}") from None


class Job(Runner):
    """Some files, with the flags that say how to read them and where to run."""

    def __init__(
        self, paths: list[str], flags: dict[str, Any], activity: str = "sketching"
    ) -> None:
        super().__init__(flags, activity)
        self._sequential = flags.get("sequential", False)
        options = reading_options(flags)
        with notes_afterwards():
            self.input = Files(find_files(paths), Options(**options))
        piped = [file.name for file in self.input.files if file.pipe is not None]
        if piped and not self.is_local:
            raise BadValueError(
                f"workers cannot read {piped[0]}; save it to a file, or use threads"
            )

    @notes_afterwards()
    def run(self, plan: S, request: Request | None = None) -> S:
        request = request or request_for(plan)
        if self.is_local:
            graph = ThreadGraph(self.input.pieces(request))
            last = add_sketching(graph, blank_like(plan), sequential=self._sequential)
            with progress(self.activity) as report:
                return graph.compute(last, report)
        from mergeable.dask.partitions import partitions_of
        from mergeable.dask.reduction import sketch

        with self.with_dask() as compute:
            partitions = partitions_of(self.input, request, {})
            return compute(sketch(partitions, plan, sequential=self._sequential))


def _on_cluster(activity: str, client: "Client", lazy: "Delayed") -> Any:
    with progress(activity) as report:
        future = client.compute(lazy)
        if sys.stderr.isatty():
            _follow(future, report)
        return future.result()


def _on_threads(activity: str, lazy: "Delayed") -> Any:
    from dask.callbacks import Callback

    def after_task(key: Any, result: Any, graph: Any, state: Any, worker: Any) -> None:
        done = len(state["finished"])
        report(done, done + sum(len(state[name]) for name in ("ready", "waiting", "running")))

    with progress(activity) as report, Callback(posttask=after_task):
        return lazy.compute(scheduler="threads")


def _follow(future: "Future[Any]", report: Report) -> None:
    from distributed.diagnostics.progressbar import TextProgressBar

    class Bar(TextProgressBar):
        def _draw_bar(self, remaining: int, all: int, **details: Any) -> None:
            report(all - remaining, all)

        def _draw_stop(self, **details: Any) -> None:
            pass

    Bar([future])  # type: ignore[no-untyped-call]
