"""The test of Oude Korendijk, fitted by TTim. Prints the seconds of the fit alone, K in m/d, and the RMSE.

Usage: ttim_fit.py FOLDER, which holds piezometer_h30.txt and piezometer_h90.txt
"""

import sys
import time

import numpy as np
import ttim

began = time.perf_counter()
model = ttim.ModelMaq(kaq=10, z=[7, 0], Saq=1e-4, tmin=1e-5, tmax=1)
ttim.Well(model, xw=0, yw=0, rw=0.2, tsandQ=[(0, 788)])
model.solve(silent=True)
fit = ttim.Calibrate(model)
fit.set_parameter(name="kaq", layers=0, initial=10)
fit.set_parameter(name="Saq", layers=0, initial=1e-4)
for radius in (30, 90):
    minutes, heads = np.loadtxt(f"{sys.argv[1]}/piezometer_h{radius}.txt").T
    fit.series(name=f"p{radius}", x=radius, y=0, layer=0, t=minutes / 1440, h=heads)
fit.fit(report=False, printdot=False)
print(time.perf_counter() - began, fit.parameters["optimal"].iloc[0], fit.rmse())
