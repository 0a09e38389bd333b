#!/usr/bin/env bash
# Lint, types and tests. Arguments go to pytest.
set -euo pipefail
# Only what is imported gets compiled, and once for all the processes that tests start.
unset PYTHONDONTWRITEBYTECODE
source "$(dirname "$0")/setup.sh" dev,text --no-compile
ruff check .
ruff format --check .
mypy
# One more than the cores that it needs, since tests of clusters mostly wait.
pytest --numprocesses 3 --maxschedchunk 1 "$@"
