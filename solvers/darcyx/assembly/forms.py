"""Bringing forms into a shape that both back ends take, and in which a change of numbers needs no new compilation."""

from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from darcyx.formats.errors import CaseError

# By default, FFCx rounds entries of its tables to 0 and 1 from much further off, and flat cells magnify that error.
EXACT_TABLES = {"table_rtol": 1e-12, "table_atol": 1e-13}


class Constant(fem.Constant):
    """A number or an array in a form, which can change without a new compilation.

    With `timed`, it changes during the run.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh, value: Any, timed: bool = False) -> None:
        super().__init__(mesh, np.array(value, dtype=np.float64))
        self.timed = timed
        # UFL orders operands by this text. Unpadded, constant 10 would come before 9 and change a form's signature.
        self._repr = f"Constant({self.count():015d})"


def is_timed(form: ufl.Form) -> bool:
    """Return whether a form has a constant or a coefficient that changes during the run."""
    return any(getattr(item, "timed", False) for item in (*form.constants(), *form.coefficients()))


def with_numbered_measures(form: ufl.Form) -> ufl.Form:
    """Return a form with numbers for the sets of cells or facets that its measures carry, as DOLFINx needs them."""
    sets: dict[str, list[tuple[int, np.ndarray]]] = {}
    numbers: dict[int, int] = {}
    integrals = []
    for integral in form.integrals():
        listed = sets.setdefault(integral.integral_type(), [])
        entities, number = integral.subdomain_data(), "everywhere"
        if integral.subdomain_id() != number:
            raise CaseError("a model's form cannot take numbered subdomains; give its regions materials of their own")
        if entities is not None:
            if id(entities) not in numbers:
                numbers[id(entities)] = len(numbers) + 1
                listed.append((len(numbers), np.ascontiguousarray(entities, dtype=np.int32).ravel()))
            number = numbers[id(entities)]  # type: ignore[assignment]
        integrals.append(integral.reconstruct(subdomain_id=number, subdomain_data=listed))
    return ufl.Form(integrals)


def is_zero(form: ufl.Form) -> bool:
    """Return whether a form simplifies to zero, as the gradient of piecewise constant data does.

    Such a form cannot be compiled.
    """
    return bool(ufl.algorithms.expand_derivatives(form).empty())


def entities_of(form: ufl.Form, cells: np.ndarray) -> dict[int, np.ndarray]:
    """Return the cells or facets of a numbered form's integrals by their numbers, with -1 for all `cells`."""
    sets = {-1: cells}
    for integral in form.integrals():
        for number, entities in integral.subdomain_data():
            sets[number] = entities if integral.integral_type() == "cell" else entities.reshape(-1, 2)
    return sets


def derivatives(residuals: list[ufl.Form], functions: list[fem.Function]) -> list[list[ufl.Form | None]]:
    """Return the derivative of each form by each function, with None where that is zero."""
    rows = [[expand_derivatives(ufl.derivative(form, function)) for function in functions] for form in residuals]
    return [[None if block.empty() else block for block in row] for row in rows]
