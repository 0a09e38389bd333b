#!/usr/bin/env bash
# Trains any config on any number of nodes, and goes on after each requeue.
#
#   sbatch --nodes 2 --ntasks-per-node 4 --gpus-per-node 4 scripts/slurm.sbatch RUN --config omniglot
#
# RUN is the run folder, on a file system that all nodes share. The other arguments go to `fit`.
# In a job array, each element takes its index as the seed and trains in RUN/seed-INDEX. RUN is their group in W&B.
# Submit from a shell in which `bilevel-lightning` is on the PATH.
#
# Options on sbatch's command line take the place of those below. `--mem=0` asks for all of each node's memory, so on
# shared nodes give an amount. `bilevel-lightning fit ... --dry_run` estimates it, and the notice that a run needs.
# With another `--signal`, pass `--run.notice_seconds` too.
#
#SBATCH --job-name=bilevel
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=2
#SBATCH --mem=0
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --signal=USR1@120
#SBATCH --open-mode=append
set -euo pipefail

if [ $# -lt 2 ] || [[ $1 == -* ]]; then
    echo "usage: sbatch [SLURM options] slurm.sbatch RUN --config NAME [fit options]" >&2
    exit 2
fi
run=$1
shift
if [ -n "${SLURM_ARRAY_TASK_ID:-}" ]; then
    WANDB_RUN_GROUP=${WANDB_RUN_GROUP:-$(printf %s "${run#runs/}" | tail -c 128)}
    export WANDB_RUN_GROUP
    run="$run/seed-$SLURM_ARRAY_TASK_ID"
    set -- "$@" --seed_everything "$SLURM_ARRAY_TASK_ID"
fi

export OMP_NUM_THREADS="${SLURM_CPUS_PER_TASK:-1}"
# Since SLURM 22.05, srun does not inherit --cpus-per-task.
exec srun --kill-on-bad-exit --cpus-per-task "$OMP_NUM_THREADS" bilevel-lightning fit "$@" \
    --trainer.default_root_dir "$run" \
    --trainer.num_nodes "$SLURM_JOB_NUM_NODES" \
    --trainer.devices "$SLURM_NTASKS_PER_NODE" \
    --trainer.enable_progress_bar false
