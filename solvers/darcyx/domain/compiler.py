"""From UFL to compiled forms, in such a way that a change of numbers compiles nothing."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import basix
import dolfinx
import ffcx.naming
import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from darcyx.domain.cache import cached, compiler_flags

_OPTIONS = {"scalar_type": np.float64, "table_rtol": 1e-12, "table_atol": 1e-13}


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


def _through_cache(comm: MPI.Comm, source: Any, build: Any) -> Any:
    def use(folder: Path) -> Any:
        return build({"cache_dir": folder, "cffi_extra_compile_args": compiler_flags(), "timeout": 1})

    tag = f"{basix.__version__} {ufl.__version__} {ffcx.get_options(_OPTIONS)}"
    if isinstance(source, tuple):
        tag += source[1].tobytes().hex()
    return cached(comm, ffcx.naming.compute_signature([source], tag), use, ("*.c.cached", "*.so"))


def compile_kernels(comm: MPI.Comm, source: ufl.Form | tuple[Expr, np.ndarray]) -> tuple[Any, Any]:
    """The UFCx object of a numbered form, or of an expression at reference points, and its module."""

    def build(options: dict[str, Any]) -> Any:
        return dolfinx.jit.ffcx_jit(MPI.COMM_SELF, source, form_compiler_options=_OPTIONS, jit_options=options)

    compiled, module, _ = _through_cache(comm, source, build)
    return compiled, module


def compile_form(comm: MPI.Comm, form: ufl.Form, entity_maps: Sequence[Any]) -> fem.Form | None:
    """None if the form is zero."""
    form = numbered(form)
    if form.empty():
        return None
    compiled, module = compile_kernels(comm, form)
    (mesh,) = form.subdomain_data()
    sets = {
        getattr(fem.IntegralType, kind): lists[0] for kind, lists in form.subdomain_data()[mesh].items()
    }  # fmt: skip
    coefficients = [
        form.coefficients()[compiled.original_coefficient_positions[i]] for i in range(compiled.num_coefficients)
    ]
    cpp_form = fem.form_cpp_class(np.float64)(
        [module.ffi.cast("uintptr_t", module.ffi.addressof(compiled))],
        [argument.ufl_function_space()._cpp_object for argument in form.arguments()],
        [coefficient._cpp_object for coefficient in coefficients],
        [constant._cpp_object for constant in form.constants()],
        sets,
        [entity_map._cpp_object for entity_map in entity_maps],
        mesh.ufl_cargo(),
    )
    return fem.Form(cpp_form, compiled, None, module)
