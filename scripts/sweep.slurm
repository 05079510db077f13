#!/usr/bin/env bash
#SBATCH --job-name=survflow-sweep
#SBATCH --array=0-7
#SBATCH --gpus-per-node=1
#SBATCH --cpus-per-task=4
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --output=sweep-%A-%a.log
#
# A sweep as a job array. Submit it with survflow on the PATH, from a folder that every node sees:
#
#     sbatch scripts/sweep.slurm configs/sweep.toml
#
# Every task runs trials until none is free. The first then waits for the others, runs again any trial whose
# task was killed, and writes the results. If time runs out, submit the same line again.
set -euo pipefail

if [ "${SLURM_ARRAY_TASK_ID:-0}" = "${SLURM_ARRAY_TASK_MIN:-0}" ]; then
  exec survflow sweep "$@"
fi
exec survflow sweep "$@" --no-finish
