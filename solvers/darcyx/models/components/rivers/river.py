"""One river or drain: the cells that it crosses, and its stage, conductance and bed in each of them."""

import numpy as np
from ufl.core.expr import Expr

from darcyx.assembly.integrals import facet_means, values_at_centres
from darcyx.case.formulas import Node
from darcyx.case.physics import FINITE, POSITIVE, Bounds
from darcyx.case.problem import Boundary
from darcyx.case.values import Value
from darcyx.domain.boundaries import are_outer
from darcyx.domain.lines import Crossings, crossings_of_facets, crossings_of_line
from darcyx.formats.errors import CaseError
from darcyx.formats.grid import Grid
from darcyx.formats.stages import announce_stage
from darcyx.models.components.context import Context
from darcyx.models.components.rivers.kinks import height_of

UNLIMITED = 1e30  # stands for an infinite inflow
# Rasters are read this share of the way to the cell's midpoint, so that an edge reads its own side.
_RASTER_READ_OFFSET = 1e-3


class River:
    """A boundary on a line or on `facets`. Its arrays have an entry for each crossing of a cell."""

    def __init__(self, context: Context, boundary: Boundary, facets: np.ndarray | None) -> None:
        self._context, self.boundary, domain, geometry = context, boundary, context.domain, context.geometry
        self._key, self._columns = f"boundary.{boundary.name}", boundary.line.columns if boundary.line else {}
        announce_stage(f"placing {self._key}")
        steps = geometry.aquifer.is_above_step if geometry.aquifer else None
        self.crossings = crossings = (
            self._crossings_of_line(steps) if facets is None else crossings_of_facets(domain, facets, steps)
        )
        self._points, self._piece_points = crossings.points(domain), domain.true_points(crossings.pieces.centres)
        weight = geometry.weight if isinstance(geometry.weight, Expr) else context.values.constant(1)
        if facets is None:
            self.areas = crossings.sizes * values_at_centres(domain, weight, crossings.cells) * height_of(domain)
        else:
            facets = np.column_stack([crossings.cells, crossings.facets])
            self.areas = crossings.sizes * facet_means(domain, weight, facets)()
        self.is_per_area = self._is_per_area(facets)
        bounds = context.potential_bounds
        for value, allowed in ((boundary.value, bounds), (boundary.bed, bounds), (boundary.conductance, POSITIVE)):
            if value and not isinstance(value.content, Grid):  # this checks it, and makes the time steps follow it
                context.values.scalar(value, crossings.cells if facets is None else facets, allowed)

    def _crossings_of_line(self, above_steps: np.ndarray | None) -> Crossings:
        domain, boundary = self._context.domain, self.boundary
        assert boundary.line is not None
        if domain.radial:
            raise CaseError("a line would be a ring around the axis of `mesh.radius`; take a plan view", self._key)
        given = (value.content for value in (boundary.value, boundary.bed, boundary.conductance) if value)
        formulas = [content for content in given if isinstance(content, Node)]
        crossings = crossings_of_line(domain, boundary.line.ends, self._key, boundary.where, formulas, above_steps)
        if domain.own_widths is not None:
            domain.warn(
                f"{self._key} keeps the width of the case's own cells on the refined mesh, and its flow depends on that"
                " width; count the flow that converges on a narrower river in its conductance"
            )
        elif domain.dimension == 3 and self.boundary.conductance:
            domain.note(f"{self._key} is as wide as its cells; count the flow that converges on it in its conductance")
        elif domain.dimension == 3:
            domain.warn(
                f"{self._key} has a fixed {boundary.kind} in 3D, where a line is as wide as its cells, so its flow"
                " depends on their size; give it a conductance, or take a [[pipe]] or a well with a radius"
            )
        return crossings

    def _is_per_area(self, facets: np.ndarray | None) -> bool:
        """Return whether the conductance is per area, and not per length.

        In 2D, its unit decides. A number without a unit is per length on a line, and per area on a side of the mesh.
        """
        domain, per = self._context.domain, self.boundary.conductance_per
        is_line = facets is None or (domain.dimension == 2 and domain.any(~are_outer(domain, facets)))
        is_per_area = not is_line if per is None else per == "area"
        if is_per_area == is_line and (domain.dimension == 3 or domain.radial):
            unit = self._context.problem.physics.unit("line_conductance" if is_line else "conductance")
            what = "a line's is per length" if is_line else "that of facets is per area"
            raise CaseError(f"has the wrong unit here: {what}, in {unit}", f"{self._key}.conductance")
        return is_per_area

    def values_in_crossings(self, value: Value, time: float, bounds: Bounds = FINITE) -> np.ndarray:
        """Return a value in each piece of the crossings. Gridded data are read at the middle of the whole crossing."""
        domain, pieces = self._context.domain, self.crossings.pieces
        if value.key in self._columns:
            return np.asarray(self._columns[value.key][pieces.links])
        points, cells = self._piece_points, self.crossings.cells[pieces.crossings]
        if isinstance(value.content, Grid):
            points = (1 - _RASTER_READ_OFFSET) * self._points[
                pieces.crossings
            ] + _RASTER_READ_OFFSET * domain.midpoints[cells]
        values = domain.sample(value, points, cells, time)
        if (wrong := ~bounds.contains(values)).any():
            place = domain.frame.place(points[wrong][0])
            found = values[wrong][0]
            cause = "has no value" if np.isnan(found) else f"must be {bounds.text}, but is {found:g}"
            raise CaseError(f"{cause} at {place}{domain.frame.extent_of_data(value)}", value.key)
        return values

    def conditions_at(self, time: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each crossing's stage as the case gives it, the resistance of its bed, and its largest inflow.

        Conductances add up along a crossing, and its stage is the mean that they weight.
        """
        boundary, crossings = self.boundary, self.crossings
        assert boundary.value is not None
        weights, count = crossings.pieces.sizes, crossings.cells.size
        resistances, max_inflows = np.zeros(count), np.full(count, UNLIMITED)

        def by_crossing(values: np.ndarray | float) -> np.ndarray:
            return np.bincount(crossings.pieces.crossings, weights * values, count)

        if boundary.conductance:
            weights = weights * self.values_in_crossings(boundary.conductance, time, POSITIVE)
            widths = self.areas / crossings.sizes if self.is_per_area else 1 / self._context.domain.thickness
            resistances = 1 / (widths * by_crossing(1))
        stages = self.values_in_crossings(boundary.value, time)
        beds = self.values_in_crossings(boundary.bed, time) if boundary.bed else None
        # A river whose stage is below its bed acts as a drain.
        levels = by_crossing(stages if beds is None else np.maximum(stages, beds)) / by_crossing(1)
        if beds is not None:
            max_inflows = (self.potentials(levels) - self.potentials(by_crossing(beds) / by_crossing(1))) / resistances
        return levels, resistances, max_inflows * (not boundary.outflow_only)

    @property
    def heights(self) -> np.ndarray:
        """Return the elevation of each crossing."""
        return np.asarray(self._points[:, self._context.domain.frame.axes[-1]])

    def potentials(self, levels: np.ndarray) -> np.ndarray:
        """Return the potentials that these heads or pressures stand for at the crossings."""
        return self._context.fluid.potential_at(self.boundary.kind, levels, self.heights)
