"""Element tensors of forms, and values of expressions, as arrays with a row for each cell or facet.

DOLFINx would pack all coefficients and add the rows into a global tensor. Cell-wise elimination needs the rows
themselves, and reading the coefficients in place is several times cheaper for such small kernels.
"""

import ctypes
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_coefficients, extract_constants
from ufl.core.expr import Expr

from darcyx.domain.cache import c_library
from darcyx.domain.compiler import Compiled, Constant, numbered
from darcyx.domain.domain import Domain


def call_c(function: Any, *arguments: np.ndarray | int) -> None:
    """Call a C function that takes only pointers and 64-bit integers."""
    function.argtypes = function.argtypes or [ctypes.c_int64] * len(arguments)
    function(*[a.ctypes.data if isinstance(a, np.ndarray) else a for a in arguments])


class _Kernel:
    def __init__(self, domain: Domain, source: Any, coefficients: Sequence[Any], constants: Sequence[Any]) -> None:
        self._tabulate = c_library(domain.comm, Path(__file__).with_suffix(".c")).tabulate
        self._compiled = Compiled(domain.comm, source)
        self._constants = constants
        used = [coefficients[i] for i in self._compiled.positions]
        self._arrays = [(domain.mesh.geometry.x, domain.geometry_nodes, 3)]
        self._arrays += [(f.x.array, domain.cell_dofs(f.function_space), f.function_space.dofmap.bs) for f in used]
        self._inputs = np.array(
            [(x.ctypes.data, dofs.ctypes.data, dofs.shape[1], block) for x, dofs, block in self._arrays]
        )

    def _run(self, address: int, entities: np.ndarray, out: np.ndarray, by_cell: bool) -> np.ndarray:
        constants = np.concatenate([[], *(constant.value.ravel() for constant in self._constants)])
        entities = np.ascontiguousarray(entities, dtype=np.int32)
        call_c(
            self._tabulate, address, len(entities), entities, entities.ndim, self._inputs, len(self._inputs),
            constants, out, math.prod(out.shape[1:]), by_cell,
        )  # fmt: skip
        return out


class FormKernel(_Kernel):
    """A form over cells and single sides of facets, in spaces whose bases need no orientation."""

    def __init__(self, domain: Domain, form: ufl.Form) -> None:
        form = numbered(form)
        super().__init__(domain, form, form.coefficients(), form.constants())
        self.shape = tuple(argument.ufl_element().dim for argument in form.arguments())
        sets = {n: e for integral in form.integrals() for n, e in integral.subdomain_data()} | {-1: domain.cells}
        self._integrals = []
        for i in range(self._compiled.get("offset", 2)):  # those over cells come first
            entities = sets[self._compiled.get("subdomain", i)]
            on_cells = i < self._compiled.get("offset", 1)
            self._integrals.append((self._compiled.get("kernel", i), entities if on_cells else entities.reshape(-1, 2)))

    def add_to(self, rows: np.ndarray) -> np.ndarray:
        """Add each integral to the row of its cell."""
        for integral, entities in self._integrals:
            self._run(integral, entities, rows, by_cell=True)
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
        super().__init__(
            domain, (vector, np.ascontiguousarray(points)), extract_coefficients(vector), extract_constants(vector)
        )
        self.shape = (len(points), len(components))
        self._address = self._compiled.get("kernel")

    def __call__(self, cells: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Values by cell, point and component. `out` may be a coefficient's own array."""
        return self._run(
            self._address, cells, np.empty((len(cells), *self.shape)) if out is None else out, by_cell=False
        )
