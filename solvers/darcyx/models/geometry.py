"""How the mesh stands for the real porous medium: as a plan view, a vertical section, a radial slice or a solid."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ufl
from ufl.core.expr import Expr

from darcyx.case.physics import POSITIVE
from darcyx.case.problem import Problem
from darcyx.models.data import ModelData
from darcyx.models.materials.aquifer import Aquifer


@dataclass(frozen=True, eq=False)
class Geometry:
    """What a model knows of the shape of its porous medium, beyond the mesh itself."""

    weight: Expr | int  # the true volume per unit volume of the mesh, divided by `Domain.thickness`
    depth: Expr | float  # the thickness of a plan view, in metres
    is_plan_view: bool
    porous_cells: np.ndarray | None  # the owned cells of the porous medium, or None if it fills the mesh
    # The vector from each cell's centroid to the point that its potential belongs to, or None if that is zero.
    potential_offsets: np.ndarray | None = None
    flux_shape: Callable[[Expr], Expr] = (
        ufl.as_ufl
    )  # it gives a flux the shape that flat cells need, as `FluxShape` does
    aquifer: Aquifer | None = None  # the base and top of an aquifer with a water table


def geometry_of(data: ModelData) -> Geometry:
    """Return the geometry that a case's mesh and thickness describe."""
    domain, values, radial = data.domain, data.values, data.domain.radial
    weight, depth = 1, radial.surfaces[-1] if radial else domain.thickness
    if radial:
        weight = 2 * math.pi * (ufl.SpatialCoordinate(domain.mesh)[0] + values.constant(radial.inner))
    if thickness := data.problem.varying_thickness:
        depth = values.scalar(thickness, bounds=POSITIVE)
        weight *= depth
    # A 2D mesh is a vertical section if it extends in z, or if gravity drives the flow along it.
    is_plan_view = radial.is_plan if radial else domain.frame.axes == (0, 1) and not has_gravity(data.problem)
    porous_cells = None if data.porous is None else domain.cells[data.porous[domain.cells]]
    return Geometry(weight, depth, is_plan_view, porous_cells)


def has_gravity(problem: Problem) -> bool:
    """Return whether the weight of the fluid is a force in the equations, which it is not in a model in head."""
    return "density" in problem.materials and any(value.number for _, value in problem.materials.get("gravity", ()))
