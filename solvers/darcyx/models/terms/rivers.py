"""Rivers and drains: boundaries that lie along lines, or that switch.

    inflow = conductance × (level - max(potential, bed))        and no more than zero in a drain

Without a conductance the line is held at its level. Each crossing of a cell has an inflow of its own, among the cell's
unknowns. Crossings of one cell take turns, and each turn has a column of those unknowns.
"""

from dataclasses import dataclass
from functools import partial

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from darcyx.assembly.integrals import at_centres, facet_means, volumes
from darcyx.assembly.kernels import FormKernel
from darcyx.assembly.parallel import largest
from darcyx.case.physics import FINITE, POSITIVE, Bounds
from darcyx.case.problem import Boundary
from darcyx.case.values import Value
from darcyx.domain.boundaries import are_outer
from darcyx.domain.domain import Domain
from darcyx.domain.lines import Crossings, along_line, on_facets
from darcyx.formats.errors import CaseError
from darcyx.formats.grid import Grid
from darcyx.models.base import Model
from darcyx.models.protocol import Speed
from darcyx.models.terms.algebra import as_matrix
from darcyx.models.terms.kinks import find_kinks, height_of
from darcyx.models.terms.wells.bores import Gradient

UNLIMITED = 1e30  # stands for an infinite inflow
_INSIDE = 1e-3  # of the way to the cell's midpoint, so that a line on a raster's edge reads its own side


def flux_with_outflows(domain: Domain, cells: np.ndarray, outflows: np.ndarray) -> fem.Function:
    """The lowest-order flux that has these outflows through the facets of these cells, and is zero elsewhere."""
    element = basix.ufl.element("RT", domain.cell_name, 1, basix.LagrangeVariant.equispaced, discontinuous=True)
    flux = fem.Function(domain.cellwise_space(element))
    of_basis = FormKernel(domain, ufl.div(ufl.TestFunction(flux.function_space)) * domain.dx(1, cells)).rows()
    flux.x.array.reshape(-1, outflows.shape[1])[cells] = outflows / of_basis
    return flux


