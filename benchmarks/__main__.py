"""Runs each suite in a process of its own, since Polars fixes its threads when it is imported."""

import gc
import importlib
import os
import subprocess
import sys
import tempfile

from benchmarks import released
from benchmarks.harness import HEADER, chosen_rows

THREADS = {
    "first": 2,
    "columns": 1,
    "central": 1,
    "samplers": 1,
    "catalogue": 1,
    "calls": 1,
    "keys": 1,
    "groups": 1,
    "growth": 1,
    "frames": 2,
    "files": 1,
    "scale": 2,
    "tables": 1,
    "questions": 1,
    "exchange": 1,
}


# `make bench` compares each of the other suites with the release too.
NOT_IN_THE_RELEASE = "first", "growth", "questions"


def report(suite, words):
    gc.freeze()  # The collection before each timing then passes over the imported modules.
    if "released" in words:
        results = released.results(suite, [word for word in words if word != "released"])
    else:
        results = (row.measure() for row in chosen_rows(suite, words))
    for result in results:
        print(result, flush=True)
    gc.unfreeze()  # DataSketches reports any object that is left at the exit.


def main(words):
    if suite := os.environ.get("MERGEABLE_BENCH_SUITE"):
        return report(importlib.import_module(f"benchmarks.{suite}"), words)
    print(HEADER, flush=True)
    suites = [word for word in words if word in THREADS] or THREADS
    others = [word for word in words if word not in THREADS]
    with tempfile.TemporaryDirectory(prefix="mergeable-bench-") as folder:
        for arguments in [others] if words else [[], ["released"]]:
            for suite in suites:
                if not ("released" in arguments and suite in NOT_IN_THE_RELEASE):
                    run(suite, arguments, os.environ.get("MERGEABLE_BENCH_FOLDER", folder))


def run(suite, arguments, folder):
    settings = {
        "MERGEABLE_BENCH_SUITE": suite,
        "MERGEABLE_BENCH_FOLDER": folder,
        "POLARS_MAX_THREADS": str(THREADS[suite]),
    }
    command = [sys.executable, "-m", "benchmarks", *arguments]
    subprocess.run(command, env=os.environ | settings, check=True)


if __name__ == "__main__":  # not in a cluster's workers, which import this module too
    main(sys.argv[1:])
