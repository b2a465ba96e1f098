#!/usr/bin/env bash
# The fuzz tests at length, with fresh randomness, on a build that checks every index and has
# AddressSanitizer and UndefinedBehaviorSanitizer. It needs gcc, and lies in build/sanitized.
set -euo pipefail
cd "$(dirname "$0")/.."
python="$PWD/.venv/bin/python"

mkdir -p build/sanitized
git ls-files -z | xargs -0 cp --parents --preserve=timestamps --target-directory build/sanitized
cd build/sanitized
CC=gcc MERGEABLE_SANITIZE=1 "$python" setup.py --quiet build_ext --inplace

# Python itself is not built with the sanitizers, so their library must be loaded before it. So must
# C++'s, whose exceptions they intercept.
export LD_PRELOAD="$(gcc -print-file-name=libasan.so) $(gcc -print-file-name=libstdc++.so.6)"
export ASAN_OPTIONS=detect_leaks=0:max_allocation_size_mb=4096:hard_rss_limit_mb=8192
export UBSAN_OPTIONS=print_stacktrace=1
export PYTHONMALLOC=malloc PYTHONPATH="$PWD" FUZZ_EXAMPLES="${FUZZ_EXAMPLES:-2000}"
# The seeds are in some tests' names, so both processes of pytest must have the same.
export FUZZ_SEED="${FUZZ_SEED:-$((RANDOM * 32768 + RANDOM))}"

[ $# -gt 0 ] || set -- tests/test_fuzz.py tests/files/test_parsers.py tests/files/test_parquet.py
"$python" -m pytest --capture=no --numprocesses 2 "$@"
