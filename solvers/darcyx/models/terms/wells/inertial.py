"""Wells in a flow with inertia. The radial flow between a wellbore and its cell must be accelerated too:

    ln(r_cell / r_well) / 2πL × (drag q + inertia ∂q/∂t) + skin loss = p_well - p_cell

So the inflow q of each cell is an unknown with a history of its own.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import ufl
from ufl.core.expr import Expr

from darcyx.assembly.integrals import Load, volumes
from darcyx.models.base import Model
from darcyx.models.protocol import Junction
from darcyx.models.terms.wells.bores import Bore


class InertialWells:
    """A group of wellbores that share no cell. `speeds` is a view of their unknown in each owned cell.

    That unknown is the inflow over an area of the cell's size, so that it is of a size with the velocities.
    """

    def __init__(self, model: Model, bores: list[Bore], speeds: np.ndarray, degree: int) -> None:
        self._model, self._bores, self._speeds, self._degree, domain = model, bores, speeds, degree, model.domain
        cells = np.concatenate([bore.cells for bore in bores])
        sizes = volumes(domain, cells)
        self._areas = np.zeros(domain.local_count)
        self._areas[cells] = sizes ** (1 - 1 / domain.dimension)
        self._area, self._share = domain.cell_function(self._areas), domain.in_cells(cells, self._areas[cells] / sizes)
        self._resistance = domain.in_cells(cells, np.concatenate([1 / bore.conductances for bore in bores]))
        shapes = [bore.logarithms / (2 * math.pi * bore.lengths) for bore in bores]
        self._shape, self._dx = domain.in_cells(cells, np.concatenate(shapes)), domain.dx(degree, cells)
        self._drives: list[Callable[[], np.ndarray]] = []

    def steady(self, speed: Expr, test: Expr, pressure: Expr, balance_test: Expr) -> ufl.Form:
        """Return the terms without a time derivative. In a cell with no well, the unknown is zero."""
        in_wells = (self._resistance * self._area * speed + pressure) * test - speed * balance_test
        unused = ufl.conditional(self._share > 0, 0, 1) * speed * test
        return self._share * in_wells * self._dx + unused * self._model.domain.dx(self._degree)

    def storing(self, inertia: Expr, speed: Expr, test: Expr) -> ufl.Form:
        return self._share * self._shape * inertia * self._area * speed * test * self._dx

    def join(self, test: Expr, balance_test: Expr, pressures: np.ndarray) -> None:
        """Make each wellbore a lumped node. The tests are those of single spaces."""
        model, domain = self._model, self._model.domain
        for bore in self._bores:
            dx = domain.dx(self._degree, bore.cells)
            self._drives.append(partial(self._drive, bore, Load(domain, self._share * balance_test * dx), pressures))
            junction = Junction(Load(domain, self._share * test * dx))
            model.sources.join(bore, junction, partial(self._steady_equivalent, bore, self._drives[-1]))

    def _drive(self, bore: Bore, gauge: Load, pressures: np.ndarray) -> np.ndarray:
        """Return the fall of pressure from the wellbore to the mean of each of its cells."""
        wall = self._model.nodes.walls()[self._model.lumps.numbers[bore.well.name]]
        return np.asarray(wall - gauge.of(pressures) / self._areas[bore.cells])

    def _steady_equivalent(self, bore: Bore, drive: Callable[[], np.ndarray]) -> np.ndarray:
        """Return the inflows that would make the present cone of depression in a steady flow."""
        across_skin = bore.skins * self._areas[bore.cells] * self._speeds[bore.cells]
        return np.asarray((drive() - across_skin) / (1 / bore.conductances - bore.skins))

    def fill_in(self) -> None:
        """Set the inflows to those that the present pressures drive without inertia."""
        for bore, drive in zip(self._bores, self._drives, strict=True):
            self._speeds[bore.cells] = bore.conductances * drive() / self._areas[bore.cells]
