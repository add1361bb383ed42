"""Compiling whole forms for DOLFINx's assemblers, in a fraction of the time that DOLFINx's own compiler takes."""

import ctypes
import re

import basix
import ffcx.codegeneration
import ffcx.naming
import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from ufl.core.expr import Expr

from darcyx.assembly.cache import compiled_library
from darcyx.assembly.cells import Cells
from darcyx.assembly.forms import EXACT_TABLES

FFCX_OPTIONS = ffcx.get_options({"scalar_type": np.float64, **EXACT_TABLES})
_EXPORTED_C_SYMBOLS = """
const ufcx_form *address = &FORM;
int count(void) { return FORM.num_coefficients; }
int position(int i) { return FORM.original_coefficient_positions[i]; }
"""


def signature(source: ufl.Form | tuple[Expr, np.ndarray], tag: str) -> str:
    """Return the key under which a numbered form, or an expression at reference points, is cached."""
    points = "" if isinstance(source, ufl.Form) else source[1].tobytes().hex()
    return str(
        ffcx.naming.compute_signature([source], f"{basix.__version__} {ufl.__version__} {FFCX_OPTIONS} {tag} {points}")
    )


def _ufcx_form(comm: MPI.Comm, form: ufl.Form) -> tuple[int, list[int]]:
    """Return the address of a compiled form, and the positions of the coefficients that it reads.

    FFCx's C goes straight to gcc: DOLFINx would wrap it in a Python extension, which takes longer than the rest.
    """
    key = signature(form, _EXPORTED_C_SYMBOLS)

    def code() -> str:
        from ffcx.compiler import compile_ufl_objects

        (header, body), _ = compile_ufl_objects([form], options=FFCX_OPTIONS, namespace=key)
        return str(body + _EXPORTED_C_SYMBOLS.replace("FORM", re.findall(r"extern ufcx_form (\w+);", header)[0]))

    library = compiled_library(comm, key, code, lambda _: ["-I", ffcx.codegeneration.get_include_path()])
    return ctypes.c_int64.in_dll(library, "address").value, [library.position(i) for i in range(library.count())]


def compile_form(domain: Cells, form: ufl.Form) -> fem.Form:
    """Return a form whose measures have been numbered, compiled for DOLFINx's assemblers."""
    address, positions = _ufcx_form(domain.comm, form)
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
        [entity_map._cpp_object for entity_map in domain.entity_maps],
        mesh.ufl_cargo(),
    )
    return fem.Form(cpp_form)
