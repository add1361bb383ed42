#!/usr/bin/env bash
# A sweep as a job array:  sbatch slurm-array.sbatch CASE -o DIR --vary ...
# Each task runs its share, and the last to finish leaves the whole DIR/sweep.csv. Submit it again for what is missing.
#SBATCH --array=0-19
#SBATCH --ntasks=1
#SBATCH --time=01:00:00

exec darcyx sweep "$@" --shard "$SLURM_ARRAY_TASK_ID/$SLURM_ARRAY_TASK_COUNT" --walltime 00:55:00
