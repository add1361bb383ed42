"""Aquifers on hexahedra, as cases of darcyx and as models of MODFLOW 6. Arrays run [z, y, x], each axis upwards."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter

DAY = 86400.0  # MODFLOW is given days, since its solvers stall on conductivities in m/s


class Modflow:
    """A confined MODFLOW model, written by FloPy, with a constant head half a cell beyond each of its two
    sides in x.
    """

    def __init__(self, folder, conductivity, spacing, anisotropy, heads, relaxation, closure, steps=(1, 1)):
        import flopy

        self.mf6, self.folder, self.shape = flopy.mf6, folder, conductivity.shape
        (nz, ny, nx), (dz, dy, dx) = self.shape, spacing
        self.simulation = self.mf6.MFSimulation(sim_ws=str(folder), verbosity_level=0)
        self.mf6.ModflowTdis(self.simulation, perioddata=[(*steps, 1)])
        # The problem is linear, so a wide outer closure leaves one linear solve to each step.
        self.mf6.ModflowIms(
            self.simulation, outer_dvclose=1e3, outer_maximum=5, inner_maximum=5000, inner_dvclose=closure,
            rcloserecord=1e3, linear_acceleration="cg", relaxation_factor=relaxation,
        )  # fmt: skip
        self.model = model = self.mf6.ModflowGwf(self.simulation, modelname="m")
        bottoms = -dz * np.arange(1, nz + 1)
        self.mf6.ModflowGwfdis(model, nogrb=True, nlay=nz, nrow=ny, ncol=nx, delr=dx, delc=dy, top=0, botm=bottoms)
        self.mf6.ModflowGwfic(model, strt=0)
        array = {"filename": "k.bin", "data": DAY * conductivity[::-1, ::-1], "binary": True, "factor": 1}
        self.mf6.ModflowGwfnpf(model, k33overk=True, k=array, k33=1 / anisotropy)
        self.at_sides = 2 * dz * dy / dx * conductivity[..., [0, -1]]
        sides = [
            (self.cell(k, j, side * (nx - 1)), heads[side], DAY * conductance)
            for (k, j, side), conductance in np.ndenumerate(self.at_sides)
        ]
        self.mf6.ModflowGwfghb(model, stress_period_data=sides)
        self.mf6.ModflowGwfoc(model, head_filerecord="m.hds", saverecord=[("HEAD", "LAST")])

    def cell(self, k, j, i):
        return self.shape[0] - 1 - k, self.shape[1] - 1 - j, i

    def command(self, executable):
        self.simulation.write_simulation(silent=True)
        return "env", "-C", self.folder, executable

    def heads(self):
        return self.model.output.head().get_data()[::-1, ::-1]


@dataclass(frozen=True)
class LogNormal:
    """Steady flow through 100 x 100 x 50 hexahedra. ln K has a deviation of 2, and a correlation of three cells.

    Both codes bound the effective conductivity from below, so the larger is the more accurate.
    """

    spacing: tuple
    anisotropy: float
    relaxation: float  # the best for MODFLOW
    shape: tuple = (50, 100, 100)

    def field(self):
        noise = gaussian_filter(np.random.default_rng(1).standard_normal(self.shape), 1.5, mode="wrap")
        return 1e-4 * np.exp(2 * (noise - noise.mean()) / noise.std())

    def effective(self, flow):
        height, width, length = np.multiply(self.shape, self.spacing)
        return flow * length / (width * height) / 1e-4

    def case(self, folder):
        np.save(folder / "k.npy", self.field())
        counts = list(self.shape[::-1])
        across = {"file": str(folder / "k.npy"), "grid": counts}
        conductivity = across if self.anisotropy == 1 else [across, across, across | {"scale": 1 / self.anisotropy}]
        upper = np.multiply(self.shape, self.spacing)[::-1].tolist()
        return {
            "model": "darcy",
            "mesh": {"box": [[0, 0, 0], upper], "cells": counts, "cell": "hexahedron"},
            "material": {"conductivity": conductivity},
            "boundary": {"xmin": {"head": 1}, "xmax": {"head": 0}},
            "output": {"fields": False},
        }

    def modflow(self, folder, split):
        field = np.kron(self.field(), np.ones((split,) * 3))
        return Modflow(folder, field, np.divide(self.spacing, split), self.anisotropy, (1, 0), self.relaxation, 1e-7)

    def found_by(self, modflow):
        return self.effective((modflow.at_sides[..., 0] * (1 - modflow.heads()[..., 0])).sum())


GRIDS = {"cube": LogNormal((1, 1, 1), 1, 0.999), "flat": LogNormal((1, 100, 100), 10, 0.97)}


class FiveLayers:
    """Three aquifers of 20 m and two aquitards, 10 km square, with ten wells and recharge, over 100 days.

    With an odd multiple of 40 cells a side, the wells and the probes lie at the centres of cells; with an even one,
    on their corners.
    """

    side, thickness, steps, storage, recharge = 1e4, 20.0, 100, 1e-4, 2e-4 / DAY
    conductivities = np.array([30, 0.1, 20, 0.1, 10]) / DAY  # the vertical ones are a tenth

    def __init__(self):
        lattice = [(i, j) for i in range(5, 36, 3) for j in range(5, 36, 3)]
        places = (np.random.default_rng(2).permutation(lattice) + 0.5) * self.side / 40
        self.wells = [(x, y, 2 * (n % 2), -(500 + 100 * n) / DAY) for n, (x, y) in enumerate(places[:10].tolist())]
        self.probes = [(x + 250, y, layer) for x, y, layer, _ in self.wells]
        self.probes += [(x, y, 2 * (n % 3)) for n, (x, y) in enumerate(places[10:22].tolist())]

    def case(self, cells):
        layered = " + ".join(
            f"{k}*where(abs(z - {(n + 0.5) * self.thickness}) < {self.thickness / 2}, 1, 0)"
            for n, k in enumerate(self.conductivities)
        )
        upper = [self.side, self.side, 5 * self.thickness]
        return {
            "model": "darcy",
            "mesh": {"box": [[0, 0, 0], upper], "cells": [cells, cells, 5], "cell": "hexahedron"},
            "material": {"conductivity": [layered, layered, f"0.1*({layered})"], "storage": self.storage},
            "boundary": {"xmin": {"head": 0}, "xmax": {"head": 0}},
            "initial": {"head": 0},
            "source": {"recharge": self.recharge},
            "well": [
                {"at": [x, y], "bottom": n * self.thickness, "top": (n + 1) * self.thickness, "rate": rate}
                for x, y, n, rate in self.wells
            ],
            "probe": [{"at": [x, y, (n + 0.5) * self.thickness]} for x, y, n in self.probes],
            "time": {"end": self.steps * DAY, "steps": self.steps},
            "output": {"fields": False},
        }

    def modflow(self, folder, cells):
        width, field = self.side / cells, np.broadcast_to(self.conductivities[:, None, None], (5, cells, cells))
        made = Modflow(folder, field, (self.thickness, width, width), 10, (0, 0), 0.97, 1e-6, (self.steps,) * 2)
        made.mf6.ModflowGwfsto(made.model, ss=self.storage, transient={0: True})
        made.mf6.ModflowGwfrcha(made.model, recharge=DAY * self.recharge)
        wells = [(made.cell(n, int(y / width), int(x / width)), DAY * rate) for x, y, n, rate in self.wells]
        made.mf6.ModflowGwfwel(made.model, stress_period_data=wells)
        return made

    def found_by(self, modflow):
        heads, width = modflow.heads(), self.side / modflow.shape[2]
        return [heads[n, int(y / width), int(x / width)] for x, y, n in self.probes]

    def reference(self, modes=1200, slices=16):
        """Return the layers' mean heads at the probes, from a Fourier series in plan over thin slices, with Euler
        steps.
        """
        height, across = self.thickness / slices, np.repeat(self.conductivities, slices)
        differences = np.diff(np.eye(across.size), axis=0)
        vertical = differences.T * (0.2 / (1 / across[1:] + 1 / across[:-1]) / height**2) @ differences
        means = np.kron(np.eye(5), np.full(slices, 1 / slices))

        def response(square):
            """Return the head in each layer from a unit source in each, for the square of a wave number."""
            rates, shapes = np.linalg.eigh(vertical + np.diag(across * square))
            grown = 1 - (1 + rates * DAY / self.storage) ** -self.steps
            return means @ shapes * (grown / rates) @ (means @ shapes).T / height

        sines, cosines = np.arange(1, modes + 1) * np.pi / self.side, np.arange(modes) * np.pi / self.side
        squares, known = sines[:, None] ** 2 + cosines**2, np.geomspace(sines[0] ** 2, 2.1 * sines[-1] ** 2, 400)
        responses = np.array([response(square) for square in known])
        # The last modes fade out, or those of a point source would ring.
        weights = np.exp(-30 * (squares / sines[-1] ** 2) ** 3) * np.where(cosines > 0, 4, 2) / self.side**2
        sources = {layer: np.zeros(squares.shape) for layer in (0, 2, 4)}
        sources[4][:, 0] = self.recharge * self.side * (1 - np.cos(sines * self.side)) / sines
        for x, y, layer, rate in self.wells:
            sources[layer] += rate * np.outer(np.sin(sines * x), np.cos(cosines * y))
        heads = {
            i: weights
            * sum(CubicSpline(np.log(known), responses[:, i, j])(np.log(squares)) * sources[j] for j in sources)
            for i in sources
        }
        return np.array([np.sin(sines * x) @ heads[layer] @ np.cos(cosines * y) for x, y, layer in self.probes])
