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

_OPTIONS = {"scalar_type": np.float64, "table_rtol": 1e-12, "table_atol": 1e-13}
# Into the structs of ufcx.h.
_ACCESSORS = {
    "both": {
        "address": "&{}",
        "coefficients": "{}.num_coefficients",
        "position": "{}.original_coefficient_positions[i]",
    },
    "expression": {"kernel": "{}.tabulate_tensor_float64"},
    "form": {
        "kernel": "{}.form_integrals[i]->tabulate_tensor_float64",
        "offset": "{}.form_integral_offsets[i]",
        "subdomain": "{}.form_integral_ids[i]",
    },
}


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


class Compiled:
    """What FFCx makes of a numbered form, or of an expression at reference points.

    Its C goes straight to the compiler: DOLFINx would wrap it in a Python extension, which takes longer than the rest.
    """

    def __init__(self, comm: MPI.Comm, source: ufl.Form | tuple[Expr, np.ndarray]) -> None:
        kind, options = "form" if isinstance(source, ufl.Form) else "expression", ffcx.get_options(_OPTIONS)
        tag = f"{basix.__version__} {ufl.__version__} {options} {_ACCESSORS}"
        key = ffcx.naming.compute_signature([source], tag + (source[1].tobytes().hex() if kind != "form" else ""))

        def code() -> str:
            from ffcx.compiler import compile_ufl_objects

            (header, body), _ = compile_ufl_objects([source], options=options, namespace=key)
            name = re.findall(rf"extern ufcx_{kind} (\w+);", header)[0]
            accessors = (_ACCESSORS["both"] | _ACCESSORS[kind]).items()
            return body + "".join(
                f"int64_t get_{n}(int i) {{ return (int64_t){c.format(name)}; }}\n" for n, c in accessors
            )

        self._library = compiled(comm, key, code, ["-I", ffcx.codegeneration.get_include_path()])
        self.positions = [self.get("position", i) for i in range(self.get("coefficients"))]

    def get(self, name: str, index: int = 0) -> int:
        accessor = getattr(self._library, f"get_{name}")
        accessor.restype = ctypes.c_int64
        return int(accessor(index))


def compile_form(comm: MPI.Comm, form: ufl.Form, entity_maps: Sequence[Any]) -> fem.Form | None:
    """None if the form is zero."""
    form = numbered(form)
    if form.empty():
        return None
    kernels = Compiled(comm, form)
    (mesh,) = form.subdomain_data()
    sets = {
        getattr(fem.IntegralType, kind): lists[0] for kind, lists in form.subdomain_data()[mesh].items()
    }  # fmt: skip
    cpp_form = fem.form_cpp_class(np.float64)(
        [kernels.get("address")],
        [argument.ufl_function_space()._cpp_object for argument in form.arguments()],
        [form.coefficients()[i]._cpp_object for i in kernels.positions],
        [constant._cpp_object for constant in form.constants()],
        sets,
        [entity_map._cpp_object for entity_map in entity_maps],
        mesh.ufl_cargo(),
    )
    return fem.Form(cpp_form)
