"""A point release that drifts along the diagonal of the grid, as a case of darcyx and as a model of MODFLOW 6.

The dispersivities are 10 m and 1 m, and the water moves at 1 m/d. Errors are the largest difference from the exact
Gaussian, relative to its peak.
"""

import math
from dataclasses import dataclass

import numpy as np

LONGITUDINAL, TRANSVERSE, POROSITY, CONDUCTIVITY = 10.0, 1.0, 0.25, 25.0  # in m and m/d
DIAGONAL = np.array([[1, 1], [-1, 1]]) / math.sqrt(2)


@dataclass(frozen=True)
class Plume:
    """The plume after so many days, on a square grid with so many cells a side."""

    days: float
    cells: int

    @property
    def widths(self):
        """Return the standard deviations along the flow and across it."""
        return np.sqrt(2 * self.days * np.array([LONGITUDINAL, TRANSVERSE]))

    @property
    def edges(self):
        """Return the edges of the cells along either axis. The release is at the origin, in the middle of a cell."""
        behind, ahead = 6 * LONGITUDINAL, (self.days + 3.5 * self.widths[0]) / math.sqrt(2)
        size = (behind + ahead) / self.cells
        return size * (np.arange(self.cells + 1) - round(behind / size) - 0.5)

    @property
    def probes(self):
        """Return 200 points within two standard deviations of the centre, which is the first."""
        offsets = np.random.default_rng(0).uniform(-2, 2, (200, 2)) * np.linspace(0, 1, 200)[:, None] ** 0.5
        return (offsets * self.widths + [self.days, 0]) @ DIAGONAL

    def error(self, points, concentrations):
        offsets = (points @ DIAGONAL.T - [self.days, 0]) / self.widths
        peak = 1 / (2 * math.pi * POROSITY * self.widths.prod())
        return np.abs(np.ravel(concentrations) / peak - np.exp(-np.square(offsets).sum(axis=1) / 2)).max()

    def case(self):
        head = f"-{POROSITY / CONDUCTIVITY}*(x + y)/sqrt(2)"
        return {
            "model": "darcy",
            "mesh": {"edges": [self.edges.tolist()] * 2, "cell": "quadrilateral"},
            "material": {"conductivity": f"{CONDUCTIVITY} m/d"},
            "boundary": {"around": {"where": "x < 1e9", "head": head}},
            "transport": {
                "porosity": POROSITY,
                "dispersivity": [LONGITUDINAL, TRANSVERSE],
                "time": {"end": f"{self.days} d", "steps": 1},
            },
            "release": [{"at": [0, 0], "mass": 1}],
            "probe": [{"at": point} for point in self.probes.tolist()],
            "output": {"fields": False},
        }

    @property
    def centres(self):
        """Return the centres of the cells in MODFLOW's order, whose rows run from north to south."""
        middles = (self.edges[1:] + self.edges[:-1]) / 2
        return np.column_stack([values.ravel() for values in np.meshgrid(middles, middles[::-1])])

    def write_modflow(self, folder, scheme, steps):
        """Write a steady flow model, and a transport model that reads its flows, in metres and days."""
        import flopy

        mf6, count, size = flopy.mf6, self.cells, float(np.diff(self.edges).mean())

        def simulation_of(name, model_class, step_count, acceleration, tolerance):
            simulation = mf6.MFSimulation(sim_ws=str(folder / name), verbosity_level=0)
            mf6.ModflowTdis(simulation, perioddata=[(self.days, step_count, 1)])
            model = model_class(simulation, modelname="m")
            # The equations are linear, so one outer iteration does. The tolerance is in metres, or in final peaks.
            mf6.ModflowIms(
                simulation, outer_dvclose=1e6, inner_dvclose=tolerance, outer_maximum=100, inner_maximum=1000,
                linear_acceleration=acceleration,
            )  # fmt: skip
            return simulation, model

        grid = {"nrow": count, "ncol": count, "delr": size, "delc": size, "top": 1, "botm": 0}
        simulation, flow = simulation_of("flow", mf6.ModflowGwf, 1, "cg", 1e-7)
        heads = (-POROSITY / CONDUCTIVITY * self.centres @ DIAGONAL[0]).reshape(count, count)
        rim = [((0, i, j), heads[i, j]) for i, j in np.ndindex(count, count) if {i, j} & {0, count - 1}]
        mf6.ModflowGwfdis(flow, **grid)
        mf6.ModflowGwfnpf(flow, k=CONDUCTIVITY, save_flows=True, save_specific_discharge=True, save_saturation=True)
        mf6.ModflowGwfic(flow, strt=heads)
        mf6.ModflowGwfchd(flow, stress_period_data=rim, save_flows=True)
        saved = [("head", "all"), ("budget", "all")]
        mf6.ModflowGwfoc(flow, head_filerecord="m.hds", budget_filerecord="m.cbc", saverecord=saved)
        simulation.write_simulation(silent=True)

        simulation, transport = simulation_of("transport", mf6.ModflowGwt, steps, "bicgstab", 1e-4)
        is_source = np.abs(self.centres).max(axis=1) < size / 4
        mf6.ModflowGwtdis(transport, **grid)
        mf6.ModflowGwtic(
            transport, strt=(is_source * self._mass_for_unit_peak / (POROSITY * size**2)).reshape(count, -1)
        )
        mf6.ModflowGwtadv(transport, scheme=scheme)
        mf6.ModflowGwtdsp(transport, alh=LONGITUDINAL, ath1=TRANSVERSE)
        mf6.ModflowGwtmst(transport, porosity=POROSITY)
        mf6.ModflowGwtssm(transport)
        mf6.ModflowGwtfmi(transport, packagedata=[("gwfhead", "../flow/m.hds"), ("gwfbudget", "../flow/m.cbc")])
        mf6.ModflowGwtoc(transport, concentration_filerecord="m.ucn", saverecord=[("concentration", "last")])
        simulation.write_simulation(silent=True)

    @property
    def _mass_for_unit_peak(self):
        return 2 * math.pi * POROSITY * self.widths.prod()

    def error_of_modflow(self, folder):
        import flopy

        with flopy.utils.HeadFile(folder / "transport" / "m.ucn", text="concentration") as file:
            return self.error(self.centres, file.get_data() / self._mass_for_unit_peak)
