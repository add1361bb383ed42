"""Copying a user's DOLFINx functions to the domain's cells."""

import basix
import basix.ufl
import dolfinx
import numpy as np
from dolfinx import fem

from darcyx.case.values import OwnFunction, Value
from darcyx.domain.domain import Domain
from darcyx.domain.own_mesh import check_ranks
from darcyx.formats.errors import CaseError

_ROUND_OFF = 1e-8  # a point lies in another mesh's cell if it is within this share of the extent from it


def copy_to_domain(domain: Domain, value: Value) -> fem.Function:
    """Return a user's function as a polynomial of its own degree in each cell, from interior points, so that jumps on
    facets stay sharp.
    """
    own = value.content
    assert isinstance(own, OwnFunction)
    space = own.function.function_space
    check_ranks(space.mesh, domain.comm, value.key)
    degree = space.ufl_element().embedded_superdegree
    variant = basix.LagrangeVariant.gl_centroid if degree else basix.LagrangeVariant.unset
    element = basix.ufl.element("DG", domain.cell_name, degree, lagrange_variant=variant)
    copy = fem.Function(domain.cellwise_space(element))
    cells = np.arange(domain.local_count, dtype=np.int32)
    points = domain.points_in(cells, element.basix_element.points).reshape(-1, 3)
    if space.mesh.topology.dim != domain.dimension:
        raise CaseError(f"must be a function on a {domain.dimension}D mesh", value.key)
    own.function.x.scatter_forward()
    if space.mesh is domain.mesh:
        copy.x.array[:] = _evaluate_at(own, points, np.repeat(cells, element.dim))
        return copy
    local = points if space.mesh.geometry.dim == 3 else np.pad(points[:, domain.frame.axes[:2]], ((0, 0), (0, 1)))
    copy.x.array[:] = _evaluate_across_meshes(own, local, _ROUND_OFF * (domain.frame.upper - domain.frame.lower).max())
    return copy


def _evaluate_at(own: OwnFunction, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    values = np.reshape(own.function.eval(points, cells), (-1, own.function.function_space.value_size))
    return np.asarray(values[:, own.component])


def _evaluate_across_meshes(own: OwnFunction, points: np.ndarray, slack: float) -> np.ndarray:
    """Return the values of a function on another mesh at some points.

    They are NaN outside that mesh, which is an error only where they are used.
    """
    mesh = own.function.function_space.mesh
    found = dolfinx.geometry.determine_point_ownership(mesh, points.astype(mesh.geometry.x.dtype), slack)
    asked, askers, owners = found.dest_points, np.asarray(found.dest_owner), np.asarray(found.src_owner)
    answers = _evaluate_at(own, asked, found.dest_cells)
    values = np.full(len(points), np.nan)
    for rank, answer in enumerate(mesh.comm.alltoall([answers[askers == rank] for rank in range(mesh.comm.size)])):
        values[owners == rank] = answer
    return values
