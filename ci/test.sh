#!/usr/bin/env bash
# Lint, types, tests and doctests, in the environment that `make test` prepares.
set -euo pipefail
cd "$(dirname "$0")/.."
PATH="$PWD/.venv/bin:$PATH"

ruff check .
ruff format --check .
cython-lint $(find mergeable -name "*.pyx" -o -name "*.pxd")
mypy
compiled=$(find mergeable -name "*.pyi" | sed "s/.pyi$//; s#/#.#g")
stubtest --mypy-config-file pyproject.toml --allowlist ci/not_in_stubs.txt $compiled
pytest --numprocesses 2 --dist loadfile

# That run used the best instruction set. These tests reach every module that has several forms.
for form in $(python -c "from mergeable._forms import *; print(*FORMS[: FORMS.index(FORM)])"); do
    echo "MERGEABLE_CPU=$form"
    MERGEABLE_CPU=$form pytest --numprocesses 2 --quiet \
        tests/core/test_kernels.py tests/values/test_in_place.py tests/test_record.py \
        tests/files/test_parsers.py
done
