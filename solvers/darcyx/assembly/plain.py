"""The plain back end, which uses only the public API of DOLFINx. The fast kernels are tested against it."""

from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from darcyx.assembly.cache import cache_folder
from darcyx.assembly.cells import Cells
from darcyx.assembly.forms import EXACT_TABLES, entities_of


def _compiler_options() -> dict[str, Any]:
    jit = {"cache_dir": cache_folder() / "dolfinx", "timeout": 600, "cffi_extra_compile_args": ["-O1", "-g0"]}
    return {"form_compiler_options": dict(EXACT_TABLES), "jit_options": jit}


def compile_form(domain: Cells, form: ufl.Form) -> fem.Form:
    """Return a form whose measures have been numbered, compiled by DOLFINx."""
    return fem.form(form, entity_maps=domain.entity_maps, **_compiler_options())


def _broken_space(domain: Cells, element: Any, may_block: bool) -> fem.FunctionSpace:
    """Return a space with an element's functions on each cell, but with nothing shared between cells."""
    if element.block_size > 1 and not may_block:
        assert element.degree == 0, "at a higher degree, the unknowns would change their order"
        element = basix.ufl.mixed_element(element.sub_elements)
    if not (element.is_mixed or element.discontinuous):
        scalar, shape = element.basix_element, element.reference_value_shape or None
        element = basix.ufl.element("DG", domain.cell_name, scalar.degree, scalar.lagrange_variant, shape=shape)
    return domain.cellwise_space(element)


def _renumbered(integral: ufl.Integral, arguments: dict[Expr, Expr], weight: Expr, data: Any) -> ufl.Integral:
    integrand = ufl.replace(integral.integrand(), arguments) * weight
    return integral.reconstruct(integrand=integrand, subdomain_id=1, subdomain_data=data)


class FormRows:
    """Computes element tensors by assembling in discontinuous spaces, where a global vector consists of the cells'
    rows.

    A cell may have several of a measure's facets, so those are assembled in separate passes, by their number in the
    cell.
    """

    def __init__(self, domain: Cells, form: ufl.Form, shape: tuple[int, ...]) -> None:
        self._domain, self._shape, form = domain, shape, expand_derivatives(form)
        sets = entities_of(form, domain.cells)
        # DOLFINx assembles a matrix in square blocks only.
        may_block = len({argument.ufl_element().block_size for argument in form.arguments()}) == 1
        broken = {
            argument: ufl.Argument(_broken_space(domain, argument.ufl_element(), may_block), argument.number())
            for argument in form.arguments()
        }
        weight = 1 if broken else ufl.TestFunction(domain.discontinuous(0))
        # Each pass has a form, its cells, and their rows in the result.
        self._passes: list[tuple[fem.Form, np.ndarray, np.ndarray]] = []
        for number in dict.fromkeys(integral.subdomain_id() for integral in form.integrals()):
            integrals = [integral for integral in form.integrals() if integral.subdomain_id() == number]
            self._entities = entities = sets[-1 if number == "everywhere" else number]
            facet_numbers = range(domain.cell_facets.shape[1]) if entities.ndim == 2 else [None]
            for facet in facet_numbers:
                chosen = np.arange(len(entities)) if facet is None else np.flatnonzero(entities[:, 1] == facet)
                data = [(1, np.ascontiguousarray(entities[chosen], dtype=np.int32).ravel())]
                one_pass = ufl.Form([_renumbered(integral, broken, weight, data) for integral in integrals])
                cells = entities[chosen] if facet is None else entities[chosen, 0]
                self._passes.append((compile_form(domain, one_pass), cells, chosen))

    def _assembled(self, form: fem.Form, cells: np.ndarray) -> np.ndarray:
        if form.rank == 1:
            return np.asarray(fem.assemble_vector(form).array.reshape(-1, *self._shape)[cells])
        matrix = fem.assemble_matrix(form).to_scipy(ghosted=True).tocoo()
        height, width = self._shape
        blocks = np.zeros((self._domain.local_count, height, width))
        blocks[matrix.row // height, matrix.row % height, matrix.col % width] = matrix.data
        return blocks[cells]

    def add_to(self, rows: np.ndarray) -> None:
        for form, cells, _ in self._passes:
            rows[cells] += self._assembled(form, cells)

    def write_to(self, rows: np.ndarray) -> None:
        rows[:] = 0
        self.add_to(rows)

    def rows(self) -> np.ndarray:
        rows = np.empty((len(self._entities), *self._shape))
        for form, cells, chosen in self._passes:
            rows[chosen] = self._assembled(form, cells)
        return rows


class PointValues:
    """Evaluates a vector expression at reference points with DOLFINx."""

    def __init__(self, domain: Cells, vector: Expr, points: np.ndarray) -> None:
        self._mesh = domain.mesh
        self._expression = fem.Expression(
            vector, points, domain.comm, entity_maps=domain.entity_maps, **_compiler_options()
        )

    def write(self, cells: np.ndarray, out: np.ndarray) -> None:
        out[:] = self._expression.eval(self._mesh, np.ascontiguousarray(cells, dtype=np.int32)).reshape(out.shape)
