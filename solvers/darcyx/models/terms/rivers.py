"""Rivers and drains: boundaries that lie along lines, or that switch.

    inflow = conductance × (level - max(potential, bed))        and no more than zero in a drain

Without a conductance the line is held at its level. Each crossing of a cell has an inflow of its own, among the cell's
unknowns. Crossings of one cell take turns, and each turn has a column of those unknowns.
"""

import itertools
from collections.abc import Sequence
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
from darcyx.case.formulas import Node
from darcyx.case.physics import FINITE, POSITIVE, Bounds
from darcyx.case.problem import Boundary
from darcyx.case.values import Value
from darcyx.domain.boundaries import are_outer
from darcyx.domain.domain import Domain
from darcyx.domain.lines import Crossings, along_line, corners_of, on_facets
from darcyx.formats.errors import CaseError
from darcyx.formats.grid import Grid
from darcyx.formats.stages import announce
from darcyx.models.base import Model
from darcyx.models.protocol import Speed
from darcyx.models.terms.algebra import as_matrix
from darcyx.models.terms.kinks import correlations, find_kinks, height_of
from darcyx.models.terms.wells.bores import Gradient

UNLIMITED = 1e30  # stands for an infinite inflow
_COINCIDE = 0.99  # the correlation of two crossings from which on they are one line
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
        self._key, self._columns = f"boundary.{boundary.name}", boundary.line.columns if boundary.line else {}
        announce(f"placing {self._key}")
        steps = model.aquifer.above_steps if model.aquifer else None
        self.crossings = crossings = self._along_line(steps) if facets is None else on_facets(domain, facets, steps)
        self._points, self._piece_points = crossings.points(domain), domain.true_points(crossings.pieces.centres)
        weight = model.weight if isinstance(model.weight, Expr) else model.values.constant(1)
        if facets is None:
            self.areas = crossings.sizes * at_centres(domain, weight, crossings.cells) * height_of(domain)
        else:
            facets = np.column_stack([crossings.cells, crossings.facets])
            self.areas = crossings.sizes * facet_means(domain, weight, facets)()
        self.is_per_area = self._is_per_area(facets)
        given = ((boundary.value, bounds), (boundary.bed, bounds), (boundary.conductance, POSITIVE))
        for value, allowed in given:
            if value and not isinstance(value.content, Grid):  # this checks it, and has the steps follow it
                model.values.scalar(value, crossings.cells if facets is None else facets, allowed)
        self.turns = np.zeros(crossings.cells.size, dtype=int)

    def _along_line(self, above_steps: np.ndarray | None) -> Crossings:
        domain, boundary = self._model.domain, self.boundary
        assert boundary.line is not None
        if domain.radial:
            raise CaseError("a line would be a ring round the axis of `mesh.radius`; take a plan view", self._key)
        given = (value.content for value in (boundary.value, boundary.bed, boundary.conductance) if value)
        formulas = [content for content in given if isinstance(content, Node)]
        crossings = along_line(domain, boundary.line.ends, self._key, boundary.where, formulas, above_steps)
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

    def in_pieces(self, value: Value, time: float, bounds: Bounds = FINITE) -> np.ndarray:
        """Return a value in each piece of the crossings. Gridded data are read at the middle of the whole crossing."""
        domain, pieces = self._model.domain, self.crossings.pieces
        if value.key in self._columns:
            return np.asarray(self._columns[value.key][pieces.links])
        points, cells = self._piece_points, self.crossings.cells[pieces.crossings]
        if isinstance(value.content, Grid):
            points = (1 - _INSIDE) * self._points[pieces.crossings] + _INSIDE * domain.midpoints[cells]
        values = domain.sample(value, points, cells, time)
        if (wrong := ~bounds.hold(values)).any():
            place = domain.frame.place(points[wrong][0])
            found = values[wrong][0]
            cause = "has no value" if np.isnan(found) else f"must be {bounds.text}, but is {found:g}"
            raise CaseError(f"{cause} at {place}{domain.frame.whereabouts(value)}", value.key)
        return values

    def at(self, time: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return, for each crossing, the level as the case gives it, the resistance before it, and the largest inflow.

        Conductances add up along a crossing, and its levels are their means by conductance.
        """
        model, boundary, crossings = self._model, self.boundary, self.crossings
        assert boundary.value is not None
        weights, count = crossings.pieces.sizes, crossings.cells.size
        resistances, most = np.zeros(count), np.full(count, UNLIMITED)

        def summed(values: np.ndarray | float) -> np.ndarray:
            return np.bincount(crossings.pieces.crossings, weights * values, count)

        if boundary.conductance:
            weights = weights * self.in_pieces(boundary.conductance, time, POSITIVE)
            widths = self.areas / crossings.sizes if self.is_per_area else 1 / model.domain.thickness
            resistances = 1 / (widths * summed(1))
        stages = self.in_pieces(boundary.value, time)
        beds = self.in_pieces(boundary.bed, time) if boundary.bed else None
        levels = summed(stages if beds is None else np.maximum(stages, beds)) / summed(1)  # a dry river is a drain
        if beds is not None:
            most = (self.potentials(levels) - self.potentials(summed(beds) / summed(1))) / resistances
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
    interference: dict[int, fem.Function]  # by each other turn: the inflow of this one that a unit of its own is like

    def felt(self, own: Expr, inflows: Sequence[Expr]) -> Expr:
        """Return the inflow that would alone raise the head at the line as much as it and those of all `inflows` do."""
        return own + sum(factor * inflows[other] for other, factor in self.interference.items())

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
        factors = self._interference(turns, count)
        self.turns = [self._turn(turns == number, factors[number]) for number in range(count)]
        self.levels = np.empty(0)  # the present ones, as `Fluid.level` has them
        model.values.follow(self._move_to)

    def _interference(self, turns: np.ndarray, count: int) -> list[dict[int, fem.Function]]:
        """Return `Turn.interference` for each turn, and warn of held lines that lie on one another."""
        model, domain, members = self._model, self._model.domain, self.members
        centres, normals, sizes = (
            np.concatenate([getattr(river.crossings, name) for river in members])
            for name in ("centres", "normals", "sizes")
        )
        resistances = np.concatenate([k.resistances / r.areas for k, r in zip(self._kinks, members, strict=True)])
        owners = np.repeat(np.arange(len(members)), [river.crossings.cells.size for river in members])
        is_held = np.array([not (river.boundary.conductance or river.boundary.outflow_only) for river in members])
        in_cells = np.full((count, domain.local_count), -1)
        in_cells[turns, self.cells] = np.arange(turns.size)
        found, clashes = [dict[int, fem.Function]() for _ in range(count)], set()
        for first, second in itertools.combinations(range(count), 2):
            cells = np.flatnonzero(in_cells[second] >= 0)
            pairs = a, b = in_cells[[first, second]][:, cells]
            likeness = correlations(corners_of(domain, cells), centres[pairs], normals[pairs], sizes[pairs])
            ratios = np.sqrt(resistances[b] / resistances[a])
            found[first][second] = domain.in_cells(cells, likeness * ratios)
            found[second][first] = domain.in_cells(cells, likeness / ratios)
            clashes |= set(map(tuple, owners[pairs].T[(likeness > _COINCIDE) & is_held[owners[pairs]].all(axis=0)]))
        model.cautions += [
            f"boundary.{members[a].boundary.name} and boundary.{members[b].boundary.name} both fix the"
            f" {model.problem.physics.potential} on one line, so the flow between them means nothing; give one a"
            " `conductance`"
            for a, b in sorted(set().union(*domain.comm.allgather(clashes)))
        ]
        return found

    def _turn(self, chosen: np.ndarray, interference: dict[int, fem.Function]) -> Turn:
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
            interference,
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
