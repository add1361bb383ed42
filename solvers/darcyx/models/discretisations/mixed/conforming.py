"""Turning a hybridised mixed form into the form of the papers, whose flux is continuous from cell to cell."""

import basix.ufl
import ufl
from dolfinx import fem

from darcyx.assembly.forms import with_numbered_measures
from darcyx.models.outputs import Forms


def conforming_forms(residual: ufl.Form, broken: fem.Function, datum: float) -> Forms:
    """Return the forms with a conforming flux, and a copy of the solution in that space.

    The traces drop out. On facets with no given potential, the caller must then fix the flux, as with DOLFINx's
    `dirichletbc`.
    """
    mesh, (flux, *others) = broken.function_space.mesh, broken.ufl_element().sub_elements
    conforming = basix.ufl.element("RT", mesh.basix_cell(), flux.degree)
    unknown = fem.Function(fem.functionspace(mesh, basix.ufl.mixed_element([conforming, *others])))
    for index in range(1 + len(others)):
        unknown.sub(index).interpolate(broken.sub(index))
    unknown.x.scatter_forward()
    (test,) = residual.arguments()
    form = with_numbered_measures(
        ufl.replace(residual, {broken: unknown, test: ufl.TestFunction(unknown.function_space)})
    )
    return Forms(form, ufl.derivative(form, unknown), [unknown], datum)
