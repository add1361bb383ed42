"""A hybridised mixed form as its papers state it: with a flux that is continuous from cell to cell."""

import basix.ufl
import ufl
from dolfinx import fem

from darcyx.assembly.forms import numbered
from darcyx.models.base import Forms


def conforming_forms(residual: ufl.Form, broken: fem.Function, datum: float) -> Forms:
    """The traces drop out. Facets with no given potential then need the flux held, as DOLFINx's `dirichletbc` does."""
    mesh, (flux, *others) = broken.function_space.mesh, broken.ufl_element().sub_elements
    joined = basix.ufl.element("RT", mesh.basix_cell(), flux.degree)
    unknown = fem.Function(fem.functionspace(mesh, basix.ufl.mixed_element([joined, *others])))
    for index in range(1 + len(others)):
        unknown.sub(index).interpolate(broken.sub(index))
    unknown.x.scatter_forward()
    (test,) = residual.arguments()
    form = numbered(ufl.replace(residual, {broken: unknown, test: ufl.TestFunction(unknown.function_space)}))
    return Forms(form, ufl.derivative(form, unknown), [unknown], datum)
