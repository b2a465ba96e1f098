"""Running a graph of tasks on this process's threads."""

import math
import os
import sys
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path
from typing import Any

from mergeable.jobs.graph import Step, TaskGraph


class _Task:
    def __init__(self, function: Step, arguments: tuple[Any, ...]) -> None:
        self.function = function
        self.arguments = arguments
        self.result: Any = None
        self.users: list[_Task] = []  # These have this task among their arguments.
        self.waiting_for = 0  # So many of its arguments are tasks that have not finished.

    def run(self) -> "_Task":
        arguments = [each.result if isinstance(each, _Task) else each for each in self.arguments]
        self.arguments = ()  # This frees the earlier results that no other task needs.
        self.result = self.function(*arguments)
        return self


class ThreadGraph(TaskGraph[Any]):
    """Its partitions are not tasks, but pieces of files that can be read again."""

    def __init__(self, partitions: list[Any]) -> None:
        super().__init__(partitions)
        self._ready: list[_Task] = []
        self._count = 0

    def name(self, verb: str, *identity: Any) -> str:
        return verb

    def partitions_after(self, first_pass: Any) -> list[Any]:
        return self.partitions

    def _add_task(self, key: Any, function: Step, *arguments: Any) -> _Task:
        task = _Task(function, arguments)
        for earlier in arguments:
            if isinstance(earlier, _Task):
                earlier.users.append(task)
                task.waiting_for += 1
        if not task.waiting_for:
            self._ready.append(task)
        self._count += 1
        return task

    def compute(self, last: _Task, report: Callable[[int, int], None]) -> Any:
        """Run every task, and call `report(done, total)` on the way.

        The task that became ready last runs first. So results merge as soon as they can, and few
        are in memory at a time.
        """
        threads = thread_count()
        pool = ThreadPoolExecutor(threads)
        running: set[Future[_Task]] = set()
        self._ready.reverse()
        try:
            for done in range(self._count):
                while self._ready and len(running) < threads:
                    running.add(pool.submit(self._ready.pop().run))
                finished = wait(running, return_when=FIRST_COMPLETED).done.pop()
                running.remove(finished)
                for user in reversed(finished.result().users):
                    user.waiting_for -= 1
                    if not user.waiting_for:
                        self._ready.append(user)
                report(done + 1, self._count)
        finally:
            pool.shutdown(wait=False)
        return last.result


def thread_count() -> int:
    """As in dask: what the user has asked for, or else the processors that the process may use."""
    dask = sys.modules.get("dask")
    if given := dask.config.get("num_workers", None) if dask else os.getenv("DASK_NUM_WORKERS"):
        return int(given)
    count = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    with suppress(OSError, ValueError):  # A container may have a quota.
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        count = min(count, math.ceil(quota / period))
    return count
