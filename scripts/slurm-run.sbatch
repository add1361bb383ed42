#!/usr/bin/env bash
# One long run that puts itself back in the queue at the time limit:  sbatch slurm-run.sbatch CASE DIR
#SBATCH --ntasks=32
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append

# On scancel, stay until the ranks have saved, and do not requeue.
trap 'cancelled=true' TERM
cancelled=false

# The time that is left, less a margin for starting, the last step and the checkpoint.
left=$(($(date -d "$(squeue --noheader --job "$SLURM_JOB_ID" --format %e)" +%s) - $(date +%s)))
# With the DOLFINx wheel, use the mpirun that `darcyx doctor` names in place of srun.
srun darcyx run "$1" -o "$2" --resume --walltime $((left * 95 / 100 - 20))
code=$?
if [ "$code" -eq 75 ] && ! "$cancelled"; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$code"
