"""Compiling whole forms for DOLFINx's assemblers, in a fraction of the time that DOLFINx's own compiler takes."""

import ctypes
import re
from collections.abc import Sequence

import basix
import ffcx.codegeneration
import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from ufl.algorithms.signature import compute_expression_signature
from ufl.core.expr import Expr

from darcyx.assembly.cache import compiled_library
from darcyx.assembly.cells import Cells
from darcyx.assembly.forms import EXACT_TABLES

FFCX_OPTIONS = ffcx.get_options({"scalar_type": np.float64, **EXACT_TABLES})
_TOOLCHAIN = (
    f"{ffcx.__version__} {ffcx.codegeneration.get_signature()} {basix.__version__} {ufl.__version__} {FFCX_OPTIONS}"
)
_EXPORTED_C_SYMBOLS = """
const ufcx_form *address = &FORM;
int count(void) { return FORM.num_coefficients; }
int position(int i) { return FORM.original_coefficient_positions[i]; }
"""


def form_signature(form: ufl.Form) -> str:
    """Return the key under which the code of a numbered form is cached."""
    return f"form {form.signature()} {_TOOLCHAIN}"


def expression_signature(expression: Expr, inputs: Sequence[Expr], points: np.ndarray) -> str:
    """Return the key under which the code of an expression at reference points is cached.

    `inputs` are its coefficients, its constants and its geometric quantities, each kind in the order that FFCx uses.
    FFCx's own function would search the whole expression for them several times.
    """
    meshes = dict.fromkeys(map(ufl.domain.extract_unique_domain, inputs))
    numbers = {item: number for items in (inputs, meshes) for number, item in enumerate(items)}
    signature = compute_expression_signature(expression, numbers)
    return f"expression {signature} {points.shape} {points.tobytes().hex()} {_TOOLCHAIN}"


def _ufcx_form(comm: MPI.Comm, form: ufl.Form) -> tuple[int, list[int]]:
    """Return the address of a compiled form, and the positions of the coefficients that it reads.

    FFCx's C goes straight to gcc: DOLFINx would wrap it in a Python extension, which takes longer than the rest.
    """
    key = form_signature(form) + _EXPORTED_C_SYMBOLS

    def code() -> str:
        from ffcx.compiler import compile_ufl_objects

        (header, body), _ = compile_ufl_objects([form], options=FFCX_OPTIONS, namespace=form.signature())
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
