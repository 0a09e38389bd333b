#!/usr/bin/env bash
# Lint, types, the manual, tests. Without arguments it runs the quick tests, and those of the others whose turn it is.
# Arguments go to pytest in place of that: `-m ""` runs everything.
# With `--oldest` first, it tests on the oldest torch that is supported, in an environment of its own.
set -euo pipefail
# Only what is imported gets compiled, and once for all the processes that tests start.
unset PYTHONDONTWRITEBYTECODE
if [ "${1:-}" = --oldest ]; then
    shift
    environment=.venv-oldest
    source "$(dirname "$0")/setup.sh" dev,pretrained --no-compile "torch==2.9.*" "torchvision==0.24.*"
else
    source "$(dirname "$0")/setup.sh" dev,pretrained --no-compile
    ruff check .
    ruff format --check .
    # Meanwhile the other core compiles what the tests import, which each test process would otherwise do itself.
    pytest --collect-only >/dev/null 2>&1 &
    mypy
    NO_MKDOCS_2_WARNING=1 mkdocs build --strict
    wait
fi
[ $# -gt 0 ] || set -- --turn "$(python tests/support/turns.py)"
pytest --numprocesses 2 --maxschedchunk 1 "$@"
