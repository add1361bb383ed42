"""Integrals that are needed at every step, which are evaluated no more often than they change."""

from collections.abc import Callable, Sequence

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from darcyx.assembly.cells import Cells
from darcyx.assembly.forms import is_timed, is_zero
from darcyx.assembly.hoisting import timed_rows
from darcyx.assembly.kernels import FormKernel, PointKernel, compile_form
from darcyx.assembly.parallel import total


class Load:
    """A linear form of given data over one measure, kept as this rank's contributions to a vector."""

    def __init__(self, domain: Cells, form: ufl.Form) -> None:
        self.form = form
        self.space = space = form.arguments()[0].ufl_function_space()
        self._domain, self.timed = domain, is_timed(form)
        self._moment: int | None = None
        self._entries: np.ndarray | slice
        entities = form.integrals()[0].subdomain_data()
        self.places = domain.cells if entities is None else entities  # the cells or facets of the measure
        # The basis of a space on facets must be oriented, which only DOLFINx does.
        if space.mesh.topology.dim < domain.dimension:
            compiled, size = compile_form(domain, form), domain.local_size(space)
            self._entries = slice(size)
            self._assemble = lambda: fem.assemble_vector(compiled).array.copy()
            return
        self._assemble = timed_rows(domain, form) if self.timed else FormKernel(domain, form).rows
        self.cells = domain.cells_of(entities)
        if entities is None and space in domain.cellwise_spaces:
            self._entries = slice(domain.local_size(space, ghosts=False))
        else:
            self._entries = domain.cell_entries(space, self.cells).ravel()

    @property
    def values(self) -> np.ndarray:
        """Return the form's element vectors at the present time, with a row for each cell or facet."""
        if self._moment is None or (self.timed and self._moment != self._domain.moment):
            self._values, self._moment = np.asarray(self._assemble()), self._domain.moment
        return self._values

    def expire(self) -> None:
        """Discard the kept values, because something in the form has changed although the time has not."""
        self._moment = None

    def add_to(self, vector: np.ndarray) -> np.ndarray:
        """Add the form's values to the array of a vector, and return that array."""
        if isinstance(self._entries, slice):
            vector[self._entries] += self.values.ravel()
        else:
            np.add.at(vector, self._entries, self.values.ravel())
        return vector

    def of(self, vector: np.ndarray) -> np.ndarray:
        """Return the form's value in each cell or facet, for the function with these coefficients."""
        coefficients = vector[self._entries].reshape(self.values.shape)
        if self.values.ndim == 1:  # a space on the facets has no rows, so this is by entry
            return np.asarray(self.values * coefficients)
        return np.asarray(np.einsum("ei,ei->e", self.values, coefficients))

    def amounts(self) -> np.ndarray:
        """Return the integral of the data over each cell or facet, which is the sum over the test functions of a mass
        balance.
        """
        values = self.values
        if values.ndim == 1 or values.shape[1] == 1:
            return values.ravel()
        return np.asarray(values @ np.ones(values.shape[1]))


class Functional:
    """An integral over cells, or over single sides of facets, that gives one number."""

    def __init__(self, domain: Cells, form: ufl.Form) -> None:
        self._comm, self._kernel = domain.comm, FormKernel(domain, form)

    def total(self) -> float:
        """Return the present value of the integral over all ranks."""
        return float(total(self._comm, self._kernel.rows().sum()))


def area(domain: Cells, facets: np.ndarray) -> float:
    """Return the total area of some facets over all ranks. In 2D, that is their length."""
    return float(total(domain.comm, areas(domain, facets).sum()))


def volumes(domain: Cells, cells: np.ndarray) -> np.ndarray:
    """Return the volume of each of these cells. In 2D, that is their area."""
    return FormKernel(domain, 1 * domain.dx(2, cells)).rows()


def areas(domain: Cells, facets: np.ndarray) -> np.ndarray:
    """Return the area of each of these facets. In 2D, that is their length."""
    return FormKernel(domain, 1 * domain.ds(2, facets)).rows()


def facet_means(domain: Cells, expression: Expr, facets: np.ndarray) -> Callable[[], np.ndarray]:
    """Return a function that gives the present mean of an expression over each of these facets."""
    ds = domain.ds(4, facets)
    integrals, sizes = FormKernel(domain, expression * ds), FormKernel(domain, 1 * ds).rows()
    return lambda: integrals.rows() / sizes


def cell_projection(domain: Cells, expression: Expr, space: fem.FunctionSpace, degree: int) -> np.ndarray:
    """Return the L2 projection of an expression onto a discontinuous space, as a row of coefficients for each owned
    cell.
    """
    trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
    mass = FormKernel(domain, ufl.inner(trial, test) * domain.dx(degree)).rows()
    form = ufl.inner(expression, test) * domain.dx(degree)
    load = np.zeros(mass.shape[:2]) if is_zero(form) else FormKernel(domain, form).rows()
    return load / mass[:, 0] if load.shape[1] == 1 else np.linalg.solve(mass, load[..., None])[..., 0]


def values_at_centres(domain: Cells, expression: Expr, cells: np.ndarray) -> np.ndarray:
    """Return the value of an expression at the midpoint of each of these cells."""
    return PointKernel(domain, [expression], domain.centre)(cells).reshape(len(cells), *expression.ufl_shape)


class NodalValues:
    """Interpolates an expression into the `chosen` entries of a continuous Lagrange function's array, or into all of
    them.
    """

    def __init__(
        self, domain: Cells, expression: Expr, space: fem.FunctionSpace, chosen: np.ndarray | None = None
    ) -> None:
        cells = domain.parents(space.mesh)
        entries = domain.cell_entries(space, cells)
        wanted = np.ones(entries.shape, dtype=bool) if chosen is None else chosen[entries]
        touched = wanted.any(axis=1)
        self._cells, self._wanted, self._entries = cells[touched], wanted[touched].ravel(), entries[wanted]
        self._kernel = PointKernel(domain, [expression], space.element.interpolation_points)

    def write(self, array: np.ndarray) -> None:
        array[self._entries] = self._kernel(self._cells).ravel()[self._wanted]


def integrate(domain: Cells, integrands: Sequence[Expr], cells: np.ndarray, degree: int) -> np.ndarray:
    """Return the integrals of several expressions over some cells of all ranks, evaluating their common parts only
    once.
    """
    points, weights = domain.quadrature(degree + 2 * domain.curved)
    kernel = PointKernel(domain, [*integrands, abs(ufl.JacobianDeterminant(domain.mesh))], points)
    sums = np.zeros(len(integrands))
    for start in range(0, cells.size, 4096):
        values = kernel(cells[start : start + 4096])
        sums += (values[..., -1] * weights).ravel() @ values.reshape(-1, sums.size + 1)[:, :-1]
    return np.asarray(total(domain.comm, sums))
