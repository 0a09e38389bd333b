#!/usr/bin/env bash
# Runs the product and its peers in turn, and writes tables and plots. `--help` lists the parts.
set -euo pipefail
source "$(dirname "$0")/setup.sh" ""
pip install --quiet "pip<24.1"  # later ones reject how betty-ml writes its requirements
source scripts/setup.sh bench,pretrained
# boat-torch caps NumPy below 2, though it runs with it, so it cannot be part of the extra.
python -c "import importlib.metadata as m; m.version('boat-torch')" 2>/dev/null ||
    pip install --quiet --no-deps boat-torch
PYTHONPATH=scripts exec python -m benchmarks "$@"
