"""From UFL to compiled forms, in such a way that a change of numbers compiles nothing."""

import ctypes
import re
from collections.abc import Sequence
from typing import Any

import basix
import dolfinx
import ffcx.codegeneration
import ffcx.naming
import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from darcyx.domain.cache import compiled

FFCX_OPTIONS = ffcx.get_options({"scalar_type": np.float64, "table_rtol": 1e-12, "table_atol": 1e-13})
_EXPORTS = """
const ufcx_form *address = &FORM;
int count(void) { return FORM.num_coefficients; }
int position(int i) { return FORM.original_coefficient_positions[i]; }
"""


class Constant(fem.Constant):
    """A number in a form. With `timed`, it changes during the run."""

    def __init__(self, mesh: dolfinx.mesh.Mesh, value: Any, timed: bool = False) -> None:
        super().__init__(mesh, np.array(value, dtype=np.float64))
        self.timed = timed
        # UFL orders operands by this text. Unpadded, constant 10 would come before 9 and change a form's signature.
        self._repr = f"Constant({self.count():015d})"


def is_timed(form: ufl.Form) -> bool:
    return any(getattr(item, "timed", False) for item in (*form.constants(), *form.coefficients()))


def numbered(form: ufl.Form) -> ufl.Form:
    """Number the sets of cells or facets that the form's measures carry, as DOLFINx wants them."""
    sets: dict[str, list[tuple[int, np.ndarray]]] = {}
    numbers: dict[int, int] = {}
    integrals = []
    for integral in expand_derivatives(form).integrals():
        listed = sets.setdefault(integral.integral_type(), [])
        entities, number = integral.subdomain_data(), "everywhere"
        if entities is not None:
            if id(entities) not in numbers:
                numbers[id(entities)] = len(numbers) + 1
                listed.append((len(numbers), np.ascontiguousarray(entities, dtype=np.int32).ravel()))
            number = numbers[id(entities)]  # type: ignore[assignment]
        integrals.append(integral.reconstruct(subdomain_id=number, subdomain_data=listed))
    return ufl.Form(integrals)


def signature(source: ufl.Form | tuple[Expr, np.ndarray], tag: str) -> str:
    """Of a numbered form, or of an expression at reference points."""
    points = "" if isinstance(source, ufl.Form) else source[1].tobytes().hex()
    return str(
        ffcx.naming.compute_signature([source], f"{basix.__version__} {ufl.__version__} {FFCX_OPTIONS} {tag} {points}")
    )


def _ufcx_form(comm: MPI.Comm, form: ufl.Form) -> tuple[int, list[int]]:
    """Its address, and the coefficients that it reads.

    FFCx's C goes straight to gcc: DOLFINx would wrap it in a Python extension, which takes longer than the rest.
    """
    key = signature(form, _EXPORTS)

    def code() -> str:
        from ffcx.compiler import compile_ufl_objects

        (header, body), _ = compile_ufl_objects([form], options=FFCX_OPTIONS, namespace=key)
        return str(body + _EXPORTS.replace("FORM", re.findall(r"extern ufcx_form (\w+);", header)[0]))

    library = compiled(comm, key, code, ["-I", ffcx.codegeneration.get_include_path()])
    return ctypes.c_int64.in_dll(library, "address").value, [library.position(i) for i in range(library.count())]


def compile_form(comm: MPI.Comm, form: ufl.Form, entity_maps: Sequence[Any]) -> fem.Form | None:
    """None if the form is zero."""
    form = numbered(form)
    if form.empty():
        return None
    address, positions = _ufcx_form(comm, form)
    (mesh,) = form.subdomain_data()
    sets = {
        getattr(fem.IntegralType, kind): lists[0] for kind, lists in form.subdomain_data()[mesh].items()
    }  # fmt: skip
    cpp_form = fem.form_cpp_class(np.float64)(
        [address],
        [argument.ufl_function_space()._cpp_object for argument in form.arguments()],
        [form.coefficients()[i]._cpp_object for i in positions],
        [constant._cpp_object for constant in form.constants()],
        sets,
        [entity_map._cpp_object for entity_map in entity_maps],
        mesh.ufl_cargo(),
    )
    return fem.Form(cpp_form)
