"""Small Darcy problems with unit conductivity on a patch of cells, solved in the elements of each model."""

from dataclasses import dataclass

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl import div, dot, grad
from ufl.core.expr import Expr

from darcyx.assembly.integrals import NodalValues, cell_projection, volumes
from darcyx.assembly.kernels import compile_form
from darcyx.domain.domain import Domain
from darcyx.models.elements.flat_cells import FluxShape


@dataclass(frozen=True, eq=False)
class LocalProblem:
    """A source on a patch, whose outer facets have the given `potential`, a potential of zero, or no flow."""

    domain: Domain
    source: Expr
    potential: Expr
    given: np.ndarray
    zero: np.ndarray
    no_flow: np.ndarray


@dataclass(frozen=True, eq=False)
class LocalSolution:
    """The potential on a patch. If it is constant in each cell, it has the `slope` and `offsets` that a probe would
    use.
    """

    domain: Domain
    potential: fem.Function
    slope: Expr | None = None
    offsets: np.ndarray | None = None

    def means(self) -> np.ndarray:
        """Return the mean potential in each cell."""
        return np.asarray(cell_projection(self.domain, self.potential, self.domain.discontinuous(0), 2)[:, 0])

    def at(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the potential that a probe would read at these points of these cells."""
        domain = self.domain
        if self.slope is None:
            return np.ravel(self.potential.eval(points, cells))
        # DOLFINx assembles this itself, because it knows how the facets of a conforming flux are oriented.
        test = ufl.TestFunction(domain.discontinuous(0, (domain.dimension,)))
        slopes, centres = (
            fem.assemble_vector(compile_form(domain, dot(item, test) * domain.dx(2))).array.reshape(
                -1, domain.dimension
            )
            / volumes(domain, domain.cells)[:, None]
            for item in (self.slope, ufl.SpatialCoordinate(domain.mesh))
        )
        centres += 0 if self.offsets is None else self.offsets
        return np.asarray(
            self.means()[cells] + (slopes[cells] * (points[:, : domain.dimension] - centres[cells])).sum(axis=1)
        )


@dataclass(frozen=True)
class MixedElements:
    """Mixed elements with a flux of the Basix family "RT" or "BDM", and a discontinuous potential of this degree."""

    family: str
    degree: int

    def solve(self, problem: LocalProblem) -> LocalSolution:
        domain, k = problem.domain, self.degree
        elements = [basix.ufl.element(name, domain.cell_name, n) for name, n in ((self.family, k + 1), ("DG", k))]
        space = fem.functionspace(domain.mesh, basix.ufl.mixed_element(elements))
        (q, p), (v, r) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
        shape = FluxShape(domain, ufl.as_ufl(1), k) if self.family == "RT" else lambda flux: flux
        dx, ds = domain.dx(2 * k + 2), domain.ds(2 * k + 4, problem.given)  # the rules that the models use
        matrix = (dot(shape(q), shape(v)) - p * div(v) - r * div(q)) * dx
        load = -problem.source * r * dx - problem.potential * dot(v, ufl.FacetNormal(domain.mesh)) * ds
        solution = _solve_symmetric(domain, matrix, load, fem.Function(space), domain.on_facets(space, problem.no_flow))
        potential = fem.Function(domain.discontinuous(k))
        potential.x.array[:] = solution.x.array[space.sub(1).dofmap.list].ravel()
        if k:
            return LocalSolution(domain, potential)
        offsets = shape.potential_offset if isinstance(shape, FluxShape) else None
        return LocalSolution(domain, potential, -shape(ufl.split(solution)[0]), offsets)


@dataclass(frozen=True)
class ContinuousElements:
    """Continuous Lagrange elements of this degree for the head."""

    degree: int

    def solve(self, problem: LocalProblem) -> LocalSolution:
        domain = problem.domain
        head = fem.Function(space := fem.functionspace(domain.mesh, ("P", self.degree)))
        given, zero = (domain.on_facets(space, facets) for facets in (problem.given, problem.zero))
        NodalValues(domain, problem.potential, space, given & ~zero).write(head.x.array)
        u, v, dx = ufl.TrialFunction(space), ufl.TestFunction(space), domain.dx(2 * self.degree)
        return LocalSolution(
            domain, _solve_symmetric(domain, dot(grad(u), grad(v)) * dx, problem.source * v * dx, head, given | zero)
        )


type Elements = MixedElements | ContinuousElements


def _solve_symmetric(
    domain: Domain, matrix: ufl.Form, load: ufl.Form, solution: fem.Function, is_fixed: np.ndarray
) -> fem.Function:
    """Solve a symmetric problem into `solution`, whose entries in the mask `is_fixed` keep their values,
    and return it.
    """
    left = fem.assemble_matrix(compile_form(domain, matrix)).to_scipy()
    right = fem.assemble_vector(compile_form(domain, load)).array - left @ solution.x.array
    left = left[~is_fixed][:, ~is_fixed]
    operator = PETSc.Mat().createAIJ(left.shape, csr=(left.indptr, left.indices, left.data), comm=domain.comm)
    factors = PETSc.PC().create(domain.comm)
    factors.setOptionsPrefix("darcyx_well_")  # this keeps the user's PETSC_OPTIONS away
    factors.setOperators(operator)
    factors.setType("cholesky")
    factors.setFactorSolverType("mumps")
    factors.setFactorSetUpSolverType()
    factors.getFactorMatrix().setMumpsIcntl(14, 400)  # this leaves room for the pivots that a saddle point delays
    given, found = operator.createVecs()
    given.array[:] = right[~is_fixed]
    factors.apply(given, found)
    solution.x.array[~is_fixed] = found.array_r
    for item in (factors, operator, given, found):
        item.destroy()
    return solution
