"""Darcy flow with unit conductivity on a few cells, in the elements of each model."""

from dataclasses import dataclass

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl import div, dot, grad
from ufl.core.expr import Expr

from darcyx.assembly.integrals import NodalValues, cell_projection
from darcyx.assembly.kernels import compile_form
from darcyx.domain.domain import Domain
from darcyx.models.terms.flat_cells import FluxShape


@dataclass(frozen=True, eq=False)
class LocalProblem:
    """The outer facets have the given `potential`, or zero, or are closed."""

    domain: Domain
    source: Expr
    potential: Expr
    given: np.ndarray
    zero: np.ndarray
    closed: np.ndarray


@dataclass(frozen=True)
class MixedElements:
    """A flux of the Basix family "RT" or "BDM", with a discontinuous potential of this degree."""

    family: str
    degree: int

    def cell_means(self, problem: LocalProblem) -> np.ndarray:
        domain, k = problem.domain, self.degree
        elements = [basix.ufl.element(name, domain.cell_name, n) for name, n in ((self.family, k + 1), ("DG", k))]
        space = fem.functionspace(domain.mesh, basix.ufl.mixed_element(elements))
        (q, p), (v, r) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
        shape = FluxShape(domain, ufl.as_ufl(1), k) if self.family == "RT" else lambda flux: flux
        dx, ds = domain.dx(2 * k + 2), domain.ds(2 * k + 4, problem.given)  # the rules that the models use
        matrix = (dot(shape(q), shape(v)) - p * div(v) - r * div(q)) * dx
        load = -problem.source * r * dx - problem.potential * dot(v, ufl.FacetNormal(domain.mesh)) * ds
        solution = _solved(domain, matrix, load, fem.Function(space), domain.on_facets(space, problem.closed))
        potential = fem.Function(domain.discontinuous(k))
        potential.x.array[:] = solution.x.array[space.sub(1).dofmap.list].ravel()
        return _means(domain, potential)


@dataclass(frozen=True)
class ContinuousElements:
    degree: int

    def cell_means(self, problem: LocalProblem) -> np.ndarray:
        domain = problem.domain
        head = fem.Function(space := fem.functionspace(domain.mesh, ("P", self.degree)))
        given, zero = (domain.on_facets(space, facets) for facets in (problem.given, problem.zero))
        NodalValues(domain, problem.potential, space, given & ~zero).write(head.x.array)
        u, v, dx = ufl.TrialFunction(space), ufl.TestFunction(space), domain.dx(2 * self.degree)
        return _means(domain, _solved(domain, dot(grad(u), grad(v)) * dx, problem.source * v * dx, head, given | zero))


type Elements = MixedElements | ContinuousElements


def _means(domain: Domain, potential: Expr) -> np.ndarray:
    return np.asarray(cell_projection(domain, potential, domain.discontinuous(0), 2)[:, 0])


def _solved(domain: Domain, matrix: ufl.Form, load: ufl.Form, solution: fem.Function, held: np.ndarray) -> fem.Function:
    """The matrix is symmetric. The entries `held` keep the values that `solution` has."""
    left = fem.assemble_matrix(compile_form(domain, matrix)).to_scipy()
    right = fem.assemble_vector(compile_form(domain, load)).array - left @ solution.x.array
    left = left[~held][:, ~held]
    operator = PETSc.Mat().createAIJ(left.shape, csr=(left.indptr, left.indices, left.data), comm=domain.comm)
    factors = PETSc.PC().create(domain.comm)
    factors.setOptionsPrefix("darcyx_well_")  # out of reach of the user's PETSC_OPTIONS
    factors.setOperators(operator)
    factors.setType("cholesky")
    factors.setFactorSolverType("mumps")
    factors.setFactorSetUpSolverType()
    factors.getFactorMatrix().setMumpsIcntl(14, 400)  # room for the pivots that a saddle point delays
    given, found = operator.createVecs()
    given.array[:] = right[~held]
    factors.apply(given, found)
    solution.x.array[~held] = found.array_r
    for item in (factors, operator, given, found):
        item.destroy()
    return solution
