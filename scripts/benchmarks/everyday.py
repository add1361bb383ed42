"""A valley through a year of daily rain, with a river and six wells, as a case of darcyx and as a model of MODFLOW 6.

It is the kind of model that a calibration runs hundreds of times. Both codes take the same 365 Euler steps. With an odd
multiple of 20 cells a side, the river, the wells and the probes lie at the centres of cells.
"""

from dataclasses import dataclass

import numpy as np

SIDE, THICKNESS, SPECIFIC_YIELD, FIRST_HEAD = 4000.0, 30.0, 0.12, 33.0  # lengths in m
RIVER_Y, STAGE, BED, CONDUCTANCE = 1900.0, 30.0, 29.0, 5.0  # the conductance in m/d
DAYS, BLOCKS, PUMPING = 365, 20, -400.0  # the rate in m³/d

_random = np.random.default_rng(5)
RAIN = np.append(6e-4, _random.exponential(2.4e-3, DAYS - 1) * (_random.random(DAYS - 1) < 0.25))  # m/d
CONDUCTIVITY = 10 * np.exp(0.8 * _random.standard_normal((BLOCKS, BLOCKS)))  # m/d, by y and then x
_lattice = [(i, j) for i in range(1, 19, 2) for j in (1, 3, 5, 7, 12, 14, 16, 18)]
_places = ((_random.permutation(_lattice) + 0.5) * SIDE / BLOCKS).tolist()
WELLS, PROBES = _places[:6], _places[6:18]

# The last heads at the probes, extrapolated from MODFLOW's grids of 100 and 300 cells a side; good to about 1 mm.
LIMITS = {
    "unconfined": "32.0394 32.1901 33.2418 32.8129 32.2351 32.8662 32.9782 32.1547 32.1914 33.4668 32.8744 32.7213",
    "confined": "32.0522 32.2100 33.3151 32.8589 32.2610 32.9268 33.0374 32.1832 32.2124 33.5545 32.9266 32.7623",
}


@dataclass(frozen=True)
class Valley:
    """The valley with a water table ("unconfined") or without one ("confined"), on so many cells a side.

    With a `grading` above 1, the cells shrink towards the edges of the blocks, at whose corners the flow is singular.
    """

    kind: str
    cells: int
    grading: float = 1.0

    @property
    def edges(self):
        """Return the edges of the cells along either axis."""
        from_middle = np.linspace(-1, 1, self.cells // BLOCKS + 1)[:-1]
        in_block = (1 + np.sign(from_middle) * (1 - (1 - np.abs(from_middle)) ** self.grading)) / 2
        return SIDE / BLOCKS * np.append(np.add.outer(np.arange(BLOCKS), in_block), BLOCKS)

    def error(self, heads):
        """Return the RMS error of the heads at the probes, in mm."""
        return 1e3 * np.sqrt(np.mean((np.array(heads) - np.array(LIMITS[self.kind].split(), dtype=float)) ** 2))

    def case(self, folder, degree=0):
        np.save(folder / "valley.npy", CONDUCTIVITY)
        (folder / "rain.csv").write_text("day,rain\n" + "".join(f"{day},{rain}\n" for day, rain in enumerate(RAIN)))
        mesh = {"edges": [self.edges.tolist()] * 2, "cell": "quadrilateral"}
        material = {"conductivity": {"file": str(folder / "valley.npy"), "grid": [BLOCKS] * 2, "unit": "m/d"}}
        if self.kind == "confined":
            mesh["thickness"], material["storage"] = THICKNESS, SPECIFIC_YIELD / THICKNESS
        else:
            material |= {"bottom": 0, "specific_yield": SPECIFIC_YIELD}
        river = {
            "path": [[0, RIVER_Y], [SIDE, RIVER_Y]],
            "head": STAGE,
            "bed": BED,
            "conductance": f"{CONDUCTANCE} m/d",
        }
        return {
            "model": "darcy",
            "mesh": mesh,
            "material": material,
            "discretization": {"degree": degree},
            "source": {"recharge": {"file": str(folder / "rain.csv"), "time_unit": "d", "unit": "m/d"}},
            "boundary": {"river": river},
            "well": [{"at": place, "rate": f"{PUMPING} m3/d"} for place in WELLS],
            "probe": [{"at": place} for place in PROBES],
            "initial": {"head": FIRST_HEAD},
            "time": {"end": f"{DAYS} d", "steps": DAYS},
            "output": {"fields": False},
        }

    def _cell_at(self, x, y):
        """Return MODFLOW's layer, row and column of a place. Its rows run from north to south."""
        column, row = np.searchsorted(self.edges, [x, y]).tolist()
        return 0, self.cells - row, column - 1

    def write_modflow(self, folder):
        """Write MODFLOW's input, in metres and days."""
        import flopy

        mf6, widths, is_unconfined = flopy.mf6, np.diff(self.edges), int(self.kind == "unconfined")
        simulation = mf6.MFSimulation(sim_ws=str(folder), verbosity_level=0)
        mf6.ModflowTdis(simulation, nper=DAYS, perioddata=[(1, 1, 1)] * DAYS)
        mf6.ModflowIms(
            simulation, outer_dvclose=1e-5, inner_dvclose=1e-6, inner_maximum=500, relaxation_factor=0.97,
            linear_acceleration="bicgstab" if is_unconfined else "cg",
        )  # fmt: skip
        model = mf6.ModflowGwf(simulation, modelname="m", newtonoptions="newton" if is_unconfined else None)
        top = THICKNESS * (1 + is_unconfined)
        mf6.ModflowGwfdis(model, nrow=self.cells, ncol=self.cells, delr=widths, delc=widths, top=top, botm=0)
        in_cells = np.kron(CONDUCTIVITY, np.ones((self.cells // BLOCKS,) * 2))
        mf6.ModflowGwfnpf(model, icelltype=is_unconfined, k=in_cells[::-1])
        storage = 0 if is_unconfined else SPECIFIC_YIELD / THICKNESS
        mf6.ModflowGwfsto(model, iconvert=is_unconfined, sy=SPECIFIC_YIELD, ss=storage, transient={0: True})
        mf6.ModflowGwfic(model, strt=FIRST_HEAD)
        mf6.ModflowGwfrcha(model, recharge=dict(enumerate(RAIN.tolist())))
        row = self._cell_at(0, RIVER_Y)[1]
        reaches = [((0, row, column), STAGE, CONDUCTANCE * width, BED) for column, width in enumerate(widths.tolist())]
        mf6.ModflowGwfriv(model, stress_period_data=reaches)
        mf6.ModflowGwfwel(model, stress_period_data=[(self._cell_at(*place), PUMPING) for place in WELLS])
        mf6.ModflowGwfoc(model, head_filerecord="m.hds", saverecord={DAYS - 1: [("head", "last")]})
        simulation.write_simulation(silent=True)

    def heads_of_modflow(self, folder):
        import flopy

        with flopy.utils.HeadFile(folder / "m.hds") as file:
            heads = file.get_data()
        return [heads[self._cell_at(*place)] for place in PROBES]
