"""Runs a job on copies of a store, and kills it one step later on each. Prints how many there are.

A step is the moment before or after a file is flushed or renamed, or the log is written. The job
runs in forked processes, which spares the imports.
"""

import os
import shutil
import signal
import sys
from itertools import count

import dask
import deltalake
from visits import BY, PLAN, visits

import mergeable as mg
from mergeable.store import Store

STEPS = [
    (os, "fsync"),
    (os, "replace"),
    (deltalake.DeltaTable, "create"),
    (deltalake.DeltaTable, "create_write_transaction"),
    (deltalake.table.TableAlterer, "add_columns"),
]


def job(folder, logs):
    store = Store.create(folder, PLAN, BY)
    store.refresh(logs)
    store.compact()


def die_at(last_step):
    steps = count()

    def step():
        if next(steps) == last_step:
            os.kill(os.getpid(), signal.SIGKILL)

    def watched(function):
        def call(*arguments, **options):
            step()
            result = function(*arguments, **options)
            step()
            return result

        return call

    for owner, name in STEPS:
        setattr(owner, name, watched(getattr(owner, name)))


if __name__ == "__main__":
    original, logs = sys.argv[1:]
    dask.config.set(scheduler="sync")
    mg.tables.query(mg.tables.aggregate(visits(1), PLAN, BY)["ms"], "n")  # This imports the rest.
    for number in count():
        shutil.copytree(original, f"{original}.{number}")
        if not os.fork():
            die_at(number)
            job(f"{original}.{number}", logs)
            os._exit(0)
        if (code := os.waitstatus_to_exitcode(os.wait()[1])) != -signal.SIGKILL:
            print(number)
            sys.exit(code)
