"""The test of Oude Korendijk on a radial mesh. Prints what ttim_fit.py does.

Usage: darcyx_fit.py FOLDER SCHEME GROWTH
"""

import logging
import sys
import time

from darcyx import Case, fit

logging.disable()
folder, scheme, growth = sys.argv[1:]
began = time.perf_counter()
case = {
    "model": "darcy",
    "mesh": {"radius": "8 km", "thickness": 7},
    "material": {"conductivity": "10 m/d", "storage": 1e-4},
    "initial": {"head": 0},
    "well": [{"at": [0, 0], "radius": 0.2, "rate": "-788 m3/d"}],
    "probe": [
        {"at": [r, 0], "observed": {"file": f"{folder}/piezometer_h{r}.txt", "time_unit": "min"}} for r in (30, 90)
    ],
    "time": {"end": "845 min", "step": 0.5, "growth": float(growth), "scheme": scheme},
    "fit": {"parameters": ["material.conductivity", "material.storage"]},
}
found = fit(Case.from_dict(case))
print(time.perf_counter() - began, found["parameters"]["material.conductivity"]["value"] * 86400, found["rmse"])
