#!/usr/bin/env bash
# Checks and times the project on this machine's GPU, with no network and no data, and writes one report. It installs
# nothing: it takes $PYTHON, or .venv's, or the first python3. `--help` lists the options.
set -euo pipefail
root="$(cd "$(dirname "$0")/.." && pwd)"
python="${PYTHON:-$([ -x "$root/.venv/bin/python" ] && echo "$root/.venv/bin/python" || echo python3)}"
# The checkout's packages under their import names, so that they need not be installed.
packages="$(mktemp -d)"
trap 'rm -r "$packages"' EXIT
ln -s "$root/bilevel_lightning" "$root/scripts/benchmarks" "$root/scripts/gpu" "$root/tests/support" "$packages"
ln -s "$root/tasks" "$packages/bilevel_tasks"
ln -s "$root/configs" "$packages/bilevel_configs"
export HF_HUB_OFFLINE=1 WANDB_MODE=offline WANDB_ERROR_REPORTING=false
PYTHONPATH="$packages${PYTHONPATH:+:$PYTHONPATH}" "$python" -m gpu "$@"
