#!/usr/bin/env bash
# The fuzz tests at length, with fresh randomness, checked array bounds and a cap on memory.
set -euo pipefail
cd "$(dirname "$0")/.."

ulimit -v $((8 * 1024 * 1024))
NUMBA_BOUNDSCHECK=1 FUZZ_EXAMPLES="${FUZZ_EXAMPLES:-2000}" \
    .venv/bin/pytest tests/test_fuzz.py tests/files/test_quick_paths.py --numprocesses 2 "$@"
