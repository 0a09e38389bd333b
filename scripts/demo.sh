#!/usr/bin/env bash
# Meta-trains a few-shot classifier on rendered letters with two workers. Arguments go to `fit`.
set -euo pipefail
source "$(dirname "$0")/setup.sh" ""
# Two CPU workers run anywhere. `--trainer.accelerator gpu` moves them.
exec bilevel-lightning fit --config glyphs --trainer.accelerator cpu --trainer.devices 2 \
    --trainer.default_root_dir "runs/demo-$(date +%Y%m%d-%H%M%S)" "$@"
