"""Our side of each row, beside the same call in the last release, warm.

The release runs in a second process, with the same libraries. The two take turns with each row.
"""

import importlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import WITHOUT_PEERS, Race, Result, Row, chosen_rows

RELEASE = "15894ca"
ITS_OWN_NEEDS = "numba", "llvmlite"
TARGET = 0.9
_ROOT = Path(__file__).parent.parent


def installed():
    """A folder with the release in it, made from this repository's history."""
    folder = _ROOT / "build" / f"release-{RELEASE}"
    if not (folder / "mergeable").exists():
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", folder]
        subprocess.run([*pip, *ITS_OWN_NEEDS], check=True)
        archive = subprocess.check_output(["git", "archive", RELEASE, "mergeable"], cwd=_ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    return folder


def results(suite, words):
    os.environ[WITHOUT_PEERS] = "1"
    with tempfile.TemporaryDirectory() as elsewhere:
        Path(elsewhere, "benchmarks").symlink_to(_ROOT / "benchmarks")
        with subprocess.Popen(
            [sys.executable, "-m", __name__, suite.__name__],
            cwd=elsewhere,
            env=os.environ | {"PYTHONPATH": str(installed())},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        ) as release:
            for row in by_name(chosen_rows(suite, words)).values():
                ours, theirs = [], []
                for _ in range(2 if isinstance(row, Row | Race) else 1):
                    ours.append(row.measure())
                    print(row.name, file=release.stdin, flush=True)
                    theirs.append(float(release.stdout.readline()))
                best = min(result.ours for result in ours)
                yield Result(row.name, ours[0].unit, best, RELEASE, min(theirs), TARGET)


def by_name(rows):
    """Rows that have one name differ only in their peer."""
    return {row.name: row for row in rows}


def serve(suite):
    """In the release's process: measure each row whose name comes in."""
    rows = by_name(suite.rows())
    for name in sys.stdin:
        print(rows[name.rstrip("\n")].measure().ours, flush=True)


if __name__ == "__main__":
    serve(importlib.import_module(sys.argv[1]))
