#!/usr/bin/env bash
#SBATCH --job-name=survflow-fit
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --gpus-per-node=8
#SBATCH --cpus-per-task=16
#SBATCH --time=04:00:00
#SBATCH --signal=TERM@120
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --output=fit-%j.log
#
# One flow on all the cards of several nodes. Submit it with survflow on the PATH, from a folder that every
# node sees. The arguments are those of `survflow fit`:
#
#     sbatch scripts/fit.slurm configs/loans.toml --checkpoint loans.checkpoint
#
# The tasks find each other through SLURM. Two minutes before the time limit, or when the job is preempted,
# they write the checkpoint and exit with 143. A requeued job goes on from it, and so does the same line again.
set -euo pipefail

exec srun --kill-on-bad-exit --cpus-per-task="$SLURM_CPUS_PER_TASK" survflow fit "$@" --resume
