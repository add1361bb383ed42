#!/usr/bin/env bash
# A sweep as a job array:  sbatch slurm-array.sbatch CASE -o DIR --vary ...
# Each task runs its share, and the last to finish leaves the whole DIR/sweep.csv. Submit it again for what is missing,
# or one task of it with --array=3. For another number of tasks, change both the array and `shards`.
#SBATCH --array=0-19
#SBATCH --ntasks=1
#SBATCH --time=01:00:00

shards=20  # not SLURM_ARRAY_TASK_COUNT, which counts only the tasks that are submitted this time
exec darcyx sweep "$@" --shard "$SLURM_ARRAY_TASK_ID/$shards" --walltime 00:55:00
