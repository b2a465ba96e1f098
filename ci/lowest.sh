#!/usr/bin/env bash
# Runs the manual's code and the command with each dependency at its lower bound in pyproject.toml.
# The environment is a temporary one. Use the oldest Python that the package supports.
set -euo pipefail
root="$(cd "$(dirname "$0")/.." && pwd)"
work="$(mktemp -d)"
trap 'rm -rf "$work"' EXIT
cd "$work"

"${PYTHON:-python3}" -m venv lowest
lowest/bin/python "$root/ci/lowest_versions.py" > constraints.txt
lowest/bin/pip install --quiet --constraint constraints.txt \
    "$root[demo,otlp,plot]" datasketches duckdb hypothesis pytest

cd "$root"
"$work/lowest/bin/python" -m pytest --quiet \
    tests/test_docs.py::test_the_code_on_a_page_runs mergeable tests/cli tests/files/test_formats.py
