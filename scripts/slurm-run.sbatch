#!/usr/bin/env bash
# One long run that puts itself back in the queue at the time limit:  sbatch slurm-run.sbatch CASE DIR
#SBATCH --ntasks=32
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append

# On scancel, stay until the ranks have saved, and do not requeue.
trap 'cancelled=true' TERM
cancelled=false

# The DOLFINx wheel brings its own mpirun. The cluster's own DOLFINx goes with srun.
launch=("$(dirname "$(command -v darcyx)")/mpirun" -n "$SLURM_NTASKS")
[ -x "${launch[0]}" ] || launch=(srun)

# The time that is left, less a margin for starting, the last step and the checkpoint.
limit=()
end=$(squeue --noheader --job "$SLURM_JOB_ID" --format %e)
if [[ $end == [0-9]* ]]; then
    limit=(--walltime $((($(date -d "$end" +%s) - $(date +%s)) * 95 / 100 - 20)))
fi

"${launch[@]}" darcyx run "$1" -o "$2" --resume "${limit[@]}"
code=$?
if [ "$code" -eq 75 ] && ! "$cancelled"; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$code"
