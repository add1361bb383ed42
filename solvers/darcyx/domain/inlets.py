"""The velocity profile of fully developed flow through a conduit's cross-section."""

import numpy as np
import ufl
from dolfinx import fem

from darcyx.assembly.cells import global_entries
from darcyx.assembly.forms import Constant
from darcyx.assembly.integrals import Functional, area
from darcyx.assembly.kernels import FormKernel
from darcyx.domain.domain import Domain
from darcyx.formats.errors import CaseError


def developed_profile(
    domain: Domain, space: fem.FunctionSpace, facets: np.ndarray, walls: np.ndarray, key: str
) -> np.ndarray:
    """Return the coefficients of a velocity with unit inflow that solves -Δv = -n on an inlet, and is zero at the
    entries `walls`.

    On a flat inlet this is Poiseuille flow, whatever the shape. An inlet is small, so every rank solves for all of it.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.linalg import splu

    scalar = domain.discontinuous(2)  # this space has the velocity's nodes in each cell
    u, v, n = ufl.TrialFunction(scalar), ufl.TestFunction(scalar), ufl.FacetNormal(domain.mesh)
    ds, dimension = domain.ds(4, facets), domain.dimension
    # It keeps the problem regular on an inlet that touches no wall.
    weak = Constant(domain.mesh, 1e-9 * area(domain, facets) ** (-2 / (dimension - 1)))
    along = ufl.dot(ufl.grad(u), ufl.grad(v)) - ufl.dot(ufl.grad(u), n) * ufl.dot(ufl.grad(v), n)
    stiffness = FormKernel(domain, (along + weak * u * v) * ds).rows()
    loads = FormKernel(domain, -ufl.dot(n, ufl.TestFunction(domain.discontinuous(2, (dimension,)))) * ds).rows()

    numbers = global_entries(space.dofmap.index_map)
    nodes = domain.cell_dofs(space)[facets[:, 0]]
    free = (nodes[:, :, None] == domain.facet_dofs(space, facets)[:, None]).any(axis=2) & ~walls[::dimension][nodes]
    parts = domain.comm.allgather((np.where(free, numbers[nodes], -1), stiffness, loads))
    nodes, stiffness, loads = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    unknown, index = np.unique(np.append(-1, nodes), return_inverse=True)
    index = index[1:].reshape(nodes.shape)
    if unknown.size == 1:
        raise CaseError("every node of this inlet lies on a wall; refine the mesh", key)
    rows, columns = np.broadcast_arrays(index[:, :, None], index[:, None])
    matrix = coo_array((stiffness.ravel(), (rows.ravel(), columns.ravel()))).tocsc()[1:, 1:]
    load = np.zeros((unknown.size, dimension))
    np.add.at(load, index, loads.reshape(*index.shape, dimension))

    profile = fem.Function(space)
    here = np.isin(numbers, unknown)
    profile.x.array.reshape(-1, dimension)[here] = splu(matrix).solve(load[1:])[
        np.searchsorted(unknown, numbers[here]) - 1
    ]
    return np.asarray(profile.x.array / Functional(domain, -ufl.dot(profile, n) * ds).total())
