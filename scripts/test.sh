#!/usr/bin/env bash
# Lint, types and tests. Arguments go to pytest.
set -euo pipefail
source "$(dirname "$0")/setup.sh" dev,text
ruff check .
ruff format --check .
mypy
# One more than the cores that it needs, since tests of clusters mostly wait.
pytest --numprocesses 3 --maxschedchunk 1 "$@"
