#!/usr/bin/env bash
# Builds a wheel and an sdist. Then each of them, and the committed tree through git, is installed
# outside the checkout and tried as a new user would. The first two have no compiler on the PATH, so
# the sdist is built with the one from PyPI.
set -euo pipefail
root="$(cd "$(dirname "$0")/.." && pwd)"
work="$(mktemp -d)"
trap 'rm -rf "$work"' EXIT
cd "$work"
unset PYTHONPATH CC

"${PYTHON:-python3}" -m venv tools
tools/bin/pip install --quiet build mypy
tools/bin/python -m build --outdir dist "$root" > /dev/null
"${PYTHON:-python3}" -m venv user

try() {
    local source="$1" path="$2"
    PATH="$path" user/bin/pip install --quiet "$source"
    PATH="$path" user/bin/python "$root/ci/new_user.py"
    PATH="$path" user/bin/mergeable --help > /dev/null
    tools/bin/mypy --no-error-summary --python-executable user/bin/python "$root/ci/user_types.py"
    user/bin/pip uninstall --quiet --yes mergeable
    echo "ok: $source"
}

try dist/*.whl "$work/user/bin"
try dist/*.tar.gz "$work/user/bin"
try "git+file://$root" "$PATH"
