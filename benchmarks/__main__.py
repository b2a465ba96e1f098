"""Runs each suite in a process of its own, since Polars fixes its threads when it is imported."""

import importlib
import os
import subprocess
import sys
import tempfile

from benchmarks.harness import HEADER, report

THREADS = {
    "columns": 1,
    "central": 1,
    "samplers": 1,
    "catalogue": 1,
    "calls": 1,
    "groups": 1,
    "growth": 1,
    "frames": 2,
    "files": 1,
    "scale": 2,
    "tables": 1,
    "exchange": 1,
}


def main(words):
    if suite := os.environ.get("MERGEABLE_BENCH_SUITE"):
        return report(importlib.import_module(f"benchmarks.{suite}"), words)
    print(HEADER, flush=True)
    with tempfile.TemporaryDirectory(prefix="mergeable-bench-") as folder:
        for suite in [word for word in words if word in THREADS] or THREADS:
            settings = {
                "MERGEABLE_BENCH_SUITE": suite,
                "MERGEABLE_BENCH_FOLDER": os.environ.get("MERGEABLE_BENCH_FOLDER", folder),
                "POLARS_MAX_THREADS": str(THREADS[suite]),
            }
            others = [word for word in words if word not in THREADS]
            subprocess.run(
                [sys.executable, "-m", "benchmarks", *others], env=os.environ | settings, check=True
            )


if __name__ == "__main__":  # not in a cluster's workers, which import this module too
    main(sys.argv[1:])
