#!/usr/bin/env bash
# Runs the manual's code and the command with each dependency at its lower bound in pyproject.toml.
# The environment is a temporary one. Use the oldest Python that the package supports.
set -euo pipefail
root="$(cd "$(dirname "$0")/.." && pwd)"
work="$(mktemp -d)"
trap 'rm -rf "$work"' EXIT

# The tests import the package that lies beside them, so a copy of both is built in place.
mkdir "$work/copy"
git -C "$root" ls-files -z | (cd "$root" && xargs -0 cp --parents --target-directory "$work/copy")
cd "$work/copy"

"${PYTHON:-python3}" -m venv ../lowest
../lowest/bin/python ci/lowest_versions.py > ../constraints.txt
../lowest/bin/pip install --quiet --constraint ../constraints.txt \
    --editable ".[demo,otlp,plot,polars,store]" datasketches duckdb hypothesis pytest
../lowest/bin/python -m pytest --quiet tests/test_docs.py::test_the_code_on_a_page_runs mergeable \
    tests/cli tests/store/test_table.py tests/files/test_formats.py tests/files/test_parquet.py
