#!/usr/bin/env bash
# One long run that puts itself back in the queue at the time limit:  sbatch slurm-run.sbatch CASE DIR
#SBATCH --ntasks=32
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append

# The time limit above, less a margin for the last step and the checkpoint. With the DOLFINx wheel, use the mpirun that
# `darcyx doctor` names; with the cluster's own DOLFINx, srun.
mpirun -n "$SLURM_NTASKS" darcyx run "$1" -o "$2" --resume --walltime 03:50:00
code=$?
if [ "$code" -eq 75 ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$code"
