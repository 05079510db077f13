#!/usr/bin/env bash
#SBATCH --job-name=survflow-fit
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --gpus-per-node=8
#SBATCH --cpus-per-task=16
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@180
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --output=fit-%j.log
#
# One flow on all the cards of several nodes. Submit it with survflow on the PATH, from a folder that every
# node sees. The arguments are those of `survflow fit`:
#
#     sbatch scripts/fit.slurm configs/loans.toml --checkpoint loans.checkpoint
#
# The tasks find each other through SLURM. On SIGTERM they write the checkpoint and exit, and a requeued job
# goes on from it. SLURM requeues a job that it preempts, but not one whose time is up. So it warns this script
# three minutes ahead, and the script stops the tasks and requeues the job itself, at most MOST_RESTARTS times.
set -uo pipefail

time_is_up=false
trap 'time_is_up=true; scancel --signal=TERM "$SLURM_JOB_ID"' USR1

srun --kill-on-bad-exit --cpus-per-task="$SLURM_CPUS_PER_TASK" survflow fit "$@" --resume &
tasks=$!
wait "$tasks"
status=$?

if $time_is_up; then
  wait "$tasks" # the signal cut the first wait short
  status=$?
  if [ "$status" -ne 0 ] && [ "${SLURM_RESTART_COUNT:-0}" -lt "${MOST_RESTARTS:-20}" ]; then
    scontrol requeue "$SLURM_JOB_ID"
  fi
fi
exit "$status"