class River:
    """One boundary. Its arrays have an entry for each crossing, and follow the time. Flows are per unit thickness."""

    def __init__(self, model: Model, boundary: Boundary, facets: np.ndarray | None, bounds: Bounds) -> None:
        self._model, self.boundary, domain = model, boundary, model.domain
        self._key, columns = f"boundary.{boundary.name}", boundary.line.columns if boundary.line else {}
        self._columns = list(columns)
        self.crossings = crossings = self._along_line() if facets is None else on_facets(domain, facets)
        self._points = crossings.points(domain)
        weight = model.weight if isinstance(model.weight, Expr) else model.values.constant(1)
        if facets is None:
            self.areas = crossings.sizes * at_centres(domain, weight, crossings.cells) * height_of(domain)
        else:
            self.areas = crossings.sizes * facet_means(domain, weight, facets)()
        self.is_per_area = self._is_per_area(facets)
        given = ((boundary.value, bounds), (boundary.bed, bounds), (boundary.conductance, POSITIVE))
        for value, allowed in given:
            if value and not isinstance(value.content, Grid):  # this checks it, and has the steps follow it
                model.values.scalar(value, crossings.cells if facets is None else facets, allowed)
        self.turns = np.zeros(crossings.cells.size, dtype=int)

    def _along_line(self) -> Crossings:
        domain, line, where = self._model.domain, self.boundary.line, self.boundary.where
        assert line is not None
        if domain.radial:
            raise CaseError("a line would be a ring round the axis of `mesh.radius`; take a plan view", self._key)
        columns = np.reshape(list(line.columns.values()), (len(line.columns), len(line.ends))).T
        crossings = along_line(domain, line.ends, columns, self._key)
        if where is not None:
            crossings = crossings[domain.frame.select(where, crossings.points(domain))]
            if not domain.any([crossings.cells.size > 0]):
                raise CaseError("selects no part of the line", f"{self._key}.where")
        if domain.dimension == 3 and self.boundary.conductance:
            domain.note(f"{self._key} is as wide as its cells; count the flow that converges on it in its conductance")
        elif domain.dimension == 3:
            self._model.cautions.append(
                f"{self._key} is held in 3D, where a line is as wide as its cells, so its flow depends on their size;"
                " give it a conductance, or take a [[pipe]] or a well with a radius"
            )
        return crossings

    def _is_per_area(self, facets: np.ndarray | None) -> bool:
        """Of its conductance. A bare number is for the length of a line, and for the area of a side."""
        domain, per = self._model.domain, self.boundary.conductance_per
        is_line = facets is None or (domain.dimension == 2 and domain.any(~are_outer(domain, facets)))
        is_per_area = not is_line if per is None else per == "area"
        if is_per_area == is_line and (domain.dimension == 3 or domain.radial):
            unit = self._model.problem.physics.unit("line_conductance" if is_line else "conductance")
            what = "a line's is per length" if is_line else "that of facets is per area"
            raise CaseError(f"has the wrong unit here: {what}, in {unit}", f"{self._key}.conductance")
        return is_per_area

    def sampled(self, value: Value, time: float, bounds: Bounds = FINITE) -> np.ndarray:
        domain, cells = self._model.domain, self.crossings.cells
        if value.key in self._columns:
            return self.crossings.means[:, self._columns.index(value.key)]
        points = self._points
        if isinstance(value.content, Grid):
            points = points + _INSIDE * (domain.midpoints[cells] - points)
        values = domain.sample(value, points, cells, time)
        if (wrong := ~bounds.hold(values)).any():
            place = domain.frame.place(points[wrong][0])
            found = values[wrong][0]
            cause = "has no value" if np.isnan(found) else f"must be {bounds.text}, but is {found:g}"
            raise CaseError(f"{cause} at {place}{domain.frame.whereabouts(value)}", value.key)
        return values

    def at(self, time: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The level as the case gives it, the resistance behind which it lies, and the largest inflow."""
        model, boundary = self._model, self.boundary
        assert boundary.value is not None
        levels = self.sampled(boundary.value, time)
        resistances, most = np.zeros(levels.size), np.full(levels.size, UNLIMITED)
        if boundary.conductance:
            sizes = self.areas if self.is_per_area else self.crossings.sizes / model.domain.thickness
            resistances = 1 / (sizes * self.sampled(boundary.conductance, time, POSITIVE))
        if boundary.bed:
            beds = self.sampled(boundary.bed, time)
            levels = np.maximum(levels, beds)  # a river that has run dry is a drain
            most = (self.potentials(levels) - self.potentials(beds)) / resistances
        return levels, resistances, most * (not boundary.outflow_only)

    @property
    def heights(self) -> np.ndarray:
        return np.asarray(self._points[:, self._model.domain.frame.axes[-1]])

    def potentials(self, levels: np.ndarray) -> np.ndarray:
        return self._model.fluid.potential_at(self.boundary.kind, levels, self.heights)


@dataclass(frozen=True, eq=False)
class Turn:
    """The crossings that share a column, as functions of the cell. A cell without one has no `share`."""

    cells: np.ndarray
    dx: ufl.Measure
    share: fem.Function  # one over the volume
    to_facets: fem.Function  # a vector of the facets' shares
    delivery: fem.Function  # the flux with those outflows
    distance: fem.Function
    area: fem.Function
    direction: fem.Function  # of the flux for a unit of its normal component
    is_per_area: fem.Function
    level: fem.Function
    resistance: fem.Function
    most: fem.Function

    def loss(self, gradient: Gradient, inflow: Expr, speed: Speed) -> Expr:
        """The fall of potential into the rock, on both sides of the line. Both are vectors of one entry."""
        flux = inflow[0] / (2 * self.area) * self.direction
        return ufl.as_vector([self.distance * ufl.dot(gradient(flux, speed), self.direction)])


class Rivers:
    """All of a model's. `offsets` lead from the centroids to the points that the cells' potentials belong to."""

    def __init__(self, model: Model, offsets: np.ndarray | None, bounds: Bounds, degree: int) -> None:
        self._model, self._degree, domain = model, degree, model.domain
        self.members = [River(model, boundary, facets, bounds) for boundary, facets in model.river_places]
        self.cells = np.concatenate([river.crossings.cells for river in self.members])
        order = np.argsort(self.cells, kind="stable")
        turns = np.empty(self.cells.size, dtype=int)
        turns[order] = np.arange(order.size) - np.searchsorted(self.cells[order], self.cells[order])
        starts = np.cumsum([river.crossings.cells.size for river in self.members])[:-1]
        for river, own in zip(self.members, np.split(turns, starts), strict=True):
            river.turns = own
        count = int(largest(domain.comm, np.append(turns, 0))) + 1
        conductivity = as_matrix(model.rock.conductivity, domain.dimension)
        self._kinks = [
            find_kinks(domain, river.crossings, offsets, at_centres(domain, conductivity, river.crossings.cells))
            for river in self.members
        ]
        self.turns = [self._turn(turns == number) for number in range(count)]
        self.levels = np.empty(0)  # the present ones, as `Fluid.level` has them
        model.values.follow(self._move_to)

    def _turn(self, chosen: np.ndarray) -> Turn:
        domain, members, cells = self._model.domain, self.members, self.cells[chosen]

        def in_cells(arrays: list[np.ndarray], elsewhere: float = 1.0) -> fem.Function:
            return domain.in_cells(cells, np.concatenate(arrays)[chosen], elsewhere)

        shares = [kinks.shares for kinks in self._kinks]
        resistance = domain.cell_function(0.0)
        conductances = [river.boundary.conductance for river in members]
        resistance.timed = any(value and "t" in value.variables for value in conductances)
        return Turn(
            cells,
            domain.dx(self._degree, cells),
            domain.in_cells(cells, 1 / volumes(domain, cells)),
            in_cells(shares, 0.0),
            flux_with_outflows(domain, cells, np.concatenate(shares)[chosen]),
            in_cells([kinks.distances for kinks in self._kinks]),
            in_cells([river.areas for river in members]),
            in_cells([kinks.directions for kinks in self._kinks]),
            in_cells([np.full(river.turns.size, float(river.is_per_area)) for river in members]),
            domain.cell_function(0.0),
            resistance,
            domain.cell_function(UNLIMITED),
        )

    def _move_to(self, time: float) -> None:
        """The levels are measured from the datum, which a steady start may have moved."""
        model, found = self._model, []
        for river in self.members:
            levels, resistances, most = river.at(time)
            found.append(model.fluid.level(river.boundary.kind, levels, river.heights))
            for number, turn in enumerate(self.turns):
                own = river.turns == number
                new = ((turn.level, river.potentials(levels)), (turn.resistance, resistances), (turn.most, most))
                for function, values in new:
                    function.x.array[river.crossings.cells[own]] = values[own]
        self.levels = np.concatenate(found)

    def count_in_budget(self, inflows: np.ndarray) -> None:
        """`inflows` is a view of the turns' columns of the unknowns."""
        for river in self.members:
            flow = partial(inflows.__getitem__, (river.crossings.cells, river.turns))
            self._model.flows[river.boundary.name].append(flow)
