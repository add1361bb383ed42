"""How much seeps under the dam of the gallery, given what little is known of its layers?

mpirun -n 2 python scripts/sweep_example.py dam.toml dam.sweep     (after `darcyx new dam`)
"""

import statistics
import sys

from mpi4py import MPI

import darcyx

case = darcyx.load(sys.argv[1])
uncertain = {
    "material.silt.conductivity": "0.005 m/d:0.5 m/d:log",
    "material.sheet_pile.conductivity": "1e-4 m/d:1 m/d:log",
}
rows = darcyx.sweep(case, uncertain, sys.argv[2], samples=16, method="sobol", plot=["inflow.reservoir"])
if MPI.COMM_WORLD.rank == 0:
    seepage = [row["inflow.reservoir"] * 86400 for row in rows if row["status"] == "completed"]
    low, median, high = statistics.quantiles(seepage, n=4)
    print(f"{len(seepage)} members: median {median:.2f} m3/d per metre of dam, quartiles {low:.2f} and {high:.2f}")
