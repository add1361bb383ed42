"""Element tensors of forms, and values of expressions, as arrays with a row for each cell or facet.

DOLFINx would pack all coefficients and add the rows into a global tensor. Cell-wise elimination needs the rows
themselves, and reading the coefficients in place is several times cheaper for such small kernels.
"""

import ctypes
import functools
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_coefficients, extract_constants
from ufl.core.expr import Expr

from darcyx.domain.cache import compiled
from darcyx.domain.compiler import FFCX_OPTIONS, Constant, numbered, signature
from darcyx.domain.domain import Domain


def call_c(function: Any, *arguments: np.ndarray | int) -> None:
    """Call a C function that takes only pointers and 64-bit integers."""
    function.argtypes = function.argtypes or [ctypes.c_int64] * len(arguments)
    function(*[a.ctypes.data if isinstance(a, np.ndarray) else a for a in arguments])


@functools.cache
def _generator_text() -> str:
    return "".join(Path(__file__).with_name(name).read_text() for name in ("lanes.h", "lanes.py"))


class _Kernel:
    def __init__(
        self, domain: Domain, source: Any, coefficients: Sequence[Any], constants: Sequence[Any], shape: tuple[int, ...]
    ) -> None:
        def code() -> str:
            from darcyx.domain.lanes import c_code

            kernels = c_code(source, domain.mesh.ufl_domain(), coefficients, math.prod(shape), FFCX_OPTIONS)
            return Path(__file__).with_name("lanes.h").read_text() + kernels

        self.shape, self._constants = shape, [np.zeros(0), *(constant.value.ravel() for constant in constants)]  # views
        tag = f"{domain.mesh.ufl_domain().ufl_coordinate_element()} {_generator_text()}"
        self._library = compiled(domain.comm, signature(source, tag), code)
        self._contents = json.loads(ctypes.c_char_p.in_dll(self._library, "contents").value or "")
        self._arrays: list[tuple[np.ndarray, np.ndarray | None]] = [(domain.mesh.geometry.x, domain.geometry_nodes)]
        for function in (coefficients[i] for i in self._contents["coefficients"]):
            space = function.function_space
            self._arrays.append(
                (function.x.array, None if space in domain.cellwise_spaces else domain.cell_dofs(space))
            )
        self._inputs = np.array([[0 if a is None else a.ctypes.data for a in pair] for pair in self._arrays])

    def _run(self, number: int, entities: np.ndarray, out: np.ndarray, by_cell: bool) -> np.ndarray:
        constants = np.concatenate(self._constants)
        entities = np.ascontiguousarray(entities, dtype=np.int32)
        kernel = getattr(self._library, f"kernel_{number}")
        call_c(kernel, len(entities), entities, entities.ndim, self._inputs, constants, out, by_cell)
        return out


class FormKernel(_Kernel):
    """A form over cells and single sides of facets, in spaces whose bases need no orientation."""

    def __init__(self, domain: Domain, form: ufl.Form) -> None:
        form = numbered(form)
        shape = tuple(argument.ufl_element().dim for argument in form.arguments())
        super().__init__(domain, form, form.coefficients(), form.constants(), shape)
        sets = {n: e for integral in form.integrals() for n, e in integral.subdomain_data()} | {-1: domain.cells}
        self._cells = domain.cells
        self._integrals = [
            (number, sets[subdomain] if kind == "cell" else sets[subdomain].reshape(-1, 2))
            for number, kind, subdomain in self._contents["integrals"]
        ]

    def add_to(self, rows: np.ndarray) -> np.ndarray:
        """Add each integral to the row of its cell."""
        for integral, entities in self._integrals:
            self._run(integral, entities, rows, by_cell=True)
        return rows

    def write_to(self, rows: np.ndarray) -> np.ndarray:
        """As `add_to` rows of zeros, in one pass less through memory if the first integral covers all cells."""
        if self._integrals[0][1] is not self._cells:
            rows[:] = 0
            return self.add_to(rows)
        for turn, (integral, entities) in enumerate(self._integrals):
            self._run(integral, entities, rows, by_cell=turn > 0)
        return rows

    def rows(self) -> np.ndarray:
        """A row for each cell or facet of the form's one measure."""
        ((integral, entities),) = self._integrals
        return self._run(integral, entities, np.empty((len(entities), *self.shape)), by_cell=False)


class PointKernel(_Kernel):
    """Expressions at the same reference points in any cells. Their components stand side by side."""

    def __init__(self, domain: Domain, expressions: Sequence[Expr], points: np.ndarray) -> None:
        parts = [[e[index] if index else e for index in np.ndindex(e.ufl_shape)] for e in map(ufl.as_ufl, expressions)]
        self.columns = [
            slice(end - len(part), end) for part, end in zip(parts, np.cumsum([len(p) for p in parts]), strict=True)
        ]
        zero = Constant(domain.mesh, 0)  # FFCx takes no literal as a component
        components = [zero + c if isinstance(c, ufl.classes.ConstantValue) else c for part in parts for c in part]
        vector = ufl.as_vector(components)
        source, shape = (vector, np.ascontiguousarray(points)), (len(points), len(components))
        super().__init__(domain, source, extract_coefficients(vector), extract_constants(vector), shape)

    def __call__(self, cells: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Values by cell, point and component. `out` may be a coefficient's own array."""
        return self._run(0, cells, np.empty((len(cells), *self.shape)) if out is None else out, by_cell=False)
