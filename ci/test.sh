#!/usr/bin/env bash
# Lint, types, tests and doctests, in the environment that `make test` prepares.
set -euo pipefail
cd "$(dirname "$0")/.."
PATH="$PWD/.venv/bin:$PATH"

ruff check .
ruff format --check .
cython-lint $(find mergeable -name "*.pyx" -o -name "*.pxd")
mypy
pytest --numprocesses 2 --dist loadfile
