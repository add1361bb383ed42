"""Wells in a flow with inertia, in which the radial flow between a wellbore and its cell must be accelerated too:

    ln(r_cell / r_well) / 2πL × (drag q + inertia ∂q/∂t) + skin loss = p_well - p_cell

So the inflow q of each cell is an unknown with a history of its own.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import ufl
from ufl.core.expr import Expr

from darcyx.assembly.integrals import Load, volumes
from darcyx.domain.domain import Domain
from darcyx.models.components.nodes import LumpedNodes
from darcyx.models.components.wells.wellbores import Wellbore
from darcyx.models.discretisations.model import Model
from darcyx.models.flow_state import Flow
from darcyx.models.protocol.lumped import Junction


class InertialWells:
    """The terms of a group of wellbores that share no cell. `speeds` is a view of their unknown in each owned cell.

    That unknown is the inflow over an area of the cell's size, so that it is about as large as the velocities.
    """

    def __init__(self, domain: Domain, wellbores: Sequence[Wellbore], speeds: np.ndarray, degree: int) -> None:
        self._domain, self._wellbores, self._speeds, self._degree = domain, wellbores, speeds, degree
        cells = np.concatenate([wellbore.cells for wellbore in wellbores])
        sizes = volumes(domain, cells)
        self._areas = np.zeros(domain.local_count)
        self._areas[cells] = sizes ** (1 - 1 / domain.dimension)
        self._area, self._share = (
            domain.cell_function(self._areas),
            domain.function_in_cells(cells, self._areas[cells] / sizes),
        )
        self._resistance = domain.function_in_cells(
            cells, np.concatenate([1 / item.conductances for item in wellbores])
        )
        shapes = [wellbore.logarithms / (2 * math.pi * wellbore.lengths) for wellbore in wellbores]
        self._shape, self._dx = domain.function_in_cells(cells, np.concatenate(shapes)), domain.dx(degree, cells)
        self._falls: list[Callable[[], np.ndarray]] = []

    def steady(self, speed: Expr, test: Expr, pressure: Expr, balance_test: Expr) -> ufl.Form:
        """Return the terms without a time derivative. In a cell with no well, the unknown is zero."""
        in_wells = (self._resistance * self._area * speed + pressure) * test - speed * balance_test
        unused = ufl.conditional(self._share > 0, 0, 1) * speed * test
        return self._share * in_wells * self._dx + unused * self._domain.dx(self._degree)

    def storing(self, inertia: Expr, speed: Expr, test: Expr) -> ufl.Form:
        """Return the bilinear form that multiplies the time derivative of the inflow."""
        return self._share * self._shape * inertia * self._area * speed * test * self._dx

    def couple(self, model: Model, test: Expr, balance_test: Expr, pressures: np.ndarray) -> None:
        """Couple each wellbore's lumped node to its cells. The test functions are those of the single spaces."""
        for wellbore in self._wellbores:
            name, dx = wellbore.well.name, self._domain.dx(self._degree, wellbore.cells)
            gauge = Load(self._domain, self._share * balance_test * dx)
            self._falls.append(partial(self._pressure_drop, model.nodes, wellbore, gauge, pressures))
            model.junctions[model.nodes.number(name)] = Junction(Load(self._domain, self._share * test * dx))
            model.wellbore_inflows[name] = partial(self._steady_equivalent, wellbore, self._falls[-1])
            model.ledger.add(Flow(name, wellbore.cells, partial(self._inflows, wellbore), is_internal=True))

    def _inflows(self, wellbore: Wellbore) -> np.ndarray:
        return np.asarray(self._areas[wellbore.cells] * self._speeds[wellbore.cells])

    def _pressure_drop(self, nodes: LumpedNodes, wellbore: Wellbore, gauge: Load, pressures: np.ndarray) -> np.ndarray:
        """Return the fall of pressure from the wellbore to the mean of each of its cells."""
        wall = nodes.walls()[nodes.number(wellbore.well.name)]
        return np.asarray(wall - gauge.of(pressures) / self._areas[wellbore.cells])

    def _steady_equivalent(self, wellbore: Wellbore, fall: Callable[[], np.ndarray]) -> np.ndarray:
        """Return the inflows that would make the present cone of depression in a steady flow."""
        across_skin = wellbore.skins * self._inflows(wellbore)
        return np.asarray((fall() - across_skin) / (1 / wellbore.conductances - wellbore.skins))

    def derive_inflows(self) -> None:
        """Set the inflows to those that the present pressures would drive without inertia."""
        for wellbore, fall in zip(self._wellbores, self._falls, strict=True):
            self._speeds[wellbore.cells] = wellbore.conductances * fall() / self._areas[wellbore.cells]
